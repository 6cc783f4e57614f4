"""Finding the table among a file's records: its title, its header, its rows and its footer."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa

from ..advice import argument, warn
from ..containers import LINE
from .numerals import KNOWN_UNIT, is_number, is_word, shared_unit
from .records import SAMPLE, Record
from .stacks import TEXT

UNNAMED_FIRST = "row"
"""The name of a first column that has none. R and pandas write the rows' names there."""

_UNIT = re.compile(rf"[(\[].*[)\]]|{KNOWN_UNIT}|[%$€£-]", re.IGNORECASE)
_TOTAL = re.compile(
    r"(grand )?(totals?|sum|mean|average|summe|gesamt|totale|totaal):?", re.IGNORECASE
)
_FOOTER = 20  # records at the end, among which a footer may begin


@dataclass(frozen=True)
class Layout:
    path: object
    width: int
    numeric: tuple[int, ...]  # the positions that hold numbers in the first rows
    reach: int  # how many of their cells lead up to the last that is filled
    names: list[str] | None = None

    def numbers(self, cells: list[str]) -> int:
        return sum(is_number(cells[i]) for i in self.numeric if i < len(cells))

    def words(self, cells: list[str]) -> int:
        return sum(is_word(cells[i]) for i in self.numeric if i < len(cells))

    def fits(self, cells: list[str]) -> bool:
        return len(cells) >= self.width and not any(map(str.strip, cells[self.width :]))

    def is_row(self, cells: list[str]) -> bool:
        return self.fits(cells) and bool(self.numbers(cells)) and not self.words(cells)


def blocks(
    records: Iterator[Record], path: object, header: bool | None, skip: int | None, size: int
) -> Iterator[pd.DataFrame]:
    """Yield the rows as frames, indexed by line. Without a header, the columns are numbered."""
    # A lone pair of quotes is how a missing cell is written in a table of one column.
    records = (
        one
        for one in records
        if one.line > (skip or 0) and (one.cells == [""] or any(map(str.strip, one.cells)))
    )
    head = [_stripped(one) for one in islice(records, SAMPLE)]
    if not head:
        raise ValueError(f"{path} is empty. Give a file with data in it.")
    layout, first = _top(head, path, header, exact=skip is not None)
    rows = chain(head[first:], records)
    block = list(islice(rows, size + _FOOTER))
    while more := list(islice(rows, size)):
        yield _frame(block[:-_FOOTER], layout)
        block = block[-_FOOTER:] + more
    end = _end(block, layout)
    _leave_out(block[end:], "below the table", "If it belongs there, give it every column", path)
    if not end:
        raise ValueError(f"{path} has a header but no rows. Give a file with data in it.")
    yield _frame(block[:end], layout)


def _stripped(record: Record) -> Record:
    return record._replace(cells=[cell.strip() for cell in record.cells])


def _reach(cells: list[str]) -> int:
    return max((position + 1 for position, cell in enumerate(cells) if cell), default=1)


def _measured(head: list[Record], path: object) -> Layout:
    """Work out the layout from the later records, which are the least likely to be a title."""
    rows = [one.cells for one in head]
    rows = [cells for cells in rows if any(map(is_number, cells))] or rows
    lengths = Counter(map(len, rows))
    length = max(lengths, key=lambda one: (lengths[one], one))
    rows = [cells for cells in rows if len(cells) == length]
    rows = rows[len(rows) // 4 :]
    columns = zip(*rows[-30:], strict=True)
    numeric = tuple(place for place, cells in enumerate(columns) if _is_mostly_numbers(cells))
    return Layout(path, length, numeric, max(map(_reach, rows)))


def _is_mostly_numbers(cells: tuple[str, ...]) -> bool:
    others = [cell for cell in cells if not is_number(cell)]
    num_numbers = len(cells) - len(others)
    return num_numbers > 0 and num_numbers >= sum(map(is_word, others))


def _top(head: list[Record], path: object, header: bool | None, exact: bool) -> tuple[Layout, int]:
    """Return the layout with the columns' names, and the position of the first row."""
    layout = _measured(head, path)
    used = {i for one in head[-30:] for i, cell in enumerate(one.cells[: layout.width]) if cell}
    body = _first_row(head, layout)
    above = [_as_header(one.cells, layout) for one in head[: body + 1]]
    full = [
        number
        for number, cells in enumerate(above)
        if layout.fits(cells) and 2 * sum(bool(cells[i]) for i in used) + (not cells[0]) > len(used)
    ]
    if exact or header is False:
        top = 0 if exact else next(iter(full), body)
    else:
        wordy = [n for n in full if layout.words(above[n]) and not layout.numbers(above[n])]
        named = [n for n in wordy if not _are_units(above[n])] or wordy[:1]
        top = named[-1] if named else next(iter(full), 0 if not layout.numeric else body)
    remedy = f"Say how many lines to skip with {argument('skip=', '--skip')}"
    _leave_out(head[:top], "above the table", remedy, path)
    if not (_is_header(above[top], head[top + 1 :], layout) if header is None else header):
        return layout, top
    if not layout.fits(above[top]):
        raise _ragged(head[top], layout)
    first = top + 1
    if first < body and _are_units(head[first].cells) and layout.words(head[first].cells):
        _leave_out([head[first]], "as a row of units", "If it is a row, correct it", path)
        first += 1
    names = _distinct(above[top][: layout.width], path)
    return replace(layout, names=names), first


def _first_row(head: list[Record], layout: Layout) -> int:
    """Find where the rows begin. A lone line of numbers above the header is part of the title."""
    rows = head[:40]
    for number in (number for number, one in enumerate(rows) if layout.is_row(one.cells)):
        following = head[number + 1 : number + 4]
        lone = number + 1 < len(rows) and not layout.is_row(following[0].cells)
        gap = lone and following[0].line > head[number].line + 1
        if not (
            gap and any(layout.words(one.cells) == len(layout.numeric) > 1 for one in following)
        ):
            return number
    return min(len(head), 10) - 1


def _as_header(cells: list[str], layout: Layout) -> list[str]:
    """Remove NumPy's comment mark from a header, and add the first cell that R leaves out."""
    if cells[0] == "#" and len(cells) == layout.width + 1:
        return cells[1:]
    if layout.reach <= len(cells) < layout.width:  # the rows end with a delimiter
        return cells + [""] * (layout.width - len(cells))
    if len(cells) == layout.width - 1 > 1 and all(map(is_word, cells)) and layout.numeric:
        return ["", *cells]
    return [cells[0].removeprefix("# "), *cells[1:]]


def _are_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells if cell)


