"""Driving the kernel for the runner: from a run's state to arrays, and from those to records."""

from typing import Any

import jax
import numpy as np

from .....models.families.numba_posteriors.conversion import Conversion
from .....models.families.numba_posteriors.layout import Cells, PosteriorArrays
from .....models.joint import JointParams
from .....models.numerics.backend import on_host
from .....models.numerics.simd import aligned_zeros
from .....models.weights.urn import opening_prior
from ....engine.pytrees import label_dtype
from ....engine.run import Record, Run, Schedule
from ....engine.steps import step_keys
from ...problem import MixtureProblem
from .labels import BLOCK
from .partition import OPENING, Partition, Scratch
from .steps import Plan, Records, steps

_CHUNK_BYTES = 2**24

Arrays = tuple[PosteriorArrays, Cells, Partition, Scratch]


class NumbaChain:
    """The kernel as the runner's `Steps`. One instance serves all the chains of a fit."""

    def __init__(self, scheme: Any, problem: MixtureProblem, num_moves: int, sweeps: bool) -> None:
        self._scheme = scheme
        self._problem = jax.device_get(problem)
        self._dtype = self._problem.weight.dtype
        self._num_rows = int(np.count_nonzero(self._problem.weight))
        joint = self._problem.joint
        with on_host():
            cells = self._problem.rows.cells
            self._rows = cells if problem.is_sparse else cells[: self._num_rows]
            self._conversion = Conversion(joint.family, self._rows)
        self._plan = Plan(
            bool(num_moves or sweeps),
            int(num_moves),
            sweeps,
            joint.weights.infinite,
            bool(self._conversion.cells().is_imputed.any()),
            *map(float, opening_prior(joint.weights)),
        )

    @on_host()
    def __call__(
        self, problem: MixtureProblem, run: Run, last: int, schedule: Schedule
    ) -> tuple[Run, Record | None]:
        state = run.state
        params = state.params
        first = int(run.num_steps)
        if self._plan.is_infinite and state.paused:
            return run, None
        posterior, cells, partition, _ = arrays = self.arrays(problem, state)
        log_weights = np.array(params.weights["log_weights"], np.float64)
        is_kept = self._kept_steps(posterior, first, last, schedule)
        records = self._empty_records(posterior, is_kept.sum())
        # A step's seed comes from its number. Numba's generator belongs to the worker thread.
        seeds = np.random.PCG64(run.rng_key).advance(first).random_raw(len(is_kept))
        if not steps(self._plan, arrays, log_weights, seeds.astype(np.uint32), is_kept, records):
            return run._replace(state=state._replace(paused=np.True_)), None
        if first == last:
            return run, None

        run = run._replace(num_steps=np.int32(first + len(seeds)))
        weights = params.weights | {"log_weights": log_weights}
        if self._plan.is_infinite:
            weights["concentration"] = partition.rule[OPENING]
        params = JointParams(
            weights, self._conversion.params(posterior.params, posterior.hyperparameters)
        )
        if self._plan.collapses:
            following = self._collapsed_state(state, params, partition, cells, run)
        else:  # the kernel draws its own labels, but the JAX sampler would go on from these
            following = self._scheme.init(problem, params, step_keys(run)[1], 0)
        following = jax.tree.map(
            lambda new, old: np.asarray(new, np.asarray(old).dtype), following, state
        )
        kept = self._recorded(records) if is_kept.any() else None
        return run._replace(state=following), kept

    def arrays(self, problem: MixtureProblem, state: Any) -> Arrays:
        """Make the arrays that the kernel works on. This belongs inside `on_host`."""
        size = problem.joint.size
        labels = np.zeros(self._num_rows, np.int64)
        completed = None
        if self._plan.collapses:
            labels[:] = state.labels[: self._num_rows]
            if self._plan.imputes:
                completed = self._problem._replace(blocks=state.completed).rows.cells[: len(labels)]
        urn = problem.joint.weights.urn(state.params.weights)
        partition = Partition(
            labels=labels,
            counts=np.bincount(labels, minlength=size).astype(np.float64),
            offsets=np.array(urn.offsets, np.float64),
            rule=np.array(urn[1:], np.float64),
            rows=np.arange(self._num_rows, dtype=np.int64),
        )
        scratch = Scratch(
            by_row=np.zeros((3, self._num_rows + 1), np.int64),
            by_component=np.zeros(size + 1, np.int64),
            uniforms=np.zeros(self._num_rows),
            masses=aligned_zeros(size + 1),
            scores=aligned_zeros(size + 1),
            blocks=aligned_zeros(size + 3, BLOCK),
        )
        posterior = self._conversion.posterior(state.params.family, size)
        return posterior, self._conversion.cells(completed), partition, scratch

    def _kept_steps(
        self, posterior: PosteriorArrays, first: int, last: int, schedule: Schedule
    ) -> np.ndarray:
        """Say of each step that is to be taken now whether it is kept."""
        is_kept = schedule.is_kept(np.arange(first + 1, last + 1))
        each = posterior.params.nbytes + 2 * self._num_rows * self._scheme.keeps_labels
        return is_kept[is_kept.cumsum() <= max(_CHUNK_BYTES // each, 1)]

    def _empty_records(self, posterior: PosteriorArrays, count: int) -> Records:
        num_parts, size, height, width = posterior.params.shape
        components = count * size
        label_type = np.promote_types(label_dtype(size), np.int16)  # each type is compiled anew
        return Records(
            params=np.empty((num_parts, components, height, width)),
            log_weights=np.empty(components),
            counts=np.empty(components),
            sizes=np.empty(count, np.int64),
            hyperparameters=np.empty((count, *posterior.hyperparameters.shape)),
            openings=np.empty(count),
            log_likelihoods=np.empty(count),
            labels=np.empty((count, self._num_rows * self._scheme.keeps_labels), label_type),
        )

    def _collapsed_state(
        self, state: Any, params: JointParams, partition: Partition, cells: Any, run: Run
    ) -> Any:
        padding = len(state.labels) - self._num_rows
        state = state._replace(
            labels=np.pad(partition.labels, (0, padding), constant_values=-1),
            counts=partition.counts,
            params=params,
            draw_key=np.random.default_rng([*run.rng_key, run.num_steps]).integers(2**32, size=2),
        )
        if not self._plan.imputes:
            return state
        rows = self._conversion.completed(self._rows, cells)
        return state._replace(
            completed=self._problem.blocked(np.pad(rows, ((0, padding), (0, 0)), "edge"))
        )

    def _recorded(self, records: Records) -> Record:
        """Convert the kept steps. A draw with fewer components repeats its last, with no weight."""
        sizes = records.sizes
        ranks = np.arange(sizes.max())
        is_used = ranks < sizes[:, None]
        places = (sizes.cumsum() - sizes)[:, None] + np.minimum(ranks, sizes[:, None] - 1)
        family = self._problem.joint.family
        params = self._conversion.params(records.params[:, : sizes.sum()], records.hyperparameters)
        variables = {"weights": np.exp(records.log_weights[places]) * is_used}
        for name, value in family.variables(params).items():
            variables[name] = value[places] if "component" in family.dims[name] else value.copy()
        if self._plan.is_infinite:
            variables["concentration"] = records.openings
        variables = {name: one.astype(self._dtype, copy=False) for name, one in variables.items()}
        if self._plan.is_infinite:
            variables["sizes"] = records.counts[places].astype(np.int32)
            variables["num_clusters"] = sizes - 1
        labels = records.labels.astype(label_dtype(self._problem.joint.size))
        objective = records.log_likelihoods + self._conversion.constant
        return Record(objective, variables, {}, labels if self._scheme.keeps_labels else None)
