"""Settling what each column of a file holds, and converting its cells to that."""

import datetime
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..advice import argument, warn
from ..containers import LINE
from ..display import listed_names
from ..table import place
from . import numerals
from .numerals import Evidence, Notation
from .stacks import TEXT, Stack, stacks_of

_CODES = (-999, -9999, -99999)
_KEPT_TYPES = (bool, datetime.date, datetime.timedelta)


@dataclass
class ColumnTypes:
    """The type of each column, as settled by the first block in which it is read.

    A column comes as `TEXT`; as objects from a workbook, where each cell has a type of its own; or
    with a type that it keeps.
    """

    missing: list[str]
    decimal: str | None
    delimiter: str | None
    settled: set[str] = field(default_factory=set)
    notations: dict[str, Notation] = field(default_factory=dict)  # of the columns of numbers
    kept: set[str] = field(default_factory=set)  # the columns of dates, durations or booleans
    marks: set[str] = field(default_factory=set)  # the decimal marks that some cell needs

    def converted(
        self, columns: dict[str, pd.Series], rows: pd.Index, unparsed: Collection[str]
    ) -> dict[str, Any]:
        """Convert each column to its type. A new column that is `unparsed` stays text."""
        texts = {name: cells for name, cells in columns.items() if _may_hold_text(cells)}
        stacks = list(map(_without_errors, stacks_of(texts, rows)))
        self._settle(stacks, texts, texts.keys() - self.settled - set(unparsed))
        self.settled |= texts.keys()
        parsed: dict[str, Any] = {}
        for stack in stacks:
            parsed |= self._of_stack(stack, texts)
        return {
            name: parsed[name] if name in parsed else self._of_typed(name, cells)
            for name, cells in columns.items()
        }

    def _settle(self, stacks: list[Stack], columns: dict[str, pd.Series], new: set[str]) -> None:
        """Decide the `new` columns' types. A decimal mark is a column's own, or the table's."""
        numeric: dict[str, Evidence] = {}
        typed = {}
        for stack in stacks:
            if not (places := [place for place, name in enumerate(stack.names) if name in new]):
                continue
            stack = stack.only(places)
            there = ~self._is_missing(stack)
            for column, evidence in enumerate(numerals.examine(stack, self.missing)):
                name = stack.names[column]
                cells = columns[name]
                if stack.is_typed[column].any():
                    typed[name] = np.array(cells.to_numpy()[stack.is_typed[column]].tolist())
                if cells.dtype != TEXT and _have_one_kept_type(cells.to_numpy()[there[column]]):
                    self.kept.add(name)
                elif evidence.numeric:
                    numeric[name] = evidence
                elif evidence.odd:
                    warn(
                        f"Column {name!r} has numbers in {evidence.unit} but also "
                        f"{evidence.odd!r}, and was left as text. To use its numbers, give them "
                        "all one unit."
                    )
        self.marks |= {mark for one in numeric.values() for mark, n in one.votes.items() if n}
        has_fractions = any(one.dtype.kind == "f" for one in typed.values())
        for name, (_, votes, doubtful, unit, odd) in numeric.items():
            if self.decimal or any(votes.values()) or doubtful is None:
                mark = self.decimal or max(votes, key=lambda one: (votes[one], {one} == self.marks))
            elif name in typed:
                mark = _announced(name, doubtful, _nearer_mark(doubtful, typed[name]))
            elif len(self.marks) == 1:
                [mark] = self.marks
            else:
                mark = self._guessed(name, doubtful, has_fractions)
            self.notations[name] = Notation(mark, "" if odd else unit)

    def _guessed(self, name: str, doubtful: str, beside_typed_fractions: bool) -> str:
        """Guess a decimal mark. Files with semicolons between their cells have decimal commas."""
        if "." in doubtful and self.delimiter != ";":
            return "."
        commas_group = self.delimiter == "," or beside_typed_fractions
        return _announced(name, doubtful, "," if "," in doubtful and not commas_group else ".")

    def remarks(self) -> list[str]:
        """List the decimal commas and the units that were read, if there were any."""
        commas = any(one.mark == "," for one in self.notations.values())
        units = [f"{name} in {one.unit}" for name, one in self.notations.items() if one.unit]
        return ["decimal commas"] * commas + [listed_names(units)] * bool(units)

    def _of_stack(self, stack: Stack, columns: dict[str, pd.Series]) -> dict[str, Any]:
        alike: dict[Notation | None, list[int]] = {}
        for column, name in enumerate(stack.names):
            alike.setdefault(self.notations.get(name), []).append(column)
        converted: dict[str, Any] = {}
        for notation, places in alike.items():
            part = stack.only(places)
            if notation:
                parsed = numerals.parse(part, notation, self.missing)
                for name, numbers in zip(part.names, parsed, strict=True):
                    converted[name] = self._without_codes(name, numbers)
                continue
            missing = self._is_missing(part)
            texts = np.where(missing, np.nan, part.texts.to_numpy(object).reshape(missing.shape))
            for name, cells, is_missing in zip(part.names, texts, missing, strict=True):
                if name in self.kept:
                    converted[name] = columns[name].mask(is_missing).infer_objects()
                else:
                    converted[name] = pd.Series(cells, part.rows, object)
        return converted

    def _of_typed(self, name: str, cells: pd.Series) -> Any:
        if isinstance(cells.dtype, pd.CategoricalDtype):
            levels = cells.cat.categories
            [stack] = stacks_of({name: pd.Series(levels, dtype=TEXT)}, levels)
            return cells.cat.remove_categories(levels[self._is_missing(stack)[0]])
        return self._without_codes(name, cells.to_numpy()) if cells.dtype.kind in "iuf" else cells

    def _is_missing(self, stack: Stack) -> np.ndarray:
        return stack.spelt_as(numerals.MISSING_TEXT, self.missing)

    @cached_property
    def _codes(self) -> np.ndarray:
        spelt = [one.replace(",", ".") if self.decimal == "," else one for one in self.missing]
        return pd.to_numeric(pd.Series(spelt, dtype=object), errors="coerce").dropna().to_numpy()

    def _without_codes(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """Blank the codes for a missing cell, compared at the column's own precision."""
        codes = self._codes.astype(numbers.dtype) if numbers.dtype.kind == "f" else self._codes
        if len(codes) and (is_code := np.isin(numbers, codes)).any():
            numbers = np.where(is_code, np.nan, numbers)
        least = np.fmin.reduce(numbers)
        if least in _CODES and len(rest := numbers[numbers > least]) and rest.min() > least / 2:
            remedy = argument(f"missing=[{least:g}]", f"--missing={least:g}")
            warn(
                f"Column {name!r} holds {least:g}, which was read as a number. If it marks a "
                f"missing cell, say {remedy}."
            )
        return numbers


def _have_one_kept_type(cells: np.ndarray) -> bool:
    return len(cells) > 0 and any(
        all(isinstance(one, kind) for one in cells) for kind in _KEPT_TYPES
    )


def _nearer_mark(doubtful: str, typed: np.ndarray) -> str:
    """Choose the decimal mark that brings a cell such as 1,500 nearer to the typed numbers."""
    written = "," if "," in doubtful else "."
    as_decimal = abs(float(doubtful.replace(",", ".")))
    is_grouped = np.median(abs(typed)) > 1000**0.5 * as_decimal
    return {",": ".", ".": ","}[written] if is_grouped else written


def _announced(name: str, doubtful: str, mark: str) -> str:
    warn(
        f"In column {name!r}, the mark in {doubtful!r} may be decimal or group thousands, and "
        f"was read as {'decimal' if mark in doubtful else 'grouping'}. Name the decimal mark "
        f"with {argument('decimal=', '--decimal')}."
    )
    return mark


def is_blank(cells: pd.Series) -> bool:
    return _may_hold_text(cells) and all(cell == "" for cell in cells.array)


def _may_hold_text(cells: pd.Series) -> bool:
    """Only the readers of lines and of workbooks index their rows by line."""
    return cells.dtype == TEXT or cells.index.name == LINE


def _without_errors(stack: Stack) -> Stack:
    """Empty each cell whose formula failed, with a warning."""
    failed = stack.matches(f"(?:{numerals.FORMULA_ERROR})")
    for column in np.flatnonzero(failed.any(axis=1)).tolist():
        row, *others = np.flatnonzero(failed[column]).tolist()
        more = f", as were {len(others):,} more" * bool(others)
        warn(
            f"{place(stack.rows, row, stack.names[column])}: {stack.cell(column, row)!r} is a "
            f"formula's error, and was read as a missing cell{more}. Mend the formula, or empty "
            "the cell."
        )
    return stack._replace(texts=stack.texts.mask(failed.ravel(), "")) if failed.any() else stack
