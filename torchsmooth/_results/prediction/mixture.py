"""The distribution of y under a `Likelihood` at flat rows: its laws, mixed over a Gaussian z."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Multinomial

from ..._model.noises.laws import moments
from ..._model.noises.laws.marginals import Marginal, marginal_of, own_cdf
from ..._model.noises.laws.penalty import JointPenalty, LikelihoodPenalty
from ..._model.noises.laws.plain import declared, plain
from ..._model.noises.laws.rows import RowLaws
from ..._model.noises.laws.support import inside_support, unwrapped
from ..._solvers.linalg import identity, symmetric
from ..._solvers.widened import has_float64
from . import nodes, quantiles
from .outputs import Masked, Spread, deviation, in_pieces, usable_inputs

_HERMITE_TERMS = 32
_LARGEST_SUMMED = 2**12  # count, for a law whose masses have to be added up one by one
_BLOCK = 8  # of those at once


class _Cloud(NamedTuple):
    """The laws of n rows at Q values of z each."""

    laws: RowLaws
    z: Tensor  # (n, Q, k)
    inputs: Tensor  # (n, p)
    weights: Tensor  # (n, Q, m or 1); they sum to one, or to zero where the law is unknown

    def ask(self, question: Callable[..., Any], *more: Tensor) -> Any:
        """`RowLaws.ask`, with tensors (n, Q, ...) for an answer; `more` are (n, ...)."""
        count, each, _ = self.z.shape
        given = (x.repeat_interleave(each, 0) for x in (self.inputs, *more))
        found = self.laws.ask(question, self.z.flatten(0, 1), *given)
        if isinstance(found, Tensor):
            return found.unflatten(0, (count, each))
        return [part.unflatten(0, (count, each)) for part in found]

    def moment(self, of: Callable[[Distribution], Tensor]) -> Tensor:
        """(n, Q, m)."""
        return self.ask(lambda law: of(law).expand(self.laws.shape).reshape(-1)).to(self.z)

    def average(self, values: Tensor) -> Tensor:
        """Over the nodes, for values (n, Q, m, ...). What is not finite gets no gradient."""
        weights = self.weights.reshape(*self.weights.shape, *[1] * (values.ndim - 3))
        finite = values.isfinite()
        odd = torch.where(~finite & (weights > 0), values.detach(), 0).sum(1)
        return torch.where(odd == 0, (weights * torch.where(finite, values, 0)).sum(1), odd)

    def centred_means(self) -> Tensor:
        """(n, Q, m): each law's mean less the mixture's; zero where either does not exist."""
        means = self.moment(moments.mean_of)
        apart = means - self.average(means).unsqueeze(1)
        return torch.where(apart.isfinite() & (self.weights > 0), apart, 0)

    def variance(self) -> Tensor:
        """(n, m)."""
        return self.average(self.moment(moments.variance_of) + self.centred_means().square())


class Mixture:
    """A `Noise` for rows with these `inputs` (N, p), after the data `y`.

    The components of an elementwise law need one normal variable each, and share the nodes. Values
    of z at which the law is not defined are left out, and the others weigh more.
    """

    def __init__(self, penalty: LikelihoodPenalty, inputs: Tensor, y: Tensor) -> None:
        _check_trials(penalty.laws, y)
        self._laws, self._inputs, self._discrete = penalty.laws, inputs, penalty.discrete
        self._is_joint = isinstance(penalty, JointPenalty)
        self._columns = math.prod(self._laws.shape)
        wide = has_float64(inputs.device) and not self._laws.log_density.computation.opaque
        self._dtype = torch.float64 if wide else inputs.dtype  # the far nodes overflow float32

    @staticmethod
    def work(penalty: LikelihoodPenalty, states: int) -> int:
        """The columns times the nodes that one row's interval takes, for this size of state."""
        like, joint = penalty.laws.log_density.example[0], isinstance(penalty, JointPenalty)
        rule = nodes.for_quantiles(min(len(like), states) if joint else 1, 0.025, like)
        return len(rule.weights) * math.prod(penalty.laws.shape)

    def mean(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        def of(cloud: _Cloud) -> Tensor:
            return cloud.average(cloud.moment(moments.mean_of))

        return self._over_rows(of, z, spread(), nodes.for_moments).shown()

    def variance(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        return self._over_rows(_Cloud.variance, z, spread(), nodes.for_moments).shown()

    def cov(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        if self._is_joint:
            found = self._over_rows(self._joint_cov, z, spread(), nodes.for_moments, self._columns)
            return found.shown()
        # Mehler's formula: a power series in the correlation of two outputs.
        terms, unknown = self._over_rows(_hermite_terms, z, spread(), nodes.for_moments)
        widths = deviation(spread().variance())
        widths = torch.where(widths > 0, widths, 1)
        correlation = (spread().cov() / widths.unsqueeze(-1) / widths.unsqueeze(-2)).clamp(-1, 1)
        total = torch.zeros_like(correlation)
        for term in reversed(terms[..., 1:].unbind(-1)):
            total = (total + term.unsqueeze(-1) * term.unsqueeze(-2)) * correlation
        total = torch.where(identity(total).bool(), terms[..., :1], total)
        unknown = unknown | terms[..., :1].isnan()
        return Masked(total, unknown | unknown.mT).shown()

    def interval(self, z: Masked, spread: Callable[[], Spread], tail: float) -> Tensor:
        def of(cloud: _Cloud) -> Tensor:
            invert = quantiles.discrete if self._discrete else quantiles.continuous
            like, cdf = cloud.z.new_empty(len(cloud.z), self._columns), self._cdf(cloud)
            return torch.stack(
                [invert(cdf, torch.full_like(like, p)) for p in (tail, 1 - tail)], -1
            )

        def rule(dimension: int, like: Tensor) -> nodes.Nodes:
            return nodes.for_quantiles(dimension, tail, like)

        return self._over_rows(of, z, spread(), rule, _BLOCK).shown()

    def _over_rows(
        self,
        compute: Callable[[_Cloud], Tensor],
        z: Masked,
        spread: Spread,
        rule: Callable[[int, Tensor], nodes.Nodes],
        width: int = 1,
    ) -> Masked:
        """`compute` gives (n, m, ...), and needs `width` numbers for each node and column."""
        spread = Spread(*(x.to(self._dtype) for x in spread))
        root = spread.root() if self._is_joint else deviation(spread.variance()).unsqueeze(-1)
        centre, inputs, unknown = self._usable(z)
        points, weights = rule(root.shape[2], root)
        lost = []

        def of(centre: Tensor, root: Tensor, inputs: Tensor, unknown: Tensor) -> Tensor:
            offsets = points @ torch.where(unknown.unsqueeze(-1), 0, root).mT
            cloud = _Cloud(self._laws, centre.unsqueeze(1) + offsets, inputs, weights)
            with torch.no_grad():
                outside = cloud.ask(moments.is_undefined, unknown) | unknown.unsqueeze(1)
            shares = torch.where(outside, 0, weights.unsqueeze(-1))
            total = shares.sum(1, keepdim=True)
            lost.append(total[:, 0] < 0.25)
            z = torch.where(outside, centre.unsqueeze(1), cloud.z)
            return compute(cloud._replace(z=z, weights=shares / torch.where(total > 0, total, 1)))

        entries = len(points) * max(centre.shape[1], self._columns) * width
        values = in_pieces(of, entries, centre, root, inputs, unknown).to(z.values)
        unknown = torch.cat(lost).expand(values.shape[:2])
        return Masked(values, unknown.reshape(*unknown.shape, *[1] * (values.ndim - 2)))

    def _usable(self, z: Masked) -> tuple[Tensor, Tensor, Tensor]:
        """Outputs and inputs that are safe for the law, and where (N, m or 1) it is unknown."""
        laws, centre, inputs = self._laws, z.values.to(self._dtype), self._inputs.to(self._dtype)
        unknown = z.unknown.any(1, keepdim=True) if self._is_joint else z.unknown
        state, y, *row = (x.to(self._dtype) for x in laws.log_density.example)
        centre = torch.where(z.unknown, state, centre)
        holes = inputs.isnan().any(1, keepdim=True)

        def density(inputs: Tensor) -> Tensor:
            value = laws.log_density(centre, y[None], inputs)[:, 0]
            # A law of the user's own declares no parameters, and shows a hole by its density only.
            lacking = laws.ask(moments.is_undefined, centre, inputs, unknown) | (
                holes & value.isnan()
            )
            return value.nan_to_num().masked_fill(lacking, torch.nan)

        if row:
            inputs, lacking = usable_inputs(density, inputs, row[0])
        else:
            with torch.no_grad():
                lacking = laws.ask(moments.is_undefined, centre, inputs, unknown)
        return torch.where(lacking, state, centre), inputs, unknown | lacking

    def _joint_cov(self, cloud: _Cloud) -> Tensor:
        within = cloud.ask(functools.partial(moments.covariance_of, shape=self._laws.shape))
        apart = cloud.centred_means()
        return symmetric(cloud.average(within.to(apart)) + (cloud.weights * apart).mT @ apart)

    def _cdf(self, cloud: _Cloud) -> quantiles.Cdf:
        """The mixture's, from values (n, m) to probabilities."""
        shape, seen = self._laws.shape, []

        def parameters(law: Distribution) -> tuple[Tensor, ...]:
            seen.append((unwrapped(law), marginal := marginal_of(law, shape)))
            return (cloud.z.new_zeros(()),) if marginal is None else marginal.parameters

        values = [x.to(cloud.z) for x in cloud.ask(parameters)]
        law, marginal = seen[0]
        if isinstance(marginal, Marginal):
            return lambda y: cloud.average(
                marginal.cdf(y.reshape(-1, 1, *shape), *values).reshape(*cloud.z.shape[:2], -1)
            )
        if not declared(law, "event_shape"):
            if moments.has_own(law, "cdf"):
                return lambda y: cloud.average(
                    cloud.ask(lambda law, y: _own_cdf(law, y.reshape(shape)).reshape(-1), y)
                )
            if self._discrete:
                return _SummedMasses(cloud)
        raise moments.lacks(law, "cdf")


def _check_trials(laws: RowLaws, y: Tensor) -> None:
    """A `Multinomial` needs no total for the data (B, T, m), but does for a prediction."""
    z, _, *row = laws.log_density.example
    with torch.no_grad(), laws.log_density.fixed_in(z.dtype):
        law = unwrapped(laws.fn(z, *row))
    if isinstance(law, Multinomial) and law.total_count == 1:
        totals = y.detach().reshape(-1, *law.event_shape).sum(-1).nan_to_num(0.0, 0.0)
        if (totals > 1).any():
            raise ValueError(
                "observation_noise: expected a Multinomial with a total_count to predict y, got "
                f"the default of 1, beside rows of up to {totals.max().item():g} trials. Give it "
                "one, or pass noise=False."
            )


def _own_cdf(law: Distribution, y: Tensor) -> Tensor:
    try:
        return own_cdf(law, y)
    except NotImplementedError as error:  # in a law that it is built on
        raise moments.lacks(law, "cdf") from error


class _SummedMasses:
    """The `Cdf` of counts that have only a `log_prob`. Its table grows as far as it is asked."""

    def __init__(self, cloud: _Cloud) -> None:
        self._cloud, self._shape = cloud, cloud.laws.shape
        self._table = cloud.z.new_zeros(len(cloud.z), math.prod(self._shape), 1)
        if (cloud.ask(inside_support, self._table[..., 0]) < 0).any():
            raise self._refusal("negative values")

    def __call__(self, y: Tensor) -> Tensor:
        if (most := int(y.max())) > _LARGEST_SUMMED:
            raise self._refusal(f"values above {_LARGEST_SUMMED}")
        while (first := self._table.shape[2] - 1) <= most:
            counts = torch.arange(first, first + _BLOCK).to(y)
            masses = self._cloud.average(self._cloud.ask(functools.partial(self._masses, counts)))
            sums = self._table[..., -1:] + masses.cumsum(-1)
            # A row without a law has no mass, and must not drive the search on.
            sums = sums.masked_fill(self._cloud.weights.sum(1).unsqueeze(-1) == 0, torch.nan)
            self._table = torch.cat([self._table, sums], -1)
        return self._table.gather(2, (y.long() + 1).clamp_min(0).unsqueeze(-1)).squeeze(-1)

    def _masses(self, counts: Tensor, law: Distribution) -> Tensor:
        law = plain(unwrapped(law))
        each = [law.log_prob(count.expand(self._shape)).reshape(-1) for count in counts]
        return torch.stack(each, -1).exp()

    @staticmethod
    def _refusal(what: str) -> TypeError:
        return TypeError(
            f"observation_noise: expected a distribution with `cdf` for an interval that may reach "
            f"{what}, got one that has none. Define that method."
        )


def _hermite_terms(cloud: _Cloud) -> Tensor:
    """(n, m, 1 + terms): the variance, and the mean's coefficients in orthonormal polynomials."""
    t = nodes.for_moments(1, cloud.z).points[:, 0]
    polynomials = [torch.ones_like(t), t]
    for n in range(1, _HERMITE_TERMS):
        polynomials.append((t * polynomials[n] - n**0.5 * polynomials[n - 1]) / (n + 1) ** 0.5)
    terms = (cloud.weights * cloud.centred_means()).mT @ torch.stack(polynomials[1:], 1)
    return torch.cat([cloud.variance().unsqueeze(-1), terms], -1)
