"""How the labels of a mixture depend on each other, and so how they are inferred from scores.

A label belongs to a *case*, which is a row or a group of rows. All that turns scores into
responsibilities, densities or labels goes through `Labels`, so another kind of dependence needs
only a subclass. Scores may have leading axes, except where labels are drawn or decoded.
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array, lax

from ..numerics.backend import is_on_host, random, special, xp
from ..numerics.draws import categorical
from .immutable import Immutable


class Scores(NamedTuple):
    """What the two halves of a model say of the labels."""

    log_weights: Any  # K by cases, or K by 1 if all cases agree
    log_likelihoods: Any  # K by rows


class Labelling(NamedTuple):
    """What has been inferred of the labels, or decided of them."""

    responsibilities: Any  # K by cases
    log_densities: Any = None  # of each case's rows
    labels: Any = None  # if they were drawn or decoded

    def weighted(self, weight: Array) -> Self:
        """Count each case so many times."""
        return self._replace(responsibilities=self.responsibilities * weight)


class LabelStatistics(NamedTuple):
    counts: Array
    covariates: Array | None  # their sums in each component


class Labels(Immutable):
    """Each row has a label of its own, and these are independent given the weights."""

    covariates: Any = None  # a line for each case, on which its weights may depend
    known: Any = None  # each case's component, or -1

    def by_case(self, by_row: Array) -> Array:
        """Sum the last axis over the rows of each case."""
        return by_row

    def by_row(self, by_case: Array) -> Array:
        """Repeat the last axis for the rows of each case."""
        return by_case

    def log_joint(self, scores: Scores) -> Array:
        """Return the log density of each case's label together with its rows: K by cases."""
        log_joint = scores.log_weights + self.by_case(scores.log_likelihoods)
        if self.known is None:
            return log_joint
        components = xp.arange(log_joint.shape[-2])[:, None]
        return xp.where((self.known < 0) | (self.known == components), log_joint, -xp.inf)

    def marginal(self, scores: Scores) -> Array:
        """Return each case's log density with the labels summed out. JAX can differentiate it."""
        return special.logsumexp(self.log_joint(scores), axis=-2)

    def smooth(self, scores: Scores) -> Labelling:
        """Share each case out by its posterior probabilities."""
        mass = self.log_joint(scores)  # a new array, which NumPy is quickest to change in place
        top = mass.max(axis=-2)
        mass -= top[..., None, :]
        mass = np.exp(mass, out=mass) if is_on_host() else xp.exp(mass)  # type: ignore
        total = mass.sum(axis=-2)
        mass /= total[..., None, :]
        return Labelling(mass, top + log_from_one(total))

    def sample(self, rng_key: Array, scores: Scores) -> Labelling:
        """Draw the labels from their posterior."""
        probabilities, log_densities, _ = self.smooth(scores)
        labels = categorical(probabilities, random.uniform(rng_key, log_densities.shape))
        return Labelling(one_hot(labels, len(probabilities)), log_densities, labels)

    def decode(self, scores: Scores) -> Labelling:
        """Take the most probable labels, or the first of equals. The densities are joint ones."""
        log_joint = self.log_joint(scores)
        size = len(log_joint)
        top = log_joint.max(axis=0)
        # Two plain reductions vectorise on a CPU, where argmax does not.
        labels = xp.where(log_joint == top, xp.arange(size)[:, None], size).min(axis=0)
        return Labelling(one_hot(labels, size), top, labels)

    def statistics(self, labelling: Labelling) -> LabelStatistics:
        shares = labelling.responsibilities
        sums = None if self.covariates is None else shares @ self.covariates
        return LabelStatistics(shares.sum(axis=1), sums)


class GroupLabels(Labels):
    """The rows of a group share a label, and are independent given it.

    On the host, the rows of each group must be consecutive.
    """

    sizes: Any = None  # each group's number of rows
    owners: Any = None  # each row's group

    def by_case(self, by_row: Array) -> Array:
        if not is_on_host():
            sums = jax.ops.segment_sum(xp.moveaxis(by_row, -1, 0), self.owners, len(self.sizes))
            return xp.moveaxis(sums, 0, -1)
        has_rows = self.sizes > 0  # NumPy would give a group of no rows the next one's first
        firsts = (self.sizes.cumsum() - self.sizes)[has_rows]
        totals: Any = np.zeros((*by_row.shape[:-1], len(self.sizes)), by_row.dtype)
        totals[..., has_rows] = np.add.reduceat(by_row, firsts, axis=-1)
        return totals

    def by_row(self, by_case: Array) -> Array:
        return by_case.take(self.owners, axis=-1) if is_on_host() else by_case[..., self.owners]


def labels_of(covariates: Any, known: Any, sizes: Any, num_rows: int) -> Labels:
    """Describe the labels of rows that lie in consecutive groups of these `sizes`, if in any."""
    if sizes is None:
        return Labels(covariates, known)
    groups = np.arange(len(sizes))
    if isinstance(sizes, np.ndarray):
        return GroupLabels(covariates, known, sizes, np.repeat(groups, sizes))
    owners = xp.repeat(groups, sizes, total_repeat_length=num_rows)
    return GroupLabels(covariates, known, sizes, owners)


def one_hot(labels: Array, size: int) -> Array:
    """Return the responsibilities, K by N, that give each row to its label."""
    return (xp.arange(size).reshape(-1, *[1] * xp.ndim(labels)) == labels).astype(float)


def log_from_one(x: Array) -> Array:
    """Return the logarithm of finite numbers from 1 up. It has no gradient.

    In float64 XLA's own does not vectorise on a CPU, and takes a quarter of a narrow pass.
    """
    if x.dtype != np.float64 or is_on_host():
        return xp.log(x)
    exponent = (lax.bitcast_convert_type(x * 2**0.5, np.int64) >> 52) - 1023
    near_one = lax.bitcast_convert_type(
        lax.bitcast_convert_type(x, np.int64) - (exponent << 52), float
    )
    z = (near_one - 1) / (near_one + 1)
    series = xp.zeros_like(x)
    for power in range(21, 0, -2):  # of 2 artanh(z), where |z| < 0.18
        series = series * z**2 + 2 / power
    return exponent.astype(np.int32) * np.log(2) + z * series
