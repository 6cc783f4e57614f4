"""Reading a table from a delimited text file."""

import csv
import io
import os
from collections import Counter
from pathlib import Path

import pandas as pd

from .files import read_text

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", ".", "?", "-")
_DELIMITERS = "\t;|,"


def read_table(path: str | os.PathLike[str], *, header: bool | None = None) -> pd.DataFrame:
    """Read a CSV file, or one separated by semicolons, tabs or bars.

    Parameters
    ----------
    path
        A file in UTF-8, or in UTF-16 with a byte-order mark. It may be gzipped.
    header
        Whether the first line names the columns. By default it does unless all its cells
        are numbers, or it has both numbers and text where the lines below have them.

    Returns
    -------
    pandas.DataFrame
        Indexed by line number, without the blank lines. A column that is mostly numbers is
        numeric, and a stray word in it is an error. Other columns stay text.
    """
    records = _records(read_text(Path(path)), path)
    cells = pd.DataFrame(records.values(), index=pd.Index(records, name="line"), dtype=object)
    cells = cells.apply(lambda column: column.str.strip())
    cells = cells.loc[:, (cells != "").any()]
    if _has_header(cells) if header is None else header:
        names = [name or f"x{position}" for position, name in enumerate(cells.iloc[0])]
        if len(set(names)) < len(names):
            repeated = Counter(names).most_common(1)[0][0]
            raise ValueError(f"{path} has two columns named {repeated!r}. Rename one of them.")
        cells = cells.iloc[1:].set_axis(names, axis="columns")
    else:
        cells.columns = pd.RangeIndex(cells.shape[1])
    if cells.empty:
        raise ValueError(f"{path} has a header but no rows. Give a file with data in it.")
    return pd.DataFrame({name: _typed(cells[name]) for name in cells})


def delimiter_of(text: str) -> str:
    """The first of tab, semicolon, bar and comma that splits the first line."""
    first_line = next(iter(text.lstrip("\r\n ").splitlines()), "")[:100_000]
    return next(
        (mark for mark in _DELIMITERS if len(next(csv.reader([first_line], delimiter=mark))) > 1),
        ",",
    )


def _records(text: str, path: object) -> dict[int, list[str]]:
    """The cells of each record that is not blank, by line number."""
    delimiter = delimiter_of(text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} of {path} cannot be read ({error}). Check its quotes."
        ) from None
    records = {line: cells for line, cells in numbered if "".join(cells).strip()}
    if not records:
        raise ValueError(f"{path} is empty. Give a file with data in it.")
    width = len(next(iter(records.values())))
    for line, cells in records.items():
        if len(cells) != width:
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} cell(s) but the first has {width}. "
                "Give every line the same cells, and remove any title or footer."
            )
    return records


def _parse(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells as numbers, and which of them are words instead."""
    numbers = pd.to_numeric(cells, errors="coerce")
    return numbers, numbers.isna() & ~cells.str.lower().isin(_MISSING)


def _is_numeric(cells: pd.Series, words: pd.Series) -> bool:
    """Numbers in another spelling, such as 1,5 or $3, count: they must not pass for text."""
    spelt = cells[words].str.fullmatch(r"[-−+($€£ ]*\d[\d.,' \u00a0\u202f]*[%)$€£ ]*").sum()
    return (~cells.str.lower().isin(_MISSING)).sum() >= 2 * (words.sum() - spelt)


def _has_header(cells: pd.DataFrame) -> bool:
    numbers, words = _parse(cells.iloc[0])
    if numbers.isna().all():
        return True
    below = cells.iloc[1:].loc[:, words]
    return any(_is_numeric(below[name], _parse(below[name])[1]) for name in below)


def _typed(cells: pd.Series) -> pd.Series:
    numbers, words = _parse(cells)
    if not _is_numeric(cells, words):
        return cells.mask(cells == "")
    if words.any():
        line = words.idxmax()
        raise ValueError(
            f"Line {line}, column {cells.name!r}: {cells[line]!r} is not a number. "
            "Correct the cell: write numbers as 1234.5."
        )
    return numbers
