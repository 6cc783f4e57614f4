"""Starts that the user gives: labels, or parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from ....models.core.arguments import one_of
from ....models.core.components import trimmed
from ....models.core.labels import one_hot
from ....models.core.prior import Variables
from ....models.joint import Joint, Rows
from ....models.numerics.backend import random, xp
from ....models.numerics.matrices import diagonals_of
from ...results.alignment import CONTRASTS, reordered
from ...results.subsets import evenly
from ...runtime.compiling import jit
from ..merging import padded_with_empty
from ..optimisers.factor import factor_pass
from ..prepared import MixtureData
from ..problem import Assignment, MixtureProblem, given_statistics, label_statistics, pass_at
from .start import SUBSAMPLE, MixtureStart, drawn_from_sites, sample_rows


def given_start(data: MixtureData, assign: Assignment, init: Any) -> MixtureStart:
    """Start from labels or parameters. `assign` is the scheme's way of making responsibilities."""
    if isinstance(init, Joint):  # a variational factor that the search has found
        return jax.device_get(_from_factor(data.problem, init.replace(on_host=False)))
    if isinstance(init, Mapping):
        start = _from_variables(data.problem, _in_known_order(data, _variables(data, init)), assign)
    else:
        start = MixtureStart(_label_statistics(data.problem, _labels(data, np.asarray(init))))
    start = jax.device_get(start)
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(start)):
        raise ValueError(
            "The parameters in init give the data no density. Check that weights, rates and "
            "variances are positive, and that covariances are positive definite."
        )
    return start


def _labels(data: MixtureData, labels: np.ndarray) -> np.ndarray:
    """Check a label for each of the user's rows or for each case, and lay them out in blocks."""
    if labels.shape == (data.num_user_rows,):
        labels = data.cases.by_case(labels if data.counted is None else labels[data.counted])
    size = data.problem.joint.size
    if labels.shape != data.weight.shape or not np.isin(labels, np.arange(size)).all():
        raise ValueError(
            f"init must be 'k-means++', 'random', a Fit, a dict of parameters, or one label "
            f"from 0 to {size - 1} for each of the {len(data.cases.cells)} rows."
        )
    if data.hosts.several or not data.problem.joint.family.offers("statistics"):
        who = "Several hosts" if data.hosts.several else "This family"
        raise ValueError(f"{who} cannot start from labels. Give parameters in init.")
    if (known := data.cases.known) is not None:
        overlap = np.zeros((size, size))
        np.add.at(overlap, (known[known >= 0], labels[known >= 0].astype(int)), 1)
        labels = np.where(known >= 0, known, _best_order(overlap).argsort()[labels.astype(int)])
    padded = np.zeros(data.problem.weight.size, np.int32)
    padded[data.slots] = data.cases.by_row(labels)
    return padded


def _in_known_order(data: MixtureData, variables: Variables) -> Variables:
    """Put each component in the place of the known class whose rows it explains."""
    if data.cases.known is None:
        return variables
    joint = data.problem.joint
    chosen = np.flatnonzero(data.cases.known >= 0)
    chosen = chosen[evenly(len(chosen), SUBSAMPLE)]
    sample = (data.cases[chosen], data.weight[chosen], not joint.on_host)
    overlap = _overlap(joint, variables, *sample_rows(joint, data.resolved.units, *sample))
    return reordered(variables, _best_order(np.nan_to_num(overlap)), joint.dims)


def _variables(data: MixtureData, given: Mapping[str, Any]) -> Variables:
    """Convert to working units. What is not given is that of the data as one cluster."""
    joint = data.problem.joint
    pooled = data.resolved.in_data_units(jax.device_get(_pooled(data.problem)))
    variables = {name: np.array(value) for name, value in pooled.items()}
    for name, value in given.items():
        one_of("A key of init", name, variables)
        whole = variables[name]
        value = np.asarray(value, dtype=float)
        if name in joint.family.diagonal_variables and value.shape[-2:] == (whole.shape[1],) * 2:
            value = diagonals_of(value)
        place = whole
        held = len(np.atleast_1d(value))
        if joint.weights.infinite and "component" in joint.dims[name] and held:
            place = trimmed(whole, held, joint.dims[name])  # the other components stay empty
            variables["weights"][held:] = 0
        if value.squeeze().shape != place.squeeze().shape:
            wanted = whole.shape
            raise ValueError(f"init[{name!r}] has shape {value.shape}. Give it shape {wanted}.")
        place[...] = value.reshape(place.shape)
    if "weights" in given and CONTRASTS in variables.keys() - given.keys():
        variables[CONTRASTS][...] = 0
        variables[CONTRASTS][:, 0] = np.log(variables["weights"] + 1e-12)
    return joint.convert(variables, data.resolved.units)


def _best_order(overlap: np.ndarray) -> np.ndarray:
    """Give each known class its component. Those that nothing speaks against stay in place."""
    return linear_sum_assignment(overlap + 1e-9 * np.eye(len(overlap)), maximize=True)[1]


@jit()
def _overlap(joint: Joint, variables: dict[str, Array], sample: Rows, weight: Array) -> Array:
    """Count the rows of each known class that each component would take."""
    rows = Rows(joint.family.encode(sample.cells), sample.labels.replace(known=None))
    shares = rows.labels.smooth(joint.scores(joint.parameters(variables), rows)).responsibilities
    return one_hot(xp.asarray(sample.labels.known), joint.size) * weight @ shares.T


_label_statistics = jit()(label_statistics)


@jit(static=(2,))
def _from_variables(
    problem: MixtureProblem, variables: dict[str, Array], assign: Assignment
) -> MixtureStart:
    joint = problem.joint
    params = joint.parameters(variables)
    if not joint.family.offers("statistics"):
        return MixtureStart(params=params)
    totals = pass_at(problem, params, assign)
    valid = xp.isfinite(totals.log_density)
    stats = jax.tree.map(lambda leaf: xp.where(valid, leaf, xp.nan), totals.stats)
    return MixtureStart(stats, params)


@jit()
def _from_factor(problem: MixtureProblem, factor: Joint) -> MixtureStart:
    """The problem may have more sticks than the factor."""
    stats = factor_pass(problem, factor).stats
    return MixtureStart(padded_with_empty(stats, problem.joint.size))


@jit()
def _pooled(problem: MixtureProblem) -> dict[str, Array]:
    joint = problem.joint
    rng_key = random.key(0)
    if not joint.family.offers("statistics"):
        return joint.variables(drawn_from_sites(joint, rng_key))

    shape = (joint.size, problem.weight.shape[1])
    stats = given_statistics(problem, lambda block: xp.full(shape, 1 / joint.size))
    if joint.family.offers("estimate") and joint.weights.offers("estimate"):
        return joint.variables(joint.estimate(stats))
    return joint.variables(joint.resample(rng_key, stats, None))
