"""How uncertain any function of a mixture's parameters is, whichever method fitted them.

A sampler's draws say that. Around a point estimate the delta method does, with the outer product of
the cases' scores as the information (Berndt, Hall, Hall and Hausman 1974). That also serves a
variational fit, whose own draws are too narrow.

The derivatives are finite differences. One step of EM under slightly changed weights of the cases
moves the parameters in a random direction that keeps to all of the model's constraints, so no
family has to know its own gradient, or have coordinates.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from scipy import special

from ....models.core.cases import by_case
from ....models.core.prior import Variables
from ....models.mixture import ResolvedMixture
from ....models.weights.finite import DirichletWeights
from ...results.datatree import weights_of
from ...results.fit_data import FitData, fitted_rows, known_labels_of
from ...results.subsets import evenly
from ...runtime.compiling import jit
from ...runtime.precision import exactly
from ..case_blocking import case_problem
from ..problem import MixtureProblem, blocked_pass, imputing_from
from .ensemble import Ensemble, draws_of, resolved_mixture

MOST_PARAMETERS = 1000

_NUM_CASES = 20_000  # on which the information is measured
_SPARE_DIRECTIONS = 20
_NUDGE = 1e-4  # of each case's weight
_LEAST_SHARE = 1e-9  # of the largest eigenvalue. Terms of the second order lie below it


@dataclass(frozen=True)
class Uncertainty:
    """Posterior draws or, with a `whitener`, one estimate and then parameters near it."""

    resolved: ResolvedMixture
    draws: Ensemble
    whitener: np.ndarray | None = None

    @classmethod
    def of(cls, fit: FitData) -> "Uncertainty | None":
        """None for a point estimate without its rows, or with very many parameters."""
        is_finite = not fit.model.weights.infinite
        is_posterior = fit.details.approach == "sampler" and is_finite
        if not is_posterior and (found := _near_estimate(fit)):
            return found
        if fit.details.approach == "point":
            return None
        return cls(resolved_mixture(fit), draws_of(fit).restricted(len(fit.params["weights"])))

    @property
    def variables(self) -> Variables:
        """In the data's units."""
        return self.resolved.in_data_units(self.draws.variables)

    def thinned(self, limit: int) -> Self:
        return replace(self, draws=self.draws.thinned(limit)) if self.whitener is None else self

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """From a function's value at each draw: terms whose products sum to its covariance."""
        if self.whitener is None:
            return (values - values.mean(axis=0)) / max(len(values) - 1, 1) ** 0.5
        return np.tensordot(self.whitener, values[1:] - values[0], 1)

    def sd(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt((self.deviations(values) ** 2).sum(axis=0))

    def interval(self, values: np.ndarray, estimate: np.ndarray, prob: float) -> np.ndarray:
        """The lower and the upper ends: a credible interval, or Wald's around the `estimate`."""
        levels = np.array([1 - prob, 1 + prob]) / 2
        if self.whitener is None:
            return np.quantile(values, levels, axis=0)
        return estimate + np.multiply.outer(special.ndtri(levels), self.sd(values))


def _near_estimate(fit: FitData) -> Uncertainty | None:
    model = fit.model.without_learning()
    if model.weights.infinite:
        model = model.replace(weights=DirichletWeights(len(fit.params["weights"])))
    has_rows = "observed_data" in fit.idata and not model.textual
    if not (has_rows and model.family.offers("estimate") and model.weights.offers("estimate")):
        return None
    resolved = model.resolve(fit.details.resolved.columns)
    joint = resolved.working
    if (size := joint.num_parameters()) > MOST_PARAMETERS:
        return None
    cases = resolved.cases(fitted_rows(fit, "this"), known_labels_of(fit))
    weight = weights_of(fit.idata)
    weight = np.ones(len(cases)) if weight is None else by_case(cases, weight)
    chosen = np.flatnonzero(weight)
    chosen = chosen[evenly(len(chosen), _NUM_CASES)]
    cases = cases[chosen]
    weight = weight[chosen] * weight.sum() / weight[chosen].sum()

    rng = np.random.default_rng(0)
    estimate = resolved.in_working_units(joint.with_diagonals(fit.params))
    with exactly():
        problem = case_problem(resolved, cases, weight, on_host=joint.runs_on_host)[0]
        nudges = (
            1 + _NUDGE * (turn > 0) * rng.normal(size=problem.weight.shape)
            for turn in range(1 + size + _SPARE_DIRECTIONS)
        )
        steps = [jax.device_get(_stepped(problem, estimate, one)) for one in nudges]
    variables = jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
    near = Ensemble(
        joint.replace(family=joint.family.unrounded()), resolved.units, "float64", variables
    )
    levels = near.log_likelihood(cases)
    changes = levels[1:] - levels[0]
    if not np.isfinite(changes).all():
        return None
    values, vectors = np.linalg.eigh(changes * weight @ changes.T)
    kept = (values > _LEAST_SHARE * values.max()) & (np.arange(len(values)) >= _SPARE_DIRECTIONS)
    return Uncertainty(resolved, near, (vectors[:, kept] / values[kept] ** 0.5).T)


@jit()
def _stepped(problem: MixtureProblem, variables: dict[str, Any], nudges: Array) -> dict[str, Array]:
    """One step of EM."""
    joint = problem.joint
    weight = problem.weight * nudges
    if population := joint.weights.fitted_population:
        joint = joint.over(population._replace(weight=weight[None]))
    params = joint.parameters(variables)
    score = partial(joint.log_joint, params)
    nudged = problem._replace(joint=joint, weight=weight)
    stats = blocked_pass(nudged, score, summarise=imputing_from(joint, params)).stats
    return problem.joint.variables(joint.estimate(stats, params))
