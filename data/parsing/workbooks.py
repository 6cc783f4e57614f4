"""Turning one sheet of a workbook into records, whose cells keep their types."""

import io
import zipfile
from bisect import bisect
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from ..advice import argument, warn
from .limits import require_filled
from .numerals import is_number, unit_of
from .records import SAMPLE, Record
from .workbook_cells import Sheet, calamine_sheets, xlsx_sheets


def is_open_document(raw: bytes) -> bool:
    """Tell an .ods file from an .xlsx file, both of which are zip archives."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return "content.xml" in archive.namelist()
    return False


def worksheet(raw: bytes, path: object, wanted: str | None, kind: str) -> Iterator[Record]:
    """Yield the records of the `wanted` sheet, or of the first that holds a table."""
    if kind == "Excel":
        sheets, names = xlsx_sheets(raw, path, wanted)
    else:
        sheets, names = calamine_sheets(raw, path, wanted, kind == "OpenDocument")
    if wanted is not None and not sheets:
        raise ValueError(f"{path} has no sheet {wanted!r}. Choose from {', '.join(names)}.")
    if not sheets:
        return
    sheet = sheets[_sheet_to_read(sheets, path)]
    if sheet.uncomputed:
        warn(
            f"{path} has {len(sheet.uncomputed):,} formula(s) with no saved value, from "
            f"{sheet.uncomputed[0]} on, which were read as missing cells. Open it in a "
            "spreadsheet program, recalculate it, and save it."
        )
    columns = sorted({column for row in sheet.rows.values() for column in row})
    num_filled = sum(map(len, sheet.rows.values()))
    require_filled(len(sheet.rows) * len(columns), num_filled, "cells", path)
    _fill_merged(sheet)
    for line, row in sheet.rows.items():
        values = [row.get(column, "") for column in columns]
        yield Record(line, list(map(str, values)), values)


def _fill_merged(sheet: Sheet) -> None:
    """Copy a merged cell's value down its rows, but not across, since a title spans columns."""
    lines = list(sheet.rows)
    for column, first, last in sheet.merged:
        if (value := sheet.rows.get(first, {}).get(column)) is not None:
            for line in lines[bisect(lines, first) : bisect(lines, last)]:
                sheet.rows[line][column] = value


def _sheet_to_read(sheets: dict[str, Sheet], path: object) -> str:
    longest = max(sheets, key=lambda name: len(sheets[name].rows))
    name = next((name for name, sheet in sheets.items() if _is_table(sheet)), longest)
    if len(used := [one for one, sheet in sheets.items() if sheet.rows]) > 1:
        warn(
            f"{path} has the sheets {', '.join(used)}, and {name} was read. Choose with "
            f"{argument('sheet=', '--sheet')}."
        )
    return name


def _is_table(sheet: Sheet) -> bool:
    """Tell a table from a cover sheet, whose lines are mostly lone and distinct words."""
    rows = list(islice(sheet.rows.values(), SAMPLE))
    lone = [str(*row.values()) for row in rows if len(row) == 1]
    numbers = sum(is_number(cell) or bool(unit_of(cell)) for cell in lone)
    return len(rows) - len(lone) >= 3 or numbers >= 2 or len(set(lone)) < len(lone) / 2
