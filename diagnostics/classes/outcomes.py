"""How columns outside the model differ by class, corrected for misclassification.

If an outcome is independent of the modelled columns within each class, then its expectation given
those is the classes' means, averaged by the row's memberships. So a regression of the outcome on
the memberships estimates the means. That is the correction of Bolck, Croon and Hagenaars (2004),
with proportional assignment and the sandwich variance of Vermunt (2010).

The regression's errors are uncorrelated with all that the classes were estimated from. So the
variance that those estimates pass on simply adds to it.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...data.advice import argument
from ...data.containers import NUMBERS
from ...data.levels import coded
from ...data.roles import Role, roles_of
from ...data.table import TableWarning, as_frame, as_table
from ...inference import Fit, FitWarning
from ...inference.inspection import Uncertainty, about, require_fit
from ...models import Mixture
from ...models.core.arguments import between_0_and_1
from .intervals import warn_of_intervals
from .odds import cluster_labels

_NUM_DRAWS = 200
_NUM_CASES = 20_000  # on which the effect of the classes' own uncertainty is measured
_LEAST_SIZE = 1.0  # the effective number of cases with the outcome that a class's estimate needs


class Outcome(NamedTuple):
    name: str
    levels: tuple[str, ...]  # none for a number
    values: np.ndarray  # cases by its number or its indicators, with 0 where it is missing
    weight: np.ndarray  # of each case, and 0 where the outcome is missing


def distal_outcomes(result: Fit, table: Any, prob: float = 0.95) -> pd.DataFrame:
    """How columns outside the model differ by cluster, corrected for misclassification.

    Grouping the rows by their most probable label mixes the clusters up, and so understates their
    differences. This does not. Its intervals also carry the uncertainty of the fit itself.

    Parameters
    ----------
    table
        A frame or a series with a row for each fitted one: by index if both come from pandas, and
        otherwise in their order. Columns of the model are passed over.
        Text, booleans and pandas's categoricals are categories. A row whose
        outcome is missing is left out of that outcome alone. With `groups`, an outcome has one
        value for each group, in any of its rows.
    prob
        The probability of the interval.

    Returns
    -------
    pandas.DataFrame
        A row for each ``outcome``, ``level`` and ``cluster``. ``mean`` is the cluster's mean, or
        its share at that level, with the standard error ``sd`` and an interval from ``lower`` to
        ``upper``. ``p_value`` is that of Wald's test that the outcome is alike in all clusters,
        and ``count`` the number of rows or groups that have the outcome.

    Examples
    --------
    >>> distal_outcomes(result, survey[["income", "voted"]])  # doctest: +SKIP
    """
    require_fit(result, "distal_outcomes")
    if not isinstance(result.model, Mixture):
        raise ValueError("distal_outcomes is for mixtures, in which a row has one label.")
    between_0_and_1("prob", prob)
    facts = about(result)
    cases = facts.cases("distal_outcomes")
    outcomes = _outcomes(result, table, cases)
    cases = replace(cases, covariates=None)  # one may well affect an outcome within a class
    memberships = facts.predictor.case_memberships(cases)
    is_occupied = facts.case_weights("this") @ memberships > _LEAST_SIZE
    memberships = memberships * is_occupied / np.maximum(memberships @ is_occupied, 1e-300)[:, None]
    warn_of_intervals(result, "The intervals leave out the uncertainty of the classes' parameters")
    from_fit = _deviations_from_fit(facts.predictor.uncertainty, cases, outcomes, is_occupied)
    tables = [
        _table(result, outcome, memberships, deviations, prob)
        for outcome, deviations in zip(outcomes, from_fit, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def _outcomes(result: Fit, table: Any, cases: Any) -> list[Outcome]:
    facts = about(result)
    if isinstance(table, str):
        raise TypeError(f"A fit does not hold its outcomes. Pass the column, as frame[{table!r}].")
    frame, named = as_frame(facts.in_fitted_order(table))
    if not (outside := [name for name in frame if not (named and name in facts.inputs)]):
        raise ValueError("An outcome cannot also be one of the model's columns. Give others.")
    frame = frame[outside].infer_objects()
    roles = roles_of(frame, counted=True)
    if others := [n for n, role in roles.items() if role not in (Role.numbers, Role.categories)]:
        listed = ", ".join(f"{name} ({roles[name]})" for name in others)
        warnings.warn(f"These are no outcomes, and were left out: {listed}.", TableWarning, 3)
    if not (names := [name for name in frame if name not in others]):
        given = argument("table", "--outcomes")
        raise ValueError(f"{given} holds no outcome. Give columns of numbers or of categories.")
    weight = facts.case_weights("distal_outcomes")
    outcomes = []
    for name in names:
        levels: tuple[str, ...] = ()
        if pd.api.types.infer_dtype(frame[name]) in NUMBERS:
            cells = as_table(frame[[name]]).values[:, 0]
        else:
            cells, levels = coded(
                frame[name].astype("category").cat.remove_unused_categories(), None, False
            )
        cells = _value_of_each_case(name, cells, cases)
        values = (
            cells[:, None] == np.arange(len(levels)) if levels else np.nan_to_num(cells)[:, None]
        )
        outcomes.append(Outcome(name, levels, 1.0 * values, weight * ~np.isnan(cells)))
    return outcomes


def _value_of_each_case(name: str, cells: np.ndarray, cases: Any) -> np.ndarray:
    if len(cases) == len(cells):
        return cells
    ends = pd.Series(cells).groupby(cases.by_row(np.arange(len(cases)))).agg(["min", "max"])
    if (ends["min"] < ends["max"]).any():
        raise ValueError(
            f"The outcome {name!r} varies within a group, whose rows share one label. Give each "
            "group one value, such as its last or its mean."
        )
    return ends["min"].to_numpy()


def _inverse(gram: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(gram, 1e-12, hermitian=True)


def _deviations_from_fit(
    uncertainty: Uncertainty | None, cases: Any, outcomes: list[Outcome], is_occupied: np.ndarray
) -> list[np.ndarray]:
    """Find how each outcome's means deviate under the uncertainty of the fitted classes.

    Empty classes take no part.
    """
    size = len(is_occupied)
    if uncertainty is None:
        return [np.zeros((1, size, one.values.shape[1])) for one in outcomes]
    uncertainty = uncertainty.thinned(_NUM_DRAWS)
    rng = np.random.default_rng(0)
    samples = (rng.permutation(np.flatnonzero(one.weight))[:_NUM_CASES] for one in outcomes)
    chosen = np.unique(np.concatenate([np.zeros(1, int), *samples]))
    num_spare = uncertainty.draws.joint.size - size
    occupied = uncertainty.draws.among(np.pad(is_occupied, (0, num_spare)))
    count = len(uncertainty.draws)
    grams = np.zeros((len(outcomes), count, size, size))
    sums = [np.zeros((count, size, one.values.shape[1])) for one in outcomes]
    for draws, rows, _, memberships in occupied.scores(cases[chosen]):
        shares = memberships[:, :size].astype(float)
        for outcome, gram, total in zip(outcomes, grams, sums, strict=True):
            weighted = shares * outcome.weight[chosen[rows]]
            gram[draws] += weighted @ shares.mT
            total[draws] += weighted @ outcome.values[chosen[rows]]
    return [uncertainty.deviations(_inverse(g) @ s) for g, s in zip(grams, sums, strict=True)]


def _table(
    result: Fit, outcome: Outcome, memberships: np.ndarray, from_fit: np.ndarray, prob: float
) -> pd.DataFrame:
    name, levels, values, weight = outcome
    inverse = _inverse(memberships.T * weight @ memberships)
    influence = memberships @ inverse
    means = influence.T * weight @ values
    leverage = np.minimum(np.vecdot(influence, memberships) * np.minimum(weight, 1), 1 - 1e-9)
    errors = (values - memberships @ means) * np.sqrt(weight / (1 - leverage))[:, None]
    covariance = np.zeros((means.size, means.size))
    for rows in np.array_split(np.arange(len(errors)), 1 + len(errors) * means.size // 2**22):
        terms = (influence[rows, :, None] * errors[rows, None]).reshape(len(rows), -1)
        covariance += terms.T @ terms
    deviations = from_fit.reshape(len(from_fit), -1)
    covariance += deviations.T @ deviations

    # As many cases of certain label would estimate the class's mean equally well.
    effective_size = np.minimum(weight @ memberships, 1 / np.maximum(inverse.diagonal(), 1e-300))
    is_seen = effective_size > _LEAST_SIZE
    sd = np.sqrt(covariance.diagonal()).reshape(means.shape)
    quantiles = special.stdtrit(np.maximum(effective_size - 1, 1), (1 + prob) / 2)[:, None]
    columns = {
        "mean": means,
        "sd": sd,
        "lower": means - quantiles * sd,
        "upper": means + quantiles * sd,
    }
    if levels:
        columns = _as_shares(name, columns, effective_size, prob)
    if not is_seen.all():
        message = (
            f"Cluster(s) {', '.join(map(str, cluster_labels(result)[~is_seen]))} have too few "
            f"rows with {name!r}, or cannot be told from others, and get no estimate of it."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    table = {
        "outcome": name,
        "level": np.repeat(np.array(levels or [""], object), len(means)),
        "cluster": np.tile(cluster_labels(result), means.shape[1]),
        **{key: np.where(is_seen[:, None], one, np.nan).T.ravel() for key, one in columns.items()},
        "p_value": _wald_test(means, covariance, is_seen, bool(levels)),
        "count": weight.sum() if weight.sum() % 1 else int(weight.sum()),
    }
    return pd.DataFrame(table)


def _as_shares(
    name: str, columns: dict[str, np.ndarray], effective_size: np.ndarray, prob: float
) -> dict[str, np.ndarray]:
    """Clip the estimates to the range from 0 to 1, and widen each interval to Wilson's.

    A level that a class lacks has no standard error, and would otherwise have no interval.
    """
    shares = np.clip(columns["mean"], 0, 1)
    if (excess := abs(columns["mean"] - shares) > 2 * columns["sd"] + 0.005).any():
        message = (
            f"{excess.sum()} corrected share(s) of {name!r} lie clearly outside 0 to 1, and are "
            "shown at the nearer end. The outcome may depend on the model's columns within a class."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    added = special.ndtri((1 + prob) / 2) ** 2 / np.maximum(effective_size, _LEAST_SIZE)[:, None]
    centre = (shares + added / 2) / (1 + added)
    half = np.sqrt(added * shares * (1 - shares) + added**2 / 4) / (1 + added)
    return columns | {
        "mean": shares,
        "lower": np.clip(np.minimum(columns["lower"], centre - half), 0, 1),
        "upper": np.clip(np.maximum(columns["upper"], centre + half), 0, 1),
    }


def _wald_test(
    means: np.ndarray, covariance: np.ndarray, is_seen: np.ndarray, are_shares: bool
) -> float:
    """Test that all classes are alike. Shares sum to 1, so their first level is left out."""
    seen = np.eye(len(means))[is_seen]
    contrasts = np.kron(seen[1:] - seen[:1], np.eye(means.shape[1])[int(are_shares) :])
    spread = contrasts @ covariance @ contrasts.T
    if not spread.size or not (rank := np.linalg.matrix_rank(spread, rtol=1e-12, hermitian=True)):
        return np.nan
    gaps = contrasts @ means.ravel()
    return float(special.chdtrc(rank, gaps @ _inverse(spread) @ gaps))
