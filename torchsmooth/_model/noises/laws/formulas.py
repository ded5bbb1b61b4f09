"""Log densities for the laws whose own `log_prob` clamps, approximates or cannot be transformed.

Each takes the law and a value, and may assume that both are valid: `plain.py` sees to the rest.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions.relaxed_bernoulli import LogitRelaxedBernoulli
from torch.special import xlog1py, xlogy

from ...._capture.formulas.densities import log_sigmoid

# Each series is cut where its next term, at the end of its range, is about 1e-12 or less.
_BESSEL_SWITCH = 15.0
_BESSEL_NEAR = [(_BESSEL_SWITCH / 2) ** (2 * k) / math.factorial(k) ** 2 for k in range(27)]
_BESSEL_FAR = [
    math.prod((2 * j + 1) ** 2 / (8 * (j + 1) * _BESSEL_SWITCH) for j in range(k))
    for k in range(17)
]
_SINH_RATIO = [1 / math.factorial(2 * k + 1) for k in range(8)]  # sinh(h) / h in h^2, to 1/4
_LOG1P_RATIO = [(-1) ** k / (k + 1) for k in range(15)]  # log1p(t) / t, for |t| to 0.1


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    """The constant term comes first."""
    total = torch.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _was_given_probs(law: Any) -> bool:
    """The other of `probs` and `logits` is derived, and stored later if at all."""
    return next((name for name in vars(law) if name in ("probs", "logits")), None) == "probs"


def logits_of(law: Any) -> Tensor:
    """Without the clamp by which torch derives them."""
    return law.probs.log() - (-law.probs).log1p() if _was_given_probs(law) else law.logits


def _trials(law: Any, successes: Tensor | float, failures: Tensor) -> Tensor:
    """The log-probability of one sequence with these counts."""
    if _was_given_probs(law):
        return xlogy(successes, law.probs) + xlog1py(failures, -law.probs)
    # An infinite logit is a sure outcome: the other one's count of 0 must not make it NaN.
    hit = torch.where((law.logits == -math.inf) & (successes == 0), 0, law.logits)
    miss = torch.where((law.logits == math.inf) & (failures == 0), 0, -law.logits)
    return successes * log_sigmoid(hit) + failures * log_sigmoid(miss)


def _bernoulli(law: Any, y: Tensor) -> Tensor:
    return _trials(law, y, 1 - y)


def _binomial(law: Any, y: Tensor) -> Tensor:
    n = law.total_count
    return _trials(law, y, n - y) + ((n + 1).lgamma() - (y + 1).lgamma() - (n - y + 1).lgamma())


def _geometric(law: Any, y: Tensor) -> Tensor:
    return _trials(law, 1.0, y)


def _negative_binomial(law: Any, y: Tensor) -> Tensor:
    n = law.total_count
    shape = torch.where(n + y == 0, 1, n)  # no failures to wait for: 0 is certain
    return _trials(law, y, n) + ((shape + y).lgamma() - (y + 1).lgamma() - shape.lgamma())


def _class_logs(law: Any) -> Tensor:
    """(..., classes): a `Categorical`'s log-probabilities, which torch would clamp."""
    if not _was_given_probs(law):
        return law.logits
    never = law.probs == 0
    return torch.where(never, -math.inf, torch.where(never, 1, law.probs).log())


def _categorical(law: Any, y: Tensor) -> Tensor:
    logs = _class_logs(law)
    chosen = y.unsqueeze(-1) == torch.arange(logs.shape[-1], device=y.device)
    # The logarithm of a negative probability spoils the law, whichever class was seen.
    return torch.where(chosen | logs.isnan(), logs, 0).sum(-1)


def _counted(law: Any, y: Tensor) -> Tensor:
    """The log-probability of one sequence with these counts, for a law that wraps a Categorical."""
    inner = next(x for x in vars(law).values() if isinstance(x, distributions.Categorical))
    logs = _class_logs(inner)
    return (y * torch.where((y == 0) & (logs == -math.inf), 0, logs)).sum(-1)


def _multinomial(law: Any, y: Tensor) -> Tensor:
    return _counted(law, y) + ((y.sum(-1) + 1).lgamma() - (y + 1).lgamma().sum(-1))


def _dirichlet(law: Any, y: Tensor) -> Tensor:
    a = torch.where(law.concentration < 0, math.nan, law.concentration)
    return xlogy(a - 1, y).sum(-1) + (a.sum(-1).lgamma() - a.lgamma().sum(-1))


