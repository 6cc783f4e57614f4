"""A folder of results holds one whole fit, whatever happens to the commands that write it."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from mixzoo import inference
from mixzoo.cli.saving import folders
from mixzoo.data import load
from mixzoo.inference import Fit

QUICK = "--method em --num-restarts 1 --out out"
OLD = f"fit table.csv --components 3 --class-covariates age --outcomes sleep {QUICK}"
NEW = f"fit table.csv --components 2 --columns eruptions,waiting --force {QUICK}"
OF_NEW = ["fit.nc", "memberships.csv", "notes.txt", "parameters.csv", "report.html"]
STEPS = ("replace", "rename", "mkdir", "rmdir", "unlink", "fsync")
"""The calls by which a command changes what is on the disk."""


@pytest.fixture
def earlier(run, without_reports):
    """The files of an earlier fit, with one of the user's."""
    rng = np.random.default_rng(0)
    others = {name: rng.normal(size=272) for name in ("age", "sleep")}
    load("faithful").assign(**others).to_csv("table.csv", index=False)
    assert run(OLD)[0] == 0
    Path("out/notes.txt").write_text("mine")
    return contents()


def contents():
    return {path.name: path.read_bytes() for path in Path("out").glob("[!.]*")}


def which_fit(run, earlier):
    """Say which fit the next commands find in the folder, after checking that it is whole."""
    code, predicted, _ = run("predict out table.csv")
    assert code == 0
    assert run("report out --out again.html --force")[0] == 0
    assert predicted == Path("out/memberships.csv").read_text()
    if len(Fit.load("out/fit.nc").params["weights"]) == 3:
        assert contents() == earlier
        return "old"
    assert sorted(contents()) == OF_NEW
    assert {name for name in OF_NEW if contents()[name] == earlier[name]} == {"notes.txt"}
    return "new"


@pytest.mark.every_run
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_an_exception_at_any_step_of_saving_leaves_one_whole_fit(run, earlier, monkeypatch, error):
    def fail_at(step, patch):
        calls = count()

        def failing(call):
            def wrapper(*arguments, **keywords):
                if is_saving and next(calls) == step:
                    raise error
                return call(*arguments, **keywords)

            return wrapper

        def replacing(*arguments, whole=folders.Folder.replacing):
            is_saving.append(True)
            return whole(*arguments)

        is_saving = []
        patch.setattr(folders.Folder, "replacing", replacing)
        for name in STEPS:
            patch.setattr(os, name, failing(getattr(os, name)))
        return calls

    shutil.copytree("out", "pristine")
    found = []
    for step in count():
        with monkeypatch.context() as patch:
            calls = fail_at(step, patch)
            code, _, errors = run(NEW)
        found.append(which_fit(run, earlier))
        if code and found[-1] == "old":
            assert "are as they were before this run" in errors
        assert code or found[-1] == "new"
        if next(calls) <= step:
            break
        shutil.rmtree("out")
        shutil.copytree("pristine", "out")
    assert found == sorted(found, reverse=True)
    assert min(found.count("old"), found.count("new")) > 5


@pytest.mark.every_run
def test_what_a_kill_at_any_step_leaves_is_made_whole_by_the_next_command(
    run, earlier, monkeypatch
):
    """A kill runs no more code, so it leaves the folder as it stands before that step."""
    states = []

    def after_a_copy(call):
        def wrapper(*arguments, **keywords):
            if not is_copying:
                is_copying.append(True)
                states.append(shutil.copytree("out", f"state-{len(states)}"))
                is_copying.clear()
            return call(*arguments, **keywords)

        return wrapper

    is_copying = []
    with monkeypatch.context() as patch:
        for name in STEPS:
            patch.setattr(os, name, after_a_copy(getattr(os, name)))
        assert run(NEW)[0] == 0
    found = []
    seen = set()
    for state in states:
        listing = frozenset(path.relative_to(state) for path in Path(state).rglob("*"))
        if listing not in seen:
            seen.add(listing)
            shutil.rmtree("out")
            shutil.move(state, "out")
            are_old = {
                one == earlier.get(name) for name, one in contents().items() if name != "notes.txt"
            }
            assert len(are_old) == 1, "Files of two fits stand side by side."
            found.append(which_fit(run, earlier))
    assert min(found.count("old"), found.count("new")) > 3


