"""Variational topic models. Each factor is a Dirichlet: its prior plus soft counts of tokens."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.admixture import Admixture, Sides
from ...models.core.arguments import whole_number
from ...models.core.documents import Documents
from ...models.core.prior import Variables
from ...models.numerics.dirichlet import expected_logs, log_marginal
from ..engine.batches import Batches
from ..engine.keys import new_key
from ..engine.run import Outcome, Settings
from ..engine.scheme import Optimiser, internal, no_objective
from ..runtime import memory
from ..runtime.devices import Shards
from ..runtime.memory import require_room_for_responsibilities
from .draws import DrawPlan, draw_variables, expected_variables
from .initialisation import TopicStart
from .prepared import TopicData
from .problem import TopicProblem, share_out

_LOCAL_PASSES = 10  # over a minibatch, to settle its proportions


class FactorState(NamedTuple):
    counts: Sides
    concentrations: Any
    own: Any  # online-vb's number of updates, or cvb0's responsibilities
    objective: Array


class TopicStats(NamedTuple):
    """The statistics of the fitted documents, to which later ones can be added."""

    concentrations: Any
    counts: np.ndarray  # K, V


def elbo(problem: TopicProblem, concentrations: Any, counts: Sides) -> tuple[Array, Sides]:
    """The factor's bound, and the soft counts that attain it."""
    priors = problem.joint.dirichlets(concentrations)
    logs, divergences = zip(*map(with_kl_divergence, priors, counts), strict=True)
    level, following = problem.share_out(Sides(*logs))
    return level - sum(divergences) + problem.joint.log_density(concentrations), following


def with_kl_divergence(concentration: Array, counts: Array) -> tuple[Array, Array]:
    """The expected logs under Dirichlet factors, and their KL divergence from the prior."""
    logs = expected_logs(concentration + counts)
    return logs, (counts * logs).sum() - log_marginal(concentration, counts)


def settled(
    documents: Documents, alpha: Array, log_topics: Array, by_document: Array, num_passes: int
) -> tuple[Array, Sides]:
    """Update documents' counts under fixed topics, and return their ELBO terms and counts."""

    def shared(counts: Array, with_topics: bool) -> tuple[Array, Sides]:
        return share_out(documents, Sides(expected_logs(alpha + counts), log_topics), with_topics)

    def improve(_: Array, counts: Array) -> Array:
        return shared(counts, False)[1].proportions

    by_document = lax.fori_loop(1, num_passes, improve, by_document)
    level, counts = shared(by_document, True)
    return level - with_kl_divergence(alpha, by_document)[1], counts


@dataclass(frozen=True)
class TopicVB(Optimiser[TopicProblem, FactorState]):
    """Mean-field variational Bayes (Blei, Ng and Jordan 2003), with one pass for both updates.

    Learnt concentrations are point estimates, and their log prior is part of the objective.
    """

    defaults: ClassVar[Settings] = {
        "num_restarts": 4,
        "max_iter": 1000,
        "tol": 1e-5,
        "num_samples": None,
    }
    objective_name: ClassVar[str] = "ELBO"
    shardable: ClassVar[bool] = True

    def init(
        self, problem: TopicProblem, start: TopicStart, rng_key: Array, threshold: Array
    ) -> FactorState:
        return FactorState(start.counts, start.concentrations, None, no_objective())

    def step(self, problem: TopicProblem, state: FactorState, rng_key: Array) -> FactorState:
        objective, counts = elbo(problem, state.concentrations, state.counts)
        return _with_counts(problem, state, counts, None, objective)

    def means(self, problem: TopicProblem, state: FactorState, num_draws: int | None) -> Variables:
        return _factor_means(problem.joint, state.concentrations, state.counts)

    def finalise(
        self, problem: TopicProblem, state: FactorState, rng_key: np.ndarray, num_draws: int | None
    ) -> Outcome:
        factor = (problem.joint, state.concentrations, state.counts)
        return dirichlet_outcome(*factor, rng_key, num_draws, problem.shards)


def _with_counts(
    problem: TopicProblem, state: FactorState, counts: Sides, extra: Array | None, objective: Array
) -> FactorState:
    concentrations = problem.joint.maximise(counts, state.concentrations)
    return FactorState(counts, concentrations, extra, objective)


def _factor_means(joint: Admixture, concentrations: Any, counts: Sides) -> Variables:
    wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), (concentrations, counts))
    return expected_variables(jax.device_get(joint), *wide)


def dirichlet_outcome(
    joint: Admixture,
    concentrations: Any,
    counts: Sides,
    rng_key: np.ndarray,
    num_draws: int | None,
    shards: Shards | None = None,
) -> Outcome:
    """Draw from the factor that these counts give, and work out its exact means."""
    plan = DrawPlan.of(joint, 1, num_draws or 100, shards)
    rng = np.random.default_rng(rng_key)
    joint, concentrations, counts = jax.device_get((joint, concentrations, counts))
    draws = [
        draw_variables(joint, plan.keeps_proportions, new_key(rng), (concentrations, counts, None))
        for _ in range(plan.most)
    ]
    return Outcome(
        jax.tree.map(lambda *parts: np.stack(parts)[None], *draws),
        point=_factor_means(joint, concentrations, counts),
        stats=TopicStats(concentrations, counts.topics),
    )


