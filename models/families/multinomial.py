"""Multinomial components: one topic for each document."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data.table import Table
from ..core.arguments import check_numbers, spread
from ..core.columns import Columns, Units
from ..core.documents import Documents
from ..core.prior import Params, simplex_site
from ..numerics.backend import xp
from ..numerics.dirichlet import expected_logs, floored_exp, floored_log, log_marginal, log_rising
from ..numerics.draws import log_dirichlet
from .data_checks import Doubt, unrepeated_words
from .family import Declaration, EncodedRows, Family, attached
from .inputs import Inputs
from .missing import ratio
from .steps import kept_positive

_EMBEDDING = 24  # dimensions in which k-means looks for a start


class Words(Inputs):
    """The family reads sparse documents, with a column for each word."""

    discrete = True
    textual = True

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {"word": columns.names}

    def data_checks(self, table: Table) -> list[Doubt]:
        return unrepeated_words(table.values)

    def working_rows(self, values: Any, units: Units, size: int | None = None) -> Documents:
        return Documents.of(values, size)


class WordCounts(NamedTuple):
    words: Array  # K, V
    log_orders: Array  # K


class DirichletMultinomial(Family):
    """This is the expanded prior. It keeps its totals, so that a document need not cost V."""

    counts: Array
    totals: Array

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"topics": ("component", "word")}
    inputs = attached(Words)

    def sites(self) -> Params:
        return self.parameters({"topics": simplex_site("topics", self.counts, "topic", "word")})

    def variables(self, params: Params) -> dict[str, Array]:
        return {"topics": xp.exp(params["log_topics"])}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return {"log_topics": floored_log(variables["topics"])}

    def site_values(self, params: Params) -> dict[str, Array]:
        return {"topics": floored_exp(params["log_topics"])}

    def off_boundary(self, params: Params) -> Params:
        return self._proportional(jnp.exp(params["log_topics"]) + 1e-3 / self.counts.shape[1])

    def coordinates(self, x: EncodedRows) -> Array:
        """Project the documents' word shares, each over the root of its overall frequency,
        on their leading singular vectors, and keep the directions."""
        size = min(_EMBEDDING, len(x), x.num_words)
        frequency = x.added_to(jnp.zeros((1, x.num_words)), jnp.ones((1, len(x))))
        rooted = x.replace(
            counts=x.counts / jnp.sqrt(frequency[0, x.words] * x.lengths[x.owners] + 1)
        )
        points = jnp.asarray(np.random.default_rng(0).normal(size=(size, len(x))))
        for _ in range(4):
            spanning = rooted.added_to(jnp.zeros((size, x.num_words)), points)
            points = rooted.project(jnp.linalg.qr(spanning.T)[0].T)
        return (points / jnp.maximum(jnp.linalg.norm(points, axis=0), 1e-12)).T

    def log_likelihood(self, params: Params, rows: EncodedRows) -> Array:
        return rows.project(params["log_topics"]) + rows.log_orders

    def statistics(self, rows: EncodedRows, responsibilities: Array) -> WordCounts:
        words = rows.added_to(jnp.zeros((len(responsibilities), rows.num_words)), responsibilities)
        return WordCounts(words, responsibilities @ rows.log_orders)

    def held_inside(self, extrapolated: WordCounts, plain: WordCounts) -> WordCounts:
        return WordCounts(*map(kept_positive, extrapolated, plain))

    def condition(self, stats: WordCounts) -> Self:
        totals = self.totals + stats.words.sum(axis=1)
        return self.replace(counts=self.counts + stats.words, totals=totals)

    def update(self, row: EncodedRows, weights: Array) -> Self:
        counts = row.added_to(self.counts, weights[:, None])
        return self.replace(counts=counts, totals=self.totals + weights * row.lengths)

    def draw(self, rng_key: Array) -> Params:
        return {"log_topics": log_dirichlet(rng_key, self.counts)}

    def mode(self) -> Params:
        return self._proportional(self.counts - 1)

    def mean(self) -> dict[str, Array]:
        return {"topics": self.counts / self.totals[:, None]}

    def estimate(self, stats: WordCounts) -> Params:
        return self._proportional(stats.words)

    def _proportional(self, counts: Array) -> Params:
        """Without any tokens every topic is as good as another, and the flat one is returned."""
        shares = ratio(counts, counts.sum(axis=1, keepdims=True), 1 / counts.shape[1])
        return self.parameters({"topics": shares})

    def expected_log_likelihood(self, rows: EncodedRows) -> Array:
        return self.log_likelihood({"log_topics": expected_logs(self.counts)}, rows)

    def log_predictive(self, rows: EncodedRows) -> Array:
        each = rows.total(log_rising, self.counts)
        return each - log_rising(self.totals[:, None], rows.lengths) + rows.log_orders

    def log_marginal(self, stats: WordCounts) -> Array:
        return log_marginal(self.counts, stats.words) + stats.log_orders.sum()


class Multinomial(Declaration):
    """Documents as bags of words, each from one topic (Nigam et al. 2000).

    ::

        φ ~ Dirichlet(prior_count)
        document | φ ~ Multinomial(its length, φ)

    The posterior variable is ``topics``.

    Parameters
    ----------
    prior_count
        Per word: a number, a vector over the vocabulary, or K by V. Default: 0.1.
    """

    _: KW_ONLY
    prior_count: Any = None

    _expansion = DirichletMultinomial
    dims = DirichletMultinomial.dims
    inputs = attached(Words)

    def __post_init__(self) -> None:
        check_numbers(self, "prior_count", positive=True)

    def why_no_mode(self) -> str | None:
        return self.with_defaults(Columns(()))._below_one("prior_count")

    def with_defaults(self, columns: Columns) -> Self:
        return self._filled(prior_count=lambda: 0.1)

    def expand(self, num_components: int, columns: Columns) -> Family:
        counts = spread("prior_count", self.prior_count, (num_components, len(columns.names)))
        return DirichletMultinomial(counts, counts.sum(axis=1))
