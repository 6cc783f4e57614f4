"""The checks of a fit have their own R-hat and ESS, which must be ArviZ's."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from mixzoo.inference.results.convergence import chain_statistic, worst


@pytest.mark.parametrize("name", ["rhat", "ess"])
@pytest.mark.parametrize("shape", [(1, 101), (2, 4), (2, 9), (4, 50), (4, 1001)])
@pytest.mark.parametrize("correlation", [-0.9, 0, 0.5, 0.99])
def test_each_statistic_is_that_of_arviz(name, shape, correlation):
    draws = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape))
    chains = np.arange(len(draws))[:, None]
    kinds = {
        "plain": draws,
        "tied": draws.round().astype(int),
        "binary": 1.0 * (draws > 0),
        "shifted": draws + chains,
        "wider": draws * 3.0**chains,
        "one stuck": draws * chains,
        "all stuck": 0 * draws + chains,
    }
    for kind, own in kinds.items():
        expected = chain_statistic(name, own[..., None])[0]
        np.testing.assert_allclose(worst(name, own), expected, rtol=1e-9, err_msg=kind)
    together = np.stack(list(kinds.values())[:5], axis=-1)
    each = chain_statistic(name, together)
    expected = np.nanmax(each) if name == "rhat" else np.nanmin(each)
    assert worst(name, together) == pytest.approx(expected, rel=1e-9)


def test_a_first_fit_imports_no_arviz_and_leaves_the_collector_on():
    code = """
import gc, sys
from mixzoo.data import load
from mixzoo.inference import fit
from mixzoo.models import GaussianMixture
assert fit(GaussianMixture(2), load("faithful")).converged
assert gc.isenabled() and "arviz_stats" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("freezes", [False, True])
def test_importing_leaves_the_callers_objects_frozen_or_collectable_as_they_were(freezes):
    code = f"""
import gc, weakref
class Cycle: pass
cycle = Cycle()
cycle.itself = cycle
watched = weakref.ref(cycle)
if {freezes}:
    gc.freeze()
import mixzoo.inference
del cycle
gc.collect()
assert (watched() is not None) == {freezes}
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
