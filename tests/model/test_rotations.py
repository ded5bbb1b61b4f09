"""Quaternions in states and observations."""

import math
import pickle

import pytest
import torch

import torchsmooth as ts
from tests.reference.laplace import (
    angle_from,
    check_against_dense,
    check_gradients,
    gaussian_constant,
    half_square,
    product,
    turn,
)
from tests.support import NAN, close, randn, same, seeded, tensor
from torchsmooth import quaternion

IDENTITY = [1.0, 0.0, 0.0, 0.0]


def test_the_functions_agree_with_scipy():
    from scipy.spatial.transform import Rotation

    a, b, v = randn(3, 5, 3) * tensor([1e-9, 0.05, 0.28, 0.6, 1.5])[:, None]
    first, second = Rotation.from_rotvec(a), Rotation.from_rotvec(b)
    q = quaternion.exp(a)
    close(q, first.as_quat(scalar_first=True), 1e-15)
    both = quaternion.multiply(q, quaternion.inverse(quaternion.exp(b)))
    close(quaternion.log(-3 * both), (first * second.inv()).as_rotvec(), 1e-14)
    close(quaternion.rotate(2 * q[:, None], v)[:, 1], first.apply(v[1]), 1e-14)
    close(quaternion.log([0, 0, 1, 0]), [0, math.pi, 0])
    with pytest.raises(ValueError, match=r"v: expected shape \(\.\.\., 3\), got \(4,\)"):
        quaternion.rotate(IDENTITY, IDENTITY)


def test_third_derivatives_at_the_identity():
    def third(function):
        return torch.func.jacfwd(torch.func.jacrev(torch.func.jacrev(function)))(tensor([0.0] * 3))

    close(third(quaternion.exp), third(turn), 1e-14)
    close(third(lambda v: quaternion.log(turn(v))), torch.zeros(3, 3, 3, 3).double(), 1e-14)


def tumble(x, gain=0.3):
    """A number, a quaternion and an angle, each of which drives another."""
    rate = torch.stack([gain * x[0], x[5].sin(), 0.5 + 0 * x[0]])
    height = quaternion.rotate(x[1:5], [1.0, 0.0, 0.0])[2:]
    return torch.cat(
        [x[:1] + 0.3 * height, quaternion.multiply(x[1:5], quaternion.exp(rate)), x[5:]]
    )


def watch(x):
    return torch.cat([quaternion.multiply(turn_of(x[0]), x[1:5]), x[5:] + x[:1]])


def turn_of(number):
    return quaternion.exp(number * number.new_tensor([0.1, 0.2, 0.0]))


def correlated(size, seed):
    factor = randn(size, size, seed=seed) / 8
    return factor @ factor.T + 0.05 * torch.eye(size)


def tumbler(**changes):
    parts = {
        "dynamics": tumble,
        "observation": watch,
        "process_noise": correlated(5, 1),
        "observation_noise": correlated(4, 2),
        "prior_mean": tensor([0.5, 0.5, -0.5, 0.5, 0.5, 3.0]),
        "prior_cov": correlated(5, 3),
        "state_angles": [5],
        "state_quaternions": [1],
        "observation_quaternions": [0],
    }
    return ts.StateSpaceModel(**parts | changes)


def tumbler_data(steps=4):
    y = tumbler().simulate(steps, generator=seeded())[1]
    y[1, :4], y[2, 4], y[-1, :4] = NAN, NAN, -y[-1, :4]
    return y


def difference(x, origin):
    return torch.cat([x[:1] - origin[:1], angle_from(origin[1:5], x[1:5]), x[5:] - origin[5:]])


def moved(x, change):
    return torch.cat([x[:1] + change[:1], product(x[1:5], turn(change[1:4])), x[5:] + change[4:]])


def test_the_posterior_agrees_with_a_dense_hessian(route):
    model, y = tumbler(), tumbler_data()
    result, seen = ts.smooth(model, y, **route), ~y[:, 1:].isnan()
    noises = [model.observation_noise[row][:, row] for row in seen]

    def cost(changes):
        x = [moved(*pair) for pair in zip(result.mean, changes, strict=True)]
        total = half_square(difference(x[0], model.prior_mean), model.prior_cov)
        for k, row in enumerate(y.nan_to_num(0.5)):
            z = watch(x[k])
            error = torch.cat([angle_from(z[:4], row[:4]), row[4:] - z[4:]])
            total = total + half_square(error[seen[k]], noises[k])
            if k:
                total = total + half_square(difference(x[k], tumble(x[k - 1])), model.process_noise)
        return total

    constant = sum(map(gaussian_constant, [model.prior_cov, *[model.process_noise] * 3, *noises]))
    check_against_dense(result, cost, constant)


