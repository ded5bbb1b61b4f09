"""One pass of an iterated smoother as the textbooks write it, to judge a stored result by."""

import numpy as np
import torch


def taylor(function, mean, cov):
    """The value, slope and error covariance of a linear stand-in at each row."""
    slope = torch.vmap(torch.func.jacrev(function))(mean)
    return function(mean), slope, 0 * slope @ slope.mT


def cubature(function, mean, cov):
    axes = torch.linalg.cholesky(cov * mean.shape[1]).mT
    offsets = torch.cat([axes, -axes], 1)
    values = function(mean[:, None] + offsets)
    centred, count = values - values.mean(1, keepdim=True), offsets.shape[1]
    slope = torch.linalg.solve(cov, offsets.mT @ centred / count).mT
    return values.mean(1), slope, centred.mT @ centred / count - slope @ cov @ slope.mT


def smoother_pass(model, y, linearise, mean, cov):
    """A Kalman filter and an RTS smoother on the stand-in around (mean, cov); row 0 is unseen."""
    f, F, Q = (part.numpy() for part in linearise(model.dynamics, mean, cov))
    h, H, R = (part.numpy() for part in linearise(model.observation, mean, cov))
    Q, R = Q + model.process_noise().numpy(), R + model.observation_noise.item() * np.eye(2)
    around, predictions = mean.numpy(), []
    means, covs = [model.prior_mean.numpy()], [model.prior_cov.item() * np.eye(5)]
    for k in range(len(y) - 1):
        x, P = f[k] + F[k] @ (means[k] - around[k]), F[k] @ covs[k] @ F[k].T + Q[k]
        predictions.append((x, P))
        S = H[k + 1] @ P @ H[k + 1].T + R[k + 1]
        gain = np.linalg.solve(S, H[k + 1] @ P).T
        means.append(x + gain @ (y[k + 1] - h[k + 1] - H[k + 1] @ (x - around[k + 1])))
        covs.append(P - gain @ S @ gain.T)
    for k, (x, P) in reversed(list(enumerate(predictions))):
        gain = np.linalg.solve(P, F[k] @ covs[k]).T
        means[k] = means[k] + gain @ (means[k + 1] - x)
        covs[k] = covs[k] + gain @ (covs[k + 1] - P) @ gain.T
    cov = torch.tensor(np.array(covs))
    return torch.tensor(np.array(means)), (cov + cov.mT) / 2  # asymmetry grows from pass to pass
