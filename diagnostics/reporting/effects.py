"""The effects of covariates on the topics, for the report and the terminal."""

import json
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from ...data.display import shortened
from ...inference import Fit
from ...inference.inspection import TextFit
from ..topics.covariates import Covariate
from ..topics.effects import COLUMNS, Course, checked, course_of, effects_of, effects_table
from .tables import FEWEST_ROWS, as_group, saved_frame

COVARIATES = "covariates"
"""The group of a fit's tree in which the command keeps the covariates that were named."""
EFFECTS_SUMMARY = "effects_summary"
"""The group in which the command keeps the effects of unnamed covariates, and not their cells."""

_PROB = 0.95
_NUM_CLEAREST = 8


@dataclass
class Effects:
    """The effects of one covariate on all the topics."""

    result: Fit
    course: Course
    table: pd.DataFrame  # its rows of `topic_effects`

    @property
    def unit(self) -> str:
        covariate = self.course.covariate
        name = shortened(covariate.name)
        if covariate.levels:
            return f"against {name}={shortened(covariate.levels[0])}"
        return "for each year" if covariate.is_date else f"for each unit of {name}"

    @cached_property
    def clearest(self) -> pd.DataFrame:
        """The effects that lie farthest from zero for their width, as percentage points."""
        widths = self.table["upper"] - self.table["lower"]
        clarity = (2 * self.table["mean"].abs() / widths)[widths > 1e-12]
        chosen = self.table.loc[clarity[clarity > 1].nlargest(_NUM_CLEAREST).index]
        words = cast(TextFit, self.result).top_words(4)["word"]
        rows = []
        for topic, term, *ends in chosen.itertuples(index=False):
            decimals = int(np.clip(-np.floor(np.log10(25 * (ends[2] - ends[1]))), 1, 12))
            change = "{} ({} to {})".format(*(f"{100 * end:+.{decimals}f}" for end in ends))
            rows.append((str(topic), ", ".join(words.loc[topic]), term, change))
        return pd.DataFrame(rows, columns=["topic", "words", "term", "change"]).set_index("topic")


class AllEffects(NamedTuple):
    each: list[Effects]
    adjusted: bool  # whether each covariate's effects are adjusted for the others
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        tables = [one.table for one in self.each] or [pd.DataFrame(columns=COLUMNS)]
        return pd.concat(tables, ignore_index=True)


def as_covariates(frame: pd.DataFrame) -> xr.Dataset:
    return as_group(frame).assign_attrs(adjusted=1)


def saved_covariates(result: Fit) -> tuple[pd.DataFrame, bool]:
    """Read the covariates that were saved with a fit, and whether they adjust for each other."""
    group = result.idata.children.get(COVARIATES)
    return saved_frame(result, COVARIATES), bool(group and group.attrs["adjusted"])


def all_effects(result: Fit, table: Any = None) -> AllEffects:
    """Find the effects of each column of `table` alone, or of the covariates saved with the fit."""
    if table is None and EFFECTS_SUMMARY in result.idata:
        return _from_summary(result, result.idata[EFFECTS_SUMMARY])
    table, is_named = saved_covariates(result) if table is None else (table, False)
    if isinstance(table, pd.DataFrame) and not table.shape[1]:
        return AllEffects([], False, [])
    each = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as heard:
        proportions, covariates = checked(result, table, _PROB, "The effects of covariates")
        for together in [covariates] if is_named else [[one] for one in covariates]:
            try:
                together = together if is_named else [_common_part(*together)]
                effects = effects_of(proportions, together, _PROB)
            except ValueError as error:  # it must not cost the rest of the report
                warnings.warn(f"{shortened(together[0].name)}: {error}", stacklevel=1)
                continue
            for place in range(len(together)):
                course = course_of(proportions, together, place, _PROB, FEWEST_ROWS - 1)
                rows = effects[effects["term"].isin(course.covariate.terms)]
                each.append(Effects(result, course, rows))
    notes = list(dict.fromkeys(str(one.message) for one in heard))
    return AllEffects(each, is_named and len(covariates) > 1, notes)


def _common_part(covariate: Covariate) -> Covariate:
    """Pool the rare levels, so that an unnamed column gives away no cell of a few documents."""
    covariate = covariate.without_rare(FEWEST_ROWS)
    counts = pd.Series(covariate.values).value_counts()
    if counts.sum() - counts.max() < FEWEST_ROWS:
        raise ValueError(f"Fewer than {FEWEST_ROWS} documents stand apart by it, or share a level.")
    return covariate


def as_summary(related: AllEffects) -> xr.Dataset:
    """Encode the effects for a fit's tree, without any document's covariates."""
    arrays: dict[str, tuple] = {}
    covariates = []
    for place, one in enumerate(related.each):
        point = f"point_{place}"
        arrays[f"points_{place}"] = ((point,), one.course.points)
        arrays[f"shares_{place}"] = (("estimate", point, "topic"), one.course.shares)
        arrays[f"effects_{place}"] = ((f"term_{place}", "estimate"), one.table[COLUMNS[2:]].values)
        covariates.append(one.course.covariate._asdict() | {"values": None})
    attrs = {"covariates": json.dumps(covariates), "notes": json.dumps(related.notes)}
    return xr.Dataset(arrays, attrs=attrs)


def _from_summary(result: Fit, group: xr.DataTree) -> AllEffects:
    each = []
    for place, fields in enumerate(json.loads(group.attrs["covariates"])):
        points, shares, effects = (
            np.asarray(group[f"{name}_{place}"]) for name in ("points", "shares", "effects")
        )
        covariate = Covariate(**fields | {"levels": tuple(fields["levels"])})
        table = effects_table(result, covariate.terms, effects.T)
        each.append(Effects(result, Course(covariate, points, shares), table))
    return AllEffects(each, False, json.loads(group.attrs["notes"]))
