"""The matrices that a sweep works in, and what it finds out about those that it is given."""

import contextlib
from collections.abc import Iterator

from . import moves, products
from .code import Code, Variable
from .values import POINTER, WORD, Matrix, Operand

LARGEST_UNROLLED = 7  # state size; one code serves all larger ones
MOST_MATRICES, MOST_VECTORS = 16, 24  # in a workspace


def padded(size: Operand) -> Operand:
    """The length of a row of `size` + 1 entries, in whole vectors."""
    return {1: 2, 2: 4, 3: 4}.get(size) or size // 8 * 8 + 8


class Workspace:
    """Padded matrices for states of `size`, which start as zeros, and the algebra on them.

    Unrolled code keeps them in registers. Otherwise they lie at the start of `scratch`, before
    the `stack`, in which the backward pass leaves what the forward pass needs.
    """

    def __init__(self, code: Code, size: Operand, scratch: Operand) -> None:
        self.code, self.size, self.stride = code, size, padded(size)
        self._matrices = (scratch + n * self.stride * self.stride for n in range(MOST_MATRICES))
        vectors = scratch + MOST_MATRICES * self.stride * self.stride
        self._vectors = (vectors + n * self.stride for n in range(MOST_VECTORS))
        self.stack = vectors + MOST_VECTORS * self.stride
        self.zeros = self.vector()
        self.zero = Matrix(self.zeros, 0)

    def matrix(self) -> Matrix:
        return Matrix(self._cleared(self._matrices, self.stride * self.stride), self.stride)

    def vector(self) -> Operand:
        return self._cleared(self._vectors, self.stride)

    def _cleared(self, addresses: Iterator[Operand], words: Operand) -> Operand:
        code = self.code
        address = code.local(words) if code.unrolled else next(addresses)
        for i in code.range(0, words, code.lanes):
            code.store(address + i, code.constant(code.vector))
        return address

    def read(self, out: Matrix, address: Operand, base: Matrix | None = None) -> None:
        """out = base + the (size, size) matrix of the caller's at this address."""
        size = self.size
        moves.add_rows(self.code, out, base or self.zero, Matrix(address, size), size, size)

    def write(self, address: Operand, source: Matrix) -> None:
        """The reverse of `read`."""
        moves.write_rows(self.code, Matrix(address, self.size), source, self.size, self.size)

    def copy(self, out: Matrix, source: Matrix, rows: Operand) -> None:
        moves.write_rows(self.code, out, source, rows, self.stride)

    def transpose(self, out: Matrix, source: Matrix, rows: Operand) -> None:
        """Of a source (rows, size)."""
        moves.transpose(self.code, out, source, self.zeros, rows, self.size)

    def mirror(self, out: Matrix, source: Matrix) -> None:
        moves.mirror(self.code, out, source, self.zeros, self.size)

    def multiply(
        self,
        out: Matrix,
        left: Matrix,
        right: Matrix,
        sizes: tuple[Operand, Operand, Operand],
        base: Matrix | None = None,
        sign: float = 1.0,
    ) -> None:
        """out = base + sign left right. `sizes` are left's rows and columns, and right's width."""
        products.multiply(self.code, out, base or self.zero, sign, left, right, *sizes, 1.0)

    def times_vector(
        self,
        out: Operand,
        left: Matrix,
        vector: Operand,
        sizes: tuple[Operand, Operand],
        base: Operand = None,
        sign: float = 1.0,
    ) -> None:
        base = self.zeros if base is None else base
        products.times_vector(self.code, out, base, sign, left, vector, *sizes)


