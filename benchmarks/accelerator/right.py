"""Whether the device gives the right answers. Each check returns its evidence, or raises."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import cycle, product
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from arviz_stats.base import array_stats
from harness import timed
from numpyro.infer import MCMC

from mixzoo import inference, models
from mixzoo.data import Corpus
from mixzoo.diagnostics import exact_posterior
from mixzoo.models import DirichletWeights, Mixture

from .cases import cases
from .machine import (
    Failure,
    Report,
    as_accelerator,
    attempted,
    dtypes,
    fit_on,
    has_accelerator,
    num_workers,
    workers,
)

OBJECTIVE_GAP = {"float64": 1e-6, "float32": 1e-4}
"""The share by which two objectives may differ. Runs stop a little short of their optimum."""
PREDICTION_GAP = {"float64": 1e-8, "float32": 1e-3}
"""The amount by which two probabilities, or two log densities, may differ."""
MOST_ERRORS = 4.5  # Monte Carlo standard errors
CHAINS = {"num_chains": 40, "num_warmup": 100, "num_samples": 400}
_WORKER_BYTES = 3e9
_CPU_STEP = 5  # of the checks of one kind, a CPU takes every fifth

COUNTS = np.array([0, 1, 3, 4, 6, 9])
POINTS = np.array([[-1.2, 0.3], [-0.8, -0.4], [0.1, 0.6], [0.9, -0.2], [1.4, 1.1], [0.4, 1.5]])
ANSWERS = np.array([[0, 0, 1], [0, 1, 1], [2, 1, 0], [2, 0, 0], [1, 1, 0], [0, 0, 2]])
TOKENS = Corpus([[2, 1, 0], [0, 1, 1], [1, 0, 1]])
POISSON = models.Poisson(prior_shape=2.0, prior_rate=0.5)
GAUSSIAN = {"prior_mean": 0.0, "prior_count": 0.7, "prior_dof": 5.0, "prior_scatter": 2.0}
FINITE = Mixture(POISSON, DirichletWeights(2, 1.5))
INFINITE = models.DPMixture(POISSON, 1.3, truncation=8)
LEARNT = models.LDA(3, dist.Gamma(3.0, 4.0), dist.Gamma(3.0, 4.0))

ENUMERABLE = {
    "Gaussian": (models.GaussianMixture(3, **GAUSSIAN), POINTS, "gibbs"),
    "Gaussian, learnt": (models.GaussianMixture(3, **GAUSSIAN, learn=True), POINTS, "gibbs"),
    "Categorical": (Mixture(models.Categorical(), DirichletWeights(3)), ANSWERS, "gibbs"),
    "Multinomial": (models.MultinomialMixture(3, prior_count=0.8), Corpus(ANSWERS), "gibbs"),
    "Poisson, Dirichlet process": (INFINITE, COUNTS, "gibbs"),
    "LDA, learnt": (LEARNT, TOKENS, "gibbs"),
    "Poisson, by NUTS": (FINITE, COUNTS, "nuts"),
    "Poisson, by Metropolis": (FINITE, COUNTS, "metropolis"),
}
KERNELS = {
    "ConjugateGibbs": FINITE,
    "Metropolis": FINITE,
    "PartiallyCollapsedGibbs": FINITE,
    "CollapsedGibbs": FINITE,
    "SplitMerge": INFINITE.with_truncation(30),
}


def require(holds: Any, evidence: str) -> str:
    if not holds:
        raise AssertionError(evidence)
    return evidence


def same_optimum(name: str, dtype: str) -> str:
    model, data, method = cases()[name]
    settings = {"num_restarts": 3, "tol": 1e-9}
    if not isinstance(model, Mixture):  # on its plateaus, a gain is below float32's rounding
        settings |= {"tol": 0, "max_iter": 200}
    expected = fit_on("cpu", model, data, method, **settings).objective[-1]
    found = fit_on("device", model, data, method, **settings, dtype=dtype).objective[-1]
    gap = abs(found / expected - 1)
    return require(gap <= OBJECTIVE_GAP[dtype], f"gap {gap:.0e}")


def exact_draws(name: str, dtype: str) -> str:
    model, data, method = ENUMERABLE[name]
    lengths = CHAINS | ({"num_warmup": 500, "num_samples": 2000} if method == "metropolis" else {})
    result = fit_on("device", model, data, method, **lengths, thinning=1, dtype=dtype)
    outcome = exact_posterior(model, data, truncated=True).test(result)
    return require(outcome.passed, f"p = {outcome.p_value:.2g}")


def within_errors(found: Any, expected: Any) -> str:
    """Compare the means of two sets of chains by draws."""
    found, expected = (np.asarray(draws, float) for draws in (found, expected))
    error = np.hypot(array_stats.mcse(found), array_stats.mcse(expected))
    z = abs(found.mean() - expected.mean()) / error
    return require(z <= MOST_ERRORS, f"z = {z:.1f}")


def same_posterior(name: str, dtype: str) -> str:
    """These families have no marginal likelihood to enumerate with."""
    model, data, _ = cases(200)[name]
    start = fit_on("cpu", model, data, "em")
    chains = CHAINS | {"num_chains": 8, "init": start}
    expected = fit_on("cpu", model, data, "gibbs", **chains, seed=1)
    found = fit_on("device", model, data, "gibbs", **chains, dtype=dtype)
    return within_errors(found.objective, expected.objective)


def svi_finds_the_rates(dtype: str) -> str:
    model, data, _ = cases()["Poisson"]
    expected = fit_on("cpu", model, data, "vb")
    found = fit_on("device", model, data, "svi", num_restarts=1, dtype=dtype)
    spread = expected.idata["posterior"]["rates"].std(("chain", "draw")).values
    gap = (abs(found.params["rates"] - expected.params["rates"]) / spread).max()
    return require(gap <= 1, f"{gap:.2f} posterior sd")


def kernel_in_mcmc(name: str, dtype: str) -> str:
    """The mixture's mean is the expected next count, which ratios of exact evidences give."""
    model = KERNELS[name]
    lengths = CHAINS | {"num_warmup": 500 if name == "Metropolis" else 50, "num_samples": 200}
    kernel = getattr(inference, name)(model)
    with jax.enable_x64(dtype == "float64"), as_accelerator():
        mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
        mcmc.run(jax.random.key(0), COUNTS)
        draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    means = (draws["weights"] * draws["rates"][..., 0]).sum(axis=-1, dtype=float)
    further = np.arange(40)
    evidences = np.array([exact_posterior(model, [*COUNTS, n]).log_evidence for n in further])
    expected = further @ np.exp(evidences - exact_posterior(model, COUNTS).log_evidence)
    z = abs(means.mean() - expected) / array_stats.mcse(means)
    return require(z <= MOST_ERRORS, f"z = {z:.1f}")


