"""How time and memory grow. The peer is the same fit of a tenth of the data, counted ten times."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from harness import Answer, Contest, Side, clusters, timed
from optimisers import named


def whole_fit(data: tuple, method: str, settings: dict, times: int, _: int) -> Answer:
    from mixzoo.diagnostics import summary
    from mixzoo.inference import fit
    from mixzoo.models import GaussianMixture

    x = clusters(*data)[0]
    model = GaussianMixture(data[2])
    seconds, result = timed(fit, model, x, method, progress=False, **settings)
    seconds += timed(summary, result)[0]
    return Answer(times * seconds, f"{result.objective[..., -1].max() / len(x):.3f}")


@cache
def corpus(num_documents: int) -> Any:
    """A hundred tokens each, from 50,000 words."""
    from scipy import sparse

    from mixzoo.data import Corpus

    documents = np.repeat(np.arange(num_documents, dtype=np.int32), 100)
    frequencies = 1 / np.arange(10, 50_010)
    words = np.random.default_rng(0).choice(
        50_000, len(documents), p=frequencies / frequencies.sum()
    )
    cells = np.ones(len(words), np.int32), (documents, words.astype(np.int32))
    return Corpus(sparse.coo_array(cells, (num_documents, 50_000)))


def topic_fit(num_documents: int, times: int, _: int) -> Answer:
    """The default four chains. More sweeps would add time but no memory."""
    from mixzoo.inference import fit
    from mixzoo.models import LDA

    seconds, result = timed(
        fit, LDA(100), corpus(num_documents), num_warmup=2, num_samples=4, progress=False
    )
    return Answer(times * seconds, f"{result.objective.max() / num_documents / 100:.2f}")


def contests() -> Iterator[Contest]:
    short = {"num_chains": 2, "num_warmup": 5, "num_samples": 20}
    for method, shape, settings in (
        ("vb", (10, 5), {"num_restarts": 2}),
        ("gibbs", (2, 3, 5.0), short),
    ):
        data = (10_000_000, *shape)
        tenth = (1_000_000, *shape)
        mine = Side("mixzoo", partial(whole_fit, data, method, settings, 1))
        peer = Side("10 × a tenth of the rows", partial(whole_fit, tenth, method, settings, 10))
        yield Contest(f"Scale: {method} and summary, {named(data)}", "s", 1, mine, (peer,))
    peer = Side("10 × a tenth of the rows", partial(topic_fit, 10_000, 10))
    task = "Scale: collapsed LDA, ten million tokens, K=100"
    yield Contest(task, "s", 1, Side("mixzoo", partial(topic_fit, 100_000, 1)), (peer,))
