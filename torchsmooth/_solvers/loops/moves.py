"""Copy, transpose and search matrices, a vector at a time.

A padded matrix has whole vectors in each row, and as many rows as that makes columns. `zeros` is
the address of a padded row of zeros.
"""

from .code import Code, Variable, routine
from .values import WORD, Matrix, Operand


@routine
def add_rows(
    code: Code, out: Matrix, base: Matrix, source: Matrix, rows: Operand, columns: Operand
) -> None:
    """out = base + source, where the source alone need not be padded."""
    whole = columns // code.lanes * code.lanes
    for i in code.range(0, rows):
        to, first, second = out.at(i), base.at(i), source.at(i)
        for j in code.range(0, whole, code.lanes):
            code.store(
                to + j, code.load(first + j, code.vector) + code.load(second + j, code.vector)
            )
        with code.when(whole < columns):
            rest = code.load_first(second + whole, columns - whole)
            code.store(to + whole, code.load(first + whole, code.vector) + rest)


@routine
def write_rows(code: Code, out: Matrix, source: Matrix, rows: Operand, columns: Operand) -> None:
    """Copy a padded matrix to one that need not be."""
    whole = columns // code.lanes * code.lanes
    for i in code.range(0, rows):
        to, row = out.at(i), source.at(i)
        for j in code.range(0, whole, code.lanes):
            code.store(to + j, code.load(row + j, code.vector))
        with code.when(whole < columns):
            code.store_first(to + whole, code.load(row + whole, code.vector), columns - whole)


@routine
def transpose(
    code: Code, out: Matrix, source: Matrix, zeros: Operand, rows: Operand, columns: Operand
) -> None:
    """out = source', for a source of these sizes. The columns past `rows` become zero."""
    for i in code.range(0, rows, code.lanes):
        addresses = _rows(code, source, zeros, i, rows)
        for j in code.range(0, columns, code.lanes):
            tile = [code.load(row + j, code.vector) for row in addresses]
            _store(code, out.at(j) + i, out.stride, _transposed(code, tile))


@routine
def mirror(code: Code, out: Matrix, source: Matrix, zeros: Operand, size: Operand) -> None:
    """out = the symmetric matrix with the source's lower triangle. Both may be the same."""
    for i in code.range(0, size, code.lanes):
        addresses = _rows(code, source, zeros, i, size)
        for j in code.range(0, i, code.lanes):
            tile = [code.load(row + j, code.vector) for row in addresses]
            _store(code, out.at(i) + j, out.stride, tile)
            _store(code, out.at(j) + i, out.stride, _transposed(code, tile))
        tile = [code.load(row + i, code.vector) for row in addresses]
        pairs = enumerate(zip(tile, _transposed(code, tile), strict=True))
        tile = [code.select(code.lanes_before(n + 1), *pair) for n, pair in pairs]
        _store(code, out.at(i) + i, out.stride, tile)


def keep_upper(code: Code, matrix: Matrix, size: Operand) -> None:
    """Zero what lies below the diagonal."""
    for i in code.range(0, size):
        for j in code.range(0, i, code.lanes):
            vector, zero = code.load(matrix.at(i, j), code.vector), code.constant(code.vector)
            code.store(matrix.at(i, j), code.select(code.lanes_before(i - j), zero, vector))


@routine
def list_entries(
    code: Code,
    starts: Operand,
    places: Operand,
    matrix: Matrix,
    rows: Operand,
    columns: Operand,
    most: Operand,
) -> None:
    """Put the columns of row i's entries that are not zero in places[starts[i] : starts[i + 1]].

    It gives up once there are more than `most`, which starts[rows] then shows.
    """
    found = Variable(code, 0)
    for i in code.range(0, rows, only_while=lambda: found.get() <= most):
        code.store(starts + i, found.get())
        for j in code.range(0, columns, code.lanes):
            vector = code.load(matrix.at(i) + j, code.vector)
            mask = vector.differs(code.constant(code.vector)) & code.lanes_before(columns - j)
            _list_bits(code, Variable(code, code.bits(mask)), places, found, j)
    code.store(starts + rows, found.get())


def _list_bits(
    code: Code, bits: Variable, places: Operand, found: Variable, first: Operand
) -> None:
    with code.as_long_as(lambda: bits.get().differs(0)):
        code.store(places + found.get(), first + code.intrinsic("cttz.i64", WORD, bits.get(), True))
        found.set(found.get() + 1)
        bits.set(bits.get() & (bits.get() - 1))


def any_difference(code: Code, first: Operand, second: Operand, count: Operand) -> Operand:
    """Whether `count` doubles at two addresses differ; at least a vector's worth. NaN differs."""
    found = Variable(code, 0)
    for i in code.range(0, count, code.lanes, only_while=lambda: found.get().equals(0)):
        at = code.least(i, count - code.lanes)
        one, other = code.load(first + at, code.vector), code.load(second + at, code.vector)
        found.set(code.bits(one.differs(other)))
    return found.get().differs(0)


def _rows(
    code: Code, matrix: Matrix, zeros: Operand, first: Operand, end: Operand
) -> list[Operand]:
    return [code.select(first + n < end, matrix.at(first + n), zeros) for n in range(code.lanes)]


def _store(code: Code, address: Operand, stride: Operand, tile: list[Operand]) -> None:
    for n, vector in enumerate(tile):
        code.store(address + n * stride, vector)


def _transposed(code: Code, tile: list[Operand]) -> list[Operand]:
    """Each round swaps the blocks off the diagonal, for blocks of 1, 2 and 4 lanes."""
    lanes, tile, block = code.lanes, list(tile), 1
    while block < lanes:
        upper = [lanes + n - block if n & block else n for n in range(lanes)]
        lower = [lanes + n if n & block else n + block for n in range(lanes)]
        for n in (n for n in range(lanes) if not n & block):
            pair = tile[n], tile[n + block]
            tile[n], tile[n + block] = code.shuffle(*pair, upper), code.shuffle(*pair, lower)
        block *= 2
    return tile
