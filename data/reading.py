"""`read_table`: from a file in any of the usual forms to a data frame."""

import io
import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from . import layout, numerals, records
from .decoding import encoding_of, lines_of
from .files import opened
from .roles import is_id_name
from .table import TableWarning, as_frame, default_names

_BLOCK_ROWS = 2**14
_BINARY = {
    b"PAR1": "Parquet",
    b"\x93NUMPY": "NPY",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "xls",
}
_CODES = (-999, -9999, -99999)


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    text: Collection[str] = (),
    header: bool | None = None,
    skip: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, text separated by blanks, Excel, Parquet or NPY, gzipped or not.

    What is not given is worked out from the file's content. Where it could be read in two ways, or
    lines around the table are left out, a `TableWarning` says so.

    Parameters
    ----------
    path
        ``"-"`` is standard input.
    columns, text
        The columns to return, by default all; and those to keep as text whatever they hold.
    header, skip
        Whether the table's first line names the columns, and how many lines stand above it.
    delimiter, decimal
        A character or ``"tab"`` or ``"blank"``; and ``"."`` or ``","``.
    missing
        Further spellings of a missing cell, such as ``["-999"]``.
    encoding, sheet
        Of a text file; and the name of an Excel sheet.

    Returns
    -------
    pandas.DataFrame
        Indexed by line. A column that is mostly numbers is numeric, and a stray word in it is an
        error. Other columns stay text, and so do ids. ``attrs["form"]`` says how it was read.

    Examples
    --------
    >>> read_table("survey.csv", columns=["age", "income"], missing=["-9"])  # doctest: +SKIP
    """
    file = TableFile(path, header, skip, delimiter, decimal, missing, encoding, sheet)
    return file.typed(file.cells(), columns, text)


@dataclass
class TableFile:
    """A table's file and how to read it. What one block settles holds for those that follow."""

    path: str | os.PathLike[str]
    header: bool | None = None
    skip: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: Any = ()
    encoding: str | None = None
    sheet: str | None = None
    kind: str = field(default="", init=False)
    marks: dict[Any, str | None] = field(default_factory=dict, init=False)  # None for text

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        self.missing = [str(one).strip() for one in _listed(self.missing)]

    def cells(self) -> pd.DataFrame:
        """The whole table, with text not yet turned into numbers."""
        return named(pd.concat(list(self.blocks(_BLOCK_ROWS, whole=True))))

    def blocks(self, size: int, whole: bool = False) -> Iterator[pd.DataFrame]:
        """About `size` rows at a time. Unless the file is to be read `whole`, its start must tell
        its encoding."""
        with opened(self.path) as file:
            start = file.peek(8)
            self.kind = next((name for mark, name in _BINARY.items() if start.startswith(mark)), "")
            if self.sheet is not None and self.kind != "Excel":
                raise ValueError(f"{self.path} is not an Excel workbook. Leave out the sheet.")
            if self.kind == "xls":
                raise ValueError(
                    f"{self.path} is an old or a locked Excel file. Save it as plain .xlsx or CSV."
                )
            if self.kind in ("Parquet", "NPY"):
                yield from self._binary(file, size)
            elif self.kind == "Excel":
                found = records.worksheet(file.read(), self.path, self.sheet)
                yield from layout.blocks(found, self.path, self.header, self.skip, size)
            else:
                start = file.read() if whole else start
                self.encoding = self.encoding or encoding_of(start, self.path, TableWarning)
                source = io.BytesIO(start) if whole else file
                yield from self.parsed(lines_of(source, self.encoding, self.path), size)

    def parsed(self, lines: Iterator[str], size: int) -> Iterator[pd.DataFrame]:
        """The blocks in these lines of text."""
        self.delimiter, found = records.delimited(lines, self.path, self.delimiter, self.decimal)
        return layout.blocks(found, self.path, self.header, self.skip, size)

    def _binary(self, file: io.BufferedReader, size: int) -> Iterator[pd.DataFrame]:
        """A plain file is read in place, so that it need not fit in memory."""
        plain = False
        if os.path.isfile(self.path):
            with open(self.path, "rb") as direct:
                plain = direct.read(4) == file.peek(4)[:4]
        source: Any = self.path if plain else io.BytesIO(file.read())
        done = 0
        try:
            for block in (_parquet if self.kind == "Parquet" else _npy)(source, size):
                frame, has_names = as_frame(block)
                frame.index = pd.RangeIndex(done + 1, done + len(frame) + 1)
                done += len(frame)
                yield frame if has_names else frame.set_axis(range(frame.shape[1]), axis="columns")
        except (ValueError, OSError, EOFError) as error:
            raise ValueError(
                f"{self.path} cannot be read as a table in {self.kind} ({str(error).rstrip('.')}). "
                "Check that it is whole, or save it as CSV."
            ) from None
        if not done:
            raise ValueError(f"{self.path} is empty. Give a file with data in it.")

    def typed(
        self, cells: pd.DataFrame, columns: Sequence[str] | None = None, text: Collection[str] = ()
    ) -> pd.DataFrame:
        """The chosen columns, as numbers where they hold numbers."""
        labels = dict(zip(names_of(cells), cells.columns, strict=True))
        columns = None if columns is None else _listed(columns)
        text = _listed(text)
        self.require(cells, [*(columns or ()), *text])
        chosen = {name: cells[labels[name]].rename(name) for name in columns or labels}
        if not self.marks:
            ids = [] if columns else [name for name in chosen if is_id_name(name)]
            self._settle({n: one for n, one in chosen.items() if n not in (*text, *ids)}, cells)
        frame = pd.DataFrame({name: self._column(name, one) for name, one in chosen.items()})
        frame.attrs["form"] = self.form(cells)
        return frame if columns else frame.set_axis(cells.columns, axis="columns")

    def require(self, cells: pd.DataFrame, columns: Sequence[str]) -> None:
        known = dict.fromkeys(names_of(cells))
        if unknown := [name for name in columns if name not in known]:
            raise ValueError(
                f"{self.path} has no column {unknown[0]!r}. Choose from {', '.join(known)}."
            )

    def _column(self, name: str, cells: pd.Series) -> pd.Series:
        if mark := self.marks.get(name):
            cells = numerals.parse(cells, mark, self.missing)
        elif cells.dtype == numerals.TEXT:
            missing = cells.str.lower().isin(numerals.MISSING_TEXT) | cells.isin(self.missing)
            return cells.astype(object).mask(missing.to_numpy(bool))
        if cells.dtype.kind not in "iuf":
            return cells
        codes = pd.to_numeric(pd.Series(self.missing, dtype=object), errors="coerce").dropna()
        cells = cells.mask(cells.isin(codes)) if len(codes) else cells
        if (least := cells.min()) in _CODES and cells[cells > least].min() > least / 2:
            message = (
                f"Column {name!r} holds {least:g}, which was read as a number. If it marks a "
                f"missing cell, say --missing={least:g} (missing=)."
            )
            warnings.warn(message, TableWarning, stacklevel=2)
        return cells

    def _settle(self, columns: dict[str, pd.Series], cells: pd.DataFrame) -> None:
        """Each column's decimal mark: by its own cells, or else by the table's."""
        found = {
            name: numerals.examine(one, self.missing)
            for name, one in columns.items()
            if one.dtype == numerals.TEXT
        }
        numeric = {name: one for name, one in found.items() if one.numeric}
        seen = {mark for one in numeric.values() for mark, count in one.votes.items() if count}
        self.marks = dict.fromkeys(names_of(cells))
        for name, (_, votes, doubtful) in numeric.items():
            if self.decimal or any(votes.values()):
                self.marks[name] = self.decimal or max(votes, key=votes.__getitem__)
            elif len(seen) == 1:
                self.marks[name] = min(seen)
            else:
                self.marks[name] = self._guessed(name, doubtful)

    def _guessed(self, name: str, doubtful: str | None) -> str:
        """Commas separate cells where they group digits, and semicolons where they are decimal."""
        if doubtful is None or ("." in doubtful and self.delimiter != ";"):
            return "."
        mark = "," if "," in doubtful and self.delimiter != "," else "."
        message = (
            f"In column {name!r}, the mark in {doubtful!r} may be decimal or group thousands, and "
            f"was read as {'decimal' if mark in doubtful else 'grouping'}. Name the decimal mark "
            "with --decimal (decimal=)."
        )
        warnings.warn(message, TableWarning, stacklevel=2)
        return mark

    def form(self, cells: pd.DataFrame) -> str:
        """How the file was read, in words."""
        spelt = {mark: f"{name}s" for name, mark in records.DELIMITERS.items()}
        parts = [self.kind or f"{self.encoding} text"]
        if not self.kind and self.delimiter != records.NO_DELIMITER:
            parts += [f"separated by {spelt.get(self.delimiter or '', repr(self.delimiter))}"]
        parts += ["decimal commas"] * ("," in self.marks.values())
        return ", ".join(parts + ["no header"] * (not isinstance(cells.columns[0], str)))


