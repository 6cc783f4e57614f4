"""From what the runs found to a mixture's estimates: align, order and check."""

from dataclasses import replace
from itertools import compress
from typing import cast

import numpy as np

from ....data.advice import argument
from ....data.display import listed_names
from ....models.core.bulk import Bulk, rows_to_measure
from ....models.core.components import by_component, taken, trimmed
from ....models.core.prior import Variables, runs_on_host
from ....models.families.gaussian.normal import variance_floor
from ....models.families.multinomial import DirichletMultinomial
from ....models.families.steps import has_local_statistics
from ....models.joint import Joint
from ....models.mixture import ResolvedMixture
from ....models.numerics.dirichlet import mean_squares
from ...engine.job import Job
from ...engine.run import Outcome, Settings
from ...kinds.assembly import require_finite, topics_of_other_runs
from ...kinds.protocol import Estimates
from ...results import alignment, convergence
from ...results.alignment import Alignment, reordered
from ...results.convergence import Finding, Mixing
from ...results.datatree import arrays_in, dims_of
from ...results.fit_data import AnyFit
from ...results.subsets import evenly
from ..demands import demands_of
from ..merging import LEAST_SIZE
from ..prepared import MixtureData
from . import clusters, response
from .clusters import SHARES, cluster_draws, normalised, posterior_means
from .ensemble import CLASSIFYING_DRAWS, Ensemble, PredictiveFactor, resolved_mixture
from .reference_rows import reference_responsibilities
from .separation import separation_findings, weight_separation_findings
from .structure import Structure

_OF_THE_CHAINS = ("too short", "few draws", "different modes")
_FLOORS_A_VARIANCE = 100  # below which the floor may bind, in a cluster tighter than its column


def estimates_of(
    job: Job, resolved: ResolvedMixture, outcome: Outcome, data: MixtureData | None
) -> Estimates:
    """Sum up an outcome, and overwrite its labels. Without `data`, it is a variational factor's."""
    infinite = resolved.model.weights.infinite
    slots = outcome.variables["weights"].shape[2]
    declared = resolved.with_slots(max(slots, resolved.model.weights.size))
    resolved = resolved.with_slots(slots)
    joint = resolved.working
    objective = outcome.objective
    if resolved.model.label_columns.names or resolved.columns.anchored:  # draws must score these
        outcome = replace(outcome, factor=())
    require_finite(job, [objective[..., -1], *outcome.variables.values()])
    narrow = []
    if data and job.options.get("linear_response"):
        wider = response.widened(data, outcome.variables, np.random.default_rng(job.seed))
        outcome = replace(outcome, variables=wider)
    elif data and job.method == "vb" and runs_on_host(joint):
        narrow = response.narrow_findings(data, outcome.variables)

    (order, chains, _), size, gains = _ordered(job, resolved, outcome, data)
    dims = dims_of(resolved)
    draws = reordered(outcome.variables, order, dims)
    if infinite and not job.is_sampler:
        draws["num_clusters"] = np.full(order.shape[:2], size)
    params = posterior_means(joint, draws, size, chains)
    if outcome.point is not None:  # a wide factor may have no mean, and then its draws' must do
        exact = reordered({name: outcome.point[name] for name in params}, order[0, 0, :size], dims)
        params = {n: np.where(np.isfinite(exact[n]), exact[n], params[n]) for n in params}
    params["weights"] /= params["weights"].sum()
    factor = by_component(outcome.factor, order[0, 0], slots)
    if infinite:
        draws[SHARES] = normalised(draws["weights"] * (np.arange(slots) < size)) + gains
        params["weights"] += gains[chains, :, :size].mean(axis=(0, 1))
    estimates = Estimates(
        resolved=declared,
        posterior=draws,
        sample_stats=outcome.sample_stats,
        params=params,
        objective=objective,
        chains=chains,
        data_findings=data.findings if data else (),
        factor=factor,
    )
    findings = _model_findings(job, outcome, estimates, order[0, 0], data) + narrow
    estimates = replace(estimates, params=joint.with_matrices(params), model_findings=findings)
    if resolved.model.textual:
        others = topics_of_other_runs(outcome)
        if job.is_sampler:
            topics, relevance = cluster_draws(joint, draws, joint.size)["topics"]
            others = [np.average(t, 0, r) for t, r in zip(topics, relevance, strict=True)]
            del others[chains[0]]
        if predictive := PredictiveFactor.of(resolved, factor):  # its draws may be few
            totals = cast(DirichletMultinomial, joint.family).condition(predictive.family).totals
            squares = mean_squares(params["topics"], np.asarray(totals)[:size, None])
            spread = np.maximum(squares - params["topics"] ** 2, 0) ** 0.5
        else:
            spread = topic_spread(joint, draws, params["topics"], chains)
        estimates = replace(estimates, topic_sd=spread, other_topics=others)
    if not job.is_sampler:
        return estimates
    mixing, findings = judge_chains(joint, draws, size, objective, chains, job.settings)
    if outcome.labels is not None:  # which are the largest thing that a fit holds
        labels = alignment.renamed(outcome.labels, order.argsort(), in_place=True)
        if data and data.blank_cases:
            labels = _with_blank_rows(job, Ensemble.of(resolved, job.dtype, draws), labels, data)
        draws = draws | {"labels": labels}
    stats = outcome.sample_stats | {"data_log_likelihood": objective, "raw_component": order}
    return replace(
        estimates, posterior=draws, sample_stats=stats, mixing=mixing, chain_findings=findings
    )


