"""The samplers that integrate the weights out: Neal's (2000) algorithms 2 and 3, and split-merge.

A step is a series of turns, each of which plans a walk, takes it and absorbs the result: one
for each split-merge move, and then the Gibbs sweep.

In `fit`, a chain that fills its last slot pauses where it stands, gets more slots, and goes on
with the next row. Whether it pauses depends on no draw that is yet to be used, so the chain is
that of the untruncated model. Starting the sweep again instead would bias it.

On a CPU, `urn_twin` takes the steps of the collapsed samplers for the families that have a twin.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.arguments import whole_number
from ..models.joint import Pair
from ..models.mixture import Mixture
from ..models.sticks import TRUNCATION
from . import seating, split_merge
from .problem import Problem, drawn, label_dtype, select, sweep, tally_labels
from .sampler import Sampler
from .scheme import Job
from .seating import DRAW, SKIP, Collapsed, Drawn, Seated, Walk
from .steps import Record


class UrnState(NamedTuple):
    labels: Array  # -1 for padding
    counts: Any
    params: Pair  # a collapsed sampler keeps only the urn's own up to date
    position: Array  # within a step: the moves that are done, plus the rows that are
    paused: Any
    was_full: Array  # whether the last step lacked a slot
    draw_key: Array  # from which parameters are drawn, for the steps that are kept


def _with_slots(problem: Problem, size: int) -> Problem:
    return problem._replace(joint=jax.device_get(problem.joint).resized(size))


@dataclass(frozen=True)
class CollapsedGibbs(Sampler):
    """Weights and parameters integrated out. Statistics are recounted before every walk, so the
    rounding of one-row updates never builds up."""

    _grows: bool = field(default=False, kw_only=True, repr=False)
    defaults: ClassVar[dict[str, Any]] = Sampler.defaults | {"num_samples": 2000}
    weights_need: ClassVar[tuple[str, ...]] = ("urn",)
    fills_gaps: ClassVar[bool] = False
    truncates: ClassVar[bool] = False

    @property
    def _num_moves(self) -> int:
        return 0

    @property
    def _sweeps(self) -> bool:
        return True

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return "statistics", "condition", "draw", "log_predictive"

    def prepare(self, model: Mixture, num_rows: int) -> tuple[Self, Mixture]:
        if not model.weights.infinite:
            return self, model
        # The truncation is no limit here, so it should not hold back the start either.
        size = max(model.weights.size, min(TRUNCATION, num_rows // 10))
        return replace(self, _grows=True), model.with_truncation(size)

    def begin(self, problem: Problem, params: Pair, rng_key: Array, num_warmup: Any) -> UrnState:
        label_key, draw_key = jax.random.split(rng_key)
        score = partial(problem.joint.log_joint, params)
        tally: Any = sweep(problem, score, drawn(label_key), keep_labels=True)
        labels = jnp.where(problem.weight > 0, tally.labels, -1).ravel().astype(jnp.int32)
        counts = tally.stats.weights
        paused = self._grows & (counts > 0).all()
        draw_key = jax.random.key_data(draw_key)
        return UrnState(labels, counts, params, jnp.int32(0), paused, jnp.asarray(False), draw_key)

    def step(self, problem: Problem, state: UrnState, rng_key: Array) -> UrnState:
        def turn(carry: tuple[UrnState, Array]) -> tuple[UrnState, Array]:
            walk = self.plan(problem, carry[0], rng_key)
            state = self.absorb(problem, carry[0], seating.seat(problem.rows, walk), rng_key)
            return state, (state.position > 0) & ~state.paused

        return lax.while_loop(lambda carry: carry[1], turn, (state, jnp.asarray(True)))[0]

    def _turn_keys(self, state: UrnState, rng_key: Array) -> Array:
        turn = jnp.minimum(state.position, self._num_moves)
        return jax.random.split(jax.random.fold_in(rng_key, turn), 5)

    def plan(self, problem: Problem, state: UrnState, rng_key: Array) -> Walk:
        move_key, row_key, birth_key, *_ = self._turn_keys(state, rng_key)
        done = jnp.maximum(state.position - self._num_moves, 0)
        walk = Walk(
            components=None,
            urn=problem.joint.weights.urn(state.params.weights),
            labels=state.labels,
            counts=state.counts,
            uniforms=jax.random.uniform(row_key, state.labels.shape),
            orders=jnp.where(state.labels < 0, SKIP, DRAW).astype(jnp.int32),
            allowed=jnp.ones(problem.joint.size, dtype=bool),
            first=done,
            stride=jnp.int32(1),
            period=jnp.int32(len(state.labels) + 1),
            length=self._sweeps * problem.num_rows - done,
            stop_if_full=jnp.asarray(self._grows),
        )
        if self._num_moves:
            move = split_merge.choose(problem, state.labels, state.counts, move_key)
            walk = select(state.position < self._num_moves, split_merge.propose(move, walk), walk)
        return self._furnished(problem, state, walk, birth_key)

    def _furnished(self, problem: Problem, state: UrnState, walk: Walk, rng_key: Array) -> Walk:
        stats = tally_labels(problem, walk.labels)
        posterior = problem.joint.family.condition(stats.family)
        return walk._replace(components=Collapsed(posterior), counts=stats.weights)

    def absorb(self, problem: Problem, state: UrnState, seated: Seated, rng_key: Array) -> UrnState:
        move_key, _, _, update_key, draw_key = self._turn_keys(state, rng_key)
        was_full = seated.was_full | (state.was_full & (state.position > 0))

        def after_move() -> UrnState:
            move = split_merge.choose(problem, state.labels, state.counts, move_key)
            urn = problem.joint.weights.urn(state.params.weights)
            labels = split_merge.decide(problem, move, urn, state.labels, seated)
            counts = tally_labels(problem, labels).weights
            paused = self._grows & (counts > 0).all()
            full = was_full | (move.splits & (state.counts > 0).all())
            return UrnState(
                labels, counts, state.params, state.position + 1, paused, full, state.draw_key
            )

        def after_sweep() -> UrnState:
            paused = self._grows & (seated.counts > 0).all()
            params = self._params_after(state, seated)
            position = state.position + seated.length
            midway = UrnState(
                seated.labels, seated.counts, params, position, paused, was_full, state.draw_key
            )
            ended = midway._replace(
                params=self._updated(problem, midway, update_key),
                position=jnp.int32(0),
                draw_key=jax.random.key_data(draw_key),
            )
            return select(paused, midway, ended)

        if not self._num_moves:
            return after_sweep()
        return lax.cond(state.position < self._num_moves, after_move, after_sweep)

    def _params_after(self, state: UrnState, seated: Seated) -> Pair:
        return state.params

    def _updated(self, problem: Problem, state: UrnState, rng_key: Array) -> Pair:
        urn = problem.joint.weights.resample_urn(rng_key, state.counts, state.params.weights)
        return state.params._replace(weights=urn)

    def _component_draw(self, problem: Problem, state: UrnState, rng_key: Array) -> Any:
        stats = tally_labels(problem, state.labels).family
        return problem.joint.family.resample(rng_key, stats, state.params.family)

    def _by_slot(self, problem: Problem, state: UrnState) -> Pair:
        """The weights and parameters, drawn given the partition."""
        weight_key, family_key, _ = jax.random.split(state.draw_key, 3)
        weights = problem.joint.weights.draw_given_partition(
            weight_key, state.counts, state.params.weights
        )
        return Pair(weights, self._component_draw(problem, state, family_key))

    def current(self, problem: Problem, state: UrnState) -> Pair:
        joint, params = problem.joint, self._by_slot(problem, state)
        order_key = jax.random.split(state.draw_key, 3)[2]
        return joint.by_component(
            params, joint.weights.stick_order(order_key, state.counts, params.weights)
        )

    def record(self, problem: Problem, state: UrnState, rng_key: Array) -> Record:
        joint, params = problem.joint, self._by_slot(problem, state)
        log_density = sweep(problem, partial(joint.log_joint, params)).log_density
        labels = state.labels.astype(label_dtype(joint.size)) if self._keep_labels else None
        return Record(log_density, joint.posterior_variables(params, state.counts), {}, labels)

    def reached_truncation(self, state: UrnState, record: Record) -> Array:
        return state.was_full

    def describe(self, state: UrnState, job: Job) -> str:
        return f"{np.count_nonzero(state.counts)} clusters"

    def paused(self, state: UrnState) -> Any:
        return state.paused

    def enlarged(self, problem: Problem, state: UrnState) -> tuple[Problem, UrnState]:
        """Twice the slots. The parameters of the new ones are placeholders until they are drawn."""
        size = problem.joint.size
        grown = state._replace(
            counts=np.pad(state.counts, (0, size)),
            params=problem.joint.by_component(state.params, np.arange(2 * size) % size),
            paused=np.False_,
        )
        return _with_slots(problem, 2 * size), grown

    def revived(self, problem: Problem, state: UrnState) -> tuple[Problem, UrnState]:
        """Each chain has grown to its own number of slots."""
        if len(state.counts) == problem.joint.size:
            return problem, state
        return _with_slots(problem, len(state.counts)), state

    def host_steps(self, problem: Problem) -> Callable | None:
        if problem.joint.family.gaps or not problem.joint.family.offers("twin"):
            return None
        from .urn_host import twin_steps

        return partial(twin_steps, self)

    @property
    def twin_plan(self) -> tuple[int, bool, bool]:
        return self._num_moves, self._sweeps, self._grows


@dataclass(frozen=True)
class PartiallyCollapsedGibbs(CollapsedGibbs):
    """Weights integrated out, and component parameters drawn."""

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return super().needs(model) if model.weights.infinite else ("statistics", "resample")

    def _furnished(self, problem: Problem, state: UrnState, walk: Walk, rng_key: Array) -> Walk:
        family, params = problem.joint.family, state.params.family
        base = family.given_shared(params) if problem.joint.weights.infinite else None
        return walk._replace(components=Drawn(family, params, base, rng_key))

    def _params_after(self, state: UrnState, seated: Seated) -> Pair:
        return state.params._replace(family=seated.components.params)

    def _updated(self, problem: Problem, state: UrnState, rng_key: Array) -> Pair:
        urn_key, family_key = jax.random.split(rng_key)
        family = super()._component_draw(problem, state, family_key)
        return super()._updated(problem, state, urn_key)._replace(family=family)

    def _component_draw(self, problem: Problem, state: UrnState, rng_key: Array) -> Any:
        return state.params.family

    def host_steps(self, problem: Problem) -> Callable | None:
        return None


@dataclass(frozen=True)
class SplitMerge(CollapsedGibbs):
    """`num_moves` split-merge proposals and then, if `gibbs_sweeps`, a collapsed sweep."""

    num_moves: int = 1
    gibbs_sweeps: bool = True

    def __post_init__(self) -> None:
        whole_number("num_moves", self.num_moves)

    @property
    def _num_moves(self) -> int:
        return self.num_moves

    @property
    def _sweeps(self) -> bool:
        return bool(self.gibbs_sweeps)

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return *super().needs(model), "log_marginal"

    def refusal(self, model: Mixture) -> str | None:
        infinite = isinstance(model, Mixture) and model.weights.infinite
        return super().refusal(model) if infinite else "it needs an infinite mixture"
