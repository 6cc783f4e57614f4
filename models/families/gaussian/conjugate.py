"""The Gaussian family as users declare it: its arguments, defaults and checks."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from ...core.arguments import (
    argument_or_flag,
    check_numbers,
    is_traced,
    namespace,
    one_of,
    spread,
    spread_matrices,
)
from ...core.columns import Columns, Units
from ...core.immutable import static
from ..family import Family, attached
from ..hierarchical.declaration import COUNT, Learning
from ..hierarchical.learnable import Hyperparameters
from .constrained import ConstrainedDiagonal, ConstrainedMatrices
from .inputs import JointMeasurements
from .normal import ConjugateGaussian
from .normal_gamma import NormalInverseGamma
from .normal_wishart import NormalInverseWishart
from .shapes import CODES, NAMES, Shape
from .tied import TiedNormalInverseGamma, TiedNormalInverseWishart


class Elliptical(Learning):
    """This holds the arguments, defaults and checks that `Gaussian` and `StudentT` share."""

    covariance: str = static("full")
    _: KW_ONLY
    prior_mean: Any = None
    prior_count: Any = None
    prior_dof: Any = None
    prior_scatter: Any = None
    learn: Any = static(None)
    resolution: Any = None

    inputs = attached(JointMeasurements)
    learnable = Hyperparameters("prior_scatter", "prior_dof", "prior_count")

    def __post_init__(self) -> None:
        one_of("covariance", self.covariance, (*NAMES, *CODES))
        check_numbers(self, "prior_mean")
        check_numbers(self, "prior_count", "prior_dof", positive=True, scalar=True)
        shape = {"scalar": self.shape.is_spherical, "matrix": self._has_matrices}
        check_numbers(self, "prior_scatter", positive=True, **shape)
        self._check_learning()
        priors = [n for n, v in self.arguments().items() if "prior_" in n and v is not None]
        if not self.shape.has_prior and (priors := priors + ["learn"] * bool(self.learn)):
            raise ValueError(
                f"The shape {self.covariance} has no prior, and is fitted by maximum likelihood. "
                f"Leave {argument_or_flag(priors[0])} out."
            )

    @property
    def shape(self) -> Shape:
        return Shape.of(self.covariance)

    @property
    def _learnable(self) -> tuple[str, ...]:
        return super()._learnable * self.shape.has_prior

    @property
    def is_tied(self) -> bool:
        return self.shape.is_tied

    @property
    def _has_matrices(self) -> bool:
        return not self.shape.is_diagonal

    @property
    def _expansion(self) -> Any:
        if not self.shape.has_prior:
            return ConstrainedMatrices if self._has_matrices else ConstrainedDiagonal
        if self._has_matrices:
            return TiedNormalInverseWishart if self.is_tied else NormalInverseWishart
        return TiedNormalInverseGamma if self.is_tied else NormalInverseGamma

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        matrices = (name for name, dims in self.dims.items() if "other_feature" in dims)
        return () if self._has_matrices else tuple(matrices)

    def with_covariance(self, covariance: str) -> Self:
        """A shape that has no prior does without the arguments of this one's."""
        arguments = self.arguments() | {"covariance": covariance}
        if not Shape.of(covariance).has_prior:
            arguments = {
                n: value for n, value in arguments.items() if "prior_" not in n and n != "learn"
            }
        return type(self)(**arguments)

    def _least_dof(self, columns: Columns) -> float:
        """Return the dof above which a covariance has a prior mean."""
        return columns.num_features + 1.0 if self._has_matrices else 2.0

    def with_defaults(self, columns: Columns) -> Self:
        if not self.shape.has_prior:
            return self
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
            variance = seen.pooled_variance if self.shape.is_spherical else seen.variance
            return variance * family.prior_dof if "prior_scatter" in learnt else variance / 10

        return family._filled(prior_scatter=scatter)

    def units(self, columns: Columns) -> Units:
        return self._standard_units(columns, common_scale=self.shape.is_spherical)

    def expand(self, num_components: int, columns: Columns) -> Family:
        size = columns.num_features
        rounding = self._rounding(columns)
        if not self.shape.has_prior:
            return self._around(self._without_prior(num_components, size, rounding))
        centre = spread("prior_mean", self.prior_mean, (num_components, size))
        count = spread("prior_count", self.prior_count, (num_components,))
        groups = 1 if self.is_tied else num_components
        dims: tuple[str, ...]
        if self._has_matrices:
            if not is_traced(self.prior_dof) and self.prior_dof <= size - 1:
                raise ValueError(
                    f"{argument_or_flag('prior_dof')} is {self.prior_dof:g}, but {size} "
                    f"columns need more than {size - 1}. Raise it, or leave it at its default."
                )
            scatter = spread_matrices("prior_scatter", self.prior_scatter, (groups, size))
            dof = namespace(self.prior_dof).full(groups, self.prior_dof, dtype=float)
            prior = self._expansion(centre, count, dof, scatter, rounding=rounding)
            dims = ("feature", "other_feature")
        else:
            dims = () if self.shape.is_spherical else ("feature",)
            shape = (groups, size if dims else 1)
            dof = spread("prior_dof", self.prior_dof, shape)
            scatter = spread("prior_scatter", self.prior_scatter, shape)
            prior = self._expansion(centre, count[:, None], dof, scatter, rounding)
        centres = Hyperparameters(scatter / self.prior_dof, dof, count)
        return self._hierarchical(self._around(prior), centres, dims, self._least_dof(columns))

    def _without_prior(self, num_components: int, size: int, rounding: Any) -> Any:
        """Ones stand in the prior's fields, from which only the numbers of things are read."""
        ones = np.ones((num_components, size))
        fields = {"rounding": rounding, "constraints": self.shape}
        if not self._has_matrices:
            return self._expansion(ones, ones[:, :1], ones, ones, **fields)
        scatter = ones[:, :, None] * np.eye(size)
        return self._expansion(ones, ones[:, 0], ones[:, 0], scatter, scale=ones[:1], **fields)

    def _around(self, gaussian: Family) -> Any:
        """Return the family's expanded prior, from that of its means and covariances."""
        return gaussian


class Gaussian(Elliptical):
    """Gaussian components with a conjugate prior, which learns (Görür and Rasmussen 2010).

    ::

        Σ ~ InverseWishart(prior_dof, prior_scatter)
        μ | Σ ~ N(prior_mean, Σ / prior_count)
        x | μ, Σ ~ N(μ, Σ)

    The posterior variables are ``means`` and ``covariances``, a full matrix for each component.

    Parameters
    ----------
    covariance : {"full", "tied", "diagonal", "spherical"}, or one of mclust's 14 codes
        ``"tied"`` shares one Σ. Under ``"diagonal"`` and ``"spherical"`` each variance is
        InverseGamma(prior_dof / 2, prior_scatter / 2). The four names are VVV, EEE, VVI and VII,
        and EEI and EII are the last two with tied variances. The other eight codes have no prior,
        and are for ``em`` and ``hard-em``.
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
        can show. While anything is learnt, the default is found from the data. Even at 0, each
        variance gains 4e-11 of its column's, or 2e-6 in float32.
    """

    dims = ConjugateGaussian.dims
