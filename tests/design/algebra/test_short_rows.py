"""The products of a sparse matrix with short rows, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skglz._design._algebra import short_rows as _short_rows
from skglz._design._algebra.short_rows import ShortRows


@pytest.mark.parametrize("group_entries", [50, 2**16])
def test_rows_of_every_length_give_the_dense_products(group_entries, monkeypatch):
    monkeypatch.setattr(_short_rows, "_GROUP_ENTRIES", group_entries)
    rng = np.random.default_rng(0)
    density = np.append(rng.uniform(0, 0.6, 298) ** 2, [0, 1])
    dense = rng.normal(size=(300, 200)) * (rng.random((300, 200)) < density[:, None])
    weight = rng.normal(size=300)
    core = np.cov(rng.normal(size=(200, 20)))
    rows = ShortRows(sparse.csr_array(dense))
    assert_allclose(rows.gram(weight), dense.T * weight @ dense, atol=1e-11)
    assert_allclose(rows.quadratic_forms(core), np.diag(dense @ core @ dense.T), atol=1e-10)
