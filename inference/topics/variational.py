"""LDA's variational schemes. Each factor is a Dirichlet: its prior plus soft counts of tokens."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.arguments import whole_number
from ...models.dirichlet import expected_logs, log_marginal
from ...models.documents import Documents
from ...models.lda import Sides, conditioned
from .. import memory
from ..optimiser import Optimiser
from ..scheme import Job, Outcome
from ..starts import new_key
from .chains import Plan, draw_variables
from .problem import TopicProblem, mean_squares, means, share_out
from .starts import TopicStart

_LOCAL_PASSES = 10  # over a minibatch, to settle its proportions


class FactorState(NamedTuple):
    counts: Sides
    concentrations: Sides
    own: Any  # whatever else the scheme keeps
    objective: Any = None
    threshold: Any = None
    converged: Any = None


class TopicStats(NamedTuple):
    """What the documents that were fitted have to tell of others."""

    concentrations: Any
    counts: Any  # K, V


def elbo(problem: TopicProblem, concentrations: Sides, counts: Sides) -> tuple[Array, Sides]:
    """The factor's bound, and the soft counts that attain it."""
    logs, divergences = zip(*map(with_divergence, concentrations, counts), strict=True)
    level, following = problem.share_out(Sides(*logs))
    return level - sum(divergences) + problem.joint.log_prior(concentrations), following


def with_divergence(concentration: Array, counts: Array) -> tuple[Array, Array]:
    """The expected logs under Dirichlet factors, and their divergence from the prior."""
    logs = expected_logs(concentration + counts)
    return logs, (counts * logs).sum() - log_marginal(concentration, counts)


def settled(
    documents: Documents, alpha: Array, log_topics: Array, own: Array, num_passes: int
) -> tuple[Array, Sides]:
    """Passes over documents, from their counts `own`, under fixed topics: their part of the ELBO,
    and their counts."""

    def shared(own: Array, with_topics: bool) -> tuple[Array, Sides]:
        return share_out(documents, Sides(expected_logs(alpha + own), log_topics), with_topics)

    own = lax.fori_loop(1, num_passes, lambda _, own: shared(own, False)[1].proportions, own)
    level, counts = shared(own, True)
    return level - with_divergence(alpha, own)[1], counts


@dataclass(frozen=True)
class TopicVB(Optimiser):
    """Mean-field variational Bayes (Blei, Ng and Jordan 2003), with one pass for both updates.

    Learnt concentrations are point estimates, and their log prior is part of the objective.
    """

    defaults: ClassVar[dict[str, Any]] = {
        "num_restarts": 4,
        "max_iter": 1000,
        "tol": 1e-5,
        "num_samples": None,
    }
    objective_name: ClassVar[str] = "ELBO"
    shardable: ClassVar[bool] = True

    def refusal(self, model: Any) -> None:
        return None

    def begin(self, problem: Any, start: Any, rng_key: Array, threshold: Array) -> FactorState:
        first, lowest = problem.joint.first_concentrations, threshold - jnp.inf
        return FactorState(start.counts, first, None, lowest, threshold, jnp.asarray(False))

    def step(self, problem: Any, state: FactorState, rng_key: Array) -> FactorState:
        objective, counts = elbo(problem, state.concentrations, state.counts)
        return self._advanced(problem, state, counts, objective, objective - state.objective)

    def _advanced(
        self,
        problem: TopicProblem,
        state: FactorState,
        counts: Sides,
        objective: Array,
        progress: Array,
    ) -> FactorState:
        return state._replace(
            counts=counts,
            concentrations=problem.joint.maximise(counts, state.concentrations),
            objective=objective,
            converged=~(progress > state.threshold) & (state.threshold > 0),
        )

    def means(self, job: Job, state: FactorState) -> dict[str, Any]:
        wide = jax.tree.map(lambda a: np.asarray(a, float), (state.concentrations, state.counts))
        dirichlets = conditioned(*wide)
        found = jax.device_get(job.problem.joint).described(state.concentrations, means(dirichlets))
        return found | {
            "squares": mean_squares(found["topics"], dirichlets.topics.sum(1, keepdims=True))
        }

    def conclude(self, job: Job, state: FactorState, trace: np.ndarray, rng_key: Any) -> Outcome:
        plan = Plan.of(job.problem, 1, job.settings["num_samples"] or 100)
        rng = np.random.default_rng(rng_key)
        factor = (state.concentrations, state.counts, None)
        draws = [
            draw_variables(job.problem.joint, plan.keeps_proportions, new_key(rng), factor)
            for _ in range(plan.most)
        ]
        stacked = jax.tree.map(lambda *parts: np.stack(parts)[None], *draws)
        stats = TopicStats(state.concentrations, state.counts.topics)
        return Outcome(stacked, trace, point=self.means(job, state), stats=stats)


def _shuffled(job: Job) -> np.ndarray:
    return np.random.default_rng(job.seed).permutation(len(job.starts.values))