def _ordered(
    job: Job, resolved: ResolvedMixture, outcome: Outcome, data: MixtureData | None
) -> tuple[Alignment, int, np.ndarray]:
    """Align the draws with the reported components first, count those, and give their gains."""
    joint = resolved.working
    draws = {name: outcome.variables[name] for name in joint.dims}
    shape = draws["weights"].shape
    groups = resolved.exchangeable_groups()
    matched = Alignment(np.broadcast_to(np.arange(shape[2]), shape), np.array([0]), False)
    if data and job.is_sampler:
        ensemble = Ensemble.of(resolved, job.dtype, draws)
        profiles = reference_responsibilities(ensemble, outcome.objective, data.reference[0])
        matched = alignment.align(profiles, outcome.objective, groups)
    order, chains, _ = matched
    weights = taken(draws["weights"], order, ("component",))[chains].mean(axis=(0, 1))
    weights = (outcome.point or {}).get("weights", weights)
    gains = np.zeros(shape)

    if not joint.weights.infinite:
        reported = np.ones(joint.size, dtype=bool)
    elif data is None:
        counts = outcome.stats.counts
        reported = counts > min(1 + LEAST_SIZE, counts.max() / 2)
    else:
        draws = reordered(draws, order, joint.dims)
        aligned = _aligned(job, resolved, draws, chains, outcome.factor)
        reported = clusters.lasting_clusters(aligned, *data.reference)
        while not resolved.model.textual:  # the rows of one that is dropped change the others
            kept = Structure(aligned, reported, data).clusters()
            if (kept == reported).all():
                break
            reported = kept
        every = Ensemble.of(resolved, job.dtype, draws)
        gains = clusters.handed_over(every, aligned, reported, *data.reference).reshape(shape)
        shares = normalised(draws["weights"] * reported) + gains
        if job.is_sampler or gains.any():
            weights = np.where(reported, shares[chains].mean(axis=(0, 1)), weights)
    places = alignment.by_falling_weight(weights + reported, groups)
    return matched._replace(order=order[..., places]), int(reported.sum()), gains[..., places]


def _aligned(
    job: Job, resolved: ResolvedMixture, draws: Variables, chains: np.ndarray, factor: tuple
) -> Ensemble:
    """Take enough of the aligned draws of some chains to classify rows by."""
    length = draws["weights"].shape[1]
    places, steps = np.divmod(evenly(len(chains) * length, CLASSIFYING_DRAWS), length)
    chosen = {name: draws[name][chains[places], steps][None] for name in resolved.dims}
    return Ensemble.of(resolved, job.dtype, chosen, factor)


def _with_blank_rows(
    job: Job, draws: Ensemble, labels: np.ndarray, data: MixtureData
) -> np.ndarray:
    """Give the rows that the sampler never saw their place among the labels of each draw."""
    whole = np.empty((*labels.shape[:2], data.num_user_rows), labels.dtype)
    is_counted = np.isin(np.arange(data.num_user_rows), cast(np.ndarray, data.counted))
    whole[..., is_counted] = labels
    blank = clusters.blank_labels(draws, data.blank_cases, np.random.default_rng(job.seed))
    whole[..., ~is_counted] = blank.reshape(*labels.shape[:2], -1)
    return whole


