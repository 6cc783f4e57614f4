import numpy as np
import numpyro.distributions as dist
import pytest

from mixzoo.diagnostics.sampler_checks.exact import ExactPosterior, all_partitions
from mixzoo.models import (
    DirichletProcess,
    DirichletWeights,
    FixedWeights,
    PitmanYor,
    StickBreaking,
    concentration_for,
)
from mixzoo.models.weights.weight_prior import WeightPrior

PRIORS = [
    FixedWeights([0.5, 0.3, 0.2]),
    DirichletWeights(3, 0.7),
    DirichletWeights(3, [0.5, 1.0, 2.0]),
    StickBreaking(1.5, 2.0, truncation=4),
    DirichletProcess(1.3, truncation=3),
    DirichletProcess(dist.Gamma(1.5, 0.8), truncation=3),
    PitmanYor(-0.2, 0.5, truncation=3),
    PitmanYor(dist.Gamma(1.5, 0.8), 0.3, truncation=3),
]


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS, ids=repr)
@pytest.mark.parametrize("truncated", [False, True])
def test_partitions_are_drawn_with_the_probability_that_is_stated(prior, truncated):
    partitions = all_partitions(5)
    probs = np.exp([prior.log_partition_prob(row, truncated=truncated) for row in partitions])
    assert probs.sum() == pytest.approx(1)
    if truncated:  # labels drawn from draws of the weights
        draws = WeightPrior._draw_partitions(prior, 5, 10_000, seed=0)
    else:
        draws = prior.draw_partitions(5, 10_000)
    assert ExactPosterior(partitions, probs, 0.0).test(draws).passed


def test_a_partition_has_ewenss_probability():
    found = DirichletProcess(2.0).log_partition_prob(["a", "b", "a", "a"])
    assert found == pytest.approx(np.log(2**2 * 2 / (2 * 3 * 4 * 5)))


@pytest.mark.parametrize("discount", [0.0, 0.2])
def test_the_concentration_gives_the_number_of_clusters_that_was_asked_for(discount):
    prior = PitmanYor(concentration_for(5, 1000, discount), discount)
    counts = prior.draw_partitions(1000, 3000).max(axis=1) + 1
    assert abs(counts.mean() - 5) < 4.5 * counts.std() / 3000**0.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DirichletProcess(0.0), "above zero"),
        (lambda: DirichletProcess(dist.LogNormal()), "Gamma"),
        (lambda: DirichletProcess(truncation=1), "truncation"),
        (lambda: PitmanYor(1.0, 1.0), "discount"),
        (lambda: concentration_for(20, 10), "between 1 and num_rows"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
