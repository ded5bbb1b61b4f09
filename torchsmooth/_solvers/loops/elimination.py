"""One row of the backward pass.

Letters are those of `Quadratic`. V = [S s] holds the Hessian and gradient of the cost from row k
on, M = I + L' S L = U' U, and reduced = [S~ s~] = (I + S Q)^-1 V is what is left of V once row k's
noise is minimised out. L has only the r columns that are not zero, so M is (r, r), and a row takes
O(d^2 r) beside the products with F.
"""

import math
import sys

from ..quadratic import FAINT
from . import products
from .code import Variable
from .values import Matrix, Operand, typed
from .workspace import Factor, Jacobian, Root, Workspace


class Pivots:
    """The factor U of M."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._code = space, space.code
        self._U, self._reciprocals = space.matrix(), Matrix(space.vector(), 1)
        self.seen = space.vector()  # the diagonal of L' S L

    def factor(self, Lt: Factor, LS: Matrix, rank: Operand, spare: Matrix) -> None:
        """From L' and L' S. An M that is not definite gives NaN."""
        code, space, U = self._code, self._space, self._U
        space.transpose(spare, LS, rank)
        Lt.times(U, spare, (rank, space.size, rank))
        size = code.emit("double", f"sitofp {typed(space.size)} to double")
        for i in code.range(0, rank):
            code.store(self.seen + i, seen := code.load(U.at(i, i)))
            # A pivot that is lost in rounding must not pass for a negative one.
            code.store(U.at(i, i), 1.0 + seen * (1.0 + 2 * sys.float_info.epsilon * size))
        products.cholesky(code, U.address, U.stride, self._reciprocals.address, rank, math.nan)

    def add_to(self, total: Variable, rank: Operand, logarithm: bool) -> None:
        """Add log det M; or else something cheaper, which is NaN in the same cases."""
        for i in self._code.range(0, rank):
            pivot = self._code.load(self._U.at(i, i))
            total.set(
                total.get() + (2.0 * self._code.math("log", pivot) if logarithm else 0.0 * pivot)
            )

    def raise_to_largest(self, bound: Variable, rank: Operand) -> None:
        """Make `bound` at least the largest entry of `seen`."""
        for i in self._code.range(0, rank):
            seen = self._code.load(self.seen + i)
            bound.set(self._code.select(seen > bound.get(), seen, bound.get()))

    def solve_half(self, out: Matrix, right: Matrix, rank: Operand, width: Operand) -> None:
        """out = U^-T right."""
        lower = self._U.transposed()
        products.substitute(self._code, out, lower, self._reciprocals, right, rank, width)

    def solve(self, out: Matrix, right: Matrix, rank: Operand, width: Operand) -> None:
        """out = M^-1 right."""
        self.solve_half(out, right, rank, width)
        lower = Matrix(self._U.at(rank - 1, rank - 1), 0 - self._U.stride, -1)
        reciprocals, rows = self._reciprocals.upside_down(rank), out.upside_down(rank)
        products.substitute(self._code, rows, lower, reciprocals, rows, rank, width)


class Elimination:
    """Carries V from row to row. Its methods take the addresses of a row's arrays."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._code = space, space.code
        self.root, self.pivots = Root(space), Pivots(space)
        self.jacobian = Jacobian(space, transposed=True)
        # Once the pass is over, the forward one may work in these.
        self.matrices = self._V, self._LV, self._gains, self._spare = tuple(
            space.matrix() for _ in range(4)
        )
        self._slope, self._offset = space.vector(), space.vector()
        self._noise, self._spread = space.vector(), space.vector()

    def reduce(self, reduced: Matrix, L: Operand, W: Operand, g: Operand | None) -> None:
        """Add the row's own cost to V, and minimise its noise out. Without g, s is left out."""
        code, space, d = self._code, self._space, self._space.size
        V, width = self._V, d if g is None else d + 1
        space.read(V, W, base=V)
        for i in code.range(0, d) if g is not None else ():
            code.store(V.at(i, d), code.load(self._slope + i) + code.load(g + i))
        self.root.load(L)
        Lt, rank = self.root.transposed, self.root.rank
        Lt.times(self._LV, V, (rank, d, width))
        self.pivots.factor(Lt, self._LV, rank, self._spare)
        self.pivots.solve(self._gains, self._LV, rank, width)
        self._divide(reduced, width)

    def _divide(self, reduced: Matrix, width: Operand) -> None:
        """`reduced` is L^-T M^-1 L' V, which does not cancel however large S Q is.

        The row of a zero column or a faint pivot is taken from V - S L M^-1 L' V.
        """
        code, space, d = self._code, self._space, self._space.size
        V, Lt, rank = self._V, self.root.transposed, self.root.rank

        def subtract(first: Operand, rows: Operand) -> None:
            SL, sizes = self._LV.transposed().starting(first), (rows, rank, width)
            space.multiply(reduced.starting(first), SL, self._gains, sizes, V.starting(first), -1.0)

        at_once = 2 * rank <= d
        if at_once is not False:
            with code.when(at_once):
                subtract(0, d)
        for step in code.range(0, d):
            i, divides = d - 1 - step, Variable(code, False)
            position = self.root.position(i)
            with code.when(position >= 0):
                pivot = code.load(Lt.entries.at(position, i))
                weight = code.math("fabs", pivot * pivot * code.load(V.at(i, i)))
                seen = code.least(code.math("fabs", code.load(self.pivots.seen + position)), 1.0)
                divides.set(code.negated(weight <= FAINT * seen))
            with code.when(divides.get()):
                Lt.substitute_row(reduced, position, i, self._gains)
            with code.when(code.negated(divides.get() | at_once)):
                subtract(i, 1)

    def step_back(self, reduced: Matrix, F: Operand, e: Operand | None) -> None:
        """V = F' [S~ F, s~ - S~ e].

        `reduced` stays as it was solved: made symmetric, it would leak rounding error into the
        directions that are measured almost exactly.
        """
        code, space, d = self._code, self._space, self._space.size
        V, spare, Ft = self._V, self._spare, self.jacobian.factor
        self.jacobian.load(F)
        space.mirror(spare, reduced)
        if e is not None:
            space.times_vector(self._offset, reduced, e, (d, d))
            for i in code.range(0, d):
                pulled = code.load(reduced.at(i, d)) - code.load(self._offset + i)
                code.store(spare.at(i, d), pulled)
        Ft.times(V, spare, (d, d, d if e is None else d + 1))
        for i in code.range(0, d) if e is not None else ():
            code.store(self._slope + i, code.load(V.at(i, d)))
        space.transpose(spare, V, d)
        Ft.times(V, spare, (d, d, d))
        space.mirror(V, V)

    def repeat(self, reduced: Matrix, F: Operand, L: Operand, e: Operand, g: Operand) -> None:
        """`reduce` and `step_back` for the vectors alone, in O(d^2), where `reduced` holds S~.

        It takes s~ = s - S~ Q s, which loses as many digits as S Q has before the point.
        """
        code, space, d, root = self._code, self._space, self._space.size, self.root
        slope, offset = self._slope, self._offset
        root.load(L)
        self.jacobian.load(F)
        for i in code.range(0, d):
            code.store(slope + i, code.load(slope + i) + code.load(g + i))
        space.times_vector(self._noise, root.transposed.entries, slope, (root.rank, d))
        space.times_vector(self._spread, root.plain.entries, self._noise, (d, root.rank))
        space.times_vector(offset, reduced, self._spread, (d, d), base=slope, sign=-1.0)
        for i in code.range(0, d):
            code.store(reduced.at(i, d), code.load(offset + i))
        space.times_vector(offset, reduced, e, (d, d), base=offset, sign=-1.0)
        space.times_vector(slope, self.jacobian.factor.entries, offset, (d, d))
