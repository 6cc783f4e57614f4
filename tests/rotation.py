"""Which slow tests CI runs: one slice of them in turn, and then those of the code that changed.

Each test's cells are dealt out to the slices. A cell that is marked `often` is in every second
slice, and one marked `every_run` is in all. Cells are then added until each family and each sampler
has a test that is marked `exactness`.

CI runs once for many commits, on a fresh clone, and the history does not show where it last ran.
So the turn is a number in a file, which ``make next-turn`` raises before a change is sent to CI.
Run as a script, this module prints the turn.
"""

import re
import subprocess
import time
import zlib
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[1]
TURN_FILE = "tests/turn.txt"
NUM_SLICES = 16
COMMITS_A_TURN = 40  # at which the turn moves on by itself, if nobody raises it
_PERIODS = {"every_run": 1, "often": 2, "slow": NUM_SLICES}
_OUT_OF_TIME = "no time was left for this test of changed code"
_STARTED = time.monotonic()


class Cell(NamedTuple):
    test: str
    name: str
    period: int  # it runs at one turn in this many, and a quick test at each
    proves: frozenset  # the families and the samplers whose exactness it tests


def _git(root, *arguments):
    """Return the lines that git prints, or none if there is no git or no repository."""
    try:
        done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True)
    except FileNotFoundError:
        return []
    return done.stdout.splitlines()


def current_turn(root=ROOT):
    raised_at = _git(root, "log", "-1", "--format=%H", "--", TURN_FILE)
    commits_since = _git(root, "rev-list", f"{raised_at[0]}..HEAD") if raised_at else []
    return int((root / TURN_FILE).read_text()) + len(commits_since) // COMMITS_A_TURN


def changed_files(root=ROOT):
    """List the files that changed since the previous turn was set, or None if git cannot say."""
    turns = _git(root, "log", "-2", "--format=%H", "--", TURN_FILE)
    return _git(root, "diff", "--name-only", "--relative", turns[1]) if len(turns) == 2 else None


@cache
def _mirror_of(path):
    """Find the nearest folder above a source file that has a namesake in tests/."""
    return next((one for one in path.parents[:-1] if (ROOT / "tests" / one).is_dir()), None)


def distance(test_id, changed_file):
    """Say how near a test is to a changed file: 0, 1, 2, or None if it has no bearing on it.

    At 0 the test is in that file. At 1 its file or its parameters name the file or the file's
    folder, as a family and a method do. At 2 it is in the folder of tests that mirrors the file's.
    """
    test_file, _, test = test_id.partition("::")
    changed = PurePosixPath(changed_file)
    if changed.name.startswith("test_"):
        return 0 if changed_file == test_file else None
    if changed.parts[0] == "tests":
        return 2 if changed.suffix == ".py" and test_file.startswith(f"{changed.parent}/") else None
    if (mirror := _mirror_of(changed)) is None:
        return None
    words = re.split(r"[\W_]+", f"{PurePosixPath(test_file).stem} {test.partition('[')[2]}")
    if any(f"_{name}_" in f"_{'_'.join(words)}_" for name in (changed.stem, changed.parent.name)):
        return 1
    return 2 if test_file.startswith(f"tests/{mirror}/") else None


def must_be_proved():
    # These imports take seconds, and the process that only starts the workers can do without.
    from zoo import FAMILIES

    from mixzoo.inference.engine.scheme import Sampler
    from mixzoo.inference.registry import KINDS

    samplers = {
        f"{method} for {kind.name}"
        for kind in KINDS
        for method, scheme in kind.schemes.items()
        if isinstance(scheme, Sampler)
    }
    return samplers | {f"the family {name}" for name in FAMILIES}


def turns_to_wait(cells, turn):
    """Count for each cell the turns until its slice comes, which is 0 if that is now."""
    tests = defaultdict(list)
    for cell in sorted(cells, key=lambda cell: _hash(cell.name)):
        tests[cell.test, cell.period].append(cell)
    return {
        cell: (place - _hash(test) - turn) % period
        for (test, period), dealt in tests.items()
        for place, cell in enumerate(dealt)
    }


