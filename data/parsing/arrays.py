"""Parquet and NPY files, whose columns have types of their own."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .layout import UNNAMED_FIRST
from .limits import require_few_columns
from .stacks import TEXT


def parquet_blocks(source: Any, size: int) -> Iterator[pd.DataFrame]:
    """Yield blocks of rows, whose columns of text are left to be parsed as a text file's are."""
    from pyarrow import large_string, parquet, string, string_view, types

    def column(cells: pd.Series, kind: Any) -> pd.Series:
        if types.is_decimal(kind):
            whole = kind.scale == 0 and not cells.hasnans and cells.abs().max() < 2**63
            return cells.astype(np.int64 if whole else np.float64)
        is_text = kind in (string(), large_string(), string_view())
        return cells.astype(TEXT).fillna("").str.strip() if is_text else cells

    file = parquet.ParquetFile(source, pre_buffer=False)
    require_few_columns(file.metadata.num_columns, "it")
    for batch in file.iter_batches(size):
        frame = batch.to_pandas(ignore_metadata=True, date_as_object=False)
        columns = map(column, (cells for _, cells in frame.items()), batch.schema.types)
        frame = pd.DataFrame(dict(enumerate(columns))).set_axis(frame.columns, axis="columns")
        yield frame.rename(columns={"__index_level_0__": UNNAMED_FIRST})


def npy_blocks(source: Any, size: int) -> Iterator[Any]:
    def load() -> np.ndarray:
        return np.load(source, None if isinstance(source, io.BytesIO) else "r", allow_pickle=False)

    array = load()
    if array.ndim not in (1, 2) or array.dtype.kind == "c":
        raise ValueError(f"it holds {array.dtype} in the shape {array.shape}")
    require_few_columns(array[:1].size, "it")
    for first in range(0, len(array), size):
        array = load() if isinstance(array, np.memmap) else array  # which frees the pages read
        yield array[first : first + size].astype(array.dtype.newbyteorder("="), subok=False)
