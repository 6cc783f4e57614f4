"""The effects of covariates on the topics, for the report and the terminal."""

import warnings
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from ...inference import Fit
from ...inference.inspection import TextFit
from ..topics.covariates import Covariate
from ..topics.effects import COLUMNS, Course, checked, course_of, effects_of
from .tables import as_group, saved_frame

COVARIATES = "covariates"
"""The group of a fit's tree in which the command keeps the covariates."""

_PROB = 0.95
_NUM_CLEAREST = 8


class Effects(NamedTuple):
    """Of one covariate."""

    course: Course
    table: pd.DataFrame  # its rows of `topic_effects`
    clearest: pd.DataFrame  # as text
    unit: str


class AllEffects(NamedTuple):
    each: list[Effects]
    adjusted: bool  # for each other
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        tables = [one.table for one in self.each] or [pd.DataFrame(columns=COLUMNS)]
        return pd.concat(tables, ignore_index=True)


def as_covariates(frame: pd.DataFrame, adjusted: bool) -> xr.Dataset:
    return as_group(frame).assign_attrs(adjusted=int(adjusted))


def saved_covariates(result: Fit) -> tuple[pd.DataFrame, bool]:
    """The inverse of `as_covariates`."""
    group = result.idata.children.get(COVARIATES)
    return saved_frame(result, COVARIATES), bool(group and group.attrs["adjusted"])


def all_effects(result: Fit, table: Any = None) -> AllEffects:
    """Of each column of `table` alone, or of the fit's own group."""
    table, adjusted = saved_covariates(result) if table is None else (table, False)
    if isinstance(table, pd.DataFrame) and not table.shape[1]:
        return AllEffects([], False, [])
    each = []
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", UserWarning)
        proportions, covariates = checked(result, table, _PROB, "The effects of covariates")
        for together in [covariates] if adjusted else [[one] for one in covariates]:
            try:
                found = effects_of(result, proportions, together, _PROB)
            except ValueError as error:  # it must not cost the rest of the report
                warnings.warn(f"{together[0].name}: {error}", stacklevel=1)
                continue
            for place in range(len(together)):
                course = course_of(proportions, together, place, _PROB)
                own = found[found["term"].isin(course.covariate.terms)]
                each.append(Effects(course, own, _clearest(result, own), _unit(course.covariate)))
    notes = list(dict.fromkeys(str(one.message) for one in heard))
    return AllEffects(each, adjusted and len(covariates) > 1, notes)


def _unit(covariate: Covariate) -> str:
    if covariate.levels:
        return f"against {covariate.name}={covariate.levels[0]}"
    return "for each year" if covariate.is_date else f"for each unit of {covariate.name}"


def _clearest(result: Fit, effects: pd.DataFrame) -> pd.DataFrame:
    """Those whose intervals lie farthest from zero, for their width, in percentage points."""
    widths = effects["upper"] - effects["lower"]
    clarity = (2 * effects["mean"].abs() / widths)[widths > 1e-12]
    chosen = effects.loc[clarity[clarity > 1].nlargest(_NUM_CLEAREST).index]
    words = cast(TextFit, result).top_words(4)["word"]
    rows = []
    for topic, term, *ends in chosen.itertuples(index=False):
        decimals = int(np.clip(-np.floor(np.log10(25 * (ends[2] - ends[1]))), 1, 12))
        mean, lower, upper = (f"{100 * end:+.{decimals}f}" for end in ends)
        rows.append((str(topic), ", ".join(words.loc[topic]), term, f"{mean} ({lower} to {upper})"))
    return pd.DataFrame(rows, columns=["topic", "words", "term", "change"]).set_index("topic")
