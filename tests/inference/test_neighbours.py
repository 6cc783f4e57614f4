"""Beside ArviZ and pyLDAvis, in threads and other processes, and under JAX's other settings."""

import contextlib
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import arviz_base
import arviz_plots
import arviz_stats
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpyro.infer import MCMC
from zoo import cells, run_python, two_subjects

from mixzoo.data import load
from mixzoo.diagnostics import raw_draws, relabel
from mixzoo.inference import ConjugateGibbs, Fit, fit
from mixzoo.models import LDA, DirichletWeights, GaussianMixture, Mixture, Poisson, PoissonMixture

pytestmark = [pytest.mark.in_numpyro, pytest.mark.filterwarnings("ignore::FutureWarning")]

COUNTS = load("deaths")[::20]


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    plt.close("all")


@pytest.mark.often
def test_arviz_imported_first_works_on_old_faithful_with_no_further_argument():
    script = """
        import arviz
        if not hasattr(arviz, "plot_ppc_dist"):  # before version 1, its parts have the interface
            import types, arviz_plots, arviz_stats
            old, arviz = arviz, types.SimpleNamespace(**vars(arviz_plots) | vars(arviz_stats))
        from mixzoo.data import load
        from mixzoo.inference import fit
        from mixzoo.models import GaussianMixture

        result = fit(GaussianMixture(2), load("faithful"), "gibbs")
        assert len(arviz.summary(result.idata)) == 14 + 6  # and the hyperparameters
        if "old" in dir():
            assert len(old.summary(old.from_datatree(result.idata))) == 14 + 6
        for plot in (arviz.plot_trace, arviz.plot_dist):
            assert sorted(plot(result.idata).data.data_vars) == [
                "covariances", "means", "prior_count", "prior_dof", "prior_scale", "weights"
            ]
        arviz.plot_ppc_dist(result.to_idata())
        print(arviz.loo(result.to_idata()).n_data_points)
    """
    assert run_python(script, MPLBACKEND="agg").strip() == "272"


@pytest.mark.parametrize(
    "first", cells(["", "from numpyro.distributions import Gamma"], often=[("",)])
)
def test_nuts_runs_whatever_was_imported_first(first):
    script = f"""
        import arviz
        {first}
        from mixzoo.inference import fit
        from mixzoo.models import PoissonMixture
        lengths = dict(num_chains=1, num_warmup=5, num_samples=5)
        print(fit(PoissonMixture(1), [1, 2, 3], "nuts", **lengths).objective.shape)
    """
    assert run_python(script).strip() == "(1, 5)"


def test_arviz_passes_over_the_labels_which_are_still_there(faithful, tmp_path):
    result = fit(GaussianMixture(2), faithful, "gibbs")
    result.save(tmp_path / "fit.nc")
    labels = result.idata["posterior"]["labels"]
    assert labels.shape == (4, 2000, 272)
    trees = [
        result.idata,
        Fit.load(tmp_path / "fit.nc").idata,
        xr.open_datatree(tmp_path / "fit.nc"),
        relabel(raw_draws(result)),
    ]
    for tree in trees:
        assert len(arviz_stats.summary(tree, kind="stats")) == 14 + 6  # and the hyperparameters
        assert tree["posterior"]["labels"].shape == labels.shape
    flipped = relabel(result, by=("means", "waiting")).idata["posterior"]
    np.testing.assert_array_equal(flipped["labels"], 1 - labels)


@pytest.mark.filterwarnings("ignore:.*discrete")
def test_arviz_compares_documents_with_their_replicates():
    texts = two_subjects(20)
    idata = fit(LDA(2), texts).to_idata()
    assert idata["observed_data"]["obs"].sum() == idata["observed_data"]["count"].sum() == 240
    assert list(arviz_plots.plot_ppc_dist(idata, num_samples=3).data.data_vars) == ["obs"]


