"""The three kernels of the sequential solver. Letters are those of `Quadratic` and `elimination`.

A kernel's table holds T and d; then for each of F, L and W its address, the address of its
`Blocks.index` or 0, and the rows from one item to the next; then the addresses of e, g and the
outputs. An output of `chain` with the address 0 is not written.
"""

import math

from . import moves, products
from .code import Code, Variable
from .elimination import Elimination, Pivots
from .values import POINTER, WORD, Matrix, Operand
from .workspace import MOST_MATRICES, MOST_VECTORS, Factor, Jacobian, Root, Workspace, padded

_FIRST_VECTOR = 11  # in the table
_MOST_REUSED = 1e8  # on the diagonal of L' S L: the factor by which `Elimination.repeat` cancels


def scratch_size(name: str, steps: int, size: int) -> int:
    """In doubles. Noise of low rank leaves most of that of `chain` untouched."""
    stride, kept = padded(size), {"solve": 1, "chain": 2, "filter": 0}[name]
    return stride * (MOST_MATRICES * stride + MOST_VECTORS + kept * steps * size)


def write(name: str, size: int | None, lanes: int, entry: str) -> str:
    """The IR of a kernel, as `entry`: unrolled for one `size`, or for any of at least 8."""
    code = Code(lanes if size is None else min(lanes, padded(size)), unrolled=size is not None)
    with code.function(f"void @{entry}", [POINTER, POINTER, WORD, WORD]) as arguments:
        table, scratch, begin, end = arguments
        for number in code.range(begin, end):
            space = Workspace(code, size or code.load(table + 1, WORD), scratch)
            {"solve": _solve, "chain": _chain, "filter": _filter}[name](
                space, _Item(space, table, number)
            )
    return str(code)


class _Item:
    """The addresses of one item's arrays at row k."""

    def __init__(self, space: Workspace, table: Operand, number: Operand) -> None:
        self._code, self._table, self._size = space.code, table, space.size
        self.number, self.steps = number, space.code.load(table, WORD)

    def matrix(self, name: str, k: Operand) -> Operand:
        code, place = self._code, self._table + (2 + 3 * "FLW".index(name))
        index = code.load(place + 1, POINTER)
        block = Variable(code, self.number * code.load(place + 2, WORD) + k)
        with code.when(index.differs(code.constant(POINTER))):
            block.set(code.load(index + block.get(), WORD))
        return code.load(place, POINTER) + block.get() * self._size * self._size

    def vector(self, name: str, k: Operand) -> Operand:
        return self.output("eg".index(name) - 2, k, self._size)

    def output(self, which: int, k: Operand, entries: Operand) -> Operand:
        return self._address(which) + (self.number * self.steps + k) * entries

    def wants(self, which: int) -> Operand:
        return self._address(which).differs(self._code.constant(POINTER))

    def total(self, which: int) -> Operand:
        return self._code.load(self._address(which) + self.number)

    def store_total(self, which: int, value: Operand) -> None:
        self._code.store(self._address(which) + self.number, value)

    def _address(self, which: int) -> Operand:
        return self._code.load(self._table + (_FIRST_VECTOR + 2 + which), POINTER)


def _solve(space: Workspace, item: _Item) -> None:
    """Outputs: dx, the costate, and for each item 0, or NaN unless it is definite.

    It ends at the first M that is not definite, which makes a trial shift cheap.

    Unless it is unrolled, two more may be given: memory for `reduced` (B, T, d, padded), and for
    each item a number that is 1 once that memory can stand in for eliminating the same matrices.
    """
    code, d, back = space.code, space.size, Elimination(space)
    dx, z, costate, noise = (space.vector() for _ in range(4))
    verdict = Variable(code, 0.0)

    keeps, reuses, stack = False, Variable(code, False), space.stack
    if not code.unrolled:
        keeps = item.wants(3)
        stack = code.select(keeps, item.output(3, 0, d * space.stride), stack)
        with code.when(keeps):
            reuses.set(item.total(4).equals(1.0))

    def reduced(k: Operand) -> Matrix:
        return Matrix(stack + k * d * space.stride, space.stride)

    latest, largest = space.matrix() if code.unrolled else None, Variable(code, 0.0)
    for step in code.range(0, item.steps, only_while=lambda: verdict.get().equals(0.0)):
        k = item.steps - 1 - step
        own, (F, L, W) = latest or reduced(k), (item.matrix(name, k) for name in "FLW")
        e, g = item.vector("e", k), item.vector("g", k)
        with code.when(code.negated(reuses.get())):
            back.reduce(own, L, W, g)
            back.pivots.add_to(verdict, back.root.rank, logarithm=False)
            if latest:  # in registers
                space.copy(reduced(k), latest, d)
            else:
                back.pivots.raise_to_largest(largest, back.root.rank)
            back.step_back(own, F, e)
        if not code.unrolled:
            with code.when(reuses.get()):
                back.repeat(own, F, L, e, g)
    if not code.unrolled:
        with code.when(keeps):
            fit = verdict.get().equals(0.0) & (largest.get() <= _MOST_REUSED)
            item.store_total(4, code.select(fit, 1.0, 0.0))
    item.store_total(2, verdict.get())
    definite = verdict.get().equals(0.0)
    for k in code.range(0, item.steps):
        with code.when(definite):
            _predict(space, item, k, z, dx)
            code.store(z + d, 1.0)
            space.times_vector(costate, reduced(k), z, (d, d + 1), sign=-1.0)
            back.root.load(item.matrix("L", k))
            space.times_vector(noise, back.root.transposed.entries, costate, (back.root.rank, d))
            space.times_vector(dx, back.root.plain.entries, noise, (d, back.root.rank), base=z)
        for which, vector in enumerate((dx, costate)):
            out = item.output(which, k, d)
            for i in code.range(0, d):
                code.store(out + i, code.select(definite, code.load(vector + i), math.nan))


