"""The three ways in which a scheme may label a block: softly, by the best labels, or by a draw."""

from collections.abc import Callable

from jax import Array

from ...models.core.labels import Labelling, Labels, Scores
from ...models.numerics.backend import random

Assignment = Callable[[Labels, Scores, Array], Labelling]
"""It takes a block's labels, their scores and the block's number."""


def soft(labels: Labels, scores: Scores, block: Array) -> Labelling:
    return labels.smooth(scores)


def hard(labels: Labels, scores: Scores, block: Array) -> Labelling:
    return labels.decode(scores)


def drawn(rng_key: Array) -> Assignment:
    return lambda labels, scores, block: labels.sample(random.fold_in(rng_key, block), scores)
