"""From a scheme's outcome to a `Fit`: align, order and check."""

import jax
import numpy as np

from ..data.table import Table
from ..models.joint import Joint
from ..models.mixture import Bound
from . import convergence
from .alignment import Alignment, align, by_falling_weight, membership_claims, permute, renamed
from .clusters import cluster_draws, lasting_clusters, posterior_means
from .convergence import Finding, Mixing
from .datatree import dims_of, to_datatree
from .prediction import CLASSIFYING_DRAWS, Ensemble, flattened
from .result import Details, Fit
from .sampler import Sampler
from .scheme import Job, Outcome, Scheme
from .stability import stability
from .states import leaves_of
from .text_result import TextDetails, TextFit


def assemble(
    job: Job,
    scheme: Scheme,
    outcome: Outcome,
    table: Table,
    sample_weight: np.ndarray | None,
    concerns: list[Finding],
) -> Fit:
    draws, objective = dict(outcome.variables), outcome.objective
    require_finite(job, [objective[..., -1], *draws.values()])
    sampled = isinstance(scheme, Sampler)
    kind = "sampler" if sampled else "variational" if "num_samples" in job.settings else "point"
    bound = job.starts.bound
    infinite = bound.model.weights.infinite
    if infinite:  # an urn may have grown
        bound = bound._replace(model=bound.model.with_truncation(draws["weights"].shape[2]))
    joint, dims = bound.working, dims_of(bound)

    (order, chains, _), size = _ordered(job, bound, outcome, draws, sampled)
    draws |= {name: permute(draws[name], order) for name in draws if "component" in dims[name]}
    if infinite and not sampled:
        draws["num_clusters"] = np.full(order.shape[:2], size)
    params = posterior_means(joint, draws, size, chains)
    if outcome.point is not None:
        for name in params:
            # A wide factor may have no mean, and then that of its draws must do.
            exact = outcome.point[name][order[0, 0, :size]]
            params[name] = np.where(np.isfinite(exact), exact, params[name])
    params["weights"] /= params["weights"].sum()

    posterior, sample_stats = dict(draws), dict(outcome.sample_stats)
    if sampled:
        sample_stats |= {"data_log_likelihood": objective, "raw_component": order}
        if outcome.labels is not None:
            posterior["labels"] = renamed(outcome.labels, order.argsort())
        mixing, findings = judge_chains(joint, draws, size, objective, chains, job.settings)
        findings += convergence.divergence_findings(sample_stats.get("diverging"))
        converged = not any(finding.serious for finding in findings)
    else:
        mixing, converged = [], outcome.converged
        findings = convergence.search_findings(job.method, converged, job.settings)
    if kind == "point":
        collapsed = np.broadcast_to(outcome.collapsed, size)[order[0, 0]]
        sizes = params["weights"] * job.starts.total_weight
        findings += convergence.component_findings(collapsed, sizes)
    if infinite and scheme.truncates:
        expected = outcome.variables["weights"] * job.starts.total_weight
        sizes = outcome.variables.get("sizes", outcome.stats.weights if outcome.stats else expected)
        findings += convergence.truncation_findings(sizes, sampled)

    details = Details(
        bound=bound,
        inputs=table.inputs,
        named=table.named,
        num_rows=len(table),
        kind=kind,
        objective_name="log likelihood" if sampled else scheme.objective_name,
        settings=job.recorded_settings,
        chains=chains,
        factor=jax.tree.map(lambda leaf: leaf[order[0, 0]], outcome.factor),
        optima=outcome.optima,
        runs=outcome.runs,
        options=job.options,
        stats=leaves_of(outcome.stats),
        fingerprint=job.fingerprint,
        findings=(*concerns, *unless_stopped(findings, outcome, scheme, job)),
        mixing=tuple(mixing),
        text=_text(table, joint, draws, params, outcome, chains, kind)
        if bound.model.textual
        else None,
    )
    idata = to_datatree(bound, posterior, sample_stats, table.values, sample_weight)
    converged = converged and outcome.stopped_at is None
    result = TextFit if bound.model.textual else Fit
    return result(job.method, idata, params, objective, converged, details)