def _mixture(law: Any, y: Tensor) -> Tensor:
    each = law.component_distribution.log_prob(y.unsqueeze(-1 - len(law.event_shape)))
    joint = each + _class_logs(law.mixture_distribution)
    largest = joint.detach().amax(-1, keepdim=True)
    shift = torch.where(largest.isinf(), 0, largest)
    return (joint - shift).exp().sum(-1).log() + shift.squeeze(-1)


def _continuous_bernoulli(law: Any, y: Tensor) -> Tensor:
    """exp((2 y - 1) h) over sinh(h) / h, where h is half the logit."""
    half = logits_of(law) / 2
    near = half.square() < 0.25
    small = torch.where(near, half, 0)
    large = torch.where(near, 1, torch.where(half < 0, -half, half))
    series = (2 * y - 1) * small - _polynomial(_SINH_RATIO, small.square()).log()
    distance = torch.where(half < 0, y, 1 - y)  # from the end at which the density peaks
    closed = (2 * large).log() - 2 * large * distance - (-(-2 * large).exp()).log1p()
    return torch.where(near, series, closed)


def _logit_relaxed_bernoulli(law: Any, y: Tensor) -> Tensor:
    gap = logits_of(law) - y * law.temperature
    return law.temperature.log() + log_sigmoid(gap) + log_sigmoid(-gap)


def _von_mises(law: Any, y: Tensor) -> Tensor:
    """With log(I0(k)) - k by its two series, since torch's Bessel functions cannot be compiled."""
    k = law.concentration
    near = k < _BESSEL_SWITCH
    small, large = torch.where(near, k, 0), torch.where(near, _BESSEL_SWITCH, k)
    series = _polynomial(_BESSEL_NEAR, (small / _BESSEL_SWITCH).square()).log() - small
    tail = _polynomial(_BESSEL_FAR, _BESSEL_SWITCH / large).log() - (2 * math.pi * large).log() / 2
    normaliser = torch.where(near, series, tail) + math.log(2 * math.pi)
    return -2 * k * ((y - law.loc) / 2).sin().square() - normaliser


def _generalized_pareto(law: Any, y: Tensor) -> Tensor:
    """Torch switches to the exponential law near concentration 0, and so loses the derivative."""
    excess, shape = (y - law.loc) / law.scale, law.concentration
    product = shape * excess
    near = product.square() < 0.01
    series = (1 + shape) * excess * _polynomial(_LOG1P_RATIO, torch.where(near, product, 0))
    closed = xlog1py(1 + 1 / torch.where(near, 1, shape), product)
    return -law.scale.log() - torch.where(near, series, closed)


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """For a positive exponent, with finite derivatives at base 0."""
    zero = base == 0
    return torch.where(zero, 0, torch.where(zero, 1, base) ** exponent)


def _weibull(law: Any, y: Tensor) -> Tensor:
    k, log_scale = law.concentration, law.scale.log()
    zero = y == 0
    hazard = torch.where(zero, 0, (k * (torch.where(zero, 1, y).log() - log_scale)).exp())
    return k.log() - k * log_scale + xlogy(k - 1, y) - hazard


def _kumaraswamy(law: Any, y: Tensor) -> Tensor:
    a, b = law.concentration1, law.concentration0
    return a.log() + b.log() + xlogy(a - 1, y) + xlog1py(b - 1, -_power(y, a))


def _uniform(law: Any, y: Tensor) -> Tensor:
    """Torch's is -inf at `high`, which its support includes."""
    return torch.zeros_like(y) - (law.high - law.low).log()


LOG_PROBS: dict[type, Callable[[Any, Tensor], Tensor]] = {
    distributions.Bernoulli: _bernoulli,
    distributions.Binomial: _binomial,
    distributions.Categorical: _categorical,
    distributions.ContinuousBernoulli: _continuous_bernoulli,
    distributions.Dirichlet: _dirichlet,
    distributions.Geometric: _geometric,
    distributions.Kumaraswamy: _kumaraswamy,
    distributions.MixtureSameFamily: _mixture,
    distributions.Multinomial: _multinomial,
    distributions.NegativeBinomial: _negative_binomial,
    distributions.OneHotCategorical: _counted,
    distributions.Uniform: _uniform,
    distributions.VonMises: _von_mises,
    distributions.Weibull: _weibull,
    LogitRelaxedBernoulli: _logit_relaxed_bernoulli,
}
if hasattr(distributions, "GeneralizedPareto"):  # older torch lacks it
    LOG_PROBS[distributions.GeneralizedPareto] = _generalized_pareto
