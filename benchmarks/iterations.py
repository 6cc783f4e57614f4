"""An EM and a VB iteration beside scikit-learn's: full covariances, float64, all cores."""

import timing  # isort: skip

import warnings
from functools import partial

import numpy as np
from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning

from mixzoo.inference import fit
from mixzoo.models import GaussianMixture

SHAPES = ((1_000_000, 2, 5), (200_000, 10, 10), (20_000, 50, 10))
REPEATS = 3


def ours(method: str, x: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    """Without acceleration, so that a pass is the same iteration as the peer's."""
    options = {"num_samples": 1} if method == "vb" else {}
    result = fit(
        GaussianMixture(len(centres)),
        x,
        method,
        init={"means": centres},
        max_iter=count,
        tol=0,
        accelerate=False,
        progress=False,
        **options,
    )
    return result.params["means"]


def peer(method: str, x: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    settings = {"n_components": len(centres), "max_iter": count, "tol": 0, "random_state": 0}
    settings["init_params"] = "random_from_data"
    if method == "vb":
        weights = "dirichlet_distribution"
        estimator = mixture.BayesianGaussianMixture(
            weight_concentration_prior_type=weights, **settings
        )
    else:
        size = len(centres)
        estimator = mixture.GaussianMixture(
            means_init=centres,
            weights_init=np.full(size, 1 / size),
            precisions_init=np.stack([np.linalg.inv(np.cov(x.T, bias=True))] * size),
            reg_covar=0,
            **settings,
        )
    return estimator.fit(x).means_


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(timing.machine("scikit-learn"))
    print("| Method | N | D | K | mixzoo, ms | scikit-learn, ms | Ratio | Gap in means |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    for num_rows, size, num_components in SHAPES:
        rng = np.random.default_rng(0)
        centres = 3 * rng.normal(size=(num_components, size))
        x = centres[rng.integers(num_components, size=num_rows)] + rng.normal(size=(num_rows, size))
        for method in ("em", "vb"):
            mine, theirs = (partial(run, method, x, centres) for run in (ours, peer))
            means = [np.sort(run(3), axis=0) for run in (mine, theirs)]  # also the warm-up
            # Only EM can be given the same start and the same objective in both.
            gap = f"{np.abs(means[0] - means[1]).max():.0e}" if method == "em" else ""
            pairs = [
                (timing.time_a_step(mine, 2, 42), timing.time_a_step(theirs, 2, 8))
                for _ in range(REPEATS)
            ]
            times = [timing.spread(list(column), 1e3) for column in zip(*pairs, strict=True)]
            ratio = timing.spread([b / a for a, b in pairs])
            cells = (method, f"{num_rows:,}", size, num_components, *times, ratio, gap)
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
