"""Beside StepMix: a latent class regression, and the bootstrap likelihood-ratio test."""

import contextlib
import io
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from harness import Answer, Contest, Side, timed

NUM_ITEMS = 12
NUM_BOOTSTRAPS = 200


def survey() -> tuple[np.ndarray, np.ndarray]:
    """Answers with three levels from four classes, and three covariates of their weights."""
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(50_000, 3))
    logits = [0, -0.3, -0.6, -0.9] + covariates @ rng.normal(scale=0.5, size=(4, 3)).T
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    probs = rng.dirichlet(np.full(3, 1.5), size=(4, NUM_ITEMS))
    answers = (probs[labels].cumsum(axis=2) < rng.random((len(labels), NUM_ITEMS, 1))).sum(axis=2)
    return answers, covariates


def our_regression(num_starts: int, _: int) -> Answer:
    from mixzoo.inference import fit
    from mixzoo.models import Categorical, CovariateWeights, Mixture

    model = Mixture(Categorical(), CovariateWeights(4, range(NUM_ITEMS, NUM_ITEMS + 3)))
    rows = np.hstack(survey())
    seconds, result = timed(fit, model, rows, "em", num_restarts=num_starts, progress=False)
    return Answer(seconds, f"log L {result.objective[-1]:.2f}")


def their_regression(num_starts: int, _: int) -> Answer:
    """By default it takes a thousandth of each Newton step. Whole steps are far quicker."""
    from stepmix.stepmix import StepMix

    answers, covariates = survey()
    model = StepMix(
        4,
        measurement="categorical",
        structural="covariate",
        structural_params={"method": "newton-raphson", "max_iter": 1, "lr": 1.0},
        n_init=num_starts,
        abs_tol=1e-8,  # of the mean log likelihood, as ours is
        random_state=0,
        verbose=0,
        progress_bar=0,
    )
    seconds = timed(model.fit, answers, covariates)[0]
    return Answer(seconds, f"log L {model.score(answers, covariates) * len(answers):.2f}")


def our_test(ratings: np.ndarray, _: int) -> Answer:
    from mixzoo.diagnostics import select
    from mixzoo.models import Categorical, DirichletWeights, Mixture

    model = Mixture(Categorical(), DirichletWeights(1))
    options = {"criteria": "blrt", "num_bootstraps": NUM_BOOTSTRAPS, "progress": False}
    seconds, found = timed(select, model, ratings, [3], **options)
    return Answer(seconds, f"p {found.table['blrt'][3]:.3f}")


def their_test(ratings: np.ndarray, _: int) -> Answer:
    from stepmix.bootstrap import blrt
    from stepmix.stepmix import StepMix

    options = {"measurement": "binary", "random_state": 0, "verbose": 0, "progress_bar": 0}
    models = (StepMix(size, **options) for size in (2, 3))
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        seconds, p_value = timed(
            blrt, *models, ratings, n_repetitions=NUM_BOOTSTRAPS, random_state=0
        )
    return Answer(seconds, f"p {p_value:.3f}")


def contests() -> Iterator[Contest]:
    for name, count in {"one start": 1, "ten starts": 10}.items():
        task = f"Latent class regression, N=50,000, 12 items, P=3, K=4, {name}"
        ours = Side("mixzoo", partial(our_regression, count))
        theirs = Side("StepMix", partial(their_regression, count))
        lone = (Side("StepMix, one start", partial(their_regression, 1)),) * (count > 1)
        yield Contest(task, "s", 1, ours, (theirs, *lone), fresh=True)
    path = Path(os.environ.get("MIXZOO_REFERENCE_DATA", ""), "carcinoma.csv")
    if path.exists():
        ratings = np.loadtxt(path, delimiter=",", skiprows=1) - 1
        task = "Latent class bootstrap test on carcinoma, K=3 against 2, 200 replicates"
        ours = Side("mixzoo", partial(our_test, ratings))
        yield Contest(
            task, "s", 1, ours, (Side("StepMix", partial(their_test, ratings)),), fresh=True
        )
