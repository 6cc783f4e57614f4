"""The information criteria of plain Gaussian mixtures, from one search in place of a fit for each.

The search reads only complete rows. If there are others, its ends are the starts of ordinary fits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...inference import Fit
from ...inference.inspection import shape_search
from ...models import DirichletWeights, Gaussian, Mixture
from ...models.model import Model
from .criteria import PENALISED, Candidate, Maximum
from .trials import Rows, quiet_fit

_SETTINGS = ("seed", "num_restarts", "max_iter", "tol")
_LEAST_COMPLETE = 0.5  # of the rows


@dataclass
class SearchedCandidate(Candidate):
    """A candidate that the search scored. Only the winner is fitted, from its best runs' ends."""

    cell: Any = None

    def maximum(self, method: str) -> Maximum:
        if np.isnan(self.cell.log_likelihood):
            self.remarks[:] = ["collapsed component"]
        elif not self.cell.converged:
            self.remarks[:] = ["stopped early"]
        return Maximum(self.cell.log_likelihood, self.cell.num_parameters)

    def log_certainty(self, method: str) -> float:
        return self.cell.log_certainty

    def whole(self, method: str) -> Fit:
        return quiet_fit(self.model, self.rows, method, _from_ends(self.cell, self.settings))


def _from_ends(cell: Any, settings: dict) -> dict:
    """Start a fit where the search's runs ended, or afresh if every one of them collapsed."""
    ends = cell.estimates()
    return settings | ({"init": ends, "num_restarts": None} if ends else {"num_restarts": 2})


def _is_complete(rows: Rows) -> np.ndarray:
    return ~np.isnan(rows.table.values).any(axis=1)


def suits(models: Iterable[Model], rows: Rows, criteria: list[str], settings: dict) -> bool:
    """Whether the search can take the place of a fit for each candidate."""
    given = {name for name, value in settings.items() if value is not None}
    return (
        set(criteria) <= set(PENALISED)
        and rows.table.known is None
        and given <= {*_SETTINGS, "dtype"}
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


def searched(
    models: dict[tuple[str, int], Model], rows: Rows, settings: dict, progress: bool
) -> dict[tuple[str, int], Candidate]:
    covariances: Sequence[str] = list(dict.fromkeys(name for name, _ in models))
    sizes = sorted({size for _, size in models})
    given = {name: settings[name] for name in _SETTINGS if settings.get(name) is not None}
    counted = rows.counted
    is_complete = _is_complete(counted)
    weight = is_complete * (1.0 if counted.weight is None else counted.weight)
    cells = shape_search(counted.table, weight, covariances, sizes, given, progress)
    if is_complete.all():
        return {
            key: SearchedCandidate(models[key], rows, settings, cell=cells[key]) for key in models
        }
    return {key: Candidate(models[key], rows, _from_ends(cells[key], settings)) for key in models}
