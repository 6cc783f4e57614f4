"""Linear response: the spread that a mean-field factor leaves out (Giordano et al. 2015).

The factor's spread V is that of the parameters given the labels, the missing cells and whatever
else the rows hide. The posterior's is (I - J)⁻¹ V, where J is the Jacobian of one pass of ``vb`` at
its optimum. An eigenvalue λ of J is the share of the information that is hidden in its direction.

Random changes g of the rows' weights move one pass with the variance (1 - λ) V. So the vectors
(I - J)⁻¹ g - (I - J) g, added to the factor's draws, give standard deviations from 0.96 to 1.07 of
the posterior's, whatever λ is. J is applied by finite differences and inverted on a Krylov space,
so no family needs a derivative, and the cost does not grow with the number of parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ....data.advice import argument
from ....models.core.components import all_taken
from ....models.core.prior import Variables, runs_on_host
from ....models.families.hierarchical.prior import (
    for_response,
    given_hyperparameters,
    without_hyperprior,
)
from ....models.joint import Joint
from ....models.mixture import ResolvedMixture
from ....models.numerics.backend import control, xp
from ....models.numerics.batching import mapped
from ....models.weights.logit import Population, over
from ...results.convergence import Finding
from ...runtime.compiling import jit
from ...runtime.precision import exactly
from ..blocking import blocked_problem
from ..optimisers.factor import factor_means, factor_pass
from ..prepared import MixtureData
from ..problem import MixtureProblem, pass_at, soft


class Effort(NamedTuple):
    num_vectors: int
    num_directions: int  # of the Krylov space
    seconds: float  # of a pass, beyond which a sample of the rows stands in for all


# Among many parameters, the inverse finds a slow direction only after J is applied about six times.
ROUGH = Effort(8, 48, 0.004)
_THOROUGH = Effort(24, 144, 0.02)
_FEW_PARAMETERS = 96  # which the space holds whole, so that further vectors cost one pass each
_MOST_VECTORS = 128
_FEWEST_CASES = 4096
_STEP = 0.02  # standard deviations. A smaller one would magnify the rounding of tight clusters
_NEGLIGIBLE = 0.03  # of a new direction's length, against that of the one which led to it
_RIDGE = 1e-3  # which bounds the spread where the likelihood is flat
_STEPS_TO_SETTLE = 3
_MOST_HALVINGS = 4
_LEAST_ROWS = 0.5  # of a component that has any say
_SLIGHT = 1.05
MUCH = 1.5


def narrowness(data: MixtureData, draws: Variables) -> float:
    """Estimate the most by which the standard deviation of a variable's draws is too small."""
    return _largest_ratio(data, draws, _deviations(data, draws, ROUGH))


def _largest_ratio(data: MixtureData, draws: Variables, extra: Variables) -> float:
    sizes = draws["weights"][0].mean(axis=0) * data.total_weight
    ratios = [1.0]
    for name, deviations in extra.items():
        variances = draws[name][0].var(axis=0)
        varies = variances > (1e-9 * draws[name][0, 0]) ** 2  # a point estimate claims no interval
        is_judged = varies.T & (sizes > 10 * _LEAST_ROWS)
        if is_judged.any():
            shares = (deviations**2).sum(axis=0).T[is_judged] / variances.T[is_judged]
            ratios.append((1 + shares.max()) ** 0.5)
    return float(max(ratios))


def narrow_findings(data: MixtureData, draws: Variables) -> list[Finding]:
    if (ratio := narrowness(data, draws)) < MUCH:
        return []
    cause = (
        "The variational intervals are much too narrow, since the components overlap or cells are "
        f"missing: some should be about {ratio:.1f} times as wide."
    )
    remedy = argument(
        "Leave the method out, or give vb linear_response=True.", "Leave out --method."
    )
    return [Finding("narrow intervals", cause, remedy, False)]


