import numpy as np
import pytest
from scipy import sparse
from zoo import often

from mixzoo.diagnostics import detailed_balance, second_eigenvalue, stationary_distribution

CYCLE = np.roll(np.eye(3), 1, axis=1)


def google_matrix(links, damping):
    totals = links.sum(axis=1, keepdims=True)
    follow = np.where(totals > 0, links / np.maximum(totals, 1e-300), 1 / len(links))
    return damping * follow + (1 - damping) / len(links)


def test_two_states_have_closed_forms():
    transitions = [[0.9, 0.1], [0.3, 0.7]]
    np.testing.assert_allclose(stationary_distribution(transitions), [0.75, 0.25])
    assert second_eigenvalue(transitions) == pytest.approx(0.6)
    assert detailed_balance(transitions).holds


@pytest.mark.parametrize("size", [30, *often(1100)])
@pytest.mark.parametrize("damping", [0.85, 1.0])
def test_pagerank_matches_the_dense_eigenvectors(size, damping):
    rng = np.random.default_rng(0)
    links = (rng.random((size, size)) < 4 / size).astype(float)
    links[::7] = 0
    values, vectors = np.linalg.eig(google_matrix(links, damping).T)
    first, second = np.argsort(-abs(values))[:2]
    found = stationary_distribution(sparse.csr_array(links), damping, normalize=True)
    np.testing.assert_allclose(
        found, (vectors[:, first] / vectors[:, first].sum()).real, atol=1e-10
    )
    found = second_eigenvalue(sparse.coo_matrix(links), damping, normalize=True)
    assert found == pytest.approx(abs(values[second]))


def test_a_periodic_chain_has_a_stationary_distribution_but_never_forgets():
    path = [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]
    np.testing.assert_allclose(stationary_distribution(path), [0.25, 0.5, 0.25])
    assert second_eigenvalue(path) == pytest.approx(1)


def test_metropolis_is_in_balance_with_its_target_and_a_cycle_is_not():
    target = np.array([1.0, 4.0, 2.0, 3.0])
    moves = np.minimum(1, target / target[:, None]) * (1 - np.eye(4)) / 3
    transitions = moves + np.diag(np.maximum(1 - moves.sum(axis=1), 0))
    assert detailed_balance(transitions, target).holds
    assert not detailed_balance(transitions, target[::-1]).holds
    found = detailed_balance(CYCLE)
    assert (found.holds, found.imbalance) == (False, pytest.approx(1 / 3))
    assert CYCLE[found.states] == 1


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        (np.eye(2), "2 sets of states"),
        ([[0.9, 0.3], [0.1, 0.7]], "Transpose"),
        ([[1.5, -0.5], [0, 1]], "never negative"),
        ([[1, 0]], "square"),
        ([[1 - 1e-8, 1e-8], [3e-8, 1 - 3e-8]], "too slowly"),
    ],
)
def test_a_chain_without_one_answer_is_refused(transitions, message):
    with pytest.raises(ValueError, match=message):
        stationary_distribution(transitions, max_iter=100)
