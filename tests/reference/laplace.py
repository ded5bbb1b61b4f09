"""Laplace's approximation by dense autograd, for any cost. It shares no code with the package."""

import math

import torch

from tests.support import close


def product(a, b):
    w, x, y, z = a.unbind()
    rows = [w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]
    return torch.stack([torch.stack(row) for row in rows]) @ b


def turn(vector):
    """The quaternion of a rotation vector, as a matrix exponential."""
    generator = torch.cat([vector.new_zeros(1), vector / 2])
    matrix = torch.stack([product(generator, column) for column in torch.eye(4).to(vector)], 1)
    return torch.linalg.matrix_exp(matrix)[:, 0]


def angle_from(p, q):
    """log(p^-1 q), away from the identity."""
    r = product(p * p.new_tensor([1, -1, -1, -1]), q)
    return 2 * torch.atan(r[1:].norm() / r[0]) * r[1:] / r[1:].norm()


def half_square(residual, cov):
    return residual @ torch.linalg.solve(cov, residual) / 2


def gaussian_constant(cov):
    return torch.logdet(2 * math.pi * cov) / 2


def check_against_dense(result, cost, constant, tolerance=1e-7):
    """`cost` is a function of the changes (T, d) from `result.mean`, and `constant` the rest of
    -log p(x, y). Holds the minimum, the cost, the covariances and the likelihood to them."""
    steps, size = result.std.shape
    zero, functional = torch.zeros(steps * size, dtype=torch.float64), torch.autograd.functional

    def flat(changes):
        return cost(changes.view(steps, size))

    cov = functional.hessian(flat, zero, vectorize=True).inverse()
    close(cov @ functional.jacobian(flat, zero), zero, tolerance)
    close(result.cost, flat(zero), tolerance)
    blocks = cov.view(steps, size, steps, size).permute(0, 2, 1, 3)
    rows = torch.arange(steps)
    with torch.no_grad():
        close(result.cov, blocks[rows, rows], tolerance)
    close(result.cross_cov, blocks[rows[:-1], rows[1:]], tolerance)
    close(result.log_likelihood, -flat(zero) - constant + gaussian_constant(cov), tolerance)


def check_gradients(outputs, *values, tolerance=1e-5):
    """Autograd's derivative of each of `outputs(*values)` against central differences, along one
    irregular direction for each value."""

    def weighted(*given):
        parts = outputs(*given)
        return torch.stack([(x * _irregular(x)).sum() for x in parts])

    leaves = [x.detach().clone().requires_grad_() for x in values]
    found = [
        torch.autograd.grad(x, leaves, retain_graph=True, materialize_grads=True)
        for x in weighted(*leaves)
    ]
    for i, value in enumerate(values):
        direction = _irregular(value)
        with torch.no_grad():
            ends = [
                weighted(*values[:i], value + h * direction, *values[i + 1 :])
                for h in (1e-5, -1e-5)
            ]
        slopes = torch.stack([(row[i] * direction).sum() for row in found])
        close(slopes, (ends[0] - ends[1]) / 2e-5, tolerance)


def _irregular(like):
    return torch.arange(1.0, 1 + like.numel(), dtype=like.dtype).mul(2.3).sin().view(like.shape)
