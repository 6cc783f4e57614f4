"""Keeping a mixture's chains: every kept draw, whole."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from ...data.advice import argument
from ...models.core.components import Dims, all_taken
from ..engine.chains import Recorder, can_keep_labels
from ..engine.job import Job
from ..engine.pytrees import Leaves
from ..engine.run import Outcome, Record, Run
from ..kinds.protocol import Request
from ..results.alignment import reordered
from ..results.datatree import chain_in, dims_of
from ..results.fit_data import FitData
from ..runtime import memory
from .posterior.clusters import SHARES
from .posterior.ensemble import resolved_mixture
from .prepared import MixtureData


@dataclass
class ChainDraws:
    """A chain's records, in the data's units. Those of an earlier fit can then join them as is."""

    data: MixtureData
    chunks: list[Record]

    def append(self, records: Record) -> None:
        labels = records.labels
        if labels is not None:
            labels = labels.reshape(len(labels), -1)[:, self.data.slots]
        objective = records.objective.astype(np.float64) + self.data.log_jacobian
        variables = self.data.in_data_units(records.variables)
        self.chunks.append(Record(objective, variables, records.sample_stats, labels))


class MixtureRecorder(Recorder[ChainDraws]):
    def __init__(self, job: Job, request: Request, data: MixtureData) -> None:
        self._data = data
        self._earlier = request.earlier
        self._thinning = job.settings["thinning"]
        self._num_draws = job.settings["num_chains"] * job.schedule.num_kept()
        num_labels = max(data.problem.weight.size, data.num_user_rows)
        self.keeps_labels = (
            can_keep_labels(self._num_draws * num_labels, data.problem.joint.size)
            and request.sample_weight is None
            and not data.hosts.several
            and (request.earlier is None or "labels" in request.earlier.idata["posterior"])
        )

    def require_room(self, record_bytes: Callable[[], int]) -> None:
        remedy = argument(
            "Raise thinning, lower num_samples, or use method='vb'.",
            "Raise --thinning, lower --num-samples, or use --method vb.",
        )
        memory.require(record_bytes() * self._num_draws, memory.draws_budget(), "The draws", remedy)

    def sink(self, chain: int, run: Run, restore: bool) -> ChainDraws:
        if not (restore and self._earlier):
            return ChainDraws(self._data, [])
        step = self._thinning // self._earlier.details.settings["thinning"]  # `auto` may raise it
        drawn = _as_drawn(self._earlier, chain, self.keeps_labels)
        if drawn.labels is not None and self._data.counted is not None:
            drawn = drawn._replace(labels=drawn.labels[:, self._data.counted])
        return ChainDraws(self._data, [jax.tree.map(lambda rows: rows[step - 1 :: step], drawn)])

    def outcome(self, sinks: list[ChainDraws], runs: list[Leaves]) -> Outcome:
        """Chunks from before an infinite mixture grew get empty components to match."""
        chunks = [chunk for sink in sinks for chunk in sink.chunks]
        size = max(chunk.variables["weights"].shape[1] for chunk in chunks)
        chunks = [_widened(chunk, size, dims_of(self._data.resolved)) for chunk in chunks]

        def by_chain(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts).reshape(len(sinks), -1, *parts[0].shape[1:])

        objective, variables, sample_stats, labels = jax.tree.map(by_chain, *chunks)
        return Outcome(variables, objective, runs, sample_stats=sample_stats, labels=labels)


def _as_drawn(earlier: FitData, chain: int, with_labels: bool) -> Record:
    """Return one chain's draws, in the data's units and with the alignment undone."""
    posterior, stats = chain_in(earlier.idata, chain)
    order = stats.pop("raw_component")
    objective = stats.pop("data_log_likelihood")
    posterior.pop(SHARES, None)
    if not with_labels:
        posterior.pop("labels", None)
    variables = reordered(posterior, order.argsort(), dims_of(earlier.details.resolved))
    labels = variables.pop("labels", None)
    variables = resolved_mixture(earlier).joint.with_diagonals(variables)
    return Record(objective, variables, stats, labels)


def _widened(chunk: Record, size: int, dims: Dims) -> Record:
    """Add empty components, up to `size`, to some draws of an infinite mixture."""
    variables = chunk.variables
    held = variables["weights"].shape[1]
    if held == size:
        return chunk
    # An empty component's parameters are a draw from the prior, and can stand for a new one's.
    spare = variables["sizes"].argmin(axis=1)[:, None]
    wide = all_taken(variables, np.where(np.arange(size) < held, np.arange(size), spare), dims)
    wide["weights"][:, held:] = 0
    return chunk._replace(variables=wide)
