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


def test_the_filter_agrees_with_a_textbook_one():
    y = torch.stack([turn(v) for v in 0.3 * randn(4, 3)])
    filtered = ts.kalman_filter(constant(process_noise=0.02, prior_cov=0.1), y)
    mean, cov, eye = tensor(IDENTITY), 0.1 * torch.eye(3).double(), torch.eye(3)
    for k, row in enumerate(y):
        close(filtered.innovation[k], error := angle_from(mean, row), 1e-6)
        slope = -torch.func.jacrev(lambda v, q=mean, r=row: angle_from(product(q, turn(v)), r))(
            0 * error
        )
        cov = (cov.inverse() + slope.T @ slope / 0.01).inverse()
        mean = product(mean, turn(cov @ slope.T @ error / 0.01))
        close(filtered.mean[k], mean, 1e-6)
        close(filtered.cov[k], cov, 1e-6)
        cov = cov + 0.02 * eye
    close(ts.kalman_filter(constant(), y).mean[0], y[0])  # with a flat prior


def test_predictions_frames_and_plots():
    model, y = tumbler(), tumbler_data()
    result = ts.smooth(model, y, compile=False)
    x, predicted = result.mean[1], result.predict()

    def change(step):
        z = watch(moved(x, step))
        return torch.cat([quaternion.log(product(quaternion.inverse(watch(x)[:4]), z[:4])), z[4:]])

    slope = torch.func.jacrev(change)(torch.zeros(5).double())
    close(predicted.cov[1], slope @ result.cov[1] @ slope.T + model.observation_noise)
    close(predicted.mean[1].abs(), watch(x).abs())
    close(predicted.interval()[1][:, :3], 1.959964 * predicted.std[:, :3], 1e-6)
    frame = result.to_frame(names=list("swxyza"))
    assert list(frame)[5:] == ["mean_a", "std_s", "std_x", "std_y", "std_z", "std_a"]
    from matplotlib.figure import Figure

    axes = result.plot(result.mean, ax=Figure().subplots(5))
    for line in axes[2].lines:
        close(torch.tensor(line.get_ydata()), quaternion.log(result.mean[:, 1:5])[:, 1])
    assert len(result.plot(outputs=True, ax=Figure().subplots(4))) == 4


def attitude(dt):
    """The model of BROAD's notes: an orientation and a gyroscope's bias."""

    def turned(x, u):
        return torch.cat([quaternion.multiply(x[:4], quaternion.exp((u - x[4:]) * dt)), x[4:]])

    def fields(x):
        to_body = quaternion.inverse(x[:4])
        return torch.cat(
            [quaternion.rotate(to_body, v) for v in ([0, 0, 9.81], [0, 15.568, -41.018])]
        )

    noises = [(0.01 * dt) ** 2] * 3 + [1e-11] * 3, [1.0] * 3 + [25.0] * 3
    prior = [*IDENTITY, 0.0, 0.0, 0.0], [10.0] * 3 + [1e-4] * 3
    return ts.StateSpaceModel(turned, fields, *noises, *prior, state_quaternions=[0])


@pytest.mark.slow
def test_a_real_imu_beats_the_best_filter(data):
    import pandas

    rows = torch.tensor(pandas.read_csv(data / "broad" / "slow_rotation.csv").to_numpy())
    mean = ts.smooth(attitude(0.014), rows[:, 3:9], rows[:, :3]).mean[:, :4]
    errors = quaternion.log(quaternion.multiply(quaternion.inverse(rows[:, 9:13]), mean))
    assert errors[rows[:, 13] > 0].square().sum(1).nanmean().sqrt().rad2deg() < 0.9


def test_the_start_copes_with_half_a_turn_and_fast_turning():
    model, known = attitude(0.05), attitude(0.05)
    known.prior_mean = torch.cat([torch.eye(4).double(), torch.zeros(4, 3)], 1)
    known.prior_cov, rates = 1e-6, 30 * randn(4, 1, 3) + randn(4, 30, 3)
    truth, y = known.simulate(30, inputs=rates, generator=seeded())
    found, best = (ts.smooth(model, y, rates, init=x, compile=False) for x in ("auto", truth))
    close(found.cost, best.cost)


def test_a_bad_quaternion_fails_alone():
    y = tensor([[IDENTITY] * 2, [IDENTITY, [0.0] * 4], [IDENTITY, [NAN, 1.0, 0.0, 0.0]]])
    with pytest.warns(UserWarning, match="y: expected a unit quaternion"):
        result = ts.smooth(constant(process_noise=1.0), y, on_failure="ignore")
    assert result.status.tolist() == [0, ts.Status.NON_FINITE, 0]
    close(result.std[2, 1], [1.01**0.5] * 3)


def test_a_learned_prior_may_leave_the_unit_sphere():
    model = constant(prior_mean=torch.nn.Parameter(tensor([0.0, 3.0, 0.0, 0.0])), prior_cov=1.0)
    with torch.no_grad():
        close(ts.smooth(model, tensor([[NAN] * 4])).mean.abs(), [[0.0, 1.0, 0.0, 0.0]])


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


def test_a_body_at_rest_is_compiled():
    parts = lambda q: q, lambda q: q, 0.01, 0.01, [1.0, 0.0, 0.0, 0.0], 0.1
    model = ts.StateSpaceModel(*parts, state_quaternions=[0], observation_quaternions=[0])
    y = model.simulate(3)[1]
    result = ts.smooth(model, y, compile=True)
    assert "compiled path" in str(result)
    close(result.mean, ts.smooth(model, y, compile=False).mean, 1e-9)
