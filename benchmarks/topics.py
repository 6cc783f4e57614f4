"""Topic models of the KOS blog posts, beside tomotopy and scikit-learn."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import Answer, Contest, Side, timed

PRIOR = 0.1  # LDA's alpha and eta
HDP_SWEEPS = 1000


def kos() -> Path:
    return Path(os.environ.get("MIXZOO_REFERENCE_DATA", ""), "kos.ldac.gz")


@cache
def split() -> tuple:
    from mixzoo.data import read_corpus

    return read_corpus(kos()).split(0.1)


def scored(seconds: float, by_document: np.ndarray, by_word: np.ndarray) -> Answer:
    """One function scores every library: the perplexity of the held-out tokens."""
    proportions, topics = (one / one.sum(axis=1, keepdims=True) for one in (by_document, by_word))
    held = split()[1].counts.tocoo()
    probs = np.einsum("ek,ke->e", proportions[held.row], topics[:, held.col])
    return Answer(
        seconds, f"perplexity {np.exp(-np.average(np.log(probs), weights=held.data)):,.0f}"
    )


def ours(size: int, method: str, **settings: Any) -> Answer:
    from mixzoo.inference import fit
    from mixzoo.models import LDA

    seconds, result = timed(
        fit, LDA(size, PRIOR, PRIOR), split()[0], method, progress=False, **settings
    )
    return scored(seconds, result.params["proportions"], result.params["topics"])


def our_sweeps(size: int, count: int) -> Answer:
    return ours(size, "collapsed-gibbs", num_chains=2, num_warmup=count - 1, num_samples=1)


def our_vb(size: int, count: int) -> Answer:
    return ours(size, "vb", num_restarts=1, num_samples=1, max_iter=count)


def our_hdp(settings: dict[str, int], _: int) -> Answer:
    from mixzoo.inference import fit
    from mixzoo.models import HDP

    seconds, result = timed(fit, HDP(), split()[0], progress=False, **settings)
    return with_size(
        scored(seconds, result.params["proportions"], result.params["topics"]),
        len(result.params["topics"]),
    )


def with_size(answer: Answer, size: int) -> Answer:
    return answer._replace(quality=f"{answer.quality}, {size} topics")


def with_documents(model: Any) -> Any:
    corpus = split()[0]
    tokens = np.repeat(corpus.counts.indices, corpus.counts.data)
    for row in np.split(tokens, corpus.lengths.cumsum()[:-1]):
        model.add_doc(list(row.astype(str)))
    return model


def counts_of(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """The last state of tomotopy's chain: documents by topics, and topics by words."""
    num_documents, num_words = split()[0].shape
    by_document = np.zeros((num_documents, model.k))
    by_word = np.zeros((model.k, num_words))
    ids = np.array(list(model.vocabs), dtype=int)
    for row, document in enumerate(model.docs):
        np.add.at(by_document[row], document.topics, 1)
        np.add.at(by_word, (document.topics, ids[document.words]), 1)
    return by_document, by_word


def tomotopy_sweeps(size: int, workers: int, count: int) -> Answer:
    """Two chains: side by side, or one after the other with two workers each."""
    import tomotopy

    models = []
    for seed in range(2 // workers):
        models.append(with_documents(tomotopy.LDAModel(k=size, alpha=PRIOR, eta=PRIOR, seed=seed)))
        models[-1].optim_interval = 0
    with ThreadPoolExecutor(2) as pool:
        seconds, _ = timed(lambda: list(pool.map(lambda one: one.train(count, workers), models)))
    return scored(seconds * workers, *(one + PRIOR for one in counts_of(models[0])))


def tomotopy_hdp(settings: dict[str, float], count: int) -> Answer:
    import tomotopy

    model = with_documents(tomotopy.HDPModel(seed=0, **settings))
    seconds, _ = timed(model.train, count, 2)
    by_document, by_word = counts_of(model)
    shares = by_word.sum(axis=1) / by_word.sum()
    answer = scored(seconds, by_document + model.alpha * shares, by_word + model.eta)
    return with_size(answer, model.live_k)


def their_vb(size: int, count: int) -> Answer:
    from joblib.externals.loky import get_reusable_executor
    from sklearn.decomposition import LatentDirichletAllocation

    priors = {"doc_topic_prior": PRIOR, "topic_word_prior": PRIOR}
    counts = split()[0].counts
    peer = LatentDirichletAllocation(size, **priors, max_iter=count, n_jobs=2, random_state=0)
    answer = scored(timed(peer.fit, counts)[0], peer.transform(counts), peer.components_)
    get_reusable_executor().shutdown()
    return answer


def contests() -> Iterator[Contest]:
    if not kos().exists():
        print(
            "Skipped LDA: MIXZOO_REFERENCE_DATA names no folder with kos.ldac.gz.", file=sys.stderr
        )
        return
    scale = 1e9 / split()[0].lengths.sum()
    counts = (20, 120)
    for size in (20, 100, 500):
        peers = (
            Side("tomotopy", partial(tomotopy_sweeps, size, 1), counts),
            Side("tomotopy, two workers", partial(tomotopy_sweeps, size, 2), counts),
        )
        mine = Side("mixzoo", partial(our_sweeps, size), counts)
        yield Contest(f"Collapsed LDA sweep, KOS, K={size}", "ns a token", scale, mine, peers)
    peers = tuple(
        Side(name, partial(tomotopy_hdp, settings), (HDP_SWEEPS,))
        for name, settings in (
            ("tomotopy's defaults", {}),
            (
                "tomotopy, 100 first topics",
                {"initial_k": 100, "eta": PRIOR, "alpha": 1, "gamma": 1},
            ),
        )
    )
    mine = Side("mixzoo", partial(our_hdp, {}))
    yield Contest("Whole HDP fit, KOS, our default of four chains", "s", 1, mine, peers, fresh=True)
    mine = Side("mixzoo", partial(our_hdp, {"num_chains": 2}))
    yield Contest("Whole HDP fit, KOS, two chains", "s", 1, mine, peers[:1], fresh=True)
    peer = Side("scikit-learn", partial(their_vb, 20), (30,))
    yield Contest(
        "Variational LDA fit, KOS, K=20",
        "s",
        1,
        Side("mixzoo", partial(our_vb, 20), (10,)),
        (peer,),
    )
