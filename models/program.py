"""The NumPyro program of a mixture, and the distribution of its rows."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import logsumexp

from .core.coding import Coding
from .core.columns import Units
from .families.family import Family
from .joint import Joint, JointParams
from .numerics.backend import random, xp
from .numerics.draws import categorical


class Observed(NamedTuple):
    """The rows of a program, with positions for their levels."""

    cells: Array | None  # the modelled columns, or None to simulate them
    given: Array
    coding: Coding
    is_checked: bool  # whether the host has seen the cells, and so which of them are missing


def program(joint: Joint, units: Units, observed: Observed, enumerated: bool) -> Array:
    """Declare the sites in the data's units, and score the rows in the working `units`."""
    cells, given, coding, is_checked = observed
    # Far from the origin, float32 could not otherwise tell the rows' densities apart.
    working = joint.in_units(units)
    params = joint.params_in(joint.sites(), units)
    with numpyro.plate("observation", len(given)):
        labels = None
        if enumerated:
            labels = enumerated_labels(label_prior(joint, params))
        rows = RowDistribution(working, params, units, given, labels, coding, is_checked)
        numbers = None if cells is None else coding.to_numbers(cells)
        return numpyro.sample("obs", rows, obs=numbers, infer={"event_dims": ["feature"]})


def label_prior(joint: Joint, params: JointParams) -> dist.Distribution:
    """The distribution of the labels, with a batch of one if it is the same for all."""
    logits = joint.weights.log_weights(params.weights, None).T
    return dist.Categorical(logits=logits, validate_args=False)


def enumerated_labels(prior: dist.Distribution) -> Array:
    return numpyro.sample("labels", prior, infer={"enumerate": "parallel"})


class RowDistribution(dist.Distribution):
    """Rows from the components that `labels` names, or from the mixture if it is None."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("joint", "params", "units", "given", "labels", "coding")
    pytree_aux_fields = ("is_checked",)

    def __init__(
        self,
        joint: Joint,
        params: JointParams,
        units: Units,
        given: Array,
        labels: Array | None,
        coding: Coding,
        is_checked: bool,
    ) -> None:
        self.joint = joint
        self.params = params
        self.units = units
        self.given = given
        self.labels = labels
        self.coding = coding
        self.is_checked = is_checked
        batch_shape = jnp.broadcast_shapes((len(given),), () if labels is None else labels.shape)
        super().__init__(batch_shape, (len(units.shift) - given.shape[1],), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        value = jnp.broadcast_to(value, (*value.shape[:-2], len(self.given), *self.event_shape))
        value = self.coding.to_positions(value.astype(float))
        score = partial(self._scores, self.joint.family) if self.is_checked else self._any_scores
        scores = jnp.vectorize(score, signature="(n,d)->(n,k)")(value)
        if self.labels is None:
            found = logsumexp(scores + label_prior(self.joint, self.params).logits, axis=-1)
        else:
            chosen = self.labels[..., None] == jnp.arange(self.joint.size)
            found = jnp.where(chosen, scores, 0).sum(axis=-1)
        return found if self.is_checked else jnp.where(self.coding.is_valid(value), found, -jnp.inf)

    def _any_scores(self, observed: Array) -> Array:
        """Any cell may be missing. Allowing for that is slow, so it is done only if one is."""
        family = self.joint.family
        modelled = np.arange(len(self.units.shift))[None] < observed.shape[1]
        return lax.cond(
            jnp.isnan(observed).any(),
            partial(self._scores, family.with_missing(modelled)),
            # Under vmap both branches run, and a NaN in this one would reach the gradient.
            lambda cells: self._scores(family, jnp.nan_to_num(cells)),
            observed,
        )

    def _scores(self, family: Family, observed: Array) -> Array:
        rows = family.encode(self.units.apply(jnp.concatenate([observed, self.given], axis=1)))
        scores = family.log_likelihood(self.params.family, rows)
        return scores.T + self.units.log_jacobian(observed)[:, None]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        given = jnp.broadcast_to(self.given, shape + self.given.shape[1:])
        given = given.reshape(math.prod(shape), self.given.shape[1])
        labels = None if self.labels is None else jnp.broadcast_to(self.labels, shape).ravel()
        rows = simulate(key, self.joint, self.params, self.units, given, labels)
        return self.coding.to_numbers(rows.reshape(shape + self.event_shape))


def simulate(
    rng_key: Array,
    joint: Joint,
    params: JointParams,
    units: Units,
    given: Array,
    labels: Array | None = None,
) -> Array:
    """A row for each row of `given`. The parameters are in `units`, the rows in the data's."""
    label_key, row_key = random.split(rng_key)
    if labels is None:
        weights = xp.exp(joint.weights.log_weights(params.weights, None))
        mass = xp.broadcast_to(weights, (joint.size, len(given)))
        labels = categorical(mass, random.uniform(label_key, (len(given),)))
    size = len(units.shift) - given.shape[1]
    given = Units(units.shift[size:], units.scale[size:]).apply(given)
    rows = joint.family.simulate(row_key, params.family, labels, given)
    return units.shift[:size] + units.scale[:size] * rows
