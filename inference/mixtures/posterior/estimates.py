"""From what the runs found to a mixture's estimates: align, order and check."""

from dataclasses import replace
from itertools import compress
from typing import cast

import numpy as np

from ....data.advice import argument
from ....data.display import listed_names
from ....models.core.bulk import Bulk, rows_to_measure
from ....models.core.cases import by_row, cells_of
from ....models.core.components import by_component, taken
from ....models.core.prior import Variables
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
from ...results import convergence
from ...results.alignment import (
    Alignment,
    against_first,
    align,
    by_falling_weight,
    permute,
    renamed,
    reordered,
)
from ...results.convergence import Finding, Mixing
from ...results.datatree import arrays_in, dims_of
from ...results.fit_data import AnyFit
from ...results.subsets import evenly
from ..demands import demands_of
from ..merging import LEAST_SIZE
from ..prepared import MixtureData
from .clusters import (
    SHARES,
    blank_labels,
    cluster_draws,
    handed_over,
    lasting_clusters,
    normalised,
    posterior_means,
)
from .ensemble import CLASSIFYING_DRAWS, Ensemble, PredictiveFactor, resolved_mixture
from .outliers import Components
from .reference_rows import reference_responsibilities
from .separation import separation_findings, weight_separation_findings
from .structure import Structure

_OF_THE_CHAINS = ("too short", "few draws", "different modes")
_FLOORS_A_VARIANCE = 100  # below which the floor may bind, in a cluster tighter than its column


def estimates_of(
    job: Job,
    resolved: ResolvedMixture,
    outcome: Outcome,
    data: MixtureData | None,
) -> Estimates:
    """Without `data`, the outcome is that of a variational factor. Its labels are overwritten."""
    infinite = resolved.model.weights.infinite
    slots = outcome.variables["weights"].shape[2]
    declared = resolved.with_slots(max(slots, resolved.model.weights.size))
    resolved = resolved.with_slots(slots)
    joint = resolved.working
    objective = outcome.objective
    if resolved.model.label_columns.names or resolved.columns.anchored:  # draws must score these
        outcome = replace(outcome, factor=())
    require_finite(job, [objective[..., -1], *outcome.variables.values()])

    (order, chains, _), size, gains = _ordered(job, resolved, outcome, data)
    dims = dims_of(resolved)
    draws = reordered(outcome.variables, order, dims)
    if infinite and not job.is_sampler:
        draws["num_clusters"] = np.full(order.shape[:2], size)
    params = posterior_means(joint, draws, size, chains)
    if outcome.point is not None:
        for name in params:
            # A wide factor may have no mean, and then that of its draws must do.
            exact = against_first(
                {name: taken(outcome.point[name], order[0, 0, :size], dims[name])}
            )[name]
            params[name] = np.where(np.isfinite(exact), exact, params[name])
    params["weights"] /= params["weights"].sum()
    factor = by_component(outcome.factor, order[0, 0], slots)
    if infinite:
        draws[SHARES] = normalised(draws["weights"] * (np.arange(slots) < size)) + gains
        params["weights"] += gains[chains, :, :size].mean(axis=(0, 1))
    findings = _model_findings(job, joint, outcome, params, order[0, 0], data)
    if data and job.approach != "point" and not resolved.model.textual:
        aligned = _aligned(job, resolved, draws, chains, factor)
        findings += _structure(resolved, aligned, np.arange(joint.size) < size, data).findings()
    if data and resolved.columns.num_given and has_local_statistics(joint.family):
        point = Ensemble.of(resolved, job.dtype, _as_one_draw(params, draws, joint))
        has_prior = "estimate" not in demands_of(job.scheme).weights_need
        findings += separation_findings(point.restricted(size), *data.reference_rows, has_prior)
    if data and "estimate" in demands_of(job.scheme).weights_need:
        findings += weight_separation_findings(resolved, params, *data.reference_rows)

    found = Estimates(
        resolved=declared,
        posterior=draws,
        sample_stats=outcome.sample_stats,
        params=joint.with_matrices(params),
        objective=objective,
        chains=chains,
        model_findings=findings,
        data_findings=data.findings if data else (),
        factor=factor,
    )
    if resolved.model.textual:
        others = (
            _other_chains(joint, draws, chains) if job.is_sampler else topics_of_other_runs(outcome)
        )
        if predictive := PredictiveFactor.of(resolved, factor):  # its draws may be few
            totals = cast(DirichletMultinomial, joint.family).condition(predictive.family).totals
            squares = mean_squares(params["topics"], np.asarray(totals)[:size, None])
            spread = np.maximum(squares - params["topics"] ** 2, 0) ** 0.5
        else:
            spread = topic_spread(joint, draws, params["topics"], chains)
        found = replace(found, topic_sd=spread, other_topics=others)
    if not job.is_sampler:
        return found
    mixing, findings = judge_chains(joint, draws, size, objective, chains, job.settings)
    labels = {}
    if outcome.labels is not None:  # which are the largest thing that a fit holds
        labels["labels"] = renamed(outcome.labels, order.argsort(), in_place=True)
        if data and len(data.blank_cases):
            labels["labels"] = _with_blank_rows(job, resolved, draws, labels["labels"], data)
    stats = outcome.sample_stats | {"data_log_likelihood": objective, "raw_component": order}
    return replace(
        found, posterior=draws | labels, sample_stats=stats, mixing=mixing, chain_findings=findings
    )


