"""Levels and column names that files do not easily hold, and sizes beyond their limits."""

import csv
import io
import tracemalloc
from xml.etree import ElementTree

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from openpyxl.utils.escape import unescape

import skglz
from skglz import GLZRegressor, plots
from skglz.datasets import make_portfolio
from skglz.pricing import aggregate_claims, export_rating_tables
from skglz.terms import Interaction, Spline

TEXTS = {"surrogate": "b\ud800", "control": "b\0\x01\r\x1b\x7f\uffff", "long": "b" * 40_000}
Y = [1, 2, 3, 2, 4, 6]


def objects(columns):
    """A table that holds any text, which Arrow's strings do not."""
    series = [pd.Series(values, dtype=object) for values in columns.values()]
    return pd.concat(series, axis=1).set_axis(pd.Index(list(columns), dtype=object), axis=1)


@pytest.fixture(params=[(k, place) for k in TEXTS for place in ("level", "column")], ids="-".join)
def case(request):
    kind, place = request.param
    column, level = ("z", TEXTS[kind]) if place == "level" else (TEXTS[kind], "b")
    X = objects({column: ["a"] * 3 + [level] * 3})
    return kind, column, level, X, GLZRegressor().fit(X, Y)


def assert_refused(model, path, cause, X=None):
    path.write_text("old")
    with pytest.raises(ValueError, match=cause) as error:
        export_rating_tables(model, path, X)
    assert len(str(error.value)) < 700
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_a_workbook_is_whole_or_refused(case, tmp_path):
    (kind, column, level, _, model), path = case, tmp_path / "tariff.xlsx"
    if kind != "control":
        return assert_refused(model, path, "lone surrogate" if kind == "surrogate" else "32,767")
    export_rating_tables(model, path)
    head, _, last = openpyxl.load_workbook(path).worksheets[1].values
    assert (unescape(head[0]), unescape(last[0]), last[1]) == (column, level, pytest.approx(2))


def test_a_csv_file_is_whole_or_refused(case, tmp_path):
    (kind, column, level, _, model), path = case, tmp_path / "tariff.csv"
    if kind == "surrogate":
        return assert_refused(model, path, r"lone surrogate\) in 'b\\ud800'")
    export_rating_tables(model, path)
    with open(path, encoding="utf-8-sig", newline="") as file:
        *_, last = csv.DictReader(file)
    assert (last["column"], last["level"]) == (column, level)


def test_a_stored_model_keeps_the_text(case, tmp_path):
    *_, X, model = case
    skglz.save(model, tmp_path / "model.json")
    assert_allclose(skglz.load(tmp_path / "model.json").predict(X), [2, 2, 2, 4, 4, 4], rtol=1e-6)


def test_a_plot_is_valid_svg(case):
    _, column, level, X, model = case
    matplotlib.use("Agg")
    figure, (left, right) = pyplot.subplots(1, 2)
    plots.plot_relativities(model, column, ax=left)
    plots.plot_lorenz(model, X, Y, name=column + level, ax=right)
    figure.savefig(file := io.BytesIO(), format="svg")
    pyplot.close(figure)
    assert ElementTree.fromstring(file.getvalue()).tag.endswith("svg")
    assert len(file.getvalue()) < 200_000


@pytest.mark.parametrize("pair", [("a", "a\0"), ("a\ud800", "b\ud800")], ids=ascii)
def test_keys_of_claims_are_compared_whole(pair):
    claims = objects({"id": [pair[1]]}).assign(paid=5.0)
    found = aggregate_claims(objects({"id": pair}), claims, "id", "paid")
    assert found.claim_count.tolist() == [0, 1]


def test_columns_that_differ_in_case_keep_their_names(tmp_path):
    X = pd.DataFrame({"age": list("aaabbb"), "AGE": list("cdcdcd")})
    model = GLZRegressor().fit(X, Y)
    export_rating_tables(model, tmp_path / "tariff.csv")
    assert set(pd.read_csv(tmp_path / "tariff.csv").term) == {"(base)", "age", "AGE"}
    export_rating_tables(model, tmp_path / "tariff.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
    index = {row[0]: row[1] for row in list(book["Base"].values)[4:]}
    assert {term: book[sheet]["A1"].value for term, sheet in index.items()} == {c: c for c in X}


def test_a_table_too_long_for_a_sheet_or_a_plot_is_not_built(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z": (np.arange(4000) % 270).astype(str), "x": rng.random(4000)})
    terms = [Interaction("z", Spline("x", n_basis=4, smoothing=1.0))]
    model = GLZRegressor("normal", terms=terms, alpha=1).fit(X, rng.random(4000))
    tracemalloc.start()
    try:
        assert_refused(model, tmp_path / "tariff.xlsx", r"'z:s\(x\)' has 1,080,000 lines", X)
        with pytest.raises(ValueError, match="270 lines, and at most 10"):
            plots.plot_relativities(model, "z:s(x)", X)
        assert tracemalloc.get_traced_memory()[1] < 8 * 1_080_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("size", [10**9, 1e12, 10**30, 10**400], ids=range(4))
def test_a_portfolio_has_a_limit(size):
    with pytest.raises(ValueError, match="n_policies must be"):
        make_portfolio(size)