_PREDICT_AND_RESUME = """
import sys
import numpy as np
from mixzoo.inference import Fit
result = Fit.load(sys.argv[1])
rows = np.load(sys.argv[2])
found = np.column_stack([result.predict_proba(rows), result.log_prob(rows)])
assert np.isfinite(result.resume(progress=False).objective).all()
np.save(sys.argv[2], found)
"""


def same_predictions(name: str, method: str, dtype: str) -> str:
    """A process that sees no accelerator opens the fit, predicts, and goes on with it."""
    model, data, _ = cases()[name]
    is_text = isinstance(data, Corpus)
    lengths = {"num_warmup": 20, "num_samples": 20} if method == "gibbs" else {"num_restarts": 1}
    result = fit_on("device", model, data, method, **lengths, dtype=dtype)
    rows = data[:20].counts.toarray() if is_text else data.to_numpy()
    with as_accelerator():
        expected = np.column_stack([result.predict_proba(rows), result.log_prob(rows)])
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "fit.nc"), Path(folder, "rows.npy")]
        result.save(paths[0])
        np.save(paths[1], rows)
        command = [sys.executable, "-W", "ignore", "-c", _PREDICT_AND_RESUME, *paths]
        subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True)
        gap = abs(np.load(paths[1]) - expected).max()
    return require(gap <= PREDICTION_GAP[dtype], f"gap {gap:.0e}")


def same_draws_after_resume(name: str, dtype: str) -> str:
    model, data, _ = cases()[name]
    chains = partial(fit_on, "device", model, data, "gibbs", num_warmup=20, thinning=1, dtype=dtype)
    whole = chains(num_samples=200)
    half = chains(num_samples=100)
    with as_accelerator():
        resumed = half.resume(progress=False)
    first, second = (one.idata["posterior"]["labels"].values for one in (whole, resumed))
    num_other = np.count_nonzero(first != second)
    return require(not num_other, f"{num_other} other labels")


def checks() -> dict[str, dict[str, Callable[[str], str]]]:
    """The checks of each kind. The slowest come first, so that the workers end together."""
    posteriors = ("LogisticRegression", "StudentT", "NegativeBinomial")
    saved = {"LDA": "vb", "Gaussian, missing cells": "gibbs", "Multinomial": "vb"}
    optima = {f"{name}, by `{case.method}`": name for name, case in cases().items()}
    return {
        "The CPU's posterior": {name: partial(same_posterior, name) for name in posteriors},
        "Saved, then on a CPU": {n: partial(same_predictions, n, m) for n, m in saved.items()},
        "Resumed": {name: partial(same_draws_after_resume, name) for name in ("LDA", "Gaussian")},
        "In NumPyro's `MCMC`": {name: partial(kernel_in_mcmc, name) for name in KERNELS},
        "The exact posterior": {name: partial(exact_draws, name) for name in ENUMERABLE},
        "SVI": {"Poisson": svi_finds_the_rates},
        "The CPU's optimum": {title: partial(same_optimum, name) for title, name in optima.items()},
    }


def _checked(kind: str, name: str, dtype: str) -> str | Failure:
    seconds, found = timed(attempted, checks()[kind][name], dtype)
    print(f"{kind}: {name}, {dtype}: {found} ({seconds:.0f} s)", flush=True)
    return found


def run() -> Report:
    """Without an accelerator it runs some checks of each kind, in one dtype each."""
    step = 1 if has_accelerator() else _CPU_STEP
    titles = [(kind, name) for kind, own in checks().items() for name in list(own)[::step]]
    jobs = [(*title, dtype) for title, dtype in product(titles, dtypes())]
    if not has_accelerator():
        jobs = [(*title, dtype) for title, dtype in zip(titles, cycle(dtypes()))]
    with workers(num_workers(_WORKER_BYTES)) as pool:
        futures = {job: pool.submit(_checked, *job) for job in jobs}
    found = {job: future.result() for job, future in futures.items()}
    rows = [
        [*title, *(str(found.get((*title, dtype), "not run")) for dtype in dtypes())]
        for title in titles
    ]
    num_failed = sum(isinstance(one, Failure) for one in found.values())
    return Report(("Check", "Model", *dtypes()), rows, num_failed)
