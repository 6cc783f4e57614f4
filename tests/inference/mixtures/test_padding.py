"""Other numbers of rows, components and warm-up steps reuse compiled code, and change no answer."""

import numpy as np
import pytest
from numpyro.infer import NUTS
from zoo import CASES, LEARNT, assert_same_posterior, blobs, cells, compilations, in_xla

from mixzoo.inference import Fit, fit
from mixzoo.inference.mixtures import padding
from mixzoo.inference.mixtures.kind import MixtureKind
from mixzoo.inference.numpyro_bridge.program import UserKernel
from mixzoo.models import DirichletWeights, GaussianMixture, Mixture, PoissonMixture

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
COUNTS = np.random.default_rng(0).poisson(5 + 20 * (np.arange(20_000) % 2))


@pytest.fixture(autouse=True)
def compiled():
    with in_xla():
        yield


@pytest.mark.parametrize(
    ("method", "num_rows"),
    cells(
        ["em", "map", "vb", "gibbs", "split-merge", "nuts", "svi", "metropolis"],
        [77],
        quick=[("em", 77)],
    )
    + cells(["em", "gibbs"], [19_000]),
)
@pytest.mark.unoptimised
def test_other_rows_priors_seeds_and_lengths_compile_nothing(method, num_rows):
    counts = np.column_stack([COUNTS] * 5)
    defaults = MixtureKind.schemes[method].defaults
    lengths = ["max_iter"] if "max_iter" in defaults else ["num_warmup", "num_samples"]
    fit(
        PoissonMixture(2, prior_shape=1.0), counts[:num_rows], method, **dict.fromkeys(lengths, 60)
    ).log_prob(counts[:9])
    model = PoissonMixture(2, concentration=2.0, prior_shape=3.0)
    fewer = counts[: round(0.9 * num_rows)] + 50
    with compilations() as seen:
        result = fit(model, fewer, method, seed=5, **dict.fromkeys(lengths, 90))
        for size in range(1, 50, 7):
            result.log_prob(counts[:size])
    assert not seen
    assert result.params["rates"].min() > 50


@pytest.mark.parametrize("method", cells(["em", "vb", "gibbs"], quick=[("em",)]))
def test_other_components_compile_nothing(method):
    x = blobs(150, 2, 3)[0]
    fit(GaussianMixture(2), x, method)
    with compilations() as seen:
        sizes = [len(fit(GaussianMixture(size), x, method).params["weights"]) for size in (3, 4, 9)]
    assert sizes == [3, 4, 9]
    assert not seen


@pytest.mark.parametrize(
    ("name", "method"),
    cells(
        [*CASES, *LEARNT],
        ["em", "vb"],
        quick=[("full", "em")],
        often=[("learnt-tied", "vb")],
        without=lambda name, method: method == "em" and name in LEARNT,
    ),
)
@pytest.mark.unoptimised
def test_spare_components_change_no_step_of_an_optimiser(name, method, monkeypatch):
    case = (CASES | LEARNT)[name]
    rows = case.rows(np.random.default_rng(0), 60)
    model = Mixture(case.family, DirichletWeights(3, 0.8))
    settings = {"num_restarts": 1, "max_iter": 6, "tol": 0}
    padded = fit(model, rows, method, **settings)
    densities = padded.log_prob(rows)
    monkeypatch.setattr(padding, "_SPARE_WORK", 0)
    plain = fit(model, rows, method, **settings)
    assert padded.details.runs[0][padding.SLOTS] == 10
    assert padding.SLOTS not in plain.details.runs[0]
    np.testing.assert_allclose(padded.objective, plain.objective, rtol=1e-7)
    if method == "em" or plain.details.factor:  # or else they are averages over random draws
        np.testing.assert_allclose(densities, plain.log_prob(rows), rtol=1e-4, atol=1e-4)
    for variable, value in plain.params.items():
        np.testing.assert_allclose(padded.params[variable], value, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "name", cells(["learnt-tied", "learnt-semi-conjugate", "learnt-regression"])
)
def test_spare_components_change_no_posterior(name, monkeypatch):
    case = LEARNT[name]
    rows = case.rows(np.random.default_rng(0), 15)
    model = Mixture(case.family, DirichletWeights(1))
    padded = fit(model, rows, "gibbs")
    monkeypatch.setattr(padding, "_SPARE_WORK", 0)
    assert_same_posterior(padded, fit(model, rows, "gibbs", seed=1))


@pytest.mark.parametrize("method", cells(["em", "vb", "gibbs"], quick=[("em",)]))
def test_a_padded_run_is_saved_and_goes_on_as_if_unbroken(method, tmp_path):
    x = blobs(150, 2, 3, distance=2.0)[0]
    length = "num_samples" if method == "gibbs" else "max_iter"
    fit(GaussianMixture(3), x, method, **{length: 4}).save(tmp_path / "fit.nc")
    whole = fit(GaussianMixture(3), x, method, **{length: 8})
    np.testing.assert_array_equal(Fit.load(tmp_path / "fit.nc").resume().objective, whole.objective)


@pytest.mark.parametrize("num_warmup", cells([0, 7, 60, 260], often=[(260,)]))
@pytest.mark.unoptimised
def test_nuts_makes_the_draws_of_numpyros_own_warm_up(num_warmup, monkeypatch):
    def plain(program):
        return NUTS(program, step_size=0.05, max_tree_depth=(3, 5))

    monkeypatch.setitem(MixtureKind.schemes, "plain", UserKernel(factory=plain))
    model = PoissonMixture(2, learn=False)
    settings = {"num_chains": 1, "num_warmup": num_warmup, "num_samples": 20}
    ours = fit(model, COUNTS[:40], "nuts", max_tree_depth=(3, 5), **settings)
    theirs = fit(model, COUNTS[:40], "plain", **settings)
    np.testing.assert_allclose(ours.objective, theirs.objective, rtol=1e-6)
    our_run = {name.replace("kernel.", ""): leaf for name, leaf in ours.details.runs[0].items()}
    for name, leaf in theirs.details.runs[0].items():
        if "mean_accept" not in name:
            np.testing.assert_allclose(our_run[name], leaf, rtol=1e-4, err_msg=name)
