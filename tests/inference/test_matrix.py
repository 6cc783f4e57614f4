"""Every family, weight prior and method: it runs if the registry says so, and is refused if not."""

import warnings
from itertools import product

import numpy as np
import pytest
from zoo import FAMILIES, LOCAL

from mixzoo.inference import FitWarning, fit, methods
from mixzoo.inference.mixtures.kind import MixtureKind
from mixzoo.models import (
    DirichletProcess,
    DirichletWeights,
    FixedWeights,
    Mixture,
    PitmanYor,
    StickBreaking,
)

WEIGHTS = {
    "fixed": FixedWeights([0.5, 0.3, 0.2]),
    "dirichlet": DirichletWeights(3),
    "dp": DirichletProcess(truncation=8),
    "pitman-yor": PitmanYor(0.5, 0.1, truncation=8),
    "sticks": StickBreaking(1.0, 2.0, truncation=8),
}
SLOW_TO_COMPILE = ("nuts", "svi", "metropolis", "partially-collapsed-gibbs", "bayesian-kmeans")
SHORT = {"num_chains": 1, "num_warmup": 5, "num_samples": 5, "num_restarts": 1, "max_iter": 8}


def model_of(family, weights):
    return Mixture(FAMILIES[family].family, WEIGHTS[weights])


def working_cells():
    """The variants of a family, such as its covariances, take turns over the weight priors."""
    variants = {}
    for name, case in FAMILIES.items():
        variants.setdefault(type(case.family), []).append(name)
    for names, (turn, weights) in product(variants.values(), enumerate(WEIGHTS)):
        pair = (names[turn % len(names)], weights)
        for method in methods(model_of(*pair)):
            marks = pytest.mark.slow
            if pair == ("poisson", "dp"):
                marks = pytest.mark.often if method in SLOW_TO_COMPILE else ()
            yield pytest.param(*pair, method, marks=marks)


@pytest.mark.parametrize(("family", "weights", "method"), list(working_cells()))
@pytest.mark.unoptimised
def test_a_declared_cell_runs(family, weights, method):
    rows = FAMILIES[family].rows(np.random.default_rng(0), 12)
    settings = {
        name: value for name, value in SHORT.items() if name in MixtureKind.schemes[method].defaults
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        result = fit(model_of(family, weights), rows, method, **settings)
    assert result.method == method
    assert result.params["weights"].sum() == pytest.approx(1)
    assert np.isfinite(result.log_prob(rows)).all()
    np.testing.assert_allclose(result.predict_proba(rows).sum(axis=1), 1)
    if WEIGHTS[weights].infinite:
        assert "num_clusters" in result.idata["posterior"]


@pytest.mark.parametrize(("family", "weights"), list(product(FAMILIES, WEIGHTS)))
def test_every_other_cell_is_refused_with_those_that_work(family, weights):
    model = model_of(family, weights)
    infinite = WEIGHTS[weights].infinite
    refused = {"em", "map", "hard-em"} if infinite else set()
    if weights == "sticks":
        refused |= {"partially-collapsed-gibbs", "collapsed-gibbs", "split-merge"}
    if family in LOCAL:
        refused |= {"cvb0", "partially-collapsed-gibbs", "collapsed-gibbs", "split-merge"}
    if family.startswith("semi-conjugate") or family == "regression-shared":
        refused |= {"cvb0", "collapsed-gibbs", "split-merge"}
        refused |= {"partially-collapsed-gibbs"} if infinite else set()
    assert set(MixtureKind.schemes) - set(methods(model)) == refused
    for method in refused:
        with pytest.raises(ValueError, match=f"work for this model: {', '.join(methods(model))}"):
            fit(model, FAMILIES[family].rows(np.random.default_rng(0), 12), method)
