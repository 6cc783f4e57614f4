"""Latent Dirichlet allocation: the model that users declare, and its expanded prior."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import logsumexp

from ..data import Corpus
from .concentration import Concentration
from .core.arguments import AnyArray, check_hyperprior, is_traced, one_of, spread, whole_number
from .core.columns import Columns
from .core.documents import Documents
from .core.handlers import exclusive_handlers, refuse_plates
from .core.immutable import Immutable, static
from .core.prior import simplex_site
from .model import LATENTS, Model
from .numerics.dirichlet import floored_exp, floored_log, log_marginal
from .numerics.draws import log_dirichlet
from .program import enumerated_labels
from .text_program import TextArguments, simulated


class Sides(NamedTuple):
    """Something that the documents' proportions have, and the same for the topics."""

    proportions: Any  # counts and parameters: N by K; the concentration α: K
    topics: Any  # K by V; the concentration η: V


class TopicParams(NamedTuple):
    concentrations: Sides
    logs: Sides


class LDA(Model):
    """Latent Dirichlet allocation (Blei, Ng and Jordan 2003). Calling it runs its NumPyro program.

    ::

        φ_k ~ Dirichlet(eta);  θ_d ~ Dirichlet(alpha)
        for each token of document d:  z ~ Categorical(θ_d);  word ~ Categorical(φ_z)

    The posterior variables are ``topics``, ``proportions``, and ``weights``, each topic's share
    of the tokens.

    Parameters
    ----------
    alpha
        Per topic, not a sum: a number, a vector, or ``numpyro.distributions.Gamma(shape, rate)``
        to learn one for each topic.
    eta
        Per word: a number, a vector over the vocabulary, or a Gamma to learn one for all words.
    latents : {"marginalized", "enumerated"}
        Whether the program sums the tokens' topics out or declares them as the site ``labels``.

    Examples
    --------
    >>> fit(LDA(20), load("sotu")).describe_topics()  # doctest: +SKIP
    """

    num_topics: int = static()
    alpha: Any = 0.1
    eta: Any = 0.1
    _: KW_ONLY
    latents: str = static("marginalized")

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_topics", whole_number("num_topics", self.num_topics))
        for name in ("alpha", "eta"):
            check_hyperprior(self, name, positive=True)
        one_of("latents", self.latents, LATENTS)
        self._concentration("alpha", self.num_topics)

    def __call__(
        self,
        x: Any = None,
        *,
        num_rows: int | None = None,
        given: Any = None,
        latents: str | None = None,
    ) -> Array | None:
        """The NumPyro program.

        Parameters
        ----------
        x
            The observed documents.
        num_rows, given
            Simulate documents of the lengths in `given`, and return the dense site ``obs``. With
            `x`, set `num_rows`; `x` then supplies the vocabulary and by default the lengths.
        """
        latents = self.latents if latents is None else latents
        one_of("latents", latents, LATENTS)
        refuse_plates(self)
        num_words = 1 if isinstance(self.eta, dist.Gamma) else np.size(self.eta)
        observed, lengths, columns = TextArguments.of(x, num_rows, given, num_words)
        prior = self.expand(lengths, len(columns.names))
        params = prior.sites()
        numpyro.deterministic("weights", prior.variables(params)["weights"])
        if observed is None:
            return simulated(
                lengths, jnp.exp(params.logs.proportions) @ jnp.exp(params.logs.topics)
            )
        if latents == "enumerated":
            _enumerated(params.logs, observed)
            return None
        with numpyro.plate("document", len(lengths)):
            return numpyro.factor("obs", log_likelihood(params.logs, Documents.of(observed)))

    @property
    def textual(self) -> bool:
        return True

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {"word": columns.names}

    def with_size(self, num_topics: int) -> Self:
        """The same model, with another number of topics."""
        return dataclasses.replace(self, num_topics=num_topics)

    def resolve(self, columns: Columns) -> "ResolvedLDA":
        return ResolvedLDA(self, columns)

    def expand(self, lengths: AnyArray, num_words: int) -> "Admixture":
        alpha = self._concentration("alpha", self.num_topics)
        eta = self._concentration("eta", num_words)
        return Admixture(Sides(alpha, eta), lengths * 1.0)

    def _concentration(self, name: str, size: int) -> Concentration:
        value = getattr(self, name)
        prior = value if isinstance(value, dist.Gamma) else None
        # A vague prior's mean would start a chain with flat topics, which it is slow to leave.
        return Concentration(
            spread(name, value if prior is None else 0.1, (size,)), prior, name == "eta"
        )


class ResolvedLDA(NamedTuple):
    """An LDA model that has met its vocabulary. Counts have no units to change."""

    model: LDA
    columns: Columns

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {
            "weights": ("component",),
            "topics": ("component", "word"),
            "proportions": ("observation", "component"),
            "alpha": ("component",),
            "eta": (),
            "labels": ("token",),
        }

    def exchangeable_groups(self) -> np.ndarray:
        return self.model.expand(np.ones(1), len(self.columns.names)).exchangeable_groups()


