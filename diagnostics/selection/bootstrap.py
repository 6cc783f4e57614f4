"""The bootstrap likelihood-ratio test of one component more (McLachlan 1987)."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...inference import Fit
from ...inference.inspection import about, counted, given_part, replicas, replicates
from ...models.model import Model
from .criteria import FEWEST_TABLES, Candidate
from .trials import Rows, log_likelihood_of, quiet_fit

_CELLS_AT_ONCE = 2**18
_TIE = 1e-3  # of the statistic, which is known only so well


def p_value(candidate: Candidate, smaller: Model, count: int, progress: bool) -> float:
    """Test a candidate against a `smaller` model, on `count` simulated tables.

    The data count as one more table, so that p is never 0 (Davison and Hinkley 1997).
    """
    settings = {name: value for name, value in candidate.settings.items() if name != "init"}
    null = quiet_fit(smaller, candidate.rows, "em", settings)
    larger = candidate.whole("em")
    if np.isnan(ratio := 2 * (log_likelihood_of(larger) - log_likelihood_of(null))):
        return np.nan
    simulated = _simulated_ratios(null, larger, candidate.rows, count, settings, progress)
    if failed := np.isnan(simulated).sum():
        candidate.remarks.append(f"{failed} bootstrap table(s) collapsed and were left out")
    if count - failed < FEWEST_TABLES:
        return np.nan
    return (1 + np.count_nonzero(np.maximum(simulated, 0) >= ratio - _TIE)) / (1 + count - failed)


def _simulated_ratios(
    null: Fit, larger: Fit, rows: Rows, count: int, settings: dict[str, Any], progress: bool
) -> np.ndarray:
    """Find the likelihood-ratio statistic on each of `count` tables simulated from `null`.

    They keep the data's covariates, groups, known labels and missing cells. A table on which a
    component collapses gives NaN.
    """
    rows = rows.copies("The bootstrap")
    facts = about(null)
    table = rows.table.select(facts.columns.all_names)
    size = facts.columns.num_features
    given = given_part(facts.resolved, facts.resolved.cases(table.values, table.known))
    rng = np.random.default_rng([settings["seed"], larger.model.weights.size])
    together = all(replicates.can_share(about(one).resolved) for one in (null, larger))
    step = max(_CELLS_AT_ONCE // table.values.size, 1) if together else 1
    draws = replace(facts.draws(), dtype="float64")

    def maxima(result: Fit, tables: np.ndarray) -> np.ndarray:
        if together:
            return replicates.maxima(about(result).resolved, tables, rng)
        simulated = replace(rows, table=replace(table, values=tables[0]))
        return np.array([log_likelihood_of(quiet_fit(result.model, simulated, "em", settings))])

    ratios = []
    for first in counted("bootstrap", progress, list(range(0, count, step))):
        tables = np.repeat(table.values[None], min(step, count - first), axis=0)
        cells = replicas(draws, np.zeros(len(tables), int), given, rng)
        tables[..., :size] = np.where(np.isnan(table.values[:, :size]), np.nan, cells)
        ratios.append(2 * (maxima(larger, tables) - maxima(null, tables)))
    return np.concatenate(ratios)
