"""Where chains and restarts begin: k-means++, random rows, labels, parameters or another fit."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle, islice, starmap
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from ....data.table import has_missing
from ....models.core.arguments import namespace, one_of
from ....models.core.cases import as_cases, by_row, cells_of, summed_by_case
from ....models.core.columns import Units
from ....models.core.prior import Statistics
from ....models.families.family import with_presence
from ....models.joint import Joint, JointParams, Rows
from ....models.numerics.backend import control, random, xp
from ....models.numerics.matrices import diagonals_of
from ...engine.keys import new_key
from ...kinds.inits import are_several
from ...results.alignment import CONTRASTS
from ...runtime.compiling import jit
from ...runtime.cores import num_cores
from ...runtime.precision import precision
from ..assignments import Assignment
from ..merging import agglomerate, by_size
from ..padding import padded_rows
from ..prepared import MixtureData
from ..problem import MixtureProblem, blocked_pass, imputing_from, label_statistics
from . import agglomeration, kmeans, refining

SUBSAMPLE = 4096
"""The rows, at most, on which k-means looks for a start."""

_TREE_ROWS = 300
_RECIPES = {"k-means++": kmeans.CAREFUL, "random": kmeans.RANDOM}


class MixtureStart(NamedTuple):
    """The statistics of a first assignment, and any parameters that made it.

    A family that has no statistics has only parameters.
    """

    stats: Statistics = None
    params: Any = None

    def draw(self, joint: Joint, rng_key: Array) -> JointParams:
        return self.params if self.stats is None else joint.resample(rng_key, self.stats, None)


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
    points = _by_label(sample, joint.family.coordinates(sample.cells))
    standardise = not joint.family.textual
    members = kmeans.partition(
        rng_key, points, weight, joint.size, recipe, standardise, sample.known
    )
    rows = sample.replace(cells=joint.family.encode(sample.cells))
    if joint.weights.infinite:
        stats = refining.settled(joint, rows, members * weight)
        if refining.suits(joint):
            stats = refining.eliminated(joint, rows, weight, stats, recipe.merges)
        elif joint.family.offers("log_marginal_bound"):
            stats = control.cond(recipe.merges, agglomerate, lambda _, same: same, joint, stats)
        return MixtureStart(jax.tree.map(lambda leaf: scale * leaf, by_size(stats))), None
    # A prior that learns would take the trace of a far cluster for the spread of the near ones.
    trace = 0.0 if joint.family.hyperparameters() else kmeans.TRACE
    responsibilities = kmeans.with_trace(members, trace, recipe) * weight * scale
    fit = joint.expected_log_joint(rows) @ responsibilities.T if with_fit else None
    stats = refining.settled(joint, rows, responsibilities)
    if refining.suits(joint) and not with_fit:
        stats = refining.climbed(
            joint, rows, weight * scale, stats, recipe, random.split(rng_key)[1]
        )
    return MixtureStart(stats), fit


def _by_label(rows: Rows, points: Array) -> Array:
    """A group stands at the mean of its rows."""
    if rows.group_sizes is None:
        return points
    present, filled = with_presence(points.T)
    return (rows.by_label(filled) / rows.by_label(present)).T


def sample_rows(
    joint: Joint, units: Units, values: Any, weight: np.ndarray, is_padded: bool
) -> tuple[Rows, np.ndarray]:
    """Cases whose rows are consecutive, and their weights, for `search`. It needs no covariates."""
    cases = as_cases(values)
    is_grouped = cases.owners is not None
    count = padded_rows(len(cases) + is_grouped) if is_padded else len(cases)
    num_rows = (
        padded_rows(len(cases.cells)) if is_padded and is_grouped else max(count, len(cases.cells))
    )
    sizes: Any = None
    if is_grouped:
        sizes = np.pad(cases.sizes, (0, count - len(cases)))
        sizes[-1] += num_rows - len(cases.cells)
    known = cases.known
    if known is not None:
        known = namespace(known).pad(known, (0, count - len(cases)), constant_values=-1)
    x = joint.family.working_rows(cases.cells, units, num_rows)
    return Rows(x, None, sizes, known), np.pad(weight, (0, count - len(cases)))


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
            tree = self._from_tree()
            return self._all_found(rng, recipes[: count - len(tree)]) + tree
        return starts + self._all_found(rng, recipes)

    def _from_tree(self) -> list[MixtureStart]:
        """For ellipses on a small table, the partition of agglomerative clustering."""
        problem = self.data.problem
        values = cells_of(self.data.values)
        suits = problem.on_host and self.data.resolved.model.family.is_elliptical
        suits &= problem.group_sizes is None and problem.known is None
        if not suits or problem.joint.size == 1 or self._matches or has_missing(values):
            return []
        x = self.data.resolved.units.apply(values)
        members = agglomeration.agglomerated(x, self.data.weight, problem.joint.size, _TREE_ROWS)
        if members is None:
            return []
        shares = members * self.data.weight
        return [_from_shares(problem.joint, x, shares * self.data.total_weight / shares.sum())]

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
        if not joint.family.textual:
            order = _order_by_value(values, self.data.resolved.units)
            values = values[order]
            weight = weight[order]
        x, weight = sample_rows(joint, self.data.resolved.units, values, weight, not joint.on_host)
        scale = self.data.total_weight / weight.sum()
        start, fit = jax.device_get(search(joint, x, weight, rng_key, recipe, scale, self._matches))
        if fit is None:
            return start
        order = linear_sum_assignment(np.nan_to_num(fit, neginf=0.0), maximize=True)[1]
        return jax.tree.map(lambda leaf: leaf[order], start)

    def _all_given(self) -> list[MixtureStart]:
        return [self._given(one) for one in (self.init if are_several(self.init) else [self.init])]

    def _given(self, init: Any) -> MixtureStart:
        if isinstance(init, Mapping):
            start = _from_variables(self.data.problem, self._variables(init), self.assign)
        else:
            start = _from_labels(self.data.problem, self._labels(init))
        start = jax.device_get(start)
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(start)):
            raise ValueError(
                "The parameters in init give the data no density. Check that weights, rates and "
                "variances are positive, and that covariances are positive definite."
            )
        return start

    def _labels(self, init: Any) -> np.ndarray:
        labels = self.data.of_counted_rows(np.asarray(init))
        size = self.data.problem.joint.size
        if labels.shape != self.data.weight.shape or not np.isin(labels, np.arange(size)).all():
            raise ValueError(
                f"init must be 'k-means++', 'random', a Fit, a dict of parameters, or one label "
                f"from 0 to {size - 1} for each of the {self.data.num_rows} rows."
            )
        if self.data.hosts.several or not self.data.problem.joint.family.offers("statistics"):
            who = "Several hosts" if self.data.hosts.several else "This family"
            raise ValueError(f"{who} cannot start from labels. Give parameters in init.")
        padded = np.zeros(self.data.problem.weight.size, np.int32)
        padded[self.data.slots] = by_row(self.data.values, labels)
        return padded.reshape(self.data.problem.weight.shape)

    def _variables(self, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """In working units. Variables that are not given are those of the data as one cluster."""
        joint = self.data.problem.joint
        units = self.data.resolved.units
        pooled = jax.tree.map(lambda leaf: np.asarray(leaf, float), _pooled(self.data.problem))
        variables = joint.convert(pooled, units.inverse)
        for name, value in given.items():
            one_of("A key of init", name, variables)
            shape = variables[name].shape
            value = np.asarray(value, dtype=float)
            if name in joint.family.diagonal_variables and value.shape[-2:] == (shape[1],) * 2:
                value = diagonals_of(value)
            if joint.weights.infinite and shape and 0 < len(np.atleast_1d(value)) < shape[0]:
                held = len(np.atleast_1d(value))
                value = _with_empty_components(name, value, variables[name])
                variables["weights"] = variables["weights"] * (np.arange(shape[0]) < held)
            if value.squeeze().shape != variables[name].squeeze().shape:
                raise ValueError(f"init[{name!r}] has shape {value.shape}. Give it shape {shape}.")
            variables[name] = value.reshape(shape)
        if "weights" in given and CONTRASTS in variables.keys() - given.keys():
            variables[CONTRASTS] = 0 * variables[CONTRASTS]
            variables[CONTRASTS][:, 0] = np.log(variables["weights"] + 1e-12)
        return joint.convert(variables, units)


def _order_by_value(values: Any, units: Units) -> np.ndarray:
    """So that a seed picks the same centres if the rows are shuffled, or copied for weights."""
    rows = units.apply(cells_of(values))
    direction = np.cos(np.arange(rows.shape[1]))  # along which distinct rows seldom tie
    keys = np.where(np.isnan(rows), np.pi, rows) @ direction
    return np.argsort(summed_by_case(values, keys), kind="stable")


def _with_empty_components(name: str, value: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """The parameters of a few clusters, filled up to an infinite mixture's truncation."""
    rest = pooled[len(np.atleast_1d(value)) :] * (name != "weights")
    if np.size(value) + rest.size != pooled.size:
        return value  # for the caller to refuse
    return np.concatenate([value.reshape(-1, *pooled.shape[1:]), rest])