class Admixture(Immutable):
    """The prior of an LDA model over N documents and V words."""

    priors: Sides  # of `Concentration`s
    lengths: AnyArray

    @property
    def size(self) -> int:
        return len(self.priors.proportions.value)

    @property
    def has_funnels(self) -> bool:
        return False

    @property
    def shapes(self) -> Sides:
        return Sides((len(self.lengths), self.size), (self.size, len(self.priors.topics.value)))

    @property
    def first_concentrations(self) -> Sides:
        return Sides(*(prior.value for prior in self.priors))

    @property
    def learns(self) -> bool:
        return any(side.prior is not None for side in self.priors)

    def exchangeable_groups(self) -> np.ndarray:
        return np.unique(self.priors.proportions.value, return_inverse=True)[1]

    # The NumPyro sites

    def sites(self) -> TopicParams:
        alpha = self.priors.proportions.site("alpha")
        eta = self.priors.topics.site("eta")
        topics = simplex_site("topics", jnp.broadcast_to(eta, self.shapes.topics), "topic", "word")
        each = jnp.broadcast_to(alpha, self.shapes.proportions)
        proportions = simplex_site("proportions", each, "document", "topic")
        return TopicParams(Sides(alpha, eta), Sides(floored_log(proportions), floored_log(topics)))

    @exclusive_handlers()
    def from_sites(self, values: dict[str, Array]) -> TopicParams:
        with numpyro.handlers.block(), numpyro.handlers.substitute(data=values):
            return self.sites()

    def site_values(self, params: TopicParams) -> dict[str, Array]:
        simplices = Sides(*map(floored_exp, params.logs))._asdict()
        return simplices | self._learnt(params.concentrations)

    def off_boundary(self, params: TopicParams) -> TopicParams:
        """`site_values` keeps the simplices off it already."""
        return params

    def variables(self, params: TopicParams) -> dict[str, Array]:
        return self.described(params.concentrations, Sides(*map(jnp.exp, params.logs)))

    def described(self, concentrations: Sides, probs: Sides) -> dict[str, Any]:
        """The posterior variables, in NumPy or in JAX as they come."""
        weights = self.lengths @ probs.proportions / self.lengths.sum()
        own = {"weights": weights, "topics": probs.topics, "proportions": probs.proportions}
        return own | self._learnt(concentrations)

    def _learnt(self, concentrations: Sides) -> dict[str, Array]:
        alpha = self.priors.proportions.named("alpha", concentrations.proportions)
        return alpha | self.priors.topics.named("eta", concentrations.topics)

    # Given the counts of tokens

    def log_marginal(self, concentrations: Sides, counts: Sides) -> Array:
        """The log probability of the tokens in their order, with their topics."""
        by_document, by_topic = map(log_marginal, concentrations, counts)
        return by_document + by_topic + self.log_prior(concentrations)

    def log_prior(self, concentrations: Sides) -> Array | float:
        return sum(map(Concentration.log_prior, self.priors, concentrations))

    def resample(self, rng_key: Array, counts: Sides, current: Sides, num_tokens: int) -> Sides:
        each = zip(self.priors, jax.random.split(rng_key), counts, current, strict=True)
        return Sides(*(prior.resample(*arguments, num_tokens) for prior, *arguments in each))

    def maximise(self, counts: Sides, current: Sides) -> Sides:
        return Sides(*map(Concentration.maximise, self.priors, counts, current))


def conditioned(concentrations: Sides, counts: Sides) -> Sides:
    """The parameters of the Dirichlet posteriors."""
    return Sides(*(value + own for value, own in zip(concentrations, counts, strict=True)))


def draw_params(rng_key: Array, concentrations: Sides, counts: Sides) -> TopicParams:
    logs = map(log_dirichlet, jax.random.split(rng_key), conditioned(concentrations, counts))
    return TopicParams(concentrations, Sides(*logs))


def log_likelihood(logs: Sides, documents: Documents) -> Array:
    """Each document's log probability, with its tokens' topics summed out."""
    by_word = logs.topics.T

    def add(sums: Array, owners: Array, words: Array, counts: Array) -> tuple[Array, None]:
        each = logsumexp(logs.proportions[owners] + by_word[words], axis=1)
        return sums.at[owners].add(counts * each), None

    return documents.fold(add, jnp.asarray(documents.log_orders))[0]


def tokens_of(corpus: Corpus) -> tuple[np.ndarray, np.ndarray]:
    """Each token's document and word, in the order of the site ``labels``."""
    if is_traced(corpus):
        raise ValueError("The number of tokens sets a shape. Pass the corpus itself, not traced.")
    owners = np.repeat(np.arange(len(corpus), dtype=np.int32), corpus.lengths)
    return owners, np.repeat(corpus.counts.indices, corpus.counts.data)


def _enumerated(logs: Sides, corpus: Corpus) -> None:
    owners, words = tokens_of(corpus)
    numpyro.factor("orders", Documents.of(corpus).log_orders.sum())
    with numpyro.plate("token", len(words)):
        prior = dist.Categorical(logits=logs.proportions[owners], validate_args=False)
        labels = enumerated_labels(prior)
        numpyro.factor("obs", logs.topics[labels, words])
