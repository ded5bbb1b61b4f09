"""A linear Gaussian smoother in `mpmath`, by conditioning the joint law of all rows at once."""

import mpmath
import torch


def exact_posterior(transitions, noises, sensor, variances, y):
    """Flat mean and std, cost and log-likelihood, for a zero prior mean and a scalar sensor.

    `noises[0]` is the prior's covariance. Entries may be numbers or `mpmath` numbers.
    """
    steps, size = len(y), len(sensor)
    joint, seen = mpmath.zeros(steps * size), mpmath.zeros(steps, steps * size)
    for k in range(steps):
        here, before = slice(k * size, (k + 1) * size), slice((k - 1) * size, k * size)
        joint[here, here] = mpmath.matrix(noises[k])
        seen[k, here] = mpmath.matrix(sensor).T
        if k:
            move = mpmath.matrix(transitions[k])
            joint[here, : k * size] = move * joint[before, : k * size]
            joint[: k * size, here] = joint[here, : k * size].T
            joint[here, here] += move * joint[before, before] * move.T
    cross, data = joint * seen.T, mpmath.matrix(y)
    spread = seen * cross + mpmath.diag(variances)
    inverse = spread**-1
    gain = cross * inverse
    std = [mpmath.sqrt(joint[i, i] - (gain[i, :] * cross[i, :].T)[0]) for i in range(len(joint))]
    cost = (data.T * inverse * data)[0] / 2
    return list(gain * data), std, cost, -cost - mpmath.log(mpmath.det(2 * mpmath.pi * spread)) / 2


def as_tensor(values):
    return torch.tensor([float(value) for value in values], dtype=torch.float64)
