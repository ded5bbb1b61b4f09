"""Take the logarithm of an `exp` or a `sigmoid` from its argument, and not from its rounded value.

`Bernoulli(z.sigmoid())` is then `Bernoulli(logits=z)`, even where the sigmoid rounds to 1, and the
derivatives of `Poisson(z.exp())` hold no powers of 1 / rate, which overflow.
"""

import inspect
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import clamp_probs
from torch.overrides import TorchFunctionMode

from ...._capture.formulas.densities import log_sigmoid
from .calls import spellings, writes

_EXP, _SIGMOID = spellings("exp"), spellings("sigmoid", "expit")
_NEGATE = spellings("neg", "negative")
_LOG, _LOG1P = spellings("log"), spellings("log1p")
_XLOGY, _XLOG1PY = spellings("xlogy"), spellings("xlog1py")


class _Origin(NamedTuple):
    """`value` is `link(argument)`, up to broadcasting. Holding it keeps its `id` taken."""

    value: Tensor
    link: Literal["exp", "sigmoid", "-sigmoid"]
    argument: Tensor


class ExactLogs(TorchFunctionMode):
    """Follows `exp` and `sigmoid` into logarithms, and lets torch's laws run under `torch.func`.

    It looks at who is calling, so it has to be the innermost mode.
    """

    def __init__(self) -> None:
        super().__init__()
        self._origins: dict[int, _Origin] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.all or func is Tensor.clamp:
            caller = inspect.currentframe().f_back  # type: ignore[union-attr]
            if func is Tensor.all and len(args) == 1 and not kwargs and _is_torch_check(caller):
                return True  # an argument check that would branch on a value
            if caller and caller.f_code is clamp_probs.__code__ and self._is("sigmoid", args[0]):
                return args[0]  # the clamp only serves to keep logarithms finite
        if func is torch.isclose or func is Tensor.min:
            caller = inspect.currentframe().f_back  # type: ignore[union-attr]
            if _is_torch_check(caller) and func is torch.isclose:
                return args[0] == args[1]  # the verdict is not used, and `vmap` has no rule
            if _is_torch_check(caller) and args[0].dtype == torch.bool and len(args) == 2:
                return args[0].all(args[1]), None  # a trace could not follow the indices
        if func is torch.linalg.cholesky:
            return _cholesky_or_nan(*args, **kwargs)
        if writes(func, kwargs):
            self._origins.clear()  # through a view it may reach any of them
            if func is Tensor.__setitem__ and _is_masked_fill(*args):
                args[0].masked_fill_(*args[1:])  # `vmap` cannot index by a mask
                return None
            return func(*args, **kwargs)
        if not kwargs and args and (exact := self._logarithm(func, *args)) is not None:
            return exact
        result = func(*args, **kwargs)
        if args:
            self._follow(func, args, result)
        return result

    def _is(self, link: str, value: Any) -> bool:
        return id(value) in self._origins and self._origins[id(value)].link == link

    def _logarithm(self, func: Any, *args: Any) -> Tensor | None:
        """The call's result, if it takes a logarithm that is known from an origin."""
        origin = self._origins.get(id(args[-1]))
        if origin is None:
            return None
        if (func in _LOG or func in _XLOGY) and origin.link != "-sigmoid":
            log = origin.argument if origin.link == "exp" else log_sigmoid(origin.argument)
        elif (func in _LOG1P or func in _XLOG1PY) and origin.link != "sigmoid":
            log = log_sigmoid(-origin.argument)
            log = -log if origin.link == "exp" else log
        else:
            return None
        log = log.expand(origin.value.shape)
        if len(args) == 1:
            return log.clone()
        return args[0] * torch.where((args[0] == 0) & (log == -torch.inf), 0, log)

    def _follow(self, func: Any, args: Any, result: Any) -> None:
        first = args[0]
        if func in _EXP or func in _SIGMOID:
            if first.is_floating_point():
                self._note(result, "exp" if func in _EXP else "sigmoid", first)
        elif func is torch.broadcast_tensors or func is Tensor.expand:
            pairs = [(first, result)] if func is Tensor.expand else zip(args, result, strict=False)
            for old, new in pairs:
                if origin := self._origins.get(id(old)):
                    self._note(new, origin.link, origin.argument)
        elif self._is("sigmoid", first):
            logit = self._origins[id(first)].argument
            if func in _NEGATE:
                self._note(result, "-sigmoid", logit)
            elif func is Tensor.__rsub__ and not isinstance(args[1], Tensor) and args[1] == 1:
                self._note(result, "sigmoid", -logit)

    def _note(self, value: Tensor, link: Any, argument: Tensor) -> None:
        self._origins[id(value)] = _Origin(value, link, argument)


def _is_torch_check(frame: Any) -> bool:
    """Whether this is the constructor of one of torch's laws, or a constraint that it checks."""
    module = frame.f_globals.get("__name__", "")
    is_constructor = frame.f_code.co_name == "__init__" and module.startswith(
        "torch.distributions."
    )
    return is_constructor or module == "torch.distributions.constraints"


def _cholesky_or_nan(*args: Any, **kwargs: Any) -> Tensor:
    """A trial step that leaves the domain must fail its own item, and not raise for all."""
    root, failure = torch.linalg.cholesky_ex(*args, **kwargs)
    return torch.where((failure != 0)[..., None, None], torch.nan, root)


def _is_masked_fill(target: Tensor, index: Any, value: Any) -> bool:
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool
    return is_mask and index.shape == target.shape and isinstance(value, int | float)
