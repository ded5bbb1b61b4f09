"""The Numba source of the sequential solver.

Letters are those of `Quadratic`. V = [S s] holds the Hessian and gradient of the cost from row k
on, M = I + L' S L = C C', and reduced = [S~ s~] = (I + S Q)^-1 V is what is left of V once row k's
noise is minimised out. Nothing here allocates or raises, so the code needs no Numba at run time.

`numba_build` may run this file as a script, so it imports nothing from the package.
"""

import math
import sys
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic

Table = Any  # a pointer to int64: sizes, then the addresses of the arrays
Matrix = Any  # a Numba array of two axes, over memory that the caller owns

FAINT = 1e-4  # `quadratic.FAINT`, which a script cannot import
_POINTER = types.CPointer(types.float64)
_WIDTHS = 16, 8, 4, 2, 1  # of the blocks of a row that are summed in registers
_SPARSE = 8  # from this size on, matrices are often triangular or sparse enough to skip zeros
_EPSILON = sys.float_info.epsilon
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)


def compile_to_ir(name: str, size: int, entry: str) -> str:
    """Optimised LLVM IR of the kernel `name` for states of `size` components, as `entry`."""
    signature = types.void(types.CPointer(types.int64), types.int64, types.int64, types.int64)
    loops = {"solve": _solve, "chain": _chain, "filter": _filter}[name]

    def kernel(table: Table, scratch: int, begin: int, end: int) -> None:
        for item in range(begin, end):
            loops(table, scratch, item, size)

    compiled = numba.cfunc(signature, **_OPTIONS)(kernel)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for function in module.functions:
        if function.name == compiled.native_name:
            function.name = entry
        elif not function.is_declaration:
            function.linkage = "internal"
    builder = llvm.create_pass_builder(
        llvm.Target.from_default_triple().create_target_machine(),
        llvm.create_pipeline_tuning_options(),
    )
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()  # drops the unused links to Numba's runtime
    passes.run(module, builder)
    return str(module)


@intrinsic
def _at(_: Any, address: Any, offset: Any) -> Any:
    """A pointer to the double `offset` places after `address`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.gep(
            builder.inttoptr(values[0], context.get_value_type(_POINTER)), values[1:]
        )

    return _POINTER(types.int64, types.int64), generate


@intrinsic
def _entry(_: Any, matrix: Any, i: Any, j: Any) -> Any:
    """A pointer to matrix[i, j]. LLVM miscompiles the same arithmetic on integer addresses."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array = context.make_array(matrix)(context, builder, values[0])
        columns = builder.extract_value(array.shape, 1)
        return builder.gep(array.data, [builder.add(builder.mul(values[1], columns), values[2])])

    return _POINTER(matrix, types.int64, types.int64), generate


