import shutil
import subprocess
import sys

import pytest
import rotation
from rotation import (
    NUM_SLICES,
    ROOT,
    TURN_FILE,
    Cell,
    changed_files,
    chosen,
    current_turn,
    distance,
    must_be_proved,
    nearest_first,
)

NOTHING = frozenset()
CELLS = [
    Cell("quick", "", 1, frozenset({"gibbs"})),
    Cell("lone", "", NUM_SLICES, NOTHING),
    *(Cell("many", str(n), NUM_SLICES, NOTHING) for n in range(3 * NUM_SLICES)),
    *(Cell("many", name, 2, NOTHING) for name in "ab"),
    *(
        Cell("exact", name, NUM_SLICES, frozenset({name[:4]}))
        for name in ("nuts 1", "nuts 2", "urns")
    ),
]
SLICES = [chosen(CELLS, number, {"gibbs", "nuts", "urns"}) for number in range(NUM_SLICES)]


def test_the_slices_share_the_cells_out_evenly_and_leave_none_out():
    assert set().union(*SLICES) == set(CELLS)
    assert {sum(cell.test == "many" for cell in one) for one in SLICES} == {3 + 1}
    for cell in CELLS:
        if cell.test != "exact":
            assert sum(cell in one for one in SLICES) == NUM_SLICES // cell.period


def test_every_slice_proves_all_that_is_required():
    for one in SLICES:
        assert set().union(*(cell.proves for cell in one)) == {"gibbs", "nuts", "urns"}


def test_a_sampler_without_a_test_of_exactness_stops_the_run():
    assert {"split-merge for mixtures", "nuts for LDA", "the family tied"} <= must_be_proved()
    with pytest.raises(pytest.UsageError, match="covers metropolis"):
        chosen(CELLS, 0, {"gibbs", "metropolis"})


def test_any_run_of_consecutive_turns_covers_every_cell():
    later = [chosen(CELLS, turn, set()) for turn in range(1001, 1001 + NUM_SLICES)]
    assert set().union(*later) == set(CELLS)


def git(folder, *arguments):
    author = ["-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    subprocess.run(["git", *author, *arguments], cwd=folder, check=True, capture_output=True)


def commit(folder, name, text):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    git(folder, "add", name)
    git(folder, "commit", "--message", name)


@pytest.fixture
def project(tmp_path):
    """A repository at turn 7, in which two files changed since turn 6."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git(tmp_path, "init")
    for name, text in [("old.py", ""), (TURN_FILE, "6"), ("a.py", ""), (TURN_FILE, "7")]:
        commit(tmp_path, name, text)
    commit(tmp_path, "b.py", "")
    return tmp_path


def test_the_turn_is_the_file_s_and_the_changes_are_those_since_the_turn_before(project):
    assert current_turn(project) == 7
    assert changed_files(project) == ["a.py", "b.py", TURN_FILE]


def test_a_turn_that_nobody_raises_moves_on_by_itself(project, monkeypatch):
    monkeypatch.setattr(rotation, "COMMITS_A_TURN", 2)
    assert current_turn(project) == 7
    commit(project, "c.py", "")
    assert current_turn(project) == 8


def test_without_the_history_the_turn_holds_and_the_changes_are_unknown(project, monkeypatch):
    git(project, "clone", "--depth=1", project.as_uri(), "shallow")
    assert (current_turn(project / "shallow"), changed_files(project / "shallow")) == (7, None)
    monkeypatch.setenv("PATH", "")
    assert (current_turn(project), changed_files(project)) == (7, None)


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        ("tests/inference/test_matrix.py", 0),
        ("tests/inference/test_options.py", None),
        ("models/families/negative_binomial.py", 1),
        ("inference/mixtures/samplers/collapsed_gibbs.py", 1),
        ("models/families/poisson.py", None),
        ("inference/kinds/assembly.py", 2),
        ("inference/topics/sweeps.py", None),
        ("tests/zoo.py", 2),
        (TURN_FILE, None),
        ("docs/gibbs.md", None),
    ],
)
def test_a_change_bears_on_the_tests_that_name_or_mirror_it(changed, expected):
    cell = "tests/inference/test_matrix.py::test_runs[negative-binomial-collapsed-gibbs]"
    assert distance(cell, changed) == expected


def test_the_nearest_tests_go_first_and_then_those_that_have_longest_to_wait():
    waits = {
        "tests/models/test_a.py::test[soon]": 1,
        "tests/models/test_a.py::test[late]": 9,
        "tests/models/test_a.py::test[poisson]": 2,
        "tests/cli/test_b.py::test": 5,
    }
    soon, late, named, unrelated = waits
    assert nearest_first(waits, ["models/families/poisson.py"]) == [named, late, soon]
    assert nearest_first(waits, None) == [late, unrelated, named, soon]
    assert nearest_first(waits, []) == []


@pytest.mark.parametrize(("seconds", "passed", "left_out"), [(600, 30, 0), (0, 0, 30)])
def test_the_changed_code_s_tests_stop_in_time_and_name_what_they_left_out(
    tmp_path, seconds, passed, left_out
):
    (tmp_path / "pytest.ini").write_text(f"[pytest]\nmarkers = slow\npythonpath = '{ROOT}/tests'")
    (tmp_path / "conftest.py").write_text(
        "import rotation\nrotation.must_be_proved = set\nrotation.changed_files = lambda: None"
    )
    (tmp_path / "test_cells.py").write_text(
        "import pytest\n@pytest.mark.slow\n"
        f"@pytest.mark.parametrize('n', range({2 * NUM_SLICES}))\ndef test(n): assert n >= 0"
    )
    options = [
        "--disable-plugin-autoload",
        "-p",
        "rotation",
        "--turn=3",
        f"--changed-for={seconds}",
    ]
    printed = subprocess.check_output(
        [sys.executable, "-m", "pytest", *options], cwd=tmp_path, text=True
    )
    assert f"{passed} passed, and {left_out} had no time" in printed
    assert ("left out: 30 in test_cells.py" in printed) == bool(left_out)
