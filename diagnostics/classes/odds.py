"""Who falls in which class: the covariates of the weights, as odds ratios."""

import numpy as np
import pandas as pd

from ...data.advice import argument
from ...inference import Fit
from ...inference.inspection import CONTRASTS, about, require_fit
from ...models.core.arguments import between_0_and_1
from .intervals import warn_of_intervals


def odds_ratios(
    result: Fit, reference: int | str | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """How each covariate of `CovariateWeights` changes the odds of a class against another.

    Parameters
    ----------
    reference
        That other class, by its number or its name. Default: the largest.
    prob
        The probability of the interval. A sampler gives a credible interval. Other methods give
        Wald's, from the standard error.

    Returns
    -------
    pandas.DataFrame
        A row for each other ``cluster`` and each ``term``, which is one unit more of a number, or a
        level against the first. ``log_odds`` is the coefficient and ``sd`` its uncertainty.
        ``odds_ratio`` is its exponential, from ``lower`` to ``upper``.

    Examples
    --------
    >>> model = Mixture(Categorical(), CovariateWeights(3, "age"))
    >>> odds_ratios(fit(model, survey))  # doctest: +SKIP
    """
    require_covariates(result, "odds_ratios")
    between_0_and_1("prob", prob)
    warn_of_intervals(result, "The odds ratios have no intervals")
    first = reference_of(result, reference)
    others = np.flatnonzero(np.arange(len(result.params["weights"])) != first)

    def contrasts(coefficients: np.ndarray) -> np.ndarray:
        return coefficients[..., others, 1:] - coefficients[..., [first], 1:]

    estimate = contrasts(result.params[CONTRASTS])
    sd = np.full(estimate.shape, np.nan)
    ends = np.stack([sd, sd])
    if uncertainty := about(result).predictor.uncertainty:
        draws = contrasts(uncertainty.variables[CONTRASTS])
        sd = uncertainty.sd(draws)
        ends = uncertainty.interval(draws, estimate, prob)
    [terms] = result.model.weights.coords.values()
    with np.errstate(over="ignore"):
        ratios = np.exp([estimate, *ends]).reshape(3, -1)
    columns = {
        "cluster": cluster_labels(result)[others].repeat(len(terms) - 1),
        "reference": cluster_labels(result)[first],
        "term": list(terms[1:]) * len(others),
        "log_odds": estimate.ravel(),
        "sd": sd.ravel(),
    }
    return pd.DataFrame(columns | dict(zip(("odds_ratio", "lower", "upper"), ratios, strict=True)))


def require_covariates(result: Fit, purpose: str) -> None:
    require_fit(result, purpose)
    if CONTRASTS not in result.params:
        name = argument("CovariateWeights", "--class-covariates")
        raise ValueError(f"{purpose} is for weights that depend on covariates. Fit with {name}.")


def cluster_labels(result: Fit) -> np.ndarray:
    """Return the components' names if they have any, and else their numbers."""
    if about(result).columns.class_names:
        return np.array(result.component_names, object)
    return np.arange(len(result.params["weights"]))


def reference_of(result: Fit, reference: int | str | None) -> int:
    names = result.component_names
    if reference is None:
        return int(result.params["weights"].argmax())
    if isinstance(reference, str) and reference in names:
        return names.index(reference)
    if isinstance(reference, int | np.integer) and 0 <= reference < len(names):
        return int(reference)
    raise ValueError(f"There is no class {reference!r}. Choose from {', '.join(names)}.")