@intrinsic
def _add_rows(_: Any, target: Any, factors: Any, rows: Any, sizes: Any, how: Any) -> Any:
    """target = scale * sum of factors[k] * rows[k], plus the target if `keep`.

    `target` is a pointer; `factors` and `rows` are a pointer and a stride each. `sizes` are a row's
    length and the number of rows. `how` is the scale, `keep`, and whether to skip zero factors.
    It is written in LLVM's vectors, since Numba must assume that arrays overlap, and stays scalar.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        parts = [cgutils.unpack_tuple(builder, value) for value in values[1:]]
        length = parts[2][0]
        word, widest = length.type, _WIDTHS[0]
        with cgutils.for_range(builder, builder.udiv(length, word(widest))) as loop:
            _emit_block(builder, widest, builder.mul(loop.index, word(widest)), values[0], parts)
        for width in _WIDTHS[1:]:  # the bits of the length
            with builder.if_then(cgutils.is_true(builder, builder.and_(length, word(width)))):
                _emit_block(
                    builder, width, builder.and_(length, word(-2 * width)), values[0], parts
                )
        return context.get_dummy_value()

    strided = types.Tuple((_POINTER, types.int64))
    counts = types.UniTuple(types.int64, 2)
    settings = types.Tuple((types.float64, types.boolean, types.boolean))
    return types.void(_POINTER, strided, strided, counts, settings), generate


def _emit_block(builder: Any, width: int, column: Any, target: Any, parts: Any) -> None:
    """The IR of `_add_rows` for `width` entries from `column` on, which stay in registers."""
    (factors, step), (rows, stride), (_, count), (scale, keep, sparse) = parts
    vector, fused = ir.VectorType(ir.DoubleType(), width), ["contract"]

    def block_of(row: Any) -> Any:
        return builder.bitcast(builder.gep(row, [column]), vector.as_pointer())

    total = cgutils.alloca_once(builder, vector)
    builder.store(
        builder.select(keep, builder.load(block_of(target), align=8), vector(None)), total
    )
    with cgutils.for_range(builder, count) as loop:
        factor = builder.load(builder.gep(factors, [builder.mul(loop.index, step)]))
        nonzero = builder.fcmp_unordered("!=", factor, factor.type(0))
        with builder.if_then(builder.or_(builder.not_(sparse), nonzero)):
            one = builder.insert_element(vector(None), builder.fmul(scale, factor), column.type(0))
            each = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), width)(None))
            row = builder.gep(rows, [builder.mul(loop.index, stride)])
            term = builder.fmul(each, builder.load(block_of(row), align=8), flags=fused)
            builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
    builder.store(builder.load(total), block_of(target), align=8)


@_inner
def _block(address: int, index: int, rows: int, columns: int) -> Matrix:
    return carray(_at(address, index * rows * columns), (rows, columns))


@_inner
def _row(table: Table, item: int, k: int, d: int) -> tuple[Matrix, ...]:
    """F, L, e, W, g of one row, the vectors as columns."""
    n = item * table[1] + k
    F, L = _block(table[3], n, d, d), _block(table[4], n if table[2] > 1 else k, d, d)
    return F, L, _block(table[5], n, d, 1), _block(table[6], n, d, d), _block(table[7], n, d, 1)


@_inner
def _work(scratch: int, index: int, d: int, columns: int) -> Matrix:
    return carray(_at(scratch, index * d * (d + 1)), (d, columns))


@_inner
def _multiply(
    out: Matrix, left: Matrix, transposed: bool, right: Matrix, scale: float, keep: bool
) -> None:
    """out = scale left right, plus out if `keep`, using the leading square of `left`."""
    d, columns = out.shape
    rows, how = (_entry(right, 0, 0), right.shape[1]), (scale, keep, d >= _SPARSE)
    for i in range(d):
        factors = (_entry(left, 0, i), left.shape[1]) if transposed else (_entry(left, i, 0), 1)
        _add_rows(_entry(out, i, 0), factors, rows, (columns, d), how)


@_inner
def _copy(out: Matrix, source: Matrix, transposed: bool) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[j, i] if transposed else source[i, j]


@_inner
def _mirror(matrix: Matrix) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@_inner
def _cholesky(matrix: Matrix, semidefinite: bool) -> None:
    """In place. A pivot that is not positive gives a zero column, or else NaN."""
    d = len(matrix)
    for j in range(d):
        for i in range(j):
            matrix[i, j] = 0.0
        for i in range(j, d):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total
        failed = 0.0 if semidefinite else math.nan
        scale = 1.0 / math.sqrt(matrix[j, j]) if matrix[j, j] > 0.0 else failed
        for i in range(j, d):
            matrix[i, j] *= scale


@_inner
def _substitute(lower: Matrix, transposed: bool, right: Matrix) -> None:
    """right = lower^-1 right, or lower^-T right. A zero on the diagonal counts as a one."""
    d, columns = right.shape
    for step in range(d):
        i = d - 1 - step if transposed else step
        factors, rows = (_entry(lower, i, 0), 1), (_entry(right, 0, 0), columns)
        if transposed:
            factors, rows = (_entry(lower, d - 1, i), -d), (_entry(right, d - 1, 0), -columns)
        _add_rows(_entry(right, i, 0), factors, rows, (columns, step), (-1.0, True, d >= _SPARSE))
        scale = 1.0 / lower[i, i] if lower[i, i] != 0.0 else 1.0
        for j in range(columns):
            right[i, j] *= scale


@_inner
def _factor(C: Matrix, L: Matrix, LS: Matrix) -> None:
    """C from L and L' S."""
    d = len(C)
    _multiply(C, LS, False, L, 1.0, False)
    for i in range(d):
        # A pivot that is lost in rounding must not pass for a negative one.
        C[i, i] = 1.0 + C[i, i] * (1.0 + 2 * d * _EPSILON)
    _cholesky(C, False)


