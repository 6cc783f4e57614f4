"""New documents under fixed topics, one at a time on the host, so that a batch changes nothing."""

import numpy as np

from ..runtime.numba_cache import compiled

_MAX_PASSES = 200
_TOLERANCE = 1e-6


@compiled
def proportions(
    by_word: np.ndarray,
    alpha: np.ndarray,
    offsets: np.ndarray,
    words: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Find the documents' unnormalised proportions, by CVB0's updates. `by_word` is V by K."""
    size = len(alpha)
    totals = np.zeros((len(offsets) - 1, size))
    mass = np.empty(size)
    for document in range(len(totals)):
        first = offsets[document]
        topic_counts = totals[document]
        shares = np.zeros((offsets[document + 1] - first, size))
        for turn in range(_MAX_PASSES):
            moved = 0.0
            for entry in range(len(shares)):
                word = words[first + entry]
                count = counts[first + entry]
                total = 0.0
                for k in range(size):
                    # The first pass ignores the other words, so that their order sets no course.
                    others = max(topic_counts[k] - shares[entry, k], 0.0) if turn else 0.0
                    mass[k] = (others + alpha[k]) * by_word[word, k]
                    total += mass[k]
                for k in range(size):
                    change = mass[k] / total - shares[entry, k]
                    shares[entry, k] += change
                    topic_counts[k] += count * change
                    moved += change * change
            if moved <= _TOLERANCE * len(shares):
                break
        for k in range(size):
            topic_counts[k] = max(topic_counts[k], 0.0) + alpha[k]
    return totals


@compiled
def log_sequence_prob(
    by_word: np.ndarray,
    alpha: np.ndarray,
    tokens: np.ndarray,
    num_particles: int,
    rng: np.random.Generator,
) -> float:
    """The log probability of tokens in their order, by a particle filter from left to right.

    The particles are counts of the earlier tokens' topics (Wallach et al. 2009, with resampling).
    The estimate of the probability itself is unbiased.
    """
    size = len(alpha)
    particles = np.zeros((num_particles, size))
    following = np.zeros((num_particles, size))
    log_prob = 0.0
    mass = np.empty((num_particles, size))
    for position in range(len(tokens)):
        word = tokens[position]
        for particle in range(num_particles):
            for k in range(size):
                mass[particle, k] = (particles[particle, k] + alpha[k]) * by_word[word, k]
        stride = mass.sum() / num_particles
        log_prob += np.log(stride / (position + alpha.sum()))
        # Stratified draws of a parent and a topic together.
        cell = 0
        reached = mass[0, 0]
        for child in range(num_particles):
            threshold = (child + rng.random()) * stride
            while reached <= threshold and cell < mass.size - 1:
                cell += 1
                reached += mass.flat[cell]
            for k in range(size):
                following[child, k] = particles[cell // size, k]
            following[child, cell % size] += 1
        particles, following = following, particles
    return log_prob
