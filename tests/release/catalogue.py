"""One model for every kind of part, and what is recorded about a release.

Stored pickles name the functions of this module, so none may be renamed or changed. Add new cases
under new names.
"""

import inspect
import math

import torch
from torch import nn

import torchsmooth as ts

SENSORS = [[-4.0, 1.0], [3.0, -5.0]]
FULL = [[0.5, 0.1], [0.1, 0.3]]
OPTIONS = {
    "starts": 2,
    "method": "newton-tr",
    "solver": "dense",
    "compile": False,
    "max_iterations": 50,
    "tolerance": 1e-12,
    "on_failure": "raise",
}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def learned(values):
    return nn.Parameter(double(values))


def swing(x):
    return torch.stack([x[0] + 0.2 * x[1], 0.9 * x[1] - 0.2 * x[0].sin()])


def pushed(x, u):
    return swing(x) + u[1]


def position(x):
    return x[:2]


def time_step(u):
    return u[0]


def counts(z):
    return torch.distributions.Poisson(z.exp())


def _model(**changes):
    parts = {"dynamics": swing, "observation": position, "process_noise": 0.3}
    parts |= {"observation_noise": 0.5, "prior_mean": [0.5, -0.5], "prior_cov": 2.0}
    return ts.StateSpaceModel(**parts | changes)


def _constants(convert):
    return _model(
        process_noise=convert(FULL),
        observation_noise=convert([0.5, 0.7]),
        prior_mean=convert([0.5, -0.5]),
        prior_cov=convert(2.0),
    )


def _layers():
    layer = nn.Linear(2, 2).double()
    layer.weight, layer.bias = learned(FULL), learned([0.1, -0.2])
    return _model(dynamics=nn.Sequential(layer, nn.Tanh()), observation=nn.Identity())


def _tracker(motion, intensities, **changes):
    start = [1.0, 1.0, 0.5, -0.5, 0.1][: 3 + len(intensities)]
    noise = motion.process_noise(*intensities)
    return _model(dynamics=motion, process_noise=noise, prior_mean=start, **changes)


MODELS = {
    "numbers": lambda: _constants(lambda values: values),
    "tensors": lambda: _constants(double),
    "parameters": lambda: _constants(learned),
    "layers": _layers,
    "learnable covariances": lambda: _model(
        process_noise=ts.LearnableCovariance(FULL),
        observation_noise=ts.LearnableCovariance([0.5, 0.7]),
        prior_cov=ts.LearnableCovariance(2.0),
    ),
    "noise from inputs": lambda: _model(process_noise=time_step, observation_noise=time_step),
    "student": lambda: _model(observation_noise=ts.StudentT(1.5, 4.0)),
    "learned student": lambda: _model(
        observation_noise=ts.StudentT(learned([1.5, 2.0]), double(4.0))
    ),
    "huber": lambda: _model(observation_noise=ts.Huber(0.7, 1.0)),
    "learned huber": lambda: _model(observation_noise=ts.Huber(double([0.7, 0.9]), learned(1.0))),
    "likelihood": lambda: _model(observation_noise=ts.Likelihood(counts)),
    "discretize": lambda: _model(dynamics=ts.discretize(swing, 0.2, substeps=2)),
    "discretize, learned step": lambda: _model(dynamics=ts.discretize(swing, learned(0.2))),
    "discretize, controlled": lambda: _model(dynamics=ts.discretize(pushed, 0.2)),
    "discretize, timed": lambda: _model(dynamics=ts.discretize(swing, time_step)),
    "velocity": lambda: _tracker(ts.models.ConstantVelocity(0.5), [0.4]),
    "velocity, timed": lambda: _tracker(ts.models.ConstantVelocity(time_step), [learned(0.4)]),
    "turn": lambda: _tracker(ts.models.CoordinatedTurn(0.5), [0.4, 0.01]),
    "turn, timed": lambda: _tracker(ts.models.CoordinatedTurn(time_step), [0.4, learned(0.01)]),
    "bearings": lambda: _model(
        observation=ts.models.Bearings(SENSORS), observation_noise=4.0, observation_angles=[0, 1]
    ),
    "ranges": lambda: _model(observation=ts.models.Ranges(learned(SENSORS)), observation_noise=9.0),
    "state angles": lambda: _model(state_angles=[0], prior_mean=[0.5 + 2 * math.pi, -0.5]),
}
_WITH_INPUTS = ("noise from inputs", "discretize, controlled")


def data(name):
    """`(y, inputs)` for the model of this name."""
    y = double([[1.0, 0.0], [2.0, math.nan], [1.0, 1.0], [3.0, 0.0]])
    inputs = double([[0.2, 0.1], [0.3, -0.2], [0.1, 0.4], [0.4, 0.0]])
    return y, inputs if name in _WITH_INPUTS or name.endswith("timed") else None


def answers(model, name):
    """What a model says about its data, as lists."""
    result = ts.smooth(model, *data(name), compile=False, tolerance=0)
    assert result.converged
    return {key: getattr(result, key).tolist() for key in ("mean", "std", "cost", "log_likelihood")}


def interface():
    """{public name: its parameters as [name, kind, default], or None if it is not called}."""
    model, (y, _) = _model(), data("numbers")
    result = ts.smooth(model, y)
    owners = {name: getattr(ts, name) for name in ts.__all__}
    for name in [name for name, owner in owners.items() if inspect.ismodule(owner)]:
        module = owners.pop(name)
        owners |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    found = {name: _parameters(owner) for name, owner in owners.items()}
    owners |= {
        "result": result,
        "posterior": result.posterior(),
        "history": result.history,
        "record": result.history[0],
        "filtered": ts.kalman_filter(model, y),
        "report": ts.fit(MODELS["learnable covariances"](), y, steps=1),
    }
    found["Smoother.forward"] = _parameters(ts.Smoother.forward)
    not_ours = {*dir(nn.Module()), *dir(int), *dir(tuple), *dir(Exception)}
    undocumented = {"bind", "failures"}
    for name, owner in owners.items():
        for member in dir(owner):
            if not member.startswith("_") and member not in not_ours | undocumented:
                found[f"{name}.{member}"] = _parameters(getattr(owner, member))
    return found


def _parameters(value):
    is_class = isinstance(value, type) and not issubclass(value, int | Exception)
    if not (is_class or inspect.isfunction(value) or inspect.ismethod(value)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]
