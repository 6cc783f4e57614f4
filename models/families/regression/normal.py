"""A Gaussian over all components' coefficients, of which some may be shared.

Each component's own coefficients depend on the others' only through the shared ones. So those are
solved for first, with the rest integrated out, and the cost is linear in K.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from ...numerics.backend import random, xp
from ...numerics.matrices import whiten


class CoefficientNormal(NamedTuple):
    """Coefficients are ``means + roots @ noise``, with the same noise in all `shared` places."""

    means: Array  # K, P
    roots: Array  # K, P, P
    log_dets: Array  # K: they add up to that of the whole precision

    @classmethod
    def of(cls, precision: Array, pull: Array, shared: np.ndarray) -> Self:
        """The log density is the sum over components of βᵀ pull - βᵀ precision β / 2."""
        own = np.flatnonzero(~shared)
        common = np.flatnonzero(shared)
        factor = whiten(precision[:, own[:, None], own])
        roots = factor["whiteners"].mT
        whitened = xp.vecmat(pull[:, own], roots)
        if not len(common):
            return cls(xp.matvec(roots, whitened), roots, factor["log_dets"])
        links = factor["whiteners"] @ precision[:, own[:, None], common]
        left = (precision[:, common[:, None], common] - links.mT @ links).sum(0, keepdims=True)
        pooled = whiten(left)
        root = xp.broadcast_to(pooled["whiteners"].mT, (len(pull), *left.shape[1:]))
        rest = xp.vecmat((pull[:, common] - xp.vecmat(whitened, links)).sum(axis=0), root)
        blank = xp.zeros((len(pull), len(common), len(own)))
        roots = xp.block([[roots, -roots @ links @ root], [blank, root]])
        means = xp.matvec(roots, xp.hstack([whitened, rest]))
        order = np.append(own, common).argsort()
        log_dets = factor["log_dets"] + pooled["log_dets"] / len(pull)
        return cls(means[:, order], roots[:, order[:, None], order], log_dets)

    def noise(self, rng_key: Array, shared: np.ndarray) -> Array:
        """Return a draw less the means."""
        noise = random.normal(rng_key, self.means.shape)
        return xp.matvec(self.roots, xp.where(shared, noise[:1], noise))

    @property
    def variances(self) -> Array:
        return (self.roots**2).sum(axis=2)


def shares_of(shared: np.ndarray, num_components: int) -> np.ndarray:
    """Return how much of each coefficient's prior a component holds."""
    return np.where(shared, 1 / num_components, 1.0)
