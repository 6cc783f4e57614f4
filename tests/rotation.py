"""Which slow tests CI runs: one slice of them, which the commit picks.

Each test's cells are dealt out to the slices in turn. A cell that is marked `often` is in every
second slice, and one marked `every_run` is in all. Cells are then added until each family and each
sampler has a test that is marked `exactness`.
"""

import zlib
from collections import defaultdict
from typing import NamedTuple

import pytest

NUM_SLICES = 32
_PERIODS = {"every_run": 1, "often": 2, "slow": NUM_SLICES}


class Cell(NamedTuple):
    test: str
    name: str
    period: int  # it runs at one commit in this many, and a quick test at each
    proves: frozenset  # the families and the samplers whose exactness it tests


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


def chosen(cells, number, required):
    """The cells of slice `number`, with those that `required` needs."""
    tests = defaultdict(list)
    for cell in cells:
        tests[cell.test, cell.period].append(cell)
    found = set()
    for (test, period), own in tests.items():
        own.sort(key=lambda cell: _hash(cell.name))
        found.update(own[(number + _hash(test)) % period :: period])
    for subject in sorted(required):
        options = [cell for cell in cells if subject in cell.proves]
        if not options:
            raise pytest.UsageError(f"No test of exactness covers {subject}. Add one, and mark it.")
        if found.isdisjoint(options):
            found.add(min(options, key=lambda cell: _hash(f"{number} {cell.test} {cell.name}")))
    return found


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
    parser.addoption(
        "--slice",
        type=lambda text: int(text, 16) % NUM_SLICES,
        help="run this slice of the slow tests: a number, or the hash of a commit",
    )


def pytest_itemcollected(item):
    if any(map(item.get_closest_marker, _PERIODS)):
        item.add_marker(pytest.mark.slow)


def pytest_terminal_summary(terminalreporter, config):
    if (number := config.getoption("slice")) is not None:
        terminalreporter.write_line(
            f"These were the slow tests of slice {number} of {NUM_SLICES}. "
            f"Repeat them with: make test-slice SLICE={number:x}"
        )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if (number := config.getoption("slice")) is None:
        return
    cells = {item: _cell_of(item) for item in items}
    kept = chosen(list(cells.values()), number, must_be_proved())
    wanted = {item for item in items if cells[item] in kept and item.get_closest_marker("slow")}
    config.hook.pytest_deselected(items=[item for item in items if item not in wanted])
    items[:] = [item for item in items if item in wanted]
