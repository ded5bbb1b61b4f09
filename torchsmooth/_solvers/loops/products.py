"""Matrix products, triangular solves and Cholesky's method, on tiles that stay in registers.

Rows are worked on in whole vectors, so `width` is rounded up, and all but a left factor must be
padded. Columns never mix, so what the padding holds reaches no result.
"""

import math
from collections.abc import Iterator

from .code import Code, Variable, routine
from .values import WORD, Matrix, Operand

_HEIGHT = 4  # rows of a tile, which share each load of the right factor
_LONGEST_ROW = 8  # vectors in a tile of one row: enough sums to hide their latency


class _Tile:
    """Sums for `height` rows and so many `vectors`, which start as `sign` times `base`."""

    def __init__(self, code: Code, base: Matrix, sign: Operand, height: int, vectors: int) -> None:
        self._code, self._columns = code, range(0, vectors * code.lanes, code.lanes)
        signs = code.spread(sign)
        self._sums = [
            [Variable(code, signs * x) for x in self._load(base.at(i))] for i in range(height)
        ]

    def add(self, factors: Matrix, row: Operand) -> None:
        """Add the first column of `factors` times the `row` at this address."""
        vectors = self._load(row)
        for i in range(len(self._sums)):
            self._add(i, factors.at(i), vectors)

    def add_own(self, i: int, factor: Operand, earlier: int) -> None:
        self._add(i, factor, [total.get() for total in self._sums[earlier]])

    def finish(self, i: int, row: Operand, scale: Operand) -> None:
        """Scale row i, and store it at the address `row`."""
        scales = self._code.spread(scale)
        for total, column in zip(self._sums[i], self._columns, strict=True):
            total.set(scaled := total.get() * scales)
            self._code.store(row + column, scaled)

    def _add(self, i: int, factor: Operand, vectors: list[Operand]) -> None:
        each = self._code.spread(self._code.load(factor))
        for total, vector in zip(self._sums[i], vectors, strict=True):
            total.set(total.get() + each * vector)

    def _load(self, row: Operand) -> list[Operand]:
        return [self._code.load(row + column, self._code.vector) for column in self._columns]


