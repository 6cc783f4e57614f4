"""Printing and files that are in the way cost no result."""

import errno
import io
import os
import sys
from pathlib import Path

import pandas as pd
import pytest

from mixzoo import inference
from mixzoo.cli import main
from mixzoo.data import load

FIT = "fit table.csv --components 2 --method em --verbose --out results"
RESULTS = ["fit.nc", "memberships.csv", "parameters.csv", "report.html"]


@pytest.fixture(autouse=True)
def table(run, without_reports):
    frame = load("faithful").set_axis(["Δt", "waiting"], axis="columns")
    frame.assign(id=[f"α{number}" for number in range(272)]).to_csv("table.csv", index=False)


def exit_code(line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code or 0


def test_output_in_a_code_page_loses_no_file_and_no_letter(monkeypatch):
    def printed(line):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
        assert exit_code(line) == 0
        return sys.stdout.buffer.getvalue()

    assert rb"means[0, \u0394t]" in printed(FIT + " --parameters")
    assert sorted(os.listdir("results")) == RESULTS
    assert pd.read_csv(io.BytesIO(printed("predict results table.csv")))["id"][0] == "α0"


@pytest.mark.parametrize("code", [errno.EPIPE, errno.ENOSPC])
def test_all_files_are_written_before_anything_is_printed_which_cannot_fail(monkeypatch, code):
    class Broken(io.StringIO):
        def write(self, text):
            seen.append(sorted(os.listdir("results")))
            raise OSError(code, os.strerror(code))

    seen = []
    monkeypatch.setattr(sys, "stdout", Broken())
    assert exit_code(FIT) == 0
    assert seen[0] == RESULTS


@pytest.fixture
def lock(monkeypatch):
    """As Windows does to a file that is open in Excel."""
    locked = set()
    replace = os.replace

    def unless_locked(source, target):
        if {Path(source), Path(target)} & locked:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_locked)
    return locked.add


def test_a_folder_that_cannot_be_written_is_found_before_the_fit(run, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    monkeypatch.setattr("mixzoo.inference.fit", lambda *_, **__: pytest.fail("It was fitted."))
    code, _, errors = run(FIT)
    assert code == 1
    assert "cannot be written. Choose another" in errors
    assert not Path("results").exists()


def test_a_file_that_is_locked_costs_neither_fit(run, lock, monkeypatch):
    def fit(*arguments, whole=inference.fit, **keywords):
        lock(Path("results/memberships.csv"))
        return whole(*arguments, **keywords)

    run(FIT)
    monkeypatch.setattr(inference, "fit", fit)
    code, out, errors = run(f"{FIT} --force --components 3")
    assert code == 1
    assert "set apart by" in out
    assert "memberships.csv could not be written (Access is denied)" in errors
    assert f"The new ones stay in {Path('results/.mixzoo-new')}" in errors
    for folder, width in [("results", 4), ("results/.mixzoo-new", 5)]:
        assert set(RESULTS) <= set(os.listdir(folder))
        assert pd.read_csv(f"{folder}/memberships.csv").shape == (272, width)


def test_the_commands_advice_names_a_flag(run):
    Path("marks.csv").write_text("a;b\n1,250;2\n3,500;4\n")
    assert "Name the decimal mark with --decimal.\n" in run("inspect marks.csv")[2]


def test_flags_that_a_saved_fit_has_no_use_for_are_named(run):
    run(FIT)
    assert "--text-column" in run("predict results table.csv --text-column id")[2]
    assert "no file of data is named: --decimal" in run("resume results --decimal ,")[2]
