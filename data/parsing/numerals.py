"""Numbers as people write them: decimal commas, grouped digits, units, and missing cells."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..advice import argument
from ..table import place
from .stacks import Stack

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
"""What stands for a missing cell in a column of numbers."""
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
_LONGEST_NUMBER = 400  # characters. The largest float has 309 digits
# Labels also begin with numbers, as 4G, 1980s, 12 Main and 5 jan do.
_ATTACHED_UNIT = rf"[gml]|(?=\S\S)(?i:{KNOWN_UNIT}|mmhg)"
_MONTH_OR_HOUR = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|am|pm)$"
_SPACED_UNIT = rf"(?i:{KNOWN_UNIT})|(?!{_MONTH_OR_HOUR}|[A-Z][a-z]+$)(?:[^\W\d_]|°)\S*"
_MEASUREMENT = re.compile(rf"(.*?\d)(?:({_ATTACHED_UNIT})|\s+({_SPACED_UNIT}))")

_SPACES = " '’\u00a0\u202f\u2009"
_ADORNMENT = "^[ $€£¥₹]+|[ \u00a0\u202f$€£¥₹%]+$"
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_WHOLE = "[-+]?[0-9]{1,15}"


def _pattern(mark: str) -> str:
    group = f"[{_SPACES}{',' if mark == '.' else '.'}]"
    point = re.escape(mark)
    whole = f"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[0-9]+"
    whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" * (mark == ".")  # lakhs and crores
    digits = f"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"(?:[-+]?(?:{digits}|[iI]nf|[iI]nfinity|INF))"


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_ANY = re.compile("|".join(_PATTERNS.values()))
_DIGIT_OR_INFINITY = re.compile(r"\d|[iI]nf|INF")
_FORMULA_ERROR = re.compile(FORMULA_ERROR)
_REWRITES = (("−", "-"), (r"^\((.*)\)$", r"-\1"), ("^-[$€£¥₹] ?", "-"), (_ADORNMENT, ""))


@cache
def _to_ascii() -> dict[int, str]:
    """Map every script's digits, and full-width signs, to ASCII. NFKC would make 102 of 10²."""
    digits = (chr(code) for code in range(128, 0x20000) if chr(code).isdecimal())
    signs = {chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)}
    signs |= {"￥": "¥", "٫": ".", "٬": "'"}
    return str.maketrans({digit: str(unicodedata.decimal(digit)) for digit in digits} | signs)


