"""The Gaussian family as users declare it: its arguments, defaults and checks."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np

from ....data.table import Table
from ...core.arguments import check_numbers, is_traced, namespace, one_of, spread, spread_matrices
from ...core.columns import Columns, Units
from ...core.immutable import static
from ..data_checks import coarse_columns, constant_columns, dependent_columns, serial_columns
from ..family import Declaration, Family
from .normal import GaussianVariables
from .normal_gamma import NormalInverseGamma
from .normal_wishart import NormalInverseWishart, TiedNormalInverseWishart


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

    allows_missing: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("covariance", self.covariance, ("full", "tied", "diagonal", "spherical"))
        check_numbers(self, "prior_mean")
        check_numbers(self, "prior_count", "prior_dof", positive=True, scalar=True)
        shape = {"scalar": self.covariance == "spherical", "matrix": self._has_matrices}
        check_numbers(self, "prior_scatter", positive=True, **shape)

    @property
    def _has_matrices(self) -> bool:
        return self.covariance in ("full", "tied")

    @property
    def _expansion(self) -> Any:
        kinds = {"full": NormalInverseWishart, "tied": TiedNormalInverseWishart}
        return kinds.get(self.covariance, NormalInverseGamma)

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {"feature": columns.names, "other_feature": columns.names}

    def data_checks(self, table: Table) -> list[tuple[str, str]]:
        found = constant_columns(table)
        if self._has_matrices and not found:
            found += dependent_columns(table)
        return found + coarse_columns(table) + serial_columns(table)

    def needs_imputation(self, names: tuple[str, ...], incomplete: np.ndarray) -> bool:
        return self._has_matrices and bool(incomplete.any())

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
        groups = 1 if self.covariance == "tied" else num_components
        scatter = spread_matrices("prior_scatter", self.prior_scatter, (groups, size))
        dof = namespace(self.prior_dof).full(groups, self.prior_dof, dtype=float)
        return self._expansion(centre, count, dof, scatter)
