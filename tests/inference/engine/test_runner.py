"""A scheme is only its algorithm: these two are written from the docstring of `Scheme`."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

from mixzoo.diagnostics import summary
from mixzoo.inference import Fit, fit
from mixzoo.inference.engine.run import Outcome
from mixzoo.inference.engine.scheme import Optimiser, Sampler, no_objective
from mixzoo.inference.mixtures.kind import MixtureKind
from mixzoo.inference.mixtures.problem import blocked_pass, drawn
from mixzoo.models import PoissonMixture

COUNTS = np.repeat([1, 2, 3, 30, 33, 40], [9, 9, 9, 5, 5, 5])


@dataclass(frozen=True)
class PlainGibbs(Sampler):
    def step(self, problem, params, rng_key):
        label_key, draw_key = jax.random.split(rng_key)
        joint = problem.joint
        totals = blocked_pass(problem, lambda rows: joint.scores(params, rows), drawn(label_key))
        return joint.resample(draw_key, totals.stats, params)


class EMState(NamedTuple):
    params: Any
    objective: Any


@dataclass(frozen=True)
class PlainEM(Optimiser):
    defaults: ClassVar = Optimiser.defaults | {"num_restarts": 2}

    def init(self, problem, start, rng_key, threshold):
        return EMState(problem.joint.estimate(start.stats), no_objective())

    def step(self, problem, state, rng_key):
        totals = blocked_pass(problem, lambda rows: problem.joint.scores(state.params, rows))
        return EMState(problem.joint.estimate(totals.stats), totals.log_density)

    def finalise(self, problem, state, rng_key, num_draws):
        point = jax.device_get(problem.joint.variables(state.params))
        return Outcome({name: value[None, None] for name, value in point.items()})


def test_a_sampler_that_is_only_a_step_is_run_aligned_checked_and_resumed(monkeypatch, tmp_path):
    monkeypatch.setitem(MixtureKind.schemes, "plain", PlainGibbs())
    result = fit(PoissonMixture(2, prior_shape=2.0, prior_rate=1.0), COUNTS, "plain")
    assert result.converged
    row = summary(result).loc["rates[0, x0]"]
    assert abs(row["mean"] - stats.gamma.mean(2 + 54, scale=1 / (1 + 27))) < 4.5 * row["mcse_mean"]
    result.save(tmp_path / "fit.nc")
    longer = Fit.load(tmp_path / "fit.nc").resume(num_samples=5)
    np.testing.assert_array_equal(longer.objective[:, :-5], result.objective)


def test_an_optimiser_with_no_stopping_rule_of_its_own_stops_by_the_runners(monkeypatch):
    monkeypatch.setitem(MixtureKind.schemes, "plain", PlainEM())
    result = fit(PoissonMixture(2, learn=False), COUNTS, "plain")
    gains = np.diff(result.objective)
    assert result.converged
    assert gains[-1] <= 1e-8 * len(COUNTS) < gains[:-1].min()
    assert result.params["rates"].ravel() == pytest.approx([2, 103 / 3])
    assert (
        len(fit(PoissonMixture(2, learn=False), COUNTS, "plain", tol=0, max_iter=30).objective)
        == 30
    )
