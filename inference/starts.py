"""Where chains and restarts begin: k-means++, random rows, labels, parameters or another fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from scipy.optimize import linear_sum_assignment

from ..models.arguments import one_of
from ..models.joint import Joint, Pair
from ..models.mixture import Bound
from . import kmeans
from .hosts import Hosts
from .merging import agglomerate, by_size
from .problem import Assignment, Problem, filled_from, sweep, tally_labels

SUBSAMPLE = 4096
"""The rows, at most, on which k-means looks for a start."""

_RECIPES = {"k-means++": kmeans.CAREFUL, "random": kmeans.RANDOM}
_MIXED = (kmeans.CAREFUL, kmeans.SEEDS_ONLY, kmeans.RANDOM)


class Start(NamedTuple):
    """The statistics of a first assignment or, for a family that has none, parameters."""

    stats: Any = None
    params: Any = None

    def draw(self, joint: Joint, rng_key: Array) -> Pair:
        return self.params if self.stats is None else joint.resample(rng_key, self.stats, None)


@partial(jax.jit, static_argnames="with_fit")
def search(
    joint: Joint,
    x: Array,
    weight: Array,
    rng_key: Array,
    recipe: kmeans.Recipe,
    scale: Any,
    with_fit: bool = False,
) -> tuple[Start, Array | None]:
    """A start from k-means and, on request, how well each cluster fits each component's prior.

    The rows are a sample, and `scale` takes their weight up to that of all the data.
    """
    if not joint.family.offers("statistics"):
        with numpyro.handlers.block(), numpyro.handlers.seed(rng_seed=rng_key):
            return Start(params=joint.sites()), None
    points, standardise = joint.family.coordinates(x), not joint.family.textual
    members = kmeans.partition(rng_key, points, weight, joint.size, recipe, standardise)
    rows = joint.family.encode(x)
    if joint.weights.infinite:
        stats = joint.statistics(rows, members * weight)
        if joint.family.offers("log_marginal_bound"):
            stats = lax.cond(recipe.merges, agglomerate, lambda _, same: same, joint, stats)
        return Start(jax.tree.map(lambda leaf: scale * leaf, by_size(stats))), None
    # A trace of every row in every component keeps EM off boundaries that it cannot leave.
    responsibilities = (0.999 * members + 0.001 / joint.size) * weight * scale
    fit = joint.expected_log_joint(rows) @ responsibilities.T if with_fit else None
    return Start(joint.statistics(rows, responsibilities)), fit


@dataclass(frozen=True)
class Starts:
    """The starts of one fit. `values` and `weight` are this process's rows of `problem`."""

    bound: Bound
    problem: Any
    values: Any
    weight: np.ndarray
    init: Any
    hosts: Hosts = field(default_factory=Hosts)

    @property
    def is_given(self) -> bool:
        return self.init is not None and not isinstance(self.init, str)

    @cached_property
    def log_jacobian(self) -> float:
        """What turns the log density of all rows from working units into the data's."""
        return self.hosts.total(
            np.einsum("n,n", self.weight, self.bound.log_jacobians(self.values))
        )

    @cached_property
    def total_weight(self) -> float:
        return self.hosts.total(self.weight.sum())

    def sample(self, rng: np.random.Generator, limit: int) -> tuple[Any, np.ndarray]:
        """At most `limit` of the rows of all processes, and their weights."""
        num_rows, own = self.hosts.total(len(self.values)), self.hosts.own(len(self.values))
        rows: Any = slice(None)
        if num_rows > limit:
            rows = np.sort(rng.choice(num_rows, limit, replace=False))
            rows = rows[(own.start <= rows) & (rows < own.stop)] - own.start
        return self.hosts.joined(self.values[rows]), self.hosts.joined(self.weight[rows])

    @cached_property
    def witnesses(self) -> tuple[Any, np.ndarray]:
        """The rows by which draws are compared: all, or a sample that every process has."""
        if not self.hosts.several:
            return self.values, self.weight
        return self.sample(np.random.default_rng(0), 16 * SUBSAMPLE)

    def in_data_units(self, variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Variables in working units, with any leading axes, converted in float64."""
        wide = {
            name: value.astype(np.float64, copy=False) if value.dtype.kind == "f" else value
            for name, value in variables.items()
        }
        return self._joint.convert(wide, self.bound.units.inverse)

    @cached_property
    def _joint(self) -> Joint:
        return self.bound.working

    def for_chains(self, rng: np.random.Generator, count: int, assign: Assignment) -> list[Start]:
        """The chains take the given starts in turn, or each gets a careful one of its own."""
        if self.is_given:
            return list(islice(cycle(self._all_given(assign)), count))
        return [self._found(rng, self._recipe(kmeans.CAREFUL)) for _ in range(count)]

    def for_restarts(self, rng: np.random.Generator, count: int, assign: Assignment) -> list[Start]:
        """The given starts first, if any, and then the kinds in turn."""
        starts = self._all_given(assign) if self.is_given else []
        recipes = [self._recipe(_MIXED[i % len(_MIXED)]) for i in range(count - len(starts))]
        return starts + [self._found(rng, recipe) for recipe in recipes]

    def _recipe(self, default: kmeans.Recipe) -> kmeans.Recipe:
        if not isinstance(self.init, str):
            return default
        one_of("init, when it is a name,", self.init, _RECIPES)
        return _RECIPES[self.init]

    def _found(self, rng: np.random.Generator, recipe: kmeans.Recipe) -> Start:
        joint, (values, weight) = self.problem.joint, self.sample(rng, SUBSAMPLE)
        x = joint.family.working_rows(values, self.bound.units, len(weight))
        scale = self.total_weight / weight.sum()
        # Where the components' priors differ, it matters which cluster goes to which.
        match = joint.exchangeable_groups().any() and joint.family.offers("expected_log_likelihood")
        start, fit = jax.device_get(
            search(joint, x, weight, new_key(rng), recipe, scale, bool(match))
        )
        if fit is None:
            return start
        order = linear_sum_assignment(np.nan_to_num(fit, neginf=0.0), maximize=True)[1]
        return jax.tree.map(lambda leaf: leaf[order], start)

    def _all_given(self, assign: Assignment) -> list[Start]:
        return [
            self._given(one, assign)
            for one in (self.init if are_several(self.init) else [self.init])
        ]

    def _given(self, init: Any, assign: Assignment) -> Start:
        if isinstance(init, Mapping):
            start = _from_variables(self.problem, self._variables(init), assign)
        else:
            start = _from_labels(self.problem, self._labels(init))
        start = jax.device_get(start)
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(start)):
            raise ValueError(
                "The parameters in init give the data no density. Check that weights, rates and "
                "variances are positive, and that covariances are positive definite."
            )
        return start

    def _labels(self, init: Any) -> np.ndarray:
        labels, size = np.asarray(init), self.problem.joint.size
        if labels.shape != self.weight.shape or not np.isin(labels, np.arange(size)).all():
            raise ValueError(
                f"init must be 'k-means++', 'random', a Fit, a dict of parameters, or one label "
                f"from 0 to {size - 1} for each of the {len(self.weight)} rows."
            )
        if self.hosts.several or not self.problem.joint.family.offers("statistics"):
            who = "Several hosts" if self.hosts.several else "This family"
            raise ValueError(f"{who} cannot start from labels. Give parameters in init.")
        padded = np.pad(labels.astype(np.int32), (0, self.problem.weight.size - len(labels)))
        return padded.reshape(self.problem.weight.shape)

    def _variables(self, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """In working units. Variables that are not given are those of the data as one cluster."""
        joint, units = self.problem.joint, self.bound.units
        pooled = jax.tree.map(lambda leaf: np.asarray(leaf, float), _pooled(self.problem))
        variables = joint.convert(pooled, units.inverse)
        for name, value in given.items():
            one_of("A key of init", name, variables)
            shape, value = variables[name].shape, np.asarray(value, dtype=float)
            if joint.weights.infinite and shape and 0 < len(np.atleast_1d(value)) < shape[0]:
                value, held = (
                    _with_empty_slots(name, value, variables[name]),
                    len(np.atleast_1d(value)),
                )
                variables["weights"] = variables["weights"] * (np.arange(shape[0]) < held)
            if value.squeeze().shape != variables[name].squeeze().shape:
                raise ValueError(f"init[{name!r}] has shape {value.shape}. Give it shape {shape}.")
            variables[name] = value.reshape(shape)
        return joint.convert(variables, units)


def are_several(init: Any) -> bool:
    """Whether `init` lists dicts or fits, and not labels."""
    first = init[0] if isinstance(init, list | tuple) and init else None
    return isinstance(first, Mapping) or hasattr(first, "params")


def _with_empty_slots(name: str, value: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """The parameters of a few clusters, filled up to an infinite mixture's truncation."""
    rest = pooled[len(np.atleast_1d(value)) :] * (name != "weights")
    if np.size(value) + rest.size != pooled.size:
        return value  # for the caller to refuse
    return np.concatenate([value.reshape(-1, *pooled.shape[1:]), rest])


def new_key(rng: np.random.Generator) -> np.ndarray:
    """A JAX key as its raw words, which cost no compilation to make and can be saved."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


@jax.jit
def _from_labels(problem: Problem, labels: Array) -> Start:
    return Start(tally_labels(problem, labels))


@partial(jax.jit, static_argnums=2)
def _from_variables(problem: Problem, variables: dict[str, Array], assign: Assignment) -> Start:
    joint = problem.joint
    params = joint.parameters(variables)
    if not joint.family.offers("statistics"):
        return Start(params=params)
    score = partial(joint.log_joint, params)
    tally = sweep(problem, score, assign, summarise=filled_from(joint, params))
    valid = jnp.isfinite(tally.log_density)
    return Start(jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), tally.stats))


@jax.jit
def _pooled(problem: Problem) -> dict[str, Array]:
    joint, rng_key = problem.joint, jax.random.key(0)
    if not joint.family.offers("statistics"):
        return joint.variables(numpyro.handlers.seed(joint.sites, rng_key)())
    stats = sweep(problem, lambda rows: jnp.zeros((joint.size, len(rows)))).stats
    if joint.family.offers("estimate") and joint.weights.offers("estimate"):
        return joint.variables(joint.estimate(stats))
    return joint.variables(joint.resample(rng_key, stats, None))
