"""Undo what a function's modules do to their own attributes when they are called.

A solve calls a function many times, on tensors that must not outlive it. A module such as
`spectral_norm` would drift from call to call, and end up holding those tensors.
"""

import contextlib
import functools
import operator
import os
import threading
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import nn

from .._runtime.torch_internals import is_compiled, tensor_tables

_ABSENT = object()
_SCRIPTS = (torch.jit.ScriptModule, torch.jit.ScriptFunction)
_LIBRARIES = ("torch", "numpy", "scipy")
_LARGEST_CONTAINER = 256  # a longer list holds data, not modules

_lock = threading.RLock()  # another thread must not see a module while it is rewound


def _unlock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)


class Rebinding(NamedTuple):
    """An attribute, buffer or parameter that a call has set."""

    table: dict[str, Any]
    name: str
    before: Any
    after: Any


class ModuleState:
    """The attributes of all modules that can be reached from a function."""

    def __init__(self, function: object) -> None:
        parts = _reachable(function)
        self.modules = [x for x in parts if isinstance(x, nn.Module)]
        self.scripts = [x for x in parts if isinstance(x, _SCRIPTS)]
        self.compiled = bool(self.scripts) or any(map(is_compiled, parts))
        tables = (table for x in self.modules for table in (vars(x), *tensor_tables(x)))
        self._tables = [table for table in tables if isinstance(table, dict)]  # not TorchScript's
        self._tensors = [
            (table, table.copy())
            for module in self.modules
            for table in tensor_tables(module)
            if isinstance(table, dict) and table
        ]

    def swapped(self) -> list[Rebinding]:
        """The parameters and buffers that are no longer the tensors that they were at first."""
        return [
            Rebinding(table, name, before, table.get(name))
            for table, first in self._tensors
            for name, before in first.items()
            if table.get(name) is not before
        ]

    def has_scripted_norm(self) -> bool:
        """Whether TorchScript runs a normalisation, where no plain formula can stand in for it."""
        graphs = (str(getattr(script, "inlined_graph", "")) for script in self.scripts)
        return any("layer_norm(" in graph or "instance_norm(" in graph for graph in graphs)

    def locked(self) -> contextlib.AbstractContextManager[object]:
        """Keeps the solves of other threads away, and has compiled parts run as plain Python."""
        if self.compiled:
            return _locked_and_eager()
        return _lock if self._tables else contextlib.nullcontext()

    @contextlib.contextmanager
    def preserved(self, rewind: Iterable[Rebinding] = ()) -> Iterator[list[Rebinding]]:
        """Inside, `rewind` is undone. On leaving, everything is as it was on entering.

        The list that this yields is then filled with what had to be put back.
        """
        undone: list[Rebinding] = []
        with self.locked():
            copies = [table.copy() for table in self._tables]
            try:
                for table, name, before, _ in rewind:
                    _bind(table, name, before)
                yield undone
            finally:
                for table, copy in zip(self._tables, copies, strict=True):
                    undone += _restore(table, copy)

    @contextlib.contextmanager
    def rehearsal(self) -> Iterator[None]:
        """For calls that must leave no mark: the modules work on copies of their buffers."""
        with self.preserved():
            for module in self.modules:
                if isinstance(buffers := tensor_tables(module)[0], dict):
                    buffers.update({k: x.clone() for k, x in buffers.items() if x is not None})
            yield


@contextlib.contextmanager
def _locked_and_eager() -> Iterator[None]:
    # Compiled code has no second derivatives, and hides its calls.
    with _lock, torch.compiler.set_stance("force_eager"), torch.jit.optimized_execution(False):
        yield


def _restore(table: dict[str, Any], copy: dict[str, Any]) -> list[Rebinding]:
    if len(table) == len(copy) and all(map(operator.is_, table.values(), copy.values())):
        return []
    names = [name for name, value in list(table.items()) if copy.get(name, _ABSENT) is not value]
    changes = [
        Rebinding(table, name, copy.get(name, _ABSENT), table.get(name, _ABSENT))
        for name in (*names, *(copy.keys() - table.keys()))
    ]
    for change in changes:
        _bind(table, change.name, change.before)
    return changes


def _bind(table: dict[str, Any], name: str, value: object) -> None:
    if value is _ABSENT:
        table.pop(name, None)
    else:
        table[name] = value


def _reachable(root: object) -> list[object]:
    found, pending = {id(root): root}, [root]
    while pending:
        for part in _parts(pending.pop()):
            if (callable(part) or type(part) in (list, tuple, dict)) and id(part) not in found:
                found[id(part)] = part
                pending.append(part)
    return list(found.values())


def _parts(holder: Any) -> Iterable[object]:
    """What a callable or a container may call in turn."""
    if isinstance(holder, list | tuple | dict):
        if len(holder) > _LARGEST_CONTAINER:
            return ()
        return list(holder.values() if isinstance(holder, dict) else holder)
    if isinstance(holder, nn.Module):
        return [*holder.children(), *(x for k, x in list(vars(holder).items()) if k not in _OWN)]
    if isinstance(holder, types.MethodType):
        return holder.__self__, holder.__func__
    if isinstance(holder, functools.partial):
        return holder.func, holder.args, holder.keywords
    if isinstance(holder, types.FunctionType):
        if hasattr(holder, "__wrapped__"):
            return [holder.__wrapped__]
        if (holder.__module__ or "").partition(".")[0] in _LIBRARIES:
            return ()
        parts = [holder.__defaults__, *map(holder.__globals__.get, holder.__code__.co_names)]
        for cell in holder.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                parts.append(cell.cell_contents)
        return parts
    return () if isinstance(holder, type) else list(getattr(holder, "__dict__", {}).values())


_OWN = frozenset(vars(nn.Module()))  # the tables that every module has
