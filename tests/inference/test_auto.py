"""What ``auto`` does when its first run is not enough."""

import numpy as np
import pytest

from mixzoo.diagnostics import check
from mixzoo.inference import FitWarning, auto, fit
from mixzoo.inference.auto import MixturePolicy
from mixzoo.inference.mixtures.posterior import estimates
from mixzoo.inference.mixtures.samplers.gibbs import Gibbs
from mixzoo.inference.results import convergence
from mixzoo.models import (
    GaussianMixture,
)

pytestmark = pytest.mark.unoptimised
SHORT = 10


def findings(result, kind):
    return [one for one in check(result).findings if one.kind == kind]


class TestAutoFinishes:
    """Its first run is made too short for the checks."""

    @pytest.fixture(autouse=True)
    def short(self, monkeypatch):
        monkeypatch.setattr(MixturePolicy, "methods", lambda *_: ("gibbs",))
        monkeypatch.setattr(Gibbs, "defaults", Gibbs.defaults | {"num_samples": SHORT})

    def test_it_goes_on_until_the_checks_pass_with_the_draws_of_one_long_run(self, faithful):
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
        lengths = {"num_warmup": 500 + 4 * SHORT, "num_samples": 4 * SHORT, "thinning": 3}
        assert lengths.items() <= result.details.settings.items()
        named = fit(GaussianMixture(2), faithful, "gibbs", **lengths)
        np.testing.assert_array_equal(result.objective, named.objective)

    def test_it_warns_once_its_budget_is_spent(self, faithful, monkeypatch):
        monkeypatch.setattr(convergence, "MIN_ESS", 10**6)
        monkeypatch.setattr(auto, "GOOD_ESS", 4 * SHORT)  # so that the draws are thinned
        with pytest.warns(FitWarning, match="have not mixed") as heard:
            result = fit(GaussianMixture(2), faithful)
        assert len(heard) == 1
        lengths = {name: result.details.settings[name] for name in Gibbs.defaults}
        assert lengths["num_samples"] == SHORT * 2**auto.NUM_RETRIES
        assert findings(result, "budget")
        assert lengths["thinning"] > 1
        with pytest.warns(FitWarning, match="have not mixed"):
            named = fit(GaussianMixture(2), faithful, "gibbs", **lengths)
        np.testing.assert_array_equal(result.objective, named.objective)

    @pytest.mark.parametrize("given", [{"method": "gibbs"}, {"num_samples": SHORT}])
    def test_a_named_method_or_a_given_length_is_kept_to(self, faithful, given):
        with pytest.warns(FitWarning, match="have not mixed"):
            assert fit(GaussianMixture(2), faithful, **given).objective.shape == (4, SHORT)


@pytest.mark.parametrize(
    ("ess", "is_slow", "doublings"), [(20, True, 1), (50, True, 4), (20, False, 4)]
)
def test_only_dear_chains_that_crawl_are_given_up_early(
    faithful, monkeypatch, ess, is_slow, doublings
):
    monkeypatch.setattr(convergence, "worst", lambda name, _: ess if name == "ess" else 1.0)
    monkeypatch.setattr(MixturePolicy, "lengths", lambda *_: {"num_samples": SHORT})
    monkeypatch.setattr(auto, "_SLOW_WORK", 272 * 6 - is_slow)
    with pytest.warns(FitWarning, match="have not mixed"):
        result = fit(GaussianMixture(2), faithful)
    assert result.details.settings["num_samples"] == SHORT * 2**doublings
    assert findings(result, "budget")


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(("spread", "num_restarts"), [(1.0, 2), (0.0, 10)])
def test_many_columns_get_two_starts_and_more_if_those_disagree(spread, num_restarts, monkeypatch):
    monkeypatch.setattr(MixturePolicy, "methods", lambda *_: ("vb",))
    rng = np.random.default_rng(0)
    x = spread * rng.normal(size=(3, 120))[np.arange(90) % 3] + rng.normal(size=(90, 120))
    model = GaussianMixture(3, "diagonal", learn=False)
    assert len(fit(model, x).details.optima) == num_restarts
    assert len(fit(model, x, num_restarts=3).details.optima) == 3