def is_number(cell: str) -> bool:
    if len(cell) > _LONGEST_NUMBER or not _DIGIT_OR_INFINITY.search(cell):
        return False
    if _ANY.fullmatch(cell):
        return True
    cell = cell if cell.isascii() else cell.translate(_to_ascii())
    for old, new in _REWRITES:
        cell = re.sub(old, new, cell)
    return bool(_ANY.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not (cell.lower() in MISSING or is_number(cell) or _FORMULA_ERROR.fullmatch(cell))


def unit_of(cell: str) -> str | None:
    """Return what follows the number in a cell such as 39.1 mm."""
    match = _MEASUREMENT.fullmatch(cell) if len(cell) <= _LONGEST_NUMBER else None
    return match[2] or match[3] if match and is_number(match[1]) else None


def shared_unit(cells: Iterable[str]) -> str | None:
    """Return the unit of these cells, if all but the missing ones have the same."""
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


def _bare(cells: pd.Series) -> pd.Series:
    """Write digits and signs in ASCII, and remove currency and percent signs."""
    if cells.str.contains("[^ -~]").any():
        cells = cells.str.translate(_to_ascii())
    if cells.str.contains("[−($€£¥₹%]").any():
        for old, new in _REWRITES:
            cells = cells.str.replace(old, new, regex=True)
    return cells


def _has_text(stack: Stack, missing: Collection[str]) -> np.ndarray:
    """Mark the cells that are neither missing nor typed numbers, as columns by rows."""
    return ~(stack.spelt_as(MISSING, missing) | stack.is_typed)


def _without(unit: str, cells: pd.Series) -> pd.Series:
    return _bare(cells.str.removesuffix(unit).str.strip())


def examine(stack: Stack, missing: Collection[str]) -> list[Evidence]:
    """Weigh each column's cells. It is numeric if its numbers outnumber its words.

    It is also numeric if they are much more varied. Typed numbers count too, but say nothing of the
    decimal mark.
    """
    start = stack.head(1000)
    is_plain = start.matches(_PLAIN) & ~start.is_typed
    if is_plain.all() and not start.matches(_PATTERNS[","]).all(axis=1).any():
        stack = start  # these already leave no doubt
    has_text = _has_text(stack, missing)
    stack = stack._replace(texts=_bare(stack.texts))
    point, comma = (stack.matches(_PATTERNS[mark]) & has_text for mark in ".,")
    words = has_text & ~(point | comma)
    numbers = point | comma | stack.is_typed
    doubtful = point & comma & stack.by_column(stack.texts.str.contains("[.,]"))
    counts = np.stack([one.sum(axis=1) for one in (numbers, words, point & ~comma, comma & ~point)])
    evidence = []
    for column, (num_numbers, num_words, points, commas) in enumerate(counts.T.tolist()):
        unit = ""
        odd = None
        numeric = num_numbers >= num_words
        if num_words:
            cells = stack.column(column)
            if not stack.is_typed[column].any():
                unit, odd = _usual_unit(cells[has_text[column]])
            if unit and odd is None:
                alone = stack.only([column])
                [bare] = examine(alone._replace(texts=_without(unit, alone.texts)), missing)
                evidence.append(bare._replace(unit=unit))
                continue
            if num_numbers and not numeric:
                numeric = len(set(cells[numbers[column]])) >= 3 * len(set(cells[words[column]]))
        doubt = stack.cell(column, doubtful[column].argmax()) if doubtful[column].any() else None
        evidence.append(Evidence(numeric, {".": points, ",": commas}, doubt, unit, odd))
    return evidence


def _usual_unit(cells: np.ndarray) -> tuple[str, str | None]:
    """Return the unit of a column of measurements, and the first cell that lacks it."""
    units = list(filter(None, map(unit_of, cells[:_FIRST_CELLS])))
    if 2 * len(units) <= min(len(cells), _FIRST_CELLS):
        return "", None
    unit = max(units, key=units.count)
    odd = next((cell for cell in dict.fromkeys(cells) if unit_of(cell) != unit), None)
    # Addresses, say, also begin with a number.
    return (unit, odd) if odd is None or re.fullmatch(KNOWN_UNIT, unit, re.I) else ("", None)


def parse(stack: Stack, notation: Notation, missing: Collection[str]) -> list[np.ndarray]:
    """Convert each column to numbers. A cell that is neither a number nor missing is an error."""
    mark, unit = notation
    plain = stack.texts
    if notation != (".", "") or len(missing) or not stack.matches(_PLAIN).all():
        has_text = _has_text(stack, missing)
        plain = _bare(plain)
        if unit:
            lacking = ~stack.by_column(plain.str.endswith(unit))
            _refuse(stack, has_text & lacking, f"is not in {unit}, as others are")
            plain = _without(unit, plain)
        is_numeral = stack.by_column(plain.str.fullmatch(_PATTERNS[mark]))
        _refuse(stack, has_text & ~is_numeral, "is not a number")
        percent = stack.by_column(stack.texts.str.contains("[%％]$"))
        unlike = has_text & ~percent & percent.any(axis=1, keepdims=True)
        _refuse(stack, unlike, "is not a percentage, as others in its column are")
        beside_typed = percent & stack.is_typed.any(axis=1, keepdims=True)
        _refuse(stack, beside_typed, "is text among numbers that may be fractions")
        plain = plain.str.replace(f"[{_SPACES}{',' if mark == '.' else '.'}]", "", regex=True)
        plain = plain.str.replace(",", ".", regex=False).where(has_text.ravel(), "nan")
        plain = plain.mask(stack.is_typed.ravel(), stack.texts)  # as Python spells them, exactly
    stack = stack._replace(texts=plain)
    whole = stack.head(50).matches(_WHOLE).all(axis=1)
    whole = stack.matches(_WHOLE).all(axis=1) if whole.any() else whole
    numbers = plain.astype("float64[pyarrow]").to_numpy(np.float64, na_value=np.nan)
    columns = zip(numbers.reshape(stack.is_typed.shape), np.ravel(whole), strict=True)
    return [column.astype(np.int64) if is_whole else column for column, is_whole in columns]


def _refuse(stack: Stack, wrong: np.ndarray, complaint: str) -> None:
    if wrong.any():
        column, row = np.argwhere(wrong)[0]
        raise ValueError(
            f"{place(stack.rows, row, stack.names[column])}: {stack.cell(column, row)!r} "
            f"{complaint}. Correct the cell, name it with {argument('missing=', '--missing')}, or "
            f"leave the column out with {argument('columns=', '--columns')}."
        )
