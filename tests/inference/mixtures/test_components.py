"""Whatever moves, merges, masks or trims components moves a K by K matrix on both axes."""

import numpy as np
import pytest

from mixzoo.inference.mixtures.merging import merge
from mixzoo.inference.results.alignment import reordered
from mixzoo.models.core.components import Pairs, by_component, masked, trimmed
from mixzoo.models.joint import JointStatistics
from mixzoo.models.numerics.backend import on_host

MOVES = np.arange(9.0).reshape(3, 3)
PAIR_DIMS = ("component", "other_component")


def test_reordering_moves_both_axes_of_each_draw_by_its_own_order():
    order = np.array([[[2, 0, 1], [1, 0, 2]]])
    draws = np.stack([MOVES, -MOVES])[None]
    dims = {"moves": PAIR_DIMS, "means": ("component", "feature")}
    moved = reordered({"moves": draws, "means": draws}, order, dims)
    for draw, places in enumerate(order[0]):
        expected = draws[0, draw][np.ix_(places, places)]
        np.testing.assert_array_equal(moved["moves"][0, draw], expected)
        np.testing.assert_array_equal(moved["means"][0, draw], draws[0, draw][places])


@pytest.mark.parametrize("index", [[2, 0, 1], [2, 0], [0, 1, 2, 2]], ids=["move", "drop", "pad"])
def test_indexing_by_component_takes_both_axes_of_pairs_and_passes_shared_arrays(index):
    shared = np.ones((1, 3))
    pairs, means, same = by_component((Pairs(MOVES), MOVES, shared), np.array(index), 3)
    np.testing.assert_array_equal(pairs.table, MOVES[np.ix_(index, index)])
    np.testing.assert_array_equal(means, MOVES[index])
    assert same is shared


def test_masking_clears_the_row_and_the_column_of_a_component():
    pairs, means = masked((Pairs(MOVES), MOVES), np.array([True, False, True]))
    np.testing.assert_array_equal(pairs.table, [[0, 0, 2], [0, 0, 0], [6, 0, 8]])
    np.testing.assert_array_equal(means, [[0, 1, 2], [0, 0, 0], [6, 7, 8]])


def test_merging_adds_up_the_moves_from_and_to_two_components():
    with on_host():
        merged = merge(JointStatistics(np.array([1.0, 2, 3]), None, Pairs(MOVES)), 0, 2)
    np.testing.assert_array_equal(merged.counts, [4, 2, 0])
    np.testing.assert_array_equal(merged.covariates.table, [[16, 8, 0], [8, 4, 0], [0, 0, 0]])


def test_trimming_cuts_both_axes_after_any_leading_ones():
    np.testing.assert_array_equal(trimmed(MOVES[None], 2, PAIR_DIMS), MOVES[None, :2, :2])
    np.testing.assert_array_equal(trimmed(MOVES, 2, ("component", "feature")), MOVES[:2])
