"""Rank-normalised R-hat and bulk ESS (Vehtari et al. 2021), for the checks that every fit runs.

They equal ArviZ's, but importing those would add half to the time of a small table's first fit.
The argument is chains by draws by columns, and each column varies.
"""

import numpy as np
from numpyro.diagnostics import autocovariance, gelman_rubin
from scipy.special import ndtri


def rhat(draws: np.ndarray) -> np.ndarray:
    """Return the worse of the R-hats of the draws and of their distances from the median."""
    halves = _halves(draws)
    distances = abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(*(gelman_rubin(_normal_scores(one)) for one in (halves, distances)))


def ess(draws: np.ndarray) -> np.ndarray:
    """Estimate the effective sample size by Geyer's (1992) initial monotone sequence."""
    scores = _normal_scores(_halves(draws))
    num_halves, length, num_columns = scores.shape
    covariances = np.nan_to_num(autocovariance(scores, axis=1)).mean(axis=0)
    within = covariances[0] * length / (length - 1)
    pooled = covariances[0] + scores.mean(axis=1).var(axis=0, ddof=1)
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1

    num_pairs = max((length - 1) // 2, 1)
    pairs = correlations[: 2 * num_pairs].reshape(num_pairs, 2, num_columns).sum(axis=1)
    counts = np.logical_and.accumulate(pairs[:-1] > 0)
    time = 2 * (np.minimum.accumulate(pairs[:-1]) * counts).sum(axis=0) - 1
    # The pair that ends the sequence adds its even lag, which steadies an antithetic chain's sum.
    end = counts.sum(axis=0)
    columns = np.arange(num_columns)
    even = correlations[2 * end, columns]
    time += even * ((even > 0) | (pairs[end, columns] >= 0))
    size = num_halves * length
    return size / np.maximum(time, 1 / np.log10(size))


def _halves(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[1] // 2
    return np.concatenate([draws[:, :length], draws[:, -length:]], dtype=float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Return Blom's scores of the ranks among all chains. Ties share their mean rank."""
    size = draws[..., 0].size
    of_twice_the_rank = ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty((draws.shape[2], size))
    for line, column in zip(scores, draws.reshape(size, -1).T, strict=True):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        line[:] = of_twice_the_rank[2 * counts.cumsum() - counts + 1][places]
    return scores.T.reshape(draws.shape)
