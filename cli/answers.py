"""What the terminal shows of a fit. The limits keep the clusters' part within 40 lines."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ..data.display import shortened
from ..diagnostics import check, summary
from ..diagnostics.reporting.classes import odds_table, outcome_table, outcomes_of
from ..diagnostics.reporting.effects import AllEffects, all_effects
from ..diagnostics.reporting.tables import cluster_table, outlier_table
from ..diagnostics.summaries import formatted
from ..inference import Fit
from ..inference.inspection import TextFit, about
from .terminal import notify, say, show_table

_NUM_CLUSTERS = 12
_NUM_TOPICS = 20
_NUM_OUTLIERS = 5
_NUM_FINDINGS = 6
_NUM_TERMS = 12
_NUM_EFFECTS = 4


@dataclass
class Answer:
    """A fit, and the tables that its files and the terminal share."""

    result: Fit
    row_names: pd.Series | None

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return summary(self.result)

    @cached_property
    def outcomes(self) -> tuple[pd.DataFrame, list[str]]:
        return outcomes_of(self.result)

    @cached_property
    def related(self) -> AllEffects:
        return all_effects(self.result)

    def show(self, with_objective: bool, with_parameters: bool) -> None:
        if with_objective:
            show_objective(self.result)
        if with_parameters:
            show_table(formatted(self.parameters))
        show_fit(self.result, self.row_names)
        show_classes(self.result, *self.outcomes)
        show_effects(self.related)


def show_fit(result: Fit, row_names: pd.Series | None) -> None:
    """Print the verdict, and then the clusters or the topics."""
    say(repr(result).strip("<>"))
    show_findings(result, _NUM_FINDINGS)
    if isinstance(result, TextFit):
        topics = result.describe_topics(8).dropna(axis="columns", how="all").rename(index=str)
        cells = topics.map(lambda cell: cell if isinstance(cell, str) else f"{cell:.2f}")
        show_table(cells, _NUM_TOPICS)
        return
    show_table(cluster_table(result).rename(index=str), _NUM_CLUSTERS)
    if len(outliers := outlier_table(result, row_names)):
        first = f", of which these are the farthest {_NUM_OUTLIERS}"
        first *= len(outliers) > _NUM_OUTLIERS
        say(f"Rows to look at: no cluster explains {len(outliers):,} row(s){first}.")
        show_table(outliers.head(_NUM_OUTLIERS))


def show_classes(result: Fit, outcomes: pd.DataFrame, notes: list[str]) -> None:
    """Print the odds ratios and the outcomes, if the fit has any."""
    if not (odds := odds_table(result)).empty:
        say("Who falls in which class, with 95% intervals:")
        show_table(odds, _NUM_TERMS)
    if not outcomes.empty:
        say("Outcomes by class, corrected for misclassification, with 95% intervals:")
        show_table(outcome_table(outcomes), _NUM_TERMS)
    for note in notes:
        notify("Warning", note)


def show_effects(related: AllEffects) -> None:
    for one in related.each:
        name = shortened(one.course.covariate.name)
        if one.clearest.empty:
            say(f"No topic clearly differs, or has a straight trend, by {name}.")
        else:
            say(f"The clearest changes, in percentage points {one.unit}, with 95% intervals:")
            show_table(one.clearest.head(_NUM_EFFECTS))
    for note in related.notes:
        notify("Warning", note)


def show_findings(result: Fit, limit: int | None = None) -> None:
    checks = check(result)
    say(checks.verdict)
    shown = checks.findings[:limit]
    for finding in shown:
        notify("Warning" if finding.serious else "Note", str(finding))
    if others := checks.findings[len(shown) :]:
        kind = "Warning" if others[0].serious else "Note"
        notify(kind, f"The report has {len(others)} more finding(s).")


def show_objective(result: Fit) -> None:
    name = about(result).objective_name
    rows = result.objective.T.reshape(result.objective.shape[-1], -1)
    shown = (" ".join(f"{value:.6f}" for value in values) for values in rows)
    say(*(f"iteration {number}: {name} {values}" for number, values in enumerate(shown, 1)))
