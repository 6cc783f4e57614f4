"""The Gaussian family as users declare it: its arguments, defaults and checks."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np

from ....data.table import Table
from ...core.arguments import check_numbers, is_traced, namespace, one_of, spread, spread_matrices
from ...core.columns import Columns, Units
from ...core.immutable import static
from ..data_checks import Doubt, constant_columns, dependent_columns, serial_columns
from ..family import Family
from ..hierarchical.declaration import COUNT, Learning
from ..hierarchical.learnable import Hyperparameters
from .normal import GaussianVariables
from .normal_gamma import NormalInverseGamma
from .normal_wishart import NormalInverseWishart
from .tied import TiedNormalInverseWishart

_MOST_COLUMNS = 100  # of a covariance matrix under `auto`; each costs a sweep its square
_FEW_COLUMNS = 10


class Gaussian(GaussianVariables, Learning):
    """Gaussian components with a conjugate prior, which learns (Görür and Rasmussen 2010).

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
        How many rows the prior mean is worth. By default it is learnt.
    prior_dof
        The higher it is, the more alike are the components' covariances. By default it is learnt.
    prior_scatter
        A number or a vector for the diagonal, or a matrix where Σ is one. By default it is learnt,
        as `prior_dof` times a typical covariance, ``prior_scale``.
    learn
        The arguments that get a hyperprior: their names, True or False. By default they are those
        of the last three that are not set. One that is set and learnt is its hyperprior's centre.
        One that is neither is 0.01; D + 2 for matrices and 3 for variances; or a tenth of each
        column's variance.
    resolution
        The step to which each column was rounded, or 0. No component gets narrower than that step
        can show. While anything is learnt, the default is found from the data.
    """

    covariance: str = static("full")
    _: KW_ONLY
    prior_mean: Any = None
    prior_count: Any = None
    prior_dof: Any = None
    prior_scatter: Any = None
    learn: Any = static(None)
    resolution: Any = None

    allows_missing: ClassVar[bool] = True
    learnable: ClassVar[Hyperparameters] = Hyperparameters(
        "prior_scatter", "prior_dof", "prior_count"
    )

    def __post_init__(self) -> None:
        one_of("covariance", self.covariance, ("full", "tied", "diagonal", "spherical"))
        check_numbers(self, "prior_mean")
        check_numbers(self, "prior_count", "prior_dof", positive=True, scalar=True)
        shape = {"scalar": self.covariance == "spherical", "matrix": self._has_matrices}
        check_numbers(self, "prior_scatter", positive=True, **shape)
        self._check_learning()

    @property
    def _is_tied(self) -> bool:
        return self.covariance == "tied"

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return () if self._has_matrices else ("covariances",)

    @property
    def _has_matrices(self) -> bool:
        return self.covariance in ("full", "tied")

    @property
    def _expansion(self) -> Any:
        kinds = {"full": NormalInverseWishart, "tied": TiedNormalInverseWishart}
        return kinds.get(self.covariance, NormalInverseGamma)

    @property
    def has_numba_posterior(self) -> bool:
        return self.covariance in ("full", "diagonal")

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {"feature": columns.names, "other_feature": columns.names}

    def data_checks(self, table: Table) -> list[Doubt]:
        found = constant_columns(table)
        if self._has_matrices and not found:
            found += dependent_columns(table)
        return found + self._coarse_columns(table) + serial_columns(table)

    def needs_imputation(self, names: tuple[str, ...], incomplete: np.ndarray) -> bool:
        return self._has_matrices and bool(incomplete.any())

    def with_fewer_parameters(self, names: tuple[str, ...], num_rows: float) -> Self:
        size = len(names)
        supported = size <= max(_FEW_COLUMNS, min(num_rows - 1, _MOST_COLUMNS))
        unset = self.prior_scatter is None and self.prior_dof is None and self.learn is None
        if supported or not unset or self.covariance != "full":
            return self
        return self.replace(covariance="diagonal")

    def _least_dof(self, columns: Columns) -> float:
        """Above it, a covariance has a prior mean."""
        return columns.num_features + 1.0 if self._has_matrices else 2.0

    def with_defaults(self, columns: Columns) -> Self:
        learnt = self.learnt
        seen = self._measured(columns)
        least = self._least_dof(columns)
        family = self._settled(
            columns,
            prior_mean=lambda: seen.mean,
            prior_count=lambda: COUNT if "prior_count" in learnt else 0.01,
            prior_dof=lambda: self._central_dof(least) if "prior_dof" in learnt else least + 1,
        )

        def scatter() -> Any:
            variance = seen.pooled_variance if self.covariance == "spherical" else seen.variance
            return variance * family.prior_dof if "prior_scatter" in learnt else variance / 10

        return family._filled(prior_scatter=scatter)

    def units(self, columns: Columns) -> Units:
        return self._standard_units(columns, common_scale=self.covariance == "spherical")

    def expand(self, num_components: int, columns: Columns) -> Family:
        size = columns.num_features
        centre = spread("prior_mean", self.prior_mean, (num_components, size))
        count = spread("prior_count", self.prior_count, (num_components,))
        rounding = self._rounding(columns)
        dims: tuple[str, ...]
        if self._has_matrices:
            if not is_traced(self.prior_dof) and self.prior_dof <= size - 1:
                raise ValueError(
                    f"prior_dof is {self.prior_dof:g}, but {size} columns need more than "
                    f"{size - 1}. Raise it, or leave it at its default."
                )
            groups = 1 if self._is_tied else num_components
            scatter = spread_matrices("prior_scatter", self.prior_scatter, (groups, size))
            dof = namespace(self.prior_dof).full(groups, self.prior_dof, dtype=float)
            prior = self._expansion(centre, count, dof, scatter, rounding=rounding)
            dims = ("feature", "other_feature")
        else:
            dims = ("feature",) if self.covariance == "diagonal" else ()
            shape = (num_components, size if dims else 1)
            dof = spread("prior_dof", self.prior_dof, shape)
            scatter = spread("prior_scatter", self.prior_scatter, shape)
            prior = NormalInverseGamma(centre, count[:, None], dof, scatter, rounding)
        centres = Hyperparameters(scatter / self.prior_dof, dof, count)
        return self._hierarchical(prior, centres, dims, self._least_dof(columns))
