"""From an LDA scheme's outcome to a fit: the best run's estimates, and the others matched to it."""

import numpy as np

from .. import convergence
from ..alignment import by_falling_weight
from ..assembly import require_finite, unless_stopped
from ..convergence import Finding
from ..datatree import to_datatree
from ..result import Details
from ..sampler import Sampler
from ..scheme import Job, Outcome, Scheme
from ..stability import match_topics, stability
from ..states import leaves_of
from ..text_result import TextDetails
from .chains import reordered
from .result import TopicFit

_MAX_CLIMB = 0.01
"""The gain in log joint a token, between the halves of a chain's kept steps, that is too much."""


def assemble_topics(
    job: Job, scheme: Scheme, outcome: Outcome, concerns: list[Finding]
) -> TopicFit:
    draws, corpus, sampled = outcome.variables, job.starts.values, isinstance(scheme, Sampler)
    point = outcome.point or _averages(draws)
    require_finite(job, [outcome.objective[..., -1], *point.values()])
    groups = job.problem.joint.exchangeable_groups()
    order = by_falling_weight(point["weights"], groups)
    params = {name: np.asarray(value, float) for name, value in reordered(point, order).items()}
    topic_sd = np.maximum(params.pop("squares") - params["topics"] ** 2, 0) ** 0.5
    best = outcome.best_run if sampled else 0
    draws = {name: np.require(value, requirements="W") for name, value in draws.items()}
    for chain in range(len(draws["weights"])):
        own = (
            order
            if chain == best
            else match_topics(params["topics"], outcome.run_topics[chain], groups)
        )
        for name, value in reordered(
            {name: value[chain] for name, value in draws.items()}, own
        ).items():
            draws[name][chain] = value

    objective = outcome.objective.astype(np.float64)
    if sampled:
        outcome.sample_stats["raw_component"] = draws.pop("raw_component")
        mixing = convergence.mixing_of({"log joint of the best chain": objective[[best]]})
        findings = _chain_findings(objective[best], corpus.lengths.sum())
        findings += convergence.divergence_findings(outcome.sample_stats.get("diverging"))
    else:
        mixing = []
        findings = convergence.search_findings(job.method, outcome.converged, job.settings)
    findings = unless_stopped(findings, outcome, scheme, job)
    others = [topics for run, topics in enumerate(outcome.run_topics) if run != outcome.best_run]
    details = Details(
        bound=job.starts.bound,
        inputs=(),
        named=True,
        num_rows=len(corpus),
        kind="sampler" if sampled else "variational",
        objective_name=scheme.objective_name,
        settings=job.recorded_settings,
        chains=np.array([best]),
        factor=None,
        optima=outcome.optima,
        runs=outcome.runs,
        options=job.options,
        stats=leaves_of(outcome.stats),
        fingerprint=job.fingerprint,
        findings=(*concerns, *findings),
        mixing=tuple(mixing),
        text=TextDetails(
            corpus.tokenizer,
            corpus.attrs.get("column"),
            topic_sd,
            stability(params["topics"], others),
        ),
    )
    idata = to_datatree(job.starts.bound, draws, outcome.sample_stats, corpus, None)
    params = {"weights": params["weights"], "topics": params["topics"]} | params
    params["proportions"] = params["proportions"][job.starts.own]
    converged = not findings if sampled else outcome.converged and outcome.stopped_at is None
    return TopicFit(job.method, idata, params, objective, converged, details)


def _averages(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    found = {name: value.mean(axis=(0, 1), dtype=float) for name, value in draws.items()}
    return found | {"squares": np.square(draws["topics"], dtype=float).mean(axis=(0, 1))}


def _chain_findings(log_joint: np.ndarray, num_tokens: int) -> list[Finding]:
    """Chains are not expected to agree, so the best one is only asked to have levelled off."""
    if len(log_joint) < 4:
        return [Finding("too short", "The chains are too short to check.", "Raise num_samples.")]
    first, second = np.array_split(log_joint, 2)
    climb = second.mean() - first.mean()
    if climb <= _MAX_CLIMB * num_tokens + second.std():
        return []
    cause = (
        f"The best chain was still climbing, by {climb / num_tokens:.3f} a token between the "
        "halves of its kept steps."
    )
    return [Finding("too short", cause, "Raise num_warmup.")]
