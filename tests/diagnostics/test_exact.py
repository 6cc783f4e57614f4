import numpy as np
import pytest
from scipy import stats
from zoo import CASES, NEAL_MODEL, NEAL_POINTS

from mixzoo.diagnostics import exact_posterior
from mixzoo.models import DPMixture, GaussianMixture, Poisson, PoissonMixture

COUNTS = [0, 1, 3, 4, 6, 9]


def test_neals_nine_points_have_the_published_posterior():
    exact = exact_posterior(NEAL_MODEL, NEAL_POINTS)
    assert len(exact.partitions) == 21_147
    assert exact.log_evidence == pytest.approx(-13.196914, abs=1e-6)
    expected = [0.000438, 0.063920, 0.492313, 0.358214, 0.077619, 0.007193, 0.000298]
    np.testing.assert_allclose(exact.num_clusters.loc[2:8], expected, atol=1e-6)


def test_a_finite_mixtures_evidence_is_the_mean_likelihood_under_the_prior():
    model = PoissonMixture(2, concentration=[0.5, 2.0], prior_shape=2.0, prior_rate=0.5)
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([0.5, 2], 200_000)
    rates = rng.gamma(2, 2, (200_000, 2))
    each = [(weights * stats.poisson.pmf(count, rates)).sum(axis=1) for count in COUNTS]
    likelihood = np.prod(each, axis=0)
    exact = exact_posterior(model, COUNTS)
    assert abs(likelihood.mean() - np.exp(exact.log_evidence)) < 4.5 * stats.sem(likelihood)
    assert exact.num_clusters.loc[3:].sum() == 0


def test_the_test_passes_exact_draws_and_fails_those_of_a_nearby_model():
    exact, nearby = (exact_posterior(DPMixture(Poisson(), c), COUNTS) for c in (1.0, 1.1))
    rng = np.random.default_rng(0)
    right, wrong = (rng.choice(one.partitions, 40_000, p=one.probs) for one in (exact, nearby))
    assert exact.test(7 - right).passed
    assert np.abs(exact.frequencies(right) - exact.probs).max() < 0.01
    assert not exact.test(wrong).passed
    assert not exact_posterior(PoissonMixture(2), COUNTS).test(right).passed


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (PoissonMixture(2), range(11), "at most 10"),
        (DPMixture(CASES["semi-conjugate"].family), np.eye(3), "geweke_test"),
        (GaussianMixture(2, prior_mean=[[0.0], [1.0]]), COUNTS, "different priors"),
    ],
)
def test_what_cannot_be_enumerated_is_refused(model, data, message):
    with pytest.raises(ValueError, match=message):
        exact_posterior(model, list(data))