def _ordered(
    job: Job,
    resolved: ResolvedMixture,
    outcome: Outcome,
    data: MixtureData | None,
) -> tuple[Alignment, int, np.ndarray]:
    """The draws' alignment, with the components that are reported first; their number; and what
    each draw has `handed_over` to them."""
    joint = resolved.working
    draws = {name: outcome.variables[name] for name in joint.dims}
    shape = draws["weights"].shape
    groups = resolved.exchangeable_groups()
    found = Alignment(np.broadcast_to(np.arange(shape[2]), shape), np.array([0]), False)
    if data and job.is_sampler:
        ensemble = Ensemble.of(resolved, job.dtype, draws)
        profiles = reference_responsibilities(ensemble, outcome.objective, data.reference_rows[0])
        found = align(profiles, outcome.objective, groups)
    weights = permute(draws["weights"], found.order)[found.chains].mean(axis=(0, 1))
    weights = (outcome.point or {}).get("weights", weights)
    gains = np.zeros(shape)

    if not joint.weights.infinite:
        reported = np.ones(joint.size, dtype=bool)
    elif data is None:
        counts = outcome.stats.counts
        reported = counts > min(1 + LEAST_SIZE, counts.max() / 2)
    else:
        draws = reordered(draws, found.order, joint.dims)
        aligned = _aligned(job, resolved, draws, found.chains, outcome.factor)
        reported = lasting_clusters(aligned, *data.reference_rows)
        while not resolved.model.textual:  # the rows of one that is dropped change the others
            clusters = _structure(resolved, aligned, reported, data).clusters()
            if (clusters == reported).all():
                break
            reported = clusters
        every = _every_draw(job, resolved, draws)
        gains = handed_over(every, aligned, reported, *data.reference_rows).reshape(shape)
        shares = normalised(draws["weights"] * reported) + gains
        if job.is_sampler or gains.any():
            weights = np.where(reported, shares[found.chains].mean(axis=(0, 1)), weights)
    places = by_falling_weight(weights + reported, groups)
    return found._replace(order=found.order[..., places]), int(reported.sum()), gains[..., places]


def _aligned(
    job: Job, resolved: ResolvedMixture, draws: Variables, chains: np.ndarray, factor: tuple
) -> Ensemble:
    """Enough of the aligned draws of some chains to classify rows by."""
    length = draws["weights"].shape[1]
    places, steps = np.divmod(evenly(len(chains) * length, CLASSIFYING_DRAWS), length)
    chosen = {name: draws[name][chains[places], steps][None] for name in resolved.dims}
    return Ensemble.of(resolved, job.dtype, chosen, PredictiveFactor.of(resolved, factor))


def _every_draw(job: Job, resolved: ResolvedMixture, draws: Variables) -> Ensemble:
    return Ensemble.of(resolved, job.dtype, {name: draws[name] for name in resolved.dims})


