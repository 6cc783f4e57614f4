"""The peak memory of LDA on ten million tokens, 100,000 documents, 50,000 words and 100 topics."""

import resource
import sys
import time
import warnings

import numpy as np
from scipy import sparse

from mixzoo.data import Corpus
from mixzoo.inference import FitWarning, fit
from mixzoo.models import LDA


def corpus() -> Corpus:
    rng, documents = np.random.default_rng(0), np.repeat(np.arange(100_000, dtype=np.int32), 100)
    frequencies = 1 / np.arange(10, 50_010)
    words = rng.choice(50_000, len(documents), p=frequencies / frequencies.sum()).astype(np.int32)
    return Corpus(sparse.coo_array((np.ones(len(words), np.int32), (documents, words))))


def main() -> None:
    """The default four chains. More sweeps would add time but no memory."""
    warnings.simplefilter("ignore", FitWarning)
    data, start = corpus(), time.perf_counter()
    result = fit(LDA(100), data, num_warmup=2, num_samples=4, progress=False)
    result.describe_topics()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"{data}: {peak / 1e9:.2f} GB at the peak, {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
