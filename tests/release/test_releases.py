"""What each release stored still opens and gives the same answers, and its calls still work."""

import functools
import json
import pickle
from pathlib import Path

import pytest
import torch

import torchsmooth as ts
from tests.release import catalogue
from tests.support import close

RELEASES = sorted(Path(__file__).parent.glob("v[0-9]*"))
releases = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
formats = pytest.mark.parametrize("file", ["objects.pt", "objects.pickle"])


def read(release, name):
    return json.loads((release / f"{name}.json").read_text())


cases = pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, id=f"{release.name}-{name}")
        for release in RELEASES
        for name in read(release, "answers")
    ],
)


@functools.cache
def objects(path):
    if path.suffix == ".pt":
        return torch.load(path, weights_only=False)
    return pickle.loads(path.read_bytes())


def check_answers(model, release, name):
    found = catalogue.answers(model, name)
    for key, expected in read(release, "answers")[name].items():
        close(catalogue.double(found[key]), expected, 1e-7)


@cases
def test_a_state_dict_restores_the_answers(release, name):
    states = torch.load(release / "state_dicts.pt", weights_only=True)
    model = catalogue.MODELS[name]()
    for kind, module in (("models", model), ("smoothers", ts.Smoother(model))):
        for value in module.state_dict().values():
            value.fill_(torch.nan)
        module.load_state_dict(states[kind][name])
        torch.testing.assert_close(module.state_dict(), states[kind][name], rtol=0, atol=0)
    check_answers(model, release, name)


@formats
@cases
def test_a_pickle_gives_the_answers(release, name, file):
    stored = objects(release / file)
    model, smoother = stored["models"][name], stored["smoothers"][name]
    check_answers(model, release, name)
    assert repr(model) == repr(catalogue.MODELS[name]())
    mean = smoother(*catalogue.data(name))
    close(mean, read(release, "answers")[name]["mean"], 1e-4)
    if parameters := list(smoother.parameters()):
        assert all(g.isfinite().all() for g in torch.autograd.grad(mean.sum(), parameters))


@formats
@releases
def test_a_pickled_smoother_keeps_its_options(release, file):
    smoother = objects(release / file)["options"]
    assert repr(smoother) == repr(ts.Smoother(smoother.model, **catalogue.OPTIONS, progress=True))
    result = smoother.smooth(*catalogue.data("numbers"))
    assert "newton-tr, tensor path, dense solver" in repr(result)
    close(result.mean, read(release, "answers")["numbers"]["mean"], 1e-5)


@formats
@releases
def test_a_pickled_logger_carries_on(release, file, tmp_path, monkeypatch):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    monkeypatch.chdir(tmp_path)
    mean = objects(release / file)["logged"](*catalogue.data("numbers"))
    close(mean, read(release, "answers")["numbers"]["mean"], 1e-4)
    events = EventAccumulator(str(tmp_path / "runs")).Reload()
    assert [event.step for event in events.Scalars("training/cost")] == [2]
    assert events.Scalars("solve/cost")[0].step > 1


@releases
@pytest.mark.filterwarnings("ignore::torchsmooth.ConvergenceWarning")
def test_every_call_that_worked_still_works(release):
    now = catalogue.interface()
    for name, parameters in read(release, "interface").items():
        assert name in now
        if parameters is not None:
            old = {parameter[0] for parameter in parameters}
            kept = [parameter for parameter in now[name] if parameter[0] in old]
            assert sorted(kept, key=keyword_name) == sorted(parameters, key=keyword_name), name
            for added, kind, default in now[name]:
                optional = kind == "VAR_KEYWORD" or (kind == "KEYWORD_ONLY" and default is not None)
                assert added in old or optional, name


def keyword_name(parameter):
    """A key that sorts the keyword-only parameters, and leaves the order of the others."""
    name, kind, _ = parameter
    return name if kind == "KEYWORD_ONLY" else ""


@releases
def test_status_codes_keep_their_numbers(release):
    stored = read(release, "statuses")
    assert {name: ts.Status[name].value for name in stored} == stored


def test_a_pickled_history_opens():
    """That of the scalar random walk on y = (1, 2), whose least cost is 7 / 10."""
    history = pickle.loads((Path(__file__).parent / "v0.1.0" / "history.pickle").read_bytes())
    close(history.cost[-1], 0.7)
