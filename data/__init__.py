"""Tables, file readers and bundled data sets. Nothing here imports JAX."""

from .datasets import load
from .reading import read_table

__all__ = ["load", "read_table"]