@_inner
def _backward(table: Table, scratch: int, item: int, d: int, give_up: bool) -> float:
    """Leave each row's `reduced` and C in scratch; return sum log det M.

    With `give_up` it ends at the first M that is not definite, which makes a trial shift cheap.
    """
    V, LV = _work(scratch, 0, d, d + 1), _work(scratch, 1, d, d + 1)
    divisor, gains = _work(scratch, 2, d, d), _work(scratch, 3, d, d + 1)
    for i in range(d):
        for j in range(d + 1):
            V[i, j] = 0.0
    log_determinant = 0.0
    for k in range(table[1] - 1, -1, -1):
        F, L, e, W, g = _row(table, item, k, d)
        reduced, C = _work(scratch, 8 + 2 * k, d, d + 1), _work(scratch, 9 + 2 * k, d, d)
        for i in range(d):
            for j in range(d):
                V[i, j] += W[i, j]
            V[i, d] += g[i, 0]
        _multiply(LV, L, True, V, 1.0, False)
        _factor(C, L, LV)
        if give_up and math.isnan(C[d - 1, d - 1]):
            return math.nan
        # `reduced` is L^-T M^-1 L' V, which does not cancel however large S Q is.
        _copy(gains, LV, False)
        _substitute(C, False, gains)
        _substitute(C, True, gains)
        _copy(reduced, gains, False)
        _copy(divisor, L, False)
        for i in range(d):
            log_determinant += 2.0 * math.log(C[i, i])
            seen = 0.0
            for n in range(i, d):
                seen += LV[i, n] * L[n, i]
            if abs(L[i, i] * L[i, i] * V[i, i]) <= FAINT * min(abs(seen), 1.0):
                for n in range(i, d):
                    divisor[n, i] = 0.0
                for j in range(d + 1):
                    total = V[i, j]
                    for n in range(d):
                        total -= LV[n, i] * gains[n, j]
                    reduced[i, j] = total
        _substitute(divisor, True, reduced)
        # `reduced` stays as it was solved: made symmetric, it would leak rounding error into the
        # directions that are measured almost exactly.
        for i in range(d):
            LV[i, d] = reduced[i, d]
            for j in range(d):
                LV[i, d] -= reduced[i, j] * e[j, 0]
            target, across, down = _entry(LV, i, 0), _entry(reduced, i, 0), _entry(reduced, i, i)
            _add_rows(target, (across, 1), (_entry(F, 0, 0), d), (d, i), (1.0, False, False))
            _add_rows(target, (down, d + 1), (_entry(F, i, 0), d), (d, d - i), (1.0, True, False))
        _multiply(V, F, True, LV, 1.0, False)
        _mirror(V)
    return log_determinant


@_inner
def _predict(z: Matrix, F: Matrix, previous: Matrix, e: Matrix, first: bool) -> None:
    for i in range(len(z)):
        z[i, 0] = -e[i, 0]
    if not first:
        _multiply(z, F, False, previous, 1.0, True)


