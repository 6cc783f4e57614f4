"""A first pass over a stream: its length, its words or levels, and a uniform sample of it."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...data import Corpus, Stream
from ...data.containers import unwrapped
from ...data.conversion import converted, merged_names, over_vocabulary
from ...data.corpus import asks_for_all, kept_words
from ...data.levels import MAX_LEVELS
from ...data.streams import BATCH_DOCUMENTS, spooled
from ...data.table import as_frame, in_pandas
from ...models.model import Model

SAMPLE_ROWS = 2**15
SAMPLE_CELLS = 2**22
SAMPLE_DOCUMENTS = 2**13


class FirstPass(NamedTuple):
    stream: Stream  # of frames or corpora
    sample: Any  # in the stream's order
    num_rows: int
    num_batches: int


def is_streamed(data: object, method: str) -> bool:
    if isinstance(data, Stream) and method not in ("online-vb", "auto"):
        raise ValueError(f"{method} needs all the data at once. Use method='online-vb'.")
    lazy = isinstance(data, Iterator | str | os.PathLike)
    return isinstance(data, Stream) or (lazy and method == "online-vb")


def first_pass(model: Model, data: Any, seed: int) -> FirstPass:
    if isinstance(data, str | os.PathLike):
        data = Stream.of_corpus(data) if model.textual else Stream.of_table(data)
    source = data if isinstance(data, Stream) else None
    if source and not model.textual and not asks_for_all(source.min_df, source.max_df):
        raise ValueError("min_df and max_df are for streams of documents. Leave them out.")
    stream = Stream(lambda: batches_of(model, data)) if source else spooled(batches_of(model, data))
    reservoir = _Documents() if model.textual else _Rows(model)
    rng = np.random.default_rng(seed)
    keys = np.zeros(0)
    num_rows = 0
    num_batches = 0
    for batch in stream:
        # The rows with the smallest keys are a uniform sample.
        batch_keys = np.where(reservoir.meet(batch), -1, rng.random(len(batch)))
        limit = reservoir.limit(batch)
        keys = np.append(keys, batch_keys)
        kept = np.sort(np.argsort(keys, kind="stable")[: limit + (keys < 0).sum()])
        held = len(keys) - len(batch_keys)
        reservoir.keep(batch, kept[kept < held], kept[kept >= held] - held)
        keys = keys[kept]
        num_rows += len(batch)
        num_batches += 1
    if not num_rows:
        raise ValueError("The stream is empty. Give one with data in it.")
    sample = reservoir.sample
    if isinstance(reservoir, _Documents):
        words = reservoir.vocabulary(source or stream, num_rows)
        whole = stream
        sample = over_vocabulary(sample, words)
        stream = Stream(lambda: (over_vocabulary(batch, words) for batch in whole))
    return FirstPass(stream, sample, num_rows, num_batches)


def batches_of(model: Model, items: Iterable[Any]) -> Iterator[Any]:
    """Turn a stream's items into corpora or frames, and skip those that are empty."""
    for single, run in groupby(items, lambda item: model.textual and isinstance(item, str)):
        for batch in _in_lists(run) if single else map(unwrapped, run):
            if model.textual:
                words = isinstance(batch, list | tuple) and not single and len(batch) > 1
                unclear = words and all(isinstance(one, str) and " " not in one for one in batch)
            else:
                records = isinstance(batch, list) and batch and isinstance(batch[0], Mapping)
                unclear = not (
                    isinstance(batch, pd.Series | Mapping) or records or np.ndim(batch) == 2
                )
            if unclear:
                raise ValueError(
                    "An item of the stream may be one row or document, or a batch of them. Give "
                    "tables of rows by columns; or strings, corpora or lists of documents."
                )
            batch = converted(batch, None) if model.textual else in_pandas(batch)
            if len(batch):
                yield batch


def _in_lists(texts: Iterator[str]) -> Iterator[list[str]]:
    while part := list(islice(texts, BATCH_DOCUMENTS)):
        yield part


class _Rows:
    """A sample of rows. It also gets the first row of each level, so that the model knows all."""

    def __init__(self, model: Model) -> None:
        self.sample: Any = None
        self._model = model
        self._levels = dict[str, set]()

    def limit(self, batch: pd.DataFrame) -> int:
        return min(SAMPLE_ROWS, max(SAMPLE_CELLS // batch.shape[1], 1000))

    def meet(self, batch: pd.DataFrame) -> np.ndarray:
        """Note a batch's levels, and mark the rows that must be kept for having a new one."""
        if self.sample is not None and set(batch.columns) != set(self.sample.columns):
            raise ValueError("The batches differ in their columns. Give each the same ones.")
        frame, named = as_frame(batch)
        first = np.zeros(len(batch), bool)
        for name in self._model.codings_in(frame, named).levels:
            cells = frame[name]
            seen = self._levels.setdefault(name, set())
            if len(seen) <= MAX_LEVELS:
                new = ~cells.duplicated() & cells.notna() & ~cells.isin(seen)
                first |= new.to_numpy()
                seen.update(cells[new])
        return first

    def keep(self, batch: pd.DataFrame, old: np.ndarray, new: np.ndarray) -> None:
        earlier = [] if self.sample is None else [self.sample.iloc[old]]
        self.sample = pd.concat([*earlier, batch.iloc[new]] if len(new) else earlier)


class _Documents:
    def __init__(self) -> None:
        self.sample: Any = None
        self._frequency: Counter[str] = Counter()

    def limit(self, batch: Corpus) -> int:
        return SAMPLE_DOCUMENTS

    def meet(self, batch: Corpus) -> np.ndarray:
        counts = np.bincount(batch.counts.indices, minlength=batch.shape[1])
        self._frequency.update(dict(zip(batch.vocabulary, counts.tolist(), strict=True)))
        return np.zeros(len(batch), bool)

    def keep(self, batch: Corpus, old: np.ndarray, new: np.ndarray) -> None:
        parts = [batch[new]] if self.sample is None else [self.sample[old], batch[new]]
        words = merged_names([part.vocabulary for part in parts])
        counts = sparse.vstack([over_vocabulary(part, words).counts for part in parts])
        texts = [part.texts for part in parts]
        self.sample = replace(
            batch,
            counts=counts,
            vocabulary=words,
            names=np.concatenate([part.names for part in parts]),
            texts=None if any(one is None for one in texts) else np.concatenate(texts),
        )

    def vocabulary(self, limits: Stream, num_documents: int) -> tuple[str, ...]:
        words = self.sample.vocabulary
        if asks_for_all(limits.min_df, limits.max_df):
            return words
        frequency = np.array([self._frequency[word] for word in words])
        kept = kept_words(frequency, num_documents, limits.min_df, limits.max_df)
        return tuple(words[place] for place in kept)
