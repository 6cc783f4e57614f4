"""The information criteria of plain Gaussian mixtures, from one search in place of a fit for each.

The search reads only complete rows. If there are others, its ends are the starts of ordinary fits.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ...data.table import has_missing
from ...inference.inspection import shape_search
from ...models import DirichletWeights, Gaussian, Mixture
from ...models.model import Model
from .criteria import PENALISED, Candidate, Key, Maximum
from .trials import Rows

_SETTINGS = ("seed", "num_restarts", "max_iter", "tol")
_LEAST_COMPLETE = 0.5  # of the rows


def _from_ends(cell: Any) -> dict[str, Any]:
    """Start a fit where the search's runs ended, or afresh if every one of them collapsed."""
    ends = cell.estimates()
    return {"init": ends, "num_restarts": None} if ends else {"num_restarts": 2}


def _is_complete(rows: Rows) -> np.ndarray:
    return ~np.isnan(rows.table.values).any(axis=1)


def suits(models: Iterable[Model], rows: Rows, criteria: list[str], settings: dict) -> bool:
    """Whether the search can take the place of a fit for each candidate."""
    return (
        set(criteria) <= set(PENALISED)
        and rows.table.known is None
        and set(settings) <= {*_SETTINGS, "dtype"}
        and settings.get("dtype") in (None, "float64")
        and all(map(_is_plain, models))
        and np.average(_is_complete(rows.counted), weights=rows.counted.weight) >= _LEAST_COMPLETE
    )


def _is_plain(model: Model) -> bool:
    return (
        isinstance(model, Mixture)
        and type(model.weights) is DirichletWeights
        and model.groups is None
        and type(model.family) is Gaussian
        and model.family.resolution is None
    )


def search(candidates: dict[Key, Candidate], rows: Rows, settings: dict, progress: bool) -> None:
    """Give each candidate its starts, and if no cell is missing, its maximum without a fit."""
    covariances = list(dict.fromkeys(name for name, _ in candidates))
    sizes = sorted({size for _, size in candidates})
    given = {name: settings[name] for name in _SETTINGS if name in settings}
    counted = rows.counted
    weight = _is_complete(counted) * (1.0 if counted.weight is None else counted.weight)
    cells = shape_search(counted.table, weight, covariances, sizes, given, progress)
    lacks_cells = has_missing(counted.table.values)
    for key, candidate in candidates.items():
        cell = cells[key]
        candidate.starts = partial(_from_ends, cell)
        if lacks_cells:
            continue
        candidate.maximum = Maximum(
            cell.log_likelihood, cell.log_certainty, cell.num_parameters, weight.sum()
        )
        if np.isnan(cell.log_likelihood):
            candidate.remarks.append("collapsed component")
        elif not cell.converged:
            candidate.remarks.append("stopped early")
