"""How each topic's share moves with a number, a category or a date."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from ...data.table import TableWarning
from ...inference import Fit
from ...inference.inspection import TextFit, about, require_fit, topic_index
from ...models.core.arguments import between_0_and_1
from .covariates import Covariate, covariates_in
from .regression import Proportions, Regression, complete_cases

COLUMNS = ["topic", "term", "mean", "lower", "upper"]

_NUM_POINTS = 60
_MAX_KNOTS = 7
_DOCUMENTS_A_KNOT = 40


def topic_effects(result: Fit, table: Any, prob: float = 0.95) -> pd.DataFrame:
    """How each topic's share of a document moves with each covariate, given the others.

    A regression on ``params["proportions"]`` would understate the effects, since those are shrunk
    towards the corpus's shares. This does not. Its intervals carry the uncertainty of each
    document's proportions, and that of the topics.

    Parameters
    ----------
    table
        A frame or a series with a row for each fitted document: by its index, if that holds the
        documents' names, and otherwise in their order. Text and booleans are categories.
        A document that is empty or lacks a covariate is left out, with a warning.
    prob
        The probability of the interval.

    Returns
    -------
    pandas.DataFrame
        A row for each ``topic`` and ``term``. ``mean`` is the change in the topic's share, with an
        interval from ``lower`` to ``upper``. It is for one unit of a number or one year of a date.
        For a term such as ``party=Whig``, it is the difference from the category's first level.

    Examples
    --------
    >>> topic_effects(result, speeches[["date", "party"]])  # doctest: +SKIP
    """
    proportions, covariates = checked(result, table, prob, "topic_effects")
    return effects_of(proportions, covariates, prob)


def checked(
    result: Fit, table: Any, prob: float, purpose: str
) -> tuple[Proportions, list[Covariate]]:
    require_fit(result, purpose)
    if not isinstance(result, TextFit):
        raise TypeError(f"{purpose} takes a fit to documents. For a table, use distal_outcomes.")
    if isinstance(table, str):
        raise TypeError(
            f"A fit does not hold its covariates. Pass the column, as frame[{table!r}]."
        )
    between_0_and_1("prob", prob)
    proportions = Proportions(result, purpose)
    return proportions, covariates_in(about(result).in_fitted_order(table))


def effects_of(proportions: Proportions, covariates: list[Covariate], prob: float) -> pd.DataFrame:
    documents, covariates = complete_cases(proportions, covariates)
    terms = np.array([term for one in covariates for term in one.terms], object)
    design = np.hstack([one.columns(one.values) for one in covariates])
    regression = Regression(proportions, documents, design)
    slopes = regression.estimate(np.eye(len(terms)), 0, prob)
    slopes[:, ~regression.is_used] = np.nan
    if len(aliased := terms[~regression.is_used]):
        message = (
            f"The term(s) {', '.join(aliased)} follow from those before them, and get no estimate. "
            "Leave out a covariate, or give them one at a time."
        )
        warnings.warn(message, TableWarning, stacklevel=3)
    if len(lone := terms[regression.is_used & np.isnan(slopes[1, :, 0])]):
        message = (
            f"The term(s) {', '.join(lone)} rest on one document, and get no interval. Join rare "
            "levels, or put a common one first."
        )
        warnings.warn(message, TableWarning, stacklevel=3)
    return effects_table(proportions.result, terms, slopes.mT.reshape(3, -1))


def effects_table(result: Fit, terms: Any, estimates: np.ndarray) -> pd.DataFrame:
    """Tabulate the means and the ends of their intervals, with each topic's terms in turn."""
    topics = topic_index(result)
    columns = [topics.repeat(len(terms)), np.tile(np.array(terms, object), len(topics)), *estimates]
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


class Course(NamedTuple):
    """The topics' shares along one covariate, with the others at their means."""

    covariate: Covariate
    points: np.ndarray
    shares: np.ndarray  # the means and the ends of their intervals, each points by topics


def course_of(
    proportions: Proportions, covariates: list[Covariate], place: int, prob: float, margin: int = 0
) -> Course:
    """Estimate the shares at each level of a covariate, or along a natural cubic spline.

    The spline leaves out the `margin` documents at each end, whose values it would give away.
    """
    documents, covariates = complete_cases(proportions, covariates)
    along = covariates.pop(place)
    columns = along.columns
    points = np.unique(along.values)
    if not along.levels and len(points) > 2:
        count = np.clip(len(documents) // _DOCUMENTS_A_KNOT, 2, min(_MAX_KNOTS, len(points)))
        knots = np.unique(np.quantile(along.values, np.linspace(0, 1, count)))
        columns = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        margin = min(margin, (len(documents) - 1) // 2)
        first, last = np.sort(along.values)[[margin, -1 - margin]]
        points = np.linspace(first, last, _NUM_POINTS)
        points = points[1:-1] if margin else points
    design = np.hstack([columns(along.values), *(one.columns(one.values) for one in covariates)])
    regression = Regression(proportions, documents, design)
    varied = columns(points)
    contrasts = np.zeros((len(points), design.shape[1]))
    contrasts[:, : varied.shape[1]] = varied - regression.centre[: varied.shape[1]]
    return Course(along, points, regression.estimate(contrasts, 1, prob))
