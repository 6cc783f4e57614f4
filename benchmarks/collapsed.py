"""A collapsed sweep of a Dirichlet-process Gaussian mixture beside rDPGibbs of R's bayesm."""

import timing  # isort: skip

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from mixzoo.inference import FitWarning, fit
from mixzoo.models import DPMixture, Gaussian

NUM_ROWS, REPEATS = 2000, 3
PEER = """
x <- as.matrix(read.table(commandArgs(TRUE)[1])); set.seed(1)
# Under its default range for the clusters' size, it stays with one cluster on these data.
prior <- list(lambda_hyper = list(alim = c(0.01, 2), nulim = c(0.01, 3), vlim = c(0.01, 0.1)))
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


def peer(x: np.ndarray) -> list[float]:
    """Seconds a sweep, and the mean number of clusters."""
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder) / "peer.R", Path(folder) / "x.txt"
        script.write_text(PEER)
        np.savetxt(data, x)
        done = subprocess.run(["Rscript", script, data], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"R failed. Is bayesm installed?\n{done.stderr[-500:]}")
    return [float(word) for word in done.stdout.split()]


def main() -> None:
    warnings.simplefilter("ignore", FitWarning)
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * rng.integers(5, size=NUM_ROWS) / 5
    x = 8 * np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(size=(NUM_ROWS, 2))
    print(timing.machine("numba"))
    print("| Draws kept | mixzoo, ns a row | bayesm, ns a row | Ratio | Clusters: ours, theirs |")
    print("| --- | --- | --- | --- | --- |")
    for thinning in (100, 1):
        mine = partial(ours, x, thinning)
        clusters = mine(2000)  # also the warm-up
        runs = [(timing.time_a_step(mine, 1000, 6000), *peer(x)) for _ in range(REPEATS)]
        times = [timing.spread([run[i] for run in runs], 1e9 / NUM_ROWS, 0) for i in (0, 1)]
        ratio = timing.spread([run[1] / run[0] for run in runs])
        cells = (f"1 in {thinning}", *times, ratio, f"{clusters:.1f}, {runs[0][2]:.1f}")
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
