"""From a scheme's outcome to a `Fit`: align, order, check, and return to the data's units."""

import jax
import numpy as np

from ..data.table import Table
from . import convergence
from .alignment import Alignment, align, by_falling_weight, permute
from .datatree import to_datatree
from .prediction import Ensemble
from .result import Details, Fit
from .scheme import Job, Outcome, Sampler, Scheme


def assemble(
    job: Job,
    scheme: Scheme,
    outcome: Outcome,
    table: Table,
    sample_weight: np.ndarray | None,
    concerns: list[str],
) -> Fit:
    bound = job.starts.bound
    joint, units = bound.working, bound.units
    draws = jax.tree.map(lambda value: value.astype(np.float64, copy=False), outcome.variables)
    _require_finite(job, [outcome.objective[..., -1], *draws.values()])
    sampled = isinstance(scheme, Sampler)
    kind = "sampler" if sampled else "variational" if "num_samples" in job.settings else "point"

    order, chains, different_modes = _ordered(job, outcome, draws, sampled)
    per_component = [name for name, dims in joint.dims.items() if "component" in dims]
    draws |= {name: permute(draws[name], order) for name in per_component}
    params = {name: draws[name][chains].mean(axis=(0, 1)) for name in joint.dims}
    for name, exact in (outcome.point or {}).items():
        exact = exact[order[0, 0]] if name in per_component else exact
        # A wide factor may have no mean, and then that of its draws must do.
        params[name] = np.where(np.isfinite(exact), exact, params[name])

    total_weight, offset = job.starts.weight.sum(), job.log_jacobian
    objective = outcome.objective.astype(np.float64) + offset
    posterior = joint.convert({name: draws[name] for name in joint.dims}, units.inverse)
    sample_stats = dict(outcome.sample_stats)
    if sampled:
        sample_stats |= {"data_log_likelihood": objective, "raw_component": order}
        if outcome.labels is not None:
            places = np.argsort(order, axis=2).astype(outcome.labels.dtype)
            posterior["labels"] = np.take_along_axis(places, outcome.labels, axis=2)
        quantities = [objective, *draws.values()]
        diverging = sample_stats.get("diverging")
        troubles = convergence.chain_troubles(quantities, different_modes, diverging)
        converged = not troubles
    else:
        troubles, converged = _search_troubles(job, outcome), outcome.converged
        if kind == "point":
            collapsed = np.broadcast_to(outcome.collapsed, joint.size)[order[0, 0]]
            troubles += convergence.component_troubles(collapsed, params["weights"] * total_weight)

    details = Details(
        bound=bound,
        named=table.named,
        num_rows=len(table),
        kind=kind,
        objective_name="log likelihood" if sampled else scheme.objective_name,
        settings=job.settings | {"seed": job.seed, "dtype": job.dtype},
        chains=chains,
        stats=jax.tree.map(lambda leaf: leaf[order[0, 0]], outcome.stats),
        optima=None if outcome.optima is None else outcome.optima + offset,
        runs=[jax.tree.leaves(run) for run in outcome.runs],
    )
    idata = to_datatree(bound, posterior, sample_stats, table.values.copy(), sample_weight)
    params = joint.convert(params, units.inverse)
    return Fit(job.method, idata, params, objective, converged, (*concerns, *troubles), details)


def _ordered(job: Job, outcome: Outcome, draws: dict[str, np.ndarray], sampled: bool) -> Alignment:
    """The alignment of the draws, with the components then sorted by weight."""
    bound, shape = job.starts.bound, draws["weights"].shape
    groups = bound.working.exchangeable_groups()
    found = Alignment(np.broadcast_to(np.arange(shape[2]), shape), np.array([0]), False)
    if sampled:
        flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
        ensemble = Ensemble(job.problem.joint, bound.units, job.dtype, flat)
        found = align(ensemble, outcome.objective, job.starts.values, groups)
    weights = permute(draws["weights"], found.order)[found.chains].mean(axis=(0, 1))
    weights = (outcome.point or {}).get("weights", weights)
    return found._replace(order=found.order[..., by_falling_weight(weights, groups)])


def _search_troubles(job: Job, outcome: Outcome) -> list[str]:
    if outcome.converged or job.settings["tol"] == 0:
        return []
    return [
        f"{job.method} had not converged after {job.settings['max_iter']} passes. Raise max_iter."
    ]


def _require_finite(job: Job, arrays: list[np.ndarray]) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        remedy = "Use dtype='float64'" if job.dtype == "float32" else "Try the default priors"
        raise FloatingPointError(
            f"{job.method} lost all precision in {job.dtype}, which happens when a prior or a "
            f"start is on a very different scale from the data. {remedy}."
        )
