"""What the NumPyro programs of text models share, and the program of a mixture of documents.

Observed documents enter as a factor, because a site's value would have to be a dense matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import logsumexp

from ..data.conversion import as_corpus
from .arguments import is_traced
from .columns import Columns
from .documents import Documents
from .joint import Joint


class TextArguments(NamedTuple):
    observed: Any  # a corpus, a traced matrix, or None to simulate
    lengths: Any
    columns: Columns

    @classmethod
    def of(cls, x: Any, num_rows: int | None, given: Any, num_words: int) -> "TextArguments":
        """`num_words` is what the priors imply, for simulating without `x`."""
        values, columns = (None, _numbered(num_words)) if x is None else arrange_text(x)
        if values is not None and (num_rows is None or given is None):
            lengths = values.sum(axis=1) if is_traced(values) else values.lengths
        elif given is None or len(columns.names) < 2:
            raise ValueError(
                "To simulate documents, pass their lengths as given=, and either a corpus for "
                "its vocabulary or a prior with one entry a word."
            )
        else:
            lengths = jnp.ravel(given) if is_traced(given) else checked_lengths(given)
        if num_rows not in (None, len(lengths)):
            raise ValueError(f"num_rows is {num_rows}. Pass as many document lengths as given=.")
        return cls(values if num_rows is None else None, lengths, columns)


def arrange_text(x: Any) -> tuple[Any, Columns]:
    if is_traced(x):
        return jnp.asarray(x, dtype=float), _numbered(x.shape[1])
    corpus = as_corpus(x)
    return corpus, Columns(corpus.vocabulary)


def checked_lengths(given: Any) -> np.ndarray:
    lengths = np.ravel(given)
    if lengths.dtype.kind not in "iuf" or not ((lengths >= 0) & (lengths % 1 == 0)).all():
        raise ValueError("given must hold each document's length, a whole number from 0 up.")
    return lengths.astype(np.int64)


def _numbered(num_words: int) -> Columns:
    return Columns(tuple(map(str, range(num_words))))


def simulated(lengths: Any, probs: Array) -> Array:
    """The site ``obs``: a dense row of counts for each length."""
    draws = jax.random.multinomial(numpyro.prng_key(), jnp.asarray(lengths, float), probs)
    return numpyro.deterministic("obs", draws)


def mixture_program(joint: Joint, arguments: TextArguments, enumerated: bool) -> Any:
    params, size = joint.sites(), len(arguments.lengths)
    prior = dist.Categorical(logits=params.weights["log_weights"], validate_args=False)
    with numpyro.plate("document", size):
        labels = None
        if enumerated:
            labels = numpyro.sample("labels", prior, infer={"enumerate": "parallel"})
        if arguments.observed is None:
            labels = prior.sample(numpyro.prng_key(), (size,)) if labels is None else labels
            topics = joint.family.variables(params.family)["topics"]
            return simulated(arguments.lengths, topics[labels])
        scores = joint.family.log_likelihood(params.family, Documents.of(arguments.observed))
        if labels is None:
            return numpyro.factor("obs", logsumexp(scores.T + prior.logits, axis=1))
        return numpyro.factor("obs", scores[labels, jnp.arange(size)])
