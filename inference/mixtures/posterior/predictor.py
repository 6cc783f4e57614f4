"""How a fitted mixture judges and simulates rows, of a table or of a corpus."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....data import Corpus
from ....data.table import Values, as_table
from ....models.core.arguments import whole_number
from ....models.core.prior import Variables
from ....models.mixture import ResolvedMixture
from ...results.fit_data import fitted_rows, labelled
from ...results.imputation import Imputation
from ...results.prediction import Predictor
from ...results.text.prediction import TextPredictor
from .ensemble import CLASSIFYING_DRAWS, Ensemble, PredictiveFactor, draws_of, resolved_mixture
from .imputation import impute


class MixturePredictor(Predictor):
    @cached_property
    def resolved(self) -> ResolvedMixture:
        return resolved_mixture(self.fit)

    @cached_property
    def density(self) -> Ensemble:
        factor = PredictiveFactor.of(self.resolved, self.fit.details.factor)
        return replace(draws_of(self.fit), factor=factor)

    @cached_property
    def _classifier(self) -> Ensemble:
        return self.density.thinned(CLASSIFYING_DRAWS).restricted(len(self.fit.params["weights"]))

    def memberships(self, values: Values) -> np.ndarray:
        return self._classifier.memberships(values)[:, : len(self.fit.params["weights"])]

    def labels(self, values: Values) -> np.ndarray:
        return self._classifier.labels(values)

    def log_prob(self, values: Values) -> np.ndarray:
        return self.density.log_predictive(values) + self.resolved.log_jacobians(values)

    def log_likelihoods(self, values: Values) -> np.ndarray:
        table = draws_of(self.fit, slice(None)).log_likelihood(values)
        table += self.resolved.log_jacobians(values)
        return table


class TablePredictor(MixturePredictor):
    def impute(self, x: Any, num_draws: int, seed: int) -> Imputation:
        if x is None:
            table = self.fitted_table(fitted_rows(self.fit, "impute without x"))
        else:
            table = self.table(x)
        num_draws = whole_number("num_draws", num_draws)
        seed = whole_number("seed", seed, 0)
        return impute(draws_of(self.fit), table, self.resolved.columns.num_given, num_draws, seed)

    def sample(
        self, num_rows: int | None, given: Any, rng: np.random.Generator
    ) -> np.ndarray | pd.DataFrame:
        given = self._given(num_rows, given)
        draws = draws_of(self.fit)
        rows = draws.simulate(rng.integers(len(draws), size=len(given)), given[:, None], rng)[:, 0]
        has_levels = self.fit.model.used_levels(self.resolved.columns.names)
        return labelled(self.fit, rows).frame() if has_levels else self._typed(rows)

    def replicated(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = draws_of(self.fit, slice(None))
        given = values[:, self.resolved.columns.num_features :]
        return self._typed(draws.replicated(np.arange(len(draws)), given, rng))

    def _typed(self, rows: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) if self.resolved.model.family.discrete else rows

    def _given(self, num_rows: int | None, given: Any) -> np.ndarray:
        columns = self.resolved.columns
        names = columns.names[columns.num_features :]
        if num_rows is not None:
            num_rows = whole_number("num_rows", num_rows)
        if not names:
            if given is not None:
                raise ValueError("This model conditions on no columns. Leave out given.")
            return np.zeros((num_rows or self.fit.details.num_rows, 0))
        if given is None:
            values = fitted_rows(self.fit, "sample without given")[:, columns.num_features :]
        else:
            values = as_table(given, names, self.fit.details.named).values
            rows = np.column_stack([np.zeros((len(values), columns.num_features)), values])
            self.fit.model.check(as_table(rows, columns.names), len(names))
        if num_rows not in (None, len(values)):
            raise ValueError(
                f"Pass given with the column(s) {', '.join(names)} for {num_rows} rows."
            )
        return values


class DocumentPredictor(MixturePredictor, TextPredictor):
    def fitted_proportions(self) -> np.ndarray:
        return self.memberships(fitted_rows(self.fit, "this"))

    def new_proportions(self, draw: Variables, rng: np.random.Generator) -> np.ndarray:
        return rng.multinomial(1, draw["weights"] / draw["weights"].sum())

    def typicality(self, corpus: Corpus) -> np.ndarray:
        """The mean log lift of a document's tokens, shrunk so that the shortest do not win."""
        topics = self.fit.params["topics"] + 1e-300
        lifts = corpus.counts @ np.log(topics / (self.fit.params["weights"] @ topics)).T
        return lifts / (corpus.lengths + corpus.lengths.mean())[:, None]
