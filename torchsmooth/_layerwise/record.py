"""Turn one run of a function into a `Network`.

The run is watched at the level of ATen, so it does not matter how the modules are written. What
does not depend on the arguments, such as a parametrised weight, is kept as the very tensor that the
run made, with its graph. A recording serves one solve, so it cannot go stale.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime import torch_internals
from .._runtime.trees import leaves, map_tensors
from . import operations
from .elementwise import Elementwise
from .layers import Concatenation, Dense, Layer, Linear, Product, Selection, WithoutSlope
from .network import Call, Network
from .slope import Identity

_MOST_CALLS = 1000  # a function of more operations is scalar code, and no network
_DEEPEST = 8  # decompositions within decompositions

Rewrites = dict[str, Callable[..., Any]]  # by the name of an ATen operation


class NotLayered(Exception):
    """The function does something for which there is no layer."""


def record(
    function: Callable[..., Tensor], examples: Sequence[Tensor], rewrites: Rewrites
) -> Network:
    """`function` maps rows (1, ...), of which the first is the state, to (1, n).

    Its constants carry gradients if it is recorded in grad mode. `rewrites` are formulas to use for
    operations on the state.
    """
    # What autograd would not follow, as after `detach`, shows as a tensor that needs no gradient.
    arguments = [x.detach().clone().requires_grad_() for x in examples]
    builder = _Builder(arguments, rewrites, tracked=torch.is_grad_enabled())
    try:
        with torch.enable_grad():
            return builder.network(builder.follow(function, arguments, {}))
    except Exception as error:  # whatever went wrong, torch.func can still do the work
        raise NotLayered(str(error)) from error


class _Event(NamedTuple):
    """One ATen call."""

    operation: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]
    result: Any


class _Node(NamedTuple):
    """A value of the network."""

    place: int
    moves: bool  # with the state


class _Builder:
    def __init__(self, arguments: list[Tensor], rewrites: Rewrites, tracked: bool) -> None:
        self._rewrites, state = rewrites, arguments[0]
        eye = torch.eye(state.shape[1], dtype=state.dtype, device=state.device)
        self._identity = Identity(eye[None])
        self._tracked, self._places, self._width = tracked, itertools.count(), 1
        self._nodes: dict[Hashable, tuple[Tensor, _Node]] = {}  # the tensor keeps its memory taken
        self._calls: list[Call] = []
        self._constants: dict[int, Tensor] = {}
        for i, argument in enumerate(arguments):
            self._bind(argument, _Node(next(self._places), moves=i == 0))

    def follow(
        self, function: Callable[..., Any], args: Sequence[Any], kwargs: Any, depth: int = 0
    ) -> Any:
        """Run the function, add layers for what it has done, and return its result."""
        events, read = list[_Event](), list[list[tuple[Tensor, int]]]()

        def note(operation: Any, args: Any, kwargs: Any) -> Any:
            events.append(_Event(operation, args, kwargs, operation(*args, **kwargs)))
            read.append([(x, torch_internals.version(x)) for x in leaves((args, kwargs))])
            return events[-1].result

        with torch_internals.dispatch_mode(note):
            result = torch.func.functionalize(function)(*args, **kwargs)
        if len(events) > _MOST_CALLS or depth > _DEEPEST:
            raise NotLayered("it makes too many operations")
        for event, versions in zip(events, read, strict=True):
            name = event.operation.overloadpacket.__name__
            if not self._varying(event[1:3]) or operations.is_fill(name):
                continue
            overwritten = any(torch_internals.version(x) != then for x, then in versions)
            if overwritten or event.operation.namespace != "aten":
                raise NotLayered(event.operation.name())
            formula = operations.REWRITES.get(name)
            if name in self._rewrites and any(self._node(x).moves for x in leaves(event.args)):
                formula = self._rewrites[name]
            if formula or not self._add_layers(name, event):
                formula = formula or operations.simpler(event.operation)
                simpler = self.follow(formula, event.args, event.kwargs, depth + 1)
                for old, new in zip(leaves(event.result), leaves(simpler), strict=True):
                    if self._varying(new):
                        self._bind(old, self._nodes[_memory(new)][1])
        return result

    def network(self, output: Tensor) -> Network:
        """The layers that `output` needs."""
        if not (node := self._node(output)).moves:
            raise NotLayered("it does not depend on the state")
        needed, calls = {node.place}, list[Call]()
        for call in reversed(self._calls):
            if call.output in needed:
                needed.update(call.arguments)
                calls.append(call)
        return Network(
            calls[::-1], self._constants, frozenset(needed), self._identity, node.place, self._width
        )

    def _add_layers(self, name: str, event: _Event) -> bool:
        """Give the results their nodes, unless the operation has to be taken apart first."""
        operation, args, kwargs, result = event
        outputs, varying = leaves(result), self._varying((args, kwargs))
        if any(x.is_complex() for x in outputs):
            raise NotLayered("it uses complex numbers")
        real = any(x.is_floating_point() for x in outputs)
        moves = real and any(self._node(x).moves for x in varying)
        copied = operations.copied_arguments(name, args)
        if name in operations.RESHAPES and result.dtype == args[0].dtype:
            self._bind(result, self._nodes[_memory(args[0])][1])
        elif copied and not self._varying((args[copied:], kwargs)):
            self._rearrange(event, copied)
        elif operations.is_elementwise(operation) and len(outputs) == 1 and not leaves(kwargs):
            self._bind(result, self._elementwise(event, moves))
        elif name in ("mm", "bmm"):
            self._bind(result, self._product(args[0], args[1], result))
        elif not moves:
            for i, output in enumerate(outputs):
                layer = WithoutSlope(self._by_row(event, varying, i))
                self._bind(output, self._add(layer, map(self._node, varying), output, moves=False))
        elif operations.is_linear(name, args) and len(varying) == 1 and varying[0] is args[0]:
            linear = Linear(self._by_row(event, varying, 0))
            self._bind(result, self._add(linear, [self._node(args[0])], result))
        else:
            return False
        return True

    def _elementwise(self, event: _Event, moves: bool) -> _Node:
        operation, args, kwargs, result = event
        positions, nodes, arguments = [], [], list(args)
        for i, x in enumerate(args):
            if self._varying(x):
                positions.append(i)
                nodes.append(self._select(self._node(x), _numbered(x).expand(result.shape), x))
            elif isinstance(x, Tensor):  # one without axes stays so, for torch's rules of dtypes
                arguments[i] = self._kept(x.expand(result.shape).reshape(1, -1) if x.ndim else x)
        if operation is torch.ops.aten.add.Tensor and len(nodes) == 1 and not kwargs:
            biased = self._with_bias(nodes[0], arguments[1 - positions[0]], result)
            if biased is not None:
                return biased
        return self._add(Elementwise(operation, arguments, kwargs, positions), nodes, result, moves)

    def _with_bias(self, node: _Node, bias: object, result: Tensor) -> _Node | None:
        """The sum as one layer, if `node` is the matrix product that was added last."""
        if not self._calls or not isinstance(bias, Tensor) or not bias.ndim:
            return None
        layer, (argument, *_), place, moves = self._calls[-1]
        if place != node.place or not isinstance(layer, Dense) or layer.bias is not None:
            return None
        if bias.dtype != layer.matrix.dtype:
            return None
        return self._add(Dense(layer.matrix, bias), [_Node(argument, moves)], result)

    def _rearrange(self, event: _Event, copied: int) -> None:
        """Run the operation on the numbers of the entries; number 0 is the constant zero."""
        operation, args, kwargs, result = event
        sources, starts = leaves(args[:copied]), itertools.accumulate
        offsets = starts((x.numel() for x in sources), initial=1)
        numbered = map_tensors(lambda x: _numbered(x) + next(offsets), args[:copied])
        rest, keywords = map_tensors(Tensor.cpu, (args[copied:], kwargs))
        found = leaves(operation(*numbered, *rest, **keywords))
        for output, numbers in zip(leaves(result), found, strict=True):
            if not output.numel():
                continue
            parts = [x for x in sources if x.numel()]
            parts += [output.new_zeros(1)] * (not numbers.all())
            if any(x.dtype != output.dtype for x in parts):
                raise NotLayered("it joins tensors of different dtypes")
            # A view shares its memory, and so its node, with the same view of a detached tensor.
            nodes = [self._node(x, as_it_is=operation.is_view) for x in parts]
            whole = output.new_empty(sum(x.numel() for x in parts))
            joined = self._add(Concatenation(), nodes, whole) if len(nodes) > 1 else nodes[0]
            self._bind(output, self._select(joined, (numbers - 1) % len(whole), whole))

    def _product(self, left: Tensor, right: Tensor, result: Tensor) -> _Node:
        """Most are a layer's weights times its input, on one side or the other."""
        shared = result.ndim == 2 or len(result) == 1
        if shared and not self._varying(right):
            return self._dense(self._node(left), right.flatten(0, -2), result)
        if shared and not self._varying(left):
            rows = self._select(self._node(right), _numbered(right).mT, right)
            product = self._dense(rows, left.flatten(0, -2).T, result)
            return self._select(product, _numbered(result.mT).mT, result)
        shapes = ((math.prod(x.shape[:-2]), *x.shape[-2:]) for x in (left, right))
        return self._add(Product(*shapes), [self._node(left), self._node(right)], result)

    def _dense(self, node: _Node, weights: Tensor, result: Tensor) -> _Node:
        matrix = self._kept(weights)
        if result.numel() == matrix.shape[1]:
            return self._add(Dense(matrix), [node], result)

        def multiply(flat: Tensor) -> Tensor:
            return (flat.unflatten(1, (-1, len(matrix))) @ matrix).flatten(1)

        return self._add(Linear(multiply), [node], result)

    def _by_row(self, event: _Event, varying: list[Tensor], index: int) -> Callable[..., Tensor]:
        """The operation's output `index`, as a function of the `varying` arguments' flat rows."""
        arguments = map_tensors(lambda x: x if self._varying(x) else self._kept(x), event[1:3])
        places = {id(x): i for i, x in enumerate(varying)}

        def one(*row: Tensor) -> Tensor:
            args, kwargs = map_tensors(
                lambda x: row[places[id(x)]].view(x.shape) if id(x) in places else x, arguments
            )
            return leaves(event.operation(*args, **kwargs))[index].reshape(-1)

        return torch.func.vmap(one)

    def _select(self, node: _Node, entries: Tensor, source: Tensor) -> _Node:
        """The node of these `entries` of another, whose value is like `source`."""
        entries = entries.flatten().long()
        first, count = int(entries[0]), len(entries)
        like = source.new_empty(count)
        if not torch.equal(entries, torch.arange(first, first + count, device="cpu")):
            return self._add(Selection(entries.to(source.device)), [node], like)
        if count == source.numel():
            return node
        return self._add(Selection(slice(first, first + count)), [node], like)

    def _add(self, layer: Layer, given: Any, like: Tensor, moves: bool = True) -> _Node:
        nodes = list(given)
        node = _Node(next(self._places), moves and any(x.moves for x in nodes))
        self._calls.append(Call(layer, tuple(x.place for x in nodes), *node))
        self._width = max(self._width, like.numel() * node.moves)
        return node

    def _node(self, tensor: Tensor, as_it_is: bool = False) -> _Node:
        """What a use of the tensor reads: a constant, its node, or that node detached."""
        if not self._varying(tensor):
            node = _Node(next(self._places), moves=False)
            self._constants[node.place] = self._kept(tensor.reshape(1, -1))
            return node
        node = self._nodes[_memory(tensor)][1]
        if as_it_is or tensor.requires_grad or not tensor.is_floating_point():
            return node
        return self._add(WithoutSlope(Tensor.detach), [node], tensor, moves=False)

    def _kept(self, constant: Tensor) -> Tensor:
        return constant if self._tracked else constant.detach()

    def _bind(self, tensor: Tensor, node: _Node) -> None:
        if tensor.numel():
            self._nodes[_memory(tensor)] = tensor, node

    def _varying(self, tree: object) -> list[Tensor]:
        return [x for x in leaves(tree) if _memory(x) in self._nodes]


def _memory(tensor: Tensor) -> Hashable:
    """Equal for tensors that show the same memory in the same way, since autograd makes twins."""
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype


def _numbered(like: Tensor) -> Tensor:
    return torch.arange(like.numel(), device="cpu").view(like.shape)
