import numpy as np
import pytest

from mixzoo.models.numerics.backend import on_host
from mixzoo.models.numerics.matrices import triangular_inverses, whiten


@pytest.mark.parametrize("size", [3, 20])
def test_numpy_inverts_triangles_of_any_size_and_a_bad_one_spoils_only_itself(size):
    rows = np.random.default_rng(0).normal(size=(3, 2 * size, size))
    matrices = rows.mT @ rows
    roots = np.linalg.cholesky(matrices)
    matrices[1] *= -1
    singular = roots * (np.arange(3) != 1)[:, None, None]
    with on_host():
        found = [
            whiten(matrices)["whiteners"],
            triangular_inverses(singular, lower=True),
            triangular_inverses(singular.mT, lower=False).mT,
        ]
    for inverses in found:
        np.testing.assert_allclose(inverses[::2], np.linalg.inv(roots[::2]), atol=1e-12)
        assert np.isnan(inverses[1].diagonal()).all()
