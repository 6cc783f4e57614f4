"""The posterior over all partitions of a few rows, and a test of a sampler against it."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ...data import Corpus
from ...data.conversion import as_corpus
from ...inference import Fit
from ...inference.inspection import MISSING_NEED_PARAMETERS, evidence_of, token_evidence
from ...models import Mixture
from ...models.families.steps import is_exchangeable
from ...models.topic_model import TopicModel
from ...models.weights.partition_priors import canonical
from .z_scores import SamplerTest, judged

MAX_ROWS = 10
_NUM_BATCHES = 40
_LEAST_EXPECTED = 50  # draws of a partition, for its frequency to be about normal


@dataclass(frozen=True)
class ExactPosterior:
    """The probability of every partition.

    Attributes
    ----------
    partitions : numpy.ndarray
        One a row, with clusters numbered as they first appear.
    probs : numpy.ndarray
    log_evidence : float
        The log marginal likelihood of the data, with all constants.
    num_effective_draws : float
        Infinite, unless the family learns its prior or LDA its alpha. Those are integrated out by
        importance sampling, and this is the effective size of that sample.
    """

    partitions: np.ndarray
    probs: np.ndarray
    log_evidence: float
    num_effective_draws: float = np.inf

    @property
    def num_clusters(self) -> pd.Series:
        """The probability of each number of clusters."""
        return pd.Series(self.probs).groupby(self.partitions.max(axis=1) + 1).sum()

    def frequencies(self, labels: Any) -> np.ndarray:
        """The share of draws in each partition. `labels` is a `Fit`, or has the rows last."""
        visits = self._visits(labels)
        return np.bincount(visits, minlength=len(self.probs)) / len(visits)

    def test(self, labels: Any) -> SamplerTest:
        """Whether a sampler's draws, chain after chain, match within Monte Carlo error.

        It scores each partition, each number of clusters, and how often each pair of rows is
        together. Partitions that are expected fewer than 50 times are pooled. Errors come from
        40 consecutive batches, so each must be much longer than the chain's memory.
        """
        visits = self._visits(labels)
        if len(visits) < 25 * _NUM_BATCHES:
            raise ValueError(f"{len(visits)} draws are too few to test. Give at least 1,000.")
        if (self.probs[visits] == 0).any():
            return SamplerTest(pd.Series({"impossible partitions": np.inf}), 0.0)
        batches = np.array_split(visits, _NUM_BATCHES)
        counts = np.array([np.bincount(batch, minlength=len(self.probs)) for batch in batches])
        shares = counts / counts.sum(axis=1, keepdims=True)
        scores = {}
        for name, event in self._events(len(visits)).items():
            prob = self.probs[event].sum()
            observed = shares[:, event].sum(axis=1)
            independent = prob * (1 - prob) / len(visits)
            if independent * len(visits) ** 2 >= _LEAST_EXPECTED / 2:
                variance = max(observed.var(ddof=1) / _NUM_BATCHES, independent)
                variance += prob * (1 - prob) / self.num_effective_draws  # an upper bound
                scores[name] = (observed.mean() - prob) / np.sqrt(variance)
        if not scores:
            raise ValueError("One partition has nearly all the mass. Use rows that overlap more.")
        return judged(pd.Series(scores), _NUM_BATCHES)

    def _events(self, num_draws: int) -> dict[str, Any]:
        """Name the sets of partitions whose frequencies are tested."""
        rows = self.partitions.T
        common = self.probs * num_draws >= _LEAST_EXPECTED
        events: dict[str, Any] = {str(self.partitions[p]): [p] for p in np.flatnonzero(common)}
        events["rarer partitions"] = ~common
        for count in range(1, len(rows) + 1):
            events[f"{count} clusters"] = rows.max(axis=0) + 1 == count
        for first, second in combinations(range(len(rows)), 2):
            events[f"rows {first} and {second} together"] = rows[first] == rows[second]
        return events

    def _visits(self, labels: Any) -> np.ndarray:
        """The place of each draw among the partitions."""
        if isinstance(labels, Fit):
            labels = labels.idata["posterior"].get("labels", ())
        num_rows = self.partitions.shape[1]
        if np.shape(labels)[-1:] != (num_rows,):
            raise ValueError(
                f"labels has shape {np.shape(labels)}. Give a sampler's fit to the same "
                f"{num_rows} rows, or an array of its labels with the rows on the last axis."
            )
        return _places(labels, self.partitions)


def exact_posterior(
    model: Mixture | TopicModel, data: Any, *, truncated: bool = False
) -> ExactPosterior:
    """Enumerate the partitions of at most ten rows or tokens, with all parameters integrated out.

    Parameters
    ----------
    model
        A mixture whose family is conjugate and has one prior for all components. Or a topic model,
        whose partitions are of the tokens: by document, and within one in the vocabulary's order.
    truncated
        Whether a Dirichlet or Pitman-Yor process is held to its truncation, as it is by the
        methods that work on sticks and by the sampler of `HDP`. The urn samplers target the
        infinite model.

    Examples
    --------
    >>> model, counts = DPMixture(Poisson(), 1.0), [0, 1, 3, 4, 6, 9]
    >>> exact_posterior(model, counts).test(fit(model, counts, "collapsed-gibbs")).passed
    True
    """
    if isinstance(model, TopicModel):
        return _of_tokens(model, as_corpus(data), truncated)
    if not isinstance(model, Mixture):
        raise TypeError(f"model must be one such as GaussianMixture(2) or LDA(2), not {model!r}.")
    if not model.family.offers("log_marginal"):
        raise ValueError(
            f"{type(model.family).__name__} has no marginal likelihood to enumerate with. "
            "Check its samplers with geweke_test."
        )
    if model.label_columns.names:
        raise ValueError(
            "Enumeration takes no covariates of the weights, and no groups. Use geweke_test."
        )
    values, columns = model.arrange(data)
    if model.needs_imputation(values, columns.names):
        raise ValueError(f"Enumeration fails here: {MISSING_NEED_PARAMETERS}. Give complete rows.")
    if len(values) > MAX_ROWS:
        raise ValueError(f"{len(values)} rows have too many partitions. Give at most {MAX_ROWS}.")
    roomy = model.with_truncation(len(values) + 1) if model.weights.infinite else model
    resolved = roomy.resolve(columns)
    if not is_exchangeable(resolved.joint.family):
        raise ValueError(
            "The components have different priors, so a partition alone has no likelihood. "
            "Give them one prior, or use geweke_test."
        )

    partitions = all_partitions(len(values))
    sizes = np.sort((partitions[:, :, None] == np.arange(len(values))).sum(axis=1), axis=1)
    _, examples, kinds = np.unique(sizes, axis=0, return_index=True, return_inverse=True)
    priors = [
        model.weights.log_partition_prob(partitions[i], truncated=truncated) for i in examples
    ]
    log_priors = np.array(priors)[kinds.ravel()]
    log_joint, effective = evidence_of(resolved, values, partitions, log_priors)
    return _normalised(partitions, log_joint, effective)


def _of_tokens(model: TopicModel, corpus: Corpus, truncated: bool) -> ExactPosterior:
    if (count := corpus.lengths.sum()) > MAX_ROWS:
        raise ValueError(f"{count:,} tokens have too many partitions. Give at most {MAX_ROWS}.")
    evidence = token_evidence(model.for_corpus(corpus)[0], corpus, truncated)
    partitions = all_partitions(count)
    log_joint = np.full(len(partitions), -np.inf)
    np.logaddexp.at(log_joint, _places(evidence.assignments, partitions), evidence.log_joints)
    return _normalised(partitions, log_joint, evidence.num_effective_draws)


def _normalised(partitions: np.ndarray, log_joint: np.ndarray, effective: float) -> ExactPosterior:
    log_evidence = float(logsumexp(log_joint))
    return ExactPosterior(partitions, np.exp(log_joint - log_evidence), log_evidence, effective)


def _places(labels: Any, partitions: np.ndarray) -> np.ndarray:
    """Find each labelling's place among all the partitions, which are in lexicographic order."""
    num_rows = partitions.shape[1]
    digits = num_rows ** np.arange(num_rows)[::-1]
    drawn = canonical(np.asarray(labels)).reshape(-1, num_rows)
    return np.searchsorted(partitions @ digits, drawn @ digits)


def all_partitions(num_rows: int) -> np.ndarray:
    """List every partition, by letting each row join a cluster so far or open the next."""
    partitions = np.zeros((1, 1), dtype=int)
    for _ in range(num_rows - 1):
        parents, labels = np.nonzero(np.arange(num_rows) <= partitions.max(axis=1)[:, None] + 1)
        partitions = np.column_stack([partitions[parents], labels])
    return partitions
