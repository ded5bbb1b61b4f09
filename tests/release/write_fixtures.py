"""Record what a release stores and answers, in a new folder that is named after its version.

    PYTHONPATH=<a checkout of the release> python tests/release/write_fixtures.py

A folder that exists is never rewritten: it stands for files that users already have.
"""

import contextlib
import importlib
import json
import pickle
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path

import torch

import torchsmooth as ts

HERE = Path(__file__).resolve().parent


def used_logger(catalogue):
    """A logger that has seen two solves, in the relative directory `runs`."""
    logger = ts.TensorBoardLogger("runs", every=2)
    logger._log.directory = "runs"  # or the pickle would hold an absolute path
    for _ in range(2):
        ts.smooth(catalogue.MODELS["numbers"](), *catalogue.data("numbers"), callback=logger)
    logger.close()
    return logger


def write(folder, catalogue):
    models = {name: make() for name, make in catalogue.MODELS.items()}
    # Solve first, so that the pickles hold whatever a solve leaves on a model.
    answers = {name: catalogue.answers(model, name) for name, model in models.items()}
    smoothers = {name: ts.Smoother(model) for name, model in models.items()}
    objects = {
        "models": models,
        "smoothers": smoothers,
        "options": ts.Smoother(models["numbers"], **catalogue.OPTIONS, progress=True),
        "logged": ts.Smoother(models["numbers"], callback=used_logger(catalogue)),
    }
    states = {
        kind: {name: module.state_dict() for name, module in objects[kind].items()}
        for kind in ("models", "smoothers")
    }
    records = {
        "answers": answers,
        "interface": catalogue.interface(),
        "statuses": {status.name: status.value for status in ts.Status},
    }
    folder.mkdir()
    torch.save(states, folder / "state_dicts.pt")
    torch.save(objects, folder / "objects.pt")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    for name, record in records.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    project = tomllib.loads((Path(ts.__file__).parents[1] / "pyproject.toml").read_text())
    sys.path.insert(0, str(HERE.parents[1]))  # only now, so that torchsmooth is the release's
    catalogue = importlib.import_module("tests.release.catalogue")
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write(HERE / f"v{project['project']['version']}", catalogue)


if __name__ == "__main__":
    main()
