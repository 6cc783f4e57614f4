"""The regression of the documents' topic proportions on covariates.

A document's posterior proportions are shrunk towards the corpus's, so a regression on them
understates every effect. Its word frequencies f are not shrunk: they have the expectation Φᵀθ.
So (Φ W Φᵀ)⁻¹ Φ W f has the expectation θ, for any weights W of the words. We take the inverses of
their probabilities in the corpus, under which it sums to 1. Its noise is the uncertainty of the
proportions, and so is in the residuals. The variance that the topics pass on is added to that.

Φ is each topic's share of the corpus's tokens, without the prior's pseudo-counts. Those can be most
of a small topic, and would inflate its effects.
"""

import warnings

import numpy as np
from scipy import sparse, special

from ...data.table import TableWarning
from ...inference.inspection import TextFit, about
from ...models import Mixture
from .covariates import Covariate

_LEAST_DRAWS = 10
_NUMBERS_AT_ONCE = 2**22
_ALIASED = 1e-8  # the part of a column that those before it leave unexplained


class Proportions:
    """Unbiased estimates of the topic proportions of a fit's documents."""

    def __init__(self, result: TextFit, purpose: str) -> None:
        self.result = result
        corpus = about(result).rows(purpose)
        self.has_words = corpus.lengths > 0
        tokens = _tokens_by_topic(result, corpus.counts)
        topics = tokens / np.maximum(tokens.sum(axis=1, keepdims=True), 1e-300)
        weighted = topics * (tokens.sum() / np.maximum(tokens.sum(axis=0), 1e-300))
        weighted *= tokens.sum(axis=1, keepdims=True) >= 1  # an empty topic has no share to move
        self._loadings = weighted.T @ np.linalg.pinv(weighted @ topics.T, 1e-10, hermitian=True)
        self.values = corpus.counts @ self._loadings / np.maximum(corpus.lengths, 1)[:, None]

    def variance_from_topics(self, shares: np.ndarray) -> np.ndarray:
        """The variance that the topics give these rows of estimates, to the first order.

        It comes from the fit's draws if there are enough, and else from its standard deviations.
        """
        facts = about(self.result)
        mean = self.result.params["topics"]
        draws = facts.posterior.get("topics")
        if facts.is_sampler and draws is not None and draws.shape[1] >= _LEAST_DRAWS:
            topics = draws[facts.chains[0], :, : len(mean)]
            return (shares @ (topics @ self._loadings)).var(axis=0, ddof=1)
        assert facts.text is not None
        variances = np.square(facts.text.topic_sd)
        centres = mean @ self._loadings  # a topic's probabilities sum to 1, and so move against it
        by_topic = variances @ np.square(self._loadings)
        by_topic -= 2 * centres * (variances @ self._loadings)
        by_topic += np.square(centres) * variances.sum(axis=1, keepdims=True)
        return np.square(shares) @ np.maximum(by_topic, 0)


def _tokens_by_topic(result: TextFit, counts: sparse.csr_array) -> np.ndarray:
    """The expected number of each word's tokens that each topic has."""
    proportions = about(result).proportions
    if isinstance(result.model, Mixture):
        return (counts.T @ proportions).T
    by_word = np.ascontiguousarray(result.params["topics"].T)
    ratios = counts.tocoo().astype(float)
    num_parts = 1 + ratios.nnz * by_word.shape[1] // _NUMBERS_AT_ONCE
    for part in np.array_split(np.arange(ratios.nnz), num_parts):
        ratios.data[part] /= np.vecdot(proportions[ratios.row[part]], by_word[ratios.col[part]])
    return (by_word * (ratios.T @ proportions)).T


def complete_cases(
    proportions: Proportions, covariates: list[Covariate]
) -> tuple[np.ndarray, list[Covariate]]:
    """Find the documents that have words and every covariate, and cut the covariates to them."""
    missing = np.isnan([one.values for one in covariates]) & proportions.has_words
    documents = np.flatnonzero(proportions.has_words & ~missing.any(axis=0))
    if len(documents) < len(proportions.has_words):
        counts = {
            f"lack {one.name}": is_missing.sum()
            for one, is_missing in zip(covariates, missing, strict=True)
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

    def estimate(self, contrasts: np.ndarray, intercept: float, prob: float) -> np.ndarray:
        """Stack the means and the ends of their intervals, each of shape contrasts by topics.

        The variance is MacKinnon and White's HC2, and the degrees of freedom are Satterthwaite's.
        """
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
        variance += self._proportions.variance_from_topics(mean)
        dof = squares.sum(axis=1) ** 2 / np.maximum(np.square(squares).sum(axis=1), 1e-300)
        dof = np.clip(dof - 1, 1, max(count - basis.shape[1] - 1, 1))
        half = special.stdtrit(dof, (1 + prob) / 2)[:, None] * np.sqrt(variance)
        half[squares @ is_fitted > 1e-6 * squares.sum(axis=1)] = np.nan
        return np.stack([mean, mean - half, mean + half])


def _independent(standard: np.ndarray) -> np.ndarray:
    """Mark the columns that those before them do not explain."""
    left = standard.T @ standard / len(standard)
    is_used = np.zeros(len(left), bool)
    for column in range(len(left)):
        if left[column, column] > _ALIASED:
            is_used[column] = True
            left = left - np.outer(left[column], left[column]) / left[column, column]
    return is_used
