"""What ``auto`` does with its budget. These tests count steps and compilations, never seconds."""

import numpy as np
import pandas as pd
import pytest
from zoo import blanked, blobs, compilations, in_xla

from mixzoo.diagnostics import check, coclustering, estimate_partition, label_switching, summary
from mixzoo.inference import Fit, FitWarning, budget, default_fit, fit
from mixzoo.inference.auto import MixturePolicy
from mixzoo.inference.mixtures import search
from mixzoo.inference.mixtures.posterior import estimates
from mixzoo.inference.mixtures.samplers.gibbs import Gibbs
from mixzoo.inference.results import convergence
from mixzoo.models import (
    DirichletWeights,
    DPMixture,
    Gaussian,
    GaussianMixture,
    LinearRegression,
    Mixture,
)

pytestmark = pytest.mark.unoptimised
SHORT = 10


def findings(result, kind):
    return [one for one in check(result).findings if one.kind == kind]


@pytest.fixture
def passes(monkeypatch):
    """The rows of each pass that a search takes."""
    seen = []
    take = search.host_steps

    def counted(scheme, problem, run, last, schedule):
        moved = take(scheme, problem, run, last, schedule)
        seen.extend([int(problem.num_rows)] * int(moved[0].num_steps - run.num_steps))
        return moved

    monkeypatch.setattr(search, "host_steps", counted)
    return seen


@pytest.fixture
def never_mixing(monkeypatch):
    monkeypatch.setattr(convergence, "worst", lambda name, _: 5.0 if name == "ess" else 1.5)


class TestOneMethodGoesOn:
    """A model that cannot be searched gets one method, whose first run is made too short."""

    @pytest.fixture(autouse=True)
    def short(self, monkeypatch):
        monkeypatch.setattr(MixturePolicy, "can_search", lambda *_: False)
        monkeypatch.setattr(MixturePolicy, "methods", lambda *_: ("gibbs",))
        monkeypatch.setattr(Gibbs, "defaults", Gibbs.defaults | {"num_samples": SHORT})

    def test_until_the_checks_pass_with_the_draws_of_one_long_run(self, faithful):
        kept = []
        result = fit(GaussianMixture(2), faithful, checkpoint=kept.append)
        assert result.converged
        assert kept == [result]
        lengths = {name: result.details.settings[name] for name in Gibbs.defaults}
        assert lengths["num_samples"] > SHORT
        named = fit(GaussianMixture(2), faithful, "gibbs", **lengths)
        np.testing.assert_array_equal(result.objective, named.objective)

    def test_draws_from_different_modes_become_the_warm_up(self, faithful, monkeypatch):
        def judge(joint, draws, size, objective, chains, settings):
            is_early = settings["num_warmup"] < 500 + 3 * SHORT
            return [], [convergence.different_modes_finding()] if is_early else []

        monkeypatch.setattr(estimates, "judge_chains", judge)
        result = fit(GaussianMixture(2), faithful)
        lengths = {"num_warmup": 500 + 4 * SHORT, "num_samples": 4 * SHORT, "thinning": 1}
        assert lengths.items() <= result.details.settings.items()
        named = fit(GaussianMixture(2), faithful, "gibbs", **lengths)
        np.testing.assert_array_equal(result.objective, named.objective)

    def test_it_warns_once_its_budget_is_spent(self, faithful, monkeypatch):
        monkeypatch.setattr(convergence, "worst", lambda name, _: 90.0 if name == "ess" else 1.0)
        monkeypatch.setattr(budget, "GOOD_ESS", 4 * SHORT)  # so that the draws are thinned
        steps = []
        for seconds in (0.15, 0.6):
            with pytest.warns(FitWarning, match="have not mixed") as heard:
                result = fit(GaussianMixture(2), faithful, budget=seconds)
            assert len(heard) == len(findings(result, "budget")) == 1
            lengths = {name: result.details.settings[name] for name in Gibbs.defaults}
            steps.append(lengths["num_warmup"] + lengths["num_samples"])
        assert 2 < steps[1] / steps[0] < 8
        assert lengths["thinning"] > 1
        with pytest.warns(FitWarning, match="have not mixed"):
            named = fit(GaussianMixture(2), faithful, "gibbs", **lengths)
        np.testing.assert_array_equal(result.objective, named.objective)

    def test_hopeless_chains_get_no_longer_run_and_no_advice_of_one(self, faithful, never_mixing):
        with pytest.warns(FitWarning, match="No practical run would be long enough"):
            result = fit(GaussianMixture(2), faithful, budget=1)
        assert result.details.settings["num_samples"] == SHORT


