"""The density of a few rows given each of their partitions, with all parameters integrated out.

Hyperparameters have no closed form, and are integrated by adaptive importance sampling.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from scipy import sparse
from scipy.special import logsumexp, softmax

from ...data.table import Values
from ...models.core.cases import Cases
from ...models.core.handlers import exclusive_handlers
from ...models.families.family import Family
from ...models.families.hierarchical.prior import given_hyperparameters, hyperparameters, learns
from ...models.families.steps import first
from ...models.mixture import ResolvedMixture
from ..runtime.compiling import jit
from ..runtime.precision import exactly
from .blocking import blocked_problem
from .problem import MixtureProblem, label_statistics

_NUM_ROUNDS = 6  # in which the proposal is fitted, each with an eighth of the final draws
_MOST_DRAWS = 2**15
_MOST_MARGINALS = 2**22
_DRAWS_AT_ONCE = 64
_PROPOSAL_DOF = 5


class Evidence(NamedTuple):
    log_joints: np.ndarray  # of each partition and the rows
    num_effective_draws: float = np.inf  # of the hyperparameters


def evidence_of(
    resolved: ResolvedMixture, values: Values, partitions: np.ndarray, log_priors: np.ndarray
) -> Evidence:
    """Score each partition of the rows, given its log prior probability."""
    log_priors = log_priors + resolved.log_jacobians(values).sum()
    with exactly():
        problem = blocked_problem(resolved, Cases(values))[0]
        if not learns(problem.joint):
            marginals = _of_partitions(problem.joint.family, problem, partitions)
            return Evidence(log_priors + np.asarray(marginals))
        return _integrated(problem, partitions, log_priors)


def _integrated(
    problem: MixtureProblem, partitions: np.ndarray, log_priors: np.ndarray
) -> Evidence:
    centre = np.asarray(_position(problem.joint.family))
    marginals, cost = _marginals_at(problem, partitions, centre)
    num_draws = int(np.clip(_MOST_MARGINALS // cost, 8 * _DRAWS_AT_ONCE, _MOST_DRAWS))
    rng = np.random.default_rng(0)
    shape = np.eye(len(centre))
    for size in [num_draws // 8] * _NUM_ROUNDS + [num_draws]:
        size -= size % _DRAWS_AT_ONCE
        proposal = scipy.stats.multivariate_t(centre, shape, _PROPOSAL_DOF)
        draws = proposal.rvs(size, rng).reshape(size, -1)
        total = np.array(-np.inf)
        by_draw = []
        for positions in np.split(draws, size // _DRAWS_AT_ONCE):
            block = np.asarray(marginals(positions)) - proposal.logpdf(positions)[:, None]
            block = np.nan_to_num(log_priors + block, nan=-np.inf, posinf=-np.inf)
            total = np.logaddexp(total, logsumexp(block, axis=0))
            by_draw.append(logsumexp(block, axis=1))
        weights = softmax(np.concatenate(by_draw))
        effective = 1 / (weights @ weights)
        trust = effective / (effective + len(centre))  # a few draws say little of a covariance
        centre = centre + trust * (weights @ draws - centre)
        shape = shape + trust * ((draws - centre).T * weights @ (draws - centre) - shape)
    return Evidence(total - np.log(size), effective)


def _marginals_at(
    problem: MixtureProblem, partitions: np.ndarray, centre: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """Return a function from positions to log densities by partition, and its cost in marginals.

    Unless the components share a parameter, a partition's is a sum over its clusters, and there
    are far fewer of those than partitions.
    """
    size = partitions.shape[1]
    bits = 2 ** np.arange(size)
    clusters = bits @ (partitions[:, :, None] == np.arange(size))
    subsets = (np.arange(2**size)[:, None] & bits > 0).astype(int)
    places = (np.repeat(np.arange(len(partitions)), size), clusters.ravel())
    sums = sparse.csr_array(
        ((clusters > 0).ravel().astype(float), places), (len(partitions), len(subsets))
    )
    summed = sums[[-1]] @ np.asarray(_of_subsets(problem, subsets, centre[None])[0])[0]
    whole = _of_partitions(problem.joint.family, problem, partitions[-1:])
    if not np.allclose(summed, whole, rtol=1e-10):
        return partial(_of_all, problem, partitions), partitions.size

    def marginals(positions: np.ndarray) -> np.ndarray:
        by_subset, log_priors = jax.device_get(_of_subsets(problem, subsets, positions))
        return (sums @ by_subset.T).T + log_priors[:, None]

    return marginals, len(subsets)


@exclusive_handlers()
def _hyperpriors(family: Family) -> dict:
    with handlers.block():
        trace = handlers.trace(handlers.seed(family.sites, 0)).get_trace()
    return {name: trace[name]["fn"] for name in hyperparameters(family)}


def _unconstrained(family: Family) -> tuple[Array, Callable]:
    priors = _hyperpriors(family)
    values = hyperparameters(family)
    return ravel_pytree(
        {name: biject_to(priors[name].support).inv(values[name]) for name in priors}
    )


@jit()
def _position(family: Family) -> Array:
    return _unconstrained(family)[0]


@exclusive_handlers()
def _at(family: Family, position: Array) -> tuple[Family, Array]:
    """Return the family at these unconstrained hyperparameters, and their log prior density."""
    free = _unconstrained(family)[1](position)
    values = {}
    log_prior = jnp.zeros(())
    for name, prior in _hyperpriors(family).items():
        transform = biject_to(prior.support)
        values[name] = transform(free[name])
        log_prior += prior.log_prob(values[name])
        log_prior += transform.log_abs_det_jacobian(free[name], values[name]).sum()
    with handlers.block():
        params = handlers.substitute(handlers.seed(family.sites, 0), values)()
    return given_hyperparameters(family, params), log_prior


@jit()
def _of_partitions(family: Family, problem: MixtureProblem, partitions: Array) -> Array:
    return lax.map(lambda z: family.log_marginal(label_statistics(problem, z).family), partitions)


@jit()
def _of_all(problem: MixtureProblem, partitions: Array, positions: Array) -> Array:
    def at(position: Array) -> Array:
        family, log_prior = _at(problem.joint.family, position)
        return _of_partitions(family, problem, partitions) + log_prior

    return lax.map(at, positions)


@jit()
def _of_subsets(problem: MixtureProblem, subsets: Array, positions: Array) -> tuple[Array, Array]:
    each = problem.joint.family.statistics(problem.rows.cells, subsets.astype(float))
    each = jax.tree.map(lambda leaf: leaf[:, None], each)

    def at(position: Array) -> tuple[Array, Array]:
        family, log_prior = _at(problem.joint.family, position)
        return lax.map(first(family).log_marginal, each), log_prior

    return lax.map(at, positions)
