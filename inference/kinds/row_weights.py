"""Row weights: checking them, and the rows that they make count."""

import numpy as np
from numpy.typing import ArrayLike

from ...data.advice import argument
from ...data.containers import as_numbers
from ...data.table import Table
from ..runtime import memory


def checked_weights(sample_weight: ArrayLike | None, num_rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weight = as_numbers(sample_weight).astype(np.float64)
    if weight.shape != (num_rows,):
        raise ValueError(
            f"sample_weight has shape {weight.shape}. Give one for each of {num_rows} rows."
        )
    if not (np.isfinite(weight).all() and weight.min() >= 0 and weight.any()):
        name = argument("sample_weight", "--weights")
        raise ValueError(f"{name} must be finite, never missing or negative, and not all zero.")
    return weight


def without_blank_rows(
    table: Table, weight: np.ndarray | None, blank: np.ndarray
) -> tuple[Table, np.ndarray | None]:
    if not blank.any():
        return table, weight
    if blank.all():
        raise ValueError("Every row has no values to model. Give rows that have some.")
    rows = np.flatnonzero(~blank)
    return table.take(rows), checked_weights(None if weight is None else weight[rows], len(rows))


def are_whole(weight: np.ndarray) -> bool:
    return bool((weight == np.floor(weight)).all())


def counted_rows(weight: np.ndarray, who: str, remedy: str) -> np.ndarray:
    """The position of each row, as often as it counts."""
    if not are_whole(weight):
        name = argument("sample_weight", "--weights")
        raise ValueError(f"{who} counts rows in whole numbers, and {name} has fractions. {remedy}.")
    memory.require(
        8 * weight.sum(), memory.draws_budget() / 4, "The copies of the rows", "Use em, map or vb."
    )
    return np.repeat(np.arange(len(weight)), weight.astype(int))
