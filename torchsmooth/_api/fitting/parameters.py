"""The tensors that a fit learns, as one vector of coordinates."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._capture.module_state import ModuleState
from ..._model.learnable import LearnableCovariance
from ..._model.model import StateSpaceModel
from ..._model.noises.heavy_tailed import Huber, StudentT

ParametersArgument = Tensor | Iterable[Tensor] | Mapping[str, Tensor] | None

_FEW = 8  # entries of a tensor, or columns of a matrix, that may each have their own unit


class Parameters:
    """Positions are float64 vectors (n,) on the CPU.

    An entry is its own coordinate, except that a variance or scale given as a plain parameter is
    its first value times exp(coordinate), which keeps it positive. Entries that a
    `LearnableCovariance` never reads have none.

    Attributes:
        is_scale: (n,), the coordinates that are logarithms of a variance or a scale.
        eps: that of the coarsest tensor.
    """

    def __init__(self, model: StateSpaceModel, named: dict[str, Tensor]) -> None:
        self.names, self.tensors = list(named), list(named.values())
        self._owners = [x for x in ModuleState(model).modules if isinstance(x, LearnableCovariance)]
        self._first = _flatten(self.tensors)
        logs, mixings = ([getattr(x, k) for x in self._owners] for k in ("log_scale", "mixing"))
        used = [torch.ones_like(x).tril(-1) if _is_among(x, mixings) else 1 for x in self.tensors]
        self._used = self._by_entry(used)
        plain = _positive_tensors(model)
        is_plain = self._by_entry([_is_among(x, plain) for x in self.tensors])
        self._is_log = (is_plain & (self._first > 0))[self._used]
        is_log_scale = self._by_entry([_is_among(x, logs) for x in self.tensors])
        self.is_scale = self._is_log | is_log_scale[self._used]
        self.eps = max(torch.finfo(x.dtype).eps for x in self.tensors)

    def __len__(self) -> int:
        return len(self.is_scale)

    def position(self) -> Tensor:
        """That of the tensors' present values."""
        values = _flatten(self.tensors)[self._used]
        return torch.where(self._is_log, (values / self._first[self._used]).log(), values)

    def install(self, position: Tensor) -> None:
        """Write a position into the tensors, which round it to their dtype."""
        values = torch.where(self._is_log, self._first[self._used] * position.exp(), position)
        with torch.no_grad():
            for tensor, part in zip(self.tensors, self.split(values, self._first), strict=True):
                tensor.copy_(part)

    @contextlib.contextmanager
    def at(self, position: Tensor) -> Iterator[None]:
        """Inside, the tensors hold this position. Their own memory is not written to."""
        kept = [x.data for x in self.tensors]
        try:
            for tensor in self.tensors:
                tensor.data = tensor.data.clone()
            if not torch.equal(self.position(), position):
                self.install(position)
            yield
        finally:
            for tensor, data in zip(self.tensors, kept, strict=True):
                tensor.data = data

    def gradient(self, value: Tensor, retain_graph: bool = False) -> Tensor:
        """(n,): that of a scalar which was computed from the tensors as they are now."""
        parts = torch.autograd.grad(value, self.tensors, None, retain_graph, materialize_grads=True)
        return _flatten(parts)[self._used] * self.slopes()

    def slopes(self) -> Tensor:
        """(n,): the derivative of each entry by its coordinate."""
        return torch.where(self._is_log, _flatten(self.tensors)[self._used], 1)

    def split(self, values: Tensor, others: Tensor | None = None) -> list[Tensor]:
        """A value (n,) for each coordinate, in the tensors' shapes; `others`, or 0, elsewhere."""
        whole = (torch.zeros_like(self._first) if others is None else others).to(values, copy=True)
        parts = whole.masked_scatter_(self._used, values).split([x.numel() for x in self.tensors])
        return [part.view(x.shape) for part, x in zip(parts, self.tensors, strict=True)]

    def blocks(self) -> list[Tensor]:
        """Masks (n,) of the coordinates that are likely to share their unit."""
        labels, count = [], 0
        for x in self.tensors:
            columns = x.shape[-1] if x.ndim and x.shape[-1] <= _FEW else 1
            own = x.numel() if x.numel() <= _FEW else columns
            labels.append(count + torch.arange(x.numel()) % max(own, 1))
            count += own
        joined = torch.cat(labels)[self._used]
        return [joined == label for label in joined.unique()]

    def quantities(self) -> Iterator[tuple[str, Tensor]]:
        """What is being fitted, with covariances as variances and correlations."""
        shown: list[Any] = []
        for name, tensor in zip(self.names, self.tensors, strict=True):
            owners = [x for x in self._owners if _is_among(tensor, list(x.parameters()))]
            if not owners:
                yield name, tensor
            elif owners[0] not in shown:
                shown.append(owners[0])
                yield from _in_users_terms(
                    name.removesuffix(".log_scale").removesuffix(".mixing"), owners[0]
                )

    def _by_entry(self, flags: Sequence[Any]) -> Tensor:
        pairs = zip(flags, self.tensors, strict=True)
        return _flatten([torch.as_tensor(flag).expand(x.shape) for flag, x in pairs]) != 0


