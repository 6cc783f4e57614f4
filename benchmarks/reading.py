"""Reading files: time in proportion below the limits, and quick refusals beyond them."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from first_answer import importing, in_python
from harness import Answer, Contest, Side, timed

COMMAND = """
from mixzoo.cli import main
try:
    main()
except SystemExit as stop:
    print("refused" if stop.code else "read")
"""


def numbers(num_rows: int, num_columns: int, path: Path) -> None:
    cells = np.random.default_rng(0).normal(size=(num_rows, num_columns))
    names = ",".join(f"g{column}" for column in range(num_columns))
    np.savetxt(path, cells, "%.4f", ",", header=names, comments="")


def far_cell(path: Path) -> None:
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["a", "b"], *([n, n / 8] for n in range(300))]:
        book.active.append(row)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(path)


def read(write: Callable[[Path], None], times: int, _: int) -> Answer:
    import openpyxl  # noqa: F401 (so that its import is not timed)

    from mixzoo.data import read_table

    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "table"))
        seconds, frame = timed(read_table, path)
    return Answer(times * seconds, "{:,} by {:,}".format(*frame.shape))


def by_pandas(_: int) -> Answer:
    import openpyxl  # noqa: F401
    import pandas as pd

    with tempfile.TemporaryDirectory() as folder:
        far_cell(path := Path(folder, "table.xlsx"))
        seconds, frame = timed(pd.read_excel, path)
    return Answer(seconds, "{:,} by {:,}".format(*frame.shape))


def command(line: str, write: Callable[[Path], object], _: int) -> Answer:
    with tempfile.TemporaryDirectory() as name:
        write(Path(name, line.split()[1]))
        return in_python(Path(name), COMMAND, *line.split())


def repeated(text: str, count: int, path: Path, start: str = "") -> None:
    with path.open("w") as file:
        file.write(start)
        file.writelines(text for _ in range(count))


def contests() -> Iterator[Contest]:
    for rows, columns, tenth in ((1_000_000, 10, (100_000, 10)), (20, 50_000, (20, 5_000))):
        ours = Side("mixzoo", partial(read, partial(numbers, rows, columns), 1))
        unit = "rows" if tenth[1] == columns else "columns"
        peer = Side(f"10 × a tenth of the {unit}", partial(read, partial(numbers, *tenth), 10))
        yield Contest(f"Files: read {rows:,} by {columns:,}", "s", 1, ours, (peer,), fresh=True)
    sides = Side("mixzoo", partial(read, far_cell, 1)), (Side("pandas", by_pandas),)
    yield Contest("Files: read a workbook with a bold cell at its end", "s", 1, *sides, fresh=True)

    peers = (Side("importing JAX, pandas and pyplot", importing),)
    ours = Side("mixzoo", partial(command, "inspect a.csv", partial(numbers, 20, 4000)))
    yield Contest("Files: `mixzoo inspect` of 20 by 4,000", "s", 1, ours, peers, fresh=True)
    refusals = {
        "a line of 200 MB": ("fit a.txt", partial(repeated, "word " * 200_000, 200)),
        "a cell of 200 MB": (
            "fit a.csv",
            partial(repeated, "word " * 2000 + "\n", 20_000, start='a,b\n1,2\n3,"'),
        ),
        "a million columns": ("fit a.csv", partial(repeated, "1.25," * 10**6 + "1\n", 40)),
        "nesting 100,000 deep": ("fit a.jsonl", partial(repeated, "[", 100_000)),
        "two billion words of one entry": ("fit a.ldac", partial(repeated, "1 2000000000:1\n", 1)),
        "100,000 components for 300 rows": (
            "fit a.csv --components 100000",
            partial(numbers, 300, 2),
        ),
    }
    for what, (line, write) in refusals.items():
        ours = Side("mixzoo", partial(command, line, write))
        yield Contest(f"Files: refuse {what}", "s", 1, ours, peers, fresh=True)
