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
    """A row for each term, and a column for each class but the largest."""
    if CONTRASTS not in result.params or len(result.params["weights"]) == 1:
        return pd.DataFrame()
    found = odds_ratios(result)
    cells = [
        _with_interval(*(_ratio(end, one.sd) for end in (one.odds_ratio, one.lower, one.upper)))
        for one in found.itertuples()
    ]
    titles = [f"{one} against {found['reference'][0]}" for one in found["cluster"].unique()]
    terms = pd.Index(found["term"][: len(cells) // len(titles)], name="odds ratio")
    return pd.DataFrame(np.reshape(np.array(cells, object), (len(titles), -1)).T, terms, titles)


def _ratio(value: float, sd: float) -> str:
    """The ratio for one dollar or one day may differ from 1 only in its sixth decimal."""
    if np.isnan(value):
        return ""
    decimals = int(np.clip(-np.floor(np.log10(sd)), 2, 12)) if sd > 0 else 2
    return f"{value:.{decimals}f}" if 0.1 <= value < 100 else f"{value:.2g}"


def _with_interval(estimate: str, lower: str, upper: str) -> str:
    return f"{estimate} ({lower} to {upper})" if lower else estimate


def outcomes_of(result: Fit, table: Any = None) -> tuple[pd.DataFrame, list[str]]:
    """The `distal_outcomes` of `table`, or of the fit's own group, and what that warns of."""
    table = saved_frame(result, OUTCOMES) if table is None else table
    if isinstance(table, pd.DataFrame) and not table.shape[1]:
        return pd.DataFrame(), []
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", UserWarning)
        found = distal_outcomes(result, table)
    return found, [str(one.message) for one in heard]


def outcome_table(found: pd.DataFrame) -> pd.DataFrame:
    """A row for each outcome or level, and a column for each cluster."""
    if found.empty:
        return found
    rows = {}
    for (name, level), own in found.groupby(["outcome", "level"], sort=False):
        spread = own["sd"].min()
        decimals = int(np.clip(1 - np.floor(np.log10(spread)), 0, 12)) if spread > 0 else 2
        form = "{:.0%}" if level else f"{{:,.{decimals}f}}"
        ends = own[["mean", "lower", "upper"]].map(form.format, na_action="ignore").fillna("")
        cells = {
            str(k): _with_interval(*one) for k, one in zip(own["cluster"], ends.values, strict=True)
        }
        is_first = level == found["level"][found["outcome"] == name].iloc[0]
        p_value = own["p_value"].iloc[0]
        shown = "< 0.001" if p_value < 0.001 else "" if np.isnan(p_value) else f"{p_value:.3f}"
        rows[f"{name} = {level}" if level else name] = cells | {"p (all alike)": shown * is_first}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("outcome")
