"""Drawing the tokens' topics, in JAX. `numba_kernels` does the same on a CPU."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...models.core.arguments import AnyArray
from ...models.core.documents import CHUNK
from ...models.lda import Sides
from ...models.numerics.draws import categorical


class Tokens(NamedTuple):
    owners: AnyArray
    words: AnyArray
    offsets: Any  # N + 1: where each document's tokens begin


def count(tokens: Tokens, labels: Array, shapes: Sides) -> Sides:
    by_document = jnp.zeros(shapes.proportions, jnp.int32).at[tokens.owners, labels].add(1)
    return Sides(by_document, jnp.zeros(shapes.topics, jnp.int32).at[labels, tokens.words].add(1))


def draw_all(tokens: Tokens, probs: Sides, uniforms: Array) -> Array:
    """Given proportions and topics, the tokens are independent."""
    by_word = probs.topics.T

    def draw(token: tuple[Array, Array, Array]) -> Array:
        owner, word, uniform = token
        return categorical(probs.proportions[owner] * by_word[word], uniform)

    return lax.map(draw, (tokens.owners, tokens.words, uniforms), batch_size=CHUNK)


def draw_in_turn(
    tokens: Tokens,
    labels: Array,
    counts: Sides,
    priors: Sides,
    topics: Array | None,
    uniforms: Array,
) -> Array:
    """Each token given the others, with the proportions integrated out; and the topics too, if
    there are none (Griffiths and Steyvers 2004)."""
    alpha, eta = map(jnp.asarray, priors)
    eta_sum = eta.sum()
    drawn = None if topics is None else topics.T

    def moved(tables: tuple, owner: Array, word: Array, label: Array, sign: int) -> tuple:
        by_document, by_word, totals = tables
        return (
            by_document.at[owner, label].add(sign),
            by_word.at[word, label].add(sign),
            totals.at[label].add(sign),
        )

    def visit(tables: tuple, token: tuple) -> tuple[tuple, Array]:
        owner, word, old, uniform = token
        by_document, by_word, totals = tables = moved(tables, owner, word, old, -1)
        fit = (by_word[word] + eta[word]) / (totals + eta_sum) if drawn is None else drawn[word]
        new = categorical((by_document[owner] + alpha) * fit, uniform)
        return moved(tables, owner, word, new, 1), new

    tables = (counts.proportions, counts.topics.T, counts.topics.sum(axis=1))
    return lax.scan(visit, tables, (tokens.owners, tokens.words, labels, uniforms))[1]
