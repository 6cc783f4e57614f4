"""The table of Numba's posteriors refuses what it does not hold."""

import pytest

from mixzoo.models.families.numba_posteriors import multinomial, parts


def test_an_unknown_kind_is_an_error():
    with pytest.raises(ValueError, match=r"no posterior 'beta'. It has gaussian, diagonal"):
        parts.kind_named("beta", learns=False)


def test_a_prior_that_learns_is_refused_by_a_kind_that_cannot_move_it():
    assert parts.kind_named("multinomial", learns=False) is multinomial
    with pytest.raises(ValueError, match="cannot learn its prior"):
        parts.kind_named("multinomial", learns=True)


def test_a_kind_that_lacks_a_function_is_an_error(monkeypatch):
    monkeypatch.delattr(multinomial, "evidence")
    with pytest.raises(AttributeError, match=r"multinomial.*evidence"):
        parts._by_kind("evidence")