@jit()
def _from_shares(joint: Joint, x: Array, responsibilities: Array) -> MixtureStart:
    return MixtureStart(refining.settled(joint, joint.encode(x), responsibilities))


@jit()
def _from_labels(problem: MixtureProblem, labels: Array) -> MixtureStart:
    return MixtureStart(label_statistics(problem, labels))


@jit(static=(2,))
def _from_variables(
    problem: MixtureProblem, variables: dict[str, Array], assign: Assignment
) -> MixtureStart:
    joint = problem.joint
    params = joint.parameters(variables)
    if not joint.family.offers("statistics"):
        return MixtureStart(params=params)
    score = partial(joint.log_joint, params)
    totals = blocked_pass(problem, score, assign, summarise=imputing_from(joint, params))
    valid = xp.isfinite(totals.log_density)
    stats = jax.tree.map(lambda leaf: xp.where(valid, leaf, xp.nan), totals.stats)
    return MixtureStart(stats, params)


@jit()
def _pooled(problem: MixtureProblem) -> dict[str, Array]:
    joint = problem.joint
    rng_key = random.key(0)
    if not joint.family.offers("statistics"):
        return joint.variables(joint.draw_sites(rng_key))
    stats = blocked_pass(problem, lambda rows: xp.zeros((joint.size, rows.num_labels))).stats
    if joint.family.offers("estimate") and joint.weights.offers("estimate"):
        return joint.variables(joint.estimate(stats))
    return joint.variables(joint.resample(rng_key, stats, None))