def test_gradients(path):
    def outputs(gain, noise, mean, y):
        model = tumbler(dynamics=lambda x: tumble(x, gain), process_noise=noise + noise.T)
        result = ts.smooth(model, y, prior=(mean, model.prior_cov), **path)
        return result.mean, result.cost, result.log_likelihood, result.cov, result.cross_cov

    mean = tumbler().prior_mean
    check_gradients(outputs, tensor(0.3), correlated(5, 1) / 2, mean, tumbler_data(3))


def constant(**changes):
    parts = {"process_noise": 0.0, "observation_noise": 0.01, "prior_mean": IDENTITY}
    parts |= {"prior_cov": math.inf, "state_quaternions": [0], "observation_quaternions": [0]}
    return ts.StateSpaceModel(**{"dynamics": same, "observation": same} | parts | changes)


def test_without_noise_it_is_the_mean_on_the_sphere():
    centre = turn(tensor([0.0, 3.0, 0.5]))
    y = torch.stack([product(centre, turn(v)) for v in 0.4 * randn(5, 3)])
    result = ts.smooth(constant(), y)
    close(sum(angle_from(result.mean[0], row) for row in y), [0.0] * 3)
    close(result.mean, result.mean[:1].expand(5, 4))
    at = tensor([0.1, 0.2, 0.3], grad=True)
    assert torch.autograd.gradgradcheck(
        lambda v: ts.smooth(constant(), quaternion.multiply(y, quaternion.exp(v * y[:, 1:]))).mean[
            0
        ],
        at,
        atol=1e-6,
        fast_mode=True,
    )


def test_means_and_samples_are_unit_and_never_flip():
    model = constant(
        dynamics=lambda q: quaternion.multiply(q, quaternion.exp([0.0, 1.2, 2.0])),
        process_noise=1e-3,
        prior_cov=1.0,
    )
    truth, y = model.simulate(12, 2, generator=seeded())
    means = []
    result = ts.smooth(model, y.float(), lengths=[12, 9], callback=lambda r: means.append(r.mean))
    draws = result.sample(3000, seeded())
    for q in (truth, result.mean[0], draws[:, 0], means[-1][0]):
        assert (q.norm(dim=-1) - 1).abs().max() < 1e-6
        assert (q[..., 1:, :] * q[..., :-1, :]).sum(-1).min() > 0
    assert not result.mean[1, 9:].any() and (draws[:, 0] * result.mean[0]).sum(-1).min() > 0
    errors = quaternion.log(quaternion.multiply(quaternion.inverse(result.mean[0]), draws[:, 0]))
    assert (errors.std(0) / result.std[0] - 1).abs().max() < 0.06
    copy = pickle.loads(pickle.dumps(result))
    close(copy.sample(2, seeded()), result.sample(2, seeded()), 1e-6)
    again = ts.smooth(model, y.float(), lengths=[12, 9], init=-result.mean)
    assert again.iterations.max() == 1


def test_a_bad_quaternion_fails_alone():
    y = tensor([[IDENTITY] * 2, [IDENTITY, [0.0] * 4], [IDENTITY, [NAN, 1.0, 0.0, 0.0]]])
    result = ts.smooth(constant(process_noise=1.0), y, on_failure="ignore")
    assert result.status.tolist() == [0, ts.Status.NON_FINITE, 0]
    close(result.std[2, 1], [1.01**0.5] * 3)
    with pytest.warns(UserWarning, match="y: expected a unit quaternion"):
        ts.smooth(constant(), 5 * y[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_quaternions": [1]}, "state_quaternions: expected the first index"),
        ({"observation_quaternions": [0, 1]}, "observation_quaternions: expected the first"),
        ({"prior_mean": [0.0] * 4}, "prior_mean: expected a unit quaternion"),
        ({"process_noise": [1.0] * 4}, "process_noise: expected 3 variances"),
        ({"observation_noise": [1.0] * 4}, "observation_noise: expected a number, 3 variances"),
        ({"state_angles": [2]}, "state_angles: expected components outside"),
        ({"bounds": (0, None)}, "part of a quaternion"),
        ({"observation_noise": ts.Likelihood(torch.distributions.Poisson)}, "under a Likelihood"),
    ],
)
def test_what_cannot_work_says_why(changes, message):
    with pytest.raises(ValueError, match=message):
        ts.smooth(constant(**changes), tensor([IDENTITY]))
