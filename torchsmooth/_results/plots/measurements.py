"""Set an item's measurements beside its estimate: on the states' axes, or on their own."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._cost import derivatives
from ..._cost.problem import Problem
from ..._model.noises.laws.moments import is_undefined, mean_of
from ..._model.noises.laws.penalty import JointPenalty, LikelihoodPenalty
from ..._runtime.modes import full_precision
from .arguments import as_numbers
from .track import Track


def with_measurements(track: Track, problem: Problem, index: int, shown: Sequence[int]) -> Track:
    """The track with each column of y whose output is one of the `shown` state components.

    The output must equal the component wherever it is measured, at the estimate and beside it, so
    that two values that just happen to agree, such as zeros, do not count.
    """
    if isinstance(problem.penalty, LikelihoodPenalty):  # y need not be in the output's units
        return track
    x, y, observe = _item(track, problem, index)
    irregular = 2 + torch.arange(1, x.shape[1] + 1).to(x).sin()  # in no simple ratio to each other
    nudge = 0.01 * irregular * (1 + x.abs())
    with full_precision(x.device, grad=False):
        pairs = [(point, observe(point)) for point in (x, problem.space.inside(x + nudge))]
    values, missing, measured = _on_the_same_turn(y, pairs[0][1], problem), y.isnan(), []
    for i in shown:
        at, beside = (((z == point[:, i, None]) | missing).all(0) for point, z in pairs)
        measured += [(i, values[:, j]) for j in (at & beside & ~missing.all(0)).nonzero()[:, 0]]
    return track._replace(measured=measured)


def as_outputs(track: Track, problem: Problem, index: int, names: Sequence[str]) -> Track:
    """What the model expects of y at the track's states, with y itself.

    The band is that of the outputs, linearised at the estimate, and leaves the noise out.
    """
    if any(function.has_changed() for function in problem.terms.observation.functions):
        raise RuntimeError(
            "The model's observation has changed since this result was computed, so its outputs "
            "would mix old and new parameters. Plot before the optimiser's step, or smooth again."
        )
    x, y, observe = _item(track, problem, index)
    low = high = truth = None
    expected = _expectation(problem, _inputs(problem, index, len(x)))
    if isinstance(problem.penalty, JointPenalty):  # no column has an output of its own
        observe, expected = _composed(expected, observe), torch.clone
    with full_precision(x.device, grad=False):
        z = observe(x)
        if track.cov is not None:
            jacobian = derivatives.jacobian(observe, x)[1]
            variance = (jacobian @ torch.from_numpy(track.cov).to(x) * jacobian).sum(-1)
            half = track.sigmas * variance.clamp_min(0).sqrt()
            low, high = as_numbers(expected(z - half)), as_numbers(expected(z + half))
        if track.truth is not None:
            true = observe(torch.from_numpy(track.truth).to(x))
            true = torch.from_numpy(_on_the_same_turn(true, z, problem)).to(z)
            truth = as_numbers(expected(true))
        mean = as_numbers(expected(z))
    measured = list(enumerate(_on_the_same_turn(y, z, problem).T))
    return track._replace(
        mean=mean, low=low, high=high, cov=None, truth=truth, names=names, measured=measured
    )


def _item(track: Track, problem: Problem, index: int) -> tuple[Tensor, Tensor, derivatives.Rowwise]:
    """The item's states (T, d) and y (T, m), and the function from such states to outputs."""
    length, term, seen = len(track.mean), problem.terms.observation, problem.penalty.space
    y = seen.as_vectors(problem.y[index, :length].detach())
    inputs = problem.inputs[index % len(problem.inputs), :length].detach()

    def observe(x: Tensor) -> Tensor:
        return seen.as_vectors(term.predict(problem.space.from_vectors(x), inputs)["prediction"])

    return torch.from_numpy(track.mean).to(y), y, observe


def _on_the_same_turn(y: Tensor, z: Tensor, problem: Problem) -> np.ndarray:
    """y (T, m), with its angles within half a turn of those of the outputs z."""
    return as_numbers(problem.penalty.space.on_the_turn_of(y, z))


def _inputs(problem: Problem, index: int, length: int) -> Tensor:
    """The item's rows (T or 1, p), as the user gave them."""
    return problem.given_inputs()[index % len(problem.inputs), :length].detach()


def _composed(outer: derivatives.Rowwise, inner: derivatives.Rowwise) -> derivatives.Rowwise:
    return lambda x: outer(inner(x))


def _expectation(problem: Problem, inputs: Tensor) -> derivatives.Rowwise:
    """From outputs (T, k) to the centre of y. Under a `Likelihood` it is the law's mean, or NaN."""
    if not isinstance(problem.penalty, LikelihoodPenalty):
        return torch.clone
    laws, columns = problem.penalty.laws, problem.y.shape[2]

    def of_law(law: torch.distributions.Distribution, nothing: Tensor) -> Tensor:
        try:
            mean = mean_of(law).expand(laws.shape).reshape(-1)
        except TypeError:  # it has none
            return nothing
        return torch.where(is_undefined(law, nothing), nothing, mean)  # as at the edge of a band

    return lambda z: laws.ask(of_law, z, inputs, z.new_full((1, columns), torch.nan))
