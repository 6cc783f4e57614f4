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
from ....models.core.cases import cells_of, summed_by_case
from ....models.core.columns import Units
from ....models.core.components import by_component
from ....models.core.labels import GroupLabels, Labels
from ....models.families.hierarchical.prior import learns
from ....models.families.missing import with_presence
from ....models.families.steps import coordinates
from ....models.joint import Joint, Rows
from ....models.numerics.backend import control, random, xp
from ...engine.keys import new_key
from ...kinds.inits import are_several
from ...runtime.compiling import jit
from ...runtime.cores import num_cores
from ...runtime.precision import precision
from ..assignments import Assignment
from ..merging import agglomerate, by_size
from ..optimisers import replicates
from ..prepared import MixtureData
from . import agglomeration, kmeans, refining
from .given import Given
from .start import SUBSAMPLE, MixtureStart, sample_rows

_TREE_ROWS = 300
_ROUNDING = 1e-5
_RECIPES = {"k-means++": kmeans.CAREFUL, "random": kmeans.RANDOM}


@jit(static=(6,))
def search(
    joint: Joint,
    sample: Rows,
    weight: Array,
    rng_key: Array,
    recipe: kmeans.Recipe,
    scale: float,
    with_fit: bool,
) -> tuple[MixtureStart, Array | None]:
    """A start from k-means and, on request, how well each cluster fits each component's prior.

    The rows are not yet encoded, and `scale` takes their weight up to that of all the data.
    """
    if not joint.family.offers("statistics"):
        return MixtureStart(params=joint.draw_sites(rng_key)), None
    points = _by_case(sample.labels, coordinates(joint.family, sample.cells), weight)
    standardise = not joint.family.inputs.textual
    members = kmeans.partition(
        rng_key, points, weight, joint.size, recipe, standardise, sample.labels.known
    )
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
    fit = (
        rows.labels.log_joint(joint.expected_scores(rows)) @ responsibilities.T
        if with_fit
        else None
    )
    stats = refining.settled(joint, rows, responsibilities)
    if refining.suits(joint) and not with_fit:
        stats = refining.climbed(
            joint, rows, weight * scale, stats, recipe, random.split(rng_key)[1]
        )
    return MixtureStart(stats), fit


def _by_case(labels: Labels, points: Array, weight: Array) -> Array:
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
    """The starts of one fit. `assign` is the scheme's way of making responsibilities."""

    data: MixtureData
    init: Any
    assign: Assignment
    merges: bool = True  # whether the clusters for an infinite mixture may be agglomerated
    climbs_likelihood: bool = False  # whether the scheme estimates without a prior

    @property
    def is_given(self) -> bool:
        return self.init is not None and not isinstance(self.init, str)

    def for_chains(self, rng: np.random.Generator, count: int) -> list[MixtureStart]:
        """The chains take the given starts in turn, or each gets a careful one of its own."""
        if self.is_given:
            return list(islice(cycle(self._all_given()), count))
        return self._all_found(rng, [self._recipe(kmeans.CAREFUL)] * count)

    def for_restarts(self, rng: np.random.Generator, count: int) -> list[MixtureStart]:
        """The given starts first, if any, and then the recipes in turn."""
        starts = self._all_given() if self.is_given else []
        recipes = list(map(self._recipe, islice(cycle(kmeans.MIXED), count - len(starts))))
        if self.climbs_likelihood and self.init is None and count > len(kmeans.MIXED):
            further = self._from_tree() or self._from_short_runs(rng)
            return self._all_found(rng, recipes[: count - len(further)]) + further
        return starts + self._all_found(rng, recipes)

    def _from_tree(self) -> list[MixtureStart]:
        """For ellipses on a small table, the partition of agglomerative clustering."""
        problem = self.data.problem
        values = cells_of(self.data.values)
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
        """For categories on a small table, whose likelihood has many optima, the best of many."""
        resolved = self.data.resolved
        suits = self.data.problem.on_host and len(self.data.values) <= SUBSAMPLE
        if not (suits and resolved.columns.levels and replicates.can_share(resolved)):
            return []
        [own] = rng.spawn(1)  # which leaves the other starts as they would be
        shares = replicates.best_shares(resolved, self.data.values, self.data.weight, own)
        x = resolved.units.apply(self.data.values)
        return [_from_shares(self.data.problem.joint, x, shares * self.data.weight)]

    def _all_found(
        self, rng: np.random.Generator, recipes: list[kmeans.Recipe]
    ) -> list[MixtureStart]:
        """XLA shares a search among the cores itself. NumPy needs a thread for each."""
        searches = ((recipe, *self.data.sample(rng, SUBSAMPLE), new_key(rng)) for recipe in recipes)
        if not (self.data.problem.on_host and self.data.problem.is_large):
            return list(starmap(self._found, searches))
        with ThreadPoolExecutor(num_cores()) as pool:
            return list(pool.map(precision("float64")(lambda one: self._found(*one)), searches))

    def _recipe(self, default: kmeans.Recipe) -> kmeans.Recipe:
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
        self, recipe: kmeans.Recipe, values: Any, weight: np.ndarray, rng_key: np.ndarray
    ) -> MixtureStart:
        joint = self.data.problem.joint
        num_spare = joint.size - self.data.resolved.model.weights.size
        recipe = recipe._replace(merges=recipe.merges and self.merges, num_spare=num_spare)
        if not joint.family.inputs.textual:
            order = _order_by_value(values, self.data.resolved.units)
            values = values[order]
            weight = weight[order]
        x, weight = sample_rows(joint, self.data.resolved.units, values, weight, not joint.on_host)
        scale = self.data.total_weight / weight.sum()
        start, fit = jax.device_get(search(joint, x, weight, rng_key, recipe, scale, self._matches))
        if fit is None:
            return start
        order = linear_sum_assignment(np.nan_to_num(fit, neginf=0.0), maximize=True)[1]
        return by_component(start, order, joint.size)

    def _all_given(self) -> list[MixtureStart]:
        several = self.init if are_several(self.init) else [self.init]
        return list(map(Given(self.data, self.assign).start, several))


def _order_by_value(values: Any, units: Units) -> np.ndarray:
    """So that a seed picks the same centres if the rows are shuffled, or copied for weights."""
    rows = units.apply(cells_of(values))
    direction = np.cos(np.arange(rows.shape[1]))  # along which distinct rows seldom tie
    keys = np.where(np.isnan(rows), np.pi, rows) @ direction
    return np.argsort(summed_by_case(values, keys), kind="stable")


@jit()
def _from_shares(joint: Joint, x: Array, responsibilities: Array) -> MixtureStart:
    return MixtureStart(refining.settled(joint, joint.encode(x), responsibilities))
