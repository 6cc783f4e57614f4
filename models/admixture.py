"""The prior of a topic model over one corpus, in which each document has its own proportions.

Shapes: N documents, K topics, V words.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import logsumexp

from ..data import Corpus
from .concentration import Concentration, draw_tables
from .core.arguments import AnyArray, is_traced
from .core.documents import Documents
from .core.handlers import exclusive_handlers
from .core.immutable import Immutable, static
from .core.prior import simplex_site
from .numerics.backend import random, xp
from .numerics.dirichlet import floored_exp, floored_log, log_marginal
from .numerics.draws import log_dirichlet

Concentrations: TypeAlias = Any
"""A pytree with the field ``topics``, which holds η. Schemes only pass it back to the prior."""


class Sides(NamedTuple):
    """A pair of like quantities: one of the documents' proportions, and one of the topics."""

    proportions: Any  # counts and parameters: N by K; the concentration α: K
    topics: Any  # K by V; the concentration η: V, or K by V with seeds


class TopicParams(NamedTuple):
    concentrations: Concentrations
    logs: Sides


class Admixture(Immutable):
    """Dirichlet topics and Dirichlet proportions, whose concentrations may be learnt.

    This is LDA's prior, and its `Concentrations` are α and η themselves. A subclass in which α
    comes from elsewhere overrides the methods of the first section.
    """

    alpha: Concentration
    eta: Concentration
    lengths: AnyArray
    size: int = static()
    has_funnels = False

    # The concentrations

    @property
    def first_concentrations(self) -> Concentrations:
        return Sides(self.alpha.value, self.eta.value)

    @property
    def learns(self) -> Sides:
        """Whether the prior of each side changes as the counts do."""
        return Sides(self.alpha.is_learnt, self.eta.is_learnt)

    def exchangeable_groups(self) -> np.ndarray:
        """Group the topics by their α. The seeded ones, which come first, each stand alone."""
        num_seeded = 0 if self.eta.seeds is None else int(self.eta.seeds.any(axis=1).sum())
        groups = np.unique(self.alpha.value, return_inverse=True)[1] + num_seeded
        return np.append(np.arange(num_seeded), groups[num_seeded:])

    def alpha_of(self, concentrations: Concentrations) -> Array:
        return concentrations.proportions

    def concentration_sites(self) -> Concentrations:
        """Declare the NumPyro sites of the concentrations that are learnt."""
        return Sides(self.alpha.site("alpha"), self.eta.site("eta"))

    def learnt(self, concentrations: Concentrations) -> dict[str, Array]:
        """The posterior variables of the concentrations that are learnt."""
        alpha = self.alpha.named("alpha", concentrations.proportions)
        return alpha | self.eta.named("eta", concentrations.topics)

    def log_prior(self, concentrations: Concentrations) -> Array | float:
        return sum(map(Concentration.log_prior, (self.alpha, self.eta), concentrations))

    def given_tables(
        self, rng_key: Array, tables: Sides, totals: Sides, current: Concentrations
    ) -> Concentrations:
        """A Gibbs update, from each topic's and each word's tables and each Dirichlet's tokens.

        A side that `learns` nothing has None for its tables.
        """
        priors = (self.alpha, self.eta)
        keys = random.split(rng_key)
        return Sides(*map(Concentration.given_tables, priors, keys, tables, totals, current))

    def maximise(self, counts: Sides, current: Concentrations) -> Concentrations:
        """Raise the concentrations' posterior density, given counts that may be fractions."""
        return Sides(*map(Concentration.maximise, (self.alpha, self.eta), counts, current))

    def log_density(self, concentrations: Concentrations) -> Array | float:
        """The log prior of all that an optimiser estimates among the concentrations."""
        return self.log_prior(concentrations)

    # The Dirichlets

    @property
    def shapes(self) -> Sides:
        return Sides((len(self.lengths), self.size), (self.size, len(self.eta.value)))

    def dirichlets(self, concentrations: Concentrations) -> Sides:
        """The parameters of the Dirichlet priors."""
        return Sides(self.alpha_of(concentrations), self.eta.with_seeds(concentrations.topics))

    # The NumPyro sites

    def sites(self) -> TopicParams:
        concentrations = self.concentration_sites()
        alpha, eta = map(jnp.broadcast_to, self.dirichlets(concentrations), self.shapes)
        topics = simplex_site("topics", eta, "topic", "word")
        proportions = simplex_site("proportions", alpha, "document", "topic")
        return TopicParams(concentrations, Sides(floored_log(proportions), floored_log(topics)))

    @exclusive_handlers()
    def from_sites(self, values: dict[str, Array]) -> TopicParams:
        with numpyro.handlers.block(), numpyro.handlers.substitute(data=values):
            return self.sites()

    def in_order_of_sites(self, params: TopicParams) -> TopicParams:
        """Renumber the topics as the program does, if a sampler numbers them otherwise."""
        return params

    def site_values(self, params: TopicParams) -> dict[str, Array]:
        return Sides(*map(floored_exp, params.logs))._asdict() | self.learnt(params.concentrations)

    def off_boundary(self, params: TopicParams) -> TopicParams:
        """Nothing need move, since `site_values` keeps the simplices off their boundary."""
        return params

    def variables(self, params: TopicParams) -> dict[str, Array]:
        return self.described(params.concentrations, Sides(*map(xp.exp, params.logs)))

    def described(self, concentrations: Concentrations, probs: Sides) -> dict[str, Any]:
        """The posterior variables, in NumPy or in JAX as they come."""
        weights = self.lengths @ probs.proportions / self.lengths.sum()
        variables = {"weights": weights, "topics": probs.topics, "proportions": probs.proportions}
        return variables | self.learnt(concentrations)

    # Given the counts of tokens

    def conditioned(self, concentrations: Concentrations, counts: Sides) -> Sides:
        """The parameters of the Dirichlet posteriors."""
        each = zip(self.dirichlets(concentrations), counts, strict=True)
        return Sides(*(prior + count for prior, count in each))

    def draw(self, rng_key: Array, concentrations: Concentrations, counts: Sides) -> TopicParams:
        logs = map(log_dirichlet, random.split(rng_key), self.conditioned(concentrations, counts))
        return TopicParams(concentrations, Sides(*logs))

    def log_marginal(self, concentrations: Concentrations, counts: Sides) -> Array:
        """The log probability of the tokens in their order, with their topics."""
        by_document, by_topic = map(log_marginal, self.dirichlets(concentrations), counts)
        return by_document + by_topic + self.log_prior(concentrations)

    def resample(
        self, rng_key: Array, counts: Sides, current: Any, num_tokens: int
    ) -> Concentrations:
        """A Gibbs update of the concentrations, with the Dirichlets integrated out."""
        rng_key, *keys = random.split(rng_key, 3)
        shares = (self.alpha_of(current), current.topics)
        each = zip(self.learns, keys, counts, shares, self.dirichlets(current), strict=True)
        tables = (
            draw_tables(key, count, part, whole, num_tokens) if learns else None
            for learns, key, count, part, whole in each
        )
        totals = Sides(*(side.sum(axis=1) for side in counts))
        return self.given_tables(rng_key, Sides(*tables), totals, current)


def log_likelihood(logs: Sides, documents: Documents) -> Array:
    """Each document's log probability, with its tokens' topics summed out."""
    by_word = logs.topics.T

    def add(sums: Array, owners: Array, words: Array, counts: Array) -> Array:
        each = logsumexp(logs.proportions[owners] + by_word[words], axis=1)
        return sums.at[owners].add(counts * each)

    return documents.summed(add, jnp.asarray(documents.log_orders), len(logs.topics))


def tokens_of(corpus: Corpus) -> tuple[np.ndarray, np.ndarray]:
    """Each token's document and word, in the order of the site ``labels``."""
    if is_traced(corpus):
        raise ValueError("The number of tokens sets a shape. Pass the corpus itself, not traced.")
    owners = np.repeat(np.arange(len(corpus), dtype=np.int32), corpus.lengths)
    return owners, np.repeat(corpus.counts.indices, corpus.counts.data)
