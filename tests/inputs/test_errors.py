"""Bad input: the error names the argument, what was expected and what came."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, MultivariateNormal, Poisson

import torchsmooth as ts
from tests.support import NAN, WALK_Y, curved, same, walk

Y = torch.zeros(4, 6, 2)
COUNTS = ts.Likelihood(lambda z: Poisson(z.exp()))


def controlled(**changes):
    return curved(dynamics=lambda x, u: x + u, **changes)


def written(x):
    out = torch.zeros(2)
    out[0] = x[0]
    return out


def overwriting(x):
    x[0] = 7
    return x


CALLS = {
    r"y: expected shape \(\.\.\., T, m\).*got \(\)": lambda: ts.smooth(walk(), 1.0),
    r"y: expected shape.*got \(0, 1\)": lambda: ts.smooth(walk(), []),
    r"y: expected rows of one length.*lengths": lambda: ts.smooth(walk(), [[1], [1, 2]]),
    r"y: expected parts of one shape.*lengths": lambda: ts.smooth(curved(), [Y[0], Y[0, :3]]),
    r"y: expected a tensor.*got str": lambda: ts.smooth(walk(), "data.csv"),
    r"y: expected a tensor.*got NoneType": lambda: ts.smooth(walk(), None),
    r"y: expected a tensor.*column of datetime": lambda: ts.smooth(
        walk(), pd.DataFrame({"t": pd.date_range("2020", periods=3)})
    ),
    r"y: expected a dense real tensor": lambda: ts.smooth(curved(), 1j * Y),
    r"y: expected float32 or float64, got torch.float16": lambda: ts.smooth(curved(), Y.half()),
    r"observation: expected.*\(6,\).*y.*swapped.*got \(2,\)": lambda: ts.smooth(curved(), Y.mT),
    r"observation: expected.*y\[\.\.\., None\]": lambda: ts.smooth(walk(), Y[..., 0]),
    r"dynamics: expected.*\(2,\).*got \(1,\)": lambda: ts.smooth(
        curved(dynamics=lambda x: x[:1]), Y
    ),
    r"dynamics: expected.*got \(1, 2\)": lambda: ts.smooth(curved(dynamics=lambda x: x[None]), Y),
    r"dynamics: expected a function of one step.*\(2,\)": lambda: ts.smooth(
        curved(dynamics=nn.Linear(3, 2)), Y
    ),
    r"dynamics: expected a module or function, got Tensor": lambda: walk(dynamics=torch.eye(1)),
    r"dynamics: expected at most 2 required arguments, got 3": lambda: walk(
        dynamics=lambda x, u, t: x
    ),
    r"inputs: expected.*dynamics requires.*got None": lambda: ts.smooth(controlled(), Y),
    r"inputs: expected shape \(\.\.\., 6, p\).*got \(4, 5, 2\)": lambda: ts.smooth(
        controlled(), Y, Y[:, 1:]
    ),
    r"inputs: expected batch axes.*\(4,\), got \(3,\)": lambda: ts.smooth(controlled(), Y, Y[:3]),
    r"inputs: expected a number wherever dynamics.*NaN at row 2": lambda: ts.smooth(
        walk(dynamics=lambda x, u: x + u), WALK_Y, [NAN, 1, NAN]
    ),
    r"inputs: expected a number wherever observation_noise.*row 0": lambda: ts.smooth(
        walk(observation_noise=same), WALK_Y, [NAN, 1, 1]
    ),
    r"inputs: expected it on y's device, cpu, got meta": lambda: ts.smooth(
        controlled(), Y, Y.to("meta")
    ),
    r"prior_mean: expected it on y's device, meta, got cpu": lambda: ts.smooth(
        curved(), Y.to("meta")
    ),
    r"dynamics: expected its tensors on y's device": lambda: ts.smooth(
        curved(dynamics=nn.Linear(2, 2, device="meta")), Y
    ),
    r"lengths: expected integers from 1 to 6.*got \[7": lambda: ts.smooth(
        curved(), Y, lengths=[6, 7, 6, 6]
    ),
    r"lengths: expected integers.*got \[0": lambda: ts.smooth(curved(), Y, lengths=0),
    r"lengths: expected integers.*got \[2.5": lambda: ts.smooth(curved(), Y, lengths=2.5),
    r"lengths: expected integers.*bool": lambda: ts.smooth(curved(), Y, lengths=Y[:, 0, 0] == 0),
    r"lengths: expected batch axes.*got \(2,\)": lambda: ts.smooth(curved(), Y, lengths=[1, 2]),
    r"init: expected a shape.*\(4, 6, 2\), got \(2, 6\)": lambda: ts.smooth(
        curved(), Y, init=Y[0].T
    ),
    r"init: expected 'auto' or a trajectory, got 'zeros'": lambda: ts.smooth(
        curved(), Y, init="zeros"
    ),
    r"init: expected finite values.*nan": lambda: ts.smooth(walk(), WALK_Y, init=NAN),
    r"prior_mean: expected finite": lambda: walk(prior_mean=[NAN]),
    r"prior_mean: expected batch axes": lambda: ts.smooth(curved(prior_mean=Y[:3, 0]), Y),
    r"prior_cov: expected a number, vector, matrix or learnable": lambda: walk(prior_cov=same),
    r"prior_cov: expected a symmetric matrix, got": lambda: curved(prior_cov=[[1, 0.5], [0, 1]]),
    r"prior_cov: expected a symmetric": lambda: curved(prior_cov=[[1e12, 0.5], [0, 1e-12]]),
    r"process_noise: expected a positive semi-definite": lambda: curved(
        process_noise=[[1, 2], [2, 1]]
    ),
    r"process_noise: expected a positive semi": lambda: curved(
        process_noise=[[0, 1e-9], [1e-9, 1]]
    ),
    r"process_noise: expected no negative variance, got": lambda: curved(process_noise=[1, -1e-20]),
    r"process_noise: expected no negative.*at row 2": lambda: ts.smooth(
        walk(process_noise=same), WALK_Y, [-1, 1, -1]
    ),
    r"process_noise: expected a number, 2 variances.*\(3,\)": lambda: curved(
        process_noise=[1, 1, 1]
    ),
    r"process_noise: expected finite": lambda: walk(process_noise=math.inf),
    r"process_noise: expected a covariance.*got Likelihood": lambda: walk(process_noise=COUNTS),
    r"observation_noise: expected no negative variance": lambda: walk(observation_noise=-1),
    r"observation_noise: expected a number, 2 var": lambda: ts.smooth(
        curved(observation_noise=[1] * 3), Y
    ),
    r"observation_angles: expected indices of the 2.*\(2,\)": lambda: ts.smooth(
        curved(observation_angles=[2]), Y
    ),
    r"state_angles: expected a list of component indices": lambda: curved(
        state_angles=[False, True]
    ),
    r"model: expected a StateSpaceModel, got Tensor": lambda: ts.smooth(Y, curved()),
    r"method: expected one of 'auto', 'newton-ls'.*got 'newton'": lambda: ts.Smoother(
        walk(), method="newton"
    ),
    r"solver: expected one of .*'dense', got 1": lambda: ts.Smoother(walk(), solver=1),
    r"compile: expected one of 'auto', True, False, 'triton', got 1": lambda: ts.Smoother(
        walk(), compile=1
    ),
    r"on_failure: expected one of": lambda: ts.smooth(walk(), WALK_Y, on_failure="error"),
    r"starts: expected at least 1, got 0": lambda: ts.Smoother(walk(), starts=0),
    r"max_iterations: expected an integer, got 1.5": lambda: ts.Smoother(
        walk(), max_iterations=1.5
    ),
    r"tolerance: expected a finite number.*got -1": lambda: ts.Smoother(walk(), tolerance=-1),
    r"callback: expected a function": lambda: ts.Smoother(walk(), callback="runs"),
    r"options: expected some of starts.*got 'tol'": lambda: ts.Smoother(walk(), tol=1),
    r"curvature: expected one of": lambda: ts.smooth(walk(), WALK_Y).posterior("newton"),
    r"solver: expected at most 12,000 unknowns.*GB": lambda: ts.smooth(
        walk(), torch.zeros(10**5), solver="dense"
    ),
    r"compile: expected a model that can be compiled.*dynamics.*sort": lambda: ts.smooth(
        curved(dynamics=lambda x: x.sort().values), Y, compile=True
    ),
    r"dof: expected a positive.*got 0": lambda: ts.StudentT(1, 0),
    r"threshold: expected a positive": lambda: ts.Huber(1, -1),
    r"scale: expected a number or 2": lambda: ts.smooth(
        curved(observation_noise=ts.Huber([1] * 3, 1)), Y
    ),
    r"y: expected values in the support of Poisson.*got -1 at row 1": lambda: ts.smooth(
        walk(observation_noise=COUNTS), [1, -1]
    ),
    r"y: expected values in the support of Bernoulli": lambda: ts.smooth(
        walk(observation_noise=ts.Likelihood(lambda z: Bernoulli(logits=z))), [2]
    ),
    r"observation_noise: expected a Gaussian.*'ipls'": lambda: ts.smooth(
        walk(observation_noise=COUNTS), [1], method="ipls"
    ),
    r"observation_noise: expected a Gaussian.*kalman_filter": lambda: ts.kalman_filter(
        walk(observation_noise=COUNTS), [1]
    ),
    r"observation_noise: expected.*Distribution, got Tensor": lambda: ts.smooth(
        walk(observation_noise=ts.Likelihood(same)), [1]
    ),
    r"y: expected each row to be observed whole or not at all.*row 0": lambda: ts.smooth(
        curved(observation_noise=ts.Likelihood(lambda z: MultivariateNormal(z, torch.eye(2)))),
        [[1.0, NAN]],
    ),
    r"observation_angles: expected none with a Likelihood": lambda: ts.smooth(
        walk(observation_noise=COUNTS, observation_angles=[0]), [1]
    ),
    r"starts: expected 1 with method='eks'": lambda: ts.Smoother(walk(), method="eks", starts=2),
    r"init: expected 'auto' with method='eks'": lambda: ts.smooth(
        walk(), [1], method="eks", init=0
    ),
    r"initial: expected a positive definite": lambda: ts.LearnableCovariance([1, 0]),
    r"substeps: expected at least 1": lambda: ts.discretize(same, 0.1, 0),
    r"steps: expected at least 1": lambda: walk().simulate(0),
    r"model: expected a parameter that requires a gradient": lambda: ts.fit(walk(), WALK_Y),
}


@pytest.mark.parametrize("text", CALLS)
def test_message(text):
    with pytest.raises((ValueError, TypeError), match=text):
        CALLS[text]()


FUNCTIONS = {
    "branch": (lambda x: x if x[0] > 0 else -x, r"torch\.where"),
    "item": (lambda x: x * x[0].item(), r"\.item\(\)"),
    "math": (lambda x: x * math.sin(x[0]), r"torch functions"),
    "tensor": (lambda x: torch.tensor([x[0], x[1]]), r"torch\.stack"),
    "numpy": (np.sin, "NumPy"),
    "detached numpy": (lambda x: torch.from_numpy(np.sin(x.detach().numpy())), "NumPy"),
    "dropout": (nn.Dropout(), r"dropout.*\.eval\(\)"),
    "batch norm": (nn.BatchNorm1d(2), r"batch norm.*\.eval\(\)"),
    "write": (written, r"torch\.stack"),
    "overwrite": (overwriting, r"torch\.stack"),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_that_cannot_be_transformed_is_told_how(name, path):
    function, advice = FUNCTIONS[name]
    model = curved(dynamics=function)
    before, random = {k: v.clone() for k, v in model.state_dict().items()}, torch.get_rng_state()
    with pytest.raises(ValueError, match=f"dynamics: expected.*{advice}"):
        ts.smooth(model, Y, **path)
    torch.testing.assert_close(dict(model.state_dict()), before)
    assert torch.equal(random, torch.get_rng_state())


def test_dropout_is_refused_after_it_worked_in_eval_mode():
    model = curved(dynamics=nn.Dropout()).eval()
    assert ts.smooth(model, Y, compile=True).converged.all()
    with pytest.raises(ValueError, match="dropout"):
        ts.smooth(model.train(), Y, compile=True)
