"""The sequential solver's tiles and shortcuts, against the parallel solver's dense algebra."""

import functools

import pytest
import torch

from tests.support import close, randn
from torchsmooth._solvers import parallel, sequential
from torchsmooth._solvers.blocks import Blocks, CompactQuadratic
from torchsmooth._solvers.loops import build
from torchsmooth._solvers.quadratic import Quadratic

STEPS = 4
# Every remainder of a vector and of a tile's height, and every width of a strip.
SIZES = [*range(1, 18), 23, 24, 31, 38, 40, 53, 63, 64, 70, 90]


def problem_with(size, structure="dense"):
    F, L, W = (randn(2, STEPS, size, size, seed=i) / size**0.5 for i in range(3))
    L = 0.3 * L.tril(-1) + torch.eye(size)
    if structure == "sparse":
        F, L = F.tril(1).triu(-1), torch.diag_embed(1 + L[..., 0].abs())
    elif structure == "low rank":
        L[:, 1:, :, [i for i in range(size) if i % 7 != 1]] = 0
        L[0, 2] = 0
    elif structure == "faint":
        L[:, 1::2, :, size // 2] = 0
        L[..., 0, 0] = 1e-9
    F[:, 0] = 0
    e, g = randn(2, 2, STEPS, size, seed=3)
    return Quadratic(F, L, e, W @ W.mT, g, True)


def check(given, dense):
    for name in ("solve", "chain", "filter"):
        found, expected = getattr(sequential, name)(given), getattr(parallel, name)(dense)
        for own, other in zip(found, expected, strict=True):
            if other is not None:
                close(own.double(), other.double(), 1e-8)
    chain = sequential.chain(given)
    for only_variances, cov in ((False, chain.cov), (True, chain.cov.diagonal(0, -2, -1))):
        found = sequential.marginals(given, only_variances)
        assert torch.equal(found[0], cov)
        assert torch.equal(found[1], chain.log_determinant)


@pytest.mark.parametrize("structure", ["dense", "sparse", "low rank", "faint"])
@pytest.mark.parametrize("size", SIZES)
def test_every_size_and_structure(size, structure):
    problem = problem_with(size, structure)
    check(problem, problem)


def test_the_tiles_of_the_other_vector_width(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSMOOTH_CACHE_DIR", str(tmp_path))
    other = 4 if build.host_lanes() == 8 else 8  # LLVM splits vectors that are too wide
    monkeypatch.setattr(build, "host_lanes", lambda: other)
    monkeypatch.setattr(sequential, "_kernel", functools.cache(sequential._kernel.__wrapped__))
    for size in (5, 8, 11, 13, 18, 23, 28, 37, 41, 63):
        for structure in ("dense", "sparse", "low rank"):
            check(problem := problem_with(size, structure), problem)


@pytest.mark.parametrize("size", [3, 13])
def test_shared_matrices(size):
    F, L, e, W, g, *_ = problem_with(size, "low rank")
    later, own = torch.tensor([[0, 1, 1, 1]]), torch.tensor([[0, 1, 0, 2], [2, 2, 1, 0]])
    shared = CompactQuadratic(
        Blocks(F[1, :2], later), Blocks(L[1, :2], later), e, Blocks(W[0], own), g, True
    )
    check(shared, shared.dense())
    check(shared.dense(), shared.dense())


@pytest.mark.parametrize("size", [3, 13])
@pytest.mark.parametrize("flaw", [-1e3, torch.nan, torch.inf])
def test_a_flawed_item_is_reported_and_leaves_the_next_alone(size, flaw):
    problem = problem_with(size)
    expected = sequential.solve(problem), sequential.chain(problem)
    problem.curvature[0, 2, 1, 1] = flaw
    solution, chain = sequential.solve(problem), sequential.chain(problem)
    assert solution.definite.tolist() == [False, True]
    assert solution.change[0].isnan().all()
    assert chain.log_determinant[0].isnan()
    assert torch.equal(solution.change[1], expected[0].change[1])
    assert torch.equal(chain.cov[1], expected[1].cov[1])


@pytest.mark.parametrize("structure", ["dense", "sparse", "low rank", "faint"])
@pytest.mark.parametrize("size", [3, 8, 13])
def test_factors_serve_other_vectors(size, structure):
    problem = problem_with(size, structure)
    factors = sequential.Factors(problem)
    for seed in range(3):
        e, g = randn(2, *problem.residual.shape, seed=seed)
        problem = problem._replace(residual=e, gradient=g)
        found, expected = sequential.solve(problem, factors), parallel.solve(problem)
        close(found.change, expected.change, 1e-8)
        close(found.costate, expected.costate, 1e-8)
        assert factors.usable.tolist() == [size >= 8] * 2


@pytest.mark.parametrize("curvature", [1e12, -1e3, torch.nan])
def test_factors_that_would_cancel_or_that_failed_are_not_reused(curvature):
    problem = problem_with(9)
    problem.curvature[0, 2, 0, 0] = curvature
    factors, expected = sequential.Factors(problem), sequential.solve(problem)
    for _ in range(2):
        found = sequential.solve(problem, factors)
        assert factors.usable.tolist() == [0, 1]
        assert torch.equal(found.definite, expected.definite)
        assert torch.equal(found.change[0].nan_to_num(), expected.change[0].nan_to_num())