def judge_chains(
    joint: Joint,
    draws: dict[str, np.ndarray],
    size: int,
    objective: np.ndarray,
    chains: np.ndarray,
    settings: dict,
) -> tuple[list[Mixing], list[Finding]]:
    """How well aligned draws have mixed, if estimates are to come from `chains`."""
    quantities = {"log likelihood": objective}
    quantities |= {name: value for name, value in draws.items() if value.ndim == 2}
    quantities |= {name: own for name, (own, _) in cluster_draws(joint, draws, size).items()}
    mixing = convergence.mixing_of(quantities)
    if len(chains) < len(objective):
        return mixing, [convergence.DIFFERENT_MODES]
    return mixing, convergence.mixing_findings(mixing, objective, settings)


def topic_spread(joint: Joint, draws: dict, topics: np.ndarray, chains: np.ndarray) -> np.ndarray:
    """The posterior standard deviation of each word's probability."""
    values, relevance = cluster_draws(joint, draws, len(topics))["topics"]
    return np.average((values[chains] - topics) ** 2, (0, 1), relevance[chains]) ** 0.5


def _text(
    table: Table,
    joint: Joint,
    draws: dict,
    params: dict,
    outcome: Outcome,
    chains: np.ndarray,
    kind: str,
) -> TextDetails:
    topics = params["topics"]
    values, relevance = cluster_draws(joint, draws, joint.size)["topics"]
    spread = topic_spread(joint, draws, topics, chains)
    others = [one for run, one in enumerate(outcome.run_topics) if run != outcome.best_run]
    if kind == "sampler":
        others = [
            np.average(values[c], 0, relevance[c]) for c in range(len(values)) if c != chains[0]
        ]
    return TextDetails(
        table.values.tokenizer, table.values.attrs.get("column"), spread, stability(topics, others)
    )


def unless_stopped(
    findings: list[Finding], outcome: Outcome, scheme: Scheme, job: Job
) -> list[Finding]:
    """Of a run that has steps left, nothing else is worth saying."""
    if outcome.stopped_at is None:
        return findings
    schedule = scheme.schedule(job.settings)
    cause = f"The run stopped at step {outcome.stopped_at:,} of {schedule.num_steps:,}"
    if not outcome.runs:
        return [Finding(convergence.UNFINISHED, f"{cause}.", "Fit again, with this fit as init.")]
    if not schedule.num_kept(outcome.stopped_at):
        cause += ", before any draw was kept: each chain's last state stands in for one"
    return [Finding(convergence.UNFINISHED, f"{cause}.", "Go on with resume.")]


def _ordered(
    job: Job, bound: Bound, outcome: Outcome, draws: dict[str, np.ndarray], sampled: bool
) -> tuple[Alignment, int]:
    """The draws' alignment, with the components that are reported first, and their number."""
    joint, shape = bound.working, draws["weights"].shape
    groups = joint.exchangeable_groups()
    found = Alignment(np.broadcast_to(np.arange(shape[2]), shape), np.array([0]), False)

    def ensemble(chosen: dict[str, np.ndarray]) -> Ensemble:
        return Ensemble(joint, bound.units, job.dtype, flattened(chosen), outcome.factor)

    own = joint.convert({name: draws[name] for name in joint.dims}, bound.units)
    if sampled:
        claims = membership_claims(ensemble(own), outcome.objective, job.starts.witnesses[0])
        found = align(claims, outcome.objective, groups)
    weights = permute(draws["weights"], found.order)[found.chains].mean(axis=(0, 1))
    weights = (outcome.point or {}).get("weights", weights)
    reported = np.ones(joint.size, dtype=bool)
    if outcome.reported is not None:
        reported = outcome.reported
    elif joint.weights.infinite:
        own |= {name: permute(own[name], found.order) for name in own if own[name].ndim > 2}
        aligned = ensemble({name: value[found.chains] for name, value in own.items()})
        reported = lasting_clusters(aligned.thinned(CLASSIFYING_DRAWS), *job.starts.witnesses)
    order = found.order[..., by_falling_weight(weights + reported, groups)]
    return found._replace(order=order), int(reported.sum())


def require_finite(job: Job, arrays: list[np.ndarray]) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        remedy = "Use dtype='float64'" if job.dtype == "float32" else "Try the default priors"
        raise FloatingPointError(
            f"{job.method} lost all precision in {job.dtype}, which happens when a prior or a "
            f"start is on a very different scale from the data. {remedy}."
        )
