"""The algebra of a prior's scale, which is a matrix or a number for each column.

A Gamma distribution of matrices with shape a and rate B is the Wishart with 2a degrees of freedom
and scale (2B)⁻¹. So one set of formulas serves both. Each array has a first axis of its own.
"""

import numpyro.distributions as dist
from jax import Array

from ...numerics.backend import random, special, xp
from ...numerics.draws import bartlett, gamma
from ...numerics.matrices import cholesky, log_dets_of, whiten


class ColumnScales:
    """The scales are positive numbers that are independent of each other."""

    def least_shape(self, scale: Array) -> float:
        """Return the shape at which the Gamma density is flat at zero."""
        return 1.0

    def log_gamma(self, shape: Array, scale: Array) -> Array:
        return scale.shape[-1] * special.gammaln(shape)

    def inverse(self, scale: Array) -> Array:
        return 1 / scale

    def log_det(self, scale: Array) -> Array:
        return xp.log(scale).sum(axis=-1)

    def sandwich(self, outer: Array, inner: Array) -> Array:
        return outer * inner * outer

    def distribution(self, shape: float, mean: Array) -> dist.Distribution:
        return dist.Gamma(shape, shape / mean, validate_args=False)

    def draw(self, rng_key: Array, shape: Array, rate: Array) -> Array:
        return gamma(rng_key, xp.broadcast_to(shape, rate.shape), rate)


class MatrixScales(ColumnScales):
    """The scales are positive-definite matrices."""

    def least_shape(self, scale: Array) -> float:
        return (scale.shape[-1] + 1) / 2

    def log_gamma(self, shape: Array, scale: Array) -> Array:
        """Return the multivariate log Gamma function, up to a constant."""
        return special.gammaln(shape[:, None] - xp.arange(scale.shape[-1]) / 2).sum(axis=1)

    def inverse(self, scale: Array) -> Array:
        whiteners = whiten(scale)["whiteners"]
        return whiteners.mT @ whiteners

    def log_det(self, scale: Array) -> Array:
        return log_dets_of(cholesky(scale))

    def sandwich(self, outer: Array, inner: Array) -> Array:
        product = outer @ inner @ outer
        return (product + product.mT) / 2

    def distribution(self, shape: float, mean: Array) -> dist.Distribution:
        root = xp.linalg.cholesky(mean / (2 * shape))
        return dist.Wishart(2 * shape, scale_tril=root, validate_args=False)

    def draw(self, rng_key: Array, shape: Array, rate: Array) -> Array:
        gamma_key, normal_key = random.split(rng_key)
        noise = random.normal(normal_key, rate.shape)
        roots = bartlett(gamma_key, 2 * shape.ravel(), noise)[0] @ whiten(2 * rate)["whiteners"]
        return roots.mT @ roots