@pytest.mark.slow
def test_the_documented_calls_give_loo_pit_and_loo_row_by_row(faithful):
    idata = fit(GaussianMixture(2), faithful, "gibbs", num_samples=500).to_idata()
    pit = arviz_stats.loo_pit(idata.sel(feature="waiting"))["obs"]
    assert pit.shape == (272,)
    assert abs(pit.mean() - 0.5) < 4.5 / np.sqrt(12 * 272)

    mcmc = MCMC(ConjugateGibbs(GaussianMixture(2)), num_warmup=50, num_samples=500)
    mcmc.run(jax.random.key(0), faithful.to_numpy(), extra_fields=["log_likelihood"])
    found = arviz_stats.loo(arviz_base.from_numpyro(mcmc, log_likelihood=True))
    assert found.n_data_points == 272
    assert found.elpd == pytest.approx(arviz_stats.loo(idata).elpd, abs=1)


@pytest.mark.often
def test_each_topic_can_be_selected_on_the_page_of_pyldavis(browser):
    import pyLDAvis

    subjects = [[f"{stem}{letter}" for letter in "abcdefghijkl"] for stem in ("tax", "goal", "sea")]
    rng = np.random.default_rng(0)
    result = fit(LDA(3), [list(rng.choice(subjects[n % 6 % 4 % 3], 20)) for n in range(60)])
    layout = {"mds": lambda topics: pyLDAvis.js_PCoA(topics).real}  # as the manual has it
    prepared = pyLDAvis.prepare(**result.to_pyldavis(), **layout, n_jobs=1)
    page = browser.new_page()
    page.set_content('<div id="vis"></div>')
    for name in ("d3.v5.min.js", "ldavis.v3.0.0.js"):
        page.add_script_tag(content=(files("pyLDAvis") / "js" / name).read_text("utf-8"))
    page.evaluate("data => { new LDAvis('#vis', data) }", json.loads(prepared.to_json()))
    for topic, word in result.top_words(1)["word"].droplevel("rank").items():
        page.click("#vis-topic-up")
        assert f"Topic {topic + 1} " in page.text_content(".bubble-tool")
        assert page.text_content(".terms") == word
        lit = page.eval_on_selector_all(".dot", "all => all.map(one => +one.style.opacity)")
        assert np.argmax(lit) == topic
        assert sorted(lit)[-1] > sorted(lit)[-2]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_worker_fits_if_it_can_and_else_names_spawn_at_once():
    script = """
        import multiprocessing
        from mixzoo.inference import fit
        from mixzoo.models import PoissonMixture

        def fitted(seed):
            return fit(PoissonMixture(1), [1, 2, 3], "em", seed=seed).converged

        for _ in range(2):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    print(pool.map_async(fitted, [1]).get(90))
                except RuntimeError as error:
                    print(error)
            fitted(0)
    """
    before, after = run_python(script).splitlines()
    assert before == "[True]"
    assert "get_context('spawn')" in after


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("other", cells(["nuts", "svi", "map"]))
@pytest.mark.unoptimised
def test_fits_in_two_threads_do_not_meet_in_numpyros_handlers(other):
    meeting = threading.Barrier(2)

    class Waiting(Poisson):
        def sites(self):
            """Give the other thread a chance to get here too, as it will now and then by itself."""
            with contextlib.suppress(threading.BrokenBarrierError):
                meeting.wait(timeout=5)
            return super().sites()

    def fitted(size, method):
        lengths = {"num_warmup": 5, "num_samples": 5} if method == "nuts" else {"max_iter": 5}
        return fit(Mixture(Waiting(), DirichletWeights(size)), COUNTS, method, **lengths).params

    tasks = [(2, 3), ("nuts", other)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fitted, *tasks))
    np.testing.assert_equal(together, list(map(fitted, *tasks)))


@pytest.mark.often
def test_jaxs_other_settings_change_no_fit():
    script = """
        from mixzoo.data import load
        from mixzoo.inference import fit
        from mixzoo.models import PoissonMixture
        result = fit(PoissonMixture(2), load("deaths")[::20], "vb")
        print(result.sample(9).tolist(), result.log_prob([1]).round(6))
    """
    settings = {
        "JAX_DEFAULT_PRNG_IMPL": "rbg",
        "JAX_LEGACY_PRNG_KEY": "error",
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    }
    result = fit(PoissonMixture(2), COUNTS, "vb")
    expected = f"{result.sample(9).tolist()} {result.log_prob([1]).round(6)}"
    assert run_python(script, **settings).strip() == expected