@dataclass(frozen=True)
class OnlineTopicVB(TopicVB):
    """Stochastic variational inference on minibatches of documents (Hoffman, Blei and Bach 2010).

    Update t moves the topics by the share ``(delay + t) ** -decay``. A step is one pass over the
    batches, in random order. Batches are runs of documents, so the corpus is shuffled first.
    """

    batch_size: int = 256
    delay: float = 1.0
    decay: float = 0.6

    batches: Batches = internal(Batches())
    defaults: ClassVar[Settings] = TopicVB.defaults | {"max_iter": 200, "tol": 1e-4}
    shardable: ClassVar[bool] = False

    def __post_init__(self) -> None:
        whole_number("batch_size", self.batch_size)
        if not (self.delay >= 1 and 0.5 < self.decay <= 1):
            raise ValueError("delay must be at least 1, and decay above 0.5 and at most 1.")

    def specialised(self, data: TopicData, settings: Settings) -> Self:
        count = -(-len(data.corpus) // self.batch_size)
        return replace(self, batches=Batches.of(data.corpus, count))

    def init(
        self, problem: TopicProblem, start: TopicStart, rng_key: Array, threshold: Array
    ) -> FactorState:
        return super().init(problem, start, rng_key, threshold)._replace(own=jnp.zeros(()))

    def step(self, problem: TopicProblem, state: FactorState, rng_key: Array) -> FactorState:
        alpha, eta = problem.joint.dirichlets(state.concentrations)
        num_batches = self.batches.num_batches

        def update(carry: tuple[Sides, Array], number: Array) -> tuple[tuple[Sides, Array], None]:
            (by_document, topics), age = carry
            first, last, size, num_entries = self.batches.window(number)
            batch = problem.documents.window(first, last, size, num_entries)
            rows = first + jnp.arange(size)
            log_topics = expected_logs(eta + topics)
            in_batch = settled(batch, alpha, log_topics, by_document[rows], _LOCAL_PASSES)[1]
            share = (self.delay + age) ** -self.decay
            rows = jnp.where(rows < last, rows, len(by_document))
            by_document = by_document.at[rows].set(in_batch.proportions, mode="drop")
            topics += share * (num_batches * in_batch.topics - topics)
            return (Sides(by_document, topics), age + 1), None

        # The start has seen every document, and counts as one pass.
        start = (state.counts, jnp.maximum(state.own, num_batches))
        counts, age = lax.scan(update, start, jax.random.permutation(rng_key, num_batches))[0]
        objective = elbo(problem, state.concentrations, counts)[0]
        return _with_counts(problem, state, counts, age, objective)

    def gain(self, problem: TopicProblem, previous: FactorState, state: FactorState) -> Array:
        return abs(state.objective - previous.objective)


@dataclass(frozen=True)
class TopicCVB0(TopicVB):
    """Zero-order collapsed variational Bayes (Asuncion et al. 2009), a chunk of entries at a time.

    It stops when the responsibilities settle. The ELBO that it reports is that of `TopicVB` at
    its counts, which it does not climb.
    """

    shardable: ClassVar[bool] = False

    def specialised(self, data: TopicData, settings: Settings) -> Self:
        each = 2 * memory.size_of(data.problem.documents.counts) * data.problem.joint.size
        require_room_for_responsibilities(
            each, settings["num_restarts"], "'collapsed-gibbs' or 'vb'"
        )
        return self

    def init(
        self, problem: TopicProblem, start: TopicStart, rng_key: Array, threshold: Array
    ) -> FactorState:
        return _with_responsibilities(problem, super().init(problem, start, rng_key, threshold))

    def compacted(self, state: FactorState) -> FactorState:
        return state._replace(own=None)

    def restored(
        self, problem: TopicProblem, state: FactorState
    ) -> tuple[TopicProblem, FactorState]:
        """The responsibilities are too many to save, and start again from the counts."""
        return problem, jax.device_get(_with_responsibilities(problem, state))

    def step(self, problem: TopicProblem, state: FactorState, rng_key: Array) -> FactorState:
        alpha, eta = problem.joint.dirichlets(state.concentrations)
        priors_by_word = jnp.atleast_2d(eta).T

        def visit(tables: tuple, owners: Array, words: Array, counts: Array, old: Array) -> tuple:
            by_document, by_word, totals = tables
            others = [
                jnp.maximum(one - old, 0) for one in (by_document[owners], by_word[words], totals)
            ]
            fits = (others[1] + priors_by_word[words]) / (others[2] + eta.sum(axis=-1))
            new = (others[0] + alpha) * fits
            new /= new.sum(axis=1, keepdims=True)
            change = counts[:, None] * (new - old)
            tables = by_document.at[owners].add(change), by_word.at[words].add(change)
            return (*tables, totals + change.sum(axis=0)), new

        tables = (state.counts.proportions, state.counts.topics.T, state.counts.topics.sum(axis=1))
        (by_document, by_word, _), shares = problem.documents.fold(visit, tables, state.own)
        counts = Sides(jnp.maximum(by_document, 0), jnp.maximum(by_word.T, 0))
        objective = elbo(problem, state.concentrations, counts)[0]
        return _with_counts(problem, state, counts, shares, objective)

    def gain(self, problem: TopicProblem, previous: FactorState, state: FactorState) -> Array:
        return problem.documents.counts @ ((state.own - previous.own) ** 2).sum(axis=1)


def _with_responsibilities(problem: TopicProblem, state: FactorState) -> FactorState:
    """Share each entry among the topics under the means of the counts, and count again."""
    documents = problem.documents
    logs = TopicStart(state.counts, state.concentrations).draw(problem.joint, None).logs
    shares = jax.nn.softmax(logs.proportions[documents.owners] + logs.topics.T[documents.words])
    return state._replace(counts=share_out(documents, logs)[1], own=shares)
