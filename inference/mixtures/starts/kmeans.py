"""k-means++ (Arthur and Vassilvitskii 2007) and Lloyd's steps, from which runs start."""

import math
from typing import NamedTuple

from jax import Array

from ....models.core.labels import Labels, Scores
from ....models.numerics.backend import control, random, xp
from ....models.numerics.draws import categorical
from ...engine.pytrees import select

_WILD = 6.0  # standard deviations


class Recipe(NamedTuple):
    """How to look for a partition. The fields are traced, so all kinds share compiled code."""

    spread: bool  # whether to favour far rows as centres, or to pick them uniformly
    num_steps: int
    num_tries: int
    merges: bool = True  # whether an infinite mixture then merges the clusters that belong together
    num_spare: int = 0  # the last components, which are padding and get no rows

    def in_use(self, size: int) -> Array:
        return xp.arange(size) < size - self.num_spare


CAREFUL = Recipe(spread=True, num_steps=10, num_tries=3)
SEEDS_ONLY = Recipe(spread=True, num_steps=0, num_tries=1)
RANDOM = Recipe(spread=False, num_steps=0, num_tries=1, merges=False)
MIXED = (CAREFUL, SEEDS_ONLY, RANDOM)
"""The recipes that restarts take in turn."""

TRACE = 0.001


def with_trace(members: Array, trace: float, recipe: Recipe) -> Array:
    """A trace of every row in every component keeps EM off boundaries that it cannot leave."""
    in_use = recipe.in_use(len(members))[:, None]
    return (1 - trace) * members + trace * in_use / in_use.sum()


def _tame_spread(points: Array, share: Array) -> Array:
    """Each coordinate's standard deviation but for wild values, which would flatten the rest."""

    def trim(_: int, moments: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, variance = moments
        kept = share * ((points - mean) ** 2 <= _WILD**2 * variance)
        kept = kept / kept.sum(axis=1, keepdims=True)
        middle = (kept * points).sum(axis=1, keepdims=True)
        spread = (kept * (points - middle) ** 2).sum(axis=1, keepdims=True)
        # A rare level or count is all that its coordinate says.
        highest = xp.where(kept > 0, points, -xp.inf).max(axis=1)
        varies = highest > xp.where(kept > 0, points, xp.inf).min(axis=1)
        return select(varies[:, None], (middle, spread), moments)

    variance = (points**2 @ share)[:, None]
    return xp.sqrt(control.fori_loop(0, 3, trim, (0 * variance, variance))[1])


def partition(
    rng_key: Array,
    points: Array,
    weight: Array,
    size: int,
    recipe: Recipe,
    standardise: bool,
    known: Array | None = None,
) -> Array:
    """Hard responsibilities, K by N, from the tightest of several tries.

    A `known` class is seeded from its own rows, which stay in it (Basu, Banerjee and Mooney 2002).
    """
    share = weight / weight.sum()
    missing = xp.isnan(points)  # for a start alone, a missing cell may stand at its column's mean
    centre = share @ xp.where(missing, 0, points) / (share @ ~missing)
    points = xp.where(missing, 0, points - centre).T
    if standardise:
        varies = xp.ptp(points, axis=1) > 0
        points = xp.where(varies[:, None], points / _tame_spread(points, share), 0)
    squares = (points**2).sum(axis=0)
    num_candidates = 2 + int(math.log(size))
    in_use = recipe.in_use(size)[:, None]
    # Spare components change no draw: the further candidates that they bring repeat the first.
    ranks = xp.arange(num_candidates)
    ranks = xp.where(ranks <= 1 + xp.log(in_use.sum()), ranks, 0)
    places = ranks * in_use.sum() + xp.arange(size)[:, None]

    seeds = None
    if known is not None:
        is_member = known == xp.arange(size)[:, None]
        seeds = xp.where(is_member.any(axis=1, keepdims=True), is_member, known < 0)
        in_use = in_use & (is_member | (known < 0))

    def distances(centres: Array) -> Array:
        norms = squares + (centres**2).sum(axis=1, keepdims=True)
        return xp.maximum(norms - 2 * centres @ points, 0)

    def add_centre(nearest: Array, turn: tuple[Array, Array | None]) -> tuple[Array, Array]:
        uniforms, allowed = turn
        far = xp.where(recipe.spread & xp.isfinite(nearest), nearest, nearest > 1e-6)
        far = far if allowed is None else far * allowed
        mass = xp.broadcast_to((weight * far)[:, None], (len(weight), num_candidates))
        candidates = points.T[categorical(mass, uniforms)]
        closer = xp.minimum(nearest, distances(candidates))
        greedy = recipe.spread & xp.isfinite(nearest[0])
        best = xp.where(greedy, xp.argmin(closer @ weight), 0)
        return closer[best], candidates[best]

    def lloyd(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centres = state[0]
        members, closeness, _ = Labels().decode(
            Scores(xp.where(in_use, 0, -xp.inf), -distances(centres))
        )
        sizes = (members @ weight)[:, None]
        centres = xp.where(sizes > 0, (members * weight) @ points.T / sizes, centres)
        return centres, members, closeness @ weight

    def attempt(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        uniforms = random.uniform(random.fold_in(rng_key, index), (num_candidates * size,))
        turns = (uniforms[places], seeds)
        _, centres = control.scan(add_centre, xp.full_like(weight, xp.inf), turns)
        _, *tried = control.fori_loop(0, recipe.num_steps + 1, lloyd, (centres, *best))
        return select(tried[1] > best[1], tuple(tried), best)

    nothing = (xp.zeros((size, len(weight))), xp.full((), -xp.inf, weight.dtype))
    return control.fori_loop(0, recipe.num_tries, attempt, nothing)[0]
