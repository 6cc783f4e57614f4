"""Student t components, as Gaussians whose rows each have a precision factor of their own."""

from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ...core.arguments import check_hyperprior, namespace
from ...core.columns import Columns, Units
from ..family import Family
from ..steps import LocalStatistics
from .conjugate import Elliptical
from .student_prior import StudentPrior

_FIRST_DOF = 5.0


class StudentT(LocalStatistics, Elliptical):
    """Components with heavy tails, which far rows hardly move (Peel and McLachlan 2000).

    ::

        μ, Σ ~ as for Gaussian
        u ~ Gamma(dof / 2, dof / 2), for each row
        x | μ, Σ, u ~ N(μ, Σ / u)

    The posterior variables are ``means``, ``scales``, which are the matrices Σ, and ``dof``, which
    is the same for every component. Above 2 degrees, the covariance is Σ dof / (dof - 2).

    Parameters
    ----------
    covariance
        The shape of the scales, as for `Gaussian`.
    dof
        A number, or ``numpyro.distributions.Gamma(a, b)`` to learn it. The default is
        Gamma(2, 0.1) (Juárez and Steel 2010). ``vb`` gives it a point estimate.
    prior_mean, prior_count, prior_dof, prior_scatter, learn, resolution
        As for `Gaussian`. `prior_dof` is that of the prior on Σ.

    Examples
    --------
    >>> fit(Mixture(StudentT(), DirichletWeights(2)), load("faithful"))  # doctest: +SKIP
    """

    dof: Any = None

    dims = StudentPrior.dims

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dof is not None:
            check_hyperprior(self, "dof", positive=True, scalar=True)

    def _measured(self, columns: Columns) -> Columns:
        return columns.tamer

    def units(self, columns: Columns) -> Units:
        return columns.tamer.standard_units(self.shape.is_spherical)

    def offers(self, method: str) -> bool:
        return StudentPrior(object.__new__(self._expansion), None).offers(method)

    def with_defaults(self, columns: Columns) -> Self:
        default = dist.Gamma(2.0, 0.1, validate_args=False)
        return super().with_defaults(columns)._filled(dof=lambda: default)

    def _around(self, gaussian: Family) -> Family:
        if not isinstance(self.dof, dist.Gamma):
            return StudentPrior(gaussian, namespace(self.dof).full(1, self.dof, dtype=float))
        arguments = [self.dof.concentration, self.dof.rate]
        dof_prior = namespace(arguments).array([arguments])
        return StudentPrior(gaussian, np.full(1, _FIRST_DOF), dof_prior)
