"""What the NumPyro programs of text models share, and the program of a mixture of documents.

Observed documents enter as a factor, because a site's value would have to be a dense matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.typing import ArrayLike

from ..data.containers import unwrapped
from ..data.conversion import as_corpus
from .core.arguments import AnyArray, is_traced
from .core.columns import Columns
from .core.documents import Documents
from .core.labels import Labels
from .joint import Joint, Rows
from .program import enumerated_labels, label_prior, log_density


class TextArguments(NamedTuple):
    observed: Any  # a corpus, a traced matrix, or None to simulate
    lengths: AnyArray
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


def checked_lengths(given: ArrayLike) -> np.ndarray:
    lengths = np.ravel(unwrapped(given))
    if lengths.dtype.kind not in "iuf" or not ((lengths >= 0) & (lengths % 1 == 0)).all():
        raise ValueError("given must hold each document's length, a whole number from 0 up.")
    return lengths.astype(np.int64)


def _numbered(num_words: int) -> Columns:
    return Columns(tuple(map(str, range(num_words))))


def simulated(lengths: AnyArray, probs: Array) -> Array:
    """Declare the site ``obs``: a dense row of counts for each length."""
    draws = jax.random.multinomial(numpyro.prng_key(), jnp.asarray(lengths, float), probs)
    return numpyro.deterministic("obs", draws)


def mixture_program(joint: Joint, arguments: TextArguments, enumerated: bool, known: Any) -> Array:
    params = joint.sites()
    size = len(arguments.lengths)
    prior = label_prior(joint, params, None)
    with numpyro.plate("document", size):
        labels = enumerated_labels(prior) if enumerated else None
        if arguments.observed is None:
            labels = prior.expand((size,)).sample(numpyro.prng_key()) if labels is None else labels
            labels = labels if known is None else jnp.where(known < 0, labels, known)
            topics = joint.family.variables(params.family)["topics"]
            return simulated(arguments.lengths, topics[labels])
        rows = Rows(Documents.of(arguments.observed), Labels(known=known))
        return numpyro.factor("obs", log_density(rows.labels, joint.scores(params, rows), labels))
