"""One table gives one fit and one price, whichever library and type hold it."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skglz import GLZRegressor
from skglz.constraints import Monotone
from skglz.pricing import rating_table
from skglz.terms import Bins, Factor, Numeric, Spline

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

FLOATS = ["float64", "float32", "float16", "Float64", "Float32", "object"]
KINDS = {
    "whole": ([3, 10, 20, 100], [*FLOATS, "int8", "uint64", "Int16"]),
    "decimal": ([0.1, 0.7, 1.2, 1.6], FLOATS),
    "boolean": ([False, True], ["bool", "boolean", "object"]),
    "text": (["a", "b", "é", "z z"], ["object", "string[python]", "string[pyarrow]"]),
    "interval": (list(pd.IntervalIndex.from_breaks([0, 5, 10, 20])), ["interval"]),
}


def containers(column):
    """A pandas column as tables of every library, with Arrow's in two chunks."""
    table = pa.Table.from_pandas(column.to_frame("x"), preserve_index=False)
    table = pa.concat_tables([table[:5], table[5:]]).replace_schema_metadata()
    yield "pandas", column.to_frame("x")
    yield "arrow", table
    yield "pandas on arrow", pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(table["x"])})
    # An older polars has neither type, and widens half floats as it reads them.
    needs = {"interval": "Extension", "halffloat": "Float16"}
    if all(hasattr(pl, name) for word, name in needs.items() if word in str(table.schema)):
        yield "polars", pl.from_arrow(table)


def forms(values, dtypes):
    for dtype in dtypes:
        column = pd.Series(values, dtype=object).astype(dtype)
        variants = {"plain": column}
        if dtype != "float16":  # pandas has no such categories
            variants["category"] = column.astype("category")
            variants["ordered"] = variants["category"].cat.as_ordered()
        for variant, held in variants.items():
            yield from ((f"{dtype}, {variant}, {name}", X) for name, X in containers(held))
    if "float32" in dtypes:
        decimals = pd.Series([None if x is None else Decimal(str(x)) for x in values])
        yield from ((f"decimal, {name}", X) for name, X in containers(decimals))


CASES = [(kind, Factor("x", missing="level")) for kind in KINDS] + [
    ("whole", Numeric("x", missing="level")),
    ("decimal", Bins("x", 3, missing="level")),
    ("decimal", Bins("x", [0.7, 1.2], missing="level")),
    ("decimal", Spline("x", n_basis=4, smoothing=0.01, missing="level")),
]


@pytest.mark.parametrize(
    ("kind", "term", "gaps"),
    [(*case, gaps) for case in CASES for gaps in (False, True)],
)
def test_one_fit_and_one_price(kind, term, gaps):
    levels, dtypes = KINDS[kind]
    if gaps:
        levels, dtypes = [*levels, None], [x for x in dtypes if x not in ("int8", "uint64", "bool")]
    rng = np.random.default_rng([len(levels), gaps])
    values = [levels[i] for i in rng.permutation(np.arange(30) % len(levels))]
    y, exposure = 1 + rng.poisson(3, 30), rng.uniform(0.5, 1, 30)
    tables = list(forms(values, dtypes))
    first = GLZRegressor(terms=[term]).fit(tables[0][1], y, exposure=exposure)
    price, tariff = first.predict(tables[0][1]), rating_table(first)
    for i, (name, X) in enumerate(tables):
        # A curve sees the rounding of a narrow float; a level or a band must not.
        rounding = 2e-3 if "float16" in name else 1e-6
        rtol = rounding if isinstance(term, Spline) else 1e-9
        assert_allclose(first.predict(X), price, rtol, err_msg=name)
        if i % 7 != gaps:  # a fit takes longer than a price
            continue
        model = GLZRegressor(terms=[term]).fit(X, y, exposure=exposure)
        assert list(model.coef_names_) == list(first.coef_names_), name
        assert_allclose(model.predict(tables[0][1]), price, rtol, err_msg=name)
        if isinstance(term, Spline):
            table = rating_table(model, X, exposure=exposure)
            assert list(table.level) == list(tariff.level), name
            assert_allclose(table.exposure, tariff.exposure, err_msg=name)


@pytest.mark.parametrize("make", [np.asarray, sparse.csr_array])
def test_a_float32_matrix_is_in_the_bands_of_its_decimals(make):
    x = np.array([[1.2], [1.6], [2.0]])
    for edges in [1.2, 1.6], np.float32([1.2, 1.6]):
        model = GLZRegressor(terms=[Bins(0, edges)]).fit(x, [1, 2, 4])
        assert list(model.coef_names_) == ["x0[(1.2, 1.6]]", "x0[(1.6, inf)]"]
        assert_allclose(model.predict(make(x.astype("float32"))), [1, 2, 4])


def test_levels_that_were_widened_from_float32_are_still_found():
    x = np.float32([[0.1], [0.7]])
    model = GLZRegressor(terms=[Factor(0)]).fit(x.astype(float), [1, 3])
    assert_allclose(model.predict(x), [1, 3])
    assert list(rating_table(model, x).exposure) == [2, 1, 1]


def test_a_large_whole_float32_is_its_integer():
    x = np.array([[2**30], [2**31]])
    model = GLZRegressor(terms=[Factor(0)]).fit(x.astype("float32"), [1, 3])
    assert_allclose(model.predict(x), [1, 3])


def test_nan_in_arrow_is_missing():
    column = pa.array([1.0, 2.0, np.nan])
    for held in column, column.dictionary_encode():
        for X in pa.table({"x": held}), pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(held)}):
            with pytest.raises(ValueError, match=r"'x' is missing \(NaN\) in 1 row"):
                GLZRegressor(terms=[Factor("x")]).fit(X, [1, 2, 3])


def test_monotone_follows_the_order_of_levels_and_of_intervals():
    names = ["low", "mid", "high"]
    ordered = pd.Series(pd.Categorical(names, names, ordered=True))
    intervals = pd.Series(pd.IntervalIndex.from_breaks([0, 5, 10, 20]))
    file = io.BytesIO(ordered.to_frame("x").to_parquet())
    tables = [pd.read_parquet(file, dtype_backend="pyarrow")]
    tables += [X for name, X in containers(ordered) if name != "polars"]  # which drops the order
    tables += [pl.DataFrame({"x": names}, {"x": pl.Enum(names)})]
    tables += [X for column in (intervals, intervals.astype(str)) for _, X in containers(column)]
    for X in tables:
        model = GLZRegressor(constraints=[Monotone("x")]).fit(X, [1, 2, 4])
        assert_allclose(model.predict(X), [1, 2, 4], 1e-6)
