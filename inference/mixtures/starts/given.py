"""Starts that the user gives: labels, or parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from ....models.core.arguments import one_of
from ....models.core.cases import as_cases, by_row
from ....models.core.labels import one_hot
from ....models.joint import Joint, Rows
from ....models.numerics.backend import random, xp
from ....models.numerics.matrices import diagonals_of
from ...results.alignment import CONTRASTS, reordered
from ...results.subsets import evenly
from ...runtime.compiling import jit
from ..assignments import Assignment
from ..prepared import MixtureData
from ..problem import (
    MixtureProblem,
    blocked_pass,
    given_statistics,
    imputing_from,
    label_statistics,
)
from .start import SUBSAMPLE, MixtureStart, sample_rows


@dataclass(frozen=True)
class Given:
    """`assign` is the scheme's way of making responsibilities."""

    data: MixtureData
    assign: Assignment

    def start(self, init: Any) -> MixtureStart:
        if isinstance(init, Mapping):
            start = _from_variables(
                self.data.problem, self._in_known_order(self._variables(init)), self.assign
            )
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
        if (known := as_cases(self.data.values).known) is not None:
            overlap = np.zeros((size, size))
            np.add.at(overlap, (known[known >= 0], labels[known >= 0].astype(int)), 1)
            labels = np.where(known >= 0, known, _best_order(overlap).argsort()[labels.astype(int)])
        padded = np.zeros(self.data.problem.weight.size, np.int32)
        padded[self.data.slots] = by_row(self.data.values, labels)
        return padded.reshape(self.data.problem.weight.shape)

    def _in_known_order(self, variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With each component in the place of the known class whose rows it explains."""
        cases = as_cases(self.data.values)
        if cases.known is None:
            return variables
        joint = self.data.problem.joint
        chosen = np.flatnonzero(cases.known >= 0)
        chosen = chosen[evenly(len(chosen), SUBSAMPLE)]
        sample = (cases[chosen], self.data.weight[chosen], not joint.on_host)
        overlap = _overlap(joint, variables, *sample_rows(joint, self.data.resolved.units, *sample))
        return reordered(variables, _best_order(np.nan_to_num(overlap)), joint.dims)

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


def _best_order(overlap: np.ndarray) -> np.ndarray:
    """For each known class, its component. Those that nothing speaks against stay in place."""
    return linear_sum_assignment(overlap + 1e-9 * np.eye(len(overlap)), maximize=True)[1]


def _with_empty_components(name: str, value: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """The parameters of a few clusters, filled up to an infinite mixture's truncation."""
    rest = pooled[len(np.atleast_1d(value)) :] * (name != "weights")
    if np.size(value) + rest.size != pooled.size:
        return value  # for the caller to refuse
    return np.concatenate([value.reshape(-1, *pooled.shape[1:]), rest])


@jit()
def _overlap(joint: Joint, variables: dict[str, Array], sample: Rows, weight: Array) -> Array:
    """The rows of each known class that each component would take."""
    rows = Rows(joint.family.encode(sample.cells), sample.labels.replace(known=None))
    shares = rows.labels.smooth(joint.scores(joint.parameters(variables), rows)).responsibilities
    return one_hot(xp.asarray(sample.labels.known), joint.size) * weight @ shares.T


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
    score = partial(joint.scores, params)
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

    shape = (joint.size, problem.weight.shape[1])
    stats = given_statistics(problem, lambda block: xp.full(shape, 1 / joint.size))
    if joint.family.offers("estimate") and joint.weights.offers("estimate"):
        return joint.variables(joint.estimate(stats))
    return joint.variables(joint.resample(rng_key, stats, None))
