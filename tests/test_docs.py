"""The Python in the README and the manual runs, and their links lead somewhere."""

import doctest
import re
from pathlib import Path

import matplotlib
import pytest
import torch

import torchsmooth as ts

ROOT = Path(__file__).resolve().parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_the_code_runs(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    with torch.random.fork_rng():
        for block in blocks(name):
            exec(compile(block, name, "exec"), names)
    assert names["ts"] is ts


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: torchsmooth\.(\w+)", PAGES["reference.md"].read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(ts.__all__)


def test_the_examples_of_the_docstrings_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for module in ts, ts.models:
        for name in module.__all__:
            text, names = getattr(module, name).__doc__, {"ts": ts, "torch": torch}
            runner.run(parser.get_doctest(text, names, name, None, 0))
    assert runner.tries > 30 and not runner.failures
