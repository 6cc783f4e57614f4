"""Numbers as people write them: decimal commas, grouped digits, units, and missing cells."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..table import place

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
FORMULA_ERROR = (
    "#¡?(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|ERROR|WERT|BEZUG|ZAHL|VALEUR|NOMBRE|VALORE?|RIF"
    "|WAARDE|DEEL/0|ДЕЛ/0|ЗНАЧ|ССЫЛКА)!|#¿?(?:NAME|NOM|NOME|NOMBRE|NAAM|ИМЯ)\\?|#NV|#N/[BD]|#Н/Д"
    "|Err:5[0-9]{2}"
)
"""What a spreadsheet shows for a formula that failed, in its commoner languages."""

KNOWN_UNIT = (
    r"(?:[kcmµun]?(?:m|g|s|l|v|w|j|pa|hz|mol)|mins?|minutes|sec|seconds|h|hours|d|days|y|yr|years"
    r"|in|ft|lbs?|°[cf]?|k|usd|eur|ppm|count)(?:\^?[23²³])?(?:/\w+)?"
)
_FIRST_CELLS = 20
# Labels also begin with numbers, as 4G, 1980s, 12 Main and 5 jan do.
_ATTACHED_UNIT = rf"[gml]|(?=\S\S)(?i:{KNOWN_UNIT}|mmhg)"
_MONTH_OR_HOUR = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|am|pm)$"
_SPACED_UNIT = rf"(?i:{KNOWN_UNIT})|(?!{_MONTH_OR_HOUR}|[A-Z][a-z]+$)(?:[^\W\d_]|°)\S*"
_MEASUREMENT = re.compile(rf"(.*?\d)(?:({_ATTACHED_UNIT})|\s+({_SPACED_UNIT}))")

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


@cache
def _to_ascii() -> dict[int, str]:
    """The digits of every script, and full-width signs. NFKC would also make 102 of 10²."""
    digits = (chr(code) for code in range(128, 0x20000) if chr(code).isdecimal())
    signs = {chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)}
    signs |= {"￥": "¥", "٫": ".", "٬": "'"}
    return str.maketrans({digit: str(unicodedata.decimal(digit)) for digit in digits} | signs)


def is_number(cell: str) -> bool:
    cell = cell if cell.isascii() else cell.translate(_to_ascii())
    for old, new in _REWRITES:
        cell = re.sub(old, new, cell)
    return bool(_ANY.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not (cell.lower() in MISSING or is_number(cell) or re.fullmatch(FORMULA_ERROR, cell))


def unit_of(cell: str) -> str | None:
    """What follows the number in a cell such as 39.1 mm."""
    found = _MEASUREMENT.fullmatch(cell)
    return found[2] or found[3] if found and is_number(found[1]) else None


def shared_unit(cells: Iterable[str]) -> str | None:
    """The one unit that every cell has, but for the missing ones."""
    units = (unit_of(cell) for cell in cells if is_word(cell) or is_number(cell))
    first = next(units, None)
    return first if first and all(unit == first for unit in units) else None


class Notation(NamedTuple):
    """How a column writes its numbers."""

    mark: str  # the decimal one
    unit: str = ""


class Evidence(NamedTuple):
    """What a column's cells say of it."""

    numeric: bool
    votes: dict[str, int]  # for each decimal mark, the cells that need it
    doubtful: str | None  # a cell that is a different number under each
    unit: str  # that most of its cells have, if any
    odd: str | None  # a cell that lacks that unit, and so keeps the column from being numeric


def _bare(cells: pd.Series, missing: Collection[str]) -> tuple[pd.Series, pd.Series]:
    """The cells without adornment, and which of them are there."""
    there = ~(cells.str.lower().isin(MISSING) | cells.isin(missing))
    if cells.str.contains("[^ -~]").any():
        cells = cells.str.translate(_to_ascii())
    if cells.str.contains("[−($€£¥₹%]").any():
        for old, new in _REWRITES:
            cells = cells.str.replace(old, new, regex=True)
    return cells, there


