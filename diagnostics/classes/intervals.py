"""What would make the intervals of odds ratios and outcomes mislead."""

import warnings

from ...inference import Fit, FitWarning
from ...inference.inspection import Finding, about
from .items import too_few_items


def weight_findings(result: Fit) -> list[Finding]:
    weight = about(result).row_weights
    if weight is None or not (weight % 1).any():
        return []
    cause = (
        f"The rows' weights count as copies, so these {len(weight):,} rows stand for "
        f"{weight.sum():,.6g}. If they are a survey's sampling weights, the estimates hold, but "
        "the intervals, tests and criteria do not."
    )
    remedy = "Scale such weights to sum to (Σw)² / Σw² for rough ones, or bootstrap the rows."
    return [Finding("row weights", cause, remedy, False)]


def warn_of_intervals(result: Fit, without_uncertainty: str) -> None:
    """Warn of each doubt. `without_uncertainty` says what a lack of standard errors costs."""
    doubts = list(map(str, weight_findings(result)))
    doubts += map(str, too_few_items(result) if "observed_data" in result.idata else [])
    if about(result).predictor.uncertainty is None:
        doubts.append(
            f"{without_uncertainty}, since this estimate has no standard errors: it lacks its "
            "rows, or has an empty component or too many parameters. Fit with a sampler."
        )
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
