import tracemalloc

import numpy as np
import pytest
from scipy.stats import entropy
from sklearn.metrics import mutual_info_score, rand_score

from mixzoo.diagnostics import coclustering, estimate_partition
from mixzoo.inference import fit
from mixzoo.models import GaussianMixture


def all_partitions(size):
    found = [[0]]
    for _ in range(size - 1):
        found = [[*one, label] for one in found for label in range(max(one) + 2)]
    return np.array(found)


def together(partitions):
    return partitions[..., :, None] == partitions[..., None, :]


def expected_losses(candidates, draws, loss):
    """From the pairs of rows, which is not how the library goes about it."""
    own = together(candidates)
    theirs = together(draws)
    if loss == "binder":
        return abs(own - theirs.mean(axis=0)).mean(axis=(1, 2))
    shared = np.einsum("cij,sij->csi", own * 1.0, theirs * 1.0)
    terms = np.log2(own.sum(axis=2)[:, None] * theirs.sum(axis=2) / shared**2)
    return terms.mean(axis=(1, 2))


@pytest.mark.often
@pytest.mark.parametrize("loss", ["vi", "binder"])
def test_on_eight_rows_the_estimate_is_the_best_of_all_partitions(loss):
    candidates = all_partitions(8)
    assert len(candidates) == 4140
    for seed in range(20):
        rng = np.random.default_rng(seed)
        centres = rng.integers(4, size=(3, 8))[rng.integers(3, size=60)]
        draws = np.where(rng.random((60, 8)) < seed / 40, rng.integers(5, size=(60, 8)), centres)
        found = estimate_partition(draws, loss)
        least = expected_losses(candidates, draws, loss).min()
        assert found.expected_loss == pytest.approx(least)
        assert expected_losses(found.labels[None], draws, loss)[0] == pytest.approx(least)


def test_the_losses_are_those_of_the_literature():
    a = np.array([0, 0, 0, 1, 1, 2])
    b = np.array([0, 0, 1, 1, 1, 1])
    vi = entropy(np.bincount(a)) + entropy(np.bincount(b)) - 2 * mutual_info_score(a, b)
    assert estimate_partition([a, a, a, b]).expected_loss == pytest.approx(vi / np.log(2) / 4)
    binder = (1 - rand_score(a, b)) * 5 / 6
    assert estimate_partition([a, a, a, b], "binder").expected_loss == pytest.approx(binder / 4)


def test_the_ball_and_the_uncertainty_follow_the_draws():
    usual = [0, 0, 0, 0, 1, 1, 1]
    moved = [1, 1, 1, 0, 0, 0, 0]
    split = [0, 1, 2, 3, 4, 4, 4]
    draws = np.array([usual] * 80 + [moved] * 16 + [split] * 4)
    found = estimate_partition(draws)
    assert found.labels.tolist() == usual
    assert found.ball.farthest.tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert found.uncertainty[3] >= 0.16
    assert not found.uncertainty[4:].any()
    assert estimate_partition(draws, prob=0.5).ball.radius == pytest.approx(0)
    assert estimate_partition(draws, prob=0.99).ball.finest.max() == 4
    np.testing.assert_allclose(coclustering(draws), together(draws).mean(axis=0))
    np.testing.assert_allclose(coclustering(draws, [3, 6]), [[1, 0.16], [0.16, 1]])


@pytest.mark.parametrize("method", ["gibbs", "vb"])
def test_a_fit_keeps_the_numbers_of_its_components(faithful, method):
    result = fit(GaussianMixture(2), faithful, method)
    found = estimate_partition(result)
    np.testing.assert_array_equal(found.labels, result.labels)
    doubt = 1 - result.predict_proba(faithful).max(axis=1)
    np.testing.assert_allclose(found.uncertainty, doubt, atol=0.06)


@pytest.mark.slow
def test_many_rows_never_get_a_square_matrix():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=50_000)
    draws = np.where(rng.random((20, 50_000)) < 0.02, rng.integers(3, size=(20, 50_000)), truth)
    estimate_partition(draws[:, :10])  # compiles
    tracemalloc.start()
    try:
        labels = estimate_partition(draws).labels
        with pytest.raises(MemoryError, match="rows="):
            coclustering(draws)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert rand_score(labels, truth) == 1
