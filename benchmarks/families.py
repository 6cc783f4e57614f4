"""Beside the R packages that users know: mclust's search of shapes, and flexmix's regressions."""

import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from harness import Answer, Contest, Side, clusters, in_r, timed

MCLUST = """
suppressMessages(library(mclust))
seconds <- system.time(out <- Mclust(x, verbose = FALSE))[["elapsed"]]
quality <- format(out$bic, digits = 12)
"""
FLEXMIX = """
suppressMessages(library(flexmix))
rows <- data.frame(y = x[, 1], x[, -1])
model <- FLXMRglm(family = "poisson")
seconds <- system.time(out <- flexmix(y ~ ., rows, k = 3, model = model))[["elapsed"]]
quality <- sprintf("log L %.1f", logLik(out))
"""


def by_mixzoo(x: np.ndarray) -> Answer:
    from mixzoo.diagnostics import select
    from mixzoo.models import GaussianMixture

    seconds, found = timed(select, GaussianMixture(1), x, covariances="all", progress=False)
    return Answer(seconds, str(found.table["bic"].max()))


def by_mclust(x: np.ndarray) -> Answer:
    return in_r(MCLUST, np.ascontiguousarray(x))


def searched(
    search: Callable[[np.ndarray], Answer], tables: list[np.ndarray], is_first: bool, _: int
) -> Answer:
    """The quality is the sum of the tables' best BICs."""
    with tempfile.TemporaryDirectory() as folder:
        if is_first:
            os.environ["NUMBA_CACHE_DIR"] = folder
        seconds, bics, peaks = zip(*map(search, tables), strict=True)
    return Answer(sum(seconds), f"BIC {sum(map(float, bics)):,.0f}", max(peaks))


def counts() -> np.ndarray:
    """A count from one of three regressions, and then its five covariates."""
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(100_000, 5))
    labels = rng.choice(3, len(covariates), p=[0.5, 0.3, 0.2])
    slopes = rng.normal(scale=0.3, size=(3, 5))
    rates = np.exp(np.array([0.5, 1.5, 2.5])[labels] + np.vecdot(slopes[labels], covariates))
    return np.column_stack([rng.poisson(rates), covariates])


def our_regressions(num_restarts: int | None, _: int) -> Answer:
    from mixzoo.inference import fit
    from mixzoo.models import DirichletWeights, Mixture, PoissonRegression

    model = Mixture(PoissonRegression(0), DirichletWeights(3))
    seconds, result = timed(fit, model, counts(), "em", num_restarts=num_restarts, progress=False)
    return Answer(seconds, f"log L {result.objective[-1]:.1f}")


def their_regressions(_: int) -> Answer:
    return in_r(FLEXMIX, counts())


def contests() -> Iterator[Contest]:
    import labelled

    nine = [one.drop(columns="truth").to_numpy(float) for one in labelled.tables().values()]
    sets = {"nine tables": nine, "N=20,000, D=5": [clusters(20_000, 5, 4)[0]]}
    for is_first in (False, True):
        for name, tables in sets.items():
            task = f"All shapes, K=1 to 9: {name}" + ", just installed" * is_first
            ours = Side("mixzoo", partial(searched, by_mixzoo, tables, is_first))
            theirs = Side("mclust", partial(searched, by_mclust, tables, False))
            yield Contest(task, "s", 1, ours, (theirs,), fresh=True)
    for name, num_restarts in {"one start": 1, "our ten starts": None}.items():
        task = f"Poisson regressions, N=100,000, P=5, K=3, {name}"
        ours = Side("mixzoo", partial(our_regressions, num_restarts))
        yield Contest(task, "s", 1, ours, (Side("flexmix", their_regressions),), fresh=True)
