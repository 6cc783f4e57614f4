"""A weight prior with its weights integrated out: the prior of a label, given all the others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


class Urn(NamedTuple):
    """Component k has mass ``offsets[k] + slope * count - discount`` if it is occupied, and
    ``offsets[k]`` if not. The first empty component also stands for all clusters not yet seen, with
    ``opening + discount * clusters``. Finite priors have neither opening nor discount."""

    offsets: Array
    slope: Array | float = 1.0
    opening: Array | float = 0.0
    discount: Array | float = 0.0

    def new_cluster(self, num_clusters: Array) -> Array:
        # The first row must open a cluster, also under a concentration of zero or below.
        return jnp.where(
            num_clusters > 0,
            self.opening + self.discount * num_clusters,
            jnp.abs(self.opening) + self.discount,
        )

    def mass(self, counts: Array) -> Array:
        """The unnormalised probability that the next row takes each component."""
        occupied = counts > 0
        first_empty = jnp.arange(len(counts)) == jnp.argmin(occupied)
        new = first_empty * self.new_cluster(occupied.sum())
        return self.offsets + jnp.where(occupied, self.slope * counts - self.discount, new)

    def log_split(self, first: Array, second: Array, num_clusters: Array) -> Array:
        """The log prior odds of splitting one of `num_clusters` clusters into these two sizes."""
        terms = gammaln(jnp.stack([first, second, first + second, 1]) - self.discount)
        return jnp.log(self.new_cluster(num_clusters)) + terms[:2].sum() - terms[2:].sum()
