"""Row weights: checking them, and the rows that they make count."""

import numpy as np
from numpy.typing import ArrayLike

from ..runtime import memory


def checked_weights(sample_weight: ArrayLike | None, num_rows: int) -> np.ndarray | None:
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
