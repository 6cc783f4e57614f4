"""The estimates of a topic model are its best run's, and the others' draws are matched to them."""

from dataclasses import replace

import numpy as np

from ...models.core.arguments import argument_or_flag
from ...models.core.prior import Variables
from ...models.topic_model import ResolvedTopics
from ..engine.job import Job
from ..engine.run import Outcome
from ..kinds.assembly import require_finite, topics_of_other_runs
from ..kinds.protocol import Estimates
from ..results import convergence
from ..results.alignment import by_falling_weight, reordered
from ..results.convergence import Finding
from ..results.datatree import dims_of
from ..results.text.quality import match_topics
from .prepared import TopicData

_MAX_CLIMB = 0.01
"""The gain in log joint a token, between the halves of a chain's kept steps, that is too much."""


def topic_estimates(
    job: Job, resolved: ResolvedTopics, outcome: Outcome, data: TopicData | None
) -> Estimates:
    """Make the estimates. Without `data`, the outcome has no documents' proportions."""
    point = outcome.point or _averages(outcome.variables)
    require_finite(job, [outcome.objective[..., -1], *point.values()])
    groups = resolved.exchangeable_groups()[: len(point["weights"])]
    order = by_falling_weight(point["weights"], groups)
    dims = dims_of(resolved)
    point = reordered(point, order, dims)
    params = {name: np.asarray(value, float) for name, value in point.items()}
    params = {"weights": params["weights"], "topics": params["topics"]} | params
    topic_sd = np.maximum(params.pop("squares") - params["topics"] ** 2, 0) ** 0.5

    best = outcome.best_run if job.is_sampler else 0
    orders = [
        order if chain == best else match_topics(params["topics"], outcome.run_means[chain], groups)
        for chain in range(len(outcome.variables["weights"]))
    ]
    draws = _in_orders(outcome.variables, orders, dims)

    objective = outcome.objective.astype(np.float64)
    estimates = Estimates(
        resolved=resolved,
        posterior=draws,
        sample_stats=outcome.sample_stats,
        params=params,
        objective=objective,
        chains=np.array([best]),
        data_findings=data.findings if data else (),
        topic_sd=topic_sd,
        kept_steps=outcome.kept_steps and _in_orders(outcome.kept_steps, orders, dims),
        other_topics=topics_of_other_runs(outcome),
    )
    if not (data and job.is_sampler):
        return estimates
    return replace(
        estimates,
        sample_stats=outcome.sample_stats | {"raw_component": draws.pop("raw_component")},
        mixing=convergence.mixing_of({"log joint of the best chain": objective[[best]]}),
        chain_findings=_chain_findings(objective[best], data.total_weight),
    )


def _in_orders(variables: Variables, orders: list[np.ndarray], dims: dict) -> Variables:
    """Put each chain's draws in its own order. They move in place, since they may be large."""
    draws = {name: np.require(value, requirements="W") for name, value in variables.items()}
    for chain, order in enumerate(orders):
        raw = {name: value[chain] for name, value in draws.items()}
        by_draw = np.broadcast_to(order, raw["weights"].shape)
        for name, value in reordered(raw, by_draw, dims).items():
            draws[name][chain] = value
    return draws


def _averages(draws: Variables) -> Variables:
    means = {name: value.mean(axis=(0, 1), dtype=float) for name, value in draws.items()}
    return means | {"squares": np.square(draws["topics"], dtype=float).mean(axis=(0, 1))}


def _chain_findings(log_joint: np.ndarray, num_tokens: float) -> list[Finding]:
    """Chains are not expected to agree, so the best one is only asked to have levelled off."""
    if len(log_joint) < 4:
        remedy = f"Raise {argument_or_flag('num_samples')}."
        return [Finding("too short", "The chains are too short to check.", remedy)]
    first, second = np.array_split(log_joint, 2)
    climb = second.mean() - first.mean()
    if climb <= _MAX_CLIMB * num_tokens + second.std():
        return []
    cause = (
        f"The best chain was still climbing, by {climb / num_tokens:.3f} a token between the "
        "halves of its kept steps."
    )
    return [Finding("too short", cause, f"Raise {argument_or_flag('num_warmup')}.")]
