"""Latent Dirichlet allocation, as users declare it. Its expanded prior is an `Admixture`."""

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from ..data import Corpus
from .admixture import Admixture
from .concentration import Concentration
from .core.arguments import AnyArray, argument_or_flag, check_hyperprior, one_of, whole_number
from .core.columns import Columns
from .core.immutable import static
from .model import LATENTS
from .seeds import Seeds
from .topic_model import TopicModel


class LDA(TopicModel):
    """Latent Dirichlet allocation (Blei, Ng and Jordan 2003). Calling it runs its NumPyro program.

    ::

        φ_k ~ Dirichlet(eta + seeds_k);  θ_d ~ Dirichlet(alpha)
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
    seeds
        A dict from a topic's name to its seed words. Seeded topics come first, in that order.
        A seed adds a pseudo-count to its topic's prior: half of the word's tokens in the corpus,
        or less if a topic's seeds would add over a twentieth of an average topic's tokens, and at
        least 5. To set the counts, give a dict from words to numbers in place of a list.

    Examples
    --------
    >>> fit(LDA(20), load("sotu")).describe_topics()  # doctest: +SKIP
    >>> fit(LDA(20, seeds={"war": ["army", "troops"]}), load("sotu"))  # doctest: +SKIP
    """

    num_topics: int = static()
    alpha: Any = 0.1
    eta: Any = 0.1
    _: KW_ONLY
    latents: str = static("marginalized")
    seeds: Any = static(None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_topics", whole_number("num_topics", self.num_topics))
        for name in ("alpha", "eta"):
            check_hyperprior(self, name, positive=True)
        one_of("latents", self.latents, LATENTS)
        Concentration.of("alpha", self.alpha, self.num_topics, False)
        object.__setattr__(self, "seeds", None if self.seeds is None else Seeds(self.seeds) or None)
        if len(self.seeds or ()) > self.num_topics:
            raise ValueError(
                f"{argument_or_flag('seeds')} names {len(self.seeds)} topics, and there are only "
                f"{self.num_topics}. Ask for at least as many, and a few more for the rest of the "
                "text."
            )

    @property
    def size(self) -> int:
        return self.num_topics

    def with_size(self, num_topics: int) -> Self:
        """Return this model with another number of topics."""
        return dataclasses.replace(self, num_topics=num_topics)

    def component_names(self, columns: Columns, size: int) -> tuple[str, ...]:
        names = tuple(self.seeds or ())
        return (*names, *map(str, range(len(names), size)))

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        named = {"component": self.component_names(columns, self.size)} if self.seeds else {}
        return super().coords(columns) | named

    def for_corpus(
        self, corpus: Corpus, frequencies: np.ndarray | None = None
    ) -> tuple[Self, str | None]:
        if not self.seeds:
            return self, None
        frequencies = corpus.counts.sum(axis=0) if frequencies is None else frequencies
        seeds, warning = self.seeds.matched(
            corpus.vocabulary, frequencies, corpus.tokenizer, self.size
        )
        return self.replace(seeds=seeds), warning

    def expand(self, lengths: AnyArray, vocabulary: Sequence[str]) -> Admixture:
        alpha = Concentration.of("alpha", self.alpha, self.num_topics, False)
        eta = Concentration.of("eta", self.eta, len(vocabulary), True)
        if self.seeds:
            eta = eta.replace(seeds=self.seeds.pseudo_counts(self.num_topics, vocabulary))
        return Admixture(alpha, eta, lengths * 1.0, self.size)
