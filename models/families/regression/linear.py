"""Linear regression as users declare it: its arguments, defaults and checks."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from ....data.table import Table
from ...core.arguments import check_numbers, is_traced, namespace, spread, spread_matrices
from ...core.columns import Columns, Units
from ...core.design import Design, common
from ...core.immutable import static
from ...core.prior import Variables
from ..data_checks import Doubt, constant_columns, dependent_columns
from ..family import Family, attached
from ..hierarchical.declaration import COUNT, Learning
from ..hierarchical.learnable import Hyperparameters
from .normal_gamma import NormalGammaRegression
from .roles import Regression, Roles
from .shared_slopes import SharedSlopes


class LinearRoles(Roles):
    @property
    def measures_bulk(self) -> bool:
        return self.family.is_rounded

    def check_identified(self, table: Table) -> None:
        """A regression on all of a table's numbers can be fitted, and gets `data_checks`."""
        if self.family.covariates is not None or self.family.shared or table.levels:
            super().check_identified(table)

    def data_checks(self, table: Table) -> list[Doubt]:
        numbers = table.select([name for name in table.columns if name not in table.levels])
        return constant_columns(numbers) or dependent_columns(numbers)


class LinearRegression(Regression, Learning):
    """Regressions of one column on others, with an intercept (De Veaux 1989).

    ::

        σ² ~ InverseGamma(prior_shape, prior_rate)
        β | σ² ~ N(prior_mean, σ² prior_precision⁻¹)
        y | x, β, σ² ~ N(β₀ + (x - prior_centre) · β₁, σ²)

    The posterior variables are ``coefficients``, whose first entry is the intercept at x = 0, and
    ``variances``. One component is Bayesian linear regression.

    Parameters
    ----------
    response
        The name or the position of the modelled column.
    covariates
        The columns that explain it. Default: all the others. Text and pandas's categoricals are
        categories, which get a coefficient for each level but the first.
    shared
        The covariates whose coefficients all components have in common.
    levels
        A dict from a covariate to its levels, to take numbers as categories or to choose the
        first level. Default: a categorical's own, or else the sorted values.
    prior_mean
        A number, or a vector with the intercept first. Default: the response's mean, and no slope.
    prior_precision
        A number or a vector for the diagonal, or a matrix. By default it is ``prior_count`` for
        the intercept, and that times its column's variance for a slope. The count is learnt.
    prior_shared_sd
        A shared coefficient has no one σ. Its prior is a normal with this standard deviation.
        Default: 10 of the response's standard deviations for one of the covariate's.
    prior_centre
        The covariates at which the intercept's prior is stated. Default: their means, or 0 if
        `prior_mean` or `prior_precision` is set.
    prior_shape, prior_rate
        By default they are learnt, the rate as the shape times a typical variance,
        ``prior_scale``.
    learn, resolution
        As for `Gaussian`; the resolution is the response's. If they are neither set nor learnt,
        the count is 0.01, the shape 1.5, and the rate a two-hundredth of the response's variance.
    """

    _: KW_ONLY
    prior_mean: Any = None
    prior_precision: Any = None
    prior_shared_sd: Any = None
    prior_centre: Any = None
    prior_shape: Any = None
    prior_rate: Any = None
    learn: Any = static(None)
    resolution: Any = None

    learnable = Hyperparameters("prior_rate", "prior_shape", "prior_precision")
    dims = NormalGammaRegression.dims
    inputs = attached(LinearRoles)

    def __post_init__(self) -> None:
        self._check_roles()
        check_numbers(self, "prior_mean", "prior_centre")
        check_numbers(self, "prior_precision", positive=True, matrix=True)
        check_numbers(self, "prior_shape", "prior_rate", "prior_shared_sd", positive=True)
        if self.prior_shared_sd is not None and not self.shared:
            raise ValueError("prior_shared_sd is for shared coefficients. Name some in shared.")
        self._check_learning()

    @property
    def _expansion(self) -> type[Family]:
        return SharedSlopes if self.shared else NormalGammaRegression

    def with_defaults(self, columns: Columns) -> Self:
        self = self._with_levels(columns)
        design = self.inputs.design(columns)
        is_intercept = design.is_intercept
        centred = self.prior_mean is None and self.prior_precision is None and columns.num_given
        learnt = self.learnt
        count = COUNT if "prior_precision" in learnt else 0.01

        def mean() -> Any:
            return design.moments(self._measured(columns))[0]

        def variance() -> Any:
            return design.moments(self._measured(columns))[1]

        family = self._settled(
            columns,
            prior_centre=lambda: mean()[1:] if centred else 0.0,
            prior_mean=lambda: mean() * is_intercept,
            prior_precision=lambda: count * variance() ** ~is_intercept,
            prior_shape=lambda: self._central_dof(1.0) if "prior_shape" in learnt else 1.5,
        )
        if self.shared:
            family = family._filled(
                prior_shared_sd=lambda: 10 * (variance()[0] / variance()[design.shared]) ** 0.5
            )
        share = family.prior_shape if "prior_rate" in learnt else 1 / 200
        return family._filled(prior_rate=lambda: share * variance()[0])

    def fixed_at(self, estimates: Variables) -> Self:
        intercept = np.ravel(self.prior_precision)[0]
        precision = self.prior_precision * estimates.get("prior_count", intercept) / intercept
        return super().fixed_at(estimates).replace(prior_precision=precision)

    def units(self, columns: Columns) -> Units:
        return self.inputs.design(columns).column_units(self._standard_units(columns), True)

    def expand(self, num_components: int, columns: Columns) -> Family:
        design = self.inputs.design(columns)
        shape = (num_components, design.num_coefficients)
        whole = NormalGammaRegression(
            centre=spread("prior_centre", self.prior_centre, (1, shape[1] - 1)),
            location=spread("prior_mean", self.prior_mean, shape),
            precision=spread_matrices("prior_precision", self.prior_precision, shape),
            shape=spread("prior_shape", self.prior_shape, shape[:1]),
            rate=spread("prior_rate", self.prior_rate, shape[:1]),
            rounding=self._rounding(columns),
            design=design,
        )
        scale = (whole.rate / whole.shape)[:, None]
        centres = Hyperparameters(scale, whole.shape, whole.precision[:, 0, 0])
        prior = self._with_shared(whole, design) if self.shared else whole
        return self._hierarchical(prior, centres, (), 1.0)

    def _with_shared(self, whole: NormalGammaRegression, design: Design) -> Family:
        shared = design.shared
        if not is_traced(whole) and whole.precision[:, shared][:, :, ~shared].any():
            raise ValueError(
                "prior_precision ties a shared coefficient to one that is not. Set those entries "
                "to 0, and use prior_shared_sd for the shared ones."
            )
        sd = spread("prior_shared_sd", self.prior_shared_sd, (1, int(shared.sum())))
        mean = common("prior_mean", whole.location, shared)[:1, shared]
        return SharedSlopes(whole, mean, sd[:, None] * namespace(sd).eye(sd.shape[1]))
