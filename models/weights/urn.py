"""A weight prior with its weights integrated out: the prior of a label, given all the others."""

from typing import NamedTuple

from jax import Array

from ..core.prior import Params, Prior, derived
from ..core.updates import resample
from ..numerics.backend import special, xp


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
        return xp.where(
            num_clusters > 0,
            self.opening + self.discount * num_clusters,
            xp.abs(self.opening) + self.discount,
        )

    def mass(self, counts: Array) -> Array:
        """Return the unnormalised probability that the next row takes each component."""
        occupied = counts > 0
        first_empty = xp.arange(len(counts)) == xp.argmin(occupied)
        new = first_empty * self.new_cluster(occupied.sum())
        return self.offsets + xp.where(occupied, self.slope * counts - self.discount, new)

    def log_split(self, parts: Array, counts: Array) -> Array:
        """Return the log prior odds of these `counts`, against merging two `parts` in the first.

        Under a finite prior they are multiplied by the empty components that a split could take.
        """
        num_merged = (counts > 0).sum() - 1
        opens = self.offsets[parts[1]] * (len(counts) - num_merged) + self.new_cluster(num_merged)
        bases = self.offsets[parts[xp.array([0, 1, 0])]] - self.discount
        sizes = xp.append(counts[parts], counts[parts].sum())
        # Of each row but a cluster's first. The slope is 1, or 0 under fixed weights.
        joining = xp.where(
            self.slope,
            special.gammaln(bases + sizes) - special.gammaln(bases + 1),
            (sizes - 1) * xp.log(bases),
        )
        return xp.log(opens) + joining[:2].sum() - joining[2]


@derived
def resample_urn(weights: Prior, rng_key: Array, counts: Array, current: Params) -> Params:
    """Update what a weight prior's urn depends on, given the sizes of its clusters."""
    return current


@derived
def opening_prior(weights: Prior) -> tuple[float, float]:
    """Return the shape and rate of the Gamma prior on the opening, or zeros if it is fixed."""
    return 0, 0


@derived
def draw_given_partition(weights: Prior, rng_key: Array, counts: Array, current: Params) -> Params:
    """Draw the weights of the urn's components."""
    return resample(weights, rng_key, counts, current)


@derived
def stick_order(weights: Prior, rng_key: Array, counts: Array, params: Params) -> Array:
    """Draw the order in which the NumPyro program lists the urn's components."""
    return xp.arange(len(counts))
