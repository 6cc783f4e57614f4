"""Every family with an off-centre prior in three dimensions, and SciPy's account of it."""

import dataclasses
import os
import subprocess
import sys
import textwrap
from collections.abc import Callable
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from mixzoo.diagnostics import summary
from mixzoo.models import (
    Binomial,
    Categorical,
    DPMixture,
    Gaussian,
    KnownVarianceGaussian,
    LinearRegression,
    LogisticRegression,
    Multinomial,
    NegativeBinomial,
    Poisson,
    PoissonRegression,
    Product,
    SemiConjugateGaussian,
    StudentT,
)
from mixzoo.models.numerics.matrices import from_diagonals

MEAN = np.array([1.0, -2.0, 0.5])
SCATTER = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 3.0]])
COUNT = 0.7
DOF = 6.0
SHAPE = np.array([2.0, 3.5, 1.5])
RATE = np.array([0.5, 1.0, 0.4])

NEAL_POINTS = [-1.48, -1.40, -1.16, -1.08, -1.02, 0.14, 0.51, 0.53, 0.78]
NEAL_MODEL = DPMixture(KnownVarianceGaussian(0.01, prior_mean=0.0, prior_variance=1.0), 1.0)


def cells(*axes, quick=(), often=(), without=lambda *_: False):
    """Parameters for each combination. Those that are not `quick` are slow."""
    marks = dict.fromkeys(quick, ()) | dict.fromkeys(often, pytest.mark.often)
    return [
        pytest.param(*cell, marks=marks.get(cell, pytest.mark.slow))
        for cell in product(*axes)
        if not without(*cell)
    ]


def often(*values):
    """Parameters that are too slow for `make test`, and that CI runs at every second turn."""
    return [pytest.param(value, marks=pytest.mark.often) for value in values]


class Case(NamedTuple):
    family: Any
    rows: Callable  # (rng, count) -> data, conditioning columns last
    log_likelihood: Callable  # (one component's variables, data) -> log densities
    prior_predictive: Callable | None  # data -> log densities
    num_given: int = 0


def real_rows(rng, count):
    return MEAN + 0.3 + rng.normal(size=(count, 3)) * [1.0, 0.6, 1.4]


def count_rows(rng, count):
    return rng.poisson([3.0, 5.0, 2.0], size=(count, 3)).astype(float)


def gaussian(covariance, scatter):
    family = Gaussian(
        covariance, prior_mean=MEAN, prior_count=COUNT, prior_dof=DOF, prior_scatter=scatter
    )
    width = scatter * (1 + 1 / COUNT)

    def predictive(x):
        if covariance in ("diagonal", "EEI"):
            return stats.t.logpdf(x, DOF, MEAN, np.sqrt(width / DOF)).sum(axis=1)
        if covariance in ("spherical", "EII"):
            return stats.multivariate_t.logpdf(x, MEAN, width / DOF * np.eye(3), DOF)
        return stats.multivariate_t.logpdf(x, MEAN, width / (DOF - 2), DOF - 2)

    def likelihood(own, x):
        return stats.multivariate_normal.logpdf(x, own["means"], own["covariances"])

    return Case(family, real_rows, likelihood, predictive)


def semi_conjugate(tied):
    priors = {"prior_mean": MEAN, "prior_variance": 1.7, "prior_shape": 3.0, "prior_rate": SHAPE}

    def likelihood(own, x):
        return stats.norm.logpdf(x, own["means"], np.sqrt(own["variances"])).sum(axis=1)

    return Case(SemiConjugateGaussian(tied, **priors), real_rows, likelihood, None)


def binomial(trials):
    in_column = isinstance(trials, str)

    def rows(rng, count):
        attempts = rng.integers(0, 9, size=(count, 1)) if in_column else trials
        successes = rng.binomial(attempts, [0.3, 0.6, 0.8], size=(count, 3))
        return (np.hstack([successes, attempts]) if in_column else successes).astype(float)

    def log_mass(distribution, x, *arguments):
        return distribution.logpmf(x[:, :3], x[:, 3:] if in_column else trials, *arguments).sum(1)

    return Case(
        Binomial(trials, prior_successes=SHAPE, prior_failures=1 + RATE),
        rows,
        lambda own, x: log_mass(stats.binom, x, own["probs"]),
        lambda x: log_mass(stats.betabinom, x, SHAPE, 1 + RATE),
        int(in_column),
    )