def chosen(cells, turn, required):
    """Return the cells of this turn's slice, with those that `required` needs."""
    due = {cell for cell, wait in turns_to_wait(cells, turn).items() if wait == 0}
    for subject in sorted(required):
        options = [cell for cell in cells if subject in cell.proves]
        if not options:
            raise pytest.UsageError(f"No test of exactness covers {subject}. Add one, and mark it.")
        if due.isdisjoint(options):
            due.add(min(options, key=lambda cell: _hash(f"{turn} {cell.test} {cell.name}")))
    return due


def nearest_first(waits, changed):
    """Order the tests that bear on `changed` files. Among equals, the longest wait goes first.

    `waits` has the turns that each test's id has to wait. If `changed` is None, all tests count.
    """
    ranks = {}
    for test_id, wait in waits.items():
        distances = {0} if changed is None else {distance(test_id, one) for one in changed} - {None}
        if distances:
            ranks[test_id] = min(distances), -wait
    return sorted(ranks, key=ranks.get)


def _hash(text):
    return zlib.crc32(text.encode())


def _cell_of(item):
    """An `exactness` mark names the kind of model, and the parameters the method and family."""
    proves = set()
    if mark := item.get_closest_marker("exactness"):
        known = mark.kwargs | (item.callspec.params if hasattr(item, "callspec") else {})
        proves = {f"{known.get('method')} for {mark.args[0]}", f"the family {known.get('family')}"}
    period = next((one for name, one in _PERIODS.items() if item.get_closest_marker(name)), 1)
    return Cell(
        f"{item.path.parent.name} {item.originalname}", item.name, period, frozenset(proves)
    )


def pytest_addoption(parser):
    parser.addoption("--turn", type=int, help="run this turn's slice of the slow tests")
    parser.addoption(
        "--changed-for",
        type=float,
        metavar="SECONDS",
        help="with --turn: for so long, run the changed code's slow tests outside the slice",
    )


def pytest_itemcollected(item):
    if any(map(item.get_closest_marker, _PERIODS)):
        item.add_marker(pytest.mark.slow)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if (turn := config.getoption("turn")) is None:
        return
    cells = {item: _cell_of(item) for item in items}
    due = chosen(list(cells.values()), turn, must_be_proved())
    if config.getoption("changed_for") is None:
        wanted = [item for item in items if cells[item] in due and item.get_closest_marker("slow")]
    else:
        waits = turns_to_wait(cells.values(), turn)
        others = {item.nodeid: item for item in items if cells[item] not in due}
        waits = {test_id: waits[cells[item]] for test_id, item in others.items()}
        wanted = [others[test_id] for test_id in nearest_first(waits, changed_files())]
    config.hook.pytest_deselected(items=list(set(items) - set(wanted)))
    items[:] = wanted


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    seconds = item.config.getoption("changed_for")
    limit = item.get_closest_marker("timeout")
    is_very_long = limit and limit.args[0] > 900  # it could run past the end of CI's time
    if seconds is not None and (is_very_long or time.monotonic() - _STARTED > seconds):
        pytest.skip(_OUT_OF_TIME)


def pytest_terminal_summary(terminalreporter, config):
    if (turn := config.getoption("turn")) is None:
        return
    say = terminalreporter.write_line
    if config.getoption("changed_for") is None:
        say(f"These were the slow tests of slice {turn % NUM_SLICES} of {NUM_SLICES}.")
        say(f"Repeat them with: make test-slice TURN={turn}")
        return
    passed, skipped = (terminalreporter.stats.get(name, []) for name in ("passed", "skipped"))
    left_out = Counter(one.fspath for one in skipped if _OUT_OF_TIME in str(one.longrepr))
    say(f"Slow tests of changed code: {len(passed)} passed, and {left_out.total()} had no time.")
    for test_file, count in sorted(left_out.items()):
        say(f"  left out: {count} in {test_file}")


if __name__ == "__main__":
    print(current_turn())
