"""Components whose coefficients the rows do not bound.

A row's label depends on its response, so the rows of one label may be separated by that alone. A
separation counts only if the whole mixture fits no worse with the coefficients far along it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ....models.core.arguments import argument_or_flag
from ....models.core.cases import Cases
from ....models.core.prior import Variables
from ....models.mixture import ResolvedMixture
from ....models.numerics.backend import on_host
from ...results.convergence import Finding, listed
from ...results.description import sample_by_cluster
from ...results.subsets import evenly
from .ensemble import Ensemble
from .outliers import TINY

_NUM_ROWS = 20_000
_NO_WORSE = 0.1  # of the log likelihood
_LEAST_WORTH = 0.01  # of a case


def separation_findings(
    point: Ensemble, cases: Cases, weight: np.ndarray, is_posterior: bool
) -> list[Finding]:
    """`point` holds the estimates as its one draw. Under a prior, a few rows are no surprise."""
    rows = evenly(len(cases), _NUM_ROWS)
    sample = cases[rows]
    labels = sample.by_row(point.labels(sample))
    counts = sample.by_row(weight[rows])
    chosen = sample_by_cluster(labels, counts)[0]
    sizes = np.bincount(labels, counts, point.joint.size)

    def level(variables: Variables) -> float:
        moved = point.variables | {name: value[None] for name, value in variables.items()}
        return replace(point, variables=moved).log_likelihood(cases)[0] @ weight

    params = {name: value[0] for name, value in point.variables.items()}
    x = point.units.apply(sample.cells[chosen])
    ways = point.joint.family.critic.separations(params, x, labels[chosen])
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
        prior_sd = argument_or_flag("prior_sd")
        remedy = f"Read their signs and not their sizes, or set {prior_sd} to what is plausible."
    else:
        cause += "The size of the coefficients says only where the search stopped."
        remedy = "Use a method with a prior, such as gibbs, or fewer covariates or components."
    return [Finding("separation", cause, remedy, ways[0].spoils_posterior or not is_posterior)]


def weight_separation_findings(
    resolved: ResolvedMixture, params: Variables, cases: Cases, weight: np.ndarray
) -> list[Finding]:
    """Check weights that depend on covariates, after a fit by maximum likelihood."""
    lines = cases.covariates
    if lines is None or len(params["weights"]) == 1 or params["weights"].min() * weight.sum() < 0.5:
        return []
    weights: Any = resolved.joint.weights
    with on_host():
        worth, way = weights.least_informed(params, lines, weight)
    if worth >= _LEAST_WORTH:
        return []
    [terms] = resolved.model.weights.coords.values()
    component, term = np.unravel_index(np.abs(way).argmax(), way.shape)
    cause = (
        f"Separation in the weights: {terms[term]!r} rules a component in or out for some rows "
        f"(see component {component}), so the likelihood has no maximum. The size of those "
        "coefficients says only where the search stopped."
    )
    remedy = "Use a method with a prior, such as gibbs, or join rare levels."
    return [Finding("separation", cause, remedy)]
