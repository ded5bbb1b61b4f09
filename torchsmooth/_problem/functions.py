"""A user's function as it is at the moment of one call."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._kernels.torch_internals import uncompiled
from .modes import Adapter, Recorder


class Identity:
    """One computation, whatever values its captured tensors hold. Compiled code is keyed by it."""

    checked = False
    opaque = False  # it reads tensors whose origin cannot be followed, so a trace could go stale


@functools.lru_cache(maxsize=512)
def _identity(tape: Hashable) -> Identity:
    return Identity()


class Function:
    """Runs `function` once on single rows, to learn its identity, captured tensors and output.

    Calling the result maps it over rows (N, ...), of which any may have N = 1.
    """

    def __init__(self, name: str, function: Callable[..., Any], *example: Tensor) -> None:
        self.name, self.function, self.example = name, uncompiled(function), example
        self._replacements: dict[int, Tensor] = {}
        self._record()
        if not self.identity.checked:
            # A first run may fill the function's own caches; what is fresh after that is opaque.
            self._record()
            before = self.captured
            self._check_transforms()
            self._record()
            self.identity.opaque = list(map(id, before)) != list(map(id, self.captured))
            self.identity.checked = True
        self._snapshot = [x.detach().clone() for x in self._watched()]

    def __call__(self, *rows: Tensor) -> Tensor:
        rows = rows[: len(self.example)]
        count = max(len(x) for x in rows) if all(len(x) for x in rows) else 0
        if count == 0:
            return rows[0].new_zeros(0, *self.output.shape)
        dtype = rows[0].dtype
        plain = not (self._needs_adapter or self._replacements) and dtype == self.output.dtype

        def one(*row: Tensor) -> Tensor:
            with contextlib.nullcontext() if plain else Adapter(dtype, self._replacements):
                return _to_tensor(self.function(*row), row[0]).clone()

        return torch.func.vmap(one)(*(x.expand(count, *x.shape[1:]) for x in rows))

    def replacing(self, tensors: Iterator[Tensor]) -> Function:
        """The same function with the next of `tensors` standing in for each captured one."""
        twin = copy.copy(self)
        twin._replacements = {id(old): next(tensors) for old in self.captured}
        return twin

    def requires_grad(self) -> bool:
        return self.identity.opaque or any(x.requires_grad for x in self.captured)

    def has_changed(self) -> bool:
        """Whether the function would now compute something else."""
        now = Function(self.name, self.function, *self.example)
        if now._tape != self._tape:
            return True
        pairs = zip(now._watched(), self._watched(), self._snapshot, strict=True)
        return any(
            (new is not old and new.requires_grad and not self.identity.opaque)
            or not torch.allclose(new.to(value), value, 0, 0, equal_nan=True)
            for new, old, value in pairs
        )

    def _watched(self) -> list[Tensor]:
        return [self.output] if self.identity.opaque else self.captured

    def _record(self) -> None:
        example = [x.detach().clone() for x in self.example]
        recorder = Recorder(example)
        try:
            with recorder:
                output = _to_tensor(self.function(*example), example[0])
        except Exception as error:
            self._check_devices(recorder.captured)
            raise self._explain(error) from error
        self._check_devices(
            [output, *(x for x in recorder.captured if isinstance(x, nn.Parameter))]
        )
        if not all(map(_unchanged, example, self.example)):
            raise ValueError(f"{self.name}: expected it to leave its arguments alone, {_IN_PLACE}")
        # Custom autograd functions can differ in their backward alone, which no tape shows.
        origin: Any = getattr(self.function, "__code__", type(self.function))
        setting = torch.get_default_dtype(), *(x.shape for x in example)
        self._tape = (origin, setting, recorder.describe(output), *recorder.tape)
        self.identity = _identity(self._tape)
        self.captured, self._needs_adapter = recorder.captured, recorder.needs_adapter
        self.output = output.detach()

    def _check_devices(self, tensors: list[Tensor]) -> None:
        device = self.example[0].device
        if other := next((x.device for x in tensors if x.device != device), None):
            raise ValueError(
                f"{self.name}: expected its tensors on y's device, {device}, got {other}"
            )

    def _check_transforms(self) -> None:
        first, *rest = (x.expand(2, *x.shape) for x in self.example)
        try:
            with torch.no_grad():
                torch.func.vjp(lambda x: self(x, *rest), first.clone())
        except Exception as error:
            raise self._explain(error) from error

    def _explain(self, error: Exception) -> Exception:
        text = str(error).strip()
        for signs, fault in _FAULTS.items():
            if any(sign in text for sign in signs):
                return ValueError(
                    f"{self.name}: expected a function that torch.func can transform, "
                    f"got one that {fault}"
                )
        shapes = " and ".join(str(tuple(x.shape)) for x in self.example)
        kind = TypeError if isinstance(error, TypeError) else ValueError
        return kind(
            f"{self.name}: expected a function of one step, but on shape {shapes} it raised "
            f"{type(error).__name__}: {text}"
        )


_IN_PLACE = "got one that writes into them. Build the result with torch.stack or torch.cat."
_FAULTS = {
    ("data-dependent control flow",): (
        "branches in Python on a tensor's value. Write torch.where(condition, a, b) for the `if`."
    ),
    (".item()",): (
        "turns a tensor into a Python number, by .item(), float(), math.* or torch.tensor([...]). "
        "Use torch functions, and build vectors with torch.stack."
    ),
    ("data pointer", "numpy", "doesn't have storage"): (
        "calls NumPy or .tolist() on a tensor. Use torch functions (torch.sin for np.sin), turn "
        "arrays into tensors, and build vectors with torch.stack."
    ),
    ("random",): (
        "draws random numbers, as dropout does in training mode. Call .eval() on that module; "
        "noise belongs in the model's covariances."
    ),
    ("its own tensors in place", "when training", "Batch norm", "expected 2D or 3D input"): (
        "changes its own state, as batch norm does in training mode. Call .eval() on that module, "
        "and give it x[None]; or use LayerNorm."
    ),
    ("inplace arithmetic",): (
        "writes into a fresh tensor. Build the result with torch.stack or torch.cat."
    ),
}


def _unchanged(used: Tensor, original: Tensor) -> bool:
    return torch.equal(used, original) or torch.allclose(used, original, 0, 0, equal_nan=True)


def _to_tensor(output: Any, like: Tensor) -> Tensor:
    if isinstance(output, Tensor):
        return output if output.dtype == like.dtype else output.to(like.dtype)
    if isinstance(output, list | tuple) and output:
        return torch.stack([_to_tensor(part, like) for part in output])
    return torch.as_tensor(output, dtype=like.dtype, device=like.device)


def required_arguments(name: str, function: Any, most: int) -> int:
    """How many positional arguments a module or function cannot do without."""
    if not callable(function):
        raise TypeError(f"{name}: expected a module or function, got {type(function).__name__}")
    function = uncompiled(function)
    target = function.forward if isinstance(function, nn.Module) else function
    if schema := getattr(target, "schema", None):  # TorchScript
        return sum(a.name != "self" and not a.has_default_value() for a in schema.arguments)
    try:
        parameters = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):  # built-in functions, such as torch.sin
        return 1
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    count = sum(p.default is p.empty for p in positional)
    if count > most:
        raise TypeError(f"{name}: expected at most {most} required arguments, got {count}")
    if getattr(function, "requires_inputs", False):  # a ready part, whose time step decides
        return most
    return count or int(any(p.kind == p.VAR_POSITIONAL for p in parameters))
