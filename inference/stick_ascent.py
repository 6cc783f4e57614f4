"""Variational Bayes on sticks, with the moves that coordinate ascent cannot make by itself."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.joint import Joint, Pair
from . import squarem
from .ascent import Ascent, AscentState, Point
from .merging import LEAST_SIZE, by_size, merge, merge_gains
from .optimiser import Optimiser
from .problem import Problem, Span, Tally, select
from .scheme import Job, Outcome
from .starts import Start
from .steps import Sweeping

_NUM_CANDIDATES = 6  # the most promising merges, which must all fail before a run ends


class StickState(NamedTuple):
    ascent: AscentState
    fallback: AscentState  # where to go on from if the move on trial fails
    on_trial: Array
    turn: Array  # which move is next
    num_quiet: Array  # the moves since the ELBO last gained
    objective: Array
    converged: Array


@dataclass(frozen=True)
class StickAscent(Sweeping, Optimiser):
    """Between cycles of `inner`, try a move, and keep it only if the ELBO does not fall.

    Every move empties the components that are all but empty and sorts the rest by size (Kurihara,
    Welling and Vlassis 2007). All but one in each round also merge a pair.
    """

    inner: Ascent
    objective_name = "ELBO"

    @property
    def assign(self) -> Any:
        return self.inner.assign

    def begin(self, problem: Problem, start: Start, rng_key: Array, threshold: Array) -> StickState:
        ascent = self.inner.begin(problem, start, rng_key, threshold)
        no = jnp.asarray(False)
        zero = jnp.int32(0)
        return StickState(ascent, ascent, no, zero, zero, ascent.objective, no)

    def visit(self, problem: Problem, state: StickState, rng_key: Array, span: Span) -> Tally:
        return self.inner.visit(problem, state.ascent, rng_key, span)

    def after(self, problem: Problem, state: StickState, tally: Tally) -> StickState:
        ascent = self.inner.after(problem, state.ascent, tally)
        gain = ascent.objective - state.objective
        ascent = select(state.on_trial & ~(gain >= 0), state.fallback, ascent)
        due = ~state.on_trial & self.inner.is_judged(ascent.cycle)
        gained = jnp.where(state.on_trial, gain > ascent.threshold, due & ~ascent.converged)
        num_quiet = jnp.where(gained, 0, state.num_quiet + state.on_trial)

        occupied = (ascent.best.stats.weights > LEAST_SIZE).sum()
        num_moves = 1 + jnp.minimum(occupied * (occupied - 1) // 2, _NUM_CANDIDATES)
        turn = jnp.where(state.on_trial & gained, 1, state.turn + state.on_trial) % num_moves

        def moved() -> AscentState:
            stats = _move(problem.joint, ascent.trial.stats, turn)
            trial = Point(stats, self.inner.update(problem.joint, stats, None))
            cycle = squarem.begin(stats)._replace(max_stride=ascent.cycle.max_stride)
            return ascent._replace(trial=trial, cycle=cycle)

        converged = (num_quiet >= num_moves) & (ascent.threshold > 0)
        following = lax.cond(due, moved, lambda: ascent)
        return StickState(
            following, ascent, due, turn.astype(jnp.int32), num_quiet, ascent.objective, converged
        )

    def means(self, job: Job, state: StickState) -> dict[str, Any]:
        return self.inner.means(job, state.ascent)

    def conclude(self, job: Job, state: StickState, trace: np.ndarray, rng_key: Any) -> Outcome:
        return self.inner.conclude(job, state.ascent, trace, rng_key)


def _move(joint: Joint, stats: Pair, turn: Array) -> Pair:
    """Prune, merge the `turn`-th best pair unless `turn` is 0, and sort."""
    kept = stats.weights > LEAST_SIZE
    stats = jax.tree.map(lambda leaf: (leaf.T * kept).T, stats)

    def merged() -> Pair:
        pair = jnp.argsort(-merge_gains(joint, stats).ravel())[turn - 1]
        return merge(stats, *jnp.divmod(pair, joint.size))

    return by_size(lax.cond(turn > 0, merged, lambda: stats))
