"""Drawing the tokens' topics, in JAX. The Numba kernels do the same on a CPU."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...models.admixture import Admixture, Sides
from ...models.core.arguments import AnyArray
from ...models.core.documents import CHUNK
from ...models.numerics.batching import mapped
from ...models.numerics.draws import categorical

FEW_TOPICS = 48
"""Up to this many topics, the collapsed sweep visits each and does not part the counts from η."""


class Tokens(NamedTuple):
    owners: AnyArray
    words: AnyArray
    offsets: Any  # N + 1: where each document's tokens begin


class TokenState(NamedTuple):
    """The state of a Gibbs sampler."""

    labels: Any  # each token's topic, or None if the tokens are sharded
    counts: Any  # `Sides`, or None where they are left to be counted from the labels
    concentrations: Any
    draw_key: Any  # raw words, from which a NumPyro kernel draws the parameters that it reports


def count(tokens: Tokens, labels: Array, shapes: Sides) -> Sides:
    by_document = jnp.zeros(shapes.proportions, jnp.int32).at[tokens.owners, labels].add(1)
    return Sides(by_document, jnp.zeros(shapes.topics, jnp.int32).at[labels, tokens.words].add(1))


def draw_all(tokens: Tokens, probs: Sides, uniforms: Array) -> Array:
    """Draw all tokens' topics at once, as they are independent given proportions and topics."""
    by_word = probs.topics.T

    def draw(token: tuple[Array, Array, Array]) -> Array:
        owner, word, uniform = token
        return categorical(probs.proportions[owner] * by_word[word], uniform)

    return mapped(draw, (tokens.owners, tokens.words, uniforms), len(probs.topics), CHUNK)


def draw_in_turn(
    tokens: Tokens, joint: Admixture, state: TokenState, topics: Array | None, uniforms: Array
) -> Array:
    """Draw each token's topic given the others, with the proportions integrated out.

    If `topics` is None, those are integrated out too (Griffiths and Steyvers 2004).
    """
    labels, counts, concentrations, _ = state
    alpha = jnp.asarray(joint.alpha_of(concentrations))
    eta = jnp.asarray(concentrations.topics)
    seeds = joint.eta.seeds
    eta_sums = eta.sum() + (0 if seeds is None else seeds.sum(axis=1))
    drawn = None if topics is None else topics.T

    def collapsed(factors: Array, held: Array, word: Array, old: Array, uniform: Array) -> Array:
        """Draw in the Numba kernels' order: the old topic, the others' counts, and their η."""
        held = held if seeds is None else held + jnp.asarray(seeds)[:, word]
        stay = (held[old] + eta[word]) * factors[old]
        others = factors.at[old].set(0)
        parts = [held + eta[word]] if len(factors) <= FEW_TOPICS else [held, eta[word]]
        place = categorical(jnp.hstack([stay, *(part * others for part in parts)]), uniform)
        return jnp.where(place == 0, old, (place - 1) % len(factors))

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
        proportions = by_document[owner] + alpha
        if drawn is None:
            new = collapsed(proportions / (totals + eta_sums), by_word[word], word, old, uniform)
        else:
            new = categorical(proportions * drawn[word], uniform)
        return moved(tables, owner, word, new, 1), new

    tables = (counts.proportions, counts.topics.T, counts.topics.sum(axis=1))
    return lax.scan(visit, tables, (tokens.owners, tokens.words, labels, uniforms))[1]
