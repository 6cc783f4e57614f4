"""From a workbook to the records of one sheet, whose cells keep their types."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..table import TableWarning
from .numerals import is_number, unit_of
from .records import SAMPLE, Record

Rows = list[list[Any]]


def is_open_document(raw: bytes) -> bool:
    """Like an .xlsx file, it is a zip archive."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return "content.xml" in archive.namelist()
    return False


def worksheet(raw: bytes, path: object, sheet: str | None, is_xlsx: bool) -> Iterator[Record]:
    """The records of the named sheet, or of the first that holds a table."""
    sheets, names = (_xlsx_sheets if is_xlsx else _other_sheets)(raw, path, sheet)
    if sheet is not None and not sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}. Choose from {', '.join(names)}.")
    if not sheets:
        return
    name = _sheet_to_read(sheets, path)
    rows = sheets[name]
    if is_xlsx:
        _blank_uncomputed(rows, raw, path, name)
    width = max(map(len, rows), default=0)
    for line, row in enumerate(rows, 1):
        values = [_stripped(cell) for cell in row] + [""] * (width - len(row))
        yield Record(line, list(map(str, values)), values)


def _xlsx_sheets(raw: bytes, path: object, sheet: str | None) -> tuple[dict[str, Rows], list[str]]:
    """The named sheet or else the visible ones, and the names of all."""
    with _workbook(raw, path, saved_values=True) as book:
        chosen = [
            one
            for one in book.worksheets
            if one.title == sheet or (sheet is None and one.sheet_state == "visible")
        ]
        sheets = {one.title: [list(map(_saved_value, row)) for row in one.rows] for one in chosen}
    return sheets, book.sheetnames


def _other_sheets(raw: bytes, path: object, sheet: str | None) -> tuple[dict[str, Rows], list[str]]:
    """The same of an .xls or an .ods file."""
    import python_calamine as calamine

    def rows_of(name: str) -> Rows:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return [list(map(_as_in_xlsx, row)) for row in rows]

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {
            one.name: rows_of(one.name)
            for one in book.sheets_metadata
            if one.name == sheet
            or (sheet is None and one.visible == calamine.SheetVisibleEnum.Visible)
        }
    except BaseException as error:  # a panic in its Rust code is no `Exception`
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        raise ValueError(
            f"{path} is a locked or a damaged workbook ({str(error).rstrip('.')}). Save it without "
            "a password, as .xlsx or CSV."
        ) from None
    return sheets, book.sheet_names


def _as_in_xlsx(cell: Any) -> Any:
    """These formats hold whole numbers as floats, and days without a time."""
    if type(cell) is datetime.date:
        return datetime.datetime.combine(cell, datetime.time())
    return (
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
    )


@contextmanager
def _workbook(raw: bytes, path: object, saved_values: bool) -> Iterator[Any]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=saved_values)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers state them wrongly
            yield book
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ValueError(
            f"{path} is not a whole Excel workbook ({error}). Unpack it if it is an archive, or "
            "save it as .xlsx or CSV."
        ) from None


def _saved_value(cell: Any) -> Any:
    """None only if nothing was saved. A formula may well come to an empty text."""
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _stripped(cell: Any) -> Any:
    return "" if cell is None else cell.strip() if isinstance(cell, str) else cell


def _sheet_to_read(sheets: dict[str, Rows], path: object) -> str:
    filled = {
        name: [row for row in rows if any(_stripped(cell) != "" for cell in row)]
        for name, rows in sheets.items()
    }
    longest = max(filled, key=lambda name: len(filled[name]))
    name = next((name for name, rows in filled.items() if _is_table(rows)), longest)
    if len(used := [one for one, rows in filled.items() if rows]) > 1:
        message = (
            f"{path} has the sheets {', '.join(used)}, and {name} was read. Choose with --sheet "
            "(sheet=)."
        )
        warnings.warn(message, TableWarning, stacklevel=2)
    return name


def _is_table(rows: Rows) -> bool:
    """A cover has few lines of several cells, and its lone cells are distinct words."""
    filled = [[str(cell) for cell in row if _stripped(cell) != ""] for row in rows[:SAMPLE]]
    lone = [row[0] for row in filled if len(row) == 1]
    numbers = sum(is_number(cell) or bool(unit_of(cell)) for cell in lone)
    return len(filled) - len(lone) >= 3 or numbers >= 2 or len(set(lone)) < len(lone) / 2


def _blank_uncomputed(rows: Rows, raw: bytes, path: object, name: str) -> None:
    """A program that writes formulas cannot compute them, and saves no value or a zero."""
    if not any(cell in (None, 0) for row in rows for cell in row):
        return
    with _workbook(raw, path, saved_values=False) as book:
        formulas = [cell for row in book[name].rows for cell in row if cell.data_type == "f"]
    saved = [rows[cell.row - 1][cell.column - 1] for cell in formulas]
    all_zero = getattr(book.calculation, "fullCalcOnLoad", False) and set(saved) == {0}
    uncomputed = [
        cell for cell, value in zip(formulas, saved, strict=True) if all_zero or value is None
    ]
    for cell in uncomputed:
        rows[cell.row - 1][cell.column - 1] = None
    if uncomputed:
        message = (
            f"{path} has {len(uncomputed):,} formula(s) with no saved value, from "
            f"{uncomputed[0].coordinate} on, which were read as missing cells. Open it in a "
            "spreadsheet program, recalculate it, and save it."
        )
        warnings.warn(message, TableWarning, stacklevel=2)
