"""Parquet and NPY files, whose columns have types of their own."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .layout import UNNAMED_FIRST
from .numerals import TEXT


def parquet_blocks(source: Any, size: int) -> Iterator[pd.DataFrame]:
    """Columns of text are left for the same parsing as a text file's."""
    from pyarrow import large_string, parquet, string, string_view, types

    for batch in parquet.ParquetFile(source, pre_buffer=False).iter_batches(size):
        frame = batch.to_pandas(ignore_metadata=True, date_as_object=False)
        for field in batch.schema:
            cells = frame[field.name]
            if types.is_decimal(field.type):
                whole = field.type.scale == 0 and not cells.hasnans and cells.abs().max() < 2**63
                frame[field.name] = cells.astype(np.int64 if whole else np.float64)
            elif field.type in (string(), large_string(), string_view()):
                frame[field.name] = cells.astype(TEXT).fillna("").str.strip()
        yield frame.rename(columns={"__index_level_0__": UNNAMED_FIRST})


def npy_blocks(source: Any, size: int) -> Iterator[Any]:
    def load() -> np.ndarray:
        return np.load(source, None if isinstance(source, io.BytesIO) else "r", allow_pickle=False)

    array = load()
    if array.ndim not in (1, 2) or array.dtype.kind == "c":
        raise ValueError(f"it holds {array.dtype} in the shape {array.shape}")
    for first in range(0, len(array), size):
        array = load() if isinstance(array, np.memmap) else array  # which frees the pages read
        yield array[first : first + size].astype(array.dtype.newbyteorder("="), subok=False)