@dataclass(frozen=True)
class OnlineTopicVB(TopicVB):
    """Stochastic variational inference on minibatches of documents (Hoffman, Blei and Bach 2010).

    Update t moves the topics by the share ``(delay + t) ** -decay``. A step is one pass over the
    batches, in random order.
    """

    batch_size: int = 256
    delay: float = 1.0
    decay: float = 0.6
    _edges: tuple[int, ...] = field(default=(), kw_only=True, repr=False)
    _width: int = field(default=0, kw_only=True, repr=False)
    defaults: ClassVar[dict[str, Any]] = TopicVB.defaults | {"max_iter": 200, "tol": 1e-4}
    shardable: ClassVar[bool] = False

    def __post_init__(self) -> None:
        whole_number("batch_size", self.batch_size)
        if not (self.delay >= 1 and 0.5 < self.decay <= 1):
            raise ValueError("delay must be at least 1, and decay above 0.5 and at most 1.")

    def run(self, job: Job) -> Outcome:
        """Batches are runs of documents, so a corpus that is in order is shuffled first."""
        corpus = job.starts.values[_shuffled(job)]
        starts = replace(
            job.starts, values=corpus, problem=TopicProblem.of(job.starts.bound.model, corpus)
        )
        edges = np.linspace(0, len(corpus), -(-len(corpus) // self.batch_size) + 1).astype(int)
        width = int(np.diff(corpus.counts.indptr[edges]).max())
        scheme = replace(self, _edges=tuple(edges.tolist()), _width=width)
        return TopicVB.run(scheme, replace(job, starts=starts))

    def conclude(self, job: Job, state: FactorState, trace: np.ndarray, rng_key: Any) -> Outcome:
        outcome, order = super().conclude(job, state, trace, rng_key), _shuffled(job)
        for variables in (outcome.variables, outcome.point or {}):
            if "proportions" in variables:
                variables["proportions"] = variables["proportions"][..., np.argsort(order), :]
        return outcome

    def begin(self, problem: Any, start: Any, rng_key: Array, threshold: Array) -> FactorState:
        return super().begin(problem, start, rng_key, threshold)._replace(own=jnp.zeros(()))

    def step(self, problem: Any, state: FactorState, rng_key: Array) -> FactorState:
        (alpha, eta), edges = state.concentrations, jnp.array(self._edges)
        num_batches, size = len(edges) - 1, int(np.diff(self._edges).max())

        def update(carry: tuple[Sides, Array], number: Array) -> tuple[tuple[Sides, Array], None]:
            (by_document, topics), age = carry
            batch = problem.documents.window(edges[number], edges[number + 1], size, self._width)
            rows, log_topics = edges[number] + jnp.arange(size), expected_logs(eta + topics)
            found = settled(batch, alpha, log_topics, by_document[rows], _LOCAL_PASSES)[1]
            share = (self.delay + age) ** -self.decay
            rows = jnp.where(rows < edges[number + 1], rows, len(by_document))
            by_document = by_document.at[rows].set(found.proportions, mode="drop")
            topics += share * (num_batches * found.topics - topics)
            return (Sides(by_document, topics), age + 1), None

        # The start has seen every document, and counts as one pass.
        first = (state.counts, jnp.maximum(state.own, num_batches))
        counts, age = lax.scan(update, first, jax.random.permutation(rng_key, num_batches))[0]
        objective = elbo(problem, state.concentrations, counts)[0]
        return self._advanced(
            problem, state, counts, objective, abs(objective - state.objective)
        )._replace(own=age)


@dataclass(frozen=True)
class TopicCVB0(TopicVB):
    """Zero-order collapsed variational Bayes (Asuncion et al. 2009), a chunk of entries at a time.

    It stops when the responsibilities settle. The ELBO that it reports is that of `TopicVB` at
    its counts, which it does not climb.
    """

    shardable: ClassVar[bool] = False

    def run(self, job: Job) -> Outcome:
        needed = memory.size_of(job.problem.documents.counts) * job.problem.joint.size
        needed *= 2 * job.settings["num_restarts"]
        remedy = "Lower num_restarts, or use method='collapsed-gibbs' or 'vb'."
        memory.require(needed, memory.draws_budget(), "The responsibilities", remedy)
        return super().run(job)

    def begin(self, problem: Any, start: Any, rng_key: Any, threshold: Array) -> FactorState:
        documents, logs = problem.documents, start.draw(problem.joint, rng_key).logs
        shares = jax.nn.softmax(logs.proportions[documents.owners] + logs.topics.T[documents.words])
        state = super().begin(problem, start, rng_key, threshold)
        return state._replace(counts=share_out(documents, logs)[1], own=shares)

    def resting(self, state: FactorState) -> FactorState:
        return state._replace(own=None)

    def revived(self, problem: Any, state: FactorState) -> tuple[Any, FactorState]:
        """The responsibilities are too many to save, and start again from the counts."""
        fresh = self.begin(problem, TopicStart(state.counts), None, state.threshold)
        return problem, jax.device_get(state._replace(counts=fresh.counts, own=fresh.own))

    def step(self, problem: Any, state: FactorState, rng_key: Array) -> FactorState:
        alpha, eta = state.concentrations

        def visit(tables: tuple, owners: Array, words: Array, counts: Array, old: Array) -> tuple:
            by_document, by_word, totals = tables
            others = [
                jnp.maximum(one - old, 0) for one in (by_document[owners], by_word[words], totals)
            ]
            new = (others[0] + alpha) * (others[1] + eta[words, None]) / (others[2] + eta.sum())
            new /= new.sum(axis=1, keepdims=True)
            change = counts[:, None] * (new - old)
            tables = by_document.at[owners].add(change), by_word.at[words].add(change)
            return (*tables, totals + change.sum(axis=0)), new

        tables = (state.counts.proportions, state.counts.topics.T, state.counts.topics.sum(axis=1))
        (by_document, by_word, _), shares = problem.documents.fold(visit, tables, state.own)
        counts = Sides(jnp.maximum(by_document, 0), jnp.maximum(by_word.T, 0))
        moved = problem.documents.counts @ ((shares - state.own) ** 2).sum(axis=1)
        objective = elbo(problem, state.concentrations, counts)[0]
        return self._advanced(problem, state, counts, objective, moved)._replace(own=shares)
