"""The NumPyro program of a mixture, and the distribution of its rows."""

import math

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import logsumexp

from .core.columns import Units
from .joint import Joint, JointParams
from .numerics.draws import categorical


def program(
    joint: Joint, units: Units, observed: Array | None, given: Array, enumerated: bool
) -> Array:
    """Declare the sites in the data's units, and score the rows in the working `units`."""
    # Far from the origin, float32 could not otherwise tell the rows' densities apart.
    working = joint.in_units(units)
    params = joint.params_in(joint.sites(), units)
    with numpyro.plate("observation", len(given)):
        labels = None
        if enumerated:
            labels = enumerated_labels(label_prior(joint, params))
        rows = RowDistribution(working, params, units, given, labels)
        return numpyro.sample("obs", rows, obs=observed, infer={"event_dims": ["feature"]})


def label_prior(joint: Joint, params: JointParams) -> dist.Distribution:
    """The distribution of the labels, with a batch of one if it is the same for all."""
    logits = joint.weights.log_weights(params.weights, None).T
    return dist.Categorical(logits=logits, validate_args=False)


def enumerated_labels(prior: dist.Distribution) -> Array:
    return numpyro.sample("labels", prior, infer={"enumerate": "parallel"})


class RowDistribution(dist.Distribution):
    """Rows from the components that `labels` names, or from the mixture if it is None."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("joint", "params", "units", "given", "labels")

    def __init__(
        self, joint: Joint, params: JointParams, units: Units, given: Array, labels: Array | None
    ) -> None:
        self.joint = joint
        self.params = params
        self.units = units
        self.given = given
        self.labels = labels
        batch_shape = jnp.broadcast_shapes((len(given),), () if labels is None else labels.shape)
        super().__init__(batch_shape, (len(units.shift) - given.shape[1],), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        value = jnp.broadcast_to(value, (*value.shape[:-2], len(self.given), *self.event_shape))
        scores = jnp.vectorize(self._scores, signature="(n,d)->(n,k)")(value)
        if self.labels is None:
            return logsumexp(scores + label_prior(self.joint, self.params).logits, axis=-1)
        chosen = self.labels[..., None] == jnp.arange(self.joint.size)
        return jnp.where(chosen, scores, 0).sum(axis=-1)

    def _scores(self, observed: Array) -> Array:
        family = self.joint.family
        rows = family.encode(self.units.apply(jnp.concatenate([observed, self.given], axis=1)))
        scores = family.log_likelihood(self.params.family, rows)
        return scores.T + self.units.log_jacobian(observed)[:, None]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        given = jnp.broadcast_to(self.given, shape + self.given.shape[1:])
        given = given.reshape(math.prod(shape), self.given.shape[1])
        labels = None if self.labels is None else jnp.broadcast_to(self.labels, shape).ravel()
        rows = simulate(key, self.joint, self.params, self.units, given, labels)
        return rows.reshape(shape + self.event_shape)


def simulate(
    rng_key: Array,
    joint: Joint,
    params: JointParams,
    units: Units,
    given: Array,
    labels: Array | None = None,
) -> Array:
    """A row for each row of `given`. The parameters are in `units`, the rows in the data's."""
    label_key, row_key = jax.random.split(rng_key)
    if labels is None:
        weights = jnp.exp(label_prior(joint, params).logits.T)
        mass = jnp.broadcast_to(weights, (joint.size, len(given)))
        labels = categorical(mass, jax.random.uniform(label_key, (len(given),)))
    size = len(units.shift) - given.shape[1]
    given = Units(units.shift[size:], units.scale[size:]).apply(given)
    rows = joint.family.simulate(row_key, params.family, labels, given)
    return units.shift[:size] + units.scale[:size] * rows
