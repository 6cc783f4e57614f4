"""The regression of the documents' topic proportions on covariates.

A document's posterior proportions are shrunk towards the corpus's, so a regression on them
understates every effect. Its word frequencies f are not shrunk: they have the expectation Φᵀθ.
So (Φ W Φᵀ)⁻¹ Φ W f has the expectation θ, for any weights W of the words. We take the inverses of
their probabilities in the corpus, under which it sums to 1. Its noise is the uncertainty of the
proportions, and so is in the residuals. The variance that the topics Φ pass on is added to that.
"""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...data.table import TableWarning
from ...inference.inspection import TextFit, about, evenly
from .covariates import Covariate

_NUM_DRAWS = 24
_LEAST_DRAWS = 10
_ALIASED = 1e-8  # the part of a column that those before it leave unexplained


class Estimate(NamedTuple):
    """Each is contrasts by topics."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Proportions:
    """The unbiased estimates for a fit's documents."""

    def __init__(self, result: TextFit, purpose: str) -> None:
        self._result = result
        corpus = about(result).rows(purpose)
        self.has_words = corpus.lengths > 0
        self._frequencies = sparse.diags_array(1 / np.maximum(corpus.lengths, 1)) @ corpus.counts
        topics = result.params["topics"]
        self._word_weights = 1 / np.maximum(result.params["weights"] @ topics, 1e-12)
        self.values = self._under(topics)

    def _under(self, topics: np.ndarray) -> np.ndarray:
        weighted = topics * self._word_weights
        inverse = np.linalg.pinv(weighted @ topics.T, 1e-10, hermitian=True)
        return self._frequencies @ weighted.T @ inverse

    @cached_property
    def deviations(self) -> list[np.ndarray]:
        """Under draws of the topics. Their squares sum to the variance."""
        each = [self._under(topics).astype(np.float32) for topics in self._draws()]
        mean = sum(each) / max(len(each), 1)
        for values in each:
            values -= mean
            values /= np.sqrt(len(each) - 1)
        return each

    def _draws(self) -> Iterator[np.ndarray]:
        """The fit's own if it kept enough, or else independent ones with its means and sds."""
        facts = about(self._result)
        if facts.is_point:
            return
        mean = self._result.params["topics"]
        kept = facts.posterior.get("topics")
        if (
            kept is not None
            and kept.shape[1] >= _LEAST_DRAWS
            and "proportions" in self._result.params
        ):
            own = kept[facts.chains[0]]
            yield from own[evenly(len(own), 2 * _NUM_DRAWS)]
            return
        assert facts.text is not None
        rng = np.random.default_rng(0)
        shape = (mean / np.maximum(facts.text.topic_sd, 1e-6 * mean + 1e-300)) ** 2 + 1e-300
        for _ in range(_NUM_DRAWS):
            topics = rng.standard_gamma(shape) * (mean / shape)
            yield topics / topics.sum(axis=1, keepdims=True)


def complete_cases(
    proportions: Proportions, covariates: list[Covariate]
) -> tuple[np.ndarray, list[Covariate]]:
    """The documents that have words and every covariate, and the covariates of those."""
    missing = np.isnan([one.values for one in covariates]) & proportions.has_words
    documents = np.flatnonzero(proportions.has_words & ~missing.any(axis=0))
    if len(documents) < len(proportions.has_words):
        counts = {
            f"lack {one.name}": own.sum() for one, own in zip(covariates, missing, strict=True)
        }
        counts["have no words"] = (~proportions.has_words).sum()
        reasons = ", and ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
        message = f"Of {len(proportions.has_words):,} documents, {reasons}. They were left out."
        warnings.warn(message, TableWarning, stacklevel=3)
    if len(documents) < 3:
        raise ValueError(
            f"Only {len(documents)} document(s) have words and every covariate. Fill the "
            "covariates in, or leave out those that are mostly missing."
        )
    return documents, [one.among(documents) for one in covariates]


class Regression:
    """Least squares for every topic, with an intercept. Each document counts once."""

    def __init__(self, proportions: Proportions, documents: np.ndarray, design: np.ndarray) -> None:
        self._proportions = proportions
        self._documents = documents
        self.centre = design.mean(axis=0)
        self._scales = np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), np.inf)
        standard = (design - self.centre) / self._scales
        self.is_used = _independent(standard)
        self._basis, self._triangle = np.linalg.qr(standard[:, self.is_used])

    def slopes(self, prob: float) -> Estimate:
        """NaN for a column that the others explain."""
        found = self._estimate(np.eye(len(self.centre)), 0, prob)
        return Estimate(*(np.where(self.is_used[:, None], one, np.nan) for one in found))

    def means_at(self, rows: np.ndarray, prob: float) -> Estimate:
        """The expected proportions at these rows of the design."""
        return self._estimate(rows - self.centre, 1, prob)

    def _estimate(self, contrasts: np.ndarray, intercept: float, prob: float) -> Estimate:
        """The variance is MacKinnon and White's HC2, with Satterthwaite's degrees of freedom."""
        values = self._proportions.values[self._documents]
        basis = self._basis
        count = len(values)
        standard = (contrasts / self._scales)[:, self.is_used]
        influence = np.linalg.solve(self._triangle.T, standard.T).T @ basis.T + intercept / count
        mean = influence @ values
        residuals = values - values.mean(axis=0) - basis @ (basis.T @ values)
        slack = 1 - 1 / count - np.square(basis).sum(axis=1)
        is_fitted = slack < 1e-8  # exactly, as the one document of a level is: its noise is unknown
        squares = np.square(influence)
        variance = squares @ (np.square(residuals) / np.maximum(slack, 1e-8)[:, None])
        for deviation in self._proportions.deviations:
            variance += np.square(influence @ deviation[self._documents])
        worth = squares.sum(axis=1) ** 2 / np.maximum(np.square(squares).sum(axis=1), 1e-300)
        dof = np.clip(worth - 1, 1, max(count - basis.shape[1] - 1, 1))
        half = special.stdtrit(dof, (1 + prob) / 2)[:, None] * np.sqrt(variance)
        half[squares @ is_fitted > 1e-6 * squares.sum(axis=1)] = np.nan
        return Estimate(mean, mean - half, mean + half)


def _independent(standard: np.ndarray) -> np.ndarray:
    """Which columns those before them do not explain."""
    left = standard.T @ standard / len(standard)
    is_used = np.zeros(len(left), bool)
    for column in range(len(left)):
        if left[column, column] > _ALIASED:
            is_used[column] = True
            left = left - np.outer(left[column], left[column]) / left[column, column]
    return is_used
