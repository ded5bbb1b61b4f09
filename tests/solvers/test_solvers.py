"""Each solver against the dense optimality conditions of its quadratic problem."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import close, randn, tensor
from torchsmooth._solvers import conditions, dense, parallel, sequential
from torchsmooth._solvers.quadratic import Conditions, Quadratic

SOLVERS = pytest.mark.parametrize("solver", [sequential, parallel, dense])


def random_problem(seed, steps, size, singular=False, shift=0.0):
    blocks = [randn(2, steps, size, size, seed=seed + i) for i in range(3)]
    jacobian, root = 0.6 * blocks[0], 0.3 * blocks[1].tril(-1) + torch.eye(size)
    jacobian[:, 0] = 0
    if singular:
        root[:, 1::2, :, 0] = 0
    curvature = blocks[2] @ blocks[2].mT - shift * torch.eye(size)
    residual, gradient = randn(2, 2, steps, size, seed=seed + 3)
    return Quadratic(jacobian, root, residual, curvature, gradient, singular)


def matrices(problem, item):
    jacobian, root, _, curvature, _ = (part[item] for part in problem[:5])
    size = jacobian.shape[-1]
    below = torch.block_diag(*jacobian).roll(-size, 1)
    return torch.eye(len(below)) - below, torch.block_diag(*root), torch.block_diag(*curvature)


@SOLVERS
@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    steps=st.integers(1, 9),
    size=st.integers(1, 2),
    singular=st.booleans(),
    shift=st.sampled_from([0.0, 0.3, 1.0]),
)
def test_step_and_covariance(solver, seed, steps, size, singular, shift):
    problem = random_problem(seed, steps, size, singular, shift)
    solution, chain = solver.solve(problem), solver.chain(problem)
    for item in range(2):
        links, root, curvature = matrices(problem, item)
        response = torch.linalg.solve(links, root)
        reduced = torch.eye(len(root)) + response.T @ curvature @ response
        assert solution.definite[item] == (torch.linalg.eigvalsh(reduced)[0] > 0)
        if not solution.definite[item]:
            assert chain.log_determinant[item].isnan()
            continue
        system = torch.cat(
            [torch.cat([curvature, links.T], 1), torch.cat([links, -root @ root.T], 1)]
        )
        right = -torch.cat([problem.gradient[item], problem.residual[item]]).flatten()
        found = torch.cat([solution.change[item], solution.costate[item]])
        close(found.flatten(), torch.linalg.solve(system, right), 1e-7)
        cov = (response @ torch.linalg.solve(reduced, response.T)).view(steps, size, steps, size)
        close(chain.cov[item], cov.diagonal(dim1=0, dim2=2).movedim(-1, 0), 1e-7)
        close(chain.log_determinant[item], reduced.logdet())


@pytest.mark.parametrize("solver", [sequential, parallel])
@pytest.mark.parametrize("singular", [False, True])
def test_filter_is_the_end_of_each_shorter_smoother(solver, singular):
    problem = random_problem(0, 7, 2, singular)
    mean, cov = solver.filter(problem)
    for k in range(7):
        head = Quadratic(*(part[:, : k + 1] for part in problem[:5]), singular)
        close(mean[:, k], dense.solve(head).change[:, k])
        close(cov[:, k], parallel.chain(head).cov[:, k])


def test_rows_that_take_every_width_of_block():
    problem = random_problem(0, 3, 31, singular=True)
    problem = problem._replace(jacobian=problem.jacobian / 4, root=problem.root.tril().triu(-2))
    close(sequential.solve(problem).change, parallel.solve(problem).change, 1e-7)
    close(sequential.chain(problem).cov, parallel.chain(problem).cov, 1e-7)


def test_negative_curvature_has_curvature_minus_one():
    problem = random_problem(1, 6, 2, shift=2.0)
    for item, direction in enumerate(parallel.negative_curvature(problem).flatten(1)):
        links, root, curvature = matrices(problem, item)
        noise = torch.linalg.solve(root, links @ direction)
        close(noise @ noise + direction @ curvature @ direction, -1.0)


@SOLVERS
@pytest.mark.parametrize("variance", [0.0, 1e-14, 0.5])
def test_conditions(solver, variance):
    variances, spread = tensor(variance).expand(2, 5, 1), tensor(1.0).expand(2, 1, 2)
    given = Conditions(randn(2, 5, 1, 2), randn(2, 5, 1, seed=1), variances, spread)
    problem = random_problem(3, 5, 2)._replace(conditions=given)
    with pytest.raises(ValueError, match="Folded"):
        solver.solve(problem)
    folded = conditions.Folded(problem)
    found = folded.solve(solver, problem.gradient, problem.residual, given.residual)
    cov = solver.chain(folded.matrices).cov
    assert found.definite.all()
    for item in range(2):
        links, root, curvature = matrices(problem, item)
        rows = torch.cat([links, torch.block_diag(*given.jacobian[item])])
        slack = torch.block_diag(root @ root.T, given.variance[item].flatten().diag())
        system = torch.cat([torch.cat([curvature, rows.T], 1), torch.cat([rows, -slack], 1)])
        right = [x[item].flatten() for x in (problem.gradient, problem.residual, given.residual)]
        unknowns = [x[item].flatten() for x in (found.change, found.costate, found.multiplier)]
        close(torch.cat(unknowns), torch.linalg.solve(system, -torch.cat(right)), 1e-7)
        blocks = system.inverse()[:10, :10].reshape(5, 2, 5, 2)
        close(cov[item], blocks.diagonal(dim1=0, dim2=2).movedim(-1, 0), 1e-7)