@pytest.mark.parametrize("given", [{"method": "gibbs"}, {}])
def test_a_given_length_is_kept_to(faithful, given):
    with pytest.warns(FitWarning, match="have not mixed"):
        result = fit(GaussianMixture(2), faithful, num_samples=SHORT, **given)
    assert result.objective.shape == (4, SHORT)


def test_a_budget_must_be_seconds_and_is_for_auto(faithful):
    for seconds in (0, -1, np.inf, np.nan, "10", True):
        with pytest.raises(ValueError, match="budget must be seconds above 0"):
            fit(GaussianMixture(2), faithful, budget=seconds)
    with pytest.warns(FitWarning, match="em does not use budget"):
        fit(GaussianMixture(2), faithful, "em", budget=5)


def test_the_budget_decides_between_the_sampler_and_the_optimum_and_a_seed_gives_one_result():
    x = blobs(3000, 2, 3)[0]
    small, again, large = (fit(GaussianMixture(3), x, budget=one) for one in (0.5, 0.5, 15))
    assert (small.method, large.details.approach) == ("vb", "sampler")
    [note] = findings(small, "approximation")
    assert "budget of about 0.5 seconds" in note.cause
    assert check(small).ok
    pd.testing.assert_frame_equal(summary(small), summary(again))
    np.testing.assert_allclose(summary(small)["sd"], summary(large)["sd"], rtol=0.15)


def test_a_budget_that_is_given_is_spent_on_precise_intervals_too(faithful, monkeypatch):
    monkeypatch.setattr(convergence, "worst", lambda name, _: 200.0 if name == "ess" else 1.0)
    results = [fit(GaussianMixture(2), faithful, budget=one) for one in (None, 5)]
    usual, given = (result.details.settings for result in results)
    assert all(findings(result, "few draws") for result in results)
    assert usual["budget"] == given["budget"]
    assert given["num_samples"] >= 2 * usual["num_samples"]


def test_fractional_weights_get_no_advice_to_sample(faithful):
    result = fit(GaussianMixture(2), faithful, sample_weight=np.full(272, 0.5))
    [note] = findings(result, "approximation")
    assert "fraction of a row" in note.cause
    assert "resume" not in note.remedy


def test_the_optimum_stands_if_the_chains_do_not_mix(faithful, never_mixing):
    for model in (GaussianMixture(2), DPMixture(Gaussian())):
        result = fit(model, faithful)
        assert (result.method, result.converged) == ("vb", True)
        assert "chains did not mix" in findings(result, "approximation")[0].cause
        np.testing.assert_allclose(result.params["weights"], [0.64, 0.36], atol=0.01)


def corners(gaps):
    """Two components can pair four clusters by rows or by columns, and those are apart by these."""
    rng = np.random.default_rng(0)
    centres = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]).repeat(60, axis=0)
    return centres * gaps + np.tile(rng.normal(size=(60, 2)), (4, 1)), centres


@pytest.mark.filterwarnings("ignore:Data simulated")
def test_chains_start_from_each_optimum_that_holds_some_of_the_posterior(monkeypatch):
    started = []

    def finished(run, first, *others):
        started.append(first)
        return budget.finished(run, first, *others)

    monkeypatch.setattr(default_fit, "finished", finished)
    model = GaussianMixture(2, "diagonal", learn=False)
    monkeypatch.setattr(MixturePolicy, "has_priors_by_component", lambda *_: True)  # so no moves
    result = fit(model, corners([12, 12.3])[0])
    assert len(started[0].request.init) == 2
    assert result.method == "vb"
    assert findings(result, "several optima")

    x, centres = corners([12, 30])
    result = fit(model, x)
    assert len(started[1].request.init) == 1
    assert result.method == "gibbs"
    assert abs(np.corrcoef(result.labels, centres[:, 1])[0, 1]) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:Data simulated")
