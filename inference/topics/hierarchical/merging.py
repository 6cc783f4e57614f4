"""Merging topics that say the same, which Gibbs sweeps take thousands of steps to do."""

import numpy as np

from ....models.numerics.backend import on_host
from ....models.numerics.dirichlet import log_rising
from ..samplers.numba_steps import CollapsedChain
from .numba_merging import document_gains, entropy_losses, word_gains


@on_host()
def merge_gains(chain: CollapsedChain, used: np.ndarray) -> np.ndarray:
    """Estimate the gain in log evidence from merging each pair of the `used` topics.

    The log joint alone would favour merging any two topics that overlap, since it ignores the many
    ways to share tokens between them. The entropy of the labels makes up for that.
    """
    alpha, eta = chain.priors()
    counts = chain.counts()
    by_document = np.ascontiguousarray(counts.proportions[:, used])
    by_word = np.ascontiguousarray(counts.topics.T[:, used])
    numbered = chain.labelled.renamed(used.cumsum() - 1)
    gains = document_gains(by_document, alpha[used]) + word_gains(by_word, eta)
    gains -= entropy_losses(numbered, by_document, by_word, alpha[used], eta)
    totals = chain.lists.totals[used]
    gains += log_rising(eta.sum(), totals) - log_rising(eta.sum(), totals + totals[:, None]) / 2
    return gains + gains.T


def merged(chain: CollapsedChain) -> CollapsedChain:
    """Merge the pairs of topics that gain by it, the best first, with no topic in two pairs."""
    used = chain.lists.totals > 0
    topics = np.flatnonzero(used)
    gains = np.triu(merge_gains(chain, used), 1)
    names = np.arange(len(used))
    log_weights = np.array(chain.concentrations.log_weights)
    is_free = np.ones(len(used), bool)
    for pair in topics[np.argwhere(gains > 0)[np.argsort(-gains[gains > 0])]]:
        if is_free[pair].all():
            is_free[pair] = False
            names[pair] = pair[0]
            log_weights[pair] = np.logaddexp(*log_weights[pair]), -np.inf
    concentrations = chain.concentrations._replace(log_weights=log_weights)
    return CollapsedChain(chain.joint, chain.labelled.renamed(names), concentrations)
