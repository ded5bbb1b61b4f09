"""Whole solves by the source that a GPU gets, against the CPU's tensor path."""

import pytest
import torch

import torchsmooth as ts
from scripts.benchmarks import problems
from tests.support import INF, NAN, close, curved, randn, seeded, walk
from torchsmooth._compiler.backends.triton import backend, launch
from torchsmooth._engines import device_route
from torchsmooth._engines.device import DeviceEngine
from torchsmooth._engines.float32 import outgrows_float32
from torchsmooth._engines.route import choose_route
from torchsmooth._inputs.read import read_call
from torchsmooth._model.model import parts_of


def bent(**changes):
    return walk(**{"dynamics": lambda x: x + 0.3 * x.sin(), "prior_mean": [0.4], **changes})


def poisson(z):
    return torch.distributions.Poisson(z.exp())


MODELS = {
    "correlated": lambda: curved(process_noise=[[0.3, 0.1], [0.1, 0.2]]),
    "constrained": lambda: curved(process_noise=[0, 0.2]),
    "angles": lambda: bent(state_angles=[0], observation_angles=[0], prior_mean=[3.0]),
    "inputs": lambda: bent(dynamics=lambda x, u: x.sin() + u, process_noise=lambda u: u[0] ** 2),
    "student": lambda: bent(observation_noise=ts.StudentT(1.0, 4)),
    "huber": lambda: bent(observation_noise=ts.Huber(1.0, 0.5)),
    "counts": lambda: bent(observation_noise=ts.Likelihood(poisson)),
    "linear": walk,
}


def outputs(model, y, inputs=None, **options):
    y = y.clone().requires_grad_()
    result = ts.smooth(model, y, inputs, on_failure="ignore", **options)
    with torch.no_grad():
        cov, likelihood = result.cov, result.log_likelihood
    slope = torch.autograd.grad(result.mean.square().sum() + result.cost.sum(), y)[0]
    estimate = result.mean * result.converged[:, None, None]  # a failure's mean is no estimate
    return result, [estimate, result.cost, cov, likelihood, slope]


def agree(model, y, *inputs, tolerance=1e-8, **options):
    result, found = outputs(model, y, *inputs, compile="triton", **options)
    reference, expected = outputs(model, y.double(), *inputs, compile=False, **options)
    assert "Triton" in repr(result) and "Triton" not in repr(reference)
    assert torch.equal(result.status, reference.status)
    for actual, wanted in zip(found, expected, strict=True):
        close(actual, wanted, tolerance, y.dtype)
    assert result.mean.is_contiguous() and found[2].is_contiguous()
    return result


@pytest.mark.parametrize("name", MODELS)
def test_a_ragged_batch_with_gaps_and_a_failure(name, trusting):
    model = MODELS[name]()
    inputs = [1 + 0.2 * randn(3, 3, 1)] if name == "inputs" else []
    y = model.simulate(3, (3,), *inputs, generator=seeded())[1]
    y[0, 1], y[2, 0] = NAN, INF
    result = agree(model, y, *inputs, lengths=[3, 2, 3])
    assert result.converged.tolist() == [True, True, False]


@pytest.mark.parametrize("method", ["newton-ls", "newton-tr", "eks"])
def test_other_methods(method, trusting):
    y, options = randn(2, 2, 1), {"method": method, "max_iterations": 3, "on_failure": "ignore"}
    found, expected = (ts.smooth(bent(), y, compile=c, **options) for c in ("triton", True))
    close(found.mean, expected.mean)
    close(found.history.damping, expected.history.damping)


def test_lanes_that_part_programs_that_take_turns_and_launches_that_end(trusting, monkeypatch):
    monkeypatch.setattr(launch, "_MOST_PROGRAMS", 1)
    monkeypatch.setattr(backend, "_ROWS_A_LAUNCH", 20)
    model, y = bent(observation=lambda x: x**3, observation_noise=0.1), 3 * randn(35, 2, 1)
    options = {"init": 0.3 * y.sign(), "max_iterations": 4, "on_failure": "ignore"}
    found, expected = (ts.smooth(model, y, compile=c, **options) for c in ("triton", True))
    assert expected.history.step_size.min() < 1 == expected.history.step_size.max()
    assert len(trusting) > 4
    close(found.mean, expected.mean)
    close(found.history.step_size, expected.history.step_size)


def test_a_callback_and_a_saddle_hand_over_to_python(trusting):
    model = walk(observation=torch.square, observation_noise=0.1)
    y, seen = torch.ones(1, 1, dtype=torch.float64), []
    found = ts.smooth(model, y, init=[[0.0]], compile="triton", callback=seen.append)
    assert found.converged and len(seen) == len(found.history)
    close(found.mean.abs(), [0.95**0.5])


