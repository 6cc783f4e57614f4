"""Which slow tests CI runs: those marked `every_run`, and one slice of the rest.

Each test's cells are dealt out to the slices in turn, and the commit picks the slice. Cells are
then added until each family and each sampler has a test that is marked `exactness`.
"""

import zlib
from collections import defaultdict
from typing import NamedTuple

import pytest

NUM_SLICES = 16


class Cell(NamedTuple):
    test: str
    name: str
    always: bool  # whether it is quick, or marked `every_run`
    proves: frozenset  # the families and the samplers whose exactness it tests


def must_be_proved():
    # These imports take seconds, and the process that only starts the workers can do without.
    from zoo import CASES

    from mixzoo.inference.engine.scheme import Sampler
    from mixzoo.inference.registry import KINDS

    samplers = {
        f"{method} for {kind.name}"
        for kind in KINDS
        for method, scheme in kind.schemes.items()
        if isinstance(scheme, Sampler)
    }
    return samplers | {f"the family {name}" for name in CASES}


def chosen(cells, number, required):
    """The cells of slice `number`, with those that always run and those that `required` needs."""
    tests = defaultdict(list)
    for cell in cells:
        tests[cell.test].append(cell)
    found = {cell for cell in cells if cell.always}
    for test, own in tests.items():
        own = sorted((cell for cell in own if not cell.always), key=lambda cell: _hash(cell.name))
        found.update(own[(number + _hash(test)) % NUM_SLICES :: NUM_SLICES])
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
    always = not item.get_closest_marker("slow") or bool(item.get_closest_marker("every_run"))
    return Cell(
        f"{item.path.parent.name} {item.originalname}", item.name, always, frozenset(proves)
    )


def pytest_addoption(parser):
    parser.addoption(
        "--slice",
        type=lambda text: int(text, 16) % NUM_SLICES,
        help="run this slice of the slow tests: a number, or the hash of a commit",
    )


def pytest_itemcollected(item):
    if item.get_closest_marker("every_run"):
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
