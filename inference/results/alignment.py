"""Undoing label switching, and telling it apart from chains that sit in different modes.

Components are matched by their profiles. In `fit` a profile is a component's responsibilities for
some reference rows, never its parameters. That needs no knowledge of the family, and still works
when clusters share a coordinate.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

from ...models.core.components import Dims, all_taken
from ...models.core.prior import Variables
from ..runtime.cores import num_cores
from ..runtime.devices import default_device
from .subsets import evenly

NUM_REFERENCE_ROWS = 256
_NUM_REFERENCE_DRAWS = 100
CONTRASTS = "weight_coefficients"
"""The variable that is stated against component 0, whichever component takes that place."""

Profiles = Callable[[np.ndarray], Iterator[np.ndarray]]
"""It takes numbers of draws, counted chain by chain, and yields what describes their components:
consecutive blocks of draws by K by any length."""


class Alignment(NamedTuple):
    order: np.ndarray  # chain, draw, K: the raw component that takes each place
    chains: np.ndarray  # those to average: all, or only the best if modes differ
    different_modes: bool


def pivot_of(log_likelihood: np.ndarray) -> int:
    """Number the best draw of the best chain. The argument is chains by draws."""
    best = log_likelihood.mean(axis=1).argmax()
    return int(best * log_likelihood.shape[1] + log_likelihood[best].argmax())


def align(
    profiles_of: Profiles,
    log_likelihood: np.ndarray,
    groups: np.ndarray,
    num_rounds: int = 3,
    link: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Alignment:
    """Permute each draw, within `groups`, to be closest to a reference.

    The reference is the pivot and then, `num_rounds` times, the mean of the best chain's permuted
    draws (Stephens 2000). The loss is squared, or Kullback and Leibler's if `link` is the log.
    """
    num_chains, num_draws = log_likelihood.shape
    pivot = pivot_of(log_likelihood)
    best = pivot // num_draws
    reference = next(profiles_of(np.full(2, pivot)))[0]
    sample = best * num_draws + evenly(num_draws, _NUM_REFERENCE_DRAWS)
    profiles = np.concatenate(list(profiles_of(sample)))
    for _ in range(num_rounds):
        reference = permute(profiles, match(profiles, link(reference), groups)).mean(axis=0)

    @jax.default_device(default_device())  # which the threads would not know
    def aligned(chain: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Return a chain's order, and the means of its permuted profiles and of their squares."""
        orders = []
        total = np.zeros(reference.shape)
        square = 0.0
        for profiles in profiles_of(chain * num_draws + np.arange(num_draws)):
            orders.append(match(profiles, link(reference), groups))
            profiles = permute(profiles, orders[-1])
            total += profiles.sum(axis=0)
            square += np.einsum("skn,skn->", profiles, profiles)
        return np.concatenate(orders, dtype=np.int32), total / num_draws, square / num_draws

    with ThreadPoolExecutor(num_cores()) as pool:
        by_chain = pool.map(aligned, range(num_chains))
        order, means, squares = map(np.stack, zip(*by_chain, strict=True))

    spreads = squares - (means**2).sum(axis=(1, 2))
    # The constant, a quarter of one row, keeps rounding from parting chains that never vary.
    apart = ((means - means[best]) ** 2).sum(axis=(1, 2)) > 2 * (spreads + spreads[best]) + 0.25
    levels = log_likelihood.mean(axis=1)
    noise = log_likelihood.var(axis=1)
    apart |= (levels - levels[best]) ** 2 > 4.5 * (noise + noise[best]) + 1
    chains = np.array([best]) if apart.any() else np.arange(num_chains)
    return Alignment(order, chains, bool(apart.any()))


def match(profiles: np.ndarray, reference: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Find the permutation of each draw's profiles (S, K, N) that best overlaps the reference."""
    overlaps = np.where(groups[:, None] == groups, reference @ profiles.mT, -np.inf)
    return np.array([linear_sum_assignment(overlap, maximize=True)[1] for overlap in overlaps])


def permute(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Reorder the axis of `values` that is the last of `order`; those before it must agree."""
    leading = np.indices(order.shape, sparse=True)[:-1]
    return values[(*leading, order)]


def renamed(labels: np.ndarray, names: np.ndarray, in_place: bool = False) -> np.ndarray:
    """Give each draw's labels its own new names. Indexing all at once would take 8 bytes each.

    A label beyond the names, as of a topic that is too small to report, stays as it is.
    """
    result = labels if in_place else np.empty_like(labels)
    beyond = np.arange(names.shape[-1], int(labels.max(initial=0)) + 1)
    beyond = np.broadcast_to(beyond, (*names.shape[:-1], len(beyond)))
    names = np.concatenate([names, beyond], axis=-1).astype(labels.dtype)
    for draw in np.ndindex(labels.shape[:-1]):
        result[draw] = names[draw].take(labels[draw])
    return result


def reordered(variables: Variables, order: np.ndarray, dims: Dims) -> Variables:
    """Put component ``order[..., k]`` in place k of each variable.

    Each variable has the leading axes of `order`, and then those that `dims` gives for its name.
    """
    moved = all_taken({name: np.asarray(value) for name, value in variables.items()}, order, dims)
    if "labels" in moved:
        moved["labels"] = renamed(moved["labels"], order.argsort())
    return against_first(moved)


def against_first(variables: Variables) -> Variables:
    """State the contrasts against the first component again, after the components have moved."""
    if CONTRASTS not in variables:
        return variables
    return variables | {CONTRASTS: variables[CONTRASTS] - variables[CONTRASTS][..., :1, :]}


def by_falling_weight(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Find the order that sorts each group of exchangeable components within its own places."""
    order = np.arange(len(weights))
    for group in np.unique(groups):
        places = np.flatnonzero(groups == group)
        order[places] = places[np.argsort(-weights[places], kind="stable")]
    return order
