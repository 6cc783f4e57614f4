"""Tables, corpora, file readers and bundled data sets. Nothing here imports JAX."""

from .advice import TableWarning, TextWarning
from .corpus import Corpus
from .corpus_files import read_corpus
from .datasets import load
from .reading import read_table
from .streams import Stream
from .words.tokenizer import Tokenizer

__all__ = [
    "Corpus",
    "Stream",
    "TableWarning",
    "TextWarning",
    "Tokenizer",
    "load",
    "read_corpus",
    "read_table",
]
