"""Wild, rounded and heaped values, as the default priors see them."""

import numpy as np
import pytest

from mixzoo.models import GaussianMixture, PoissonMixture

RNG = np.random.default_rng(0)
HEIGHTS = RNG.normal(67, 4, 2000)
SOME = RNG.random(2000)


def family_for(x):
    return GaussianMixture(2).with_defaults(x).family


@pytest.mark.parametrize(
    ("cells", "least", "most"),
    [
        (HEIGHTS, 0, 0),
        (HEIGHTS.round(), 1, 1),
        (HEIGHTS[:100].round(2), 0, 0),
        ((HEIGHTS * 2).round() / 2, 0.5, 0.5),
        (np.log(HEIGHTS.round()), 0.014, 0.016),
        (np.where(SOME < 0.5, HEIGHTS.round(), HEIGHTS.round() * 0.1 * 10), 1, 1),
        (np.where(SOME < 0.4, (HEIGHTS / 5).round() * 5, HEIGHTS.round()), 2, 5),
        (np.where(SOME < 0.3, HEIGHTS.round(), HEIGHTS), 0.1, 1),
        (np.where(SOME < 0.3, 0, HEIGHTS), 0, 0.05),
        (np.tile([2007, 2008, 2009], 10), 1, 1),
        (np.repeat([2, 3, 4, 5], [92, 12, 111, 57]), 1, 1),
        ((SOME * 30).astype(int), 8.4, 8.9),
        (np.repeat(np.arange(10), np.arange(20, 70, 5)), 2.6, 2.8),
        ((HEIGHTS / 4).round() + 4 * (SOME < 0.5), 1, 1),
        ((HEIGHTS / 10).round() + 100 * (SOME * 3).astype(int), 1, 1),
    ],
    ids=[
        *("exact", "whole", "few ties", "halves", "logs", "arithmetic"),
        *("heaps", "heaps among exact", "zeros", "years"),
        *("two full values", "many years", "growing years", "two groups", "tight groups"),
    ],
)
@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1000, -2.54)])
def test_the_resolution_is_found_in_any_units(cells, least, most, shift, scale):
    [found] = family_for(shift + scale * cells).resolution / abs(scale)
    assert least - 1e-9 <= found <= most + 1e-9


def test_a_few_wild_values_do_not_move_the_default_priors():
    x = np.column_stack([HEIGHTS, SOME])
    wild = np.vstack([x, [[8e9, 0.5], [-9999, 0.5], [67, 300]]])
    for name in ("prior_mean", "prior_scatter"):
        np.testing.assert_allclose(
            getattr(family_for(wild), name), getattr(family_for(x), name), rtol=0.01
        )


def test_nor_does_a_wild_count():
    counts = HEIGHTS.round()
    plain, wild = (
        PoissonMixture(2).with_defaults(x).family for x in (counts, np.append(counts, 1e9))
    )
    np.testing.assert_allclose(wild.prior_rate, plain.prior_rate)
