"""The one way in for what users hold their data in: frames, arrays and lists of any library."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
"""These are the names that pandas infers for objects that are numbers."""
LINE = "line"
ROW_NUMBER = "row number"
"""The names of the index that `read_table` gives, whose labels do not start at 0 as pandas's do."""


def unwrapped(data: Any) -> Any:
    """Convert any library's frames and columns to pandas, and masked cells to missing ones.

    Arrays, lists, dicts and whatever else has no types or names of its own come back as they are.
    """
    if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.array(data)
    if isinstance(data, np.ndarray):
        return _of_array(data)
    if isinstance(data, pd.MultiIndex):
        return list(data)
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data)
    if isinstance(data, pd.DataFrame | pd.Series | Sequence | Mapping | None):
        return data
    return data if sparse.issparse(data) else _of_another_library(data)


def frame_of_columns(columns: Mapping) -> pd.DataFrame:
    """Make a frame of named columns. Only pandas's own series are aligned by their index."""

    def column(cells: Any) -> Any:
        plain = unwrapped(cells)
        return plain.array if isinstance(plain, pd.Series) and plain is not cells else plain

    return pd.DataFrame({name: column(cells) for name, cells in columns.items()})


def _of_array(array: np.ndarray) -> Any:
    if array.dtype.names:
        return pd.DataFrame({name: _of_array(array[name]) for name in array.dtype.names})
    if not np.ma.is_masked(array):
        return np.asarray(array)
    cells = np.array(array, dtype=float if array.dtype.kind in "iuf" else object)
    cells[np.ma.getmaskarray(array)] = np.nan
    return cells


def _of_another_library(data: Any) -> Any:
    """Convert a frame or a column of Polars, PyArrow or whatever else Narwhals knows.

    Outside pandas, the order of categories that are no enum is an accident, so they become objects.
    """
    import narwhals as nw
    import pyarrow as pa

    if isinstance(data, pa.Array | pa.RecordBatch):
        data = pa.chunked_array([data]) if isinstance(data, pa.Array) else pa.table(data)
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.Series):
        if isinstance(wrapped.dtype, nw.Array):  # as embeddings are held
            return wrapped.to_numpy()
        cells = wrapped.to_pandas()
        if cells.dtype == "category" and not isinstance(wrapped.dtype, nw.Enum):
            cells = cells.astype(object)
        return cells.rename(wrapped.name or None)
    wrapped = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    if not isinstance(wrapped, nw.DataFrame):
        return data
    frame = wrapped.to_pandas()
    for name in frame.select_dtypes("category"):
        if not isinstance(wrapped.schema[name], nw.Enum):
            frame[name] = frame[name].astype(object)
    return frame


def one_column(data: Any) -> Any:
    """Convert the data as `unwrapped` does, and make a column of a table that has only one."""
    data = unwrapped(data)
    if getattr(data, "ndim", 1) != 2 or data.shape[1] != 1:
        return data
    return data.iloc[:, 0] if isinstance(data, pd.DataFrame) else data[:, 0]


def holds_numbers(cells: pd.DataFrame | pd.Series | np.ndarray) -> bool:
    """Say whether the cells that are there are all numbers, even if they are held as objects."""
    if isinstance(cells, pd.DataFrame):
        others = (place for place, dtype in enumerate(cells.dtypes) if dtype.kind not in "biuf")
        return all(holds_numbers(cells.iloc[:, place]) for place in others)
    return cells.dtype.kind in "biuf" or pd.api.types.infer_dtype(cells) in (*NUMBERS, "boolean")


def as_numbers(data: Any) -> np.ndarray:
    """Convert the data to an array of numbers, with NaN for a missing one."""
    array = np.asarray(unwrapped(data))
    if array.dtype.kind in "biuf":
        return array.astype(np.float32) if array.dtype == np.float16 else array
    return np.where(pd.isna(array), np.nan, array.astype(object)).astype(float)


def in_order_of_rows(name: str, values: Any, data: Any) -> Any:
    """Put the argument `name`, which has a value for each row of `data`, in those rows' order.

    Where both come from pandas they are matched by index, as pandas itself would match them.
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        return one_column(values)
    values = one_column(values)
    if isinstance(data, Mapping) and any(isinstance(one, pd.Series) for one in data.values()):
        data = frame_of_columns(data)
    if not isinstance(data, pd.Series | pd.DataFrame) or len(values) != len(data):
        return values
    return by_index(name, values, data.index)


def by_index(name: str, values: Any, index: pd.Index) -> Any:
    """Pick the rows of a series or a frame that have these labels, where its index can tell."""
    labels, rows = (one.to_flat_index() for one in (values.index, index))
    if labels.equals(rows):
        return values
    # Of a longer table, the labels 0, 1, 2 may only be what resetting an index has left.
    is_telling = len(labels) == len(rows) or not rows.equals(pd.RangeIndex(len(rows)))
    is_telling &= labels.is_unique and rows.is_unique
    if is_telling and (places := labels.get_indexer(rows)).min() >= 0:
        if len(labels) > len(rows):
            require_same_numbering(name, numbering_of(values.index), numbering_of(index))
        return values.iloc[places]
    if len(labels) != len(rows):
        return values
    # An index that only counts from 0 has no labels to go by.
    if any(one.equals(pd.RangeIndex(len(one))) for one in (labels, rows)):
        require_file_order(name, values.index, index)
        return values
    raise ValueError(
        f"The index of {name} does not match that of the data. Give it theirs, or pass "
        f"{name}.to_numpy() if it is in the order of the rows already."
    )


def numbering_of(index: pd.Index) -> str | None:
    """Return the name of an index that `read_table` made, or None for any other."""
    return index.name if index.name in (LINE, ROW_NUMBER) else None


def require_same_numbering(name: str, numbering: str | None, of_rows: str | None) -> None:
    """Refuse labels that are counted from different starts, which would match the wrong rows."""
    if numbering != of_rows:
        raise ValueError(
            f"{name} and the data have their rows numbered in different ways, since read_table "
            f"numbers them by {numbering or of_rows} and pandas from 0. Read both in the same way, "
            f"or give {name} only the fitted rows, in their order."
        )


def require_file_order(name: str, *indexes: pd.Index) -> None:
    """Refuse a file's rows once reordered, since rows numbered from 0 may be in either order."""
    if any(numbering_of(one) and not one.is_monotonic_increasing for one in indexes):
        raise ValueError(
            f"{name} and the data have their rows numbered in different ways, and those from "
            "read_table are no longer in the file's order. Read both in the same way, or give "
            f"{name} the data's index if their rows are in the same order already."
        )