def widened(data: MixtureData, draws: Variables, rng: np.random.Generator) -> Variables:
    """Add what they lack to a factor's draws, which are one chain in the data's units."""
    deviations = _deviations(data, draws, ROUGH)
    if _largest_ratio(data, draws, deviations) < _SLIGHT:
        return draws
    resolved = data.resolved.with_slots(draws["weights"].shape[2])
    num_used = int((draws["weights"][0].mean(axis=0) * data.total_weight > 1).sum())
    if data.costs.of_update(num_used) < _THOROUGH.seconds:  # which no sample of rows shortens
        num_parameters = resolved.joint.num_parameters() * num_used / resolved.joint.size
        count = _MOST_VECTORS if num_parameters <= _FEW_PARAMETERS else _THOROUGH.num_vectors
        deviations = _deviations(data, draws, _THOROUGH._replace(num_vectors=count))
    noise = rng.normal(size=(draws["weights"].shape[1], len(deviations["weights"])))
    extra = {name: np.tensordot(noise, one, 1) for name, one in deviations.items()}

    # A component whose draw has left its support is moved half as far.
    shares = np.ones(draws["weights"].shape[1:])
    pending = np.arange(len(shares))

    def moved(chosen: Any) -> Variables:
        steps = {name: (one[chosen].T * shares[chosen].T).T for name, one in extra.items()}
        return {name: one[0, chosen] + steps.get(name, 0) for name, one in draws.items()}

    for turn in range(_MOST_HALVINGS + 1):
        is_valid = _are_valid(resolved, data, moved(pending))
        shares[pending] *= np.where(is_valid, 1, 0.5 * (turn < _MOST_HALVINGS))
        if not len(pending := pending[~is_valid.all(axis=1)]):
            break
    wider = moved(slice(None))
    wider["weights"] /= wider["weights"].sum(axis=1, keepdims=True)
    return {name: one[None] for name, one in wider.items()}


def _deviations(data: MixtureData, draws: Variables, effort: Effort) -> Variables:
    """Return terms whose products sum to the missing covariance, for the components' variables."""
    means = {name: one[0].mean(axis=0) for name, one in draws.items()}
    size = len(means["weights"])
    resolved = data.resolved
    used = np.arange(size)
    if resolved.model.weights.infinite:  # its components are in order of size
        used = used[
            : max(np.flatnonzero(means["weights"] * data.total_weight > 2)[-1:].sum() + 1, 2)
        ]
        resolved = resolved.with_slots(len(used))
    rng = np.random.default_rng(0)
    per_case = data.costs.of_row(len(used)) * len(data.cases.cells) / len(data.cases)
    cases, weight = data.sample(rng, max(int(effort.seconds / per_case), _FEWEST_CASES))
    scale = data.total_weight / weight.sum()
    ridge = _RIDGE if scale < 1 + 1e-9 else len(cases) ** -0.5  # the error of J in a sample
    means = resolved.in_working_units(all_taken(means, used, resolved.dims))
    with exactly():
        on_host = runs_on_host(resolved.joint)
        problem = blocked_problem(resolved, cases, weight * scale, on_host=on_host, may_sort=True)[
            0
        ]
        problem, factor = jax.device_get(_settled(problem, means))
        weights = np.asarray(problem.weight)
        start, rebuilt = _flattened(factor)

        def stepped(point: np.ndarray, weight: np.ndarray = weights) -> np.ndarray:
            return _flattened(_stepped(problem, rebuilt(point), weight))[0]

        signs = (rng.choice([-_STEP, _STEP], weights.shape) for _ in range(effort.num_vectors))
        nudged = (np.maximum(weights + sign * weights**0.5, 0) for sign in signs)
        base = stepped(start)
        moves = np.nan_to_num([(stepped(start, one) - base) / _STEP for one in nudged])
        units = np.sqrt((moves**2).mean(axis=0)) + 1e-7 * np.abs(base) + 1e-100
        length = _STEP * (moves / units).std() * len(units) ** 0.5

        def jacobian(direction: np.ndarray) -> np.ndarray:
            change = stepped(start + length * units * direction) - base
            return np.nan_to_num(change / (length * units))

        extra = _amplified(moves / units, jacobian, effort.num_directions, ridge) * units
        steps = _STEP / np.maximum(np.abs(extra / units).max(axis=1), 1)
        points = [start, *(start + steps[:, None] * extra)]
        each = [jax.device_get(_means_over(problem, rebuilt(point))) for point in points]
    moved = {name: np.array([one[name] for one in each]) for name in each[0]}
    moved = resolved.in_data_units(moved | {n: v[None] for n, v in means.items() if n not in moved})
    deviations = {}
    for name in each[0]:
        if resolved.dims[name][:1] == ("component",):
            with np.errstate(invalid="ignore"):
                slopes = ((moved[name][1:] - moved[name][0]).T / steps).T / len(steps) ** 0.5
            deviations[name] = np.zeros((len(steps), size, *slopes.shape[2:]))
            deviations[name][:, used] = np.where(np.isfinite(slopes), slopes, 0)
    return deviations


