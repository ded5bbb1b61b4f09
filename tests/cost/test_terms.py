"""The terms' answers against a cost that is written out by hand, and the space of the states."""

import math

import torch

from tests.support import close, cost, curved, curved_data, derivatives, randn, tensor
from torchsmooth._cost.manifold import Manifold
from torchsmooth._inputs.read import read_call
from torchsmooth._model.model import parts_of


def test_the_shares_add_up_to_the_cost_and_its_derivatives():
    model, y, x = curved(), curved_data(), randn(1, 6, 2)
    problem = read_call(parts_of(model), y, None, None, None, None, y.device).problem
    weight = problem.by_row(problem.prior_cov, problem.process_cov)[0].inverse()
    values = problem.ask("cost", problem.terms.all, x=x)
    costate = (weight @ values["residual"][0, ..., None]).squeeze(-1)[None]
    close(values["loss"].sum() + (costate * values["residual"]).sum() / 2, cost(model, y, x[0]))

    gradient, hessian = derivatives(model, y, x[0])
    first = problem.ask("lagrangian", problem.terms.all, x=x, costate=costate)
    close((first["gradient"] + costate).flatten(), gradient)
    second = problem.ask("newton", problem.terms.all, x=x, costate=costate)
    links = torch.eye(12) - torch.block_diag(*second["jacobian"][0]).roll(-2, 1)
    found = links.T @ torch.block_diag(*weight) @ links + torch.block_diag(*second["curvature"][0])
    close(found, hessian)


def test_angles_differ_by_the_shortest_way_and_keep_their_turns():
    space = Manifold(2, angles=(1,))
    close(space.minus(tensor([7.0, 7.0]), tensor([0.0, 0.0])), [7, 7 - 2 * math.pi])
    close(space.minus(tensor([0.0, 0.0]), tensor([0.0, math.pi])), [0, math.pi])
    close(space.plus(tensor([3.0, 3.0]), tensor([1.0, 1.0])), [4.0, 4.0])
