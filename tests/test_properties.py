"""What must hold for any model, mask and shape."""

from typing import NamedTuple

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsmooth as ts
from tests.conftest import ROUTES
from tests.support import INF, MAP_METHODS, NAN, close, randn, seeded

few = settings(max_examples=12)
routes = st.sampled_from(list(ROUTES.values()))


class Case(NamedTuple):
    weights: torch.Tensor
    roots: torch.Tensor
    y: torch.Tensor
    lengths: torch.Tensor

    def smooth(self, scale=1.0, **options):
        a, b, c = self.weights
        scale = scale * torch.ones(len(a), dtype=torch.float64)
        covs = scale.outer(scale) * (self.roots @ self.roots.mT + 0.2 * torch.eye(len(a)))
        model = ts.StateSpaceModel(
            lambda x: scale * (a @ (x / scale) + 0.3 * (b @ (x / scale)).tanh()),
            lambda x: x + 0.3 * scale * (c @ (x / scale)).sin(),
            covs[0],
            covs[1],
            scale * a[0],
            covs[2],
        )
        return ts.smooth(model, self.y * scale, lengths=self.lengths, **options)


@st.composite
def cases(draw):
    seed, size = draw(st.integers(0, 10**6)), draw(st.integers(1, 2))
    items, steps = draw(st.integers(1, 5)), draw(st.integers(1, 9))
    y = randn(items, steps, size, seed=seed)
    y[torch.rand(y.shape, generator=seeded(seed)) < draw(st.sampled_from([0, 0.3, 0.9]))] = NAN
    lengths = torch.randint(1, steps + 1, (items,), generator=seeded(seed))
    return Case(*(0.6 * randn(2, 3, size, size, seed=seed + 1)), y, lengths)


def agree(a, b):
    for name in ("mean", "cost", "cov", "cross_cov", "log_likelihood"):
        close(getattr(a, name), getattr(b, name), 1e-7)


@few
@given(cases())
def test_solvers_and_paths_agree(case):
    first, *others = (case.smooth(**route) for route in ROUTES.values())
    for other in others:
        agree(first, other)


@few
@given(cases(), routes, st.sampled_from(MAP_METHODS))
def test_an_item_alone_equals_that_item_in_a_batch(case, route, method):
    length = case.lengths[-1]
    batch = case.smooth(method=method, **route)
    alone = case._replace(y=case.y[-1, :length], lengths=None).smooth(method=method, **route)
    close(batch.mean[-1, :length], alone.mean, 1e-11)
    close(batch.log_likelihood[-1], alone.log_likelihood, 1e-11)
    assert batch.iterations[-1] == alone.iterations


@few
@given(cases(), routes, st.sampled_from([NAN, INF, 1e200]))
def test_padding_changes_nothing(case, route, junk):
    padding = torch.arange(case.y.shape[1]) >= case.lengths[:, None]
    agree(
        case._replace(y=case.y.masked_fill(padding[..., None], junk)).smooth(**route),
        case.smooth(**route),
    )


@few
@given(cases(), routes, st.sampled_from([m for m in MAP_METHODS if m != "gauss-newton"]))
def test_the_cost_never_rises(case, route, method):
    start = case.smooth(init=5.0, max_iterations=0, on_failure="ignore", **route).cost
    costs = case.smooth(init=5.0, method=method, **route).history.cost
    assert (torch.cat([start[None], costs]).diff(dim=0) <= 1e-12).all()


@few
@given(cases(), routes, st.lists(st.integers(-6, 6), min_size=2, max_size=2))
def test_rescaling_rescales(case, route, exponents):
    scale = 10 ** torch.tensor(exponents, dtype=torch.float64)[: case.y.shape[2]]
    scaled, plain = case.smooth(scale, **route), case.smooth(**route)
    close(scaled.mean / scale, plain.mean, 1e-8)
    close(scaled.cost, plain.cost, 1e-8)


@few
@given(cases(), routes)
def test_gradients_match_finite_differences(case, route):
    def solve(*parts):
        result = Case(*parts[:2], case.y + parts[2], case.lengths).smooth(**route)
        return result.mean, result.log_likelihood

    parts = case.weights, case.roots, torch.zeros_like(case.y)
    assert torch.autograd.gradcheck(
        solve, [x.clone().requires_grad_() for x in parts], fast_mode=True
    )
