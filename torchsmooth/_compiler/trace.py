"""Trace a torch function into scalar expressions.

The function runs once on real tensors, while every ATen call is mirrored on a shadow of their
storages that holds one scalar for each element. Views and in-place writes then need no rules. The
trace sits below `torch.func`, so it sees the derivatives that torch itself computes.

Every storage that is read must be accounted for: it has a shadow, or the trace saw it being made
from constants, or the caller vouches for it. Anything else could change behind the trace's back.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import torch_internals
from .._runtime.torch_internals import Arguments, Keywords, Operation
from .._runtime.trees import leaves, map_tensors
from .algebra import zeros
from .expression import (
    TRUTHS,
    Array,
    Expr,
    Graph,
    LoweringError,
    Scalar,
    apply,
    array,
    needed,
    where,
)
from .operations import ARITHMETIC, COPIES, FILLS, PRODUCTS


class TracingFailed(LoweringError):
    """The function raised an error under the tracer, perhaps for a passing reason."""


class Program:
    """A traced function, which can be applied to arrays of scalars from any graph."""

    def __init__(self, inputs: list[Array], outputs: list[Array]) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.nodes = [n for n in needed(x for out in outputs for x in out.flat) if n.op != "input"]

    def varies(self, output: int, argument: int) -> bool:
        """Whether an output depends on an argument."""
        return self._reaches(argument, self.outputs[output].flat)

    def jumps(self, argument: int) -> bool:
        """Whether an argument is rounded or compared, which no derivative shows."""
        steps = (*TRUTHS, "floor", "ceil", "trunc", "rint", "fmod")
        return self._reaches(argument, (node for node in self.nodes if node.op in steps))

    def _reaches(self, argument: int, scalars: Iterable[Scalar]) -> bool:
        return not set(self.inputs[argument].flat).isdisjoint(needed(scalars))

    def __call__(self, *arguments: Array) -> list[Array]:
        values: dict[Expr, Scalar] = {}
        for unknowns, argument in zip(self.inputs, arguments, strict=True):
            values.update(zip(unknowns.flat, argument.flat, strict=True))
        for node in self.nodes:
            args = [values[arg] if type(arg) is Expr else arg for arg in node.args]
            values[node] = apply(node.op, *args)
        return [
            array([values[x] if type(x) is Expr else x for x in out.flat]).reshape(out.shape)
            for out in self.outputs
        ]


def trace(
    function: Callable[..., Sequence[Tensor]],
    examples: Sequence[Tensor],
    limit: int,
    constants: Sequence[Tensor] = (),
) -> Program:
    """Lower `function(*examples)`, in at most `limit` scalar operations.

    `constants` are the other tensors that it may read; the program keeps their present values.
    """
    tracer = _Tracer(Graph(limit))
    tracer.mark_constant([*constants])
    copies = [x.detach().clone(memory_format=torch.contiguous_format) for x in examples]
    inputs = [tracer.graph.leaves("input", i, tuple(x.shape)) for i, x in enumerate(copies)]
    for copy, unknowns in zip(copies, inputs, strict=True):
        tracer.write(copy, unknowns)
    try:
        with torch.no_grad(), torch_internals.dispatch_mode(tracer.handle):
            results = function(*copies)
        tracer.require_known(results)
        return Program(inputs, [tracer.read(result) for result in results])
    except Exception as error:  # whatever went wrong, the tensor path can still run
        raise tracer.refusal or TracingFailed(f"tracing it failed: {error!r}") from error


class _Tracer:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.shadows: dict[int, tuple[Tensor, Array]] = {}  # the tensor keeps the address taken
        self.constants: dict[int, Tensor] = {}
        self.calls = 0
        self.refusal: LoweringError | None = None  # autograd may rewrap what is raised inside it

    def handle(self, operation: Operation, args: Arguments, kwargs: Keywords) -> Any:
        try:
            return self._mirror(operation, args, kwargs)
        except LoweringError as error:
            self.refusal = error
            raise

    def mark_constant(self, tree: object) -> Any:
        self.constants.update((_address(x), x) for x in _stored(tree))
        return tree

    def require_known(self, tree: object) -> None:
        for tensor in _stored(tree):
            if _address(tensor) not in self.shadows and _address(tensor) not in self.constants:
                self.refusal = LoweringError(
                    f"it reads a tensor of shape {tuple(tensor.shape)} whose origin cannot be "
                    "followed, such as one that only a custom backward pass uses"
                )
                raise self.refusal

    def read(self, tensor: Tensor) -> Array:
        self.graph.reserve(tensor.numel() // 8)
        if torch_internals.is_symbolic_zero(tensor):
            return zeros(*tensor.shape)
        if not self._is_traced(tensor):
            return _constants(tensor)
        return array(self.shadows[_address(tensor)][1][_positions(tensor)])

    def write(self, tensor: Tensor, values: Array) -> None:
        if tensor.is_complex():
            raise LoweringError("it uses complex numbers")
        if tensor.is_floating_point() and tensor.element_size() < 4:
            raise LoweringError(f"it rounds to {tensor.dtype}")
        if not _has_values(tensor):
            return
        if tensor.dtype == torch.bool:
            values = apply("not", apply("not", values))
        elif not tensor.is_floating_point():
            values = apply("trunc", values)
        if not self._is_traced(tensor):
            count = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.detach().as_strided((count,), (1,), 0)
            self.shadows[_address(tensor)] = tensor, self.read(whole)
        flat = np.broadcast_to(array(values), tensor.shape).ravel()
        self.shadows[_address(tensor)][1][_positions(tensor).ravel()] = flat

    def _is_traced(self, tensor: Tensor) -> bool:
        return _has_values(tensor) and _address(tensor) in self.shadows

    def _mirror(self, operation: Operation, args: Arguments, kwargs: Keywords) -> Any:
        self.calls += 1
        if self.calls > self.graph.limit:
            raise LoweringError(f"it makes over {self.graph.limit:,} tensor operations a step")
        name = operation.overloadpacket.__name__.removesuffix("_")
        if operation.namespace not in ("aten", "prims"):  # its name says nothing of what it does
            bookkeeping = operation.namespace in ("profiler", "prim")
            return (
                operation(*args, **kwargs)
                if bookkeeping
                else self._decompose(operation, args, kwargs)
            )
        fills = name.removeprefix("new_").removesuffix("_like") in FILLS and "out" not in kwargs
        if fills or name == "lift_fresh":  # which announces a tensor built from Python numbers
            return self.mark_constant(operation(*args, **kwargs))
        traced = any(map(self._is_traced, leaves((args, kwargs))))
        if not traced and name in ("_local_scalar_dense", "detach"):
            return operation(*args, **kwargs)  # a Python number is the caller's to watch
        self.require_known((args, kwargs))
        if not traced:
            return self.mark_constant(operation(*args, **kwargs))
        if operation.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in operation.tags:
            result = operation(*args, **kwargs)
            if all(map(self._is_traced, _stored(result))):
                if any(part.dtype != args[0].dtype for part in leaves(result)):
                    raise LoweringError("it reinterprets a tensor's bits")
                return result
            # `contiguous`, `reshape` and `to` count as views, but copy when they have to.
            return self._decompose(operation, args, kwargs)
        values = (
            NotImplemented if "out" in kwargs else self._evaluate(operation, name, args, kwargs)
        )
        if values is NotImplemented:
            return self._decompose(operation, args, kwargs)
        result = operation(*args, **kwargs)
        pairs = zip(result, values, strict=True) if type(result) is tuple else [(result, values)]
        for tensor, scalars in pairs:
            if tensor is not None:
                self.write(tensor, scalars)
        return result

    def _evaluate(
        self, operation: Operation, name: str, args: Arguments, kwargs: Keywords
    ) -> Array:
        if name in ("_to_copy", "convert_element_type"):
            return self.read(args[0])
        if name.startswith("bitwise_") and all(x.dtype == torch.bool for x in leaves(args)):
            name = name.replace("bitwise_", "logical_")
        if name in ("index_put", "index_add", "scatter_add", "scatter", "_index_put_impl"):
            return self._scatter(operation, name, args, kwargs)
        if name in COPIES:
            return self._copy(operation, name, args, kwargs)
        if name not in ARITHMETIC:
            return NotImplemented
        if name == "nan_to_num" and args[0].is_floating_point():
            kwargs = kwargs | {"largest": torch.finfo(args[0].dtype).max}
        if name in PRODUCTS:  # refuse a wide layer before unrolling it
            left, right = leaves(args)[-2:]
            self.graph.reserve(left.numel() * (right.shape[-1] if right.ndim > 1 else 1))
        elif name in ("linalg_cholesky_ex", "linalg_solve_triangular"):
            self.graph.reserve(leaves(args)[-1].numel() * args[0].shape[-1] // 3)
        with np.errstate(all="ignore"):
            return ARITHMETIC[name](*map_tensors(self.read, args), **map_tensors(self.read, kwargs))

    def _copy(self, operation: Operation, name: str, args: Arguments, kwargs: Keywords) -> Array:
        """Run the operation on the numbers of the entries; number 0 is the constant zero."""
        data = args[:2] if name == "copy" or name.endswith("_scatter") else args[:1]
        rest = args[len(data) :]
        if any(self._is_traced(x) for x in leaves((rest, kwargs))):
            return self._look_up(*args) if name == "index" else NotImplemented
        scalars = [0.0]

        def number(tensor: Tensor) -> Tensor:
            scalars.extend(self.read(tensor).flat)
            numbers = torch.arange(len(scalars) - tensor.numel(), len(scalars), device="cpu")
            return numbers.view(tensor.shape)

        numbers = operation(*map_tensors(number, data), *rest, **kwargs)
        return array([scalars[i] for i in numbers.flatten().tolist()]).reshape(numbers.shape)

    def _look_up(self, table: Tensor, indices: list[Tensor | None]) -> Array:
        """`table[index]` with an index that is only known at run time; NaN if out of range."""
        if len(indices) > 1 or indices[0] is None or indices[0].dtype == torch.bool:
            return NotImplemented
        index = self.read(indices[0]).reshape(*indices[0].shape, *[1] * (table.ndim - 1))
        index = where(apply("lt", index, 0.0), index + len(table), index)
        found: Array = math.nan
        for position, entry in enumerate(self.read(table)):
            found = where(apply("eq", index, position), entry, found)
        return found

    def _scatter(self, operation: Operation, name: str, args: Arguments, kwargs: Keywords) -> Array:
        """Writes at constant indices, found by where the operation sends each source entry."""
        at = 2 if "put" in name else 3
        target, source = args[0], args[at]
        if "reduce" in kwargs or any(self._is_traced(x) for x in leaves(args[1:at])):
            return NotImplemented
        if not isinstance(source, Tensor):
            operation, source = torch.scatter, target.new_full(args[2].shape, source)
        self.graph.reserve(source.numel())

        def response(old: Tensor, new: Tensor) -> Array:
            return _constants(operation(old, *args[1:at], new, *args[at + 1 :], **kwargs))

        kept = response(torch.ones_like(target), torch.zeros_like(source))
        values = array(kept * self.read(target))
        for position, scalar in enumerate(self.read(source).flat):
            one = source.new_zeros(source.numel())
            one[position] = 1
            weights = response(torch.zeros_like(target), one.view(source.shape))
            values[weights != 0] += apply("mul", weights[weights != 0], scalar)
        return values

    def _decompose(self, operation: Operation, args: Arguments, kwargs: Keywords) -> Any:
        simpler = torch_internals.decomposition(operation)
        with torch_internals.dispatch_mode(self.handle):
            result = simpler(*args, **kwargs) if simpler else operation.decompose(*args, **kwargs)
        if result is NotImplemented:
            name = operation.name().partition(".")[0].removeprefix("aten::")
            raise LoweringError(f"it uses the operation {name}")
        return result


def _constants(tensor: Tensor) -> Array:
    return array([*map(float, tensor.detach().flatten().tolist())]).reshape(tensor.shape)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _stored(tree: object) -> list[Tensor]:
    """The tensors that hold any values."""
    tensors = leaves(tree)
    if any(x.layout != torch.strided for x in tensors):
        raise LoweringError("it uses a sparse tensor")
    return [x for x in tensors if _has_values(x)]


def _has_values(tensor: Tensor) -> bool:
    return not (tensor.numel() == 0 or tensor.is_meta or torch_internals.is_symbolic_zero(tensor))


def _positions(tensor: Tensor) -> Any:
    """Where each element of the tensor lies in its storage."""
    positions = np.array(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        positions = positions[..., None] + stride * np.arange(size)
    return positions