def _with_blank_rows(
    job: Job, resolved: ResolvedMixture, draws: Variables, labels: np.ndarray, data: MixtureData
) -> np.ndarray:
    """Give the rows that the sampler never saw their place among the labels of each draw."""
    whole = np.empty((*labels.shape[:2], data.num_user_rows), labels.dtype)
    is_counted = np.isin(np.arange(data.num_user_rows), cast(np.ndarray, data.counted))
    whole[..., is_counted] = labels
    rng = np.random.default_rng(job.seed)
    blank = blank_labels(_every_draw(job, resolved, draws), data.blank_cases, rng)
    whole[..., ~is_counted] = blank.reshape(*labels.shape[:2], -1)
    return whole


def _as_one_draw(params: Variables, draws: Variables, joint: Joint) -> Variables:
    """The first draw, with the estimates for the components that are reported."""
    point = {name: np.array(draws[name][:1, :1]) for name in joint.dims}
    for name, value in params.items():
        point[name][0, 0, : len(value)] = value
    return point


def _structure(
    resolved: ResolvedMixture, aligned: Ensemble, reported: np.ndarray, data: MixtureData
) -> Structure:
    has_groups = resolved.model.groups is not None
    num_rows = by_row(data.values, data.weight).sum() if has_groups else data.total_weight
    components = Components(aligned, num_rows)
    return Structure(resolved, components, reported, *data.reference_rows)


def _model_findings(
    job: Job,
    joint: Joint,
    outcome: Outcome,
    params: Variables,
    order: np.ndarray,
    data: MixtureData | None,
) -> list[Finding]:
    """Components that are empty or degenerate, and a truncation that binds."""
    num_rows = data.total_weight if data else outcome.stats.counts.sum()
    if job.approach == "point":
        degenerate = np.broadcast_to(outcome.degenerate, joint.size)[order]
        findings = convergence.component_findings(degenerate, params["weights"] * num_rows)
        return _swamped_columns(data) + findings if data and degenerate.any() else findings
    if not (joint.weights.infinite and demands_of(job.scheme).truncates):
        return []
    expected = outcome.stats.counts if outcome.stats else outcome.variables["weights"] * num_rows
    return convergence.truncation_findings(outcome.variables.get("sizes", expected), job.is_sampler)


def _swamped_columns(data: MixtureData) -> list[Finding]:
    """Name the columns in which the floor on a variance is too high for their ordinary cells."""
    cells = cells_of(data.reference_rows[0])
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


def _other_chains(joint: Joint, draws: Variables, chains: np.ndarray) -> list[np.ndarray]:
    """The mean topics of each chain but the first of `chains`."""
    values, relevance = cluster_draws(joint, draws, joint.size)["topics"]
    others = [chain for chain in range(len(values)) if chain != chains[0]]
    return [np.average(values[chain], 0, relevance[chain]) for chain in others]


def judge_chains(
    joint: Joint,
    draws: Variables,
    size: int,
    objective: np.ndarray,
    chains: np.ndarray,
    settings: Settings,
) -> tuple[list[Mixing], list[Finding]]:
    """How well aligned draws have mixed, if estimates are to come from `chains`."""
    draws = {name: value for name, value in draws.items() if name != SHARES}  # they hide a cut
    quantities = {"log likelihood": objective}
    quantities |= {name: value for name, value in draws.items() if value.ndim == 2}
    quantities |= {name: own for name, (own, _) in cluster_draws(joint, draws, size).items()}
    mixing = convergence.mixing_of(quantities)
    if len(chains) < len(objective):
        return mixing, [convergence.DIFFERENT_MODES]
    return mixing, convergence.mixing_findings(mixing, objective, settings)


def topic_spread(
    joint: Joint, draws: Variables, topics: np.ndarray, chains: np.ndarray
) -> np.ndarray:
    """The posterior standard deviation of each word's probability."""
    values, relevance = cluster_draws(joint, draws, len(topics))["topics"]
    return np.average((values[chains] - topics) ** 2, (0, 1), relevance[chains]) ** 0.5


def averaged_again(fit: AnyFit) -> AnyFit:
    """A sampler's fit whose draws were relabelled, with its means and its checks made anew."""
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
    converged = not any(
        one.serious for one in findings if one in fresh or one.kind == "divergences"
    )
    details = replace(details, mixing=tuple(mixing), findings=findings, text=text)
    return replace(fit, params=joint.with_matrices(params), converged=converged, details=details)
