"""A variational fit as additive statistics, to which batches of rows can be added."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.documents import Documents
from ..models.joint import Joint, Pair
from ..models.lda import Sides
from .ascent import VB, Point, factor_outcome
from .assembly import assemble
from .merging import LEAST_SIZE, by_size
from .optimiser import in_data_units
from .problem import soft
from .result import Fit, statistics_like
from .scheme import Job
from .starts import Starts, new_key
from .states import rebuilt
from .topics.assembly import assemble_topics
from .topics.problem import TopicProblem
from .topics.starts import TopicStarts
from .topics.variational import FactorState, TopicStats, TopicVB, settled, with_divergence

_ROWS_AT_ONCE, _DOCUMENTS_AT_ONCE = 2048, 512
_REFINEMENTS = 10  # of a factor whose parts depend on each other
_LOCAL_PASSES = 30  # that settle a document's proportions


def added(first: Any, second: Any) -> Any:
    """The sum of two statistics. Where one has a count for each column, as rows with gaps need,
    the other's single count, which comes first, is repeated."""

    def add(*leaves: np.ndarray) -> np.ndarray:
        narrow, wide = sorted(leaves, key=np.size)
        if narrow.shape != wide.shape:
            narrow = np.pad(narrow, ((0, 0), (wide.shape[1] - narrow.shape[1], 0)), mode="edge")
        return np.add(narrow, wide, dtype=float)

    return second if first is None else jax.tree.map(add, first, second)


@dataclass(frozen=True)
class Learner:
    """Takes the factor of `first` further. Methods are called within a job's scope."""

    first: Fit

    @property
    def stats(self) -> Any:
        raise NotImplementedError

    def factor(self, stats: Any) -> tuple[Any, float]:
        """The factor, and its divergence from the prior."""
        raise NotImplementedError

    def tally(self, factor: Any, values: Any, weight: np.ndarray) -> tuple[float, Any]:
        """The rows' part of the ELBO, and their statistics."""
        raise NotImplementedError

    def size(self, stats: Any) -> float:
        """What tolerances are relative to: rows, or tokens."""
        raise NotImplementedError

    def assembled(self, job: Job, stats: Any, table: Any, trace: np.ndarray, **known: Any) -> Fit:
        raise NotImplementedError

    @property
    def _concerns(self) -> list:
        return [one for one in self.first.details.findings if one.kind in ("data", "settings")]


class MixtureLearner(Learner):
    @cached_property
    def _joint(self) -> Joint:
        return self.first.details.bound.working

    @property
    def stats(self) -> Pair:
        return rebuilt(statistics_like(self.first.details.bound), self.first.details.stats)

    def factor(self, stats: Pair) -> tuple[Joint, float]:
        factor, divergence = _refined(self._joint, stats)
        return factor, float(divergence)

    def tally(self, factor: Joint, values: Any, weight: np.ndarray) -> tuple[float, Any]:
        bound, factor = self.first.details.bound, factor.with_gaps(values)
        total: Any = None
        for first in range(0, len(values), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            x = factor.family.working_rows(values[rows], bound.units, _ROWS_AT_ONCE)
            own = np.pad(weight[rows], (0, _ROWS_AT_ONCE - len(weight[rows])))
            total = added(total, jax.device_get(_tally(factor, x, own)))
        level, stats = total
        return level + weight @ bound.log_jacobians(values), stats

    def size(self, stats: Pair) -> float:
        return stats.weights.sum()

    def assembled(self, job: Job, stats: Pair, table: Any, trace: np.ndarray, **known: Any) -> Fit:
        if self._joint.weights.infinite:  # sticks favour the early places
            stats = jax.device_get(by_size(stats))
        starts = Starts(self.first.details.bound, None, table.values, np.ones(len(table)), None)
        job, point = replace(job, starts=starts), Point(stats, self.factor(stats)[0])
        outcome = factor_outcome(job, point, trace, new_key(np.random.default_rng(job.seed)))
        outcome = replace(in_data_units(job, outcome), objective=trace, optima=trace[-1:], **known)
        if self._joint.weights.infinite:
            outcome.reported = stats.weights > min(1 + LEAST_SIZE, stats.weights.max() / 2)
        return assemble(job, VB(), outcome, table, None, self._concerns)


@jax.jit
def _refined(joint: Joint, stats: Pair) -> tuple[Joint, Array]:
    first = joint.refine(stats, None)
    factor = lax.fori_loop(0, _REFINEMENTS, lambda _, now: joint.refine(stats, now), first)
    return factor, joint.divergence(stats, factor)


@jax.jit
def _tally(factor: Joint, x: Any, weight: Array) -> tuple[Array, Pair]:
    rows = factor.family.encode(x)
    responsibilities, levels, _ = soft(factor.expected_log_joint(rows), jnp.int32(0))
    return weight @ levels, factor.expected_statistics(rows, responsibilities * weight)


class TopicLearner(Learner):
    """Concentrations that were learnt stay as they are."""

    @cached_property
    def _saved(self) -> TopicStats:
        return rebuilt(TopicStats(Sides(0, 0), 0), self.first.details.stats)

    @property
    def stats(self) -> np.ndarray:
        return self._saved.counts

    def factor(self, stats: np.ndarray) -> tuple[Array, float]:
        logs, divergence = _dirichlets(self._saved.concentrations.topics, stats)
        return logs, float(divergence)

    def tally(self, factor: Array, values: Any, weight: np.ndarray) -> tuple[float, Any]:
        total: Any = None
        for first in range(0, len(values), _DOCUMENTS_AT_ONCE):
            documents = Documents.of(values[first : first + _DOCUMENTS_AT_ONCE], _DOCUMENTS_AT_ONCE)
            found = _settled(self._saved.concentrations.proportions, factor, documents)
            total = added(total, jax.device_get(found))
        return total

    def size(self, stats: np.ndarray) -> float:
        return stats.sum()

    def assembled(
        self, job: Job, stats: np.ndarray, table: Any, trace: np.ndarray, **known: Any
    ) -> Fit:
        """All the documents stand as one, whose proportions are the topics' weights."""
        bound, totals = self.first.details.bound, stats.sum(axis=1)[None]
        joint = bound.model.expand(totals.sum(axis=1), stats.shape[1])
        problem = TopicProblem(joint, None, None, 0)
        job = replace(job, starts=TopicStarts(bound, problem, table.values, None, 0, slice(None)))
        state = FactorState(Sides(totals, stats), self._saved.concentrations, None)
        outcome = TopicVB().conclude(job, state, trace, new_key(np.random.default_rng(job.seed)))
        outcome.variables.pop("proportions", None)
        result = assemble_topics(
            job, TopicVB(), replace(outcome, optima=trace[-1:], **known), self._concerns
        )
        del result.params["proportions"]
        return result


_dirichlets = jax.jit(with_divergence)


@jax.jit
def _settled(alpha: Array, log_topics: Array, documents: Documents) -> tuple[Array, Array]:
    even = jnp.ones((len(documents), len(alpha)), log_topics.dtype)
    level, counts = settled(documents, alpha, log_topics, even, _LOCAL_PASSES)
    return level, counts.topics
