"""Splitting lines of text into records of cells. Nothing here knows of headers."""

import csv
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from ..advice import argument, warn
from .limits import MAX_CELL_CHARACTERS, require_few_columns
from .numerals import is_number, is_word, shared_unit

DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "blank": " "}
NO_DELIMITER = "\0"
SAMPLE = 200
"""The lines from which a file's layout is worked out."""

_END = "\0\0"  # no text holds it, so it shows whether a quote was left open
_START_OF_LINE = 100_000  # characters, from which its delimiter is worked out
_WIDE = 1000  # cells, beyond which lines count as alike, since only their starts are seen
_FIELD_LIMIT_LOCK = threading.RLock()


class Record(NamedTuple):
    line: int
    cells: list[str]
    values: list[Any] | None = None  # the same cells with their types, if the file has any


def delimited(
    lines: Iterator[str], path: object, delimiter: str | None, decimal: str | None
) -> tuple[str, Iterator[Record]]:
    """Return the delimiter, which is worked out unless it is given, and the records."""
    head = list(islice(lines, SAMPLE))
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # Excel's hint
        head[0] = "\n"
        delimiter = delimiter or declared[1]
    delimiter = DELIMITERS.get(delimiter or "", "\t" if delimiter == "\\t" else delimiter)
    if delimiter is None:
        delimiter = delimiter_of(head)
        delimiter = NO_DELIMITER if _is_one_column(head, delimiter, decimal, path) else delimiter
    elif len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"The delimiter must be one character, or one of {', '.join(DELIMITERS)}.")
    return delimiter, _with_long_cells(_split(chain(head, lines), delimiter, path))


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(lines: Iterator[str], delimiter: str, path: object) -> Iterator[Record]:
    lines = ("\n" if line.isspace() else line for line in lines)
    reader = _reader(chain(lines, [_END]), delimiter)
    line = 1
    held: Record | None = None
    try:
        for cells in reader:
            require_few_columns(len(cells), path)
            if held:
                yield held
            held = Record(line, cells)
            line = reader.line_num + 1
            if line > held.line + 1 and any(_END in cell for cell in cells):
                line = held.line
                raise csv.Error("a quote is never closed")
            if line > held.line + 1 and "".join(cells).count(delimiter) >= len(cells) - 1 > 0:
                warn(
                    f"A quoted cell runs from line {held.line} to {line - 1} of {path}. If those "
                    "lines are rows, mend the quotes."
                )
    except csv.Error as error:
        cause = str(error)
        if "field limit" in cause:
            cause = f"a cell has more than {MAX_CELL_CHARACTERS:,} characters, which is the limit"
        raise ValueError(
            f"Line {line} of {path} cannot be read ({cause}). Check its quotes."
        ) from None


def _with_long_cells(rows: Iterator[Any]) -> Iterator[Any]:
    """Read rows under our limit on a cell's length.

    That limit is a setting of the whole process, so it is put back between batches.
    """
    while True:
        with _FIELD_LIMIT_LOCK:
            usual = csv.field_size_limit(MAX_CELL_CHARACTERS)
            try:
                batch = list(islice(rows, SAMPLE))
            finally:
                csv.field_size_limit(usual)
        if not batch:
            return
        yield from batch


def delimiter_of(lines: list[str]) -> str:
    """Choose the delimiter that splits most lines alike, and above all into numbers.

    `csv.Sniffer` only counts marks. It fails on a short table with a title or a footer, on aligned
    columns and on ragged rows, and it cuts a column of names such as New York in two.
    """
    lines = [line[:_START_OF_LINE] for line in lines if line.strip()]

    def merit(delimiter: str) -> tuple[float, int]:
        try:
            rows = list(_with_long_cells(_reader(lines, delimiter)))
        except csv.Error:
            return -1, 0
        widths = Counter(min(len(row), _WIDE) for row in rows)
        width = max(widths, key=lambda one: (widths[one], one), default=0)
        if width < 2 and delimiter != NO_DELIMITER:
            return -1, 0
        alike = [row[:50] for row in rows if min(len(row), _WIDE) == width]
        numbers = sum(is_number(cell.strip()) for row in alike for cell in row)
        # Each mark that is left inside a cell speaks against this reading.
        torn = sum(bool(re.search('[\t;|"]', cell.strip())) for row in alike for cell in row)
        return (numbers - torn / 2) / min(width or 1, 50), len(alike)

    merits = {mark: merit(mark) for mark in "\t;|,"}
    best = max(merits, key=lambda mark: (merits[mark][1] > 0, merits[mark]))
    if merits[best][1] > len(lines) / 2 or merits[best][0] > 0:
        return best
    if merit(" ")[0] > max(merit(NO_DELIMITER)[0], 0):
        return " "
    return best if merits[best][1] else NO_DELIMITER


def _is_one_column(lines: list[str], delimiter: str, decimal: str | None, path: object) -> bool:
    """Say whether a comma or a blank is part of each line's one number, as in 3,6 or 3 mm."""
    lines = [line[:_START_OF_LINE].strip() for line in lines if not line.isspace() and line]
    if len(lines) > 1 and delimiter not in lines[0] and shared_unit(lines[1:]):
        return True
    first = next((number for number, line in enumerate(lines) if not is_word(line)), len(lines))
    above = lines[:first]
    body = lines[first:]
    if delimiter not in ", " or not body or any(map(is_word, body)):
        return False
    if decimal == delimiter:
        return True
    if above and delimiter in above[-1]:
        return False
    alike = len({line.count(delimiter) for line in body}) == 1
    single = bool(above) or not alike
    if alike or not above:
        warn(
            f"A line of {path} such as {max(body, key=len)!r} may be one number or several, and "
            f"was read as {'one' if single else 'several'}. Settle it with "
            f"{argument('delimiter=', '--delimiter')}: for one number, name a mark that is not in "
            "the file."
        )
    return single
