"""Simulated documents whose topics are known."""

import numpy as np

from mixzoo.data import Corpus

GRID = np.arange(25).reshape(5, 5)
BARS = np.eye(25)[np.concatenate([GRID, GRID.T])].mean(axis=1)


def bars(num_documents, alpha=0.5, seed=0):
    rng = np.random.default_rng(seed)
    return rng.multinomial(100, rng.dirichlet(np.full(10, alpha), num_documents) @ BARS)


def simulated(size, seed, num_documents=1500):
    """A corpus over a thousand words, and its topics."""
    rng = np.random.default_rng(seed)
    topics = rng.dirichlet(np.full(1000, 0.05), size)
    proportions = rng.dirichlet(np.full(size, 0.15), num_documents)
    return Corpus(rng.multinomial(80, proportions @ topics)), topics
