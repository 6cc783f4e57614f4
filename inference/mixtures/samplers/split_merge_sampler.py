"""The collapsed sampler whose steps begin with the moves of `split_merge`."""

from dataclasses import dataclass, replace
from typing import ClassVar

from jax import Array

from ....models.core.arguments import true_or_false, whole_number
from ....models.families.hierarchical.prior import learns
from ....models.families.steps import is_exchangeable
from ....models.joint import Joint
from ....models.numerics.backend import control, random, xp
from ...engine.scheme import Steps
from ..demands import runs_in_numba
from ..problem import MixtureProblem
from . import split_merge
from .collapsed_gibbs import CollapsedGibbs, CollapsedState, at_hyperparameters
from .collapsed_sweep import Scanned, collapsed_sweep

_FEW_CELLS = 2500
_FEW_COLUMNS = 8
_MOVES_IN_NUMBA = 5
_TINY_CELLS = 200  # up to which keeping a draw costs more than its step, so twice the moves pay


@dataclass(frozen=True)
class SplitMerge(CollapsedGibbs):
    """`num_moves` split-merge proposals and then, if `gibbs_sweeps`, a collapsed sweep.

    In Numba a move costs a tenth of a sweep, and does more for mixing. So by default there are
    several there, and elsewhere one.
    """

    num_moves: int | None = None
    gibbs_sweeps: bool = True
    family_needs: ClassVar = (*CollapsedGibbs.family_needs, "log_marginal")

    def __post_init__(self) -> None:
        if self.num_moves is not None:
            whole_number("num_moves", self.num_moves)
        true_or_false("gibbs_sweeps", self.gibbs_sweeps)

    def _scans(
        self, problem: MixtureProblem, state: CollapsedState, rng_key: Array
    ) -> CollapsedState:
        if problem.joint.weights.infinite:
            return super()._scans(problem, state, rng_key)
        # A finite mixture never pauses, so its moves need not be turns.
        move_key, sweep_key = random.split(rng_key)
        urn = problem.joint.weights.urn(state.params.weights)

        def scanned_for(move: split_merge.Move, labels: Array, rng_key: Array) -> Scanned:
            scan = self._sweep(problem, state._replace(labels=labels), rng_key)
            scan = self._with_components(problem, state, split_merge.propose(move, scan), rng_key)
            return collapsed_sweep(problem.rows.cells, scan)

        def moved(labels: Array, rng_key: Array) -> tuple[Array, None]:
            held = at_hyperparameters(problem, state)
            return split_merge.finite_move(held, urn, labels, rng_key, scanned_for), None

        labels = control.scan(moved, state.labels, random.split(move_key, self._num_moves))[0]
        state = state._replace(labels=labels, position=xp.int32(self._num_moves))
        scan = self._sweep(problem, state, sweep_key)
        scan = self._with_components(problem, state, scan, sweep_key)
        return self._after_sweep(problem, state, collapsed_sweep(problem.rows.cells, scan), rng_key)

    def cpu_steps(self, problem: MixtureProblem) -> Steps | None:
        is_tiny = problem.on_host and problem.weight.size * len(problem.units.shift) <= _TINY_CELLS
        moves = self.num_moves or (1 if problem.is_sparse else _MOVES_IN_NUMBA * (1 + is_tiny))
        return CollapsedGibbs.cpu_steps(replace(self, num_moves=moves), problem)

    def merges_by_itself(self, problem: MixtureProblem) -> bool:
        """In many columns, or under a fixed prior, a chain can keep the pieces for good."""
        num_columns = len(problem.units.shift)
        is_narrow = num_columns <= (_FEW_COLUMNS if learns(problem.joint) else 2)
        is_small = problem.on_host and is_narrow and problem.weight.size * num_columns <= _FEW_CELLS
        return is_small and self.num_moves != 1 and self.gibbs_sweeps

    def runs_on_host(self, joint: Joint) -> bool:
        """The Numba kernel's trial components have one prior."""
        return runs_in_numba(joint) and is_exchangeable(joint.family)
