"""EM and VB beside scikit-learn and mclust, with full covariances."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from harness import Answer, Contest, Side, clusters, in_r, timed

SHAPE = (200_000, 10, 10)
NUM_STARTS = 4
MCLUST = """
suppressMessages(library(mclust))
centres <- matrix(args[-1], ncol = ncol(x), byrow = TRUE)
z <- unmap(max.col(x %*% t(centres) - rep(rowSums(centres^2) / 2, each = nrow(x))))
control <- emControl(tol = 0, itmax = args[1])
seconds <- system.time(out <- meVVV(x, z, control = control, warn = FALSE))[["elapsed"]]
stopifnot(abs(attr(out, "info")[1]) == args[1])
quality <- sprintf("%.4f", out$loglik / nrow(x))
"""


def ours(method: str, data: tuple, **settings: Any) -> Answer:
    from mixzoo.inference import fit
    from mixzoo.models import GaussianMixture

    x, centres = clusters(*data)
    seconds, result = timed(
        fit, GaussianMixture(len(centres)), x, method, progress=False, **settings
    )
    return Answer(seconds, f"{result.log_prob(x).mean():.4f}")


def theirs(method: str, data: tuple, **settings: Any) -> Answer:
    from sklearn import mixture

    x, centres = clusters(*data)
    if method == "vb":
        settings["weight_concentration_prior_type"] = "dirichlet_distribution"
    kind = mixture.BayesianGaussianMixture if method == "vb" else mixture.GaussianMixture
    seconds, result = timed(kind(n_components=len(centres), random_state=0, **settings).fit, x)
    return Answer(seconds, f"{result.score(x):.4f}")


def our_fit(data: tuple, tol: float | None, _: int) -> Answer:
    return ours("em", data, num_restarts=NUM_STARTS, tol=tol)


def their_fit(data: tuple, tol: float | None, _: int) -> Answer:
    return theirs("em", data, n_init=NUM_STARTS, tol=tol or 1e-3, max_iter=1000)


def our_steps(method: str, data: tuple, count: int) -> Answer:
    """Without acceleration, so that a pass is the same iteration as the peer's."""
    options = {"num_samples": 1} if method == "vb" else {}
    init = {"means": clusters(*data)[1]}
    return ours(method, data, init=init, max_iter=count, tol=0, accelerate=False, **options)


def their_steps(method: str, data: tuple, count: int) -> Answer:
    start = {"means_init": clusters(*data)[1], "init_params": "random_from_data"}
    return theirs(method, data, max_iter=count, tol=0, **(start if method == "em" else {}))


def mclust_steps(data: tuple, count: int) -> Answer:
    x, centres = clusters(*data)
    return in_r(MCLUST, x, count, *np.ravel(centres))


def named(data: tuple) -> str:
    return "N={:,}, D={}, K={}".format(*data)


def contests() -> Iterator[Contest]:
    for kind, spread, tol in (("separate", 3.0, None), ("overlapping", 1.2, 1e-4)):
        data = (*SHAPE, spread)
        peer = Side("scikit-learn", partial(their_fit, data, tol))
        task = f"Whole EM fit, {kind} clusters, {named(data)}"
        yield Contest(task, "s", 1, Side("mixzoo", partial(our_fit, data, tol)), (peer,))
    for method, data in product(("em", "vb"), ((1_000_000, 2, 5), SHAPE, (20_000, 50, 10))):
        peers = (Side("scikit-learn", partial(their_steps, method, data), (2, 8)),)
        if (method, data) == ("em", SHAPE):
            # It stops once the likelihood stands still, which it soon does on separate clusters.
            data = (*SHAPE, 1.2)
            peers = (
                Side("scikit-learn", partial(their_steps, method, data), (2, 8)),
                Side("mclust", partial(mclust_steps, data), (2, 8)),
            )
        mine = Side("mixzoo", partial(our_steps, method, data), (2, 42))
        yield Contest(f"{method.upper()} iteration, {named(data)}", "ms", 1e3, mine, peers)
