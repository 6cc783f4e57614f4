"""Summing an HDP's chain up as it runs, in memory that follows the tokens and not the truncation.

Which topics are in use is known only at the end. So a chain keeps sparse sums of its counts, and
the labels of some steps, from which whole draws are made for those topics alone.
"""

from collections import defaultdict
from typing import Any

import jax
import numpy as np
from scipy import sparse

from ....models.admixture import Sides
from ....models.core.prior import Variables
from ....models.numerics.backend import on_host
from ....models.numerics.draws import log_dirichlet
from ...engine.chains import Recorder
from ...engine.job import Job
from ...engine.keys import new_key
from ...engine.pytrees import Leaves
from ...engine.run import Outcome, Record, Run
from ...kinds.protocol import Request
from ...results.text.quality import match_topics
from ...results.text.thinning import stride_for
from ...runtime import memory
from ..draws import DrawPlan
from ..prepared import TopicData
from ..problem import TopicProblem
from ..recorder import stacked
from .in_use import in_use

_SMALL = ("weights", "alpha", "concentration", "document_concentration", "eta", "num_topics")
_PARTS = ("data", "indices", "indptr")  # of a sparse matrix


class SparseSummary:
    """The sparse sums of a chain's records, whose topics are first matched to those sums.

    In a topic's estimates each step counts by the topic's tokens, so that the steps in which a
    small topic is empty do not blur it.
    """

    def __init__(self, problem: TopicProblem, stride: int, rng_key: np.ndarray) -> None:
        self._problem = problem
        self._rng_key = rng_key
        shapes = problem.joint.shapes._asdict() | {"squares": problem.joint.shapes.topics}
        self._sums = {
            name: sparse.csr_array(shape, dtype=np.int32) for name, shape in shapes.items()
        }
        self.stride = stride
        self.labels: list[np.ndarray] = []  # of every `stride`-th kept step
        self.steps: dict[str, list] = defaultdict(list)  # the small variables of every one

    def append(self, records: Record) -> None:
        for number in range(len(records.objective)):
            self._add(jax.tree.map(lambda leaf, number=number: leaf[number], records))

    def _counts(self, labels: np.ndarray) -> Sides:
        tokens = self._problem.tokens
        cells = (tokens.owners, labels), (labels, tokens.words)
        ones = np.ones(len(labels), np.int32)
        shapes = self._problem.joint.shapes
        return Sides(*map(sparse.csr_array, ((ones, indices) for indices in cells), shapes))

    @on_host()
    def _add(self, record: Record) -> None:
        joint = self._problem.joint
        concentrations = record.variables[0]
        counts = self._counts(record.labels)
        order = np.arange(joint.size)
        if self.steps:  # by counts, or a few tokens that look like a large topic could pass for it
            order = match_topics(self._sums["topics"], counts.topics)
        by_topic = counts.topics[order]
        totals = by_topic.sum(axis=1)
        # The part of a Dirichlet's second moments, times its total, that the counts add.
        eta = concentrations.topics
        squares = by_topic.astype(float)
        squares.data *= squares.data + 2 * eta[squares.indices] + 1
        squares.data /= np.repeat(totals + eta.sum() + 1, np.diff(squares.indptr))
        new = {"proportions": counts.proportions[:, order], "topics": by_topic, "squares": squares}
        self._sums = {name: sums + new[name] for name, sums in self._sums.items()}

        if len(self.steps["log_joint"]) % self.stride == 0:
            self.labels.append(order.argsort().astype(record.labels.dtype)[record.labels])
        weights = totals / self._problem.num_tokens
        step = joint.learnt(concentrations) | {
            "weights": weights,
            "alpha": joint.alpha_of(concentrations)[order],
            "num_topics": in_use(weights, self._problem.num_tokens).sum(),
            "log_joint": float(record.objective),
            "raw_component": order.astype(np.int32),
        }
        for name, value in step.items():
            self.steps[name].append(value)

    def saved(self, stride: int) -> Leaves:
        sums = {
            f"sums.{name}.{part}": getattr(matrix, part)
            for name, matrix in self._sums.items()
            for part in _PARTS
        }
        steps = {f"steps.{name}": np.array(values) for name, values in self.steps.items()}
        labels = np.array(self.labels[:: stride // self.stride])
        return sums | steps | {"stride": np.array(stride), "labels": labels}

    def restore(self, leaves: Leaves) -> None:
        self._sums = {
            name: sparse.csr_array(tuple(leaves[f"sums.{name}.{p}"] for p in _PARTS), sums.shape)
            for name, sums in self._sums.items()
        }
        self.steps |= {name[6:]: list(leaves[name]) for name in leaves if name.startswith("steps.")}
        self.labels = list(leaves["labels"][:: self.stride // int(leaves["stride"])])

    def _eta(self, steps: Any = slice(None)) -> np.ndarray:
        eta = self._problem.joint.eta
        if not eta.is_learnt:
            return eta.value
        return np.full(len(eta.value), np.mean(self.steps["eta"][steps]))

    def weights(self) -> np.ndarray:
        return np.mean(self.steps["weights"], axis=0)

    def topics(self, chosen: np.ndarray) -> np.ndarray:
        counts = self._sums["topics"][chosen].toarray() / len(self.steps["log_joint"]) + self._eta()
        return counts / counts.sum(axis=1, keepdims=True)

    def partners(self, topics: np.ndarray) -> np.ndarray:
        """Match a topic of this chain to each of another's, preferring those that are in use."""
        weights = self.weights()
        scales = np.where(in_use(weights, self._problem.num_tokens), 1, 1e-4) / (weights + 1e-300)
        return match_topics(topics, sparse.diags_array(scales) @ self._sums["topics"])

    def estimates(self, chosen: np.ndarray) -> Variables:
        count = len(self.steps["log_joint"])
        eta = self._eta()
        steps = self.kept_steps(chosen)
        totals = steps["weights"] * self._problem.num_tokens + eta.sum()
        squares = self._sums["squares"][chosen].toarray()
        squares += np.outer((1 / (totals + 1)).sum(axis=0), eta * (eta + 1))
        means = {name: steps[name].mean(0, dtype=float) for name in steps if name != "num_topics"}
        shares = self._sums["proportions"][:, chosen].toarray() / count + means["alpha"]
        return means | {
            "topics": self.topics(chosen),
            "proportions": shares / shares.sum(axis=1, keepdims=True),
            "squares": squares / totals.sum(axis=0)[:, None],
        }

    def kept_steps(self, chosen: np.ndarray) -> Variables:
        steps = {name: np.array(self.steps[name]) for name in _SMALL if name in self.steps}
        return steps | {name: steps[name][:, chosen] for name in ("weights", "alpha")}

    @on_host()
    def draws(self, chosen: np.ndarray, plan: DrawPlan) -> dict[str, Any]:
        """Make whole draws of the `chosen` topics. Labels number the other topics after them."""
        others = np.setdiff1d(np.arange(self._problem.joint.size), chosen)
        names = np.append(chosen, others).argsort().astype(self.labels[0].dtype)
        drawn = defaultdict(list)
        for step in range(0, len(self.steps["log_joint"]), plan.stride):
            labels = self.labels[step // self.stride]
            counts = self._counts(labels)
            rng = np.random.default_rng([step, *self._rng_key])
            dirichlets: Any = {"topics": counts.topics[chosen].toarray() + self._eta(step)}
            if plan.keeps_proportions:
                alpha = self.steps["alpha"][step][chosen]
                dirichlets["proportions"] = counts.proportions[:, chosen].toarray() + alpha
            for name, concentration in dirichlets.items():
                rng_key: Any = new_key(rng)
                drawn[name].append(np.exp(log_dirichlet(rng_key, concentration)))
            if plan.keeps_labels:
                drawn["labels"].append(names[labels])
            raw = self.steps["raw_component"][step][chosen]
            drawn["raw_component"].append(raw.argsort().argsort().astype(np.int32))
        small = self.kept_steps(chosen)
        return {name: steps[:: plan.stride] for name, steps in small.items()} | drawn


class SparseRecorder(Recorder[SparseSummary]):
    keeps_labels = True

    def __init__(self, job: Job, request: Request, data: TopicData) -> None:
        self._problem = jax.device_get(data.problem)
        self._earlier = request.earlier.details.runs if request.earlier else []
        self._lengths = (job.settings["num_chains"], job.schedule.num_kept())
        most = memory.LABELS_BUDGET // (2 * self._problem.num_tokens * self._lengths[0])
        strides = [int(run["stride"]) for run in self._earlier]
        self._stride = max([stride_for(self._lengths[1], max(most, 1)), *strides])

    def sink(self, chain: int, run: Run, restore: bool) -> SparseSummary:
        summary = SparseSummary(self._problem, self._stride, run.rng_key)
        if restore and self._earlier:
            summary.restore(self._earlier[chain])
        return summary

    def outcome(self, sinks: list[SparseSummary], runs: list[Leaves]) -> Outcome:
        """The topics are those in use in the chain with the highest mean log joint."""
        objective = np.array([chain.steps["log_joint"] for chain in sinks])
        best = int(objective.mean(axis=1).argmax())
        used = np.flatnonzero(in_use(sinks[best].weights(), self._problem.num_tokens))
        point = sinks[best].estimates(used)
        chosen = [used if one is sinks[best] else one.partners(point["topics"]) for one in sinks]
        plan = DrawPlan.of(self._problem.joint, *self._lengths, None, len(used))
        plan = plan._replace(stride=max(plan.stride, self._stride))
        pairs = list(zip(sinks, chosen, strict=True))
        kept_steps = stacked([chain.kept_steps(topics) for chain, topics in pairs])
        return Outcome(
            variables=stacked([chain.draws(topics, plan) for chain, topics in pairs]),
            kept_steps=kept_steps if plan.stride > 1 else {},
            objective=objective,
            runs=[run | chain.saved(plan.stride) for run, chain in zip(runs, sinks, strict=True)],
            point=point,
            run_means=[chain.topics(topics) for chain, topics in pairs],
            best_run=best,
            sample_stats={"log_joint": objective[:, :: plan.stride]},
        )
