"""How uncertain any function of a mixture's parameters is, whichever method fitted them.

A sampler's draws say that. Around a point estimate the delta method does, which also serves a
variational fit whose own draws are too narrow. The information is the observed one, from the rate
of EM (Meng and Rubin 1991). For large problems, for weights with covariates, and where that is not
positive, it is the outer product of the cases' scores (Berndt, Hall, Hall and Hausman 1974).

The derivatives are finite differences. One step of EM under slightly changed weights of the cases
moves the parameters in a random direction that keeps to all of the model's constraints, so no
family has to know its own gradient, or have coordinates. The coefficients of the weights have
coordinates, and are moved along those. Their prior counts, if the method used it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from scipy import special

from ....models.core.cases import Cases
from ....models.core.prior import Variables, runs_on_host
from ....models.core.updates import reestimate
from ....models.families.gaussian.normal import unrounded
from ....models.families.hierarchical.declaration import without_learning
from ....models.joint import Joint
from ....models.mixture import ResolvedMixture
from ....models.numerics.backend import on_host
from ....models.weights.finite import DirichletWeights
from ...results.alignment import CONTRASTS
from ...results.fit_data import FitData, fitted_rows, known_labels_of
from ...runtime.compiling import jit
from ...runtime.precision import exactly
from ..blocking import blocked_problem
from ..optimisers.em import MAP
from ..problem import MixtureProblem, pass_at, soft
from .ensemble import Ensemble, draws_of, resolved_mixture

MOST_PARAMETERS = 1000

_NUM_CASES = 20_000  # on which the information is measured
_OBSERVED_WORK = 500_000  # cases × parameters
_ASYMMETRY = 0.2
_LEAST_RATIO = 0.02  # of the observed information to the outer product, in any direction
_SPARE_DIRECTIONS = 20
_NUDGE = 1e-4  # of each case's weight
_STEP = 1e-5  # of a contrast
_FLAT = 1e-8  # the precision that stands for no prior
_COMMON = 10  # one case in so many, below which a level is sampled more often
_FEWEST_CASES = 2  # of a component, whose parameters are otherwise all but free
_LEAST_SHARE = 1e-9  # of the largest eigenvalue. Terms of the second order lie below it


@dataclass(frozen=True)
class Uncertainty:
    """Posterior draws or, with a `whitener`, one estimate and then parameters near it."""

    resolved: ResolvedMixture
    draws: Ensemble
    whitener: np.ndarray | None = None

    @classmethod
    def of(cls, fit: FitData, row_weights: np.ndarray | None) -> "Uncertainty | None":
        """A point estimate has none if it lacks rows, has an empty component or is too large."""
        is_finite = not fit.model.weights.infinite
        is_posterior = fit.details.approach == "sampler" and is_finite
        is_posterior |= bool(fit.details.options.get("linear_response"))
        if not is_posterior and (near := _near_estimate(fit, row_weights)):
            return near
        if fit.details.approach == "point":
            return None
        return cls(resolved_mixture(fit), draws_of(fit).restricted(len(fit.params["weights"])))

    @property
    def variables(self) -> Variables:
        """The draws, in the data's units."""
        return self.resolved.in_data_units(self.draws.variables)

    def thinned(self, limit: int) -> Self:
        return replace(self, draws=self.draws.thinned(limit)) if self.whitener is None else self

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Turn a function's value at each draw into terms whose products sum to its covariance."""
        if self.whitener is None:
            return (values - values.mean(axis=0)) / max(len(values) - 1, 1) ** 0.5
        return np.tensordot(self.whitener, values[1:] - values[0], 1)

    def sd(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt((self.deviations(values) ** 2).sum(axis=0))

    def interval(self, values: np.ndarray, estimate: np.ndarray, prob: float) -> np.ndarray:
        """Return the two ends of a credible interval, or of Wald's around the `estimate`."""
        levels = np.array([1 - prob, 1 + prob]) / 2
        if self.whitener is None:
            return np.quantile(values, levels, axis=0)
        return estimate + np.multiply.outer(special.ndtri(levels), self.sd(values))


def _near_estimate(fit: FitData, row_weights: np.ndarray | None) -> Uncertainty | None:
    model = without_learning(fit.model)
    if model.weights.infinite:
        model = model.replace(weights=DirichletWeights(len(fit.params["weights"])))
    has_rows = "observed_data" in fit.idata and not model.textual
    if not (has_rows and model.family.offers("estimate") and model.weights.offers("estimate")):
        return None
    resolved = model.resolve(fit.details.resolved.columns)
    joint = resolved.working
    cases = resolved.cases(fitted_rows(fit, "this"), known_labels_of(fit))
    weight = np.ones(len(cases))
    if row_weights is not None:
        weight = cases.by_case(row_weights)
        cases = cases[weight > 0]
        weight = weight[weight > 0]
    size = joint.num_parameters()
    smallest = fit.params["weights"].min() * weight.sum()
    if size > min(MOST_PARAMETERS, weight.sum()) or smallest < _FEWEST_CASES:
        return None

    rng = np.random.default_rng(0)
    is_observed = len(cases) <= min(_OBSERVED_WORK / size, _NUM_CASES) and cases.covariates is None
    cases, weight = _sample(resolved, cases, weight, rng)
    estimate = resolved.in_working_units(joint.with_diagonals(fit.params))
    with exactly():
        problem, slots = blocked_problem(resolved, cases, weight, on_host=runs_on_host(joint))
        nudges = _NUDGE * rng.normal(size=(1 + size + _SPARE_DIRECTIONS, *problem.weight.shape))
        nudges[0] = 0
        steps = [jax.device_get(_stepped(problem, estimate, 1 + one)) for one in nudges]
        again = [_stepped(problem, one, 1 + nudges[0]) for one in steps * is_observed]
    at_contrasts, *along = _along_contrasts(jax.device_get(problem.joint), steps[0])

    def scored(each: list[Variables]) -> tuple[Ensemble, np.ndarray]:
        variables = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        near = Ensemble(unrounded(joint), resolved.units, "float64", variables)
        levels = near.log_likelihood(cases)
        return near, levels[1:] - levels[0]

    near, changes = scored(
        [one | at_contrasts for one in steps] + [steps[0] | one for one in along]
    )
    if not np.isfinite(changes).all():
        return None
    has_prior = fit.details.approach != "point" or fit.details.objective_name == MAP.objective_name
    precision = _STEP**2 * (1.0 if has_prior else _FLAT)
    information = changes * weight @ changes.T
    whitener = _whitener(information, len(along), precision)
    if is_observed:
        by_case = cases.by_case(nudges[1:].reshape(len(changes), -1).T[slots]).T
        whitener = _observed(whitener, by_case * weight @ (changes - scored(again)[1]).T)
    return Uncertainty(resolved, near, whitener)


def _observed(whitener: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Whiten by the observed `information` instead, if that is symmetric and positive.

    A step under nudged weights moves by V g, where g is the nudges' sum of the scores. The next
    step takes back V H of that move, and g times this is the information H between two moves.
    """
    relative = whitener @ information @ whitener.T
    if not np.linalg.norm(relative - relative.T) < _ASYMMETRY * np.linalg.norm(relative):
        return whitener
    values, vectors = np.linalg.eigh((relative + relative.T) / 2)
    return (vectors / values**0.5).T @ whitener if values[0] > _LEAST_RATIO else whitener


def _sample(
    resolved: ResolvedMixture, cases: Cases, weight: np.ndarray, rng: np.random.Generator
) -> tuple[Cases, np.ndarray]:
    """Draw a weighted sample of many cases, which favours rare levels and far covariates."""
    rarity = np.ones(len(cases))
    if (lines := cases.covariates) is not None:
        squares = (lines - lines.mean(axis=0)) ** 2
        rarity = (squares / (squares.mean(axis=0) + 1e-300)).max(axis=1)
    names = resolved.columns.names
    for name in resolved.model.used_levels(names) if len(cases) > _NUM_CASES else ():
        codes = np.nan_to_num(1 + cases.cells[:, names.index(name)]).astype(int)
        share_of_level = cases.summed(1 / np.bincount(codes)[codes])
        rarity = np.maximum(rarity, share_of_level * len(cases))
    chances = np.minimum(np.maximum(rarity / _COMMON, 1) * _NUM_CASES / len(cases), 1)
    chosen = np.flatnonzero(rng.random(len(cases)) < chances)
    return cases[chosen], weight[chosen] / chances[chosen]


@jit()
def _stepped(problem: MixtureProblem, variables: dict[str, Any], nudges: Array) -> dict[str, Array]:
    """Take one step of EM, which leaves any coefficients of the weights as they are."""
    joint = problem.joint
    params = joint.parameters(variables)
    stats = pass_at(problem._replace(weight=problem.weight * nudges), params, soft).stats
    if problem.covariates is None:
        return joint.variables(joint.estimate(stats, params))
    return variables | joint.family.variables(reestimate(joint.family, stats.family, params.family))


@on_host()
def _along_contrasts(joint: Joint, variables: Variables) -> list[Variables]:
    """Give the weights' variables as they are, and after a step along each of their contrasts.

    The contrasts' prior is a standard normal.
    """
    if CONTRASTS not in variables:
        return [{}]
    weights: Any = joint.weights
    contrasts = weights.parameters(variables)["contrasts"]
    steps = _STEP * np.eye(1 + contrasts.size, contrasts.size, -1)
    return [weights.variables({"contrasts": contrasts + s.reshape(contrasts.shape)}) for s in steps]


def _whitener(information: np.ndarray, num_contrasts: int, precision: float) -> np.ndarray:
    """Whiten the random directions, which outnumber the parameters, and then the contrasts.

    A contrast that the data say nothing of keeps its prior's spread.
    """
    count = len(information) - num_contrasts
    values, vectors = np.linalg.eigh(information[:count, :count])
    kept = values > _LEAST_SHARE * values.max()
    kept[: _SPARE_DIRECTIONS + num_contrasts] = False
    first = (vectors[:, kept] / values[kept] ** 0.5).T
    shared = first @ information[:count, count:]
    values, vectors = np.linalg.eigh(information[count:, count:] - shared.T @ shared)
    second = (vectors / (np.maximum(values, 0) + precision) ** 0.5).T
    blank = np.zeros((len(first), num_contrasts))
    return np.block([[first, blank], [-second @ shared.T @ first, second]])
