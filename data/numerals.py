"""Numbers as people write them: decimal commas, grouped digits, currencies, and missing cells."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from .table import place

TEXT = pd.StringDtype("pyarrow")
MISSING_TEXT = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", ".", "?")
"""What stands for a missing cell, in any case."""
MISSING = (
    *MISSING_TEXT,
    "none",
    "missing",
    "n.a.",
    "#na",
    "-nan",
    "nil",
    "-",
    "--",
    "..",
    "–",
    "—",
)
"""The same in a column of numbers."""

_SPACES = " '’\u00a0\u202f\u2009"
_ADORNMENT = "^[ $€£¥₹]+|[ \u00a0\u202f$€£¥₹%]+$"
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


def _pattern(mark: str) -> str:
    group = f"[{_SPACES}{',' if mark == '.' else '.'}]"
    point = re.escape(mark)
    whole = f"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[0-9]+"
    whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" * (mark == ".")  # lakhs and crores
    digits = f"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"(?:[-+]?(?:{digits}|[iI]nf|[iI]nfinity|INF))"


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_ANY = re.compile("|".join(_PATTERNS.values()))
_REWRITES = (("−", "-"), (r"^\((.*)\)$", r"-\1"), ("^-[$€£¥₹] ?", "-"), (_ADORNMENT, ""))


def is_number(cell: str) -> bool:
    for old, new in _REWRITES:
        cell = re.sub(old, new, cell)
    return bool(_ANY.fullmatch(cell))


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_number(cell)


class Evidence(NamedTuple):
    """What a column's cells say of it."""

    numeric: bool
    votes: dict[str, int]  # for each decimal mark, the cells that need it
    doubtful: str | None  # a cell that is a different number under each


def _bare(cells: pd.Series, missing: Collection[str]) -> tuple[pd.Series, pd.Series]:
    """The cells without adornment, and which of them are there."""
    there = ~(cells.str.lower().isin(MISSING) | cells.isin(missing))
    if cells.str.contains("[−($€£¥₹%]").any():
        for old, new in _REWRITES:
            cells = cells.str.replace(old, new, regex=True)
    return cells, there


def examine(cells: pd.Series, missing: Collection[str]) -> Evidence:
    """A column is numeric if numbers outnumber its words, or are much more varied."""
    start = cells.iloc[:1000]
    if start.str.fullmatch(_PLAIN).all() and not start.str.fullmatch(_PATTERNS[","]).all():
        cells = start  # these already leave no doubt
    cells, there = _bare(cells, missing)
    cells = cells[there]
    point, comma = (cells.str.fullmatch(_PATTERNS[mark]) for mark in ".,")
    numbers = cells[point | comma]
    words = cells[~(point | comma)]
    numeric = len(numbers) >= len(words) or numbers.nunique() >= 3 * words.nunique()
    both = cells[point & comma]
    both = both[both.str.contains("[.,]")]
    votes = {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}
    return Evidence(numeric, votes, both.iloc[0] if len(both) else None)


def parse(cells: pd.Series, mark: str, missing: Collection[str]) -> pd.Series:
    """The cells as numbers. The first that is neither a number nor missing is an error."""
    plain = cells
    if mark != "." or len(missing) or not cells.str.fullmatch(_PLAIN).all():
        plain, there = _bare(cells, missing)
        _refuse(cells, there & ~plain.str.fullmatch(_PATTERNS[mark]), "is not a number")
        if (percent := cells.str.endswith("%")).any():
            _refuse(cells, there & ~percent, "is not a percentage, as others in its column are")
        plain = plain.str.replace(f"[{_SPACES}{',' if mark == '.' else '.'}]", "", regex=True)
        plain = plain.str.replace(",", ".", regex=False).where(there, "nan")
    whole = all(part.str.fullmatch("[-+]?[0-9]{1,15}").all() for part in (plain.iloc[:50], plain))
    numbers = plain.astype("float64[pyarrow]").to_numpy(np.float64, na_value=np.nan)
    return pd.Series(numbers.astype(np.int64) if whole else numbers, cells.index)


def _refuse(cells: pd.Series, wrong: pd.Series, complaint: str) -> None:
    if wrong.any():
        row = int(wrong.to_numpy(bool).argmax())
        raise ValueError(
            f"{place(cells.index, row, cells.name)}: {cells.iloc[row]!r} {complaint}. Correct the "
            "cell, name it with --missing (missing=), or leave the column out with --columns."
        )
