"""Two CPU devices stand in for any two. Accelerators are compiled for, and never run."""

import jax
import numpy as np
import pytest
from zoo import assert_same_posterior, blanked, blobs, cells, two_subjects

from mixzoo.data import load
from mixzoo.inference import Fit, fit
from mixzoo.inference.engine import runner, steps
from mixzoo.inference.mixtures import blocking
from mixzoo.inference.mixtures.kind import MixtureKind
from mixzoo.inference.topics.kind import TopicKind
from mixzoo.models import (
    LDA,
    DPMixture,
    Gaussian,
    GaussianMixture,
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


@pytest.mark.often
def test_a_sharded_chain_makes_the_same_draws_and_resumes(tmp_path):
    settings = {"num_chains": 1, "num_warmup": 5, "num_samples": 10}
    fit(*PROBLEMS["table"], "gibbs", **settings, devices="all").save(tmp_path / "fit.nc")
    two = Fit.load(tmp_path / "fit.nc").resume()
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


class Lowered(Exception):
    pass


@pytest.mark.parametrize(
    "case",
    cases(
        *(f"table {name}" for name in MixtureKind.schemes if name != "split-merge"),
        *(f"lda {name}" for name in TopicKind.schemes),
        *("infinite split-merge", "infinite vb", "infinite gibbs", "documents vb", "missing gibbs"),
        quick=["table gibbs", "lda collapsed-gibbs"],
    ),
)
@pytest.mark.unoptimised
def test_a_step_lowers_for_accelerators_with_no_callback(case, monkeypatch):
    def lower(runs):
        [task] = runs.tasks
        scheme = runs.job.scheme
        problem, state = scheme.restored(task.problem, task.run.state)
        step = jax.jit(lambda *arguments: steps.compiled_chunk(scheme, 2, *arguments))
        traced = step.trace(problem, task.run._replace(state=state), np.int32(1), runs.job.schedule)
        raise Lowered(
            [traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "tpu")]
        )

    name, method = case.split()
    runs = "num_chains" if "num_chains" in MixtureKind.schemes[method].defaults else "num_restarts"
    monkeypatch.setattr(runner, "rounds", lower)
    with pytest.raises(Lowered) as caught:
        fit(*PROBLEMS[name], method, dtype="float32", **{runs: 1})
    for text in caught.value.args[0]:
        assert "stablehlo.while" in text
        assert "callback" not in text
        assert "lapack" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products, "Every step has a matrix product, so the search for them is stale."
        assert [line for line in products if "f32>" not in line or "HIGHEST" not in line] == []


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