def _model_findings(
    job: Job, outcome: Outcome, estimates: Estimates, order: np.ndarray, data: MixtureData | None
) -> list[Finding]:
    """Judge the components and the truncation. Place k holds the outcome's ``order[k]``."""
    resolved = cast(ResolvedMixture, estimates.resolved).with_slots(len(order))
    draws = estimates.posterior
    params = estimates.params
    size = len(params["weights"])
    demands = demands_of(job.scheme)
    num_rows = data.total_weight if data else outcome.stats.counts.sum()
    findings = []
    if job.approach == "point":
        degenerate = np.broadcast_to(outcome.degenerate, len(order))[order]
        findings += _swamped_columns(data) if data and degenerate.any() else []
        findings += convergence.component_findings(degenerate, params["weights"] * num_rows)
    elif resolved.model.weights.infinite and demands.truncates:
        sizes = outcome.stats.counts if outcome.stats else outcome.variables["weights"] * num_rows
        sizes = outcome.variables.get("sizes", sizes)
        findings += convergence.truncation_findings(sizes, job.is_sampler)
    if not data or resolved.model.textual:
        return findings
    if job.approach != "point":
        aligned = _aligned(job, resolved, draws, estimates.chains, estimates.factor)
        findings += Structure(aligned, np.arange(len(order)) < size, data).findings()
    has_prior = "estimate" not in demands.weights_need
    if resolved.columns.num_given and has_local_statistics(resolved.joint.family):
        point = {name: np.array(draws[name][:1, :1]) for name in resolved.dims}
        for name, value in params.items():
            trimmed(point[name], size, resolved.dims[name])[...] = value
        estimate = Ensemble.of(resolved, job.dtype, point).restricted(size)
        findings += separation_findings(estimate, *data.reference, has_prior)
    if not has_prior:
        findings += weight_separation_findings(resolved, params, *data.reference)
    return findings


def _swamped_columns(data: MixtureData) -> list[Finding]:
    """Name the columns in which the floor on a variance is too high for their ordinary cells."""
    cells = data.reference[0].cells
    cells = cells[rows_to_measure(*cells.shape)]
    units = data.resolved.units
    deviations = Bulk.of(cells, np.ones(len(cells)), units).deviation / units.scale
    is_swamped = (deviations > 0) & (deviations**2 < _FLOORS_A_VARIANCE * variance_floor())
    names = listed_names(map(repr, compress(data.resolved.columns.modelled, is_swamped)))
    cause = (
        f"Some cells of {names} lie so far out that the floor on a variance, which grows with the "
        "column's, is too high for the others."
    )
    student = argument("StudentT()", "--model student-t")
    remedy = f"Correct those cells, name them as missing, or use {student}."
    return [Finding("outliers", cause, remedy)] if names else []


def judge_chains(
    joint: Joint,
    draws: Variables,
    size: int,
    objective: np.ndarray,
    chains: np.ndarray,
    settings: Settings,
) -> tuple[list[Mixing], list[Finding]]:
    """Say how well aligned draws have mixed, if estimates are to come from `chains`."""
    draws = {name: value for name, value in draws.items() if name != SHARES}  # they hide a cut
    quantities = {"log likelihood": objective}
    quantities |= {name: value for name, value in draws.items() if value.ndim == 2}
    quantities |= {name: value for name, (value, _) in cluster_draws(joint, draws, size).items()}
    mixing = convergence.mixing_of(quantities)
    if len(chains) < len(objective):
        return mixing, [convergence.different_modes_finding()]
    return mixing, convergence.mixing_findings(mixing, objective, settings)


def topic_spread(
    joint: Joint, draws: Variables, topics: np.ndarray, chains: np.ndarray
) -> np.ndarray:
    """Return the posterior standard deviation of each word's probability."""
    values, relevance = cluster_draws(joint, draws, len(topics))["topics"]
    return np.average((values[chains] - topics) ** 2, (0, 1), relevance[chains]) ** 0.5


def averaged_again(fit: AnyFit) -> AnyFit:
    """Make the means and the checks of a sampler's fit anew, once its draws are relabelled."""
    details = fit.details
    joint = resolved_mixture(fit).joint
    draws = joint.with_diagonals(arrays_in(fit.idata))
    draws.pop("labels", None)
    size = len(fit.params["weights"])
    chains = details.chains
    params = posterior_means(joint, draws, size, chains)
    mixing, fresh = judge_chains(joint, draws, size, fit.objective, chains, details.settings)
    findings = (*(one for one in details.findings if one.kind not in _OF_THE_CHAINS), *fresh)
    text = details.text and details.text._replace(
        topic_sd=topic_spread(joint, draws, params["topics"], chains)
    )
    divergences = [one for one in findings if one.kind == "divergences"]
    converged = not any(one.serious for one in fresh + divergences)
    details = replace(details, mixing=tuple(mixing), findings=findings, text=text)
    return replace(fit, params=joint.with_matrices(params), converged=converged, details=details)
