"""The hierarchical Dirichlet process: the model that users declare, and its expanded prior."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from .admixture import Admixture, Sides, TopicParams
from .concentration import Concentration, expected_tables
from .core.arguments import AnyArray, check_hyperprior, one_of, whole_number
from .core.immutable import static
from .model import LATENTS
from .numerics.backend import random, set_at, special, xp
from .numerics.dirichlet import log_marginal, log_rising
from .numerics.draws import gamma, open_uniform
from .topic_model import TopicModel
from .weights.sticks import StickBreaking, log_tails, tail_sums

TRUNCATION = 200


class HDP(TopicModel):
    """The hierarchical Dirichlet process (Teh, Jordan, Beal and Blei 2006): topics whose number is
    learnt. Calling it runs its NumPyro program.

    ::

        v_k ~ Beta(1, concentration);  β_k = v_k (1 - v_1) ... (1 - v_{k-1})
        φ_k ~ Dirichlet(eta);  θ_d ~ Dirichlet(document_concentration β)
        for each token of document d:  z ~ Categorical(θ_d);  word ~ Categorical(φ_z)

    A fit has the topics that are in use, with all that a fit of `LDA` has. Its ``alpha`` is
    ``document_concentration β`` for those topics.

    Parameters
    ----------
    concentration
        Higher gives the corpus more topics. A number, or a ``numpyro.distributions.Gamma`` to
        learn it under. By default it is learnt under Gamma(1, 0.1).
    document_concentration
        Higher gives each document more of them. By default it is learnt under Gamma(1, 1).
    eta, latents
        As for `LDA`. A lower `eta` gives narrower topics, and so more.
    truncation
        The number of sticks, of which the last takes all that is left. A fit warns if it binds.

    Examples
    --------
    >>> fit(HDP(), load("sotu")).describe_topics()  # doctest: +SKIP
    """

    concentration: Any = None
    document_concentration: Any = None
    eta: Any = 0.1
    truncation: int = static(TRUNCATION)
    _: KW_ONLY
    latents: str = static("marginalized")

    def __post_init__(self) -> None:
        object.__setattr__(self, "truncation", whole_number("truncation", self.truncation, 2))
        for name, rate in (("concentration", 0.1), ("document_concentration", 1.0)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, dist.Gamma(1.0, rate, validate_args=False))
            check_hyperprior(self, name, positive=True, scalar=True)
        check_hyperprior(self, "eta", positive=True)
        one_of("latents", self.latents, LATENTS)

    @property
    def size(self) -> int:
        return self.truncation

    def with_size(self, size: int, /) -> Self:
        raise ValueError("HDP learns its number of topics. To set or compare numbers, use LDA.")

    def expand(self, lengths: AnyArray, vocabulary: Sequence[str]) -> "InfiniteAdmixture":
        return InfiniteAdmixture(
            Concentration.of("document_concentration", self.document_concentration, 1, True, 1.0),
            Concentration.of("eta", self.eta, len(vocabulary), True),
            lengths * 1.0,
            self.truncation,
            corpus=Concentration.of("concentration", self.concentration, 1, True, 1.0),
        )


class Franchise(NamedTuple):
    """The concentrations of an HDP. A topic keeps its number, whichever stick it has."""

    log_weights: Any  # log β, by topic
    order: Any  # the topic that each stick is for
    corpus: Any  # γ, the concentration of β, as a vector of one
    documents: Any  # α, that of each document's proportions, also as a vector of one
    topics: Any  # η


class InfiniteAdmixture(Admixture):
    """The prior of an HDP on truncated sticks. Given β it is LDA's, with α β for the vector α.

    Its `alpha` is therefore one number, the documents' concentration.
    """

    _: KW_ONLY
    corpus: Concentration

    @property
    def first_concentrations(self) -> Franchise:
        even = np.full(self.size, -np.log(self.size), self.eta.value.dtype)
        order = np.arange(self.size, dtype=np.int32)
        return Franchise(even, order, self.corpus.value, self.alpha.value, self.eta.value)

    @property
    def learns(self) -> Sides:
        return Sides(True, self.eta.is_learnt)

    def exchangeable_groups(self) -> np.ndarray:
        return np.zeros(self.size, int)

    def alpha_of(self, concentrations: Franchise) -> Array:
        """A far stick's weight may underflow, and a Dirichlet takes no zero."""
        alpha = concentrations.documents * xp.exp(concentrations.log_weights)
        return xp.maximum(alpha, xp.finfo(alpha.dtype).tiny ** 0.5)

    def _sticks(self, concentration: Array) -> StickBreaking:
        ones = xp.ones(self.size - 1)
        return StickBreaking(1.0, 1.0, self.size).replace(a=ones, b=concentration * ones)

    def concentration_sites(self) -> Franchise:
        corpus = self.corpus.site("concentration")
        documents = self.alpha.site("document_concentration")
        log_weights = self._sticks(corpus).sites()["log_weights"]
        order = xp.arange(self.size, dtype=xp.int32)
        return Franchise(log_weights, order, corpus, documents, self.eta.site("eta"))

    def in_order_of_sites(self, params: TopicParams) -> TopicParams:
        franchise, (proportions, topics) = params
        order = franchise.order
        moved = franchise._replace(log_weights=franchise.log_weights[order], order=xp.sort(order))
        return TopicParams(moved, Sides(proportions[:, order], topics[order]))

    def site_values(self, params: TopicParams) -> dict[str, Array]:
        franchise = params.concentrations
        logits = self._sticks(franchise.corpus).site_values({"log_weights": franchise.log_weights})
        return super().site_values(params) | logits

    def learnt(self, concentrations: Franchise) -> dict[str, Array]:
        return {
            "alpha": self.alpha_of(concentrations),
            "concentration": concentrations.corpus[0],
            "document_concentration": concentrations.documents[0],
        } | self.eta.named("eta", concentrations.topics)

    def log_prior(self, concentrations: Franchise) -> Array | float:
        """The sticks are left out: their density says more of the truncation than of the topics."""
        priors = (self.corpus, self.alpha, self.eta)
        return sum(map(Concentration.log_prior, priors, concentrations[2:]))

    def given_tables(
        self, rng_key: Array, tables: Sides, totals: Sides, current: Franchise
    ) -> Franchise:
        """The tables of all documents are the customers of the corpus's own restaurant."""
        eta_key, document_key, order_key, stick_key, corpus_key = random.split(rng_key, 5)
        by_topic = tables.proportions
        eta = self.eta.given_tables(eta_key, tables.topics, totals.topics, current.topics)
        documents = self.alpha.given_tables(
            document_key, by_topic.sum(keepdims=True), totals.proportions, current.documents
        )
        corpus, order = self._reordered(order_key, by_topic, current)
        drawn = self._sticks(corpus).condition(by_topic[order]).draw(stick_key)["log_weights"]
        if prior := self.corpus.prior:  # slow, but it moves even where the truncation binds
            shape = xp.full(1, prior.concentration + self.size - 1)
            corpus = gamma(corpus_key, shape, prior.rate - drawn[-1])
        return Franchise(set_at(drawn, order, drawn), order, corpus, documents, eta)

    def _reordered(self, rng_key: Array, tables: Array, current: Franchise) -> tuple[Array, Array]:
        """A Metropolis move of γ and of the topics' sticks, with β integrated out.

        The proposal is the conditional of the infinite process. There the topics in use come in a
        size-biased order, and with M tables still to come a stick is empty with the chance
        γ / (γ + M). The truncated process differs from that only in its last stick.
        """
        corpus_key, race_key, gap_key, accept_key = random.split(rng_key, 4)
        used = (tables > 0).sum(keepdims=True)
        total = tables.sum(keepdims=True)
        corpus = self.corpus.given_tables(corpus_key, used, total, current.corpus)

        ranked = xp.argsort(-xp.log(open_uniform(race_key, tables.shape)) / tables)
        to_come = tail_sums(tables[ranked])
        gaps = xp.log(open_uniform(gap_key, tables.shape)) / -xp.log1p(to_come / corpus)
        empties_before = xp.cumsum(xp.where(to_come > 0, xp.floor(gaps), 0))
        ranks = xp.arange(self.size)
        fits = empties_before[-1] + used[0] <= self.size
        # Empty topic j goes behind each topic in use that has at most j empty sticks before it.
        places = xp.where(to_come > 0, empties_before, ranks - used + 0.5)
        order = ranked[xp.argsort(places, stable=True)].astype(current.order.dtype)

        def log_ratio(corpus: Array, order: Array) -> Array:
            """The log ratio of the truncated process's probability to the infinite one's."""
            last = tables[order[-1]]
            return log_rising(1 + corpus[0], last) - special.gammaln(1.0 + last)

        gain = log_ratio(corpus, order) - log_ratio(current.corpus, current.order)
        accepted = fits & (xp.log(open_uniform(accept_key, ())) < gain)
        return xp.where(accepted, corpus, current.corpus), xp.where(accepted, order, current.order)

    def log_density(self, concentrations: Franchise) -> Array:
        """The `log_prior` of the concentrations, plus the log density of the sticks' logits."""
        logs = concentrations.log_weights[concentrations.order]
        corpus = concentrations.corpus[0]
        sticks = (self.size - 1) * xp.log(corpus) + corpus * logs[-1]
        return self.log_prior(concentrations) + (sticks + (logs - log_tails(logs)).sum())

    def maximise(self, counts: Sides, current: Franchise) -> Franchise:
        """`given_tables` with expectations for draws, and each topic on the stick that it has."""
        alpha = self.alpha_of(current)
        tables = expected_tables(counts.proportions, alpha, alpha)
        documents = self.alpha.given_expected_tables(
            tables.sum(keepdims=True), counts.proportions.sum(axis=1), current.documents
        )
        weights = self._sticks(current.corpus).condition(tables[current.order]).log_predictive()
        corpus = current.corpus
        if prior := self.corpus.prior:
            corpus = xp.full(1, (prior.concentration + self.size - 1) / (prior.rate - weights[-1]))
        current = current._replace(topics=self.eta.maximise(counts.topics, current.topics))
        proposal = current._replace(
            log_weights=set_at(weights, current.order, weights), corpus=corpus, documents=documents
        )

        def objective(state: Franchise) -> Array:
            return log_marginal(self.alpha_of(state), counts.proportions) + self.log_density(state)

        # The step is sure to climb only for whole counts.
        climbs = objective(proposal) >= objective(current)
        return jax.tree.map(lambda new, old: xp.where(climbs, new, old), proposal, current)
