"""LDA on the KOS blog posts beside tomotopy and scikit-learn, with alpha = eta = 0.1 throughout."""

import timing  # isort: skip

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomotopy
from sklearn.decomposition import LatentDirichletAllocation

from mixzoo.data import Corpus, read_corpus
from mixzoo.inference import FitWarning, fit
from mixzoo.inference.completion import perplexity
from mixzoo.models import LDA

PRIOR, SWEEPS, REPEATS = 0.1, 300, 5


def ours(corpus: Corpus, size: int, method: str, **settings: Any) -> tuple:
    params = fit(LDA(size, PRIOR, PRIOR), corpus, method, progress=False, **settings).params
    return params["proportions"], params["topics"]


def our_sweeps(corpus: Corpus, size: int, chains: int, count: int) -> tuple:
    return ours(
        corpus, size, "collapsed-gibbs", num_chains=chains, num_warmup=count - 1, num_samples=1
    )


def tomotopy_model(corpus: Corpus, size: int) -> Any:
    model = tomotopy.LDAModel(k=size, alpha=PRIOR, eta=PRIOR, seed=1)
    model.optim_interval = 0
    for row in range(len(corpus)):
        own = corpus.counts[[row]]
        model.add_doc(list(np.repeat(own.indices, own.data).astype(str)))
    return model


def last_state(model: Any, corpus: Corpus) -> tuple:
    """The same estimates from its last counts as ours are."""
    by_document, by_word = (
        np.full((len(corpus), model.k), PRIOR),
        np.full((model.k, corpus.shape[1]), PRIOR),
    )
    ids = np.array(list(model.vocabs), dtype=int)
    for row, document in enumerate(model.docs):
        np.add.at(by_document[row], document.topics, 1)
        np.add.at(by_word, (document.topics, ids[document.words]), 1)
    return normalised(by_document), normalised(by_word)


def normalised(table: np.ndarray) -> np.ndarray:
    return table / table.sum(axis=1, keepdims=True)


def side_by_side(models: list, count: int) -> None:
    with ThreadPoolExecutor(len(models)) as pool:
        list(pool.map(lambda model: model.train(count, workers=1), models))


def sweeps(train: Corpus, held: Corpus, size: int) -> None:
    one, other, shared = (tomotopy_model(train, size) for _ in range(3))
    side_by_side([one, other], SWEEPS)
    shared.train(50, workers=2)
    found = (our_sweeps(train, size, 1, SWEEPS), ours(train, size, "auto"), last_state(one, train))
    print(
        f"K={size} perplexity: last state {{:.0f}}, default fit {{:.0f}}, tomotopy {{:.0f}}".format(
            *(perplexity(*estimates, held) for estimates in found)
        )
    )

    def theirs(cores: int) -> float:
        """With two cores, the better of two workers on one chain and two chains."""
        apart = timing.seconds(partial(side_by_side, [one, other][:cores]), 50) / 50 / cores
        return (
            apart
            if cores == 1
            else min(apart, timing.seconds(partial(shared.train, workers=2), 50) / 50)
        )

    for cores in (1, 2):
        mine = partial(our_sweeps, train, size, cores)
        pairs = [(timing.time_a_step(mine, 20, 140) / cores, theirs(cores)) for _ in range(REPEATS)]
        times = [
            timing.spread(list(column), 1e9 / train.lengths.sum())
            for column in zip(*pairs, strict=True)
        ]
        ratio = timing.spread([b / a for a, b in pairs], decimals=2)
        print(
            f"K={size}, {cores} core(s), ns: {times[0]}, tomotopy {times[1]}, ratio {ratio}",
            flush=True,
        )


def variational(train: Corpus, held: Corpus, size: int) -> None:
    peer = LatentDirichletAllocation(
        size, doc_topic_prior=PRIOR, topic_word_prior=PRIOR, max_iter=30, n_jobs=2, random_state=0
    )
    theirs = timing.seconds(lambda _: peer.fit(train.counts), 0)
    target = perplexity(peer.transform(train.counts), normalised(peer.components_), held)
    mine = partial(ours, train, size, "vb", num_restarts=1, num_samples=1)
    mine(max_iter=1)  # compiles
    for passes in (5, 10, 15, 20, 30, 50, 100):
        start, estimates = time.perf_counter(), mine(max_iter=passes)
        elapsed, reached = time.perf_counter() - start, perplexity(*estimates, held)
        if reached <= target:
            break
    start, estimates = time.perf_counter(), mine()
    whole = time.perf_counter() - start
    print(
        f"K={size} vb: {reached:.0f} in {elapsed:.1f} s (max_iter={passes}), scikit-learn "
        f"{target:.0f} in {theirs:.1f} s, ratio {theirs / elapsed:.1f}; "
        f"converged, {perplexity(*estimates, held):.0f} in {whole:.1f} s",
        flush=True,
    )


def main() -> None:
    folder = os.environ.get("MIXZOO_REFERENCE_DATA")
    if not folder:
        raise SystemExit("Set MIXZOO_REFERENCE_DATA to a folder with kos.ldac.gz.")
    warnings.simplefilter("ignore", FitWarning)
    warnings.filterwarnings("ignore", "The training result may differ")
    train, held = read_corpus(Path(folder) / "kos.ldac.gz").split(0.1)
    print(timing.machine("numba", "tomotopy", "scikit-learn"))
    for size in (20, 100):
        sweeps(train, held, size)
        variational(train, held, size)


if __name__ == "__main__":
    main()