def _predict(space: Workspace, item: _Item, k: Operand, z: Operand, previous: Operand) -> None:
    """z = F previous - e."""
    code, d, e = space.code, space.size, item.vector("e", k)
    for i in code.range(0, d):
        code.store(z + i, -1.0 * code.load(e + i))
    with code.when(k > 0):
        space.times_vector(z, Matrix(item.matrix("F", k), d), previous, (d, d), base=z)


def _chain(space: Workspace, item: _Item) -> None:
    """Outputs: the fields of `Chain`, and the diagonal of its `cov`."""
    code, d, back, gain = space.code, space.size, Elimination(space), Factor(space)
    reduced, root = gain.rows, back.root
    log_determinant, top = Variable(code, 0.0), Variable(code, 0)

    def kept(rank: Operand) -> tuple[Matrix, Matrix]:
        """L' S~ and the transposed root of the chain, each (rank, d)."""
        first = Matrix(space.stack + top.get() * space.stride, space.stride)
        return first, first.starting(rank)

    for step in code.range(0, item.steps):
        k = item.steps - 1 - step
        back.reduce(reduced, item.matrix("L", k), item.matrix("W", k), None)
        back.pivots.add_to(log_determinant, rank := root.rank, logarithm=True)
        feedback, spread = kept(rank)
        root.transposed.times(feedback, reduced, (rank, d, d))
        back.pivots.solve_half(spread, root.transposed.rows, rank, d)
        top.set(top.get() + 2 * rank)
        with code.when(item.wants(2)):
            space.write(item.output(2, k, d * d), reduced)
        back.step_back(reduced, item.matrix("F", k), None)
    item.store_total(4, log_determinant.get())

    cov, first, second, _ = back.matrices
    for k in code.range(0, item.steps):
        root.load(item.matrix("L", k))
        back.jacobian.load(item.matrix("F", k))
        top.set(top.get() - 2 * (rank := root.rank))
        (feedback, spread), F = kept(rank), back.jacobian.rows
        space.multiply(first, feedback, F, (rank, d, d))
        root.plain.times(gain.rows, first, (d, rank, d), base=F, sign=-1.0)
        gain.examine(d, d)
        _propagate(space, k, cov, gain, spread, rank, first, second)
        for which, matrix in ((0, gain.rows), (3, cov)):
            with code.when(item.wants(which)):
                space.write(item.output(which, k, d * d), matrix)
        with code.when(item.wants(1)):
            for i in code.range(0, d):  # the zero columns go back in
                position = root.position(i)
                row = code.select(position >= 0, spread.at(position), space.zeros)
                space.copy(first.starting(i), Matrix(row, 0), 1)
            space.transpose(second, first, d)
            space.write(item.output(1, k, d * d), second)
        with code.when(item.wants(5)):
            variance = item.output(5, k, d)
            for i in code.range(0, d):
                code.store(variance + i, code.load(cov.at(i, i)))


def _propagate(
    space: Workspace,
    k: Operand,
    cov: Matrix,
    gain: Factor,
    spread: Matrix,
    rank: Operand,
    first: Matrix,
    second: Matrix,
) -> None:
    """cov = spread' spread, plus gain cov gain' after row 0, with two matrices to work in."""
    code, d = space.code, space.size
    with code.when(k > 0):
        gain.times(first, cov, (d, d, d))
        space.transpose(second, first, d)
    space.multiply(cov, spread.transposed(), spread, (d, rank, d))
    with code.when(k > 0):
        gain.times(cov, second, (d, d, d), base=cov)
        space.mirror(cov, cov)


def _filter(space: Workspace, item: _Item) -> None:
    """Outputs: the means and covariances. The predicted one's root takes the place of L in M."""
    code, d = space.code, space.size
    jacobian, root, pivots = Jacobian(space, transposed=False), Root(space), Pivots(space)
    predicted = Factor(space)  # the transposed root
    cov, first, second = (space.matrix() for _ in range(3))
    dx, z, slope, unused = (space.vector() for _ in range(4))
    for k in code.range(0, item.steps):
        _predict(space, item, k, z, dx)
        jacobian.load(item.matrix("F", k))
        root.load(item.matrix("L", k))
        _propagate(space, k, cov, jacobian.factor, root.transposed.rows, root.rank, first, second)
        space.copy(predicted.rows, cov, d)
        products.cholesky(code, predicted.rows.address, space.stride, unused, d, 0.0)
        moves.keep_upper(code, predicted.rows, d)
        predicted.examine(d, d)
        space.read(second, W := item.matrix("W", k))
        predicted.times(first, second, (d, d, d))
        pivots.factor(predicted, first, d, second)
        pivots.solve_half(first, predicted.rows, d, d)
        space.multiply(cov, first.transposed(), first, (d, d, d))
        space.times_vector(slope, Matrix(W, d), z, (d, d), base=item.vector("g", k))
        space.times_vector(dx, cov, slope, (d, d), base=z, sign=-1.0)
        space.write(item.output(1, k, d * d), cov)
        mean = item.output(0, k, d)
        for i in code.range(0, d):
            code.store(mean + i, code.load(dx + i))
