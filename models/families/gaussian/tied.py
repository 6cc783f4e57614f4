"""Gaussian components that share one covariance matrix."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from ...core.prior import Params
from ...numerics.matrices import each
from ..family import Family
from .normal_wishart import WishartFamily


class TiedNormalInverseWishart(WishartFamily):
    """One covariance matrix for all components."""

    tied: ClassVar[bool] = True

    def given_shared(self, params: Params) -> Family:
        known = (params["whiteners"], params["log_dets"])
        prior = _KnownCovariance(self.centre, self.count, self.dof, self.scatter, *known)
        return prior.replace(
            max_missing=self.max_missing, rounding=self.rounding, is_completed=self.is_completed
        )


class _KnownCovariance(TiedNormalInverseWishart):
    """The means alone, given the covariance that `whiteners` and `log_dets` now describe."""

    def _params(self, means: Array) -> Params:
        return {"means": means, "whiteners": self.whiteners, "log_dets": self.log_dets}

    def condition(self, stats: Array) -> Self:
        centre, count = self._located(stats)
        return self.replace(centre=centre, count=count)

    def draw(self, rng_key: Array) -> Params:
        roots = each(jnp.linalg.inv, self.whiteners)
        noise = jax.random.normal(rng_key, self.centre.shape)
        return self._params(self._means(roots, noise))

    def log_predictive(self, rows: Array) -> Array:
        widening = 1 + 1 / self.count
        widened = {
            "means": self.centre,
            "whiteners": self.whiteners / jnp.sqrt(widening)[:, None, None],
            "log_dets": self.log_dets + self._size * jnp.log(widening),
        }
        cost = self._rounding_cost(self._params(self.centre), rows)
        return self.unrounded().log_likelihood(widened, rows) - cost / 2