def _strips(code: Code, width: Operand, most: int) -> Iterator[tuple[Operand, int]]:
    """The first column and the number of vectors of strips that cover `width`, none very narrow."""
    vectors = (width + code.lanes - 1) // code.lanes
    if code.unrolled:
        yield 0, vectors
        return
    done = Variable(code, 0)
    with code.as_long_as(lambda: done.get() < vectors):
        column, left = done.get() * code.lanes, vectors - done.get()
        taken = code.select(left <= most, left, code.least((left + 1) // 2, most))
        done.set(done.get() + taken)
        for count in range(1, most + 1):
            with code.when(taken.equals(count)):
                yield column, count


def _tiles(code: Code, rows: Operand, width: Operand) -> Iterator[tuple[Operand, ...]]:
    """The first row, first column, height and vectors of each tile; in a column from the top."""
    whole = rows // _HEIGHT * _HEIGHT
    widest = 5 if code.lanes == 8 else 3  # a CPU with 8 lanes has 32 registers, and others 16
    for height, first, end, most in ((_HEIGHT, 0, whole, widest), (1, whole, rows, _LONGEST_ROW)):
        with code.when(first < end):
            for column, vectors in _strips(code, width, most):
                for row in code.range(first, end, height):
                    yield row, column, height, vectors


@routine
def multiply(
    code: Code,
    out: Matrix,
    base: Matrix,
    sign: Operand,
    left: Matrix,
    right: Matrix,
    rows: Operand,
    count: Operand,
    width: Operand,
    scale: Operand,
) -> None:
    """out = scale (base + sign left right), where left is (rows, count) and sign is 1 or -1."""
    for row, column, height, vectors in _tiles(code, rows, width):
        tile = _Tile(code, Matrix(base.at(row) + column, base.stride), sign, height, vectors)
        for k in code.range(0, count):
            tile.add(left.starting(row, k), right.at(k) + column)
        for i in range(height):
            tile.finish(i, out.at(row + i) + column, sign * scale)


@routine
def multiply_sparse(
    code: Code,
    out: Matrix,
    base: Matrix,
    sign: Operand,
    left: Matrix,
    right: Matrix,
    rows: Operand,
    starts: Operand,
    places: Operand,
    skipped: Operand,
    width: Operand,
    scale: Operand,
) -> None:
    """`multiply` by the entries that `list_entries` found, but the first `skipped` of each row."""
    for column, vectors in _strips(code, width, _LONGEST_ROW):
        for row in code.range(0, rows):
            tile = _Tile(code, Matrix(base.at(row) + column, 0), sign, 1, vectors)
            first, end = (code.load(starts + (row + i), WORD) for i in range(2))
            for entry in code.range(first + skipped, end):
                k = code.load(places + entry, WORD)
                tile.add(Matrix(left.at(row) + k, 0), right.at(k) + column)
            tile.finish(0, out.at(row) + column, sign * scale)


@routine
def substitute(
    code: Code,
    out: Matrix,
    lower: Matrix,
    reciprocals: Matrix,
    right: Matrix,
    rows: Operand,
    width: Operand,
) -> None:
    """out = lower^-1 right, given a column of the `reciprocals` of the diagonal."""
    for row, column, height, vectors in _tiles(code, rows, width):
        tile = _Tile(code, Matrix(right.at(row) + column, right.stride), -1.0, height, vectors)
        for k in code.range(0, row):
            tile.add(lower.starting(row, k), out.at(k) + column)
        for i in range(height):
            for earlier in range(i):
                tile.add_own(i, lower.at(row + i, row + earlier), earlier)
            tile.finish(i, out.at(row + i) + column, -1.0 * code.load(reciprocals.at(row + i)))


@routine
def cholesky(
    code: Code,
    address: Operand,
    stride: Operand,
    reciprocals: Operand,
    size: Operand,
    failed: Operand,
) -> None:
    """Replace a matrix's upper triangle by U with U' U = matrix, and the lower by anything.

    A row whose pivot is not positive is scaled by `failed`, which is 0 or NaN.
    """
    U = Matrix(address, stride)
    for top in code.range(0, size, _HEIGHT):
        end, edge = code.least(top + _HEIGHT, size), top // code.lanes * code.lanes
        with code.when(top > 0):
            block, above = U.starting(top, edge), U.starting(0, top).transposed()
            sizes = end - top, top, size - edge
            multiply(code, block, block, -1.0, above, U.starting(0, edge), *sizes, 1.0)
        for j in code.range(top, end):
            pivot = Variable(code, code.load(U.at(j, j)))
            for k in code.range(top, j):
                entry = code.load(U.at(k, j))
                pivot.set(pivot.get() - entry * entry)
            scale = code.select(pivot.get() > 0.0, 1.0 / code.math("sqrt", pivot.get()), failed)
            code.store(reciprocals + j, scale)
            for column in code.range(edge, size, code.lanes):
                tile = _Tile(code, U.starting(j, column), -1.0, 1, 1)
                for k in code.range(top, j):
                    tile.add(U.starting(k, j), U.at(k, column))
                tile.finish(0, U.at(j, column), -1.0 * scale)


@routine
def times_vector(
    code: Code,
    out: Operand,
    base: Operand,
    sign: Operand,
    left: Matrix,
    vector: Operand,
    rows: Operand,
    count: Operand,
) -> None:
    """out = base + sign left vector, for vectors at these addresses. Nothing need be padded."""
    whole = count // code.lanes * code.lanes
    last = None if code.unrolled else code.load_first(vector + whole, count - whole)
    for i in code.range(0, rows):
        if last is None:
            terms = [code.load(left.at(i, k)) * code.load(vector + k) for k in range(count)]
            total = sum(terms[1:], terms[0])
        else:
            row = left.at(i)
            sums = Variable(code, code.load_first(row + whole, count - whole) * last)
            for k in code.range(0, whole, code.lanes):
                term = code.load(row + k, code.vector) * code.load(vector + k, code.vector)
                sums.set(sums.get() + term)
            total = _sum_of_lanes(code, sums.get())
        code.store(out + i, code.load(base + i) + sign * total)


def _sum_of_lanes(code: Code, vector: Operand) -> Operand:
    for level in reversed(range(int(math.log2(code.lanes)))):
        vector += code.shuffle(vector, vector, [i ^ 2**level for i in range(code.lanes)])
    return code.emit("double", f"extractelement {vector.kind} {vector.name}, i64 0")
