"""A user's function as it is at the moment of one call."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime import torch_internals
from .._runtime.small import is_finite
from . import faults, numbers, probes
from .adapter import Adapter
from .module_state import ModuleState, Rebinding
from .recorder import Capture, Recorder, detached_copy, identical

_MOST_PLAIN_WEIGHTS = 256
_FLEETING = 3  # changes of numbers that no tensor can stand in for


@dataclasses.dataclass(eq=False)
class Computation:
    """One computation, whatever values its captured tensors hold. Compiled code is keyed by it."""

    checked: bool = False  # torch.func can transform it
    opaque: bool = False  # it reads tensors whose origin cannot be followed


@functools.lru_cache(maxsize=512)
def _computation(tape: Hashable) -> Computation:
    return Computation()


class _Recording(NamedTuple):
    """One run of a function, which has left no mark on its modules."""

    tape: Hashable
    numbers: tuple[float, ...]
    output: Tensor
    captures: list[Capture]
    written: list[Capture]
    rebindings: list[Rebinding]
    needs_adapter: bool
    custom_backward: bool
    multiplies: bool

    @property
    def key(self) -> Hashable:
        return self.tape, struct.pack(f"{len(self.numbers)}d", *self.numbers)  # NaN equals NaN here


class CapturedFunction:
    """A user's function of single rows, held fixed for one solve. Calling it maps it over rows.

    It runs once, on `example`, to show what it computes. If it updates its own buffers, every
    later call starts from the buffers of now, and the user's module advances by one forward call.

    Args:
        name: the model's part, for messages.
        example: one row for each argument. Its dtype is the one that the function always sees.
        probe: a first argument to use instead, wherever the function is finite there.

    Attributes:
        example, output: the point at which it ran, and its value there.
        captured: the floating-point tensors that it reads; `computation` leaves their values out.
        fixed: the other tensors that it reads, whose values are part of `computation`.
        custom_backward: whether some derivative is the user's own code.
        is_fleeting: whether `computation` keeps changing from call to call.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], *example: Tensor, probe: Tensor | None = None
    ) -> None:
        self.name, self.function = name, torch_internals.uncompiled(function)
        self.example = example
        self._lifted: numbers.Lifted = {}
        self._state = ModuleState(self.function)
        if any(map(_is_lazy, self._state.modules)):
            self._materialise()
        with self._state.locked():  # another thread's call must not come between these
            self._adopt(self._with_numbers_lifted(self._record_near(probe)))
            if not self.computation.checked:
                self._check()
            if self._recording.written or self._recording.rebindings:
                self._advance()

    def __call__(self, *rows: Tensor) -> Tensor:
        """Outputs (N, ...) for rows (N or 1, ...), which may have more digits than `example`."""
        rows = rows[: len(self.example)]
        count = max(len(x) for x in rows) if all(len(x) for x in rows) else 0
        if count == 0:
            return rows[0].new_zeros(0, *self.output.shape)

        def one(*row: Tensor) -> Tensor:
            with self.fixed_in(row[0].dtype):
                output = _to_tensor(self.function(*row), row[0])
                return output.clone()

        return torch.func.vmap(one)(*(x.expand(count, *x.shape[1:]) for x in rows))

    @contextlib.contextmanager
    def fixed_in(self, dtype: torch.dtype) -> Iterator[list[Rebinding]]:
        """A context in which the user's code is the recorded function, in this dtype."""
        recording = self._recording
        adapted = recording.needs_adapter or self._replacements or dtype != self.output.dtype
        if not (adapted or recording.rebindings or self._state.compiled):
            yield []
            return
        replacements = self._replacements | self._private_copies(dtype, self._replacements)
        written = frozenset(self._frozen)
        with (
            self._state.preserved(recording.rebindings) as undone,
            Adapter(dtype, replacements, self.output.dtype, written, self._lifted),
        ):
            yield undone

    def with_its_tensors(self) -> contextlib.AbstractContextManager[object]:
        """A context in which its modules hold the parameters and buffers that it was run with."""
        return self._state.preserved(self._state.swapped())

    def replacing(self, tensors: Iterator[Tensor]) -> CapturedFunction:
        """The same function with the next of `tensors` standing in for each captured one."""
        twin = copy.copy(self)
        real = (x.tensor for x in self._recording.captures if x.tensor.is_floating_point())
        replacements = self._frozen | {id(old): next(tensors) for old in real}
        twin._replacements = replacements  # noqa: SLF001 (a copy of this very object)
        return twin

    def widened(self) -> CapturedFunction:
        """The same function, whose gradients to a captured tensor are all summed in float64."""
        if not torch.is_grad_enabled():
            return self
        wide = [x.double() if x.requires_grad else x for x in self.captured]
        twin = self.replacing(iter(wide))
        twin.captured = wide
        return twin

    @functools.cached_property
    def is_network(self) -> bool:
        """Whether it multiplies by matrices, with far more weights than a linear function has."""
        linear = sum(x.numel() for x in self.example) * self.output.numel()
        weights = sum(x.numel() for x in self.captured if x.ndim > 1)
        return self._recording.multiplies and weights > _MOST_PLAIN_WEIGHTS + linear

    @property
    def can_be_kept(self) -> bool:
        """Whether it may serve a later solve too, provided that it has not changed."""
        is_stateful = self._recording.written or self._recording.rebindings
        return not (is_stateful or self.custom_backward or self.computation.opaque)

    def requires_grad(self) -> bool:
        return self.computation.opaque or any(
            x.requires_grad for x in (*self.captured, *self.fixed)
        )

    def lacks_third_derivatives(self) -> bool:
        """Whether torch would give wrong ones, which the posterior's gradient must not use."""
        return self._state.has_scripted_norm()

    def has_changed(self) -> bool:
        """Whether the function would now compute something else."""
        then, copies = self._recording, self._private_copies(self.output.dtype, self._frozen)
        now = self._record(self.example, then.rebindings, copies)
        if not _agree(now.output, then.output):
            return True
        if self.computation.opaque:
            return False
        return now.key != then.key or any(
            (new.tensor is not old.tensor and new.tensor.requires_grad)
            or not identical(new.before, old.before)
            for new, old in zip(now.captures, then.captures, strict=True)
        )

    def _private_copies(self, dtype: torch.dtype, tensors: dict[int, Tensor]) -> dict[int, Tensor]:
        """A new copy of each of these replacements that the function writes to."""
        cast = Adapter(dtype, {}).cast
        return {x: cast(tensors[x]).clone() for x in self._frozen}

    def _record_near(self, probe: Tensor | None) -> _Recording:
        if probe is not None:
            example = (probe, *self.example[1:])
            with contextlib.suppress(ValueError):  # if it is no matter of the point, it comes again
                recording = self._record(example)
                if recording.output.is_meta or is_finite(recording.output):
                    self.example = example
                    return recording
        return self._record(self.example)

    def _with_numbers_lifted(self, recording: _Recording) -> _Recording:
        """Record it again if some of its numbers have changed between calls."""
        history = numbers.history_of(recording.tape)
        history.update(recording.numbers)
        self.is_fleeting = False
        if not history.varying:
            return recording
        varying = [recording.numbers[i] for i in history.varying]
        self._lifted = numbers.as_tensors(varying, self.example[0])
        try:
            recording = self._record(self.example)
        except (TypeError, ValueError):  # some call takes no tensor there after all
            self._lifted = {}
        left = numbers.history_of((recording.tape, "lifted"))
        left.update(recording.numbers)
        self.is_fleeting = left.changes >= _FLEETING
        return recording

    def _record(
        self,
        example: Sequence[Tensor],
        rewind: Sequence[Rebinding] = (),
        replacements: dict[int, Tensor] | None = None,
    ) -> _Recording:
        arguments = [detached_copy(x) for x in example]
        recorder = Recorder(arguments, replacements or {}, self._lifted)
        # Always in one grad mode, which shows on the tape of a function that switches it.
        with self._state.preserved(rewind) as rebindings, torch_internals.all_gradients_enabled():
            try:
                with recorder:
                    output = self.function(*arguments)
                if type(output) is not Tensor or output.dtype is not recorder.dtype:
                    with recorder:
                        output = _to_tensor(output, arguments[0])
                ending = recorder.describe(output)
                output = detached_copy(recorder.adapt(output))
                if not all(map(identical, arguments, example)):
                    raise RuntimeError(faults.OVERWRITES)
            except Exception as error:
                self._check_devices([x.tensor for x in recorder.captures])
                raise faults.explain(self.name, error, example) from error
            finally:
                written = [x for x in recorder.captures if x.was_written()]
                for capture in reversed(written):
                    capture.used.data.copy_(capture.before)
        parameters = (x.tensor for x in recorder.captures if isinstance(x.tensor, nn.Parameter))
        self._check_devices([output, *parameters])
        origin: Any = getattr(self.function, "__code__", type(self.function))
        setting = torch.get_default_dtype(), output.dtype, *(x.shape for x in example)
        tape = (origin, setting, ending, *recorder.tape)
        flags = recorder.needs_adapter, recorder.custom_backward, recorder.multiplies
        return _Recording(
            tape, tuple(recorder.numbers), output, recorder.captures, written, rebindings, *flags
        )

    def _adopt(self, recording: _Recording) -> None:
        self._recording, self.output = recording, recording.output
        self._frozen = {id(x.tensor): x.tensor.clone() for x in recording.written}
        self._replacements = self._frozen
        tensors = [self._frozen.get(id(x.tensor), x.tensor) for x in recording.captures]
        self.captured = [x for x in tensors if x.is_floating_point()]
        self.fixed = [x for x in tensors if not x.is_floating_point()]
        self.custom_backward = recording.custom_backward
        tape: Hashable = recording.key
        if self.custom_backward and torch_internals.can_watch():  # or nothing is compiled
            with self._explaining():
                tape = tape, probes.backward_tape(self, *(x[None] for x in self.example))
        self.computation = _computation(tape)

    def _check(self) -> None:
        """Refuse a function that cannot be transformed or repeated; see whether it is opaque."""
        # A first run may fill the function's own caches; what is fresh after that is opaque.
        self._adopt(first := self._record(self.example))
        with self._explaining(), torch.no_grad():
            self._transform()
            rows = (x[None] for x in self.example)
            if self.custom_backward and not probes.has_second_derivatives(self, *rows):
                raise RuntimeError(faults.ONLY_ONCE)
            second = self._record(self.example)
            if not _agree(second.output, first.output):
                raise RuntimeError(faults.DRIFTS)
        sources = ([id(x.tensor) for x in one.captures] for one in (first, second))
        self.computation.opaque = next(sources) != next(sources)
        self.computation.checked = True

    def _transform(self) -> None:
        read = {id(x.tensor) for x in self._recording.captures}

        def one(*row: Tensor) -> Tensor:
            with self.fixed_in(self.output.dtype) as undone:
                output = _to_tensor(self.function(*row), row[0]).clone()
            # What a call leaves behind for the next one must not depend on its arguments.
            reread = {
                (id(x.table), x.name) for x in self._recording.rebindings if id(x.before) in read
            }
            kept = (x.after for x in undone if (id(x.table), x.name) in reread)
            if any(map(torch_internals.is_batched, kept)):
                raise RuntimeError(faults.REMEMBERS)
            return output

        first, *rest = (x.expand(2, *x.shape) for x in self.example)
        torch.func.vjp(lambda x: torch.func.vmap(one)(x, *rest), first.clone())

    def _advance(self) -> None:
        """One ordinary call, in the dtype of the state that it updates."""
        recording = self._recording
        state = [*(x.tensor for x in recording.written), *(x.before for x in recording.rebindings)]
        state += [x.tensor for x in recording.captures]
        real = [x for x in state if isinstance(x, Tensor) and x.is_floating_point()]
        grad = torch.is_grad_enabled()
        inference = any(x.tensor.is_inference() for x in recording.written)
        with torch.inference_mode(inference), torch.set_grad_enabled(grad and not inference):
            dtype = (real or self.example)[0].dtype
            with self._explaining(), self._state.locked(), Adapter(dtype, {}):
                self.function(*(x.to(dtype, copy=True) for x in self.example))

    def _materialise(self) -> None:
        """The first call of a lazy module creates its parameters."""
        dtype = next(p for x in self._state.modules if _is_lazy(x) for p in x.parameters()).dtype
        with contextlib.suppress(Exception):  # the recording will say what is wrong
            self.function(*(x.to(dtype, copy=True) for x in self.example))

    def _check_devices(self, tensors: list[Tensor]) -> None:
        device = self.example[0].device
        if other := next((x.device for x in tensors if x.device != device), None):
            raise ValueError(
                f"{self.name}: expected its tensors on y's device, {device}, got {other}"
            )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise faults.explain(self.name, error, self.example) from error


def _is_lazy(module: nn.Module) -> bool:
    return isinstance(module, nn.modules.lazy.LazyModuleMixin) and module.has_uninitialized_params()


def _agree(a: Tensor, b: Tensor) -> bool:
    """Equality, but for the order of a device's sums."""
    slack = 4 * torch.finfo(a.dtype).eps * (not a.is_cpu)
    return identical(a, b) or (
        a.shape == b.shape and (a - b).norm().item() <= slack * a.norm().item()
    )


def _to_tensor(output: Any, like: Tensor) -> Tensor:
    if isinstance(output, Tensor):
        if output.is_complex():
            raise TypeError("it returns complex numbers; use torch.view_as_real(z).flatten()")
        return output if output.dtype == like.dtype else output.to(like.dtype)
    if isinstance(output, list | tuple) and output:
        return torch.stack([_to_tensor(part, like) for part in output])
    return torch.as_tensor(output, dtype=like.dtype, device=like.device)
