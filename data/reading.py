"""Reading a table from a file in any of the usual forms."""

import io
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .advice import TableWarning, argument, warn
from .containers import ROW_NUMBER
from .display import listed_names
from .files import opened, with_short_lines
from .parsing import layout, records
from .parsing.arrays import npy_blocks, parquet_blocks
from .parsing.columns import ColumnTypes, is_blank
from .parsing.decoding import encoding_of, lines_of
from .parsing.statistics_files import MARKS, Codebook, statistics_table
from .parsing.workbooks import is_open_document, worksheet
from .roles import is_id_name
from .table import default_names, in_pandas

_BLOCK_ROWS = 2**14
_BINARY = {
    "Parquet": re.compile(b"PAR1"),
    "NPY": re.compile(b"\x93NUMPY"),
    "Excel": re.compile(b"PK\x03\x04"),
    "Excel 97": re.compile(b"\xd0\xcf\x11\xe0"),
} | MARKS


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
    codes: Collection[str] = (),
) -> pd.DataFrame:
    """Read delimited text, a workbook, or an SPSS, Stata, Parquet or NPY file, gzipped or not.

    Text is separated by commas, tabs, other marks or blanks. A workbook is .xlsx, .xls or .ods.
    What is not given is worked out from the file's content. Where it could be read in two ways, or
    lines around the table are left out, a `TableWarning` says so.

    Parameters
    ----------
    path
        ``"-"`` is standard input.
    columns, text
        The columns to return, by default all; and those whose text is not to be parsed.
    header, skip
        Whether the table's first line names the columns, and how many lines stand above it.
    delimiter, decimal
        A character or ``"tab"`` or ``"blank"``; and ``"."`` or ``","``.
    missing
        Further spellings of a missing cell, such as ``["-999"]``, or value labels that mean one.
    encoding, sheet
        The encoding of a text, SPSS or Stata file; and the name of a workbook's sheet.
    codes
        The columns of an SPSS or Stata file that keep their codes in place of their value labels,
        or whose strings are to be read as numbers.

    Returns
    -------
    pandas.DataFrame
        Indexed by line, or by row from 1 where a file has no lines. A column that is mostly
        numbers is numeric, and a stray word in it is an error. Other columns stay text, and so do
        ids. Numbers, dates and booleans that have types in the file keep them, and so do the
        strings of SPSS and Stata. A column whose codes all have value labels is a categorical of
        those, and declared missing codes are missing. ``attrs["form"]`` says how it was read.

    Notes
    -----
    An empty cell, ``NA``, ``N/A``, ``#N/A``, ``NaN``, ``null``, ``.`` and ``?`` are missing, and
    among numbers so are ``none``, ``missing`` and dashes. Digits may be grouped, full-width or of
    another script. Empty rows and unnamed empty columns are skipped. A repeated name gets ``_2``,
    and an unnamed first column is called ``row``. A cell that is merged over several rows gives its
    value to each. A formula without a saved value is a missing cell, with a warning except in .xls
    and .ods files. In SPSS and Stata files, two codes with one label stay two levels, and a month,
    a quarter or a week stands for its first day.

    Examples
    --------
    >>> read_table("survey.csv", columns=["age", "income"], missing=["-9"])  # doctest: +SKIP
    """
    file = TableFile(path, header, skip, delimiter, decimal, missing, encoding, sheet, codes)
    frame = file.typed(file.cells(), columns, text)
    if file.weights_remark:
        warn(file.weights_remark)
    return frame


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
    codes: Any = ()
    kind: str = field(default="", init=False)
    codebook: Codebook = field(default_factory=Codebook, init=False)
    types: ColumnTypes | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        self.missing = [str(one).strip() for one in _listed(self.missing)]
        self.codes = _listed(self.codes)

    def cells(self) -> pd.DataFrame:
        """Read the whole table, with text not yet turned into numbers."""
        blocks = list(self.blocks(_BLOCK_ROWS, whole=True))
        return named(pd.concat(blocks) if len(blocks) > 1 else blocks[0])

    def blocks(self, size: int, whole: bool = False) -> Iterator[pd.DataFrame]:
        """Yield about `size` rows at a time.

        Unless the file is to be read `whole`, its start must tell its encoding.
        """
        with opened(self.path) as file:
            start = file.peek(16)
            self.kind = next((name for name, mark in _BINARY.items() if mark.match(start)), "")
            is_workbook = self.kind.startswith("Excel")
            if self.sheet is not None and not is_workbook:
                raise ValueError(f"{self.path} is not an Excel workbook. Leave out the sheet.")
            if self.codes and self.kind not in MARKS:
                raise ValueError(
                    f"{self.path} has no value labels. Leave out {argument('codes=', '--codes')}."
                )
            if is_workbook:
                raw = file.read()
                self.kind = "OpenDocument" if is_open_document(raw) else self.kind
                self._warn_of_unused("delimiter", "encoding")
                sheet_records = worksheet(raw, self.path, self.sheet, self.kind)
                yield from layout.blocks(sheet_records, self.path, self.header, self.skip, size)
            elif self.kind:
                encoding = () if self.kind in MARKS else ("encoding",)
                self._warn_of_unused("delimiter", *encoding, "header", "skip")
                yield from self._binary(file, size)
            else:
                file = with_short_lines(file, self.path, is_table=True)
                start = file.read() if whole else start
                self.encoding = self.encoding or encoding_of(start, self.path, TableWarning)
                source = io.BytesIO(start) if whole else file
                yield from self.parsed(lines_of(source, self.encoding, self.path), size)

    def _warn_of_unused(self, *options: str) -> None:
        for name in options:
            if getattr(self, name) is not None:
                option = argument(f"{name}=", f"--{name}")
                warn(f"{self.path} is {self.kind}, to which {option} does not apply. Leave it out.")

    def parsed(self, lines: Iterator[str], size: int) -> Iterator[pd.DataFrame]:
        """Split these lines of text into blocks of cells."""
        self.delimiter, split = records.delimited(lines, self.path, self.delimiter, self.decimal)
        return layout.blocks(split, self.path, self.header, self.skip, size)

    def _typed_blocks(self, file: io.BufferedReader, size: int) -> Iterator[Any]:
        """Yield a binary file's rows. Unzipped Parquet and NPY need not fit in memory."""
        if self.kind in MARKS:
            frame, self.codebook = statistics_table(
                file.read(), self.kind, self.path, self.missing, self.encoding
            )
            return (frame.iloc[first : first + size] for first in range(0, len(frame), size))
        plain = False
        if os.path.isfile(self.path):
            with open(self.path, "rb") as direct:
                plain = direct.read(4) == file.peek(4)[:4]
        source: Any = self.path if plain else io.BytesIO(file.read())
        return (parquet_blocks if self.kind == "Parquet" else npy_blocks)(source, size)

    def _binary(self, file: io.BufferedReader, size: int) -> Iterator[pd.DataFrame]:
        last = 0
        try:
            for block in self._typed_blocks(file, size):
                frame = in_pandas(block)
                frame.index = pd.RangeIndex(last + 1, last + len(frame) + 1, name=ROW_NUMBER)
                last += len(frame)
                yield frame
        except (ValueError, OSError, EOFError) as error:
            raise ValueError(
                f"{self.path} cannot be read as a table in {self.kind} ({str(error).rstrip('.')}). "
                "Check that it is whole, or save it as CSV."
            ) from None
        if not last:
            raise ValueError(f"{self.path} is empty. Give a file with data in it.")

    def typed(
        self, cells: pd.DataFrame, columns: Sequence[str] | None = None, text: Collection[str] = ()
    ) -> pd.DataFrame:
        """Return the chosen columns, as numbers where they hold numbers."""
        places = {name: place for place, name in enumerate(names_of(cells))}
        columns = None if columns is None else _listed(columns)
        text = _listed(text)
        self.require(cells, [*(columns or ()), *text, *self.codes])
        wanted = list(dict.fromkeys(columns or places))
        subset = cells if wanted == list(places) else cells.iloc[:, [places[n] for n in wanted]]
        chosen = dict(zip(wanted, (column for _, column in subset.items()), strict=True))
        ids = [] if columns else [name for name in chosen if is_id_name(name)]
        as_codes = set(self.codes)
        self.types = self.types or ColumnTypes(self.missing, self.decimal, self.delimiter)
        unparsed = {*text, *ids, *self.codebook.strings} - as_codes
        converted = self.types.converted(chosen, cells.index, unparsed)
        for name in (name for name in chosen if name not in as_codes):
            converted[name] = self.codebook.labelled(name, chosen[name], converted[name])
        frame = pd.DataFrame(converted, cells.index)
        frame.attrs["form"] = self.form(cells)
        return frame if columns else frame.set_axis(cells.columns, axis="columns")

    def require(self, cells: pd.DataFrame, columns: Sequence[str]) -> None:
        known = dict.fromkeys(names_of(cells))
        if unknown := [name for name in columns if name not in known]:
            raise ValueError(
                f"{self.path} has no column {unknown[0]!r}. Choose from {listed_names(known)}."
            )

    @property
    def weights_remark(self) -> str | None:
        """Say that the file names a column of weights, if it does."""
        name = self.codebook.weights
        return name and (
            f"{self.path} weights its rows by {name!r}. A fit does so only if you name that column "
            f"with {argument('sample_weight=', '--weights')}."
        )

    def form(self, cells: pd.DataFrame) -> str:
        """Say in words how the file was read."""
        spelt = {mark: f"{name}s" for name, mark in records.DELIMITERS.items()}
        parts = [self.kind or f"{self.encoding} text"]
        if not self.kind and self.delimiter != records.NO_DELIMITER:
            parts += [f"separated by {spelt.get(self.delimiter or '', repr(self.delimiter))}"]
        parts += self.types.remarks() if self.types else []
        return ", ".join(parts + ["no header"] * (not isinstance(cells.columns[0], str)))


