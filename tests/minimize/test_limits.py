"""Bounds and inequality constraints."""

import copy
import math

import pytest
import torch
from scipy.optimize import lsq_linear

import torchsmooth as ts
from tests.reference.laplace import check_gradients
from tests.support import (
    INF,
    MAP_METHODS,
    WALK_MEAN,
    WALK_Y,
    close,
    curved,
    curved_data,
    randn,
    seeded,
    tensor,
    walk,
)

POSITIVE = {"bounds": {"bounds": (0, None)}, "constraints": {"constraints": lambda x: x}}
either_kind = pytest.mark.parametrize("limits", POSITIVE.values(), ids=POSITIVE)


@either_kind
def test_states_that_cannot_be_negative(limits, route):
    result = ts.smooth(walk(**limits), tensor([-1.0, -2.0, -3.0]), **route)
    close(result.mean, [0.0] * 3, 1e-8)
    close(result.cost, 7.0, 1e-8)


@either_kind
def test_limits_that_are_not_reached_change_nothing(limits):
    result, free = (ts.smooth(model, tensor(WALK_Y)) for model in (walk(**limits), walk()))
    close(result.mean, WALK_MEAN, 1e-8)
    close(result.cov, free.cov, 1e-8)
    close(result.log_likelihood, free.log_likelihood, 1e-8)


@pytest.mark.parametrize("method", MAP_METHODS)
@pytest.mark.parametrize("kind", POSITIVE)
def test_a_box_agrees_with_bounded_least_squares(kind, method):
    y, eye = 2 * randn(30).cumsum(0).sin(), torch.eye(30).double()
    rows = torch.cat([eye[:1], eye.diff(dim=0) / 0.3, eye])
    wanted = lsq_linear(rows, torch.cat([0 * y, y]), (-0.5, 0.7), method="bvls", tol=1e-14)
    box = (-0.5, 0.7) if kind == "bounds" else lambda x: torch.cat([x + 0.5, 0.7 - x])
    model = walk(process_noise=0.09, **{kind: box})
    result = ts.smooth(model, y, method=method, init=tensor([5.0]), compile=False)
    close(result.mean, wanted.x, 1e-6)
    close(result.cost, wanted.cost, 1e-8)


