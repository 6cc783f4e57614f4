"""Where chains and restarts begin: k-means++, random rows, labels, parameters or another fit."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice, starmap
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from ....data.table import has_missing
from ....models.core.arguments import one_of
from ....models.core.cases import Cases
from ....models.core.components import by_component
from ....models.core.labels import GroupLabels, Labels
from ....models.families.hierarchical.prior import learns
from ....models.families.missing import with_presence
from ....models.families.steps import coordinates
from ....models.joint import Joint, Rows
from ....models.numerics.backend import control, random, xp
from ...engine.keys import new_key
from ...kinds.protocol import are_several
from ...runtime.compiling import jit
from ...runtime.cores import num_cores
from ...runtime.precision import precision
from ..demands import Demands
from ..merging import agglomerate, by_size
from ..optimisers import replicates
from ..prepared import MixtureData
from . import agglomeration, kmeans, refining
from .given import given_start
from .kmeans import Recipe
from .start import SUBSAMPLE, MixtureStart, drawn_from_sites, sample_rows

_TREE_ROWS = 300
_ROUNDING = 1e-5
_RECIPES = {"k-means++": kmeans.CAREFUL, "random": kmeans.RANDOM}


@jit(static=(6,))
def search(
    joint: Joint,
    sample: Rows,
    weight: Array,
    rng_key: Array,
    recipe: Recipe,
    scale: float,
    with_fit: bool,
) -> tuple[MixtureStart, Array | None]:
    """Find a start by k-means and, on request, how well each cluster fits each component's prior.

    The rows are not yet encoded, and `scale` takes their weight up to that of all the data.
    """
    if not joint.family.offers("statistics"):
        return MixtureStart(params=drawn_from_sites(joint, rng_key)), None
    points = case_points(sample.labels, coordinates(joint.family, sample.cells), weight)
    standardise = not joint.family.inputs.textual
    known = sample.labels.known
    members = kmeans.partition(rng_key, points, weight, joint.size, recipe, standardise, known)
    rows = sample._replace(cells=joint.family.encode(sample.cells))
    if joint.weights.infinite:
        stats = refining.settled(joint, rows, members * weight)
        if refining.suits(joint):
            stats = refining.eliminated(joint, rows, weight, stats, recipe.merges)
        elif joint.family.offers("log_marginal_bound"):
            stats = control.cond(recipe.merges, agglomerate, lambda _, same: same, joint, stats)
        return MixtureStart(jax.tree.map(lambda leaf: scale * leaf, by_size(stats))), None
    # A prior that learns would take the trace of a far cluster for the spread of the near ones.
    trace = 0.0 if learns(joint) else kmeans.TRACE
    responsibilities = kmeans.with_trace(members, trace, recipe) * weight * scale
    stats = refining.settled(joint, rows, responsibilities)
    if with_fit:
        fit = rows.labels.log_joint(joint.expected_scores(rows)) @ responsibilities.T
        return MixtureStart(stats), fit
    if refining.suits(joint):
        climb_key = random.split(rng_key)[1]
        stats = refining.climbed(joint, rows, weight * scale, stats, recipe, climb_key)
    return MixtureStart(stats), None


def case_points(labels: Labels, points: Array, weight: Array) -> Array:
    """A group stands at the mean of its rows."""
    if not isinstance(labels, GroupLabels):
        return points
    present, filled = with_presence(points.T)
    counts = labels.by_case(present)
    means = labels.by_case(filled) / counts
    is_seen = (counts > 0) & (weight > 0)
    highest = xp.where(is_seen, means, -xp.inf).max(axis=1)
    spread = highest - xp.where(is_seen, means, xp.inf).min(axis=1)
    # If all groups have the same times, their means differ by rounding alone.
    return xp.where((spread > _ROUNDING * xp.ptp(filled, axis=1))[:, None], means, 0).T


@dataclass(frozen=True)
class Starts:
    """The starts of one fit, by a scheme that makes these `demands`."""

    data: MixtureData
    init: Any
    demands: Demands

    def for_chains(self, rng: np.random.Generator, count: int) -> list[MixtureStart]:
        """The chains take the given starts in turn, or each gets a careful one of its own."""
        if given := self._all_given():
            return list(islice(cycle(given), count))
        return self.found(rng, [self._recipe(kmeans.CAREFUL)] * count)

    def for_restarts(self, rng: np.random.Generator, count: int) -> list[MixtureStart]:
        """The restarts take the given starts first, if any, and then the recipes in turn."""
        starts = self._all_given()
        recipes = list(map(self._recipe, islice(cycle(kmeans.MIXED), count - len(starts))))
        has_no_prior = "estimate" in self.demands.weights_need
        if has_no_prior and self.init is None and count > len(kmeans.MIXED):
            further = self._from_tree() or self._from_short_runs(rng)
            return self.found(rng, recipes[: count - len(further)]) + further
        return starts + self.found(rng, recipes)

    def _from_tree(self) -> list[MixtureStart]:
        """Start ellipses on a small table from the partition of agglomerative clustering."""
        problem = self.data.problem
        values = self.data.cases.cells
        is_elliptical = any("other_feature" in dims for dims in problem.joint.dims.values())
        suits = problem.on_host and is_elliptical
        suits &= problem.group_sizes is None and problem.known is None
        if not suits or problem.joint.size == 1 or self._matches or has_missing(values):
            return []
        x = self.data.resolved.units.apply(values)
        members = agglomeration.agglomerated(x, self.data.weight, problem.joint.size, _TREE_ROWS)
        if members is None:
            return []
        shares = members * self.data.weight
        return [_from_shares(problem.joint, x, shares * self.data.total_weight / shares.sum())]

    def _from_short_runs(self, rng: np.random.Generator) -> list[MixtureStart]:
        """Start categories on a small table, which have many optima, at the best of many runs."""
        resolved = self.data.resolved
        values = self.data.cases.cells
        suits = self.data.problem.on_host and len(values) <= SUBSAMPLE
        if not (suits and resolved.columns.levels and replicates.can_share(resolved)):
            return []
        [apart] = rng.spawn(1)  # which leaves the other starts as they would be
        shares = replicates.best_shares(resolved, values, self.data.weight, apart)
        x = resolved.units.apply(values)
        return [_from_shares(self.data.problem.joint, x, shares * self.data.weight)]

    def found(self, rng: np.random.Generator, recipes: list[Recipe]) -> list[MixtureStart]:
        """XLA shares a search among the cores itself. NumPy needs a thread for each."""
        searches = ((recipe, *self.data.sample(rng, SUBSAMPLE), new_key(rng)) for recipe in recipes)
        if not (self.data.problem.on_host and self.data.problem.is_large):
            return list(starmap(self._found, searches))
        with ThreadPoolExecutor(num_cores()) as pool:
            return list(pool.map(precision("float64")(lambda one: self._found(*one)), searches))

    def _recipe(self, default: Recipe) -> Recipe:
        if not isinstance(self.init, str):
            return default
        one_of("init, when it is a name,", self.init, _RECIPES)
        if not self.data.problem.joint.family.offers("statistics"):
            raise ValueError(
                f"This family has no statistics, so it cannot start from the clusters of "
                f"init={self.init!r}. Leave init out to start from the prior, or give parameters."
            )
        return _RECIPES[self.init]

    @cached_property
    def _matches(self) -> bool:
        """Where the components' priors differ, it matters which cluster goes to which."""
        joint = self.data.resolved.working
        differ = joint.exchangeable_groups().any() and self.data.problem.known is None
        return bool(differ and joint.family.offers("expected_log_likelihood"))

    def _found(
        self, recipe: Recipe, cases: Cases, weight: np.ndarray, rng_key: np.ndarray
    ) -> MixtureStart:
        joint = self.data.problem.joint
        num_spare = joint.size - self.data.resolved.model.weights.size
        recipe = recipe._replace(num_spare=num_spare)
        if joint.weights.infinite and self.demands.merges_by_itself(self.data.problem):
            recipe = recipe._replace(merges=False, num_tries=1, num_steps=min(recipe.num_steps, 3))
        units = self.data.resolved.units
        if not joint.family.inputs.textual:
            # Sorted, a seed picks the same centres if the rows are shuffled, or copied for weights.
            rows = units.apply(cases.cells)
            direction = np.cos(np.arange(rows.shape[1]))  # along which distinct rows seldom tie
            keys = cases.summed(np.where(np.isnan(rows), np.pi, rows) @ direction)
            order = np.argsort(keys, kind="stable")
            cases = cases[order]
            weight = weight[order]
        x, weight = sample_rows(joint, units, cases, weight, not joint.on_host)
        scale = self.data.total_weight / weight.sum()
        start, fit = jax.device_get(search(joint, x, weight, rng_key, recipe, scale, self._matches))
        if fit is None:
            return start
        order = linear_sum_assignment(np.nan_to_num(fit, neginf=0.0), maximize=True)[1]
        return by_component(start, order, joint.size)

    def _all_given(self) -> list[MixtureStart]:
        if self.init is None or isinstance(self.init, str):
            return []
        several = self.init if are_several(self.init) else [self.init]
        return [given_start(self.data, self.demands.assign, one) for one in several]


@jit()
def _from_shares(joint: Joint, x: Array, responsibilities: Array) -> MixtureStart:
    return MixtureStart(refining.settled(joint, joint.encode(x), responsibilities))