def regression():
    centre = np.array([-1.0, 0.4])
    priors = {"prior_mean": MEAN, "prior_precision": SCATTER, "prior_centre": centre}

    def likelihood(own, x):
        fitted = own["coefficients"][0] + x[:, 1:] @ own["coefficients"][1:]
        return stats.norm.logpdf(x[:, 0], fitted, np.sqrt(own["variances"]))

    def predictive(x):
        design = np.column_stack([np.ones(len(x)), x[:, 1:] - centre])
        leverage = np.diag(design @ np.linalg.solve(SCATTER, design.T))
        return stats.t.logpdf(x[:, 0], 2 * 4.0, design @ MEAN, np.sqrt(2.5 / 4.0 * (1 + leverage)))

    family = LinearRegression(0, **priors, prior_shape=4.0, prior_rate=2.5)
    return Case(family, real_rows, likelihood, predictive, 2)


def exposed_rows(rng, count):
    return np.hstack([count_rows(rng, count), rng.uniform(0.3, 3, (count, 1))])


def poisson_with_exposure():
    return Case(
        Poisson(exposure="x3", prior_shape=SHAPE, prior_rate=RATE),
        exposed_rows,
        lambda own, x: stats.poisson.logpmf(x[:, :3], own["rates"] * x[:, 3:]).sum(axis=1),
        lambda x: stats.nbinom.logpmf(x[:, :3], SHAPE, RATE / (x[:, 3:] + RATE)).sum(axis=1),
        1,
    )


COVARIATES = {"covariates": [1, 2], "levels": {2: [5, 3, 4]}}
"""A number and a category, for which a row has four coefficients."""


def covariate_rows(rng, count):
    return np.column_stack([0.5 + rng.normal(size=count), rng.permutation(count) % 3 + 3])


def predictors(own, x):
    design = np.column_stack([np.ones(len(x)), x[:, 1], x[:, 2] == 3, x[:, 2] == 4])
    return design @ own["coefficients"]


def regression_with_shared_slopes():
    priors = {"prior_mean": [1.0, -2.0, 0.5, 0.2], "prior_precision": [2.0, 1.0, 3.0, 1.5]}
    priors |= {"prior_centre": [-1.0, 0.4, 0.1], "prior_shared_sd": [0.8, 1.3]}
    return Case(
        LinearRegression(0, **COVARIATES, shared=[2], **priors, prior_shape=4.0, prior_rate=2.5),
        lambda rng, count: np.column_stack([rng.normal(size=count), covariate_rows(rng, count)]),
        lambda own, x: stats.norm.logpdf(x[:, 0], predictors(own, x), np.sqrt(own["variances"])),
        None,
        2,
    )


GLM_PRIORS = {
    "prior_mean": [0.8, -0.3, 0.4, 0.1],
    "prior_sd": [0.7, 0.4, 0.5, 0.6],
    "prior_centre": [0.3, 0.4, 0.1],
}


def poisson_regression():
    def rows(rng, count):
        sizes = rng.uniform(0.3, 3, count)
        return np.column_stack([rng.poisson(3 * sizes), covariate_rows(rng, count), sizes])

    return Case(
        PoissonRegression(0, **COVARIATES, shared=[1], exposure="x3", **GLM_PRIORS),
        rows,
        lambda own, x: stats.poisson.logpmf(x[:, 0], x[:, 3] * np.exp(predictors(own, x))),
        None,
        3,
    )


def logistic_regression(trials, shared):
    """Gibbs augments a few trials, and takes Metropolis steps for a column of them."""
    in_column = isinstance(trials, str)

    def rows(rng, count):
        sizes = rng.integers(1, 30, count) if in_column else np.full(count, trials)
        parts = [rng.binomial(sizes, 0.6), covariate_rows(rng, count)]
        return np.column_stack(parts + [sizes] * in_column)

    def likelihood(own, x):
        sizes = x[:, 3] if in_column else trials
        return stats.binom.logpmf(x[:, 0], sizes, special.expit(predictors(own, x)))

    family = LogisticRegression(0, trials, **COVARIATES, shared=shared, **GLM_PRIORS)
    return Case(family, rows, likelihood, None, 2 + in_column)


def negative_binomial():
    def rows(rng, count):
        return np.hstack(
            [rng.negative_binomial(2, 0.3, (count, 3)), exposed_rows(rng, count)[:, 3:]]
        )

    def likelihood(own, x):
        shapes = own["dispersions"]
        return stats.nbinom.logpmf(
            x[:, :3], shapes, shapes / (shapes + own["rates"] * x[:, 3:])
        ).sum(1)

    priors = {"prior_mean": np.log(SHAPE), "prior_sd": 0.8, "prior_dispersion_mean": RATE}
    family = NegativeBinomial(exposure="x3", **priors, prior_dispersion_sd=1.1)
    return Case(family, rows, likelihood, None, 1)


def student(covariance, scatter, dof):
    priors = gaussian(covariance, scatter).family.arguments()

    def rows(rng, count):
        return MEAN + (real_rows(rng, count) - MEAN) / np.sqrt(rng.gamma(2, 0.5, (count, 1)))

    def likelihood(own, x):
        return stats.multivariate_t.logpdf(x, own["means"], own["scales"], own["dof"])

    return Case(StudentT(**priors, dof=dof), rows, likelihood, None)


