import pytest
from rotation import NUM_SLICES, Cell, chosen, must_be_proved

NOTHING = frozenset()
CELLS = [
    Cell("quick", "", True, frozenset({"gibbs"})),
    Cell("lone", "", False, NOTHING),
    *(Cell("many", str(n), False, NOTHING) for n in range(3 * NUM_SLICES)),
    *(Cell("exact", name, False, frozenset({name[:4]})) for name in ("nuts 1", "nuts 2", "urns")),
]
SLICES = [chosen(CELLS, number, {"gibbs", "nuts", "urns"}) for number in range(NUM_SLICES)]


def test_the_slices_share_the_cells_out_evenly_and_leave_none_out():
    assert set().union(*SLICES) == set(CELLS)
    assert {sum(cell.test == "many" for cell in one) for one in SLICES} == {3}
    assert sum(CELLS[1] in one for one in SLICES) == 1


def test_every_slice_proves_all_that_is_required():
    for one in SLICES:
        assert set().union(*(cell.proves for cell in one)) == {"gibbs", "nuts", "urns"}


def test_a_sampler_without_a_test_of_exactness_stops_the_run():
    assert {"split-merge for mixtures", "nuts for LDA", "the family tied"} <= must_be_proved()
    with pytest.raises(pytest.UsageError, match="covers metropolis"):
        chosen(CELLS, 0, {"gibbs", "metropolis"})
