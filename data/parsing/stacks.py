"""Many columns of text end to end, so that a wide table is parsed as quickly as a long one."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

TEXT = pd.StringDtype("pyarrow")
_CELLS_AT_ONCE = 2**18


class Stack(NamedTuple):
    """The cells of several columns in one array. Masks of them are laid out as columns by rows."""

    names: list[str]
    rows: pd.Index
    texts: pd.Series  # the first column's cells, then the second's, and so on
    is_typed: np.ndarray  # the cells that a workbook holds as numbers

    def by_column(self, mask: pd.Series) -> np.ndarray:
        return mask.to_numpy(bool).reshape(self.is_typed.shape)

    def matches(self, pattern: str) -> np.ndarray:
        return self.by_column(self.texts.str.fullmatch(pattern))

    def spelt_as(self, in_any_case: Collection[str], exactly: Collection[str]) -> np.ndarray:
        return self.by_column(self.texts.str.lower().isin(in_any_case) | self.texts.isin(exactly))

    def cell(self, column: int, row: int | np.integer) -> str:
        return self.texts.array[column * len(self.rows) + row]

    def column(self, column: int) -> np.ndarray:
        size = len(self.rows)
        return self.texts.array[column * size : (column + 1) * size].to_numpy(object)

    def head(self, num_rows: int) -> "Stack":
        return self if len(self.rows) <= num_rows else self.only(range(len(self.names)), num_rows)

    def only(self, columns: Sequence[int], num_rows: int | None = None) -> "Stack":
        rows = self.rows[:num_rows]
        if len(columns) * len(rows) == len(self.texts):
            return self
        places = np.add.outer(np.multiply(columns, len(self.rows)), np.arange(len(rows)))
        texts = pd.Series(self.texts.array.take(places.ravel()))
        return Stack([self.names[i] for i in columns], rows, texts, self.is_typed.ravel()[places])


def stacks_of(columns: Mapping[str, pd.Series], rows: pd.Index) -> Iterator[Stack]:
    """Stack the columns, each of which holds `TEXT` or a workbook's cells as objects."""
    names = list(columns)
    step = max(_CELLS_AT_ONCE // max(len(rows), 1), 1)
    for group in (names[first : first + step] for first in range(0, len(names), step)):
        is_typed = np.zeros((len(group), len(rows)), bool)
        parts: list[pa.Array] = []
        for mask, cells in zip(is_typed, (columns[name].array for name in group), strict=True):
            if cells.dtype != TEXT:
                objects = cells.to_numpy(object)
                mask[:] = [isinstance(one, Real) and not isinstance(one, bool) for one in objects]
                cells = list(map(str, objects))
            part = pa.array(cells, pa.large_string())
            parts += getattr(part, "chunks", [part])
        texts = pd.Series(pa.concat_arrays(parts), dtype=TEXT)
        yield Stack(group, rows, texts, is_typed)