def test_functions_never_see_a_state_outside_the_bounds():
    class Root(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(x):
            plain = x
            while torch._C._functorch.is_functorch_wrapped_tensor(plain):
                plain = torch._C._functorch.get_unwrapped(plain)
            seen.append(plain.min().item())
            return x.clone()

        setup_context = staticmethod(lambda ctx, inputs, output: None)
        backward = staticmethod(lambda ctx, gradient: gradient)

    seen = []
    model = walk(
        dynamics=lambda x: Root.apply(x) ** 1.5 - 0.5,
        observation=lambda x: Root.apply(x) + x.square(),
        prior_mean=[-1.0],
        bounds=(0.0, None),
    )
    result = ts.smooth(model, tensor([-3.0, 2.0, -1.0, -4.0]), starts=3, compile=False)
    assert result.predict().std.isfinite().all() and result.sample(50).min() >= 0
    ts.smooth(model, tensor([-3.0, 2.0]), init=tensor([-2.0]), compile=False)
    assert result.mean.min() < 1e-8 and min(seen) >= 0


def disc(radius):
    return lambda x: (x - 0.1).square().sum() - radius**2


@pytest.mark.parametrize("kind", POSITIVE)
def test_gradients_with_limits_active(kind, path):
    def outputs(limit, noise, y):
        given = (limit - 1, limit) if kind == "bounds" else disc(limit + 0.5)
        result = ts.smooth(curved(process_noise=noise, **{kind: given}), y, **path)
        margins = limit - result.mean if kind == "bounds" else torch.vmap(given)(result.mean)
        assert -1e-8 < margins.min() < 1e-8
        return result.mean, result.cost, result.log_likelihood, result.std

    if kind == "bounds" and path["compile"]:  # bounds are part of the code
        check_gradients(lambda *rest: outputs(tensor(0.5), *rest), tensor(0.3), curved_data(4))
    else:
        check_gradients(outputs, tensor(0.5), tensor(0.3), curved_data(4), tolerance=1e-4)


@pytest.mark.parametrize("output", ["log_likelihood", "std"])
def test_the_posteriors_gradient_to_a_float32_parameter_of_a_constraint(output, path):
    def total(radius):
        model = walk(observation_noise=0.05, constraints=lambda x: radius - x.square())
        return getattr(ts.smooth(model, torch.tensor(WALK_Y).to(radius), **path), output).sum()

    radius = torch.tensor(1.0, dtype=torch.float32, requires_grad=True)
    expected = (total(tensor(1.0001)) - total(tensor(0.9999))) / 0.0002
    close(torch.autograd.grad(total(radius), radius)[0], expected, 1e-4, torch.float32)


def test_the_posterior_notices_a_step_of_a_constraints_float32_parameter():
    ceiling = torch.tensor(1.0, dtype=torch.float32, requires_grad=True)
    result = ts.smooth(walk(constraints=lambda x: ceiling - x), torch.tensor(WALK_Y))
    ceiling.detach().add_(1)
    with pytest.raises(RuntimeError, match="constraints has changed"):
        result.std.sum()


@either_kind
def test_far_beyond_a_limit_the_posterior_has_the_exponential_laws_deviation(limits):
    result = ts.smooth(walk(**limits), tensor([-40.0]))
    grid = torch.linspace(0, 1, 100_001, dtype=torch.float64)
    density = (-grid.square() / 2 - (grid + 40).square() / 2 + 800).exp()
    density = density / density.sum()
    deviation = (density @ grid.square() - (density @ grid).square()).sqrt()
    close(result.std[0] / deviation, [1.0], 0.01)


def test_a_huge_margin_elsewhere_does_not_weaken_a_constraint():
    ceiling = ts.smooth(walk(constraints=lambda x, u: u - x), tensor(WALK_Y), [1e30, 1.0, 1e30])
    close(ceiling.mean, [2 / 3, 1.0, 2.0], 1e-8)
    floor = ts.smooth(walk(constraints=lambda x: x.exp() - 2), tensor([-9.0, 10.0, 20.0, 40.0]))
    close(floor.mean[0], [math.log(2)], 1e-8)
    close(ts.smooth(walk(bounds=([0], [3e38])), tensor(WALK_Y)).mean, WALK_MEAN, 1e-8)


@pytest.mark.parametrize("limits", [{"bounds": (-1, 1)}, {"constraints": lambda x: 1 - x @ x}])
def test_a_start_that_is_the_answer_to_every_stage(limits):
    assert not ts.smooth(walk(**limits), tensor([0.0, math.nan])).mean.any()


def test_constraints_that_cannot_be_met_fail_alone():
    model = walk(constraints=lambda x, u: torch.cat([x - u, 1 - x]))
    y, floors = tensor(WALK_Y).expand(2, 3)[..., None], tensor([0.0, 2.0])[:, None, None]
    with pytest.warns(ts.ConvergenceWarning, match="INFEASIBLE for item 1.*stays 1 below"):
        result = ts.smooth(model, y, floors)
    assert result.status.tolist() == [0, ts.Status.INFEASIBLE]
    close(result.mean[0], [2 / 3, 1.0, 1.0], 1e-8)


@either_kind
def test_a_known_state_beyond_the_limit_is_infeasible_and_one_on_it_is_not(limits):
    means = tensor([[-1.0], [0.0]])
    y = tensor([1.0, 3.0]).expand(2, 2)[..., None]
    result = ts.smooth(walk(**limits), y, prior=(means, 0.0), on_failure="ignore")
    assert result.status.tolist() == [ts.Status.INFEASIBLE, 0]
    close(result.mean[1], [0.0, 1.5], 1e-7)


def test_a_track_through_the_very_centre_goes_around():
    y = torch.stack([torch.linspace(-2, 2, 21), torch.zeros(21)], 1).double()
    motion = ts.models.ConstantVelocity(0.2)
    noise = [0.03, 0.3]  # equal ones would make a whole arc of the obstacle cost the same
    parts = motion, lambda x: x[:2], motion.process_noise(0.1), noise, [-2.0, 0.0, 1.0, 0.0], 1.0
    result = ts.smooth(
        ts.StateSpaceModel(*parts, constraints=lambda x: x[:2].square().sum() - 0.25), y
    )
    close(result.mean[:, :2].norm(dim=1).min(), 0.5, 1e-8)
    close(result.mean[10, :2].abs(), [0.0, 0.5], 1e-6)


def test_limits_join_heavy_tails_counts_singular_noise_and_float32():
    model = ts.StateSpaceModel(
        lambda x: torch.stack([x[0] + x[1], x[1]]),
        lambda x: x[:1],
        [0.0, 0.1],
        ts.Likelihood(torch.distributions.Poisson),
        [1.0, 0.0],
        4.0,
        bounds=([0.0, -INF], None),
        constraints=lambda x: 0.5 - x[1],
    )
    y = tensor([0.0, 0.0, 0.0, 0.0, 3.0, 6.0, 7.0])
    result, single = ts.smooth(model, y), ts.smooth(model, y.float())
    assert result.mean[:, 0].min() >= 0 and abs(result.mean[:, 1].max() - 0.5) < 1e-8
    close(single.mean, result.mean, 1e-6, torch.float32)
    jumps = walk(process_noise=ts.StudentT(0.05, 2.0), observation_noise=0.01, bounds=(0, 1))
    close(ts.smooth(jumps, tensor([-1.0, -1.0, 2.0, 2.0])).mean, [0.0, 0.0, 1.0, 1.0], 1e-8)


def test_limits_are_stored_and_can_be_reassigned():
    model = walk(bounds=(0.0, None))
    other = walk(bounds=(5.0, None))
    other.load_state_dict(copy.deepcopy(model).state_dict())
    assert tuple(other.bounds) == (0.0, None)
    assert model.simulate(20, 5, generator=seeded())[0].min() == 0
    model.bounds, model.constraints = None, torch.nn.Linear(1, 1)
    model.constraints = lambda x: -x
    close(ts.smooth(model, tensor(WALK_Y)).mean, [0.0] * 3, 1e-8)
    with pytest.warns(UserWarning, match="constraints: simulate does not keep to them"):
        model.simulate(20, 5, generator=seeded())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": (1, 1)}, "bounds: expected each lower bound below"),
        ({"bounds": (math.nan, None)}, "bounds: expected each lower bound below"),
        ({"bounds": ([0, 0], None)}, "bounds: expected None, a number or 1"),
        ({"bounds": 0}, "bounds: expected a pair"),
        ({"constraints": 3}, "constraints: expected a module or function"),
        ({"constraints": lambda x: x[None]}, "constraints: expected it to return shape"),
        ({"constraints": lambda x: x > 0}, "constraints: expected margins"),
    ],
)
def test_bad_limits_are_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.smooth(walk(**changes), tensor(WALK_Y))
