"""Summing a chain up as it runs: running means of every kept step, and a few whole draws."""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from ...models.lda import Admixture, Sides, conditioned, draw_params
from .. import memory
from ..problem import label_dtype
from ..scheme import Outcome
from ..stability import match_topics
from ..starts import new_key
from ..states import Leaves
from ..steps import Record
from .problem import TopicProblem, mean_squares


class Plan(NamedTuple):
    """Which of a chain's kept steps become draws, and what a draw holds."""

    most: int  # the draws that the budget allows
    stride: int  # a power of two, so that a longer run's draws are among a shorter one's
    keeps_proportions: bool
    keeps_labels: bool

    @classmethod
    def of(cls, problem: TopicProblem, num_chains: int, num_kept: int) -> "Plan":
        proportions, topics = (8 * num_chains * np.prod(shape) for shape in problem.joint.shapes)
        count = int(np.clip(memory.TOPICS_BUDGET // topics, 1, num_kept))
        label_bytes = np.dtype(label_dtype(problem.joint.size)).itemsize
        shards = problem.shards
        return cls(
            count,
            1 << (-(-num_kept // count) - 1).bit_length(),
            bool(count * proportions <= memory.TOPICS_BUDGET)
            and not (shards and shards.hosts.several),
            count * num_chains * problem.num_tokens * label_bytes <= memory.LABELS_BUDGET
            and not shards,
        )

    def after(self, earlier: Any) -> "Plan":
        """The plan that asks nothing of an earlier fit that it did not keep."""
        posterior = earlier.idata["posterior"]
        return Plan(
            self.most,
            max(self.stride, int(earlier.details.runs[0]["stride"])),
            self.keeps_proportions and "proportions" in posterior,
            self.keeps_labels and "labels" in posterior,
        )


def reordered(variables: dict[str, Any], order: np.ndarray) -> dict[str, Any]:
    """The variables, with any leading axes, when topic ``order[k]`` takes place k."""
    axes = dict.fromkeys(("weights", "proportions", "alpha", "raw_component"), -1)
    axes |= {"topics": -2, "squares": -2}
    moved = {
        name: np.take(variables[name], order, axes[name]) for name in axes if name in variables
    }
    if "labels" in variables:
        moved["labels"] = np.argsort(order).astype(variables["labels"].dtype)[variables["labels"]]
    return variables | moved


class ChainSummary:
    """Takes a chain's records from the runner. Topics are matched to their running mean first."""

    def __init__(self, joint: Admixture, plan: Plan, rng_key: np.ndarray) -> None:
        self._joint, self._plan, self._rng_key = joint, plan, rng_key
        self._groups = joint.exchangeable_groups()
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
        probs = conditioned(Sides(*(np.asarray(one, float) for one in concentrations)), counts)
        totals = [side.sum(axis=1, keepdims=True) for side in probs]
        for side, total in zip(probs, totals, strict=True):
            side /= total
        expected = self._joint.described(concentrations, probs)
        expected["squares"] = mean_squares(probs.topics, totals[1])
        order = np.arange(self._joint.size)
        if self._sums:
            order = match_topics(self._sums["topics"], probs.topics, self._groups)
        if (order != np.arange(len(order))).any():
            expected = reordered(expected, order)
        for name, value in expected.items():
            self._sums[name] = self._sums[name] + value  # a checkpoint may hold the old sum
        del expected, probs, side, value  # each may take hundreds of megabytes

        if len(self.objective) % self._plan.stride == 0:
            rng_key = new_key(np.random.default_rng([len(self.objective), *self._rng_key]))
            draw = draw_variables(
                self._joint, self._plan.keeps_proportions, rng_key, record.variables
            )
            draw = jax.device_get(draw) | (
                {} if record.labels is None else {"labels": record.labels}
            )
            draw["raw_component"] = np.arange(len(order), dtype=np.int32)
            for name, value in reordered(draw, order).items():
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

    def restore(self, earlier: Any, chain: int) -> None:
        """Take up where a chain of an earlier fit left off, under that chain's own topic order."""
        leaves, plan = earlier.details.runs[chain], self._plan
        self._sums |= {name[5:]: sums for name, sums in leaves.items() if name.startswith("sums.")}
        self.objective = earlier.objective[chain].tolist()
        kept = {"proportions": plan.keeps_proportions, "labels": plan.keeps_labels}
        draws, stats = (
            {
                name: value.values[chain, :: plan.stride // leaves["stride"]]
                for name, value in earlier.idata[group].data_vars.items()
                if kept.get(name, True)
            }
            for group in ("posterior", "sample_stats")
        )
        draws["raw_component"] = stats.pop("raw_component")
        self.sample_stats |= {name: list(value) for name, value in stats.items()}
        for number, order in enumerate(leaves["orders"][:: plan.stride // leaves["stride"]]):
            draw = {name: value[number] for name, value in draws.items()}
            for name, value in reordered(draw, np.argsort(draw["raw_component"])[order]).items():
                self.draws[name].append(value)

    def mean(self, name: str) -> np.ndarray:
        return self._sums[name] / len(self.objective)

    def estimates(self) -> dict[str, np.ndarray]:
        return {name: self.mean(name) for name in self._sums}


def outcome_of(chains: list[ChainSummary], runs: list[Leaves]) -> Outcome:
    """The estimates are those of the chain with the highest mean log joint."""
    objective = np.array([chain.objective for chain in chains])
    best = int(objective.mean(axis=1).argmax())

    def stacked(lists: list[dict[str, list]]) -> dict[str, np.ndarray]:
        return {name: np.array([one[name] for one in lists]) for name in lists[0]}

    point, topics = chains[best].estimates(), [chain.mean("topics") for chain in chains]
    draws = stacked([chain.draws for chain in chains])
    stats = stacked([chain.sample_stats for chain in chains])
    runs = [run | chain.saved() for run, chain in zip(runs, chains, strict=True)]
    return Outcome(draws, objective, runs, stats, point=point, run_topics=topics, best_run=best)


def _one_draw(joint: Admixture, with_proportions: bool, rng_key: Any, variables: tuple) -> dict:
    concentrations, counts, drawn = variables
    found = joint.variables(drawn or draw_params(rng_key, concentrations, counts))
    return {
        name: value for name, value in found.items() if with_proportions or name != "proportions"
    }


draw_variables = jax.jit(_one_draw, static_argnums=1)