def _without(unit: str, cells: pd.Series) -> pd.Series:
    return cells.str.removesuffix(unit).str.strip()


def examine(cells: pd.Series, missing: Collection[str], typed: pd.Series) -> Evidence:
    """A column is numeric if numbers outnumber its words, or are much more varied.

    The `cells` are its texts. Its `typed` numbers count too, but say nothing of the decimal mark.
    """
    start = cells.iloc[:1000]
    if start.str.fullmatch(_PLAIN).all() and not start.str.fullmatch(_PATTERNS[","]).all():
        cells = start  # these already leave no doubt
    cells, there = _bare(cells, missing)
    cells = cells[there]
    unit, odd = _usual_unit(cells) if typed.empty else ("", None)
    if unit and odd is None:
        cells = _bare(_without(unit, cells), ())[0]
    point, comma = (cells.str.fullmatch(_PATTERNS[mark]) for mark in ".,")
    numbers = cells[point | comma]
    words = cells[~(point | comma)]
    numeric = (
        len(numbers) + len(typed) >= len(words)
        or numbers.nunique() + typed.nunique() >= 3 * words.nunique()
    )
    both = cells[point & comma]
    both = both[both.str.contains("[.,]")]
    votes = {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}
    return Evidence(numeric, votes, both.iloc[0] if len(both) else None, unit, odd)


def _usual_unit(cells: pd.Series) -> tuple[str, str | None]:
    """That of a column of measurements, and the first cell without it."""
    units = list(filter(None, map(unit_of, cells.iloc[:_FIRST_CELLS])))
    if 2 * len(units) <= min(len(cells), _FIRST_CELLS):
        return "", None
    unit = max(units, key=units.count)
    odd = next((cell for cell in cells.unique() if unit_of(cell) != unit), None)
    # Addresses, say, also begin with a number.
    return (unit, odd) if odd is None or re.fullmatch(KNOWN_UNIT, unit, re.I) else ("", None)


def parse(
    cells: pd.Series, notation: Notation, missing: Collection[str], beside_typed: bool
) -> pd.Series:
    """The cells as numbers. The first that is neither a number nor missing is an error."""
    mark, unit = notation
    plain = cells
    if notation != (".", "") or len(missing) or not cells.str.fullmatch(_PLAIN).all():
        plain, there = _bare(cells, missing)
        if unit:
            _refuse(cells, there & ~plain.str.endswith(unit), f"is not in {unit}, as others are")
            plain = _bare(_without(unit, plain), ())[0]
        _refuse(cells, there & ~plain.str.fullmatch(_PATTERNS[mark]), "is not a number")
        if (percent := cells.str.contains("[%％]$")).any():
            _refuse(cells, there & ~percent, "is not a percentage, as others in its column are")
            _refuse(cells, percent & beside_typed, "is text among numbers that may be fractions")
        plain = plain.str.replace(f"[{_SPACES}{',' if mark == '.' else '.'}]", "", regex=True)
        plain = plain.str.replace(",", ".", regex=False).where(there, "nan")
    whole = all(part.str.fullmatch("[-+]?[0-9]{1,15}").all() for part in (plain.iloc[:50], plain))
    numbers = plain.astype("float64[pyarrow]").to_numpy(np.float64, na_value=np.nan)
    return pd.Series(numbers.astype(np.int64) if whole else numbers, cells.index, name=cells.name)


def _refuse(cells: pd.Series, wrong: pd.Series, complaint: str) -> None:
    if wrong.any():
        row = int(wrong.to_numpy(bool).argmax())
        raise ValueError(
            f"{place(cells.index, row, cells.name)}: {cells.iloc[row]!r} {complaint}. Correct the "
            "cell, name it with --missing (missing=), or leave the column out with --columns."
        )