def multinomial():
    def rows(rng, count):
        """Short documents that repeat words."""
        return rng.multinomial(rng.integers(2, 6, size=count), [0.5, 0.3, 0.2]).astype(float)

    return Case(
        Multinomial(prior_count=SHAPE),
        rows,
        lambda own, x: stats.multinomial.logpmf(x, x.sum(axis=1), own["topics"]),
        lambda x: stats.dirichlet_multinomial.logpmf(x, SHAPE, x.sum(axis=1)),
    )


def categorical():
    sizes = np.array([3, 2, 3])
    counts = np.array([1.5, 2.0, 3.0, 1.2, 2.5, 4.0, 1.1, 2.0])
    firsts = sizes.cumsum() - sizes

    def log_mass(probs, x):
        return np.log(probs[firsts + x.astype(int)]).sum(axis=1)

    return Case(
        Categorical(prior_count=counts, levels=sizes),
        lambda rng, count: rng.integers(sizes, size=(count, 3)).astype(float),
        lambda own, x: log_mass(own["level_probs"], x),
        lambda x: log_mass(counts / np.repeat(np.add.reduceat(counts, firsts), sizes), x),
    )


def mixed():
    """Parts whose columns interleave, and two of which have the same variables."""
    cases = [gaussian("full", SCATTER), categorical(), gaussian("diagonal", np.diag(SCATTER))]
    columns = np.array([[4, 0, 7], [1, 8, 3], [2, 5, 6]])
    suffixes = ["_0", "", "_2"]

    def rows(rng, count):
        return np.hstack([case.rows(rng, count) for case in cases])[:, columns.ravel().argsort()]

    def likelihood(own, x):
        return sum(
            case.log_likelihood({n: own[n + suffix] for n in case.family.dims}, x[:, places])
            for case, places, suffix in zip(cases, columns, suffixes, strict=True)
        )

    parts = list(zip(cases, columns, strict=True))
    family = Product(*((case.family, places) for case, places in parts))
    return Case(
        family, rows, likelihood, lambda x: sum(c.prior_predictive(x[:, p]) for c, p in parts)
    )


CASES = {
    "categorical": categorical(),
    "product": mixed(),
    "multinomial": multinomial(),
    "binomial": binomial(6),
    "binomial-column": binomial("x3"),
    "semi-conjugate": semi_conjugate(tied=False),
    "semi-conjugate-tied": semi_conjugate(tied=True),
    "regression": regression(),
    "full": gaussian("full", SCATTER),
    "tied": gaussian("tied", SCATTER),
    "diagonal": gaussian("diagonal", np.diag(SCATTER)),
    "spherical": gaussian("spherical", 2.5),
    "EEI": gaussian("EEI", np.diag(SCATTER)),
    "EII": gaussian("EII", 2.5),
    "poisson-exposure": poisson_with_exposure(),
    "regression-shared": regression_with_shared_slopes(),
    "known-variance": Case(
        KnownVarianceGaussian(0.8, prior_mean=MEAN, prior_variance=1.7),
        real_rows,
        lambda own, x: stats.multivariate_normal.logpdf(x, own["means"], 0.8),
        lambda x: stats.multivariate_normal.logpdf(x, MEAN, 0.8 + 1.7),
    ),
    "poisson": Case(
        Poisson(prior_shape=SHAPE, prior_rate=RATE),
        count_rows,
        lambda own, x: stats.poisson.logpmf(x, own["rates"]).sum(axis=1),
        lambda x: stats.nbinom.logpmf(x, SHAPE, RATE / (1 + RATE)).sum(axis=1),
    ),
}

LOCAL = {
    "student": student("full", SCATTER, dist.Gamma(6.0, 1.0)),
    "student-diagonal": student("diagonal", np.diag(SCATTER), 4.0),
    "student-tied": student("tied", SCATTER, dist.Gamma(6.0, 1.0)),
    "negative-binomial": negative_binomial(),
    "poisson-regression": poisson_regression(),
    "logistic-regression": logistic_regression(3, [1]),
    "logistic-regression-column": logistic_regression("x3", ()),
}
"""The families whose statistics are local."""

FAMILIES = CASES | LOCAL


def learning(name, **more):
    """The case with hyperpriors that are centred on its arguments."""
    case = FAMILIES[name]
    return case._replace(family=dataclasses.replace(case.family, learn=True, **more))


