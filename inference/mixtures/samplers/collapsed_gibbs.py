"""The samplers that integrate the weights out: Neal's (2000) algorithms 2 and 3.

A step is a series of turns, each of which plans a scan of the rows, makes it and absorbs the
result: one for each split-merge move, and then the Gibbs sweep.

In `fit`, a chain that fills its last component pauses where it stands, gets more components, and
goes on with the next row. Whether it pauses depends on no draw that is yet to be used, so the chain
is that of the untruncated model. Starting the sweep again instead would bias it.

On a CPU, `numba_kernels` takes the steps of the fully collapsed samplers, for the families that
have a Numba posterior. For missing cells, see `collapsed_imputation`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from ....models.core.components import by_component
from ....models.core.labels import one_hot
from ....models.core.prior import Params
from ....models.core.updates import resample
from ....models.families.hierarchical.prior import given_hyperparameters, learns
from ....models.families.steps import given_shared, has_local_statistics
from ....models.joint import Joint, JointParams
from ....models.mixture import Mixture
from ....models.numerics.backend import control, random, xp
from ....models.weights.sticks import TRUNCATION
from ....models.weights.urn import draw_given_partition, resample_urn, stick_order
from ...engine.pytrees import label_dtype, select
from ...engine.run import Record, Settings
from ...engine.scheme import Growing, Sampler, Scheme, Steps, internal
from ..demands import Demands, runs_in_numba
from ..padding import resized
from ..problem import MixtureProblem, blocked_pass, drawn, label_statistics
from . import split_merge
from .collapsed_imputation import imputed, imputed_again, with_completed
from .collapsed_sweep import (
    DRAW,
    SKIP,
    CollapsedComponents,
    DrawnComponents,
    Scan,
    Scanned,
    collapsed_sweep,
)


class CollapsedState(NamedTuple):
    labels: Array  # -1 for padding
    counts: Any
    params: JointParams  # a collapsed sampler keeps only the urn's own up to date
    position: Array  # within a step: the moves that are done, plus the rows that are
    paused: Any
    was_full: Array  # whether the last step lacked an empty component
    draw_key: Array  # from which parameters are drawn, for the steps that are kept
    completed: Any = None  # the blocks, if they have cells that must be imputed


def at_hyperparameters(problem: MixtureProblem, state: CollapsedState) -> MixtureProblem:
    family = given_hyperparameters(problem.joint.family, state.params.family)
    return problem._replace(joint=problem.joint.replace(family=family))


def _with_size(problem: MixtureProblem, size: int) -> MixtureProblem:
    joint: Any = resized(jax.device_get(problem.joint), size)
    return problem._replace(joint=joint)


@dataclass(frozen=True)
class CollapsedGibbs(
    Demands, Growing[MixtureProblem, CollapsedState], Sampler[MixtureProblem, CollapsedState]
):
    """The sampler with weights and parameters integrated out.

    Statistics are recounted before every scan, so the rounding of one-row updates never builds up.
    """

    num_moves: int | None = internal(0)  # these two are the options of `SplitMerge`
    gibbs_sweeps: bool = internal(True)

    grows: bool = internal(False)
    defaults: ClassVar[Settings] = Sampler.defaults | {"num_samples": 2000}
    weights_need: ClassVar[tuple[str, ...]] = ("urn",)
    family_needs: ClassVar[tuple[str, ...]] = ("statistics", "condition", "draw", "log_predictive")
    truncates: ClassVar[bool] = False
    goes_by_row: ClassVar[bool] = True

    @property
    def _num_moves(self) -> int:
        return 1 if self.num_moves is None else self.num_moves

    def adapted(self, model: Mixture, num_rows: int) -> tuple[Scheme, Mixture]:
        if not model.weights.infinite:
            return self, model
        # The truncation is no limit here, so it should not hold back the start either.
        size = max(model.weights.size, min(TRUNCATION, num_rows // 10))
        return replace(self, grows=True), model.with_truncation(size)

    def init(
        self, problem: MixtureProblem, params: JointParams, rng_key: Array, num_warmup: int
    ) -> CollapsedState:
        label_key, draw_key, cell_key = random.split(rng_key, 3)
        score = partial(problem.joint.scores, params)
        totals: Any = blocked_pass(problem, score, drawn(label_key), keeps_labels=True)
        labels = xp.where(problem.weight > 0, totals.labels, -1).ravel().astype(xp.int32)
        counts = totals.stats.counts
        paused = self.grows & (counts > 0).all()
        draw_key = random.key_data(draw_key)
        completed = imputed(problem, params, labels, cell_key)
        return CollapsedState(
            labels, counts, params, xp.int32(0), paused, xp.asarray(False), draw_key, completed
        )

    def step(
        self, problem: MixtureProblem, state: CollapsedState, rng_key: Array
    ) -> CollapsedState:
        def with_new_cells(rng_key: Array) -> CollapsedState:
            params_key, cell_key = random.split(rng_key)
            params = self._given_partition(problem, state, params_key)
            labels, completed = imputed_again(problem, params, state.labels, cell_key)
            counts = one_hot(labels, problem.joint.size).sum(axis=1)
            return state._replace(labels=labels, counts=counts, completed=completed)

        if state.completed is not None:
            rng_key, cell_key = random.split(rng_key)
            state = control.cond(state.position == 0, with_new_cells, lambda _: state, cell_key)
        return self._scans(with_completed(problem, state.completed), state, rng_key)

    def _scans(
        self, problem: MixtureProblem, state: CollapsedState, rng_key: Array
    ) -> CollapsedState:
        def turn(carry: tuple[CollapsedState, Array]) -> tuple[CollapsedState, Array]:
            state = carry[0]
            scanned = collapsed_sweep(problem.rows.cells, self.plan(problem, state, rng_key))
            was_full = scanned.was_full | (state.was_full & (state.position > 0))
            outcome = (problem, state, scanned._replace(was_full=was_full), rng_key)
            if self._num_moves:
                branches = (partial(one, *outcome) for one in (self._after_move, self._after_sweep))
                state = control.cond(state.position < self._num_moves, *branches)
            else:
                state = self._after_sweep(*outcome)
            return state, (state.position > 0) & ~state.paused

        return control.while_loop(lambda carry: carry[1], turn, (state, xp.asarray(True)))[0]

    def _turn_keys(self, state: CollapsedState, rng_key: Array) -> Array:
        turn = xp.minimum(state.position, self._num_moves)
        return random.split(random.fold_in(rng_key, turn), 5)

    def plan(self, problem: MixtureProblem, state: CollapsedState, rng_key: Array) -> Scan:
        move_key, row_key, birth_key, *_ = self._turn_keys(state, rng_key)
        scan = self._sweep(problem, state, row_key)
        if self._num_moves:
            move = split_merge.choose(problem, state.labels, state.counts, move_key)
            scan = select(state.position < self._num_moves, split_merge.propose(move, scan), scan)
        return self._with_components(problem, state, scan, birth_key)

    def _sweep(self, problem: MixtureProblem, state: CollapsedState, rng_key: Array) -> Scan:
        """Plan a scan of the rows that are left of this step, but for its components."""
        done = xp.maximum(state.position - self._num_moves, 0)
        return Scan(
            components=None,
            urn=problem.joint.weights.urn(state.params.weights),
            labels=state.labels,
            counts=state.counts,
            uniforms=random.uniform(rng_key, state.labels.shape),
            instructions=xp.where(state.labels < 0, SKIP, DRAW).astype(xp.int32),
            allowed=xp.ones(problem.joint.size, dtype=bool),
            first=done,
            stride=xp.int32(1),
            period=xp.int32(len(state.labels) + 1),
            length=int(self.gibbs_sweeps) * problem.num_rows - done,
            stop_if_full=xp.asarray(self.grows),
        )

    def _with_components(
        self, problem: MixtureProblem, state: CollapsedState, scan: Scan, rng_key: Array
    ) -> Scan:
        stats = label_statistics(problem, scan.labels)
        posterior = at_hyperparameters(problem, state).joint.family.condition(stats.family)
        return scan._replace(components=CollapsedComponents(posterior), counts=stats.counts)

    def _after_move(
        self, problem: MixtureProblem, state: CollapsedState, scanned: Scanned, rng_key: Array
    ) -> CollapsedState:
        move_key = self._turn_keys(state, rng_key)[0]
        move = split_merge.choose(problem, state.labels, state.counts, move_key)
        urn = problem.joint.weights.urn(state.params.weights)
        held = at_hyperparameters(problem, state)
        proposal, log_odds = split_merge.outcome(held, move, urn, state.labels, scanned)
        labels = xp.where(xp.log(move.uniforms[2]) < log_odds, proposal, state.labels)
        counts = label_statistics(problem, labels).counts
        paused = self.grows & (counts > 0).all()
        full = scanned.was_full | (move.splits & (state.counts > 0).all())
        return state._replace(
            labels=labels, counts=counts, position=state.position + 1, paused=paused, was_full=full
        )

    def _after_sweep(
        self, problem: MixtureProblem, state: CollapsedState, scanned: Scanned, rng_key: Array
    ) -> CollapsedState:
        *_, update_key, draw_key = self._turn_keys(state, rng_key)
        if isinstance(scanned.components, DrawnComponents):
            state = state._replace(params=state.params._replace(family=scanned.components.params))
        midway = state._replace(
            labels=scanned.labels,
            counts=scanned.counts,
            position=state.position + scanned.length,
            paused=self.grows & (scanned.counts > 0).all(),
            was_full=scanned.was_full,
        )
        ended = midway._replace(
            params=self._updated(problem, midway, update_key),
            position=xp.int32(0),
            draw_key=random.key_data(draw_key),
        )
        return select(midway.paused, midway, ended)

    def _updated(
        self, problem: MixtureProblem, state: CollapsedState, rng_key: Array
    ) -> JointParams:
        family = state.params.family
        if learns(problem.joint):  # whose update needs the components' parameters
            rng_key, draw_key, family_key = random.split(rng_key, 3)
            stats = label_statistics(problem, state.labels).family
            family = self._component_draw(problem, state, draw_key)
            family = resample(problem.joint.family, family_key, stats, family)
        urn = resample_urn(problem.joint.weights, rng_key, state.counts, state.params.weights)
        return JointParams(urn, family)

    def _component_draw(
        self, problem: MixtureProblem, state: CollapsedState, rng_key: Array
    ) -> Params:
        stats = label_statistics(problem, state.labels).family
        family = at_hyperparameters(problem, state).joint.family
        return resample(family, rng_key, stats, state.params.family)

    def _given_partition(
        self, problem: MixtureProblem, state: CollapsedState, rng_key: Array
    ) -> JointParams:
        """Draw the weights and the parameters, given the partition."""
        problem = with_completed(problem, state.completed)
        weight_key, family_key, _ = random.split(rng_key, 3)
        weights = draw_given_partition(
            problem.joint.weights, weight_key, state.counts, state.params.weights
        )
        return JointParams(weights, self._component_draw(problem, state, family_key))

    def current(self, problem: MixtureProblem, state: CollapsedState) -> JointParams:
        joint = problem.joint
        params = self._given_partition(problem, state, state.draw_key)
        order_key = random.split(state.draw_key, 3)[2]
        order = stick_order(joint.weights, order_key, state.counts, params.weights)
        return by_component(params, order, joint.size)

    def record(self, problem: MixtureProblem, state: CollapsedState, rng_key: Array) -> Record:
        joint = problem.joint
        params = self._given_partition(problem, state, state.draw_key)
        totals = blocked_pass(problem, partial(joint.scores, params))
        labels = state.labels.astype(label_dtype(joint.size)) if self.keeps_labels else None
        stats = totals.stats._replace(counts=state.counts)
        return problem.record_of(params, totals._replace(stats=stats, labels=labels))

    def reached_truncation(self, state: CollapsedState, record: Record) -> Array:
        return state.was_full

    def monitored(self, state: CollapsedState, log_jacobian: float) -> dict[str, float]:
        return {"clusters": int(np.count_nonzero(state.counts))}

    def is_paused(self, state: CollapsedState) -> Array:
        return state.paused

    def enlarged(
        self, problem: MixtureProblem, state: CollapsedState
    ) -> tuple[MixtureProblem, CollapsedState]:
        """Double the components. New ones hold placeholders until their parameters are drawn."""
        size = problem.joint.size
        grown = state._replace(
            counts=np.pad(state.counts, (0, size)),
            params=by_component(state.params, np.arange(2 * size) % size, size),
            paused=np.False_,
        )
        return _with_size(problem, 2 * size), grown

    def restored(
        self, problem: MixtureProblem, state: CollapsedState
    ) -> tuple[MixtureProblem, CollapsedState]:
        """Each chain has grown to its own number of components."""
        if len(state.labels) != problem.weight.size:
            state = state._replace(labels=problem.repadded(state.labels, constant_values=-1))
        if state.completed is not None and state.completed.shape != problem.blocks.shape:
            cells = problem._replace(blocks=state.completed).rows.cells
            state = state._replace(completed=problem.blocked(problem.repadded(cells, mode="edge")))
        if len(state.counts) == problem.joint.size:
            return problem, state
        return _with_size(problem, len(state.counts)), state

    def runs_on_host(self, joint: Joint) -> bool:
        return runs_in_numba(joint)

    def cpu_steps(self, problem: MixtureProblem) -> Steps | None:
        if not self.runs_on_host(problem.joint):
            return None
        from .numba_kernels.driver import NumbaChain  # Numba takes a while to load

        return NumbaChain(self, problem, self._num_moves, bool(self.gibbs_sweeps))


@dataclass(frozen=True)
class PartiallyCollapsedGibbs(CollapsedGibbs):
    """The sampler with the weights integrated out, and the components' parameters drawn."""

    family_needs: ClassVar[tuple[str, ...]] = ("statistics", "resample")

    def refusal(self, model: Mixture) -> str | None:
        if has_local_statistics(model.family):
            return f"{type(model.family).__name__} has no sufficient statistics"
        # A new cluster is scored and opened with its parameters integrated out.
        return Demands.refusal(CollapsedGibbs() if model.weights.infinite else self, model)

    def _with_components(
        self, problem: MixtureProblem, state: CollapsedState, scan: Scan, rng_key: Array
    ) -> Scan:
        family = problem.joint.family
        params = state.params.family
        base = given_shared(family, params) if problem.joint.weights.infinite else None
        return scan._replace(components=DrawnComponents(family, params, base, rng_key))

    def _updated(
        self, problem: MixtureProblem, state: CollapsedState, rng_key: Array
    ) -> JointParams:
        urn_key, family_key = random.split(rng_key)
        stats = label_statistics(problem, state.labels)
        return JointParams(
            resample_urn(problem.joint.weights, urn_key, state.counts, state.params.weights),
            resample(problem.joint.family, family_key, stats.family, state.params.family),
        )

    def _component_draw(
        self, problem: MixtureProblem, state: CollapsedState, rng_key: Array
    ) -> Params:
        return state.params.family

    def runs_on_host(self, joint: Joint) -> bool:
        return False
