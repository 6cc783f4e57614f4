"""The odds ratios and the outcomes, as tables of text for the report and the terminal."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...inference import Fit
from ...inference.inspection import CONTRASTS
from ..classes.odds import odds_ratios
from ..classes.outcomes import distal_outcomes
from .tables import saved_frame

OUTCOMES = "outcomes"
"""The group of a fit's tree in which the command keeps the outcomes."""


def odds_table(result: Fit) -> pd.DataFrame:
    """Tabulate the odds ratios, with a row for each term and a column for each other class."""
    if CONTRASTS not in result.params or len(result.params["weights"]) == 1:
        return pd.DataFrame()
    ratios = odds_ratios(result)
    cells = [
        _with_interval(*(_ratio(end, one.sd) for end in (one.odds_ratio, one.lower, one.upper)))
        for one in ratios.itertuples()
    ]
    titles = [f"{one} against {ratios['reference'][0]}" for one in ratios["cluster"].unique()]
    terms = pd.Index(ratios["term"][: len(cells) // len(titles)], name="odds ratio")
    return pd.DataFrame(np.reshape(np.array(cells, object), (len(titles), -1)).T, terms, titles)


def _ratio(value: float, sd: float) -> str:
    """Format a ratio. That for one dollar or one day may differ from 1 only in a late decimal."""
    if np.isnan(value):
        return ""
    decimals = int(np.clip(-np.floor(np.log10(sd)), 2, 12)) if sd > 0 else 2
    return f"{value:.{decimals}f}" if 0.1 <= value < 100 else f"{value:.2g}"


def _with_interval(estimate: str, lower: str, upper: str) -> str:
    return f"{estimate} ({lower} to {upper})" if lower else estimate


def outcomes_of(result: Fit, table: Any = None) -> tuple[pd.DataFrame, list[str]]:
    """Return the `distal_outcomes` of `table`, or of those saved with the fit, and any warnings."""
    table = saved_frame(result, OUTCOMES) if table is None else table
    if isinstance(table, pd.DataFrame) and not table.shape[1]:
        return pd.DataFrame(), []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
        outcomes = distal_outcomes(result, table)
    return outcomes, [str(one.message) for one in heard]


def outcome_table(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the outcomes, with a row for each number or level and a column for each cluster."""
    if outcomes.empty:
        return outcomes
    rows = {}
    for (name, level), part in outcomes.groupby(["outcome", "level"], sort=False):
        spread = part["sd"].min()
        decimals = int(np.clip(1 - np.floor(np.log10(spread)), 0, 12)) if spread > 0 else 2
        form = "{:.0%}" if level else f"{{:,.{decimals}f}}"
        ends = part[["mean", "lower", "upper"]].map(form.format, na_action="ignore").fillna("")
        cells = {
            str(k): _with_interval(*one)
            for k, one in zip(part["cluster"], ends.values, strict=True)
        }
        is_first = level == outcomes["level"][outcomes["outcome"] == name].iloc[0]
        p_value = part["p_value"].iloc[0]
        shown = "< 0.001" if p_value < 0.001 else "" if np.isnan(p_value) else f"{p_value:.3f}"
        rows[f"{name} = {level}" if level else name] = cells | {"p (all alike)": shown * is_first}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("outcome")
