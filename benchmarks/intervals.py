"""How often the default's 95% intervals cover the truth, where two clusters overlap."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

HEADINGS = (
    "Rows",
    "K",
    "Tables",
    "Sampled",
    "Two clusters found",
    "Coverage: weight / means / the worst mean",
    "Width over Gibbs's: median / most",
)
REPLICATES = {500: 200, 6000: 200, 100_000: 50}
SHARE = 0.35
DISTANCES = {500: 3.0, 6000: 2.5, 100_000: 2.5}  # 500 rows often cannot tell 2.5 from one cluster
NUM_COMPARED = 5  # tables, with a long Gibbs run each


def intervals(result: Any) -> np.ndarray:
    """The ends for the second cluster's share and for the means, the first cluster's first."""
    from mixzoo.diagnostics import summary

    first, second = np.argsort(result.params["means"][:2, 0])
    names = [f"weights[{second}]", *(f"means[{k}, x{d}]" for k in (first, second) for d in (0, 1))]
    return summary(result).loc[names, ["lower", "upper"]].to_numpy().T


def replicate(num_rows: int, is_given: bool, seed: int) -> dict:
    from mixzoo.inference import fit
    from mixzoo.models import DPMixture, Gaussian, GaussianMixture

    warnings.simplefilter("ignore")
    rng = np.random.default_rng([num_rows, seed])
    means = np.array([[0.0, 0.0], [DISTANCES[num_rows], 0.0]])
    truth = np.append(SHARE, means)
    x = means[1 * (rng.random(num_rows) < SHARE)] + rng.normal(size=(num_rows, 2))
    result = fit(
        GaussianMixture(2) if is_given else DPMixture(Gaussian()), x, seed=seed, progress=False
    )
    row = {"sampled": result.method != "vb", "found": len(result.params["weights"]) == 2}
    if len(result.params["weights"]) < 2:  # which counts as a miss of everything
        return row | {"covered": np.zeros(len(truth), bool)}
    lower, upper = intervals(result)
    row["covered"] = (lower <= truth) & (upper >= truth)
    if seed < NUM_COMPARED:
        steps = {
            "num_chains": 2,
            "num_warmup": 200,
            "num_samples": min(2 * 10**8 // num_rows, 20_000),
        }
        start = {"weights": [1 - SHARE, SHARE], "means": means, "covariances": [np.eye(2)] * 2}
        is_open = row["sampled"] and not is_given  # and so has the doubt about K in its intervals
        model, method = (
            (result.model, "collapsed-gibbs") if is_open else (GaussianMixture(2), "gibbs")
        )
        long = fit(model, x, method, init=start, thinning=5, progress=False, **steps)
        row["widths"] = (upper - lower) / np.diff(intervals(long), axis=0)[0]
    return row


def table_rows() -> list[list[str]]:
    """Nothing here is timed, so two tables are fitted at once, on a core each."""
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"
    rows = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for num_rows, count in REPLICATES.items():
            for is_given in (True, False):
                each = pool.map(replicate, [num_rows] * count, [is_given] * count, range(count))
                found = pd.DataFrame(each)
                covered = np.stack(found["covered"]).mean(axis=0)
                widths = np.stack(found["widths"].dropna())
                rows.append(
                    [
                        f"{num_rows:,}",
                        "given" if is_given else "learnt",
                        *map(str, (count, found["sampled"].sum(), found["found"].sum())),
                        f"{covered[0]:.0%} / {covered[1:].mean():.0%} / {covered[1:].min():.0%}",
                        f"{np.median(widths):.2f} / {widths.max():.2f}",
                    ]
                )
                print(*rows[-1], sep=" | ", flush=True)
    del os.environ["LOKY_MAX_CPU_COUNT"]
    return rows
