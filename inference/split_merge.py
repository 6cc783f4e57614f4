"""Sequentially allocated split and merge proposals (Dahl and Newcomb 2022).

Two rows are picked at random. If they share a cluster, each seeds a part, and the cluster's
other rows are seated between the parts one by one. If not, the proposal is to merge their
clusters, and the same walk is forced to find the probability of the split that would undo it.
"""

import math
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..models.urn import Urn
from .merging import merge
from .problem import Problem, tally_labels
from .seating import DRAW, SKIP, Seated, Walk


class Move(NamedTuple):
    anchors: Array  # the two rows
    slots: Array  # of the two parts
    splits: Array
    possible: Array
    uniforms: Array  # three more: two for the route and one for the decision


def choose(problem: Problem, labels: Array, counts: Array, rng_key: Array) -> Move:
    num_rows = problem.num_rows
    uniforms = jax.random.uniform(rng_key, (5,))
    first = _below(uniforms[0], num_rows)
    anchors = jnp.stack([first, (first + 1 + _below(uniforms[1], num_rows - 1)) % num_rows])
    own = labels[anchors]
    splits, spare = own[0] == own[1], jnp.argmin(counts).astype(own.dtype)
    possible = (num_rows > 1) & (~splits | (counts[spare] == 0))
    return Move(
        anchors, own.at[1].set(jnp.where(splits, spare, own[1])), splits, possible, uniforms[2:]
    )


def propose(move: Move, walk: Walk) -> Walk:
    """Turn a Gibbs sweep's walk into the move's. Its components and counts are left to fill in."""
    members = (walk.labels == move.slots[0]) | (walk.labels == move.slots[1])
    orders = jnp.where(members, jnp.where(move.splits, DRAW, walk.labels), SKIP)
    # Any order that ignores the labels is valid. Steps modulo a prime reach every row, and
    # break up sorted data as a shuffle would, without the cost of one.
    period = next(
        n for n in count(len(orders) + 1) if all(n % d for d in range(2, math.isqrt(n) + 1))
    )
    return walk._replace(
        labels=jnp.where(members, -1, walk.labels).at[move.anchors].set(move.slots),
        orders=orders.at[move.anchors].set(SKIP),
        allowed=jnp.zeros_like(walk.allowed).at[move.slots].set(True),
        first=_below(move.uniforms[0], period),
        stride=1 + _below(move.uniforms[1], period - 1),
        period=jnp.int32(period),
        length=jnp.int32(period) * move.possible,
        stop_if_full=jnp.asarray(False),
    )


def decide(problem: Problem, move: Move, urn: Urn, labels: Array, seated: Seated) -> Array:
    """The labels after the Metropolis-Hastings decision. `seated` is the split side of the move."""
    kept, other = move.slots
    split = tally_labels(problem, seated.labels)
    merged = merge(split, kept, other)
    marginal = problem.joint.family.log_marginal
    log_odds = marginal(split.family) - marginal(merged.family) - seated.log_prob
    log_odds += urn.log_split(split.weights[kept], split.weights[other], (merged.weights > 0).sum())
    accepted = jnp.log(move.uniforms[2]) < jnp.where(move.splits, log_odds, -log_odds)
    proposal = jnp.where(move.splits, seated.labels, jnp.where(labels == other, kept, labels))
    return jnp.where(accepted & move.possible, proposal, labels)


def _below(uniform: Array, limit: Array | int) -> Array:
    return jnp.clip(uniform * limit, 0, jnp.maximum(limit - 1, 0)).astype(jnp.int32)