KILLED = """
import os, signal, sys
from mixzoo.cli import main

def replace(source, target, call=os.replace):
    if str(target) == sys.argv[1] != str(source):
        os.kill(os.getpid(), signal.SIGKILL)
    call(source, target)

os.replace = replace
main(sys.argv[2:])
"""


@pytest.mark.every_run
@pytest.mark.parametrize(
    ("moving", "expected"), [("out/fit.nc", "old"), ("out/report.html", "new")]
)
def test_a_process_that_is_killed_in_the_swap_frees_the_folder(run, earlier, moving, expected):
    arguments = [sys.executable, "-c", KILLED, moving, *NEW.split()]
    assert subprocess.run(arguments).returncode == -signal.SIGKILL
    assert which_fit(run, earlier) == expected
    assert run(NEW)[0] == 0
    assert sorted(os.listdir("out")) == OF_NEW


def test_a_full_disk_names_the_file_and_says_which_fit_is_there(run, earlier, monkeypatch):
    def write_bytes(*_):
        raise OSError(errno.EFBIG, "File too large")

    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    code, out, errors = run(NEW)
    assert (code, contents()) == (1, earlier)
    assert f"{Path('out/fit.nc')} could not be written (File too large). The results in" in errors
    assert "set apart by" in out


def test_a_new_fit_takes_the_place_of_all_the_old_files_and_of_none_of_the_users(run, earlier):
    assert {"odds_ratios.csv", "outcomes.csv"} < set(earlier)
    own = {"topics.csv": "what,why\n", "memberships-2024.csv": "label,prob_0\n"}
    for name, text in own.items():
        Path("out", name).write_text(text)
    assert run(NEW)[0] == 0
    assert sorted(os.listdir("out")) == sorted([*OF_NEW, *own])
    Path("out/outcomes.csv").write_text("my,own\n")
    assert "outcomes.csv is no result of mixzoo" in run(f"{OLD} --force")[2]


def test_a_second_run_is_refused_while_the_first_owns_the_folder(run, earlier, monkeypatch):
    def fit(*arguments, whole=inference.fit, **keywords):
        monkeypatch.setattr(inference, "fit", whole)
        second.append(run(NEW.replace("--force", "").replace("out out", "out fresh")))
        return whole(*arguments, **keywords)

    second = []
    monkeypatch.setattr(folders, "_PATIENCE", 0.1)
    monkeypatch.setattr(inference, "fit", fit)
    assert run(NEW.replace("--force", "").replace("out out", "out fresh"))[0] == 0
    [(code, _, errors)] = second
    assert code == 1
    assert "Another run is writing to fresh" in errors


def test_the_hosts_of_one_run_share_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_PATIENCE", 0.1)
    with folders.owned(tmp_path, "host:1") as first:
        with folders.owned(tmp_path, "host:1") as second:
            assert [first.holds_lock, second.holds_lock] == [True, False]
        with pytest.raises(ValueError, match="Another run"), folders.owned(tmp_path, "host:2"):
            pass
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    "line",
    [
        "predict out table.csv --out table.csv",
        "predict out link.csv --out table.csv",
        "predict out table.csv --out out/fit.nc",
        "report out --out out/fit.nc",
        "fit out/outcomes.csv --out out",
        "fit out/parameters.csv --out out",
        "resume out out/memberships.csv",
        "select out/selection.csv --out out",
    ],
)
def test_an_input_is_never_an_output(run, earlier, line):
    os.symlink("table.csv", "link.csv")
    shutil.copy("table.csv", "out/selection.csv")
    before = contents(), Path("table.csv").read_bytes()
    code, _, errors = run(f"{line} --force")
    assert code == 1
    assert "is read by this command" in errors
    assert (contents(), Path("table.csv").read_bytes()) == before


def test_a_file_named_like_that_of_a_host_is_the_users_beside_a_fit_of_one_host(run, earlier):
    assert run("predict out table.csv --out out/memberships-0.csv")[0] == 0
    assert run(NEW)[0] == 0
    assert sorted(os.listdir("out")) == sorted([*OF_NEW, "memberships-0.csv"])


def test_files_that_a_killed_run_left_aside_are_pointed_out(run, earlier):
    shutil.copytree("out", "out/.mixzoo-new")
    assert "could not put in place" in " ".join(run("report out --force")[2].split())