def test_float32_items_get_float32_or_float64_kernels_as_each_needs(trusting):
    y = torch.stack([randn(3, 1), 1e5 + randn(3, 1)]).float()
    model = bent()
    assert "float32" in repr(agree(model, y[:1], tolerance=1e-4)).splitlines()[1]
    assert {one.source.dtype for one in trusting} == {torch.float32}
    prior = y[:, 0], torch.ones(2, 1, 1)
    result = ts.smooth(model, y, prior=prior, compile="triton")
    assert {one.source.dtype for one in trusting} == {torch.float32, torch.float64}
    expected = ts.smooth(model, y.double(), prior=prior, compile=False)
    close(result.cost, expected.cost, 1e-5, torch.float32)


def test_the_kernel_judges_float32_as_the_tensor_path_does(launches, new_process):
    model = curved(observation=lambda x, u: (x + u) - u, observation_noise=0.01)
    y, offsets = randn(4, 3, 2).float(), torch.tensor([0.0, 0.0, 1e4, 0.0])
    x = y * torch.tensor([1.0, 1e4, 1.0, 1.0])[:, None, None]
    call = read_call(parts_of(model), x + 0.5, offsets[:, None, None], None, None, None, y.device)
    engine = choose_route(call.problem, "auto", "triton").engine
    lost, unsure = engine.screen(x)
    assert lost.tolist() == [False, True, False, False]
    assert unsure.tolist() == [False, False, True, False]
    assert torch.equal(lost | unsure, outgrows_float32(engine, x))


def test_loads_of_neighbouring_lanes_are_neighbours(trusting, monkeypatch):
    strides, original = {}, launch.launch

    def spy(source, count, steps, arrays, *further):
        strides.update({name: located[1] for name, located in arrays.items()})
        original(source, count, steps, arrays, *further)

    monkeypatch.setattr(launch, "launch", spy)
    ts.smooth(walk(), randn(3, 2, 1), compile="triton")
    assert {strides[name] for name in ("x", "costate", "change", "new_costate", "y")} == {1}


@pytest.mark.parametrize("fault", ["wrong numbers", "no compiler"])
def test_a_faulty_kernel_is_never_used(fault, launches, new_process, monkeypatch, recwarn):
    original = launch.function_of

    def faulty(text, interpreted):
        if "patience" not in text:  # all but the loop itself works
            return original(text, interpreted)
        if fault == "no compiler":
            raise OSError("ptxas is missing")
        return original(text.replace("tl.sin(", "tl.cos("), interpreted)

    monkeypatch.setattr(launch, "function_of", faulty)
    monkeypatch.setattr("torchsmooth._engines.route._is_for_triton", lambda *_: True)
    monkeypatch.setattr(device_route, "_WORTH_COMPILING", 0)
    model, y = bent(), randn(2, 3, 1)
    results = [ts.smooth(model, y) for _ in range(2)]
    assert ["tensor path" in str(w.message) for w in recwarn] == [True]
    with pytest.raises(ValueError, match=r"compile: expected.*(ptxas|other numbers)"):
        ts.smooth(model, y, compile="triton")
    monkeypatch.undo()
    for result in results:
        assert "tensor path (not compiled" in repr(result) and "(Triton" not in repr(result)
        close(result.mean, ts.smooth(model, y, compile=False).mean)


def test_sound_kernels_pass_their_first_check(launches, new_process, monkeypatch):
    checked, accepts = set(), DeviceEngine.accepts

    def spy(engine, key, *rest):
        checked.add(key[0] if isinstance(key, tuple) else type(key).__name__)
        return accepts(engine, key, *rest)

    monkeypatch.setattr(DeviceEngine, "accepts", spy)
    agree(bent(), randn(2, 2, 1))
    assert checked == {"filter", "StagedStepper", "adjoint", "marginals"}


def test_it_says_why_it_cannot_run(launches):
    import triton

    with pytest.raises(ValueError, match="at most 12 states, not 13"):
        ts.smooth(walk(prior_mean=torch.zeros(13)), randn(2, 13), compile="triton")
    with pytest.raises(ValueError, match=r"solver: expected.*got 'parallel'"):
        ts.smooth(walk(), randn(2, 1), compile="triton", solver="parallel")
    triton.knobs.runtime.interpret = False
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        ts.smooth(walk(), randn(2, 1), compile="triton")


def test_auto_keeps_the_scan_for_few_long_trajectories(new_process):
    def suits(*shape):
        y = torch.zeros(*shape, 1)
        return device_route.suits_kernels(read_call(parts_of(walk()), y, *[None] * 4, y.device)[0])

    assert not suits(4, 10)  # nothing has earned the wait yet
    assert suits(4096, 500) and suits(4, 10) and not suits(4, 100_000)


def test_auto_makes_no_kernels_of_large_functions(launches, new_process, monkeypatch):
    monkeypatch.setattr("torchsmooth._engines.route._is_for_triton", lambda *_: True)
    monkeypatch.setattr(device_route, "_WORTH_COMPILING", 0)
    network, _, y = problems.network(2, steps=3)
    assert "tensor path" in repr(ts.smooth(network, y))
    weather, _, y = problems.lorenz96(2, steps=3, size=10)
    assert "operations needs compile=True" in repr(ts.smooth(weather, y))
    assert not launches