def _in_users_terms(path: str, module: Any) -> Iterator[tuple[str, Tensor]]:
    matrix = module.matrix
    yield f"{path}.variance", matrix.diagonal()
    if module.mixing is not None:
        scale = matrix.diagonal().sqrt()
        rows, columns = torch.tril_indices(len(matrix), len(matrix), -1, device=matrix.device)
        yield f"{path}.correlation", (matrix / scale.outer(scale))[rows, columns]


def read_parameters(model: StateSpaceModel, given: ParametersArgument, inputs: Any) -> Parameters:
    """From the argument `parameters` of `fit`."""
    own = {id(x): name for name, x in model.named_parameters()} | {id(inputs): "inputs"}
    pairs: list[Any]
    if given is None:
        pairs = [pair for pair in model.named_parameters() if pair[1].requires_grad]
    elif isinstance(given, Tensor):
        pairs = [(own.get(id(given), "parameters"), given)]
    elif isinstance(given, Mapping | nn.ParameterDict):
        pairs = list(given.items())
    elif isinstance(given, Iterable):
        pairs = [
            x if isinstance(x, tuple) and len(x) == 2 else (own.get(id(x), f"parameters[{i}]"), x)
            for i, x in enumerate(given)
        ]
    else:
        raise TypeError(f"parameters: expected tensors, got {type(given).__name__}")
    for name, x in pairs:
        _check(name, x)
    named = {str(name): x for name, x in {id(x): (name, x) for name, x in pairs}.values()}
    if not any(x.numel() for x in named.values()):
        raise ValueError(
            f"{'model' if given is None else 'parameters'}: expected a parameter that requires a "
            "gradient, got none. Use LearnableCovariance, or modules with nn.Parameter, for what "
            "is to be learned, or pass the tensors as `parameters`."
        )
    return Parameters(model, named)


def _check(name: object, x: object) -> None:
    if not isinstance(x, Tensor) or not x.is_floating_point():
        got = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"parameters: expected real floating-point tensors, got {got} as {name}")
    if not (x.requires_grad and x.is_leaf):
        fault = "is computed from other tensors" if x.requires_grad else "does not"
        raise ValueError(
            f"parameters: expected leaf tensors that require a gradient, got {name}, which {fault}"
        )


def _positive_tensors(model: StateSpaceModel) -> list[Tensor]:
    noises = model.process_noise, model.observation_noise, model.prior_cov
    found = [x for x in noises if isinstance(x, Tensor) and x.ndim < 2]
    heavy = (x for x in noises if isinstance(x, StudentT | Huber))
    return found + [x for noise in heavy for x in noise.parameters(recurse=False)]


def _is_among(tensor: Tensor, others: Sequence[object]) -> bool:
    return any(tensor is other for other in others)


def _flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([x.detach().flatten().cpu().double() for x in tensors])
