"""Scoring and simulating with NumPy, which has no cheap loop over draws.

So the components of all the draws are taken as those of one large mixture. That is why a family
that `is_tied` comes here only with a single draw.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ....models.core.prior import Statistics, Variables
from ....models.families.family import Family
from ....models.numerics.backend import on_host, random, xp
from ....models.numerics.draws import categorical
from ..assignments import soft

Scorer = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From rows in working units to their log densities (S, N) and memberships (S, K, N)."""


def scorer_of(family: Family, variables: Variables) -> Scorer:
    """Components without weight cost next to nothing."""
    weights = variables["weights"]
    draws, components = used = np.nonzero(weights)
    plain: Any = family.without_hyperprior()  # which is given NumPy's arrays for JAX's
    with on_host():
        params = plain.parameters({name: variables[name][used] for name in plain.dims})
        is_new = variables["sizes"][used] == 0 if "sizes" in variables else np.zeros(0, bool)
        is_integrated = is_new.any() and plain.offers("log_predictive")
        base = family.base_measures(variables) if is_integrated else None

    def log_likelihoods(x: np.ndarray) -> np.ndarray:
        ready = plain.with_missing(np.isnan(x))
        cells = ready.encode(x)
        found = np.asarray(ready.log_likelihood(params, cells))
        if base is not None:
            new = base.with_missing(np.isnan(x)).log_predictive(cells)
            found[is_new] = np.broadcast_to(new, (len(weights), len(x)))[draws[is_new]]
        return found

    @on_host()
    def score(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = _by_completeness(log_likelihoods, x)
        scores += np.log(weights[used])[:, None]
        table = np.full((*weights.shape, len(x)), -np.inf)
        table[draws, components] = scores
        tops = table.max(axis=1)
        scores -= tops[draws]
        table.fill(0)
        table[draws, components] = np.exp(scores, out=scores)
        totals = table.sum(axis=1)
        table *= 1 / totals[:, None]
        return tops + np.log(totals), table

    return score


@on_host()
def likelihoods(family: Family, variables: Variables, x: np.ndarray) -> np.ndarray:
    """The log density of each row under each component of each draw: S by K by N."""
    plain: Any = family.without_hyperprior()
    shape = variables["weights"].shape
    flat = {name: variables[name].reshape(-1, *variables[name].shape[2:]) for name in plain.dims}
    params = plain.parameters(flat)

    def log_likelihoods(x: np.ndarray) -> np.ndarray:
        ready = plain.with_missing(np.isnan(x))
        return np.asarray(ready.log_likelihood(params, ready.encode(x)))

    return _by_completeness(log_likelihoods, x).reshape(*shape, len(x))


@on_host()
def factor_scorer_of(family: Family, weights: np.ndarray, stats: Statistics) -> Scorer:
    """For a variational factor, which has one member. Its empty components are all the prior.

    `family` is at the estimates of any hyperparameters. One component at a time stays in the cache.
    """
    posterior = family.without_hyperprior().condition(stats)
    flat = np.hstack([leaf.reshape(len(weights), -1) for leaf in jax.tree.leaves(stats)])
    used = np.flatnonzero(weights)
    sources = np.where(flat[used].any(axis=1), used, flat.any(axis=1).argmin())
    distinct, places = np.unique(sources, return_inverse=True)
    parts = [jax.tree.map(partial(_of_component, k, len(weights)), posterior) for k in distinct]

    def log_predictives(x: np.ndarray) -> np.ndarray:
        ready = [part.with_missing(np.isnan(x)) for part in parts]
        cells = ready[0].encode(x)
        return np.concatenate([part.log_predictive(cells) for part in ready])

    @on_host()
    def score(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = np.full((len(weights), len(x)), -np.inf)
        scores[used] = _by_completeness(log_predictives, x)[places] + np.log(weights[used, None])
        memberships, log_densities, _ = soft(xp.asarray(scores), xp.int32(0))
        return np.asarray(log_densities[None]), np.asarray(memberships[None])

    return score


def _of_component(k: int, size: int, leaf: np.ndarray) -> np.ndarray:
    return leaf[k : k + 1] if leaf.shape[:1] == (size,) else leaf


def _by_completeness(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Missing cells can make a row many times as dear, so the complete rows go by themselves."""
    is_complete = ~np.isnan(x).any(axis=1)
    if is_complete.all() or not is_complete.any():
        return function(x)
    whole = function(x[is_complete])
    found = np.empty((len(whole), len(x)))
    found[:, is_complete] = whole
    found[:, ~is_complete] = function(x[~is_complete])
    return found


@on_host()
def simulated(
    family: Family,
    variables: Variables,
    draws: np.ndarray,
    given: np.ndarray,
    rng_key: np.ndarray,
    labels: Any = None,
) -> np.ndarray:
    """A row from each of the numbered `draws`, in working units."""
    label_key, row_key = random.split(rng_key)
    shape = variables["weights"].shape
    if labels is None:
        labels = categorical(variables["weights"][draws].T, random.uniform(label_key, draws.shape))
    chosen, owners = np.unique(np.ravel_multi_index((draws, labels), shape), return_inverse=True)
    plain: Any = family.without_hyperprior()
    places = np.unravel_index(chosen, shape)
    params = plain.parameters({name: variables[name][places] for name in plain.dims})
    return np.asarray(plain.simulate(row_key, params, owners, given))
