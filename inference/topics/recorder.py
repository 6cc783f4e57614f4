"""Summing a chain up as it runs: running means of every kept step, and a few whole draws."""

from collections import defaultdict
from typing import Any

import jax
import numpy as np

from ...models.core.prior import Variables
from ..engine.chains import Recorder
from ..engine.job import Job
from ..engine.keys import new_key
from ..engine.pytrees import Leaves
from ..engine.run import Outcome, Record, Run
from ..kinds.protocol import Request
from ..results.alignment import reordered
from ..results.datatree import chain_in, dims_of
from ..results.fit_data import FitData
from ..results.text.quality import match_topics
from .draws import DrawPlan, draw_variables, expected_variables
from .prepared import TopicData


class ChainSummary:
    """The running sums and draws of a chain, whose topics are first matched to those sums."""

    def __init__(self, data: TopicData, plan: DrawPlan, rng_key: np.ndarray) -> None:
        self._dims = dims_of(data.resolved)
        self._joint = jax.device_get(data.problem.joint)
        self._plan = plan
        self._rng_key = rng_key
        self._groups = self._joint.exchangeable_groups()
        self._sums: dict[str, Any] = defaultdict(np.float64)
        self.objective: list[float] = []
        self.draws: dict[str, list] = defaultdict(list)
        self.sample_stats: dict[str, list] = defaultdict(list)

    def append(self, records: Record) -> None:
        for number in range(len(records.objective)):
            self._add(jax.tree.map(lambda leaf, number=number: leaf[number], records))

    def _add(self, record: Record) -> None:
        concentrations, counts, _ = record.variables
        # Means given the counts have less noise than draws (Rao and Blackwell).
        expected = expected_variables(self._joint, concentrations, counts)
        order = np.arange(self._joint.size)
        if self._sums:
            order = match_topics(self._sums["topics"], expected["topics"], self._groups)
        if (order != np.arange(len(order))).any():
            expected = reordered(expected, order, self._dims)
        for name, value in expected.items():
            self._sums[name] = self._sums[name] + value  # a checkpoint may hold the old sum
        del expected, value  # each may take hundreds of megabytes

        if len(self.objective) % self._plan.stride == 0:
            rng_key = new_key(np.random.default_rng([len(self.objective), *self._rng_key]))
            draw = draw_variables(
                self._joint, self._plan.keeps_proportions, rng_key, record.variables
            )
            draw |= {} if record.labels is None else {"labels": record.labels}
            draw["raw_component"] = np.arange(len(order), dtype=np.int32)
            for name, value in reordered(draw, order, self._dims).items():
                self.draws[name].append(value)
            for name, value in (record.sample_stats | {"log_joint": record.objective}).items():
                self.sample_stats[name].append(value)
        self.objective.append(float(record.objective))

    def saved(self) -> Leaves:
        sums = {f"sums.{name}": np.asarray(value) for name, value in self._sums.items()}
        return sums | {
            "stride": np.array(self._plan.stride),
            "orders": np.array(self.draws["raw_component"]),
        }

    def restore(self, earlier: FitData, chain: int) -> None:
        """Take up where a chain of an earlier fit left off, under that chain's own topic order."""
        leaves = earlier.details.runs[chain]
        plan = self._plan
        self._sums |= {name[5:]: sums for name, sums in leaves.items() if name.startswith("sums.")}
        self.objective = earlier.objective[chain].tolist()
        kept = {"proportions": plan.keeps_proportions, "labels": plan.keeps_labels}
        stride = plan.stride // int(leaves["stride"])
        draws, stats = chain_in(earlier.idata, chain, stride)
        draws = {name: value for name, value in draws.items() if kept.get(name, True)}
        draws["raw_component"] = stats.pop("raw_component")
        self.sample_stats |= {name: list(value) for name, value in stats.items()}
        for number, order in enumerate(leaves["orders"][::stride]):
            draw = {name: value[number] for name, value in draws.items()}
            places = np.argsort(draw["raw_component"])[order]
            for name, value in reordered(draw, places, self._dims).items():
                self.draws[name].append(value)

    def mean(self, name: str) -> np.ndarray:
        return self._sums[name] / len(self.objective)

    def estimates(self) -> Variables:
        return {name: self.mean(name) for name in self._sums}


class TopicRecorder(Recorder[ChainSummary]):
    def __init__(self, job: Job, request: Request, data: TopicData) -> None:
        self._data = data
        self._earlier = request.earlier
        lengths = (job.settings["num_chains"], job.schedule.num_kept())
        plan = DrawPlan.of(data.problem.joint, *lengths, data.problem.shards)
        if earlier := request.earlier:  # ask nothing of it that it did not keep
            posterior = earlier.idata["posterior"]
            plan = plan._replace(
                stride=max(plan.stride, int(earlier.details.runs[0]["stride"])),
                keeps_proportions=plan.keeps_proportions and "proportions" in posterior,
                keeps_labels=plan.keeps_labels and "labels" in posterior,
            )
        self._plan = plan
        self.keeps_labels = plan.keeps_labels

    def sink(self, chain: int, run: Run, restore: bool) -> ChainSummary:
        summary = ChainSummary(self._data, self._plan, run.rng_key)
        if restore and self._earlier:
            summary.restore(self._earlier, chain)
        return summary

    def outcome(self, sinks: list[ChainSummary], runs: list[Leaves]) -> Outcome:
        """The estimates are those of the chain with the highest mean log joint."""
        objective = np.array([chain.objective for chain in sinks])
        best = int(objective.mean(axis=1).argmax())
        return Outcome(
            variables=self._data.in_data_units(stacked([chain.draws for chain in sinks])),
            objective=objective,
            runs=[run | chain.saved() for run, chain in zip(runs, sinks, strict=True)],
            point=self._data.in_data_units(sinks[best].estimates()),
            run_means=[chain.mean("topics") for chain in sinks],
            best_run=best,
            sample_stats=stacked([chain.sample_stats for chain in sinks]),
        )


def stacked(chains: list[dict[str, Any]]) -> Variables:
    return {name: np.array([one[name] for one in chains]) for name in chains[0]}
