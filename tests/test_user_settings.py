"""Fits with the compiler flags and the cache that users have, which the other tests change."""

import json

import compilation
import numpy as np
import pytest
from zoo import run_python

# In float32, even a small table is fitted by compiled code.
FITS = {
    "em": "fit(GaussianMixture(2), load('faithful'), 'em', num_restarts=1, dtype='float32')",
    "gibbs": "fit(GaussianMixture(2), load('faithful'), 'gibbs', num_chains=1, num_warmup=20, "
    "num_samples=20, dtype='float32')",
    "lda": "fit(LDA(2), np.kron(np.eye(2, dtype=int), np.full((5, 3), 4)), 'vb', num_restarts=1)",
}
SCRIPT = """
import json
import numpy as np
from mixzoo.data import load
from mixzoo.inference import fit
from mixzoo.models import LDA, GaussianMixture

print(json.dumps({{name: value.tolist() for name, value in {call}.params.items()}}))
"""


def files_in(folder):
    """A file that is written again changes its inode, or leaves a file of another name."""
    return {path: path.stat().st_ino for path in folder.rglob("*") if path.is_file()}


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@pytest.mark.parametrize(
    "name", ["em", *(pytest.param(name, marks=pytest.mark.every_run) for name in ("gibbs", "lda"))]
)
def test_a_user_gets_the_tests_answer_and_a_second_process_finds_the_code(
    name, tmp_path, monkeypatch, capsys
):
    script = SCRIPT.format(call=FITS[name])
    exec(script, {})
    expected = json.loads(capsys.readouterr().out)

    for variable in compilation.VARIABLES:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("MIXZOO_CACHE_DIR", str(tmp_path))
    first = json.loads(run_python(script))
    assert first.keys() == expected.keys()
    for variable, value in expected.items():
        np.testing.assert_allclose(first[variable], value, rtol=1e-3, atol=1e-5)

    compiled = files_in(tmp_path)
    assert compiled
    assert json.loads(run_python(script)) == first
    assert files_in(tmp_path) == compiled
