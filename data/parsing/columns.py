"""What each column of a file holds, and its cells as that. A typed cell is never parsed."""

import datetime
import warnings
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd

from ..table import TableWarning, place
from . import numerals
from .numerals import TEXT, Notation

_CODES = (-999, -9999, -99999)


@dataclass
class ColumnTypes:
    """Settled by a table's first block, for all that follow.

    A column comes as `TEXT`; as objects from a workbook, where each cell has a type of its own; or
    with a type that it keeps.
    """

    missing: list[str]
    decimal: str | None
    delimiter: str | None
    notations: dict[str, Notation] = field(default_factory=dict)  # of the columns of numbers
    kept: set[str] = field(default_factory=set)  # the columns of dates or booleans

    def settle(self, columns: dict[str, pd.Series]) -> None:
        """Those that are not given are text. A decimal mark is a column's own, or the table's."""
        numeric = {}
        typed = {}
        for name, cells in columns.items():
            if not _may_hold_text(cells):
                continue
            texts, typed[name] = _parted(_without_errors(cells))
            if self._keeps_its_type(cells):
                self.kept.add(name)
            elif (found := numerals.examine(texts, self.missing, typed[name])).numeric:
                numeric[name] = found
            elif found.odd:
                message = (
                    f"Column {name!r} has numbers in {found.unit} but also {found.odd!r}, and was "
                    "left as text. To use its numbers, give them all one unit."
                )
                warnings.warn(message, TableWarning, stacklevel=2)
        seen = {mark for one in numeric.values() for mark, count in one.votes.items() if count}
        has_fractions = any(one.dtype.kind == "f" for one in typed.values())
        for name, (_, votes, doubtful, unit, odd) in numeric.items():
            if self.decimal or any(votes.values()) or doubtful is None:
                mark = self.decimal or max(votes, key=lambda one: (votes[one], {one} == seen))
            elif len(typed[name]):
                mark = _announced(name, doubtful, _nearer_mark(doubtful, typed[name]))
            else:
                mark = min(seen) if len(seen) == 1 else self._guessed(name, doubtful, has_fractions)
            self.notations[name] = Notation(mark, "" if odd else unit)

    def _keeps_its_type(self, cells: pd.Series) -> bool:
        if cells.dtype == TEXT:
            return False
        there = cells[~self._is_missing(_without_errors(cells).astype(TEXT))]
        return len(there) > 0 and any(
            all(isinstance(cell, kind) for cell in there) for kind in (bool, datetime.date)
        )

    def _guessed(self, name: str, doubtful: str, beside_typed_fractions: bool) -> str:
        """Commas separate cells where they group digits, and semicolons where they are decimal."""
        if "." in doubtful and self.delimiter != ";":
            return "."
        commas_group = self.delimiter == "," or beside_typed_fractions
        return _announced(name, doubtful, "," if "," in doubtful and not commas_group else ".")

    def remarks(self) -> list[str]:
        """What was made of the text, where that is not plain."""
        commas = any(one.mark == "," for one in self.notations.values())
        units = [f"{name} in {one.unit}" for name, one in self.notations.items() if one.unit]
        return ["decimal commas"] * commas + units

    def converted(self, cells: pd.Series) -> pd.Series:
        if _may_hold_text(cells):
            cells = _without_errors(cells, announce=True)
            if cells.name not in self.notations:
                texts = cells.astype(TEXT)
                missing = self._is_missing(texts)
                if cells.name in self.kept:
                    return cells.mask(missing).infer_objects()
                return texts.astype(object).mask(missing)
            cells = self._numbers(cells)
        elif isinstance(cells.dtype, pd.CategoricalDtype):
            levels = cells.cat.categories
            return cells.cat.remove_categories(
                levels[self._is_missing(pd.Series(levels, dtype=TEXT))]
            )
        return self._without_codes(cells) if cells.dtype.kind in "iuf" else cells

    def _is_missing(self, texts: pd.Series) -> np.ndarray:
        spelt = texts.str.lower().isin(numerals.MISSING_TEXT) | texts.isin(self.missing)
        return spelt.to_numpy(bool)

    def _numbers(self, cells: pd.Series) -> pd.Series:
        texts, typed = _parted(cells)
        notation = self.notations[str(cells.name)]
        parsed = numerals.parse(texts, notation, self.missing, beside_typed=not typed.empty)
        return parsed if typed.empty else pd.concat([typed, parsed]).reindex(cells.index)

    def _without_codes(self, cells: pd.Series) -> pd.Series:
        spelt = [one.replace(",", ".") if self.decimal == "," else one for one in self.missing]
        codes = pd.to_numeric(pd.Series(spelt, dtype=object), errors="coerce").dropna()
        codes = codes.astype(cells.dtype) if cells.dtype.kind == "f" else codes
        cells = cells.mask(cells.isin(codes)) if len(codes) else cells
        if (least := cells.min()) in _CODES and cells[cells > least].min() > least / 2:
            message = (
                f"Column {cells.name!r} holds {least:g}, which was read as a number. If it marks a "
                f"missing cell, say --missing={least:g} (missing=)."
            )
            warnings.warn(message, TableWarning, stacklevel=2)
        return cells


def _nearer_mark(doubtful: str, typed: pd.Series) -> str:
    """The decimal mark that brings a cell such as 1,500 nearer to its column's typed numbers."""
    own = "," if "," in doubtful else "."
    as_decimal = abs(float(doubtful.replace(",", ".")))
    is_grouped = typed.abs().median() > 1000**0.5 * as_decimal
    return {",": ".", ".": ","}[own] if is_grouped else own


def _announced(name: str, doubtful: str, mark: str) -> str:
    message = (
        f"In column {name!r}, the mark in {doubtful!r} may be decimal or group thousands, and "
        f"was read as {'decimal' if mark in doubtful else 'grouping'}. Name the decimal mark "
        "with --decimal (decimal=)."
    )
    warnings.warn(message, TableWarning, stacklevel=2)
    return mark


def is_blank(cells: pd.Series) -> bool:
    return _may_hold_text(cells) and bool((cells == "").all())


def _may_hold_text(cells: pd.Series) -> bool:
    """Only the readers of lines and of workbooks index their rows by line."""
    return cells.dtype == TEXT or cells.index.name == "line"


def _parted(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells that are no typed numbers, as text; and those that are."""
    if cells.dtype == TEXT:
        return cells, cells.iloc[:0]
    is_number = np.array([isinstance(one, Real) and not isinstance(one, bool) for one in cells])
    return cells[~is_number].astype(TEXT), pd.to_numeric(cells[is_number])


def _without_errors(cells: pd.Series, announce: bool = False) -> pd.Series:
    """With an empty cell for each formula that failed."""
    failed = cells.astype(TEXT).str.fullmatch(f"(?:{numerals.FORMULA_ERROR})").to_numpy(bool)
    if not failed.any():
        return cells
    if announce:
        row = int(failed.argmax())
        more = f", as were {failed.sum() - 1:,} more" * int(failed.sum() > 1)
        message = (
            f"{place(cells.index, row, cells.name)}: {cells.iloc[row]!r} is a formula's error, and "
            f"was read as a missing cell{more}. Mend the formula, or empty the cell."
        )
        warnings.warn(message, TableWarning, stacklevel=2)
    return cells.mask(failed, "")
