"""The coded design and the arrow matrix against plain dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.covariance import Covariance
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Coded, Dense, Paired, Sparse, compact


def random_design(rng, n, levels):
    parts = [Coded(compact(rng.integers(m, size=n), m), rng.normal(size=(m, 2))) for m in levels]
    parts += [
        Dense(rng.normal(size=(n, 2))),
        Sparse(
            sparse.random_array((n, 5), density=0.3, rng=rng, format="csr"), rng.normal(size=(5, 2))
        ),
    ]
    dense = np.hstack(
        [p.basis[p.data] if isinstance(p, Coded) else p.data @ p.expand(np.eye(2)) for p in parts]
    )
    return Design.packed([(p, np.arange(2) + 2 * i) for i, p in enumerate(parts)], n), dense


@given(st.integers(0, 1000), st.lists(st.sampled_from([1, 2, 11, 127, 128, 256, 900]), max_size=5))
def test_products(seed, levels):
    rng = np.random.default_rng(seed)
    (design, X), (other, Z) = (random_design(rng, 500, levels) for _ in range(2))
    k, w = X.shape[1], rng.normal(size=500)
    coef, gram, cross = rng.normal(size=(k, 3)), *(ArrowMatrix(k, np.arange(0)) for _ in range(2))
    design.gram(w, gram)
    design.gram(w, cross, other)
    groups = Coded(np.arange(500) % 7, np.eye(7))
    for found, expected in [
        (design.matvec(coef), X @ coef),
        (design[100:200].ready().matvec(coef[:, 0]), X[100:200] @ coef[:, 0]),
        (design.rmatvec(w, k), X.T @ w),
        (gram.toarray(), X.T * w @ X),
        (cross.toarray(), X.T * w @ Z + Z.T * w @ X),
        (design.variances(Covariance(coef @ coef.T)), np.square(X @ coef).sum(axis=1)),
        (design.group_sums(w, groups, k).toarray(), X.T * w @ np.eye(7)[groups.data]),
    ]:
        assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("levels", [[40, 30], [17, 200, 19], [100, 90, 80, 70, 900]])
@pytest.mark.parametrize("order", ["C", "F"])
def test_products_of_many_rows_in_which_parts_are_paired(levels, order):
    rng, n = np.random.default_rng(0), 45_000
    (design, X), (other, Z) = (random_design(rng, n + 7, levels) for _ in range(2))
    design = Design(
        tuple(
            (Dense(np.asarray(x.data, order=order)) if isinstance(x, Dense) else x, at)
            for x, at in design.parts
        ),
        n + 7,
    )
    design, other, X, Z = design[7:].ready(), other[7:].ready(), X[7:], Z[7:]
    assert sum(isinstance(part, Paired) for part, _ in design.parts) == len(levels) // 2
    k, w, rows = X.shape[1], rng.normal(size=n), rng.integers(n, size=50)
    coef, gram, cross = rng.normal(size=(k, 3)), *(ArrowMatrix(k, np.arange(0)) for _ in range(2))
    design.gram(w, gram)
    design.ready().gram(w, cross, other)
    for found, expected in [
        (design.matvec(coef), X @ coef),
        (design[rows].matvec(coef[:, 0]), X[rows] @ coef[:, 0]),
        (design.rmatvec(w, k), X.T @ w),
        (gram.toarray(), X.T * w @ X),
        (cross.toarray(), X.T * w @ Z + Z.T * w @ X),
    ]:
        assert_allclose(found, expected, atol=1e-9)


@given(st.integers(0, 1000), st.lists(st.sampled_from([1, 2, 11, 900, 70_000]), max_size=7))
def test_cells_are_the_distinct_rows(seed, levels):
    rng = np.random.default_rng(seed)
    codes = [rng.choice([0, m - 1], 300) for m in levels]
    numbers, offset = rng.choice([0.0, -0.0, 0.1], (300, 2)), rng.choice([1.0, 2.0], 300)
    parts = [Coded(compact(x, m), np.empty((m, 0))) for x, m in zip(codes, levels, strict=True)]
    design = Design(tuple((part, np.arange(0)) for part in [*parts, Dense(numbers)]), 300)
    rows = np.column_stack([*codes, numbers, offset])
    cell = design.cells(offset)
    assert ((cell == cell[:, None]) == (rows == rows[:, None]).all(axis=2)).all()
    assert set(cell) == set(range(cell.max() + 1))


def test_small_factors_share_codes():
    design, _ = random_design(np.random.default_rng(0), 100, [6, 11, 2, 22, 9, 6, 8])
    assert sum(isinstance(part, Coded) for part, _ in design.parts) == 3


@pytest.mark.parametrize("eliminated", [np.arange(0), np.arange(2, 9)])
def test_arrow_matrix(eliminated):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(80, 2)), np.eye(7)[np.arange(80) % 7], rng.normal(size=(80, 2))]
    dense, matrix = X.T @ X, ArrowMatrix(11, eliminated)
    rest, matrix.pivots[eliminated] = matrix.rest, dense.diagonal()[eliminated]
    matrix.add(rest, rest, dense[np.ix_(rest, rest)], mirror=False)
    matrix.add(eliminated, rest, dense[np.ix_(eliminated, rest)])
    free, extra, b = ~np.isin(np.arange(11), [1, 4]), rng.random(11), rng.normal(size=(11, 2))
    inverse = np.zeros((11, 11))
    inverse[np.ix_(free, free)] = np.linalg.inv((dense + np.diag(extra))[np.ix_(free, free)])
    factor = matrix.factor(free, extra)
    assert_allclose(matrix @ b, dense @ b)
    assert_allclose(factor.solve(b), inverse @ b)
    assert_allclose(factor.inverse().diagonal(), inverse.diagonal())
    assert_allclose(
        matrix.between(factor.inverse()).block(np.arange(11)),
        inverse @ dense @ inverse,
        atol=1e-14,
    )
    assert matrix.factor(free, extra - 11) is None


@given(st.integers(0, 1000))
def test_aliasing_keeps_the_earliest_columns(seed):
    rng = np.random.default_rng(seed)
    X, matrix = rng.random((15, 30)), ArrowMatrix(30, np.arange(0))
    matrix.corner = X.T * rng.integers(1, 5, 15) @ X
    assert list(np.flatnonzero(~matrix.aliased(np.ones(30, bool)))) == list(range(15))


@pytest.mark.parametrize("eliminated", [False, True])
def test_variances_of_many_rows_come_from_tables_of_pairs(eliminated):
    rng, n = np.random.default_rng(0), 30_000
    parts = [
        Dense(rng.normal(size=(n, 2))),
        Dense(rng.normal(size=(n, 5)), rng.normal(size=(5, 2))),
    ]
    parts += [
        Coded(compact(rng.integers(m, size=n), m), rng.normal(size=(m, 2))) for m in (3, 127, 200)
    ]
    design = Design.packed([(p, np.arange(2) + 2 * i) for i, p in enumerate(parts)], n)
    X, left = design.matvec(np.eye(10)), rng.normal(size=(10, 4))
    covariance = Covariance(left @ left.T)
    if eliminated:
        covariance = Covariance(np.diag([1.0, 2.0, 3.0, 4.0]), left, np.zeros(10))
    expected = np.einsum("ij,jk,ik->i", X, covariance.block(np.arange(10)), X)
    assert_allclose(design.variances(covariance), expected, atol=1e-11)
    assert_allclose(design[:100].variances(covariance), expected[:100], atol=1e-11)
