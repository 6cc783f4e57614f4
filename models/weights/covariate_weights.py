"""Weights that depend on covariates, as users declare them."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from ...data.levels import Levels
from ..core.arguments import check_numbers, spread, whole_number
from ..core.columns import Columns
from ..core.covariates import coefficient_names, column_list, level_pairs, require_covariates
from ..core.design import Design
from ..core.immutable import static
from .logit import MultinomialLogit
from .weight_prior import WeightPrior

_PRIOR_SD = 2.5


class CovariateWeights(WeightPrior):
    """The chance of each component depends on a row's covariates (Dayton and Macready 1988).

    ::

        β_k ~ N(0, prior_sd² / 2), for each component and each coefficient by itself
        P(label = k | x) ∝ exp(β_k0 + (x - prior_centre) · β_k1)

    Only the differences between components matter, and each has the standard deviation `prior_sd`.
    The posterior variable ``weight_coefficients`` holds the differences from component 0, with the
    intercept at x = 0 first. ``weights`` are the shares, averaged over the fitted rows.

    Parameters
    ----------
    num_components
        K.
    covariates
        Their columns, which the family then leaves alone unless it names them too. Text and
        pandas's categoricals get a coefficient for each level but the first.
    levels
        A dict from a covariate to its levels, to take numbers as categories or to choose the
        first level.
    prior_sd
        A number, or a vector with the intercept first. Default: 2.5 for the intercept, for a
        level, and for one standard deviation of a number.
    prior_centre
        The covariates at which the intercept's prior is stated. Default: their means.

    Examples
    --------
    >>> model = Mixture(Categorical(), CovariateWeights(3, ["age", "sex"]))
    >>> odds_ratios(fit(model, survey))  # doctest: +SKIP
    """

    num_components: int = static()
    covariates: Any = static()
    _: KW_ONLY
    levels: Any = static(None)
    prior_sd: Any = None
    prior_centre: Any = None

    dims = MultinomialLogit.dims

    def __post_init__(self) -> None:
        names = column_list("covariates", self.covariates)
        if not names or len(set(names)) < len(names):
            raise ValueError(
                f"covariates must name one column or more, each once, not {self.covariates!r}. "
                "Without any, use DirichletWeights."
            )
        vars(self).update(
            num_components=whole_number("num_components", self.num_components),
            covariates=names,
            levels=level_pairs(self.levels),
        )
        require_covariates("levels", self.covariate_levels, names)
        check_numbers(self, "prior_sd", positive=True)
        check_numbers(self, "prior_centre")

    def with_size(self, num_components: int) -> WeightPrior:
        return self.replace(num_components=whole_number("num_components", num_components))

    def offers(self, method: str) -> bool:
        return object.__new__(MultinomialLogit).offers(method)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        return self.covariates

    @property
    def covariate_levels(self) -> dict[str, Levels]:
        return dict(self.levels or ())

    @property
    def coords(self) -> dict[str, tuple[str, ...]]:
        return {"weight_coefficient": coefficient_names(self.covariates, self.covariate_levels)}

    @property
    def _design(self) -> Design:
        counts = tuple(len(self.covariate_levels.get(name, ())) for name in self.covariates)
        return Design(tuple(range(len(counts))), counts, (False,) * len(counts))

    def with_defaults(self, covariates: Columns) -> Self:
        known = dict(covariates.levels) | self.covariate_levels
        levels = tuple((name, known[name]) for name in self.covariates if name in known)
        self = self.replace(levels=levels or None)
        means, variances = self._design.moments(covariates.tame)
        defaults = {
            "prior_sd": _PRIOR_SD / np.append(1, variances[1:]) ** 0.5,
            "prior_centre": means[1:],
        }
        return self.replace(**{n: one for n, one in defaults.items() if getattr(self, n) is None})

    def expand(self) -> Any:
        if self.prior_sd is None or self.prior_centre is None:
            raise ValueError(
                "The default prior of CovariateWeights is worked out from data, and there are none "
                "here. Set prior_sd and prior_centre, or use model.with_defaults(data)."
            )
        design = self._design
        return MultinomialLogit(
            spread("prior_centre", self.prior_centre, (1, design.num_coefficients - 1)),
            spread("prior_sd", self.prior_sd, (1, design.num_coefficients)),
            design,
            self.size,
        )

    def _log_sizes_prob(self, sizes: np.ndarray, truncated: bool) -> float:
        raise ValueError(
            "Under CovariateWeights a partition's probability depends on the covariates, and has "
            "no closed form. Use DirichletWeights."
        )
