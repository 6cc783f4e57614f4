"""What can be said of the fit of a Gaussian or a t."""

from typing import Any

import numpy as np
from scipy import special

from ...core.columns import Columns
from ...core.prior import Variables
from ...numerics.matrices import diagonals_of
from ..critic import Critic, share_of, share_of_spread
from ..data_checks import skew_remedy
from .missing_patterns import patterns_of


class MatrixCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        """Each cell's residual is conditional on the cells before it in its row."""
        residuals = values - variables["means"]
        missing = np.isnan(residuals)
        for rows in patterns_of(missing) if len(values) else ():
            present = np.flatnonzero(~missing[rows[0]])
            root = np.linalg.cholesky(variables["covariances"][present[:, None], present])
            cells = rows[:, None], present
            residuals[cells] = residuals[cells] @ np.linalg.inv(root).T
        return residuals

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        prior = self.family
        first = slice(len(sizes))
        rows = prior.dof[first] - prior.centre.shape[1] - 1 + _pooled(sizes, prior.is_tied)
        scatters = diagonals_of(prior.scatter[first]) / diagonals_of(variables["covariances"])
        of_spread = share_of_spread(scatters, rows[:, None, None])
        return np.maximum(share_of(prior.count, sizes), of_spread)


class DiagonalCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        return (values - variables["means"]) / diagonals_of(variables["covariances"])[:, 0] ** 0.5

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        prior = self.family
        first = slice(len(sizes))
        rows = prior.dof[first] - 2 + prior.span * _pooled(sizes, prior.is_tied)[:, None]
        scatters = prior.scatter[first] / diagonals_of(variables["covariances"])[:, :, 0]
        return np.maximum(share_of(prior.count, sizes), share_of_spread(scatters, rows))


class SemiConjugateCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        return (values - variables["means"]) / variables["variances"] ** 0.5

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        prior = self.family
        first = slice(len(sizes))
        rows = prior.prior_shape[first] - 1 + _pooled(sizes, prior.is_tied)[:, None] / 2
        of_means = share_of(variables["variances"] / prior.prior_variance[first], sizes)
        scatters = prior.prior_rate[first] / variables["variances"]
        return np.maximum(of_means, share_of_spread(scatters, rows))


class KnownVarianceCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        return (values - variables["means"]) / self.family.variance[0] ** 0.5

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        return share_of(self.family.variance / self.family.prior_variance, sizes)


class StudentCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        """They are the Gaussian's, shrunk until a row is as far out for that as for the t."""
        normal = self.family.gaussian.critic.residuals(as_gaussian(variables), values)
        cells = np.maximum((~np.isnan(normal)).sum(axis=1, keepdims=True), 1)
        distances = np.nansum(normal**2, axis=1, keepdims=True)
        tails = np.maximum(special.fdtrc(cells, variables["dof"], distances / cells), 1e-300)
        return normal * np.sqrt(special.chdtri(cells, tails) / np.maximum(distances, 1e-300))

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        return self.family.gaussian.critic.prior_shares(as_gaussian(variables), sizes)

    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        return skew_remedy(rows, columns.names) or (
            "A t is symmetric, so a skewed group needs several, or a transform."
        )


def as_gaussian(variables: dict[str, Any]) -> dict[str, Any]:
    """Give a t's variables the names that a Gaussian has for them."""
    return {"means": variables["means"], "covariances": variables["scales"]}


def _pooled(sizes: np.ndarray, is_tied: bool) -> np.ndarray:
    return sizes.sum(keepdims=True) if is_tied else sizes
