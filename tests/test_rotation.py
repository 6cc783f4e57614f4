import pytest
from rotation import NUM_SLICES, Cell, chosen, must_be_proved

NOTHING = frozenset()
CELLS = [
    Cell("quick", "", 1, frozenset({"gibbs"})),
    Cell("lone", "", NUM_SLICES, NOTHING),
    *(Cell("many", str(n), NUM_SLICES, NOTHING) for n in range(3 * NUM_SLICES)),
    *(Cell("many", name, 2, NOTHING) for name in "ab"),
    *(
        Cell("exact", name, NUM_SLICES, frozenset({name[:4]}))
        for name in ("nuts 1", "nuts 2", "urns")
    ),
]
SLICES = [chosen(CELLS, number, {"gibbs", "nuts", "urns"}) for number in range(NUM_SLICES)]


def test_the_slices_share_the_cells_out_evenly_and_leave_none_out():
    assert set().union(*SLICES) == set(CELLS)
    assert {sum(cell.test == "many" for cell in one) for one in SLICES} == {3 + 1}
    for cell in CELLS:
        if cell.test != "exact":
            assert sum(cell in one for one in SLICES) == NUM_SLICES // cell.period


def test_every_slice_proves_all_that_is_required():
    for one in SLICES:
        assert set().union(*(cell.proves for cell in one)) == {"gibbs", "nuts", "urns"}


def test_a_sampler_without_a_test_of_exactness_stops_the_run():
    assert {"split-merge for mixtures", "nuts for LDA", "the family tied"} <= must_be_proved()
    with pytest.raises(pytest.UsageError, match="covers metropolis"):
        chosen(CELLS, 0, {"gibbs", "metropolis"})
