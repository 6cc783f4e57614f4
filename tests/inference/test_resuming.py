import errno
import os
import re
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from zoo import blanked, cells, two_subjects

from mixzoo.data import load
from mixzoo.diagnostics import relabel, select
from mixzoo.inference import Fit, FitWarning, MixtureEstimator, fit
from mixzoo.inference.engine import runner
from mixzoo.inference.runtime import interruption, memory
from mixzoo.models import (
    HDP,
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
from mixzoo.models.core.immutable import static

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

FAITHFUL = load("faithful")
COUNTS = load("deaths")[::20]
PROBLEMS = {
    "finite": (GaussianMixture(2), FAITHFUL),
    "counts": (PoissonMixture(2), COUNTS),
    "missing": (GaussianMixture(2), blanked(FAITHFUL, 0.1)),
    "infinite": (DPMixture(Poisson(), truncation=8), COUNTS),
    "growing": (DPMixture(Poisson(), 3.0, truncation=8), COUNTS),
    "standardised": (DPMixture(Gaussian()), FAITHFUL),
    "documents": (MultinomialMixture(2), two_subjects(20)),
    "lda": (LDA(3, alpha=dist.Gamma(1.0, 1.0)), two_subjects(20)),
    "seeded": (LDA(3, seeds={"money": ["taxes"]}), two_subjects(20)),
    "hdp": (HDP(), two_subjects(20)),
}
CHAINS = {"num_chains": 2, "num_warmup": 10, "thinning": 3}


def assert_same(first, second):
    for group in first.idata.children:
        xr.testing.assert_equal(*(one.idata[group].to_dataset() for one in (first, second)))
    np.testing.assert_equal((first.params, first.objective), (second.params, second.objective))
    assert (first.warnings, first.converged) == (second.warnings, second.converged)


def through_a_file(result, tmp_path, data=True):
    result.save(tmp_path / "fit.nc", data)
    return Fit.load(tmp_path / "fit.nc")


def cases(*names, quick):
    return cells(names, quick=[(name,) for name in quick])


@pytest.mark.parametrize(
    "case",
    cases(
        *("finite gibbs", "missing gibbs", "counts nuts", "counts metropolis", "documents gibbs"),
        *("infinite gibbs", "infinite partially-collapsed-gibbs", "growing split-merge"),
        "standardised split-merge",
        *("lda collapsed-gibbs", "lda gibbs", "lda nuts"),
        *("seeded collapsed-gibbs", "hdp collapsed-gibbs"),
        quick=["finite gibbs", "lda collapsed-gibbs"],
    ),
)
@pytest.mark.unoptimised
def test_a_resumed_chain_makes_the_draws_of_an_unbroken_one(case, tmp_path):
    name, method = case.split()
    arguments = (*PROBLEMS[name], method)
    kept = []
    whole = fit(
        *arguments, **CHAINS, num_samples=100, checkpoint=kept.append, checkpoint_interval=0
    )
    assert "before any draw" in kept[0].warnings[-1]
    assert not kept[-2].converged
    for checkpoint in (kept[0], kept[-2]):
        assert_same(through_a_file(checkpoint, tmp_path).resume(), whole)
    half = through_a_file(fit(*arguments, **CHAINS, num_samples=50), tmp_path, data=False)
    assert_same(half.resume(PROBLEMS[name][1]), whole)


@pytest.mark.parametrize(
    "case",
    cases(
        *("finite em", "counts map", "finite vb", "counts cvb0", "counts svi", "infinite vb"),
        *("lda vb", "lda online-vb", "seeded vb", "hdp vb", "hdp online-vb"),
        quick=["finite em"],
    ),
)
def test_a_resumed_search_ends_where_an_unbroken_one_does(case, tmp_path):
    name, method = case.split()
    arguments = (*PROBLEMS[name], method)
    settings = {"num_restarts": 2, "tol": 0}
    part = through_a_file(fit(*arguments, **settings, max_iter=100), tmp_path)
    assert_same(part.resume(max_iter=7), fit(*arguments, **settings, max_iter=107))


@pytest.mark.slow
def test_a_learnt_concentration_resumes_in_a_process_that_lists_a_gammas_arguments_otherwise():
    part = fit(*PROBLEMS["infinite"], "vb", num_restarts=2)
    other = {"2.0": "2.1", "2.1": "2.0"}
    runs = [
        {
            re.sub(r"(?<=estimate\.0\.)2\.[01]$", lambda key: other[key[0]], name): leaf
            for name, leaf in run.items()
        }
        for run in part.details.runs
    ]
    assert list(runs[0]) != list(part.details.runs[0])
    exchanged = replace(part, details=replace(part.details, runs=runs))
    assert_same(exchanged.resume(), part.resume())


@pytest.mark.often
def test_collapsed_vb_for_lda_goes_on_from_its_counts(tmp_path):
    part = fit(LDA(2), two_subjects(20), "cvb0", max_iter=3, tol=0, num_restarts=1)
    whole = through_a_file(part, tmp_path).resume(max_iter=20)
    assert len(whole.objective) == 23
    unbroken = fit(LDA(2), two_subjects(20), "cvb0", max_iter=23, tol=0, num_restarts=1)
    np.testing.assert_allclose(whole.params["topics"], unbroken.params["topics"], atol=0.01)


def test_a_longer_lda_run_thins_the_draws_of_the_shorter(monkeypatch):
    monkeypatch.setattr(memory, "TOPICS_BUDGET", 8 * 2 * 3 * 8 * 5)
    part, whole = (fit(*PROBLEMS["lda"], **CHAINS, num_samples=n) for n in (24, 100))
    assert_same(part.resume(num_samples=76), whole)


def test_a_relabelled_fit_resumes_as_the_original_does():
    part = fit(*PROBLEMS["finite"], "gibbs", **CHAINS, num_samples=50)
    assert_same(relabel(part, by=("means", "waiting")).resume(), part.resume())


def test_other_data_and_other_settings_are_refused(tmp_path):
    weight = np.arange(272) % 3
    result = fit(*PROBLEMS["finite"], "em", sample_weight=weight, max_iter=2)
    bare = through_a_file(result, tmp_path, data=False)
    assert bare.resume(FAITHFUL[["waiting", "eruptions"]], sample_weight=weight).objective.size == 4
    for call, message in [
        (bare.resume, "same data again"),
        (lambda: bare.resume(FAITHFUL), "a weight"),
        (lambda: result.resume(FAITHFUL[::-1]), "order of the rows"),
        (lambda: result.resume(FAITHFUL[1:]), "271 rows, not 272"),
        (lambda: result.resume(num_samples=5), "goes on by max_iter"),
        (lambda: result.resume(accelerate=False), "cannot change 'accelerate'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.slow
def test_an_option_that_is_code_must_be_given_again(tmp_path):
    def proposal(sites):
        return {"rates": dist.LogNormal(jnp.log(sites["rates"]), 0.1)}

    part = fit(*PROBLEMS["counts"], "metropolis", **CHAINS, num_samples=30, proposal=proposal)
    with pytest.raises(ValueError, match="cannot hold the option proposal"):
        through_a_file(part, tmp_path).resume()
    assert_same(through_a_file(part, tmp_path).resume(proposal=proposal), part.resume())


def test_ctrl_c_keeps_what_was_drawn_and_restores_the_handler(monkeypatch):
    monkeypatch.setattr(interruption, "_LEAST_SECONDS", 0)
    arguments = {**CHAINS, "num_samples": 3000, "checkpoint_interval": 0}
    pressed = []

    def press(_):
        if not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(FitWarning, match="stopped at step"):
            part = fit(*PROBLEMS["finite"], "gibbs", **arguments, checkpoint=press)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_same(part.resume(), fit(*PROBLEMS["finite"], "gibbs", **arguments))


@pytest.mark.slow
def test_a_run_killed_outright_resumes_to_the_draws_of_an_unbroken_one(tmp_path):
    path = tmp_path / "fit.nc"
    script = (
        "from mixzoo.data import load; from mixzoo.inference import fit\n"
        "from mixzoo.models import GaussianMixture\n"
        "fit(GaussianMixture(2), load('faithful'), 'gibbs', num_samples=200_000, thinning=200,"
        f" num_warmup=0, num_chains=2, checkpoint={str(path)!r}, checkpoint_interval=1)"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.05)
        child.kill()
    part = Fit.load(path)
    assert "stopped at step" in part.warnings[-1]
    settings = {"num_samples": 200_000, "thinning": 200, "num_warmup": 0, "num_chains": 2}
    assert_same(part.resume(), fit(*PROBLEMS["finite"], "gibbs", **settings))


def test_a_full_disk_leaves_the_old_file_whole_and_the_run_going(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    old = fit(*PROBLEMS["finite"], "em", checkpoint=path)

    def fill(draft, content):
        draft.write_text("half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", fill)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        assert fit(*PROBLEMS["finite"], "vb", checkpoint=path).converged
    assert any("No space left" in str(one.message) for one in heard)
    assert_same(Fit.load(path), old)
    assert list(tmp_path.iterdir()) == [path]


class Transformed(Poisson):
    """A user's family with fields that JSON cannot hold, or would change."""

    transform: Callable = static(None)
    ends: tuple = static((0, 1))


def test_a_family_that_holds_a_function_is_checkpointed_and_comes_back(tmp_path):
    model = Mixture(Transformed(transform=np.sqrt), DirichletWeights(2))
    result = fit(model, COUNTS, "em", checkpoint=tmp_path / "fit.nc", checkpoint_interval=0)
    loaded = Fit.load(tmp_path / "fit.nc", model=model)
    assert (loaded.model.family.transform, loaded.model.family.ends) == (np.sqrt, (0, 1))
    np.testing.assert_equal(loaded.log_prob(COUNTS), result.log_prob(COUNTS))


def test_a_checkpoint_function_that_fails_ends_no_run():
    def upload(_):
        raise KeyError("bucket")

    with pytest.warns(RuntimeWarning, match="checkpoint could not be kept.*KeyError: 'bucket'"):
        result = fit(*PROBLEMS["finite"], "em", checkpoint=upload, checkpoint_interval=0)
    assert_same(result, fit(*PROBLEMS["finite"], "em"))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(
            {"dense_mass": [("rates",)], "max_tree_depth": (3, 4)}, marks=pytest.mark.slow
        ),
        pytest.param({"dense_mass": [("rates", "weights")]}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.unoptimised
def test_numpyros_lists_and_pairs_are_options_of_nuts_and_are_saved(options, tmp_path):
    arguments = {"num_chains": 1, "num_warmup": 30, **options}
    part, whole = (fit(*PROBLEMS["counts"], "nuts", num_samples=n, **arguments) for n in (10, 20))
    assert_same(through_a_file(part, tmp_path).resume(), whole)
    assert_same(through_a_file(part, tmp_path).resume(**options), whole)
    depth = options.get("max_tree_depth", (10, 10))[1]
    assert whole.idata["sample_stats"]["n_steps"].max() < 2**depth
    dense = [leaf.shape for name, leaf in whole.details.runs[0].items() if "inverse_mass" in name]
    assert (2, 2) in dense or (3, 3) in dense


@pytest.mark.parametrize("job", ["select", "estimator", "fit"])
def test_ctrl_c_in_the_last_round_is_not_swallowed(job, monkeypatch):
    monkeypatch.setattr(interruption, "_LEAST_SECONDS", 0)
    take = runner._take

    def press_at_the_end(runs, steps, last, task):
        take(runs, steps, last, task)
        if last == 20 and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
            time.sleep(0.1)

    pressed = []
    monkeypatch.setattr(runner, "_take", press_at_the_end)
    settings = {"max_iter": 20, "tol": 0, "num_restarts": 1}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        if job == "fit":
            with pytest.warns(RuntimeWarning, match="Ctrl-C.*the fit is whole"):
                assert len(fit(*PROBLEMS["finite"], "em", **settings).objective) == 20
        elif job == "select":
            with pytest.raises(KeyboardInterrupt):
                select(*PROBLEMS["finite"], [2], **settings)
        else:
            with pytest.raises(KeyboardInterrupt):
                MixtureEstimator(2, method="em", settings=settings).fit(FAITHFUL)
    finally:
        signal.signal(signal.SIGINT, previous)