def _listed(names: Any) -> list:
    return [names] if isinstance(names, str | int | float) else list(names or ())


def names_of(frame: pd.DataFrame) -> tuple[str, ...]:
    """Return the columns' names, which without a header are x0, x1 and so on."""
    has_header = isinstance(frame.columns[0], str)
    return tuple(frame.columns.tolist()) if has_header else default_names(frame.shape[1])


def named(cells: pd.DataFrame, names: dict[int, Any] | None = None) -> pd.DataFrame:
    """Keep and name the columns that `names` has, by default as `kept_columns` chooses them."""
    names = names or kept_columns(cells)
    kept = cells if len(names) == cells.shape[1] else cells.iloc[:, list(names)]
    return kept.set_axis(list(names.values()), axis="columns")


def kept_columns(cells: pd.DataFrame) -> dict[int, Any]:
    """Map the position of each column that has a name or a cell to its name, or its number."""
    has_header = isinstance(cells.columns[0], str)
    headings = cells.columns.tolist()
    kept = [
        position
        for position, name in enumerate(headings)
        if (has_header and name) or not is_blank(cells.iloc[:, position])
    ]
    names: dict[int, Any] = {}
    for number, position in enumerate(kept or [0]):
        name = headings[position] if has_header else number
        if name == "":
            name = f"x{number}" if number else layout.UNNAMED_FIRST
            while name in cells.columns:
                name += "_"
        names[position] = name
    return names