class Factor:
    """The left factor of products, which skip its zeros if it has many."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._code = space, space.code
        self.rows = space.matrix()  # padded; `examine` must follow any change
        self.entries = self.rows  # the same numbers, wherever single ones are cheapest to get
        if not space.code.unrolled:
            self._starts, self._places = space.vector(), space.matrix().address
            self._sparse = Variable(space.code, False)

    def examine(self, rows: Operand, columns: Operand, completely: bool = False) -> None:
        if not self._code.unrolled:
            few = 2 * rows * columns // 5  # a listed entry costs about two and a half in a tile
            most = rows * columns if completely else few
            lists = self._starts, self._places
            moves.list_entries(self._code, *lists, self.rows, rows, columns, most)
            self._sparse.set(self._code.load(self._starts + rows, WORD) <= few)

    def times(
        self,
        out: Matrix,
        right: Matrix,
        sizes: tuple[Operand, Operand, Operand],
        base: Matrix | None = None,
        sign: float = 1.0,
    ) -> None:
        """`Workspace.multiply`."""
        code, space = self._code, self._space
        sparse = False if code.unrolled else self._sparse.get()
        with code.when(code.negated(sparse)):
            space.multiply(out, self.entries, right, sizes, base, sign)
        if not code.unrolled:
            with code.when(sparse):
                operands = out, base or space.zero, sign, self.rows, right
                lists = self._starts, self._places
                products.multiply_sparse(code, *operands, sizes[0], *lists, 0, sizes[2], 1.0)

    def substitute_row(self, out: Matrix, row: Operand, column: Operand, right: Matrix) -> None:
        """Solve (this one's `row`) . out = (right's `row`) for out's row `column`.

        That is the row's first entry. It must have been examined completely.
        """
        code, size = self._code, self._space.size
        scale = 1.0 / code.load(self.entries.at(row, column))
        head = out.starting(column), right.starting(row), -1.0
        if code.unrolled:
            later = self.entries.starting(row, column + 1), out.starting(column + 1)
            products.multiply(code, *head, *later, 1, size - 1 - column, size + 1, scale)
        else:
            lists = self._starts + row, self._places
            factors = self.rows.starting(row), out
            products.multiply_sparse(code, *head, *factors, 1, *lists, 1, size + 1, scale)


class _Given:
    """A matrix of the problem. Rows often repeat it, and it is then examined only once."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._code = space, space.code
        self._last = Variable(space.code, space.code.constant(POINTER))

    @contextlib.contextmanager
    def _when_new(self, address: Operand) -> Iterator[None]:
        code, size = self._code, self._space.size
        if code.unrolled:
            yield
            return
        last = self._last.get()
        new = Variable(code, last.differs(address))
        with code.when(new.get() & last.differs(code.constant(POINTER))):
            new.set(moves.any_difference(code, last, address, size * size))
        self._last.set(address)
        with code.when(new.get()):
            yield


class Jacobian(_Given):
    """F as `rows`, and F or F' as a `factor`."""

    def __init__(self, space: Workspace, transposed: bool) -> None:
        super().__init__(space)
        self.factor, self._transposed = Factor(space), transposed
        self.rows = space.matrix() if transposed else self.factor.rows

    def load(self, address: Operand) -> None:
        space, size = self._space, self._space.size
        with self._when_new(address):
            space.read(self.rows, address)
            if self._transposed:
                space.transpose(self.factor.rows, self.rows, size)
            self.factor.examine(size, size)
        if self._code.unrolled:
            given = Matrix(address, size)
            self.factor.entries = given.transposed() if self._transposed else given


class Root(_Given):
    """L without its zero columns: `plain` is (size, rank) and `transposed` (rank, size).

    Unrolled code keeps every column.
    """

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.plain, self.transposed = Factor(space), Factor(space)
        self._positions, self._rank = space.vector(), Variable(space.code, 0)

    @property
    def rank(self) -> Operand:
        return self._space.size if self._code.unrolled else self._rank.get()

    def position(self, column: Operand) -> Operand:
        """Of one of L's columns among those that are kept; -1 if it is zero."""
        return column if self._code.unrolled else self._code.load(self._positions + column, WORD)

    def load(self, address: Operand) -> None:
        space, size = self._space, self._space.size
        with self._when_new(address):
            space.read(self.plain.rows, address)
            space.transpose(self.transposed.rows, self.plain.rows, size)
            if not self._code.unrolled:
                self._drop_zero_columns()
            self.transposed.examine(self.rank, size, completely=True)
            self.plain.examine(size, self.rank)
        if self._code.unrolled:
            self.plain.entries = Matrix(address, size)
            self.transposed.entries = self.plain.entries.transposed()

    def _drop_zero_columns(self) -> None:
        code, space, rows = self._code, self._space, self.transposed.rows
        self._rank.set(0)
        for i in code.range(0, space.size):
            kept, rank = moves.any_difference(code, rows.at(i), space.zeros, space.size), self.rank
            code.store(self._positions + i, code.select(kept, rank, -1))
            with code.when(kept & (rank < i)):
                space.copy(rows.starting(rank), rows.starting(i), 1)
            self._rank.set(code.select(kept, rank + 1, rank))
        with code.when(self.rank < space.size):
            space.transpose(self.plain.rows, rows, self.rank)
