"""The rows that a plot shows, and copies of them simulated from the fit."""

import numpy as np

from ...inference import Fit
from ...inference.inspection import about, require_fit

MAX_POINTS = 5000
_NUM_REPLICATED_ROWS = 2000


def table_rows(result: Fit, plot: str) -> np.ndarray:
    require_fit(result, plot)
    if result.model.textual:
        raise ValueError(f"{plot} is for tables. For documents, use plot_topics.")
    return about(result).rows(plot)


def shown_rows(result: Fit, limit: int = MAX_POINTS) -> np.ndarray:
    """The positions of a random sample, in which each row counts by its weight."""
    rng = np.random.default_rng(0)
    weight = about(result).row_weights
    count = about(result).num_rows
    if weight is None:
        return rng.choice(count, min(count, limit), replace=False)
    # Evenly spaced points give whole weights exactly their number of copies, if all fit.
    size = int(min(max(weight.sum(), np.count_nonzero(weight)), limit))
    return rng.permutation(
        weight.cumsum().searchsorted((np.arange(size) + 0.5) * weight.sum() / size)
    )


def column_of(result: Fit, column: str | None) -> int:
    """The position of a modelled column that is given by its name. None is the first."""
    columns = about(result).columns
    names = columns.names[: columns.num_features]
    if column is not None and column not in names:
        raise ValueError(f"There is no modelled column {column!r}. Choose from {', '.join(names)}.")
    return 0 if column is None else names.index(column)


def numeric_columns(result: Fit) -> list[int]:
    """The positions of the columns that hold no categories."""
    names = about(result).columns.names
    levels = about(result).levels
    return [position for position, name in enumerate(names) if name not in levels]


def there(column: np.ndarray) -> np.ndarray:
    return column[~np.isnan(column)]


def replicated(result: Fit, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows' modelled columns, and `count` copies that are each simulated from one draw."""
    values = values[shown_rows(result, _NUM_REPLICATED_ROWS)]
    draws = about(result).draws().thinned(count)
    observed, given = np.split(values, [about(result).columns.num_features], axis=1)
    owners = np.arange(count) % len(draws)
    return observed, draws.replicated(owners, given, np.random.default_rng(0))
