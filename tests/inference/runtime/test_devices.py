"""Two CPU devices stand in for any two."""

import jax
import numpy as np
import pytest
from zoo import FAMILIES, assert_same_posterior, blanked, blobs, cells, in_xla, two_subjects

from mixzoo.data import load
from mixzoo.inference import Fit, fit
from mixzoo.inference.engine import runner, steps
from mixzoo.inference.mixtures import blocking
from mixzoo.models import (
    LDA,
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    Mixture,
    MultinomialMixture,
    Poisson,
    PoissonMixture,
)

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

X = blobs(10_000, 2, 3, distance=4.0)[0]
PROBLEMS = {
    "table": (GaussianMixture(3), X),
    "missing": (GaussianMixture(3, "diagonal"), blanked(X[:301], 0.1)),
    "infinite": (DPMixture(Poisson(), truncation=8), load("deaths")[::20]),
    "documents": (MultinomialMixture(2), two_subjects(31)),
    "lda": (LDA(2), two_subjects(31)),
}


def cases(*names, quick):
    return cells(names, quick=[(name,) for name in quick])


@pytest.mark.parametrize(
    "case",
    cases(
        "table em",
        "table map",
        "missing vb",
        "infinite vb",
        "documents em",
        "lda vb",
        quick=["table em"],
    ),
)
def test_sharded_rows_give_the_optimum_of_one_device(case):
    name, method = case.split()
    one, two = (fit(*PROBLEMS[name], method, num_restarts=1, devices=n) for n in (None, 2))
    assert two.details.settings["shards"] == 2
    assert two.objective[-1] == pytest.approx(one.objective[-1], rel=1e-9)
    for variable, value in one.params.items():
        np.testing.assert_allclose(two.params[variable], value, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("method", ["em", "gibbs"])
@pytest.mark.parametrize(
    "name", ["student", "negative-binomial", "poisson-regression", "logistic-regression"]
)
def test_a_family_that_revisits_its_rows_takes_the_same_steps_on_sharded_rows(name, method):
    case = FAMILIES[name]
    model = Mixture(case.family, DirichletWeights(2))
    rows = case.rows(np.random.default_rng(0), 10_000)  # one device too takes them in blocks
    lengths = {"num_chains": 1, "num_warmup": 3, "num_samples": 5}
    settings = lengths if method == "gibbs" else {"num_restarts": 1, "max_iter": 5, "tol": 0}
    with in_xla():
        one, two = (fit(model, rows, method, **settings, devices=n) for n in (None, 2))
    assert two.details.settings["shards"] == 2
    np.testing.assert_allclose(two.objective, one.objective, rtol=1e-8)


@pytest.mark.often
def test_a_sharded_chain_makes_the_same_draws_and_resumes(tmp_path):
    settings = {"num_chains": 1, "num_warmup": 5, "num_samples": 10}
    fit(*PROBLEMS["table"], "gibbs", **settings, devices="all").save(tmp_path / "fit.nc")
    two = Fit.load(tmp_path / "fit.nc").resume()
    with in_xla():  # Numba, which takes one device's steps, has random numbers of its own
        one = fit(*PROBLEMS["table"], "gibbs", **settings).resume()
    np.testing.assert_allclose(two.objective, one.objective, rtol=1e-10)
    np.testing.assert_array_equal(*(each.idata["posterior"]["labels"] for each in (one, two)))


@pytest.mark.slow
def test_sharded_lda_has_the_posterior_of_one_device():
    texts = ["taxes taxes debt", "goals team", "debt team goals goals", "taxes", "team debt"]
    model = LDA(2, alpha=[2.0, 0.5], eta=0.7)
    settings = {"num_chains": 1, "num_samples": 8000, "thinning": 4}
    one, two = (fit(model, texts, "gibbs", **settings, devices=n) for n in (None, 2))
    assert two.details.settings["shards"] == 2
    assert_same_posterior(one, two)
    assert two.resume(num_samples=4).objective.shape == (1, 2001)


@pytest.mark.often
def test_chains_take_the_devices_in_turn(monkeypatch):
    seen = set()

    def spy(scheme, problem, *rest):
        seen.update(problem.blocks.devices())
        return steps.compiled_steps(scheme, problem, *rest)

    with in_xla():
        plain = fit(*PROBLEMS["table"], "gibbs", num_warmup=5, num_samples=10)
    monkeypatch.setattr(runner, "compiled_steps", spy)
    spread = fit(*PROBLEMS["table"], "gibbs", num_warmup=5, num_samples=10, devices=2)
    assert seen == set(jax.devices())
    np.testing.assert_allclose(spread.objective, plain.objective)


def test_rows_that_are_encoded_in_parts_give_the_same_fit(monkeypatch):
    whole = fit(*PROBLEMS["table"], "em")
    monkeypatch.setattr(blocking, "_CELLS_AT_ONCE", 3072)
    np.testing.assert_array_equal(fit(*PROBLEMS["table"], "em").objective, whole.objective)


@pytest.mark.parametrize(
    ("devices", "message"), [(3, "JAX has 2"), ("tpu", "no 'tpu'"), ([], "distinct")]
)
def test_devices_that_are_not_there_are_named(devices, message):
    with pytest.raises(ValueError, match=message):
        fit(*PROBLEMS["table"], devices=devices)


@pytest.mark.parametrize(
    "case",
    cases(
        "faithful em",
        "faithful vb",
        "acidity em",
        "galaxy vb",
        "earthquakes em",
        "earthquakes vb",
        quick=["faithful em"],
    ),
)
def test_float32_finds_the_optimum_of_float64(case, reference):
    """The objective to 1e-5 of itself, and each parameter to 1e-2."""
    name, method = case.split()
    model = GaussianMixture(3 if name == "galaxy" else 2)
    data = reference(name).iloc[:, -1]
    model = PoissonMixture(2) if name == "earthquakes" else model
    data = load(name) if name == "faithful" else data
    narrow, wide = (fit(model, data, method, dtype=dtype) for dtype in ("float32", "float64"))
    assert narrow.objective[-1] == pytest.approx(wide.objective[-1], rel=1e-5)
    for variable, value in wide.params.items():
        np.testing.assert_allclose(narrow.params[variable], value, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [GaussianMixture(2), DPMixture(Gaussian())], ids=["finite", "infinite"]
)
def test_float32_draws_from_the_posterior_of_float64(model, faithful):
    narrow, wide = (
        fit(model, faithful, dtype=dtype, seed=n) for n, dtype in enumerate(("float32", "float64"))
    )
    assert_same_posterior(narrow, wide)
