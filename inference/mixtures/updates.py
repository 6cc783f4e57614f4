"""A variational fit of a mixture as statistics, to which streams and `Fit.update` add."""

from functools import partial

import jax
import numpy as np
from jax import Array, lax

from ...data.streams import BATCH_ROWS
from ...data.table import Values
from ...models.families.family import EncodedRows
from ...models.families.steps import expected_statistics
from ...models.joint import Joint, JointStatistics
from ..engine.batches import summed_over_parts
from ..engine.job import Job
from ..engine.pytrees import rebuilt
from ..engine.run import Outcome, in_data_units
from ..kinds.protocol import Estimates, StreamingUpdates
from ..results.fit_data import FitData
from ..runtime.compiling import jit
from ..runtime.devices import Placement
from .blocking import statistics_like
from .merging import by_size
from .optimisers.coordinate_ascent import Point
from .optimisers.factor import factor_outcome
from .posterior.ensemble import resolved_mixture
from .posterior.estimates import estimates_of

_CPU_ROWS = 2048  # at once. An accelerator takes a stream's whole batch.
_NUM_UPDATES = 10  # of a factor whose parts depend on each other


class MixtureUpdates(StreamingUpdates[JointStatistics, Joint]):
    def __init__(self, fit: FitData) -> None:
        self._resolved = resolved_mixture(fit).with_slots(len(fit.details.stats["counts"]))
        self._joint = self._resolved.working
        self.stats = rebuilt(statistics_like(self._resolved), fit.details.stats)

    def factor(self, stats: JointStatistics) -> tuple[Joint, float]:
        factor, kl_divergence = _settled_factor(self._joint, stats)
        return factor, float(kl_divergence)

    def e_step(
        self, factor: Joint, values: Values, weight: np.ndarray
    ) -> tuple[float, JointStatistics]:
        factor = factor.with_missing(values)
        size = _CPU_ROWS if Placement().is_cpu else BATCH_ROWS

        def of_part(rows: slice) -> tuple[float, JointStatistics]:
            x = factor.family.inputs.working_rows(values[rows], self._resolved.units, size)
            return _e_step(factor, x, np.pad(weight[rows], (0, size - len(weight[rows]))))

        level, stats = summed_over_parts(of_part, len(values), size)
        return level + weight @ self._resolved.log_jacobians(values), stats

    def total_weight(self, stats: JointStatistics) -> float:
        return float(stats.counts.sum())

    def outcome(
        self, stats: JointStatistics, rng_key: np.ndarray, num_draws: int | None
    ) -> Outcome:
        if self._joint.weights.infinite:  # sticks favour the early places
            stats = jax.device_get(by_size(stats))
        outcome = factor_outcome(Point(stats, self.factor(stats)[0]), rng_key, num_draws)
        return in_data_units(outcome, self._resolved.in_data_units)

    def estimates(self, job: Job, outcome: Outcome) -> Estimates:
        return estimates_of(job, self._resolved, outcome, None)


@jit()
def _settled_factor(joint: Joint, stats: JointStatistics) -> tuple[Joint, Array]:
    factor = joint.variational_update(stats, None)
    factor = lax.fori_loop(0, _NUM_UPDATES, lambda _, f: joint.variational_update(stats, f), factor)
    return factor, joint.kl_divergence(stats, factor)


@jit()
def _e_step(factor: Joint, x: EncodedRows, weight: Array) -> tuple[Array, JointStatistics]:
    rows = factor.encode(x)
    labelling = rows.labels.smooth(factor.expected_scores(rows))
    summary = partial(expected_statistics, factor.family)
    stats = factor.statistics(rows, labelling.weighted(weight), summary)
    return weight @ labelling.log_densities, stats
