"""Tables as users have them."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skglz import GLZRegressor
from skglz.terms import Factor, Numeric
from tests.support import table

g = [0, 0, 0, 1, 1, 1]
n = [1, 2, 3, 2, 4, 6]
z = list("aaabbb")
MEANS = [2, 2, 2, 4, 4, 4]


def frame(values, dtype=None):
    return pd.DataFrame({"z": pd.Series(values, dtype=dtype)})


TEXT = [
    frame(z, object),
    frame(z, "string"),
    frame(z, "category"),
    frame(z, pd.CategoricalDtype(["c", "a", "b"])),
    frame(z, pd.ArrowDtype(pa.string())),
    frame(z, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    pa.table({"z": z}),
    pa.table({"z": pa.array(z).dictionary_encode()}),
    pa.table(
        {"z": pa.chunked_array([pa.array(part).dictionary_encode() for part in (z[:3], z[3:])])}
    ),
    pl.DataFrame({"z": z}),
    pl.DataFrame({"z": z}, schema={"z": pl.Categorical}),
    pl.DataFrame({"z": z}, schema={"z": pl.Enum(["a", "unused", "b"])}),
]
decimals = [Decimal(x) for x in g]
OTHERS = [
    (frame(g, bool), "z[True]"),
    (frame(g, "boolean"), "z[True]"),
    (pl.DataFrame({"z": np.array(g, bool)}), "z[True]"),
    (frame(g, "category"), "z[1]"),
    (pa.table({"z": pa.array(g).dictionary_encode()}), "z[1]"),
    (frame([f"0{x}" for x in g]), "z[01]"),
    (frame(pd.cut(g, [-1, 0, 1])), "z[(0, 1]]"),
    (frame(g, "Int64"), "z"),
    (frame(g, object), "z"),
    (frame(decimals), "z"),
    (pl.DataFrame({"z": decimals}), "z"),
    (pa.table({"z": decimals}), "z"),
    (np.array(z)[:, None], "x0[b]"),
    ([[x] for x in g], "x0"),
    (pd.DataFrame(g), "0"),
]


@pytest.mark.parametrize(("X", "name"), [(X, "z[b]") for X in TEXT] + OTHERS)
def test_every_kind_of_column(X, name):
    model = GLZRegressor().fit(X, n)
    assert list(model.coef_names_) == [name]
    assert_allclose(model.predict(X), MEANS)


@pytest.mark.parametrize("X", TEXT)
def test_levels_are_matched_by_value(X):
    model = GLZRegressor().fit(frame(z, pd.CategoricalDtype(["b", "a"])), n)
    assert_allclose(model.predict(X), MEANS)
    assert_allclose(GLZRegressor().fit(X, n).predict(frame(["b"], "category")), [4])


@pytest.mark.parametrize(
    "y", [pl.Series(n), pa.array(n), pa.chunked_array([n]), pd.array(n), map(Decimal, n)]
)
def test_every_kind_of_y(y):
    assert_allclose(
        GLZRegressor().fit(frame(z), list(y) if isinstance(y, map) else y).predict(frame(z)), MEANS
    )


def test_numbers_as_levels():
    model = GLZRegressor(terms=[Factor("z")]).fit(frame(g), n)
    assert_allclose(model.predict(frame(g, float)), MEANS)
    model.fit(frame(0.1 + np.array(g), "float32"), n)
    assert_allclose(model.predict(frame([1.1])), [4])


def test_the_default_base_has_most_exposure():
    model = GLZRegressor().fit(frame(z), n, exposure=[1, 1, 1, 1, 1, 2])
    assert list(model.coef_names_) == ["z[a]"]
    with pytest.raises(ValueError, match="base level 'c' has no rows"):
        GLZRegressor(terms=[Factor("z", base="c")]).fit(frame(z), n)


def test_levels_that_look_alike():
    with pytest.warns(UserWarning, match=r"\['A ', 'a'\]"):
        model = GLZRegressor().fit(frame(["a"] * 3 + ["A "] * 3), n)
    assert_allclose(model.predict(frame(["a", "A "])), [2, 4])


@pytest.mark.parametrize("twin", ["Su\u0308d", "Süd\x00", "Süd\u00a0"])
def test_levels_that_print_alike(twin):
    with pytest.warns(UserWarning, match="kept apart"):
        GLZRegressor().fit(frame(["Süd"] * 3 + [twin] * 3), n)


def test_unseen_levels():
    model = GLZRegressor().fit(frame(z), n)
    with pytest.raises(ValueError, match="Column 'z' .* not seen in fit: 'c'"):
        model.predict(frame(["a", "c"]))
    assert_allclose(model.set_params(handle_unknown="base").predict(frame(["b", "c"])), [4, 2])
    model.set_params(alpha=1.0).fit(frame(z), n)
    a, b, c = model.predict(frame(list("abc")))
    assert c == a
    assert model.set_params(handle_unknown="neutral").predict(frame(["c"])) == pytest.approx(
        (a * b) ** 0.5
    )


@pytest.mark.parametrize(
    "X",
    [
        frame([*z[:5], None]),
        frame([*z[:5], None], "category"),
        frame([*g[:5], None], "Int64"),
        frame([*g[:5], np.inf]),
        frame([*g[:5], pd.NA], object),
        pl.DataFrame({"z": [*z[:5], None]}),
        pl.DataFrame({"z": [*g[:5], None]}),
        pa.table({"z": [*z[:5], None]}),
        pa.table({"z": [True] * 5 + [None]}),
    ],
)
def test_missing_values_are_never_dropped(X):
    with pytest.raises(ValueError, match=r"Column 'z' is missing .* 1 row \(at position 5\)"):
        GLZRegressor().fit(X, n)


def test_missing_values_elsewhere():
    with pytest.raises(ValueError, match="y is missing"):
        GLZRegressor().fit(frame(z), [*n[:5], None])
    with pytest.raises(ValueError, match="y is missing"):
        GLZRegressor().fit(frame(z), np.ma.masked_equal(n, 6))
    with pytest.raises(ValueError, match="'z' is missing"):
        GLZRegressor(handle_unknown="base").fit(frame(z), n).predict(frame(["a", None]))
    with pytest.raises(ValueError, match="'x0' is missing"):
        GLZRegressor().fit(sparse.csr_array(np.c_[[*g[:5], np.nan]]), n)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("value", ["a", 1.0])
def test_missing_as_a_level(make, value):
    X = make({"z": [value] * 3 + [None] * 3})
    model = GLZRegressor(terms=[Factor("z", missing="level")]).fit(X, n)
    assert list(model.coef_names_) == ["z[(missing)]"]
    assert_allclose(model.predict(X), MEANS)


def test_columns_are_matched_by_name():
    X, _, rng = table()
    model = GLZRegressor().fit(X, rng.poisson(2, len(X)))
    assert_allclose(model.predict(X.iloc[:, ::-1].assign(other=1)), model.predict(X))
    with pytest.raises(ValueError, match="lacks the column 'use'"):
        model.predict(X.drop(columns="use"))
    with pytest.warns(UserWarning, match="feature names"):
        assert_allclose(model.predict(X.to_numpy()), model.predict(X))
    with pytest.raises(ValueError, match="no column 'usage'"):
        GLZRegressor(terms=["usage"]).fit(X, X.value)


def test_text_dates_and_duplicates_are_refused():
    with pytest.raises(ValueError, match=r"y must be numeric.*'1,234\.50'"):
        GLZRegressor().fit(frame(z), ["0"] + ["1,234.50"] * 5)
    with pytest.raises(ValueError, match="exposure column 'e' must be numeric"):
        GLZRegressor(exposure_column="e").fit(frame(z).assign(e="0,5"), n)
    with pytest.raises(ValueError, match="'z' must be numeric"):
        GLZRegressor(terms=[Numeric("z")]).fit(frame(z), n)
    days = pd.date_range("2020-01-01", periods=6)
    for X in (frame(days), frame(days.date), pl.DataFrame({"z": days.to_numpy()})):
        with pytest.raises(ValueError, match="'z' holds dates"):
            GLZRegressor().fit(X, n)
    with pytest.raises(ValueError, match="duplicate column names: 'z'"):
        GLZRegressor().fit(pd.concat([frame(z)] * 2, axis=1), n)
    with pytest.warns(UserWarning, match="mixes values"):
        GLZRegressor().fit(frame([1, 1, 1, "n/a", "n/a", "n/a"], object), n)


def test_identifiers_warn_and_then_are_refused():
    with pytest.warns(UserWarning, match="'z' is read as a factor with 50 levels"):
        GLZRegressor().fit(frame([f"P{i}" for i in range(50)]), np.ones(50))
    labels = np.arange(120_000).astype(str)
    with pytest.raises(ValueError, match="'z' has 120,000 levels"):
        GLZRegressor().fit(frame(labels), np.ones(len(labels)))
    X = pd.DataFrame({"a": np.arange(20_000) % 7000, "b": np.arange(20_000) % 6000}).astype(str)
    with pytest.raises(ValueError, match="limit is 5,000. The term 'b'"):
        GLZRegressor().fit(X, np.ones(len(X)))


def test_inputs_are_never_modified():
    X, design, rng = table()
    y, w = rng.poisson(2, len(X)).astype(float), rng.uniform(0.5, 1, len(X))
    X = X.astype({"area": "category"}).assign(e=w, o=w / 10)
    before = X.copy()
    for array in (design, y, w):
        array.flags.writeable = False
    GLZRegressor(exposure_column="e", offset_column="o").fit(X, y).score(X, y)
    GLZRegressor().fit(design[:, 1:], y, w, w, w).predict(design[:, 1:], w, w)
    pd.testing.assert_frame_equal(X, before)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_sparse_gives_the_dense_fit(form):
    X, design, rng = table()
    y, columns = rng.poisson(2, len(X)), np.c_[design[:, 1:], rng.uniform(0.5, 1, len(X))]
    dense = GLZRegressor(covariance="hc3", exposure_column=4).fit(columns, y)
    model = GLZRegressor(covariance="hc3", exposure_column=4).fit(form(columns), y)
    assert_allclose(model.coef_table(), dense.coef_table(), atol=1e-9)
    assert_allclose(model.predict(form(columns)), dense.predict(columns))


def test_sparse_is_never_made_dense():
    X = sparse.random_array((100_000, 300), density=0.003, rng=0, format="csr")
    tracemalloc.start()
    GLZRegressor().fit(X, np.random.default_rng(0).poisson(2, X.shape[0])).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * 300 * 8 / 5


def test_summary_keeps_text_as_text():
    model = GLZRegressor("gamma").fit(frame(["=1+1"] * 3 + ["<b>\x1b"] * 3), n)
    summary = model.summary()
    assert "z[=1+1]" in summary
    assert "Dispersion" in repr(summary)
    assert "\x1b" not in summary
    assert "&lt;b&gt;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()
