"""Which of an HDP's topics are reported, and the estimates for those alone."""

from dataclasses import replace

import numpy as np

from ....models.core.arguments import argument_or_flag
from ....models.core.prior import Variables
from ....models.topic_model import ResolvedTopics
from ...engine.job import Job
from ...engine.run import Outcome
from ...kinds.protocol import Estimates
from ...results.alignment import reordered
from ...results.convergence import Finding
from ...results.datatree import dims_of
from ...results.text.quality import match_topics
from ..estimates import topic_estimates
from ..prepared import TopicData

_CROWDED = 0.75  # the share of the sticks in use at which a search has had too little room
_NOTABLE_SHARE = 0.01


def least_tokens(num_tokens: float) -> float:
    """Return the number of tokens that a topic must exceed to be in use.

    A surplus component's share shrinks as one over the root of the data's size (Rousseau and
    Mengersen 2011), and a true one's does not.
    """
    return float(num_tokens) ** 0.5


def in_use(weights: np.ndarray, num_tokens: float) -> np.ndarray:
    """Mark the topics in use, along the last axis. The largest always counts."""
    largest = weights == weights.max(axis=-1, keepdims=True)
    return (weights * num_tokens > least_tokens(num_tokens)) | largest


def estimates_in_use(
    job: Job, resolved: ResolvedTopics, outcome: Outcome, data: TopicData | None, num_tokens: float
) -> Estimates:
    """Make the estimates, with weights and proportions that add up to 1 over the topics in use."""
    point = outcome.point or {}
    used = np.flatnonzero(in_use(point["weights"], num_tokens))

    def trimmed(variables: Variables, leading: int) -> Variables:
        if variables and len(used) < len(point["weights"]):
            order = np.broadcast_to(used, (*variables["weights"].shape[:leading], len(used)))
            variables = reordered(variables, order, dims_of(resolved))
        names = {"weights", "proportions"} & set(variables)
        shares = {name: variables[name] + 1e-30 for name in names}  # a draw may have none in them
        return variables | {name: one / one.sum(-1, keepdims=True) for name, one in shares.items()}

    topics = point["topics"][used]
    reported = replace(
        outcome,
        point=trimmed(point, 0),
        variables=trimmed(outcome.variables, 2),
        kept_steps=trimmed(outcome.kept_steps, 2),
        run_means=[means[match_topics(topics, means)] for means in outcome.run_means],
    )
    findings = _findings(point["weights"][used], resolved.model.size, num_tokens)
    return replace(topic_estimates(job, resolved, reported, data), model_findings=findings)


def _findings(weights: np.ndarray, truncation: int, num_tokens: float) -> list[Finding]:
    findings = []
    if len(weights) > _CROWDED * truncation:
        cause = (
            f"The truncation at {truncation} topics binds: {len(weights)} of them are in use, so "
            "topics may be missing."
        )
        remedy = f"Raise {argument_or_flag('truncation')}."
        findings.append(Finding("truncation", cause, remedy))
    if (rest := 1 - weights.sum()) > _NOTABLE_SHARE:
        cause = (
            f"{rest:.0%} of the tokens lie in topics that are too small to report, with at most "
            f"{least_tokens(num_tokens):,.0f} tokens each."
        )
        findings.append(Finding("small topics", cause, "Shares are of the other tokens.", False))
    return findings