def _listed(names: Any) -> list:
    return [names] if isinstance(names, str | int | float) else list(names or ())


def names_of(frame: pd.DataFrame) -> tuple[str, ...]:
    """The columns of a file without a header are x0, x1 and so on."""
    return tuple(frame) if isinstance(frame.columns[0], str) else default_names(frame.shape[1])


def named(cells: pd.DataFrame) -> pd.DataFrame:
    names = column_names(cells)
    return cells.iloc[:, list(names)].set_axis(list(names.values()), axis="columns")


def column_names(cells: pd.DataFrame) -> dict[int, Any]:
    """By position, for the columns that have a name or a cell. With no header they are numbers."""
    has_header = isinstance(cells.columns[0], str)
    kept = [
        position
        for position, (name, column) in enumerate(cells.items())
        if (has_header and name) or column.dtype != numerals.TEXT or (column != "").any()
    ]
    names: dict[int, Any] = {}
    for number, position in enumerate(kept or [0]):
        name = cells.columns[position] if has_header else number
        if name == "":
            name = f"x{number}" if number else layout.UNNAMED_FIRST
            while name in cells.columns:
                name += "_"
        names[position] = name
    return names


def _parquet(source: Any, size: int) -> Iterator[pd.DataFrame]:
    from pyarrow import parquet

    for batch in parquet.ParquetFile(source, pre_buffer=False).iter_batches(size):
        frame = batch.to_pandas(ignore_metadata=True)
        frame = frame.rename(columns={"__index_level_0__": layout.UNNAMED_FIRST})
        for name, column in frame.items():
            if pd.api.types.infer_dtype(column) in ("string", "decimal"):
                frame[name] = (
                    column.astype(object)
                    .where(column.notna(), "")
                    .map(str)
                    .astype(numerals.TEXT)
                    .str.strip()
                )
        yield frame


def _npy(source: Any, size: int) -> Iterator[Any]:
    def load() -> np.ndarray:
        return np.load(source, None if isinstance(source, io.BytesIO) else "r", allow_pickle=False)

    array = load()
    if array.ndim not in (1, 2) or array.dtype.kind == "c":
        raise ValueError(f"it holds {array.dtype} in the shape {array.shape}")
    for first in range(0, len(array), size):
        array = load() if isinstance(array, np.memmap) else array  # which frees the pages read
        block = array[first : first + size].astype(array.dtype.newbyteorder("="), subok=False)
        yield pd.DataFrame(block) if block.dtype.names else block