def test_chains_that_stay_below_a_better_optimum_do_not_pass(monkeypatch):
    monkeypatch.setattr(MixturePolicy, "methods", lambda *_: ("gibbs",))
    x, centres = corners([12, 30])
    model = GaussianMixture(2, "diagonal", learn=False)
    with pytest.warns(FitWarning, match="below an optimum which the search found"):
        assert not fit(model, x, init=centres[:, 0]).converged
    assert fit(model, x, init=centres[:, 1]).converged


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("shape", ["diagonal", "VEI"])
def test_it_makes_more_starts_if_only_one_reached_the_best_optimum(shape):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(90, 40))
    model = GaussianMixture(3, shape, **({"learn": False} if shape == "diagonal" else {}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(default_fit.ChainPlan, "first_run", lambda _: None)
        clear = fit(model, noise + 5 * (np.arange(90) % 3)[:, None], budget=6)
        rugged = fit(model, noise, budget=6)
        assert len(fit(model, noise, num_restarts=3, budget=0.01).details.optima) == 3
    assert len(clear.details.optima) == 10
    assert len(rugged.details.optima) > 20


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 3, 4))]
)
def test_the_chicks_get_the_better_mode_or_a_word_of_the_others(reference, seed):
    chicks = reference("raw/chicks").assign(square=lambda table: table["Time"] ** 2)
    family = LinearRegression("weight", covariates=["Time", "square"])
    model = Mixture(family, DirichletWeights(3), groups="Chick")
    rows = chicks[["weight", "Time", "square", "Chick"]]
    result = fit(model, rows, seed=seed)
    highest = fit(model, rows, "em", init=result).objective[-1]
    assert highest == pytest.approx(-2549.64, abs=0.01) or findings(result, "several optima")


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(
    "name",
    ["pbc", *(pytest.param(name, marks=pytest.mark.often) for name in ("marketing", "credit"))],
)
def test_a_raw_table_gets_an_answer_in_a_few_hundred_passes(reference, name, passes):
    table = reference(f"raw/{name}").select_dtypes("number").filter(regex="^(?!(customer_)?id$)")
    with compilations() as seen:
        result = fit(DPMixture(Gaussian()), table)
    assert not seen
    assert (result.method, result.converged) == ("vb", True)
    assert len(passes) + len(result.objective) < 600
    assert not findings(result, "too short")


def test_missing_cells_take_no_more_passes_than_a_complete_table_and_compile_nothing(passes):
    x, truth = blobs(20_000, 5, 4)
    counts = []
    with compilations() as seen:
        for table in (x, blanked(x, 0.1)):
            result = fit(GaussianMixture(4), table, budget=5)
            counts.append(sum(passes) + len(x) * len(result.objective))
            passes.clear()
            assert pd.crosstab(result.labels, truth).max(axis=1).sum() > 0.99 * len(x)
    assert not seen
    assert counts[1] < 1.5 * counts[0]
    assert (np.diff(result.objective) < 1e-3).sum() < 8


def test_many_rows_are_searched_in_a_sample_and_a_rare_cluster_is_still_found(passes):
    x = blobs(60_000, 3, 3)[0]
    x[:90] = np.random.default_rng(0).normal(size=(90, 3)) + x.max()
    result = fit(DPMixture(Gaussian()), x)
    assert min(passes) < len(x) / 3
    assert sorted(np.bincount(result.labels))[0] == 90
    assert len(result.params["weights"]) == 4


def test_chains_are_not_run_whose_summary_would_go_beyond_the_budget():
    model, x = GaussianMixture(7, "diagonal"), blobs(70, 500, 7, distance=30)[0]
    assert fit(model, x).method == "vb"
    assert fit(model, x[:, :50]).method != "vb"


def test_a_truncation_that_binds_is_raised():
    assert (
        len(fit(DPMixture(Gaussian()), blobs(3000, 6, 30, distance=30)[0]).params["weights"]) == 30
    )


