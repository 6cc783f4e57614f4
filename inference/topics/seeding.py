"""Bringing each seeded topic to its subject, before any step is kept.

A subject that first gathered in another topic would stay there, without its seed words.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...models.admixture import Admixture
from ...models.numerics.backend import on_host
from ...models.numerics.dirichlet import log_rising
from .problem import TopicProblem


def follow_seeds(labels: np.ndarray, problem: TopicProblem, rng: np.random.Generator) -> None:
    """Put each seed's tokens in a topic that it seeds."""
    seeds = np.asarray(problem.joint.eta.seeds)
    topic_of = np.where(seeds.any(axis=0), (seeds * rng.random(seeds.shape)).argmax(axis=0), -1)
    homes = topic_of[np.asarray(problem.tokens.words)]
    np.copyto(labels, homes, casting="unsafe", where=homes >= 0)


@on_host()
def order_by_seeds(joint: Admixture, counts: np.ndarray, eta: np.ndarray) -> np.ndarray | None:
    """Find the order in which the topics best suit the seeds, or None if they are in it."""
    unseeded = np.asarray(counts, float) + np.asarray(eta)
    totals = unseeded.sum(axis=1)
    gains = []
    for seeds in np.asarray(joint.eta.seeds, float):
        if seeds.any():
            by_word = log_rising(unseeded[:, seeds > 0], seeds[seeds > 0])
            gains.append(by_word.sum(axis=1) - log_rising(totals, seeds.sum()))
    places, chosen = linear_sum_assignment(np.array(gains), maximize=True)
    if (places == chosen).all():
        return None
    order = np.arange(joint.size)
    order[np.setdiff1d(chosen, places)] = np.setdiff1d(places, chosen)
    order[places] = chosen
    return order
