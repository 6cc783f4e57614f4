"""The filled cells of a workbook's sheets, as openpyxl and calamine read them."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from .limits import require_filled

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

Merged = tuple[int, int, int]
"""A cell's column, and the first and the last line that it covers."""


class Sheet(NamedTuple):
    """The filled cells of a worksheet, by line and by column. Both are counted from 1."""

    rows: dict[int, dict[int, Any]]
    merged: list[Merged]
    uncomputed: list[str]  # the addresses of formulas that have no saved value


def _filled(rows: Iterable[Iterable[tuple[int, Any]]]) -> dict[int, dict[int, Any]]:
    """Keep the cells that hold something, given the columns and the values of every line."""
    filled = {}
    for line, row in filter(itemgetter(1), enumerate(rows, 1)):
        values = ((column, one.strip() if isinstance(one, str) else one) for column, one in row)
        if cells := {column: one for column, one in values if one != ""}:
            filled[line] = cells
    return filled


def xlsx_sheets(raw: bytes, path: object, wanted: str | None) -> tuple[dict[str, Sheet], list[str]]:
    """Read the `wanted` sheet or else the visible ones, and list the names of all."""
    from openpyxl.utils.cell import range_boundaries
    from openpyxl.utils.escape import unescape

    def values(row: Iterable[Any]) -> Iterator[tuple[int, Any]]:
        for cell in (cell for cell in row if cell.value is not None):
            yield cell.column, unescape(cell.value) if isinstance(cell.value, str) else cell.value

    sheets = {}
    with _xlsx_reader(raw, path, saved_values=True) as reader:
        parts = {one.name: link.target for one, link in reader.parser.find_sheets()}
        for one in reader.wb.worksheets:
            if one.title == wanted or (wanted is None and one.sheet_state == "visible"):
                source = reader.archive.read(parts[one.title])
                ranges = (range_boundaries(address.decode()) for address in _MERGED.findall(source))
                merged = [(column, first, last) for column, first, _, last in ranges]
                rows = _filled(values(row) if row else () for row in one.rows)
                has_formulas = _FORMULA.search(source)
                uncomputed = _blank_uncomputed(rows, one, raw, path) if has_formulas else []
                sheets[one.title] = Sheet(rows, merged, uncomputed)
    return sheets, reader.wb.sheetnames


@contextmanager
def _xlsx_reader(raw: bytes, path: object, saved_values: bool) -> Iterator[Any]:
    from openpyxl.reader.excel import ExcelReader

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles
            reader = ExcelReader(io.BytesIO(raw), read_only=True, data_only=saved_values)
            reader.read()
            for sheet in reader.wb.worksheets:
                sheet.reset_dimensions()  # some writers state them wrongly
            yield reader
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ValueError(
            f"{path} is not a whole Excel workbook ({error}). Unpack it if it is an archive, or "
            "save it as .xlsx or CSV."
        ) from None


def _blank_uncomputed(rows: dict[int, dict], sheet: Any, raw: bytes, path: object) -> list[str]:
    """Empty the formulas that were never computed, and return their addresses.

    A program that writes formulas cannot compute them, and saves no value or a zero.
    """
    with _xlsx_reader(raw, path, saved_values=False) as reader:
        cells = (cell for row in reader.wb[sheet.title].rows for cell in row)
        formulas = [cell for cell in cells if cell.data_type == "f"]
    saved = [rows.get(cell.row, {}).get(cell.column) for cell in formulas]
    if getattr(reader.wb.calculation, "fullCalcOnLoad", False) and set(saved) == {0}:
        for cell in formulas:
            rows[cell.row][cell.column] = ""
        return [cell.coordinate for cell in formulas]
    if None not in saved:
        return []
    # A formula may well come to an empty text.
    cells = (cell for row in sheet.rows for cell in row)
    texts = {cell.coordinate for cell in cells if cell.data_type in ("s", "str")}
    empty = (cell.coordinate for cell, one in zip(formulas, saved, strict=True) if one is None)
    return [address for address in empty if address not in texts]


def calamine_sheets(
    raw: bytes, path: object, wanted: str | None, is_ods: bool
) -> tuple[dict[str, Sheet], list[str]]:
    """Read the `wanted` or the visible sheets of an .xls or .ods file, and list all names."""
    import python_calamine as calamine

    def sheet_of(name: str) -> Sheet:
        sheet = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
        rows = sheet.to_python(skip_empty_area=False)
        ranges = () if is_ods else sheet.merged_cell_ranges
        merged = [(column + 1, first + 1, last + 1) for (first, column), (last, _) in ranges]
        cells = _filled(enumerate(map(_as_in_xlsx, row), 1) for row in rows)
        return Sheet(cells, outlines[name].merged if is_ods else merged, [])

    with _refusing_damage(path):
        outlines = _ods_outlines(raw) if is_ods else {}
    for outline in outlines.values():  # calamine would make room for every cell in between
        require_filled(outline.num_lines * outline.num_columns, outline.num_filled, "cells", path)
    with _refusing_damage(path):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {
            one.name: sheet_of(one.name)
            for one in book.sheets_metadata
            if one.name == wanted
            or (wanted is None and one.visible == calamine.SheetVisibleEnum.Visible)
        }
    return sheets, book.sheet_names


@contextmanager
def _refusing_damage(path: object) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit, Warning):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is no `Exception`
        raise ValueError(
            f"{path} is a locked or a damaged workbook ({str(error).rstrip('.')}). Save it without "
            "a password, as .xlsx or CSV."
        ) from None


def _as_in_xlsx(cell: Any) -> Any:
    """Give a cell the type that openpyxl would: int for a whole number, datetime for a day."""
    if type(cell) is datetime.date:
        return datetime.datetime.combine(cell, datetime.time())
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return int(cell) if is_whole else cell


@dataclass
class _Outline:
    """What calamine does not tell of an .ods sheet, or not before it has read it."""

    merged: list[Merged] = field(default_factory=list)
    num_lines: int = 0  # up to the last that is filled
    num_columns: int = 0
    num_filled: int = 0  # a cell that repeats counts once


def _ods_outlines(raw: bytes) -> dict[str, _Outline]:
    def count(element: Any, name: str) -> int:
        return int(element.get(f"{_TABLE}number-{name}", 1))

    outlines = {}
    outline = _Outline()
    line = 0
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open("content.xml") as content:
        for _, element in iterparse(content):
            if element.tag == f"{_TABLE}table":
                outlines[element.get(f"{_TABLE}name", "")] = outline
                outline = _Outline()
                line = 0
            elif element.tag == f"{_TABLE}table-row":
                line += count(element, "rows-repeated")
                column = 0
                for cell in element:
                    column += count(cell, "columns-repeated")
                    if len(cell) or any(name.endswith("}value-type") for name in cell.attrib):
                        outline.num_lines = line
                        outline.num_columns = max(outline.num_columns, column)
                        outline.num_filled += 1
                    if (span := count(cell, "rows-spanned")) > 1:
                        outline.merged.append((column, line, line + span - 1))
                element.clear()
    return outlines
