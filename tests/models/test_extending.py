"""What a contributor relies on: the documented methods suffice, and no operation gets lost."""

import inspect
import sys
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import digamma, gammaln
from zoo import cells

from mixzoo.inference import fit, methods
from mixzoo.models import DirichletWeights, Family, Mixture, Poisson, Product
from mixzoo.models.core.prior import Prior, derived
from mixzoo.models.families.family import Declaration
from mixzoo.models.families.product_prior import ProductPrior

pytestmark = pytest.mark.unoptimised

MEMBERS = [
    member
    for name, module in list(sys.modules.items())
    if name.startswith("mixzoo.models.")
    for member in vars(module).values()
]
DISPATCHER = derived(lambda prior: None).__code__
DERIVED = {f.__name__: f for f in MEMBERS if inspect.isfunction(f) and f.__code__ is DISPATCHER}
PRIORS = {c for c in MEMBERS if inspect.isclass(c) and issubclass(c, Prior | Declaration)}


def test_a_method_that_replaces_a_derived_operation_takes_its_arguments():
    replacements = [(prior, name) for prior in PRIORS for name in DERIVED if hasattr(prior, name)]
    assert {"resample", "why_no_mode", "stick_order"} <= {name for _, name in replacements}
    mismatched = []
    for prior, name in replacements:
        arguments = inspect.signature(DERIVED[name]).parameters.values()
        required = [one for one in arguments if one.default is one.empty]
        try:
            for given in (arguments, required):
                inspect.signature(getattr(prior, name)).bind(*given)
        except TypeError as error:
            mismatched.append(f"{prior.__name__}.{name}: {error}")
    assert not mismatched


def test_a_product_forwards_every_operation_of_a_family():
    operations = {name for name, f in DERIVED.items() if ".weights." not in f.__module__}
    for base in (Prior, Family):
        operations |= {name for name, f in vars(base).items() if inspect.isfunction(f)}
    public = {name for name in operations if not name.startswith("_")}
    assert {"statistics", "draw", "tuned", "impute"} <= public
    # The log prior follows from the sites, which are forwarded.
    assert public - {*vars(Product), *vars(ProductPrior)} == {"log_prior"}


class Exponential(Family):
    """It has the twelve documented methods and `dims`, and nothing else."""

    shape: float = 2.0
    rate: float = 2.0
    dims: ClassVar = {"speeds": ("component", "feature")}

    def sites(self):
        return {"speeds": numpyro.sample("speeds", dist.Gamma(self.shape, self.rate).to_event())}

    def log_likelihood(self, params, rows):
        return jnp.log(params["speeds"]).sum(1, keepdims=True) - params["speeds"] @ rows.T

    def simulate(self, rng_key, params, labels, given):
        return dist.Exponential(params["speeds"][labels]).sample(rng_key)

    def statistics(self, rows, responsibilities):
        return responsibilities.sum(1, keepdims=True), responsibilities @ rows

    def condition(self, stats):
        return replace(self, shape=self.shape + stats[0], rate=self.rate + stats[1])

    def draw(self, rng_key):
        return {"speeds": dist.Gamma(self.shape, self.rate).sample(rng_key)}

    def mode(self):
        return {"speeds": (self.shape - 1) / self.rate}

    def mean(self):
        return {"speeds": self.shape / self.rate}

    def estimate(self, stats):
        return {"speeds": stats[0] / stats[1]}

    def expected_log_likelihood(self, rows):
        logs = digamma(self.shape) - jnp.log(self.rate)
        return logs.sum(1, keepdims=True) - (self.shape / self.rate) @ rows.T

    def log_predictive(self, rows):
        shape = self.shape[:, None]
        rate = self.rate[:, None]
        return (jnp.log(shape / rate) - (shape + 1) * jnp.log1p(rows / rate)).sum(2)

    def log_marginal(self, stats):
        def normaliser(gamma):
            return (gammaln(gamma.shape) - gamma.shape * jnp.log(gamma.rate)).sum()

        return normaliser(self.condition(stats)) - normaliser(self)


def beside_counts(family):
    return Mixture(Product((family, 0), (Poisson(learn=False), 1)), DirichletWeights(2))


def test_the_documented_methods_open_every_scheme_inside_a_product():
    assert methods(beside_counts(Exponential())) == methods(beside_counts(Poisson(learn=False)))


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(
    "method",
    cells(["em", "map", "vb", "gibbs", "collapsed-gibbs", "split-merge"], quick=[("vb",)]),
)
def test_a_family_of_the_documented_methods_is_fitted_inside_a_product(method):
    rng = np.random.default_rng(0)
    is_second = np.arange(120) >= 80
    waits = rng.exponential(np.where(is_second, 5.0, 0.5))
    x = np.column_stack([waits, rng.poisson(np.where(is_second, 40, 2))])
    short = {"num_chains": 1, "num_warmup": 20, "num_samples": 50}
    options = {"num_restarts": 1} if method in ("em", "map", "vb") else short
    result = fit(beside_counts(Exponential()), x, method, progress=False, **options)
    assert (result.labels == is_second).all()
    expected = [1 / waits[~is_second].mean(), 1 / waits[is_second].mean()]
    np.testing.assert_allclose(result.params["speeds"][:, 0], expected, rtol=0.1)
    assert np.isfinite(result.log_prob(result.sample(5))).all()
