"""Row weights: checking them, and the rows that they make count."""

from typing import Any

import numpy as np

from ..data.table import Table
from . import memory
from .starts import are_several


def checked_weights(sample_weight: Any, num_rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weight = np.array(sample_weight, dtype=np.float64)
    if weight.shape != (num_rows,):
        raise ValueError(
            f"sample_weight has shape {weight.shape}. Give one for each of {num_rows} rows."
        )
    if not (np.isfinite(weight).all() and weight.min() >= 0 and weight.any()):
        raise ValueError("sample_weight must be finite, never negative, and not all zero.")
    return weight


def counted_rows(weight: np.ndarray, who: str, remedy: str) -> np.ndarray:
    """The position of each row, as often as it counts."""
    if (weight != np.floor(weight)).any():
        raise ValueError(
            f"{who} counts rows in whole numbers, and sample_weight has fractions. {remedy}."
        )
    memory.require(
        8 * weight.sum(), memory.draws_budget() / 4, "The copies of the rows", "Use em, map or vb."
    )
    return np.repeat(np.arange(len(weight)), weight.astype(int))


def counted(
    table: Table, weight: np.ndarray | None, init: Any, copies: bool
) -> tuple[Table, np.ndarray, Any]:
    """The rows that count, their weights and the start. A sampler labels each copy of a row."""
    if weight is None:
        return table, np.broadcast_to(1.0, len(table)), init
    rows = np.flatnonzero(weight)
    if copies:
        rows = counted_rows(weight, "A sampler", "Round them, or use em, map or vb")
    if not are_several(init) and np.shape(init) == weight.shape:
        init = np.asarray(init)[rows]
    return table.take(rows), np.broadcast_to(1.0, len(rows)) if copies else weight[rows], init
