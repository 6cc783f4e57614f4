"""A model that has met its data simulates data like them, which can be fitted in turn."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive
from zoo import at_once

from mixzoo import models
from mixzoo.inference import Fit, fit

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

NUM_ROWS = 40


def reals(rng, width):
    return rng.normal(size=(NUM_ROWS, width))


def counts(rng, width):
    return rng.binomial(3, 0.5, size=(NUM_ROWS, width))


def product(width):
    parts = [models.Gaussian(), models.Poisson(), models.Categorical(), models.Binomial(3)]
    return models.Product(*((part, column) for column, part in enumerate(parts[:width])))


FAMILIES = {
    "gaussian": (models.Gaussian(), reals),
    "tied": (models.Gaussian("tied"), reals),
    "diagonal": (models.Gaussian("diagonal"), reals),
    "spherical": (models.Gaussian("spherical", prior_mean=0.0, resolution=0), reals),
    "student": (models.StudentT(), reals),
    "known-variance": (models.KnownVarianceGaussian(1.0), reals),
    "semi-conjugate": (models.SemiConjugateGaussian(), reals),
    "poisson": (models.Poisson(), counts),
    "poisson-fixed": (models.Poisson(prior_shape=2.0, prior_rate=1.0), counts),
    "negative-binomial": (models.NegativeBinomial(), counts),
    "binomial": (models.Binomial(3), counts),
    "categorical": (models.Categorical(), counts),
    "multinomial": (models.Multinomial(), counts),
    "product": (product, counts),
    "regression": (models.LinearRegression(0), reals),
    "poisson-regression": (models.PoissonRegression(0), counts),
    "logistic-regression": (models.LogisticRegression(0, 3), counts),
}
QUICK = [("gaussian", 1), ("gaussian", 2), ("poisson", 1), ("binomial", 3)]
CELLS = [
    pytest.param(name, width, marks=() if (name, width) in QUICK else pytest.mark.often)
    for name in FAMILIES
    for width in range(1 + (name == "multinomial"), 5)  # a document needs two words
]


@pytest.mark.unoptimised
@pytest.mark.parametrize(("name", "width"), CELLS)
def test_the_prior_and_the_fit_simulate_data_that_can_be_fitted_again(name, width, tmp_path, x64):
    family, rows = FAMILIES[name]
    model = models.Mixture(
        family(width) if name == "product" else family, models.DirichletWeights(2)
    )
    x = rows(np.random.default_rng(0), width)
    given = x[:, 1:] if "regression" in name else x[:, :0]
    asked = {"given": given} if given.size else {"num_rows": NUM_ROWS}
    asked = {"given": x.sum(axis=1)} if model.textual else asked
    short = {"method": "em", "num_restarts": 1, "max_iter": 3}
    result = fit(model, x, **short)
    result.save(tmp_path / "fit.nc", data=False)

    def simulated(model):
        return at_once(lambda: Predictive(model, num_samples=1)(jax.random.key(0), **asked))["obs"][
            0
        ]

    for one in (model.with_defaults(x), result.model, Fit.load(tmp_path / "fit.nc").model):
        again = np.hstack([simulated(one), given])
        assert again.shape == x.shape
        assert np.isfinite(fit(model, again, **short).objective).all()
    drawn = result.sample()
    again = drawn if model.textual else np.hstack([pd.DataFrame(drawn).astype(float), given])
    assert fit(model, again, **short).labels.shape == (NUM_ROWS,)


def test_a_prior_for_each_component_is_no_width():
    model = models.PoissonMixture(3, prior_shape=[1.0, 2.0, 3.0]).with_defaults([1, 2, 3, 4])
    drawn = at_once(lambda: Predictive(model, num_samples=2)(jax.random.key(0), num_rows=5))
    assert drawn["obs"].shape == (2, 5, 1)
