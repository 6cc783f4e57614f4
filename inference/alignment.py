"""Undoing label switching, and telling it apart from chains that sit in different modes.

Components are compared by the rows that they claim, never by their parameters. That needs no
knowledge of the family, and still works when clusters share a coordinate.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .prediction import Ensemble, evenly

_NUM_PROBES = 256
_NUM_REFERENCE_DRAWS = 100


class Alignment(NamedTuple):
    order: np.ndarray  # chain, draw, K: the raw component that takes each place
    chains: np.ndarray  # those to average: all, or only the best if modes differ
    different_modes: bool


def align(
    draws: Ensemble, log_likelihood: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> Alignment:
    """Permute each draw, within `groups`, to be closest to the best chain's mean memberships.

    This is Stephens's (2000) algorithm under squared loss, on a sample of probe rows. The
    draws are listed chain by chain, and `log_likelihood` is chains by draws.
    """
    num_chains, num_draws = log_likelihood.shape
    best = int(log_likelihood.mean(axis=1).argmax())
    pivot = draws.take(np.full(2, best * num_draws + log_likelihood[best].argmax()))
    probes = _probes(pivot, values)
    reference = pivot.memberships(probes).T
    sample = draws.take(best * num_draws + evenly(num_draws, _NUM_REFERENCE_DRAWS))
    claims = np.concatenate([found for *_, found in sample.scores(probes)])
    for _ in range(3):
        reference = permute(claims, match(claims, reference, groups)).mean(axis=0)

    order = np.empty((len(draws), len(groups)), dtype=np.int32)
    means, squares = np.zeros((num_chains, *reference.shape)), np.zeros(num_chains)
    for chunk, _, _, claims in draws.scores(probes):
        order[chunk] = match(claims, reference, groups)
        claims, chains = (
            permute(claims, order[chunk]),
            np.arange(chunk.start, chunk.stop) // num_draws,
        )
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


def _probes(pivot: Ensemble, values: np.ndarray) -> np.ndarray:
    """Rows taken from the pivot's clusters in turn, so that small clusters have their say."""
    rows = values[np.random.default_rng(0).choice(len(values), min(len(values), 2**15), False)]
    labels = pivot.labels(rows)
    by_label = np.argsort(labels, kind="stable")
    rows, labels = rows[by_label], labels[by_label]
    turn = np.arange(len(labels)) - np.searchsorted(labels, labels)
    return rows[np.argsort(turn, kind="stable")[:_NUM_PROBES]]


def match(claims: np.ndarray, reference: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each draw's memberships (S, K, N), the permutation that best overlaps the reference."""
    overlaps = np.where(groups[:, None] == groups, reference @ claims.mT, -np.inf)
    return np.array([linear_sum_assignment(overlap, maximize=True)[1] for overlap in overlaps])


def permute(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Reorder the axis of `values` that is the last of `order`; those before it must agree."""
    leading = np.indices(order.shape, sparse=True)[:-1]
    return values[(*leading, order)]


def by_falling_weight(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The order that sorts each group of exchangeable components within its own places."""
    order = np.arange(len(weights))
    for group in np.unique(groups):
        places = np.flatnonzero(groups == group)
        order[places] = places[np.argsort(-weights[places], kind="stable")]
    return order