def _amplified(
    moves: np.ndarray, jacobian: Callable[[np.ndarray], np.ndarray], most: int, ridge: float
) -> np.ndarray:
    """Return (I - J)⁻¹ g - (I - J) g for each line g, with the inverse by block GMRES."""
    basis = images = np.zeros((0, moves.shape[1]))
    block = moves / (np.linalg.norm(moves) / len(moves) ** 0.5 or 1)
    while len(basis) < most:
        block = block - block @ basis.T @ basis
        _, lengths, directions = np.linalg.svd(block, full_matrices=False)
        if not len(directions := directions[lengths > _NEGLIGIBLE][: most - len(basis)]):
            break
        block = np.array([jacobian(one) for one in directions])
        basis = np.vstack([basis, directions])
        images = np.vstack([images, (1 + ridge) * directions - block])
    if not len(basis):
        return 0 * moves
    return np.linalg.lstsq(images.T, moves.T)[0].T @ basis - moves @ basis.T @ images


def _flattened(factor: Joint) -> tuple[np.ndarray, Callable[[np.ndarray], Joint]]:
    leaves, structure = jax.tree.flatten(factor)
    shapes = list(map(np.shape, leaves))
    edges = np.cumsum(list(map(np.size, leaves)))[:-1]

    def rebuilt(point: np.ndarray) -> Joint:
        return jax.tree.unflatten(structure, map(np.reshape, np.split(point, edges), shapes))

    return np.concatenate(list(map(np.ravel, leaves)), dtype=float), rebuilt


@jit()
def _settled(problem: MixtureProblem, means: dict[str, Array]) -> tuple[MixtureProblem, Joint]:
    """Find the factor of these rows. Of the hyperparameters, only the scale follows it."""
    params = problem.joint.parameters(means)
    stats = pass_at(problem, params, soft).stats
    family = for_response(given_hyperparameters(problem.joint.family, params.family))
    problem = problem._replace(joint=problem.joint.replace(family=family))
    factor = _stepped(problem, problem.joint.variational_update(stats, None), problem.weight)

    def step(_: Array, factor: Joint) -> Joint:
        return _stepped(problem, factor, problem.weight)

    return problem, control.fori_loop(0, _STEPS_TO_SETTLE, step, factor)


@jit()
def _stepped(problem: MixtureProblem, factor: Joint, weight: Array) -> Joint:
    joint = problem.joint
    if problem.covariates is not None:
        joint = over(joint, Population(problem.covariates[None], weight[None]))
    stats = factor_pass(problem._replace(weight=weight), factor).stats
    return joint.variational_update(stats, factor)


@jit()
def _means_over(problem: MixtureProblem, factor: Joint) -> dict[str, Array]:
    return factor_means(over(factor, getattr(problem.joint.weights, "population", None)))


def _are_valid(resolved: ResolvedMixture, data: MixtureData, draws: Variables) -> np.ndarray:
    """Mark each draw's components that lie inside their support."""
    row = data.cases.cells[:1]
    joint = resolved.working.with_missing(row).replace(on_host=runs_on_host(resolved.joint))
    with exactly():
        marks = _inside(joint, resolved.in_working_units(draws), resolved.units.apply(row))
    return np.asarray(marks) & (draws["weights"] >= 0)


@jit()
def _inside(joint: Joint, draws: dict[str, Array], row: Array) -> Array:
    """Outside its support, a variable scores no row or does not come back from its parameters."""
    family = without_hyperprior(joint.family)
    cells = family.encode(row)

    def of_draw(draw: dict[str, Array]) -> Array:
        params = family.parameters(draw)
        marks = xp.isfinite(family.log_likelihood(params, cells)[:, 0])
        for name, value in family.variables(params).items():
            is_same = (xp.sign(value) == xp.sign(draw[name])) | (xp.abs(draw[name] - value) < 1e-12)
            marks = marks & is_same.reshape(len(marks), -1).all(axis=1)
        return marks

    return mapped(of_draw, {name: draws[name] for name in family.dims})
