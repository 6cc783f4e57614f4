"""The BIC and ICL of plain Gaussian mixtures, from one search in place of a fit for each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.table import has_missing
from ...inference import Fit
from ...inference.inspection import Placement, shape_search
from ...models import DirichletWeights, Gaussian, Mixture
from ...models.model import Model
from .criteria import Candidate, Maximum
from .trials import Rows, quiet_fit

_SETTINGS = ("seed", "num_restarts", "max_iter", "tol")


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
        settings = self.settings | {"init": self.cell.estimates(), "num_restarts": None}
        return quiet_fit(self.model, self.rows, method, settings)


def suits(models: Iterable[Model], rows: Rows, criteria: list[str], settings: dict) -> bool:
    """Anything else is left to `fit`."""
    given = {name for name, value in settings.items() if value is not None}
    return (
        set(criteria) <= {"bic", "icl"}
        and given <= {*_SETTINGS, "dtype"}
        and settings.get("dtype") in (None, "float64")
        and all(map(_is_plain, models))
        and not has_missing(rows.table.values)
        and Placement().platform == "cpu"
    )


def _is_plain(model: Model) -> bool:
    return (
        isinstance(model, Mixture)
        and type(model.weights) is DirichletWeights
        and type(model.family) is Gaussian
        and model.family.resolution is None
    )


def searched(
    models: dict[tuple[str, int], Model], rows: Rows, settings: dict, sizes: Iterable[int]
) -> dict[tuple[str, int], Candidate]:
    """`sizes` are taken one by one, and so can show the progress."""
    covariances: Sequence[str] = list(dict.fromkeys(name for name, _ in models))
    own = {name: settings[name] for name in _SETTINGS if settings.get(name) is not None}
    cells = shape_search(rows.table, rows.weight, covariances, sizes, own)
    return {
        key: SearchedCandidate(one, rows, settings, cell=cells[key]) for key, one in models.items()
    }
