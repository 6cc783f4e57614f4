import numpy as np
import pytest
from zoo import blobs

from mixzoo.diagnostics import check
from mixzoo.inference import Fit, FitWarning, fit
from mixzoo.models import DPMixture, FixedWeights, Gaussian, GaussianMixture, Mixture

STUCK = np.repeat([-30.0, 0.0, 30.0], 3000) + np.random.default_rng(0).normal(size=9000)


@pytest.mark.often
@pytest.mark.parametrize("method", ["gibbs", "vb", "em"])
def test_sound_runs_pass_on_ten_seeds_of_ten(faithful, method):
    for seed in range(10):
        found = check(fit(GaussianMixture(2), faithful, method, seed=seed))
        assert found.ok
        assert not found.findings


def too_short(faithful):
    return fit(GaussianMixture(2), faithful, "gibbs", num_warmup=0, num_samples=12)


def stuck(faithful):
    sound = {"means": [-30, 0, 30], "covariances": [1, 1, 1]}
    merged = {"means": [-15, 29, 31], "covariances": [225, 1, 1]}
    # Under learnt weights, one of the pair at 30 could empty and start again elsewhere.
    model = Mixture(Gaussian(), FixedWeights([1 / 3] * 3))
    return fit(model, STUCK, "gibbs", init=[sound, merged], num_samples=500)


def truncated(faithful):
    return fit(DPMixture(Gaussian(), 1.0, truncation=5), blobs(600, 2, 12)[0], "vb")


def collapsed(faithful):
    rows = np.vstack([faithful[:242], np.full((30, 2), 20.0)])
    return fit(GaussianMixture(2), rows, "em", init=(np.arange(272) >= 242) * 1)


def diverging(faithful):
    return fit(GaussianMixture(2), faithful, "nuts", target_accept_prob=0.02, num_samples=200)


def cut_off(faithful):
    return fit(GaussianMixture(2), faithful, "em", max_iter=2)


@pytest.mark.parametrize(
    ("run", "kind", "remedy"),
    [
        (too_short, "too short", "num_samples"),
        pytest.param(stuck, "different modes", "warm-up", marks=pytest.mark.often),
        pytest.param(truncated, "truncation", "Raise truncation", marks=pytest.mark.slow),
        (collapsed, "collapsed component", "fewer components"),
        pytest.param(diverging, "divergences", "target_accept_prob", marks=pytest.mark.slow),
        (cut_off, "stopped early", "max_iter"),
    ],
)
def test_a_broken_run_is_warned_of_once_and_its_cause_named(faithful, tmp_path, run, kind, remedy):
    with pytest.warns(FitWarning, match=remedy) as caught:
        result = run(faithful)
    assert [one.category for one in caught].count(FitWarning) == 1
    found = check(result)
    assert not found.ok
    assert [remedy in one.remedy for one in found.findings if one.kind == kind] == [True]
    result.save(tmp_path / "fit.nc")
    assert check(Fit.load(tmp_path / "fit.nc")).findings == found.findings


def test_the_suggested_lengths_mend_a_run_that_was_too_short(faithful):
    with pytest.warns(FitWarning):
        suggested = check(too_short(faithful)).suggested
    assert set(suggested) == {"num_warmup", "num_samples", "thinning"}
    assert check(fit(GaussianMixture(2), faithful, "gibbs", **suggested)).ok


def test_an_optimum_that_was_found_once_gets_a_note(faithful):
    found = check(fit(GaussianMixture(2), faithful, "em", num_restarts=1))
    assert found.ok
    assert [one.kind for one in found.findings] == ["lone optimum"]
