"""The smoother as a layer."""

import dataclasses
from typing import Any, NoReturn

from torch import Tensor, nn

from .._inputs.arrays import Data
from .._inputs.prior import PriorArgument
from .._model.model import StateSpaceModel
from .._results.result import Result
from .options import Options
from .smooth import smooth_with
from .surroundings import CANNOT_BE_TRACED, check_model


class Smoother(nn.Module):
    """A layer from measurements `(..., T, m)` to the MAP trajectory `(..., T, d)`.

    `options` are the keyword arguments of `smooth`, but for `lengths`, `init` and `prior`, which
    belong to each call. The layer's parameters are those of `model`.

    Examples:
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0.0], 1.0)
        >>> y = torch.ones(8, 20, 1, requires_grad=True)
        >>> ts.Smoother(model, on_failure="raise")(y).sum().backward()
        >>> y.grad.shape
        torch.Size([8, 20, 1])
    """

    def __init__(self, model: StateSpaceModel, **options: Any) -> None:
        super().__init__()
        check_model(model)
        self.model = model
        self._options = Options.named(options)

    def forward(
        self,
        y: Data,
        inputs: Data | None = None,
        *,
        lengths: Data | None = None,
        init: Data | str = "auto",
        prior: PriorArgument = None,
    ) -> Tensor:
        """The MAP trajectory `(..., T, d)`."""
        return self.smooth(y, inputs, lengths=lengths, init=init, prior=prior).mean

    def smooth(
        self,
        y: Data,
        inputs: Data | None = None,
        *,
        lengths: Data | None = None,
        init: Data | str = "auto",
        prior: PriorArgument = None,
    ) -> Result:
        """The whole result, as from `smooth`."""
        return smooth_with(self._options, self.model, y, inputs, lengths, init, prior, True)

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(CANNOT_BE_TRACED)

    def extra_repr(self) -> str:
        values = (
            (field, getattr(self._options, field.name)) for field in dataclasses.fields(Options)
        )
        return ", ".join(f"{field.name}={x!r}" for field, x in values if x != field.default)