@_inner
def _solve(table: Table, scratch: int, item: int, d: int) -> None:
    log_determinant = _at(table[10], item)[0] = _backward(table, scratch, item, d, True)
    if math.isnan(log_determinant):
        for i in range(item * table[1] * d, (item + 1) * table[1] * d):
            _at(table[8], i)[0] = _at(table[9], i)[0] = math.nan
        return
    noise = _work(scratch, 0, d, 1)
    for k in range(table[1]):
        F, L, e, _, _ = _row(table, item, k, d)
        n, reduced = item * table[1] + k, _work(scratch, 8 + 2 * k, d, d + 1)
        dx, costate = _block(table[8], n, d, 1), _block(table[9], n, d, 1)
        _predict(dx, F, _block(table[8], n - 1, d, 1), e, k == 0)
        for i in range(d):
            costate[i, 0] = -reduced[i, d]
        _multiply(costate, reduced, False, dx, -1.0, True)
        _multiply(noise, L, True, costate, 1.0, False)
        _multiply(dx, L, False, noise, 1.0, True)


@_inner
def _add_congruence(out: Matrix, A: Matrix, P: Matrix, first: Matrix, second: Matrix) -> None:
    """out += A P A', with two matrices to work in."""
    _multiply(first, A, False, P, 1.0, False)
    _copy(second, first, True)
    _multiply(out, A, False, second, 1.0, True)
    _mirror(out)


@_inner
def _chain(table: Table, scratch: int, item: int, d: int) -> None:
    _at(table[12], item)[0] = _backward(table, scratch, item, d, False)
    first, second = _work(scratch, 0, d, d), _work(scratch, 1, d, d)
    for k in range(table[1]):
        F, L, _, _, _ = _row(table, item, k, d)
        n = item * table[1] + k
        gain, root = _block(table[8], n, d, d), _block(table[9], n, d, d)
        precision, cov = _block(table[10], n, d, d), _block(table[11], n, d, d)
        _copy(precision, _work(scratch, 8 + 2 * k, d, d + 1), False)
        _multiply(first, precision, False, F, 1.0, False)
        _multiply(second, L, True, first, 1.0, False)
        _copy(gain, F, False)
        _multiply(gain, L, False, second, -1.0, True)
        _copy(first, L, True)
        _substitute(_work(scratch, 9 + 2 * k, d, d), False, first)
        _copy(root, first, True)
        _multiply(cov, root, False, first, 1.0, False)
        if k > 0:
            _add_congruence(cov, gain, _block(table[11], n - 1, d, d), first, second)


@_inner
def _filter(table: Table, scratch: int, item: int, d: int) -> None:
    """Here the root of the predicted covariance takes the place of L in M."""
    first, second = _work(scratch, 0, d, d), _work(scratch, 1, d, d)
    root, slope = _work(scratch, 2, d, d), _work(scratch, 3, d, 1)
    for k in range(table[1]):
        F, L, e, W, g = _row(table, item, k, d)
        n = item * table[1] + k
        dx, cov = _block(table[8], n, d, 1), _block(table[9], n, d, d)
        _predict(dx, F, _block(table[8], n - 1, d, 1), e, k == 0)
        _copy(first, L, True)
        _multiply(root, L, False, first, 1.0, False)
        if k > 0:
            _add_congruence(root, F, _block(table[9], n - 1, d, d), first, second)
        _cholesky(root, True)
        _multiply(first, root, True, W, 1.0, False)
        _factor(second, root, first)
        _copy(first, root, True)
        _substitute(second, False, first)
        _multiply(cov, first, True, first, 1.0, False)
        _copy(slope, g, False)
        _multiply(slope, W, False, dx, 1.0, True)
        _multiply(dx, cov, False, slope, -1.0, True)


if __name__ == "__main__":
    sys.stdout.buffer.write(compile_to_ir(sys.argv[1], int(sys.argv[2]), sys.argv[3]).encode())