def test_unmixed_chains_may_hold_more_clusters_than_the_optimum_has_sticks(never_mixing):
    centres = 40 * np.indices((5, 6)).reshape(2, -1).T.repeat(6, axis=0)
    result = fit(DPMixture(Gaussian()), np.random.default_rng(0).normal(centres))
    assert (result.method, len(result.params["weights"])) == ("vb", 30)


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_with_few_rows_a_short_run_keeps_tiny_clusters_out_of_the_optimum(reference, seed):
    wines = reference("harder/wine27").drop(columns="truth")
    result = fit(DPMixture(Gaussian()), wines, seed=seed)
    assert result.method == "vb"
    assert np.sort(np.bincount(result.labels))[-3:].sum() > 0.95 * len(wines)


@pytest.mark.often
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
def test_crossing_optima_finds_a_better_one_than_more_starts_do(reference, monkeypatch):
    digits = reference("harder/usps358").drop(columns="truth")
    crossed = fit(GaussianMixture(3), digits)
    monkeypatch.setattr(search.Search, "_cross", lambda *_: None)
    assert crossed.objective[-1] > fit(GaussianMixture(3), digits).objective[-1] + search.RIVAL


def test_regressions_that_cross_are_told_apart():
    rng = np.random.default_rng(0)
    t = rng.normal(size=300)
    rows = pd.DataFrame({"y": rng.choice([-2, 2], 300) * t + rng.normal(0, 0.5, 300), "t": t})
    slopes = fit(DPMixture(LinearRegression("y")), rows).params["coefficients"][:, 1]
    np.testing.assert_allclose(np.sort(slopes), [-2, 2], atol=0.15)


@pytest.mark.parametrize(
    "model", [GaussianMixture(2), DPMixture(Gaussian())], ids=["given", "learnt"]
)
def test_calls_that_need_draws_work_on_an_optimum(faithful, model, tmp_path):
    fit(model, faithful, budget=0.1).save(tmp_path / "fit.nc")
    result = Fit.load(tmp_path / "fit.nc")
    assert result.method == "vb"
    together = result.labels[:, None] == result.labels
    assert abs(coclustering(result) - together).mean() < 0.02
    assert (estimate_partition(result).labels == result.labels).mean() > 0.99
    assert label_switching(result).verdict == "none"
    assert len(result.resume().params["weights"]) == 2
    sampled = result.resume(num_samples=50)
    assert sampled.objective.shape == (4, 1050)
    assert sampled.resume(num_samples=10).objective.shape == (4, 1060)
    assert (sampled.labels == result.labels).mean() > 0.99
    with pytest.raises(ValueError, match="not both"):
        result.resume(num_samples=5, max_iter=5)


def test_calls_that_need_an_optimum_work_on_draws(faithful, tmp_path):
    fit(GaussianMixture(2), faithful[:200]).resume(num_samples=6).save(tmp_path / "fit.nc")
    result = Fit.load(tmp_path / "fit.nc")
    assert result.details.approach == "sampler"
    whole = fit(GaussianMixture(2), faithful, "vb")
    updated = result.update(faithful[200:])
    assert (updated.method, updated.details.num_rows) == ("vb", 272)
    np.testing.assert_allclose(updated.params["means"], whole.params["means"], rtol=2e-3)
    assert findings(updated, "narrow intervals")
    optimum = result.resume(max_iter=100)
    assert (optimum.method, optimum.converged) == ("vb", True)


def test_the_provisional_answer_is_shown_before_a_wait(faithful, capsys, monkeypatch):
    fit(GaussianMixture(2), faithful)
    assert "Provisional" not in capsys.readouterr().err
    monkeypatch.setattr(default_fit, "_WORTH_A_WAIT", 0)
    fit(GaussianMixture(2), faithful, progress=False)
    assert not capsys.readouterr().err
    fit(GaussianMixture(2), faithful.rename(columns=lambda name: f"\x1b[2J{name}"))
    shown = capsys.readouterr().err
    assert "Provisional answer: clusters of 64% with high" in shown
    assert "\x1b" not in shown


@pytest.mark.often
@pytest.mark.parametrize("seconds", [0.1, 15])
def test_the_optimum_of_numpy_goes_on_in_xla(faithful, seconds):
    result = fit(GaussianMixture(2), faithful, dtype="float32", budget=seconds)
    assert (result.method == "vb") == (seconds < 1)
    np.testing.assert_allclose(result.params["weights"], [0.64, 0.36], atol=0.01)
    with in_xla():
        assert np.isfinite(result.log_prob(faithful)).all()
