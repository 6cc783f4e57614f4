"""What a release promises: its names, its flags, its saved fits and its manual."""

import json
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main
from zoo import two_subjects

from mixzoo.cli import main
from mixzoo.cli.commands import app
from mixzoo.data import load
from mixzoo.diagnostics import check, report, summary
from mixzoo.inference import Fit

ROOT = Path(__file__).parents[1]
FOLDERS = ["data", "models", "inference", "diagnostics", "cli"]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
FIXTURES = sorted(ROOT.glob("tests/fixtures/*/*.nc"))


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(ROOT / "docs/generate.py")


def interface(generator):
    lines = [f"{one}.{line}" for one in FOLDERS[:-1] for line, _ in generator["entries"](one)]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [
            f"mixzoo {name} {flag}"
            for one in command.params
            for flag in one.opts + one.secondary_opts
        ]
    return lines


def test_the_public_names_signatures_and_flags_are_those_listed(generator):
    assert interface(generator) == (ROOT / "tests/interface.txt").read_text().splitlines()


def test_the_generated_pages_are_current(generator):
    for path, text in generator["pages"]().items():
        assert path.read_text("utf-8") == text, "Run make docs."


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_fit_of_a_released_format_opens_whole_and_predicts_as_it_did(path):
    result = Fit.load(path)
    known = json.loads(path.with_suffix(".json").read_text())
    rows = known["rows"] if result.model.textual else pd.DataFrame(known["rows"])
    assert result.method == known["method"]
    assert {
        name: sorted(group.data_vars) for name, group in result.idata.children.items()
    } == known["groups"]
    assert result.labels.tolist() == known["labels"]
    np.testing.assert_equal(
        {name: one.tolist() for name, one in result.params.items()}, known["params"]
    )
    np.testing.assert_allclose(result.predict_proba(rows), known["predict_proba"], atol=1e-8)
    np.testing.assert_allclose(result.log_prob(rows), known["log_prob"], rtol=1e-8)
    assert len(summary(result))
    assert check(result).ok == known["ok"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]


def examples(page):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    return [block for block in blocks if not block[1].startswith("make ")]


RELEASED = sorted(ROOT.glob("tests/released/*/*.md"))
"""The examples of each release's manual, as far as they differ. These files are never edited."""
EDITED = [page for page in PAGES if examples(page) not in [[], *map(examples, RELEASED)]]


@pytest.mark.every_run
@pytest.mark.parametrize("page", RELEASED + EDITED, ids=lambda one: f"{one.parent.name}-{one.stem}")
def test_a_pages_examples_run_without_a_fit_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in {"table": "faithful", "new": "faithful", "penguins": "penguins"}.items():
        load(data).to_csv(f"{name}.csv", index=False)
    pd.DataFrame({"answer": two_subjects(60)}).to_csv("survey.csv", index=False)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^mixzoo (.*)", code, re.MULTILINE) if language == "sh" else ():
            with pytest.raises(SystemExit) as stop:
                main(shlex.split(line, comments=True))
            assert not stop.value.code, line


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.unoptimised
@pytest.mark.every_run
def test_a_fit_of_a_released_format_goes_on_from_its_saved_state(path):
    result = Fit.load(path)
    if result.objective.ndim == 2:
        further = result.resume(num_samples=2).objective
        np.testing.assert_array_equal(further[:, :-2], result.objective)
    else:
        assert result.resume(max_iter=2).objective[-1] >= result.objective[-1] - 1e-6


def test_the_report_of_an_older_fit_describes_the_cells_that_it_holds(tmp_path):
    result = Fit.load(ROOT / "tests/fixtures/format-2/command-table.nc")
    page = report(result, tmp_path / "report.html").read_text("utf-8")
    assert "x 100%" in page
