"""Gaussian components that share one covariance matrix, or one set of variances."""

from typing import Any, Self

from jax import Array

from ...core.prior import Params, host_ready
from ...numerics.backend import random, xp
from ...numerics.matrices import inverses
from ..family import Family
from .normal import diagonal_draw, unrounded
from .normal_gamma import NormalInverseGamma
from .normal_wishart import NormalInverseWishart, WishartFamily


@host_ready
class TiedNormalInverseWishart(WishartFamily):
    """All components have one covariance matrix."""

    is_tied = True

    def untied(self) -> Any:
        return _recast(self, NormalInverseWishart)

    def given_shared(self, params: Params) -> Family:
        known = (params["whiteners"], params["log_dets"])
        prior = _KnownCovariance(self.centre, self.count, self.dof, self.scatter, *known)
        return prior.replace(
            max_missing=self.max_missing, rounding=self.rounding, is_completed=self.is_completed
        )


class _KnownCovariance(TiedNormalInverseWishart):
    """Only the means are unknown: `whiteners` and `log_dets` now describe the covariance."""

    def _params(self, means: Array) -> Params:
        return {"means": means, "whiteners": self.whiteners, "log_dets": self.log_dets}

    def condition(self, stats: Array, sizes: Array | None = None) -> Self:
        centre, count = self._located(stats)
        return self.replace(centre=centre, count=count)

    def draw(self, rng_key: Array) -> Params:
        noise = random.normal(rng_key, self.centre.shape)
        return self._params(self._means(inverses(self.whiteners), noise))

    def log_predictive(self, rows: Array) -> Array:
        widening = 1 + 1 / self.count
        widened = {
            "means": self.centre,
            "whiteners": self.whiteners / xp.sqrt(widening)[:, None, None],
            "log_dets": self.log_dets + self._size * xp.log(widening),
        }
        cost = self._rounding_cost(self._params(self.centre), rows)
        return unrounded(self).log_likelihood(widened, rows) - cost / 2


@host_ready
class TiedNormalInverseGamma(NormalInverseGamma):
    """All components have one variance for each column, or one for all columns."""

    is_tied = True

    def untied(self) -> Any:
        return _recast(self, NormalInverseGamma)

    def given_shared(self, params: Params) -> Family:
        prior = _KnownVariances(self.centre, self.count, self.dof, params["variances"])
        return prior.replace(max_missing=self.max_missing, rounding=self.rounding)


class _KnownVariances(TiedNormalInverseGamma):
    """Only the means are unknown: `scatter` now holds the variances."""

    def condition(self, stats: Array, sizes: Array | None = None) -> Self:
        return super().condition(stats).replace(dof=self.dof, scatter=self.scatter)

    def draw(self, rng_key: Array) -> Params:
        means = diagonal_draw(rng_key, self.centre, self.scatter / self.count)
        return {"means": means, "variances": self.scatter}

    def log_predictive(self, rows: Array) -> Array:
        errors = self.cell_variances
        cost = 0.0 if errors is None else errors / self.scatter
        widened = self.scatter * (1 + 1 / self.count)
        return unrounded(self).log_density(self.centre, widened, rows, cost)


def _recast(family: Family, kind: type) -> Any:
    """Give a family's fields to a class that has the same."""
    other: Any = object.__new__(kind)
    return other.replace(**vars(family))
