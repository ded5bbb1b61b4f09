"""The written-out derivatives of the ready parts, against autograd through their `forward`."""

import pytest
import torch

import torchsmooth as ts
from tests.support import NAN, close, randn, seeded
from torchsmooth._api.surroundings import enter
from torchsmooth._cost.closed_form import closed_form
from torchsmooth._cost.terms import call
from torchsmooth._engines.evaluator import Evaluator

QUESTIONS = "cost", "gauss_newton", "for_filter", "newton", "missed"
PLACES = [[0.0, 0.0], [1.0, -2.0], [3.0, 0.5]]
RATES = [0.0, 1e-200, 1e-9, 1e-3, 0.399, 0.401, -3.0, 20.0]


def turning(noise=(0.1, 0.2, 0.3), motion=None, sensor=None):
    parts = motion or ts.models.CoordinatedTurn(0.5), sensor or ts.models.Bearings(PLACES)
    angles = {"state_angles": [4], "observation_angles": [0, 1, 2]}
    return ts.StateSpaceModel(*parts, 0.1, noise, [0.3] * 5, 1, **angles)


def drifting(dimensions, noise=0.1):
    sensor = ts.models.Ranges(torch.tensor([[0, 0, 0], [1, -2, 1], [3, 1, 2]])[:, :dimensions])
    motion = ts.models.ConstantVelocity(2, dimensions)
    return ts.StateSpaceModel(motion, sensor, 0.1, noise, [0.3] * 2 * dimensions, 1)


def problem_of(model):
    with enter(model, randn(2, 3), None, None) as entered:
        return entered.problem


def rows_for(problem, term, question):
    size = problem.shape[2]
    values = torch.randn(5, len(RATES), size, dtype=torch.float64, generator=seeded())
    arrays = dict(zip(("x", "previous", "origin", "change", "costate"), values, strict=True))
    arrays["previous"][:, -1] = values.new_tensor(RATES)
    if torch.__version__ >= "2.7":  # before, autograd's atan2 has no derivative there
        arrays["x"][0] = arrays["origin"][1] = 0  # on a sensor
    arrays |= {"y": randn(len(RATES), 3), "inputs": problem.inputs[0]}
    arrays["y"][2, 1] = NAN
    arrays["noise_numbers"] = problem.noise_numbers[0]
    return [arrays[name] for name in term.reads(question)]


def check(problem, term, written_out):
    for question in QUESTIONS:
        rows = rows_for(problem, term, question)
        with torch.no_grad():
            assert (closed_form(term, question, rows[0]) is not None) == written_out
            found = Evaluator(problem.terms)(term, question, rows)
        expected = call(term, question, rows)
        for share in found, expected:  # which entries a NaN spreads to does not matter
            if "curvature" in share:
                share["curvature"][share["curvature"].isnan().flatten(1).any(1)] = NAN
        torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-11, equal_nan=True)


MODELS = {
    "turn": turning,
    "student": lambda: turning(ts.StudentT(0.5, 4)),
    "line": lambda: drifting(1),
    "huber": lambda: drifting(2, ts.Huber(0.5, 1.0)),
    "space": lambda: drifting(3),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_answer_is_that_of_autograd(name):
    problem = problem_of(MODELS[name]())
    check(problem, problem.terms.transition, True)
    check(problem, problem.terms.observation, True)


def test_tensors_that_stand_in_for_the_sensors_are_used():
    problem = problem_of(turning())
    check(problem, problem.terms.observation.replacing(iter([randn(3, 2)])), True)


class Damped(ts.models.CoordinatedTurn):
    def forward(self, x):
        return 0.9 * super().forward(x)


def changed(how):
    motion = ts.models.CoordinatedTurn(0.5)
    how(motion)
    return motion


@pytest.mark.parametrize(
    "motion",
    [
        Damped(0.5),
        ts.models.CoordinatedTurn(torch.tensor(0.5)),
        changed(lambda part: part.register_forward_hook(lambda _, __, x: 2 * x)),
        changed(lambda part: part.register_forward_pre_hook(lambda _, x: 2 * x[0])),
        changed(lambda part: setattr(part, "forward", lambda x: x.sin())),
    ],
)
def test_a_changed_part_is_left_to_autograd(motion):
    problem = problem_of(turning(motion=motion))
    check(problem, problem.terms.transition, False)


def test_correlated_noise_is_left_to_autograd():
    problem = problem_of(turning(torch.eye(3) + 0.5))
    check(problem, problem.terms.observation, False)


def test_a_solve_and_its_gradient_are_those_of_plain_functions():
    motion, sensor = ts.models.CoordinatedTurn(0.1), ts.models.Bearings(PLACES)
    sensor.sensors.requires_grad_()
    y = turning(0.01, motion, sensor).simulate(12, (2,), generator=seeded())[1].detach()

    def solved(*parts):
        result = ts.smooth(turning(0.01, *parts), y.double(), compile=False)
        return result.mean, result.std, *torch.autograd.grad(result.mean.sum(), sensor.sensors)

    pairs = zip(
        solved(motion, sensor), solved(lambda x: motion(x), lambda x: sensor(x)), strict=True
    )
    for found, expected in pairs:
        close(found, expected, 1e-6)
