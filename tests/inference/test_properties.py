"""Facts that hold for any input, tried on inputs that Hypothesis draws from a fixed seed."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import blobs, often

from mixzoo.inference import Fit, fit
from mixzoo.models import GaussianMixture

X = blobs(90, 3, 2, distance=6.0)[0]
few = settings(derandomize=True, database=None, deadline=None, max_examples=12)


def threes(elements, **options):
    return st.lists(elements, min_size=3, max_size=3, **options)


@pytest.mark.parametrize("method", ["em", *often("vb")])
@few
@given(
    shift=threes(st.floats(-1e5, 1e5)),
    scale=threes(st.floats(-8, 8).map(lambda power: 10**power)),
    order=st.permutations(range(3)),
)
def test_shifting_scaling_and_reordering_columns_change_no_clustering(method, shift, scale, order):
    plain = fit(GaussianMixture(2), X, method)
    moved = ((X + shift) * scale)[:, order]
    result = fit(GaussianMixture(2), moved, method)
    np.testing.assert_allclose(result.predict_proba(moved), plain.predict_proba(X), atol=1e-5)
    log_probs = result.log_prob(moved) + np.log(scale).sum()
    np.testing.assert_allclose(log_probs, plain.log_prob(X), atol=1e-4)


@pytest.mark.often
@few
@given(
    names=threes(st.text(st.characters(exclude_categories=["Cs", "Cc"]), max_size=8), unique=True),
    method=st.sampled_from(["em", "vb"]),
    seed=st.integers(0, 2**63 - 1),
    data=st.booleans(),
)
def test_a_saved_fit_opens_as_it_was(tmp_path_factory, names, method, seed, data):
    frame = pd.DataFrame(X, columns=names)
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    result = fit(GaussianMixture(2), frame, method, seed=seed)
    result.save(path, data)
    loaded = Fit.load(path)
    assert list(loaded.idata["posterior"]["feature"].values) == names
    np.testing.assert_equal(loaded.params, result.params)
    np.testing.assert_equal(loaded.log_prob(frame[names[::-1]]), result.log_prob(frame))
