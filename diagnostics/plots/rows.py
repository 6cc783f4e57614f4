"""The rows and columns that a plot shows, and copies of them simulated from the fit."""

from collections.abc import Sequence

import numpy as np

from ...inference import Fit
from ...inference.inspection import about, given_part, replicas, require_fit

MAX_POINTS = 5000
_NUM_REPLICATED_ROWS = 2000


def table_rows(result: Fit, plot: str) -> np.ndarray:
    require_fit(result, plot)
    if result.model.textual:
        raise ValueError(f"{plot} is for tables. For documents, use plot_topics.")
    return about(result).rows(plot)


def shown_rows(result: Fit, limit: int = MAX_POINTS) -> np.ndarray:
    """Pick the positions of a random sample of rows, in which each counts by its weight."""
    return _sample(about(result).num_rows, about(result).row_weights, limit)


def shown_cases(result: Fit, limit: int) -> np.ndarray:
    """Pick the positions of a random sample of groups, or of rows if there are no groups."""
    weight = about(result).case_weights("a plot")
    return _sample(len(weight), None if about(result).row_weights is None else weight, limit)


def _sample(count: int, weight: np.ndarray | None, limit: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    if weight is None:
        return rng.choice(count, min(count, limit), replace=False)
    # Evenly spaced points give whole weights exactly their number of copies, if all fit.
    size = int(min(max(weight.sum(), np.count_nonzero(weight)), limit))
    return rng.permutation(
        weight.cumsum().searchsorted((np.arange(size) + 0.5) * weight.sum() / size)
    )


def position_of(noun: str, name: str | None, choices: Sequence[str]) -> int:
    """Find a name that the user gave among the `choices`. None stands for the first."""
    if name is not None and name not in choices:
        raise ValueError(f"There is no {noun} {name!r}. Choose from {', '.join(choices)}.")
    return 0 if name is None else choices.index(name)


def column_of(result: Fit, column: str | None) -> int:
    return position_of("modelled column", column, about(result).columns.modelled)


def numeric_columns(result: Fit) -> list[int]:
    """The positions of the columns that hold no categories."""
    names = about(result).columns.names
    levels = about(result).levels
    return [position for position, name in enumerate(names) if name not in levels]


def without_missing(column: np.ndarray) -> np.ndarray:
    return column[~np.isnan(column)]


def replicated(result: Fit, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows' modelled columns, and `count` copies, each simulated from one draw."""
    facts = about(result)
    cases = facts.cases("a predictive check")
    limit = -(-_NUM_REPLICATED_ROWS * len(cases) // facts.num_rows)
    cases = cases[shown_cases(result, limit)]
    draws = facts.draws().thinned(count)
    owners = np.arange(count) % len(draws)
    copies = replicas(draws, owners, given_part(facts.resolved, cases), np.random.default_rng(0))
    return cases.cells[:, : facts.columns.num_features], copies