def _is_header(cells: list[str], below: list[Record], layout: Layout) -> bool:
    numbers = [cell for cell in cells if is_number(cell)]
    counts_up = (
        len(numbers) > 1
        and all(map(str.isdecimal, numbers))
        and [int(one) - int(numbers[0]) for one in numbers] == list(range(len(numbers)))
    )
    if not layout.numeric and below:  # a measurement above its like is no name
        pairs = zip(cells, below[0].cells, strict=False)
        return any(map(is_word, cells)) and not any(map(shared_unit, pairs))
    if not layout.numeric or not numbers:
        return any(map(is_word, cells))
    if layout.words(cells):
        verdict = True
    elif counts_up and (numbers[0] == "0" or 1800 < int(numbers[0]) < 2200):  # by pandas; or years
        rest = [cell for one in below for cell in one.cells if is_number(cell)]
        verdict = not cells[0] or not any(
            len(cell) == len(numbers[0]) and cell.isdecimal() for cell in rest
        )
    else:
        return False
    warn(
        f"The first line of the table in {layout.path} may be names or a row, and was read as "
        f"{'names' if verdict else 'a row'}. Settle it with "
        f"{argument('header=True or header=False', '--header or --no-header')}."
    )
    return verdict


def _distinct(cells: list[str], path: object) -> list[str]:
    """Number the repeated names. An empty one stays empty, since its column may be empty too."""
    plain = [" ".join(cell.split()) for cell in cells]
    taken = set(plain)
    counts: Counter[str] = Counter()
    names = []
    for cell in plain:
        name = cell
        counts[cell] += 1
        if cell and counts[cell] > 1:
            while (name := f"{cell}_{counts[cell]}") in taken:
                counts[cell] += 1
            taken.add(name)
        names.append(name)
    if renamed := [pair for pair in zip(plain, names, strict=True) if pair[0] != pair[1]]:
        more = f" {len(renamed) - 1:,} more are numbered in the same way." * (len(renamed) > 1)
        old, new = renamed[0]
        warn(f"{path} has another column named {old!r}, which is called {new!r} here.{more}")
    return names


def _end(block: list[Record], layout: Layout) -> int:
    """Return the position at which totals and notes begin, or the block's length if it has none."""
    end = len(block)
    for number in range(len(block) - 1, max(len(block) - _FOOTER, 0), -1):
        cells = _stripped(block[number]).cells
        filled = [cell for cell in cells if cell]
        apart = block[number].line > block[number - 1].line + 1
        short = not layout.fits(cells)
        if not filled or not is_word(filled[0]):
            break
        is_total = _TOTAL.fullmatch(filled[0]) and len(filled) > 1
        is_remark = len(filled) == 1 or (short and not any(map(is_number, filled)))
        sentence = layout.words(cells) and re.search(r"\w:|\w \w+ \w|^[#*]", filled[0])
        if is_total or (is_remark and (sentence or (apart and layout.width > 1) or short)):
            end = number
        elif not is_remark:
            break
    return end


def _leave_out(records: list[Record], where: str, remedy: str, path: object) -> None:
    if records:
        text = " ".join(cell.strip() for cell in records[0].cells if cell.strip())
        more = f" and {len(records) - 1} more" * (len(records) > 1)
        warn(f"Left out line {records[0].line} of {path} ({text[:60]!r}){more}, {where}. {remedy}.")


def _ragged(record: Record, layout: Layout) -> ValueError:
    return ValueError(
        f"Line {record.line} of {layout.path} has {len(record.cells)} cell(s), and most have "
        f"{layout.width}. Give every row the same cells, or name the "
        f"{argument('delimiter=', '--delimiter')}."
    )


def _frame(block: list[Record], layout: Layout) -> pd.DataFrame:
    rows = [one.values or one.cells for one in block]
    needed = _reach(layout.names) if layout.names else layout.width
    for number in (n for n, cells in enumerate(rows) if len(cells) != layout.width):
        cells = rows[number]
        if len(cells) < needed or any(map(str.strip, cells[layout.width :])):
            raise _ragged(block[number], layout)
        rows[number] = (cells + [""] * layout.width)[: layout.width]
    index = pd.Index([one.line for one in block], name=LINE)
    if block[0].values is None:
        by_row = pa.array(rows, pa.list_(pa.large_string())).flatten()
        by_column = by_row.take(np.arange(len(by_row)).reshape(len(rows), -1).T.ravel())
        texts = pd.Series(by_column, dtype=TEXT).str.strip().array
        columns = (texts[first : first + len(rows)] for first in range(0, len(texts), len(rows)))
        frame = pd.DataFrame(dict(enumerate(columns)), index, copy=False)
    else:
        frame = pd.DataFrame(np.array(rows, object), index, dtype=object)
    return frame if layout.names is None else frame.set_axis(layout.names, axis="columns")
