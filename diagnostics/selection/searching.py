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
    """It is fitted only if it wins, and then from the ends of its best runs."""

    cell: Any = None

    def maximum(self, method: str) -> Maximum:
        if not self.cell.converged:
            self.remarks[:] = ["stopped early"]
        found = Maximum(self.cell.log_likelihood, self.cell.num_parameters)
        if np.isnan(found.log_likelihood):
            self.remarks[:] = ["collapsed component"]
        return found

    def log_certainty(self, method: str) -> float:
        return self.cell.log_certainty

    def whole(self, method: str) -> Fit:
        return quiet_fit(self.model, self.rows, method, _from_ends(self.cell, self.settings))


def _from_ends(cell: Any, settings: dict) -> dict:
    """If every run collapsed, a fit takes as many starts of its own."""
    ends = cell.estimates()
    return settings | ({"init": ends, "num_restarts": None} if ends else {"num_restarts": 2})


def _is_complete(rows: Rows) -> np.ndarray:
    return ~np.isnan(rows.table.values).any(axis=1)


def suits(models: Iterable[Model], rows: Rows, criteria: list[str], settings: dict) -> bool:
    """Anything else is left to `fit`."""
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
    own = {name: settings[name] for name in _SETTINGS if settings.get(name) is not None}
    counted = rows.counted
    is_complete = _is_complete(counted)
    weight = is_complete * (1.0 if counted.weight is None else counted.weight)
    cells = shape_search(counted.table, weight, covariances, sizes, own, progress)

    def candidate_of(key: tuple[str, int]) -> Candidate:
        if is_complete.all():
            return SearchedCandidate(models[key], rows, settings, cell=cells[key])
        return Candidate(models[key], rows, _from_ends(cells[key], settings))

    return {key: candidate_of(key) for key in models}
