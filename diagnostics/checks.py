"""Whether a fit can be trusted: what `fit` warned of, and what is merely worth knowing."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..inference import Fit
from ..inference.inspection import (
    Finding,
    Mixing,
    about,
    is_lone_optimum,
    listed,
    misfit_of,
    require_fit,
    suggested_lengths,
    worst,
)
from ..models import Mixture
from ..models.core.arguments import argument_or_flag
from .classes.intervals import weight_findings
from .classes.items import item_findings
from .switching.verdict import OVERLAP, LabelSwitching, label_switching

UNSTABLE_BELOW = 0.5  # less than half of the topic comes back


@dataclass(frozen=True, repr=False)
class Check:
    """The outcome of `check`. Print it for an account in words.

    Attributes
    ----------
    findings : tuple
        The serious ones first. Each has a ``kind``, a ``cause``, a ``remedy`` and ``serious``.
    mixing : pandas.DataFrame
        For a sampler, the worst ``r_hat`` and ``ess`` of each quantity, after alignment.
    switching
        For a mixture's sampler, the outcome of `label_switching`.
    suggested : dict
        For a sampler: ``num_warmup``, ``num_samples`` and ``thinning`` for `fit`. Thinning by
        that much keeps nearly independent draws; it saves memory and gains no precision.
    """

    findings: tuple[Finding, ...]
    mixing: pd.DataFrame
    switching: LabelSwitching | None
    suggested: dict[str, int]

    @property
    def ok(self) -> bool:
        """Whether no finding is serious."""
        return not any(finding.serious for finding in self.findings)

    @property
    def verdict(self) -> str:
        return "The fit passed its checks." if self.ok else "Do not rely on this fit as it is."

    def __repr__(self) -> str:
        lines = [f"{'Problem' if one.serious else 'Note'}: {one}" for one in self.findings]
        if self.suggested:
            settings = ", ".join(f"{name}={value}" for name, value in self.suggested.items())
            lines.append(f"The autocorrelation suggests {settings}.")
        return "\n".join([self.verdict, *lines])


def check(result: Fit) -> Check:
    """Everything that gives cause to doubt a fit, each with its remedy.

    Examples
    --------
    >>> check(fit(GaussianMixture(2), load("faithful"))).ok
    True
    """
    require_fit(result, "check")
    facts = about(result)
    mixture = isinstance(result.model, Mixture)
    findings = list(facts.findings)
    switching = None
    suggested = {}
    if facts.is_sampler:
        suggested = _suggested_lengths(result)
        switching = label_switching(result) if mixture and suggested else None
    # No two runs of a topic model end alike, and a default fit has judged its own search.
    elif mixture and not facts.is_default:
        findings += _lone_optimum(result)
    if switching and switching.verdict == OVERLAP:
        cause, _, remedy = switching.explanation.partition(". ")
        findings.append(Finding("overlap", f"{cause}.", remedy, False))
    if mixture and facts.has_labels and all(one.kind != "empty component" for one in findings):
        findings += _unused_components(result)
    findings += [one for one in misfit_of(result) if one.kind not in {f.kind for f in findings}]
    findings += item_findings(result) + weight_findings(result)
    if facts.text is not None:
        findings += _unstable_topics(facts.text.stability, result.component_names)
    table = pd.DataFrame(facts.mixing, columns=Mixing._fields).set_index("name")
    findings.sort(key=lambda finding: not finding.serious)
    return Check(tuple(findings), table.rename_axis("quantity"), switching, suggested)


def _suggested_lengths(result: Fit) -> dict[str, int]:
    facts = about(result)
    objective = result.objective[facts.chains]
    least_ess: Any = np.fmin.reduce([one.ess for one in facts.mixing])
    if len(objective) < len(result.objective):  # across modes, no autocorrelation ever ends
        least_ess = worst("ess", objective)
    if np.isnan(least_ess):
        return {}
    lengths = suggested_lengths(objective, least_ess, facts.settings)
    # A topic model's estimates are one chain's running means, which need no target of draws.
    return lengths if isinstance(result.model, Mixture) else {"num_warmup": lengths["num_warmup"]}


def _lone_optimum(result: Fit) -> list[Finding]:
    facts = about(result)
    optima: Any = facts.optima
    remedy = f"Raise {argument_or_flag('num_restarts')}"
    if len(optima) < 2:
        cause = "There was only one start, so a better optimum may have been missed."
        return [Finding("lone optimum", cause, f"{remedy}.", False)]
    threshold = facts.settings["tol"] * facts.num_counted
    if not is_lone_optimum(optima, result.objective, threshold):
        return []
    cause = f"Only one of {len(optima)} starts reached this optimum, so a better one may exist."
    return [Finding("lone optimum", cause, f"{remedy}, or use fewer components.", False)]


def _unused_components(result: Fit) -> list[Finding]:
    labels = result.labels[about(result).is_counted]
    unused = np.bincount(labels, minlength=len(result.params["weights"])) == 0
    cause = f"No row has component(s) {listed(unused)} as its most probable one."
    remedy = "Unless the prior is meant to be sparse, try fewer components."
    return [Finding("empty component", cause, remedy, False)] if unused.any() else []


def _unstable_topics(stability: np.ndarray, names: tuple[str, ...]) -> list[Finding]:
    unstable = stability < UNSTABLE_BELOW
    cause = f"Topic(s) {', '.join(compress(names, unstable))} did not come back in the other runs."
    remedy = "Read little into them."
    return [Finding("unstable topic", cause, remedy, False)] if unstable.any() else []
