"""Components whose coefficients the rows do not bound.

A row's label depends on its response, so the rows of one label may be separated by that alone. A
separation counts only if the whole mixture fits no worse with the coefficients far along it.
"""

from dataclasses import replace

import numpy as np

from ....models.core.prior import Variables
from ...results.convergence import Finding, listed
from ...results.description import sample_by_cluster
from ...results.subsets import evenly
from .ensemble import Ensemble
from .outliers import TINY

_NUM_ROWS = 20_000
_NO_WORSE = 0.1  # of the log likelihood


def separation_findings(
    point: Ensemble, values: np.ndarray, weight: np.ndarray, is_posterior: bool
) -> list[Finding]:
    """`point` holds the estimates as its one draw. Under a prior, a few rows are no surprise."""
    rows = evenly(len(values), _NUM_ROWS)
    labels = point.labels(values[rows])
    chosen = sample_by_cluster(labels, weight[rows])[0]
    sizes = np.bincount(labels, weight[rows], point.joint.size)

    def level(variables: Variables) -> float:
        moved = point.variables | {name: value[None] for name, value in variables.items()}
        return replace(point, variables=moved).log_likelihood(values)[0] @ weight

    own = {name: value[0] for name, value in point.variables.items()}
    ways = point.joint.family.separations(
        own, point.units.apply(values[rows[chosen]]), labels[chosen]
    )
    ways = [way for way in ways if not is_posterior or sizes[way.components].sum() >= TINY]
    least = level({}) - _NO_WORSE if ways else 0.0
    if not (ways := [way for way in ways if level(way.variables) >= least]):
        return []
    components = np.any([way.components for way in ways], axis=0)
    cause = (
        f"Separation in component(s) {listed(components)}: the covariates separate "
        f"{ways[0].cause}, so the likelihood has no maximum. "
    )
    if is_posterior:
        cause += "The size of the coefficients comes from their prior."
        remedy = "Read their signs and not their sizes, or set prior_sd to what is plausible."
    else:
        cause += "The size of the coefficients says only where the search stopped."
        remedy = "Use a method with a prior, such as gibbs, or fewer covariates or components."
    return [Finding("separation", cause, remedy, ways[0].spoils_posterior or not is_posterior)]
