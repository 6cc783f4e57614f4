"""Sequentially allocated split and merge proposals (Dahl and Newcomb 2022).

Two rows are picked at random. If they share a cluster, each seeds a part, and the cluster's
other rows are allocated to the parts one by one. If not, the proposal is to merge their
clusters, and the same scan is forced to find the probability of the split that would undo it.

A finite mixture seldom has an empty component for a split, and seldom gains by a merge alone. So
most of its moves are a merge and then a split, which are accepted together. Their reverse is such
a pair too.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....models.numerics.draws import categorical
from ....models.weights.urn import Urn
from ..merging import merge
from ..problem import MixtureProblem, label_statistics
from .collapsed_sweep import DRAW, SKIP, Scan, Scanned

PAIRED_SHARE = 0.75


class Move(NamedTuple):
    anchors: Array  # the two rows
    parts: Array  # the components that take the two parts
    splits: Array
    possible: Array
    uniforms: Array  # three more: two for the route and one for the decision


def choose(problem: MixtureProblem, labels: Array, counts: Array, rng_key: Array) -> Move:
    num_rows = problem.num_rows
    uniforms = jax.random.uniform(rng_key, (5,))
    first = _below(uniforms[0], num_rows)
    anchors = jnp.stack([first, (first + 1 + _below(uniforms[1], num_rows - 1)) % num_rows])
    clusters = labels[anchors]
    splits = clusters[0] == clusters[1]
    spare = jnp.argmin(counts).astype(labels.dtype)
    if not problem.joint.weights.infinite:  # whose components need not be exchangeable
        uniform = jax.random.uniform(jax.random.fold_in(rng_key, 1))
        spare = categorical((counts == 0).astype(float), uniform)
    possible = (num_rows > 1) & (~splits | (counts[spare] == 0))
    parts = clusters.at[1].set(jnp.where(splits, spare, clusters[1]))
    return Move(anchors, parts, splits, possible, uniforms[2:])


def propose(move: Move, scan: Scan) -> Scan:
    """Turn a Gibbs sweep's scan into the move's. Its components and counts are left to fill in."""
    members = (scan.labels == move.parts[0]) | (scan.labels == move.parts[1])
    instructions = jnp.where(members, jnp.where(move.splits, DRAW, scan.labels), SKIP)
    # Any order that ignores the labels is valid. Steps modulo a prime reach every row, and
    # break up sorted data as a shuffle would, without the cost of one.
    period = next(
        n for n in count(len(instructions) + 1) if all(n % d for d in range(2, math.isqrt(n) + 1))
    )
    return scan._replace(
        labels=jnp.where(members, -1, scan.labels).at[move.anchors].set(move.parts),
        instructions=instructions.at[move.anchors].set(SKIP),
        allowed=jnp.zeros_like(scan.allowed).at[move.parts].set(True),
        first=_below(move.uniforms[0], period),
        stride=1 + _below(move.uniforms[1], period - 1),
        period=jnp.int32(period),
        length=jnp.int32(period) * move.possible,
        stop_if_full=jnp.asarray(False),
    )


def outcome(
    problem: MixtureProblem, move: Move, urn: Urn, labels: Array, scanned: Scanned
) -> tuple[Array, Array]:
    """Return the proposed labels and their log Hastings ratio. `scanned` is the split side."""
    kept, other = move.parts
    split = label_statistics(problem, scanned.labels)
    marginal = problem.joint.family.log_marginal
    log_odds = marginal(split.family) - marginal(merge(split, kept, other).family)
    log_odds = log_odds - scanned.log_prob + urn.log_split(move.parts, split.counts)
    proposal = jnp.where(move.splits, scanned.labels, jnp.where(labels == other, kept, labels))
    return proposal, jnp.where(move.possible, jnp.where(move.splits, log_odds, -log_odds), -jnp.inf)


def finite_move(
    problem: MixtureProblem,
    urn: Urn,
    labels: Array,
    rng_key: Array,
    scanned_for: Callable[[Move, Array, Array], Scanned],
) -> Array:
    """Make one move or a pair, and return the labels. `scanned_for` takes those too, and a key."""
    decision_key, proposal_key = jax.random.split(rng_key)
    kind, decision = jax.random.uniform(decision_key, (2,))
    is_pair = kind < PAIRED_SHARE

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, labels, log_odds = carry
        move_key, scan_key = jax.random.split(jax.random.fold_in(proposal_key, number))
        move = choose(problem, labels, label_statistics(problem, labels).counts, move_key)
        move = move._replace(possible=move.possible & (~is_pair | (move.splits == number)))
        proposal, more = outcome(problem, move, urn, labels, scanned_for(move, labels, scan_key))
        return number + 1, proposal, log_odds + more

    def going(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] <= is_pair) & (carry[2] > -jnp.inf)

    _, proposal, log_odds = lax.while_loop(going, turn, (jnp.int32(0), labels, jnp.zeros(())))
    return jnp.where(jnp.log(decision) < log_odds, proposal, labels)


def _below(uniform: Array, limit: Array | int) -> Array:
    return jnp.clip(uniform * limit, 0, jnp.maximum(limit - 1, 0)).astype(jnp.int32)
