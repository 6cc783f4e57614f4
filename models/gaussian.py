"""The Gaussian family as users declare it: its arguments, defaults and checks."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import scipy.linalg

from ..data.table import Table
from .arguments import check_numbers, is_traced, namespace, one_of, spread
from .columns import Columns, Units
from .family import Declaration, Family
from .immutable import static
from .normal import GaussianVariables, constant_columns
from .normal_gamma import NormalInverseGamma
from .normal_wishart import NormalInverseWishart


class Gaussian(GaussianVariables, Declaration):
    """Gaussian components with a conjugate prior (Murphy 2012, section 4.6.3).

    ::

        Σ ~ InverseWishart(prior_dof, prior_scatter)
        μ | Σ ~ N(prior_mean, Σ / prior_count)
        x | μ, Σ ~ N(μ, Σ)

    The posterior variables are ``means`` and ``covariances``, a full matrix for each component.

    Parameters
    ----------
    covariance : {"full", "tied", "diagonal", "spherical"}
        ``"tied"`` shares one Σ. Under ``"diagonal"`` and ``"spherical"`` each variance is
        InverseGamma(prior_dof / 2, prior_scatter / 2).
    prior_mean
        A number, a vector over the columns, or K by D. Default: the column means.
    prior_count
        How many rows the prior mean is worth. Default: 0.01.
    prior_dof
        Default: D + 2 for matrices and 3 for variances, which makes the scatter their prior mean.
    prior_scatter
        A number or a vector for the diagonal, or a matrix where Σ is one. Default: a tenth of
        each column's variance.
    """

    covariance: str = static("full")
    _: KW_ONLY
    prior_mean: Any = None
    prior_count: Any = None
    prior_dof: Any = None
    prior_scatter: Any = None

    def __post_init__(self) -> None:
        one_of("covariance", self.covariance, ("full", "tied", "diagonal", "spherical"))
        check_numbers(self, "prior_mean")
        check_numbers(self, "prior_count", "prior_dof", positive=True, scalar=True)
        is_matrix = self._has_matrices and np.ndim(self.prior_scatter) > 1
        is_scalar = self.covariance == "spherical"
        check_numbers(self, "prior_scatter", positive=not is_matrix, scalar=is_scalar)
        if is_matrix and not is_traced(self.prior_scatter):
            _check_positive_definite(self.prior_scatter)

    @property
    def _has_matrices(self) -> bool:
        return self.covariance in ("full", "tied")

    def offers(self, method: str) -> bool:
        kind = NormalInverseWishart if self._has_matrices else NormalInverseGamma
        return object.__new__(kind).offers(method)

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {"feature": columns.names, "other_feature": columns.names}

    def concerns(self, table: Table) -> list[str]:
        found = constant_columns(table)
        if self._has_matrices and not found:
            found += _dependent_columns(table)
        return found

    def with_defaults(self, columns: Columns) -> Self:
        spherical = self.covariance == "spherical"
        return self._filled(
            prior_mean=lambda: columns.mean,
            prior_count=lambda: 0.01,
            prior_dof=lambda: columns.num_features + 2.0 if self._has_matrices else 3.0,
            prior_scatter=lambda: (columns.pooled_variance if spherical else columns.variance) / 10,
        )

    def units(self, columns: Columns) -> Units:
        return columns.standard_units(common_scale=self.covariance == "spherical")

    def expand(self, num_components: int, columns: Columns) -> Family:
        size = columns.num_features
        centre = spread("prior_mean", self.prior_mean, (num_components, size))
        count = spread("prior_count", self.prior_count, (num_components,))
        if not self._has_matrices:
            shape = (num_components, size if self.covariance == "diagonal" else 1)
            dof = spread("prior_dof", self.prior_dof, shape)
            scatter = spread("prior_scatter", self.prior_scatter, shape)
            return NormalInverseGamma(centre, count[:, None], dof, scatter)

        if not is_traced(self.prior_dof) and self.prior_dof <= size - 1:
            raise ValueError(
                f"prior_dof is {self.prior_dof:g}, but {size} columns need more than {size - 1}. "
                "Raise it, or leave it at its default."
            )
        tied = self.covariance == "tied"
        groups = 1 if tied else num_components
        scatter = self.prior_scatter
        if np.ndim(scatter) < 2:
            scatter = spread("prior_scatter", scatter, (groups, size))[:, None] * np.eye(size)
        elif scatter.shape[-1] != size:
            raise ValueError(f"prior_scatter has shape {scatter.shape}. Make it {size} by {size}.")
        scatter = spread("prior_scatter", scatter, (groups, size, size))
        dof = namespace(self.prior_dof).full(groups, self.prior_dof, dtype=float)
        return NormalInverseWishart(centre, count, dof, scatter, tied)


def _check_positive_definite(matrix: np.ndarray) -> None:
    try:
        np.linalg.cholesky(matrix)
        symmetric = np.allclose(matrix, matrix.mT, atol=0)
    except np.linalg.LinAlgError:
        symmetric = False
    if not symmetric:
        raise ValueError("Gaussian: prior_scatter must be a symmetric, positive-definite matrix.")


def _dependent_columns(table: Table) -> list[str]:
    """A warning if the rows do not span the columns, so that no covariance can be estimated."""
    num_rows, size = table.values.shape
    if num_rows <= size:
        return [
            f"{num_rows} rows cannot determine a covariance matrix for {size} columns. "
            "Use fewer columns, or a diagonal or spherical covariance."
        ]
    correlation = np.atleast_2d(np.corrcoef(table.values, rowvar=False))
    triangle, order = scipy.linalg.qr(correlation, mode="r", pivoting=True)
    return [
        f"Column {table.columns[position]!r} is a linear function of the others. Leave it out."
        for position in order[np.abs(np.diagonal(triangle)) < 1e-11]
    ]