LEARNT = {
    **{
        f"learnt-{name}": learning(name)
        for name in ("full", "tied", "diagonal", "spherical", "regression", "EEI")
    },
    "learnt-semi-conjugate": learning("semi-conjugate"),
    "learnt-semi-conjugate-tied": learning("semi-conjugate-tied"),
    "learnt-regression-shared": learning("regression-shared"),
    "learnt-poisson": learning("poisson", prior_shape=2.5),
    "learnt-product": CASES["product"]._replace(
        family=Product(
            (learning("full").family, [4, 0, 7]),
            (CASES["categorical"].family, [1, 8, 3]),
            (learning("diagonal").family, [2, 5, 6]),
        )
    ),
    "rounded": learning("full", resolution=[1.5, 0.0, 2.0]),
    "rounded-diagonal": learning("diagonal", resolution=[1.5, 0.0, 2.0]),
    "rounded-regression": learning("regression", resolution=1.5),
}

LEARNT_LOCAL = {
    "learnt-student": learning("student"),
    "student-and-counts": Case(
        Product(
            (learning("student-diagonal").family, [0, 1, 2]),
            (dataclasses.replace(LOCAL["negative-binomial"].family, exposure=None), [3, 4, 5]),
        ),
        lambda rng, count: np.hstack([real_rows(rng, count), count_rows(rng, count)]),
        None,
        None,
    ),
}


def families(names=FAMILIES):
    """Parameters for these cases, of which `make test` runs two."""
    return cells(names, quick=[("full",), ("poisson",)])


def given_for(name, count):
    """The keyword arguments with which a case's model simulates `count` rows."""
    case = (FAMILIES | LEARNT | LEARNT_LOCAL)[name]
    if case.family.inputs.textual:
        return {"given": np.arange(count) + 1}
    if not case.num_given:
        return {"num_rows": count}
    return {"given": case.rows(np.random.default_rng(1), count)[:, -case.num_given :]}


def blanked(x, share, seed=0, num_given=0):
    """With a share of the modelled cells missing, at random."""
    missing = np.random.default_rng(seed).random(np.shape(x)) < share
    missing[:, missing.shape[1] - num_given :] = False
    return np.where(missing, np.nan, x)


def blobs(num_rows, num_columns, num_clusters, seed=0, distance=10.0):
    """Unit-variance clusters whose centres are at least `distance` apart, and their labels."""
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(50 * num_clusters, num_columns)) * distance
    chosen = [centres[0]]
    for centre in centres:
        if len(chosen) < num_clusters and np.linalg.norm(chosen - centre, axis=1).min() > distance:
            chosen.append(centre)
    labels = rng.integers(num_clusters, size=num_rows)
    return np.array(chosen)[labels] + rng.normal(size=(num_rows, num_columns)), labels


SUBJECTS = (["taxes", "budget", "deficit", "debt"], ["goals", "team", "coach", "match"])


def two_subjects(num_documents):
    """Raw texts, of which every third is on the second subject."""
    rng = np.random.default_rng(0)
    words = (rng.choice(SUBJECTS[number % 3 == 2], 12) for number in range(num_documents))
    return [f"The {' and '.join(one)}." for one in words]


def assert_same_posterior(first, second):
    """Posterior means agree within 4.5 Monte Carlo standard errors."""
    a = summary(first)
    b = summary(second)
    z = (a["mean"] - b["mean"]) / np.hypot(a["mcse_mean"], b["mcse_mean"])
    assert z.notna().any()
    assert z.abs().max() < 4.5, z


def at_once(function):
    """Run a function of no arguments as one compiled program, and return its arrays.

    Outside `jit`, JAX would compile each operation on its own, which takes several times as long.
    """
    return jax.device_get(jax.jit(function)())


@contextmanager
def in_xla():
    """Fits and predictions go without NumPy and Numba, as they would on an accelerator."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mixzoo.models.core.prior._HOST_READY", set())
        yield


@contextmanager
def compilations():
    """A list of the programs that XLA is asked for."""
    seen = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def with_matrices(prior, variables):
    """A family's variables, with whole matrices for the diagonals that stand for them."""
    return variables | {name: from_diagonals(variables[name]) for name in prior.diagonal_variables}


def assert_mean(draws, expected):
    """The mean of chains by draws is within 4.5 Monte Carlo standard errors."""
    draws = np.asarray(draws, dtype=float)
    assert abs(draws.mean() - expected) < 4.5 * array_stats.mcse(draws)


def assert_same_mean(first, second, within=np.inf):
    """Two sets of chains by draws agree to 4.5 Monte Carlo errors, which is below `within`."""
    first, second = (np.asarray(draws, dtype=float) for draws in (first, second))
    error = np.hypot(array_stats.mcse(first), array_stats.mcse(second))
    assert abs(first.mean() - second.mean()) < 4.5 * error < within


def run_python(script, *arguments, cwd=None, timeout=600, **environment):
    """What a new process prints. It must succeed."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)],
        capture_output=True,
        cwd=cwd,
        env=os.environ | environment,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
    return done.stdout.decode(errors="replace")
