"""Samplers with covariates of the weights, groups and known labels: Geweke's test, and NUTS."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC
from zoo import assert_same_posterior

from mixzoo.diagnostics import geweke_test
from mixzoo.inference import CollapsedGibbs, ConjugateGibbs, fit
from mixzoo.models import (
    Categorical,
    CovariateWeights,
    DirichletProcess,
    DirichletWeights,
    LinearRegression,
    Mixture,
    Poisson,
    PoissonRegression,
)
from mixzoo.models.weights.logit import MultinomialLogit

COUNTS = Poisson(prior_shape=2.0, prior_rate=0.5)
LOGIT = CovariateWeights(3, ["age", "arm"], prior_sd=[1.5, 0.8, 2.0], prior_centre=[0.3, 0.0])
ROWS = pd.DataFrame({"age": [-1.5, 0.2, 0.9, 2.4, -0.3, 1.1], "arm": list("abbaab")})
PEOPLE = pd.DataFrame(
    {
        "time": [0.0, 0.0, 1.0, 0.5, 2.0, 1.0, -1.0],
        "age": [-1.0, 0.5, -1.0, 2.0, -1.0, 0.5, 1.2],
        "arm": list("abaaabb"),
        "person": list("pqprpqs"),
    }
)
LINES = LinearRegression(
    "x0",
    covariates="time",
    prior_mean=[0.5, -0.2],
    prior_precision=1.0,
    prior_shape=3.0,
    prior_rate=2.0,
)
RATES = PoissonRegression("x0", covariates="time", prior_mean=[0.5, 0.0], prior_sd=0.5)

SETTINGS = {
    "covariates": (Mixture(COUNTS, LOGIT), {"given": ROWS}),
    "groups": (
        Mixture(LINES, DirichletWeights(2), groups="person"),
        {"given": PEOPLE[["time", "person"]]},
    ),
    "known": (Mixture(COUNTS, DirichletWeights(3)), {"known_rows": [0, 3]}),
    "two classes": (
        Mixture(Categorical(prior_count=1.0, levels=[2, 3]), LOGIT.with_size(2)),
        {"given": ROWS},
    ),
    "sticks": (
        Mixture(COUNTS, DirichletProcess(1.0, truncation=4), groups="person"),
        {"given": PEOPLE[["person"]]},
    ),
    "all three": (Mixture(RATES, LOGIT, groups="person"), {"given": PEOPLE, "known_rows": [1]}),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.every_run if place < 3 else pytest.mark.slow)
        for place, name in enumerate(SETTINGS)
    ],
)
def test_gibbs_passes_gewekes_test(name):
    model, arguments = SETTINGS[name]
    assert geweke_test(model, **arguments).passed


@pytest.mark.slow
def test_gewekes_test_catches_a_logit_update_that_forgets_the_labels(monkeypatch):
    resample = MultinomialLogit.resample

    def forgetful(self, rng_key, stats, current):
        return resample(self, rng_key, stats * np.array([1, 0, 1]), current)

    monkeypatch.setattr(MultinomialLogit, "resample", forgetful)
    assert not geweke_test(Mixture(COUNTS, LOGIT), given=ROWS).passed


@pytest.mark.slow
def test_gewekes_test_catches_a_kernel_that_is_told_wrong_labels():
    model = SETTINGS["known"][0]
    kernel = ConjugateGibbs(model)

    def misled(rng_key, sites, x, known_labels):
        told = {"known_labels": known_labels[::-1]}
        return kernel.sample(kernel.init(rng_key, 0, sites, (x,), told), (x,), told).z

    assert not geweke_test(model, misled, known_rows=[0, 3]).passed


def panel():
    """Sixty people with four counts each. Older ones tend to the higher rate."""
    rng = np.random.default_rng(0)
    age = rng.normal(50, 10, 60)
    labels = (rng.logistic(size=60) < (age - 55) / 8).astype(int)
    people = np.tile(np.arange(60), 4)
    frame = pd.DataFrame({"count": rng.poisson(np.array([2.0, 9.0])[labels[people]])})
    return frame.assign(age=age[people], person=people), labels[people]


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["covariates", "groups", "known", "all three"])
def test_gibbs_agrees_with_nuts(feature):
    frame, labels = panel()
    has = {name: feature in (name, "all three") for name in ("covariates", "groups", "known")}
    weights = CovariateWeights(2, "age") if has["covariates"] else DirichletWeights(2)
    model = Mixture(COUNTS, weights, groups="person" if has["groups"] else None)
    frame = frame[["count", *model.label_columns.names]]
    known = np.where(np.arange(len(frame)) < 12, 1 - labels, -1) if has["known"] else None
    first, second = (fit(model, frame, one, known_labels=known) for one in ("gibbs", "nuts"))
    assert_same_posterior(first, second)


def test_a_kernel_that_goes_row_by_row_refuses_known_labels():
    mcmc = MCMC(CollapsedGibbs(SETTINGS["known"][0]), num_warmup=1, num_samples=1)
    with pytest.raises(ValueError, match=r"takes no known labels\. Use ConjugateGibbs"):
        mcmc.run(jax.random.key(0), np.array([1.0, 4.0, 2.0]), known_labels=[0, -1, 1])
