"""The NumPyro program of a mixture, and the distribution of its rows."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from .core.cases import Cases
from .core.coding import Coding
from .core.columns import Units
from .core.labels import Labels, Scores
from .families.family import Family
from .families.missing import with_missing
from .joint import Joint, JointParams
from .numerics.backend import random, xp
from .numerics.draws import categorical
from .weights.logit import Population, over


class Observed(NamedTuple):
    """These are the rows of a program, with positions for their levels."""

    cells: Array | None  # the modelled columns, or None to simulate them
    given: Array
    coding: Coding
    is_checked: bool  # whether the host has seen the cells, and so which of them are missing


def program(
    joint: Joint, units: Units, observed: Observed, cases: Cases, enumerated: bool
) -> Array:
    """Declare the sites in the data's units, and score the rows in the working `units`."""
    if cases.covariates is not None:
        lines = jnp.asarray(cases.covariates)[None, None]
        joint = over(joint, Population(lines, jnp.ones(lines.shape[:3])))
    # Far from the origin, float32 could not otherwise tell the rows' densities apart.
    working = joint.in_units(units)
    params = joint.params_in(joint.sites(), units)
    prior = label_prior(joint, params, cases.covariates)
    with numpyro.plate("observation" if cases.owners is None else "group", len(cases)):
        drawn = enumerated_labels(prior) if enumerated else None
        rows = RowDistribution(working, params, units, observed, cases, drawn)
        numbers = None if observed.cells is None else observed.coding.to_numbers(observed.cells)
        dims = ["feature"] if cases.owners is None else ["observation", "feature"]
        return numpyro.sample("obs", rows, obs=numbers, infer={"event_dims": dims})


def label_prior(joint: Joint, params: JointParams, covariates: Any) -> dist.Distribution:
    """Return the distribution of the labels, with a batch of one if it is the same for all."""
    logits = joint.weights.log_weights(params.weights, covariates).T
    return dist.Categorical(logits=logits, validate_args=False)


def enumerated_labels(prior: dist.Distribution) -> Array:
    return numpyro.sample("labels", prior, infer={"enumerate": "parallel"})


def log_density(labels: Labels, scores: Scores, drawn: Array | None) -> Array:
    """Score each case given its `drawn` label or, without any, with the labels summed out."""
    if drawn is None:
        return labels.marginal(scores)
    given_label = labels.log_joint(scores._replace(log_weights=0)).mT
    return jnp.where(drawn[..., None] == jnp.arange(given_label.shape[-1]), given_label, 0).sum(-1)


class RowDistribution(dist.Distribution):
    """Rows come from the components of their labels, or from the mixture.

    With groups, an event is the whole table, and each entry of the batch scores one group's rows.
    """

    pytree_data_fields = ("joint", "params", "units", "given", "labels", "drawn", "coding")
    pytree_aux_fields = ("is_checked",)

    def __init__(
        self,
        joint: Joint,
        params: JointParams,
        units: Units,
        observed: Observed,
        cases: Cases,
        drawn: Any,
    ) -> None:
        self.joint = joint
        self.params = params
        self.units = units
        self.given = observed.given
        self.labels = cases.labels
        self.drawn = drawn  # the labels, or None to sum them out
        self.coding = observed.coding
        self.is_checked = observed.is_checked
        batch_shape = jnp.broadcast_shapes((len(cases),), np.shape(drawn))
        width = len(units.shift) - self.given.shape[1]
        event_shape = (width,) if cases.owners is None else (len(self.given), width)
        super().__init__(batch_shape, event_shape, validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def log_prob(self, value: Array) -> Array:
        value = jnp.broadcast_to(value, (*value.shape[:-2], len(self.given), self.event_shape[-1]))
        value = self.coding.to_positions(value.astype(float))
        score = partial(self._scores, self.joint.family) if self.is_checked else self._any_scores
        scores = Scores(self._log_weights, jnp.vectorize(score, signature="(n,d)->(k,n)")(value))
        log_densities = log_density(self.labels, scores, self.drawn)
        if self.is_checked:
            return log_densities
        num_invalid = self.labels.by_case(1 - self.coding.is_valid(value))
        return jnp.where(num_invalid > 0, -jnp.inf, log_densities)

    @property
    def _log_weights(self) -> Array:
        return self.joint.weights.log_weights(self.params.weights, self.labels.covariates)

    def _any_scores(self, observed: Array) -> Array:
        """Any cell may be missing. Allowing for that is slow, so it is done only if one is."""
        family = self.joint.family
        modelled = np.arange(len(self.units.shift))[None] < observed.shape[1]
        return lax.cond(
            jnp.isnan(observed).any(),
            partial(self._scores, with_missing(family, modelled)),
            # Under vmap both branches run, and a NaN in this one would reach the gradient.
            lambda cells: self._scores(family, jnp.nan_to_num(cells)),
            observed,
        )

    def _scores(self, family: Family, observed: Array) -> Array:
        rows = family.encode(self.units.apply(jnp.concatenate([observed, self.given], axis=1)))
        scores = family.log_likelihood(self.params.family, rows)
        return scores + self.units.log_jacobian(observed)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        labels = self.drawn
        known = self.labels.known
        shape = sample_shape + self.batch_shape
        if labels is None:
            mass = jnp.broadcast_to(jnp.exp(self._log_weights.T), (*shape, self.joint.size))
            labels = drawn_labels(key, mass.reshape(-1, self.joint.size).T).reshape(shape)
        labels = jnp.broadcast_to(labels, shape)
        labels = labels if known is None else jnp.where(known < 0, labels, known)
        labels = self.labels.by_row(labels)
        given = jnp.broadcast_to(self.given, labels.shape + self.given.shape[1:])
        given = given.reshape(labels.size, self.given.shape[1])
        rows = simulate(key, self.joint, self.params, self.units, given, labels.ravel())
        return self.coding.to_numbers(rows.reshape(*labels.shape, self.event_shape[-1]))


def drawn_labels(rng_key: Array, mass: Array) -> Array:
    """Draw labels from K by N weights, by the part of the key that `simulate` leaves for them."""
    return categorical(mass, random.uniform(random.split(rng_key)[0], mass.shape[1:]))


def simulate(
    rng_key: Array,
    joint: Joint,
    params: JointParams,
    units: Units,
    given: Array,
    labels: Array | None = None,
) -> Array:
    """Draw a row for each row of `given`. Parameters are in `units`, and rows in the data's."""
    row_key = random.split(rng_key)[1]
    if labels is None:
        weights = xp.exp(joint.weights.log_weights(params.weights, None))
        labels = drawn_labels(rng_key, xp.broadcast_to(weights, (joint.size, len(given))))
    size = len(units.shift) - given.shape[1]
    given = Units(units.shift[size:], units.scale[size:]).apply(given)
    rows = joint.family.simulate(row_key, params.family, labels, given)
    return units.shift[:size] + units.scale[:size] * rows
