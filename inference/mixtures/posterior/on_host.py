"""Scoring with NumPy, which has no cheap loop over draws.

So the components of all the draws are taken as those of one large mixture.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from ....models.core.columns import Units
from ....models.core.components import by_component
from ....models.core.prior import Statistics, Variables
from ....models.families.family import Family
from ....models.families.gaussian.normal import untied
from ....models.families.hierarchical.prior import base_measures, without_hyperprior
from ....models.families.missing import with_missing
from ....models.numerics.backend import on_host

Scorer = Callable[[np.ndarray], np.ndarray]
"""It scores rows in the data's units under each component of each draw: S by K by N."""


def draws_scorer(family: Family, variables: Variables, units: Units) -> Scorer:
    """If the draws hold ``sizes``, the parameters of empty components are integrated out."""
    shape = variables["weights"].shape
    plain = untied(without_hyperprior(family))
    flat = {name: variables[name].reshape(-1, *variables[name].shape[2:]) for name in plain.dims}
    is_new = variables["sizes"] == 0 if "sizes" in variables else np.zeros(shape, bool)
    with on_host():
        params = plain.parameters(flat)
        is_integrated = is_new.any() and plain.offers("log_predictive")
        base = base_measures(family, variables) if is_integrated else None

    def log_likelihoods(x: np.ndarray) -> np.ndarray:
        ready = with_missing(plain, np.isnan(x))
        cells = ready.encode(x)
        scores = ready.log_likelihood(params, cells).reshape(*shape, len(x))
        if base is not None:
            of_new = with_missing(base, np.isnan(x)).log_predictive(cells)
            np.copyto(scores, of_new[:, None], where=is_new[..., None])
        return scores

    return partial(_by_completeness, log_likelihoods, units)


@on_host()
def factor_scorer(family: Family, stats: Statistics, used: np.ndarray, units: Units) -> Scorer:
    """Score the `used` components of a variational factor, whose empty ones are all the prior.

    `family` is at the estimates of any hyperparameters. One component at a time stays in the cache.
    """
    posterior = without_hyperprior(family).condition(stats)
    flat = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(stats)])
    sources = np.where(flat[used].any(axis=1), used, flat.any(axis=1).argmin())
    distinct, places = np.unique(sources, return_inverse=True)
    parts = [by_component(posterior, slice(k, k + 1), len(flat)) for k in distinct]

    def log_predictives(x: np.ndarray) -> np.ndarray:
        ready = [with_missing(part, np.isnan(x)) for part in parts]
        cells = ready[0].encode(x)
        return np.concatenate([part.log_predictive(cells) for part in ready])[None, places]

    return partial(_by_completeness, log_predictives, units)


@on_host()
def _by_completeness(score: Scorer, units: Units, values: np.ndarray) -> np.ndarray:
    """Missing cells can make a row many times as slow, so the complete rows go by themselves."""
    x = units.apply(values)
    is_complete = ~np.isnan(x).any(axis=1)
    if is_complete.all() or not is_complete.any():
        return score(x)
    of_complete = score(x[is_complete])
    scores = np.empty((*of_complete.shape[:-1], len(x)))
    scores[..., is_complete] = of_complete
    scores[..., ~is_complete] = score(x[~is_complete])
    return scores
