"""dynamax's smoothers, under jit and vmap in float64, on JAX copies of the models.

Each returns only what is compared, so that XLA drops the rest of the work.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch
from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

from examples import bearings

from . import problems
from .scores import matrix

jax.config.update("jax_enable_x64", True)


def _turn(x):
    half = x[4] * bearings.DT / 2
    sin, cos = jnp.sin(half), jnp.cos(half)
    chord = bearings.DT * jnp.sinc(half / jnp.pi)
    mx, my = cos * x[2] + sin * x[3], cos * x[3] - sin * x[2]
    turned = cos * mx + sin * my, cos * my - sin * mx
    return jnp.stack([x[0] + chord * mx, x[1] + chord * my, *turned, x[4]])


def _bearings(x):
    east, north = (x[:2] - np.array(bearings.SENSORS)).T
    return jnp.arctan2(north, east)


def _lorenz(x, dt=0.02):
    def drift(x):
        a, b, c = x
        return jnp.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])

    k1 = drift(x)
    k2 = drift(x + dt / 2 * k1)
    k3 = drift(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + drift(x + dt * k3))


COPIES = {
    problems.pendulum: (
        lambda x: x + 0.01 * jnp.stack([x[1], -9.81 * jnp.sin(x[0])]),
        lambda x: jnp.sin(x[:1]),
    ),
    problems.lorenz: (_lorenz, lambda x: x[:1]),
    problems.squared: (lambda x: 0.95 * x + 0.1, jnp.square),
    problems.paper: (_turn, _bearings),
    problems.long_paper: (_turn, _bearings),
    problems.ranges: (
        lambda x: jnp.concatenate([x[:2] + 0.1 * x[2:], x[2:]]),
        lambda x: jnp.linalg.norm(x[:2] - np.array([[-10, 0], [10, 0], [0, 6]]), axis=1),
    ),
}


def _device(device: torch.device):
    """The same GPU if this JAX has one, and otherwise the CPU."""
    if device.type == "cuda" and jax.default_backend() == "gpu":
        return jax.devices()[device.index or 0]
    return jax.devices("cpu")[0]


def label(device: torch.device) -> str:
    return "dynamax" + " (CPU)" * (device.type != "cpu" and _device(device).platform == "cpu")


def to_torch(array) -> torch.Tensor:
    return torch.from_numpy(np.array(array))


def _constants(model, y):
    size = len(model.prior_mean)
    covariances = model.prior_cov, model.process_noise, model.observation_noise
    matrices = map(matrix, covariances, (size, size, y.shape[-1]))
    return [x.numpy(force=True) for x in (model.prior_mean.double(), *matrices)]


def _call(one, y):
    compiled = jax.jit(jax.vmap(one) if y.ndim == 3 else one)
    data = jax.device_put(y.numpy(force=True), _device(y.device))
    return lambda: jax.block_until_ready(compiled(data))


def check_copy(problem, model, states) -> None:
    """Fail if a problem has changed and its copy has not."""
    rows = states.flatten(0, -2)[:50]
    for copy, original in zip(COPIES[problem], (model.dynamics, model.observation), strict=True):
        copied = jax.jit(jax.vmap(copy))(rows.numpy(force=True))
        np.testing.assert_allclose(copied, torch.vmap(original)(rows).cpu(), atol=1e-10)


def extended_smoother(problem, model, y):
    """A call that makes one pass and returns the means. Only the first row of `y` may be NaN."""
    (f, h), (m0, P0, Q, R) = COPIES[problem], _constants(model, y)
    wraps, skips = bool(model.observation_angles), bool(y[..., 0, :].isnan().all())

    def observe(x, seen):
        """dynamax has no angles, so predict the branch that is nearest to the measurement."""
        z = h(x)
        return z + 2 * jnp.pi * jnp.round((seen - z) / (2 * jnp.pi)) if wraps else z

    def smooth(mean, cov, y):
        params = ParamsNLGSSM(mean, cov, lambda x, _: f(x), jnp.asarray(Q), observe, jnp.asarray(R))
        return extended_kalman_smoother(params, y, inputs=y).smoothed_means

    def one(y):
        mean, cov = jnp.asarray(m0), jnp.asarray(P0)
        if not skips:
            return smooth(mean, cov, y)
        # Nor has it missing rows, so take the first row's filter and smoother steps here.
        F = jax.jacfwd(f)(mean)
        predicted = F @ cov @ F.T + Q
        later = smooth(f(mean), predicted, y[1:])
        return jnp.vstack(
            [mean + cov @ F.T @ jnp.linalg.solve(predicted, later[0] - f(mean)), later]
        )

    return _call(one, y)


def linear_smoother(model, F, H, y):
    """A call that returns means and covariances. A missing row gets an observation matrix of 0."""
    m0, P0, Q, R = map(jnp.asarray, _constants(model, y))
    F, H = (jnp.asarray(x.numpy(force=True)) for x in (F, H))

    def one(y):
        seen = ~jnp.isnan(y)
        params = make_lgssm_params(m0, P0, F, Q, seen[..., None] * H, R)
        posterior = lgssm_smoother(params, jnp.where(seen, y, 0))
        return posterior.smoothed_means, posterior.smoothed_covariances

    return _call(one, y)
