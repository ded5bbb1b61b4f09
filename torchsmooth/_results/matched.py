"""Laplace's likelihood for heavy tails, with the curvature of a matching Gaussian noise.

A residual's own curvature is negative in the tails of Student's t, which gives the determinant
poles, and it jumps at Huber's threshold. So the determinant is that of a Gaussian noise whose
density is as high at its centre. That is exact where the measurements alone fix the states. Where
many rows share in a state it is nearer to their mean curvature than Gauss-Newton's weights are.
"""

import math

import torch
from torch import Tensor

from .._cost.gaussian import Gaussian
from .._cost.observation import Observation
from .._engines.evaluator import Evaluator
from .._runtime.modes import full_precision
from .chain import differentiable_chain
from .solution import Group, Solution


def matched_log_likelihood(solution: Solution) -> Tensor:
    """`(...)`, differentiable. The penalty's loss must be zero at a residual of zero."""
    with full_precision(solution.x.device, grad=torch.is_grad_enabled()):
        parts = [_of(group) for group in solution.groups]
        return solution.present(solution.join(parts, lambda: solution.x.new_zeros(len(solution.x))))


def _of(group: Group) -> Tensor:
    engine, problem = group.engine, group.engine.problem
    numbers, penalty = problem.noise_numbers.flatten(0, 1), problem.penalty
    peak = penalty.log_normaliser(torch.zeros_like(numbers[:, 0]), numbers).neg().exp()
    inverse_scale = (math.sqrt(2 * math.pi) * peak).unflatten(0, problem.noise_numbers.shape[:2])
    term = Observation(problem.terms.observation.function, Gaussian(penalty.space))
    terms = problem.terms._replace(observation=term)
    matching = problem.replace(terms=terms, noise_numbers=inverse_scale.unsqueeze(2))
    seen = matching.ask("gauss_newton", terms.measurements, Evaluator(terms), x=group.point.x)
    quadratic = engine.inspect.linearise(group.point, "gauss_newton")
    quadratic = quadratic._replace(curvature=seen["curvature"])
    noise_cov = problem.by_row(problem.prior_cov, problem.process_cov)
    chain = differentiable_chain(engine.solver, quadratic, noise_cov)
    return -group.cost - chain.log_determinant / 2 - problem.log_normaliser()
