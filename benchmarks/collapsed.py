"""A collapsed sweep of a Dirichlet-process Gaussian mixture beside rDPGibbs of R's bayesm."""

import timing  # isort: skip

import subprocess
import tempfile
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from mixzoo.inference import FitWarning, fit
from mixzoo.models import DPMixture, Gaussian

NUM_ROWS, REPEATS = 2000, 3
PEER = """
x <- as.matrix(read.table(commandArgs(TRUE)[1])); set.seed(1)
# Under its default prior it keeps about one cluster here, and is then at its fastest.
narrow <- list(alim = c(0.01, 2), nulim = c(0.01, 3), vlim = c(0.01, 0.1))
prior <- list(lambda_hyper = if (commandArgs(TRUE)[2] == "narrow") narrow else list())
run <- function(sweeps) {
  mcmc <- list(R = sweeps, keep = 100, nprint = 0)
  system.time(capture.output(
    out <<- bayesm::rDPGibbs(prior, list(y = x), mcmc)))[["elapsed"]]
}
invisible(run(100)); few <- run(200); many <- run(600)
cat((many - few) / 400, mean(out$Istardraw))
"""


def ours(x: np.ndarray, thinning: int, count: int) -> float:
    """One chain, so one core, as the peer uses."""
    settings = {"num_chains": 1, "num_warmup": 0, "num_samples": count, "thinning": thinning}
    result = fit(DPMixture(Gaussian()), x, "collapsed-gibbs", progress=False, **settings)
    return float(result.idata["posterior"]["num_clusters"].mean())


def peer(x: np.ndarray, prior: str) -> list[float]:
    """Seconds a sweep, and the mean number of clusters."""
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder) / "peer.R", Path(folder) / "x.txt"
        script.write_text(PEER)
        np.savetxt(data, x)
        done = subprocess.run(["Rscript", script, data, prior], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"R failed. Is bayesm installed?\n{done.stderr[-500:]}")
    return [float(word) for word in done.stdout.split()]


def main() -> None:
    warnings.simplefilter("ignore", FitWarning)
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * rng.integers(5, size=NUM_ROWS) / 5
    x = 8 * np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(size=(NUM_ROWS, 2))
    print(timing.machine("numba"))
    sides = {f"mixzoo, keeping 1 draw in {step}": partial(ours, x, step) for step in (100, 1)}
    clusters = {name: run(2000) for name, run in sides.items()}  # also the warm-up
    times = defaultdict(list)
    for _ in range(REPEATS):
        for name, run in sides.items():
            times[name].append(timing.time_a_step(run, 1000, 6000))
        for prior in ("narrow", "default"):
            seconds, clusters[f"bayesm, {prior} prior"] = peer(x, prior)
            times[f"bayesm, {prior} prior"].append(seconds)
    first = next(iter(times.values()))
    print("| Sampler | Clusters | ns a row | Ratio to the first |\n| --- | --- | --- | --- |")
    for name, own in times.items():
        ratio = timing.spread([a / b for a, b in zip(own, first, strict=True)])
        print(
            f"| {name} | {clusters[name]:.1f} | {timing.spread(own, 1e9 / NUM_ROWS, 0)} | {ratio} |"
        )


if __name__ == "__main__":
    main()
