"""Undoing label switching, and telling it apart from chains that sit in different modes.

`fit` compares components by the rows that they claim, never by their parameters. That needs no
knowledge of the family, and still works when clusters share a coordinate.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .prediction import Ensemble, evenly

NUM_PROBES = 256
_NUM_REFERENCE_DRAWS = 100

Claims = Callable[[np.ndarray], Iterator[np.ndarray]]
"""From numbers of draws, counted chain by chain, to what describes their components: consecutive
blocks of draws by K by any length."""


class Alignment(NamedTuple):
    order: np.ndarray  # chain, draw, K: the raw component that takes each place
    chains: np.ndarray  # those to average: all, or only the best if modes differ
    different_modes: bool


def pivot_of(log_likelihood: np.ndarray) -> int:
    """The number of the best draw of the best chain. The argument is chains by draws."""
    best = log_likelihood.mean(axis=1).argmax()
    return int(best * log_likelihood.shape[1] + log_likelihood[best].argmax())


def align(
    claims_of: Claims,
    log_likelihood: np.ndarray,
    groups: np.ndarray,
    num_rounds: int = 3,
    link: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Alignment:
    """Permute each draw, within `groups`, to be closest to a reference.

    The reference is the pivot and then, `num_rounds` times, the mean of the best chain's permuted
    draws (Stephens 2000). The loss is squared, or Kullback and Leibler's if `link` is the log.
    """
    (num_chains, num_draws), pivot = log_likelihood.shape, pivot_of(log_likelihood)
    best, reference = pivot // num_draws, next(claims_of(np.full(2, pivot)))[0]
    sample = best * num_draws + evenly(num_draws, _NUM_REFERENCE_DRAWS)
    claims = np.concatenate(list(claims_of(sample)))
    for _ in range(num_rounds):
        reference = permute(claims, match(claims, link(reference), groups)).mean(axis=0)

    order, done = np.empty((log_likelihood.size, len(groups)), dtype=np.int32), 0
    means, squares = np.zeros((num_chains, *reference.shape)), np.zeros(num_chains)
    for claims in claims_of(np.arange(len(order))):
        numbers, done = done + np.arange(len(claims)), done + len(claims)
        order[numbers] = match(claims, link(reference), groups)
        claims, chains = permute(claims, order[numbers]), numbers // num_draws
        for chain in np.unique(chains):
            own = claims[chains == chain]
            means[chain] += own.sum(axis=0) / num_draws
            squares[chain] += np.einsum("skn,skn->", own, own) / num_draws

    spreads = squares - (means**2).sum(axis=(1, 2))
    # The constant, a quarter of one row, keeps rounding from parting chains that never vary.
    apart = ((means - means[best]) ** 2).sum(axis=(1, 2)) > 2 * (spreads + spreads[best]) + 0.25
    levels, noise = log_likelihood.mean(axis=1), log_likelihood.var(axis=1)
    apart |= (levels - levels[best]) ** 2 > 4.5 * (noise + noise[best]) + 1
    chains = np.array([best]) if apart.any() else np.arange(num_chains)
    return Alignment(order.reshape(num_chains, num_draws, -1), chains, bool(apart.any()))


def membership_claims(draws: Ensemble, log_likelihood: np.ndarray, values: np.ndarray) -> Claims:
    """Each component's probability for some probe rows."""
    probes = _probes(draws.take(np.full(2, pivot_of(log_likelihood))), values)
    return lambda numbers: (found for *_, found in draws.take(numbers).scores(probes))


def _probes(pivot: Ensemble, values: np.ndarray) -> np.ndarray:
    """Rows taken from the pivot's clusters in turn, so that small clusters have their say."""
    rows = values[np.random.default_rng(0).choice(len(values), min(len(values), 2**15), False)]
    # In the batches in which the probes are scored, which saves compiling another.
    labels = np.concatenate(
        [pivot.labels(rows[i : i + NUM_PROBES]) for i in range(0, len(rows), NUM_PROBES)]
    )
    by_label = np.argsort(labels, kind="stable")
    rows, labels = rows[by_label], labels[by_label]
    turn = np.arange(len(labels)) - np.searchsorted(labels, labels)
    return rows[np.argsort(turn, kind="stable")[:NUM_PROBES]]


def match(claims: np.ndarray, reference: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each draw's claims (S, K, N), the permutation that best overlaps the reference."""
    overlaps = np.where(groups[:, None] == groups, reference @ claims.mT, -np.inf)
    return np.array([linear_sum_assignment(overlap, maximize=True)[1] for overlap in overlaps])


def permute(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Reorder the axis of `values` that is the last of `order`; those before it must agree."""
    leading = np.indices(order.shape, sparse=True)[:-1]
    return values[(*leading, order)]


def renamed(labels: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Each draw's labels under its own new names. Indexing all at once would take 8 bytes each."""
    result = np.empty_like(labels)
    for draw in np.ndindex(labels.shape[:-1]):
        result[draw] = names[draw].take(labels[draw])
    return result


def by_falling_weight(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The order that sorts each group of exchangeable components within its own places."""
    order = np.arange(len(weights))
    for group in np.unique(groups):
        places = np.flatnonzero(groups == group)
        order[places] = places[np.argsort(-weights[places], kind="stable")]
    return order
