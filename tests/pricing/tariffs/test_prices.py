import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skglz import BayesianGLZRegressor, GLZRegressor, MinimumBiasRegressor, metrics, pricing
from skglz.pricing import Tariff
from skglz.terms import Bins, Factor, Spline, Surface
from tests.pricing.tariffs.cases import COUNT, NAMES, X, between, model, tariff

Z, N = pd.DataFrame({"z": list("aaabbb")}), [1, 2, 3, 2, 4, 6]


@pytest.mark.parametrize("name", NAMES)
def test_a_tariff_prices_as_its_model(name):
    own = tariff(name)
    assert_allclose(own.predict(X), model(name).predict(X), rtol=1e-11)
    assert_allclose(own.explain(X).prod(axis=1), model(name).predict_rate(X), rtol=1e-11)
    assert b"_terms" not in (stored := pickle.dumps(own)) and pickle.loads(stored) == own
    for term, table in own.tables.items():
        if table.exposure.notna().all():
            assert table.exposure.sum() == pytest.approx(X.years.sum()), term


@pytest.mark.parametrize("name", ["smooth", "crossed", "two splines", "compound"])
@pytest.mark.parametrize("most", [1e-3, 1e-4])
def test_interpolation_misses_by_no_more_than_is_stated(name, most):
    own, rows = Tariff.from_model(model(name), X, max_error=most), between(5000)
    miss = np.abs(own.predict(rows) / model(name).predict(rows) - 1).max()
    assert 0 < miss <= 1.02 * own.interpolation_error < most


def test_smooths_of_many_values_are_exact_at_those_of_x():
    rows = between(5000)
    terms = [Spline("age"), Surface("east", "north", n_basis=4)]
    fitted = GLZRegressor(terms=terms).fit(rows, np.random.default_rng(0).poisson(rows.age / 9))
    assert list((own := Tariff.from_model(fitted)).tables) == ["s(age)", "s(east, north)"]
    assert_allclose(own.predict(rows), fitted.predict(rows), rtol=1e-3)
    few = rows.head(300)
    assert_allclose(Tariff.from_model(fitted, few).predict(few), fitted.predict(few), rtol=1e-11)


def test_new_levels_are_priced_or_refused_as_by_the_model():
    rows = X.head(6).assign(area=["new", None] * 3, zip=7, district=[50, 99] * 3)
    for name in ("options", "shrunk"):
        assert_allclose(tariff(name).predict(rows), model(name).predict(rows), rtol=1e-11)
    for change, cause in [
        ({"area": "new"}, r"no line for 'new' in column 'area'.*3 rows"),
        ({"area": None}, "missing value"),
        ({"age": np.nan}, "missing"),
        ({"size": np.inf}, "infinite"),
        ({"size": 25}, r"no rate for '\(20, inf\)'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tariff("plain").predict(X.head(3).assign(**change))
    with pytest.warns(UserWarning, match="only in case"):
        tariff("options").predict(X.assign(area="A"))


def test_other_kinds_of_table():
    rows = X.assign(size=X["size"].round(1))
    terms = [Bins("size", [1.2, 3.3], missing="level"), Factor("east"), "area", "fleet"]
    fitted = GLZRegressor(terms=terms).fit(rows, COUNT)
    own, narrow = Tariff.from_model(fitted), rows.astype({"size": "float32", "east": "float32"})
    for other in (narrow, pl.from_pandas(narrow), rows.astype({"area": "category", "fleet": int})):
        assert_allclose(own.predict(other), fitted.predict(rows))
    matrix = X[["east", "north"]].to_numpy()
    fitted = GLZRegressor().fit(matrix, COUNT)
    for other in (matrix, sparse.csr_array(matrix)):
        assert_allclose(Tariff.from_model(fitted).predict(other), fitted.predict(matrix))


def test_what_is_no_product_is_refused_by_name():
    with pytest.raises(ValueError, match="link='identity'"):
        Tariff.from_model(GLZRegressor("normal").fit(Z, N))
    with pytest.raises(TypeError, match="LinearRegression"):
        Tariff.from_model(LinearRegression())
    with pytest.raises(ValueError, match="Pipeline changes X"):
        Tariff.from_model(make_pipeline(StandardScaler(), GLZRegressor()).fit(X[["age"]], COUNT))
    with pytest.warns(UserWarning, match="factor is 0"):
        free = MinimumBiasRegressor().fit(Z, [1, 2, 3, 0, 0, 0])
    with pytest.raises(ValueError, match="'b' in 'z' is 0"):
        Tariff.from_model(free)
    with pytest.warns(UserWarning, match="posterior-mean"):
        Tariff.from_model(BayesianGLZRegressor(n_draws=2000, random_state=0).fit(Z, N))


def test_it_is_scored_and_tabulated_like_a_model():
    own, fitted = tariff("options"), model("options")
    for scorer in (metrics.poisson_deviance_scorer, metrics.gini_scorer):
        assert scorer(own, X, COUNT) == pytest.approx(scorer(fitted, X, COUNT))
    tables = (pricing.actual_vs_expected(x, X, COUNT, "area") for x in (own, fitted))
    pd.testing.assert_frame_equal(*tables)
    for scorer in (metrics.likelihood_scorer, metrics.d2_scorer):
        with pytest.raises(TypeError):
            scorer(own, X, COUNT)


def test_it_is_the_offset_of_a_new_model_and_joins_its_tariff():
    current = tariff("minimum bias").round(1)
    rows = X.assign(current=current.offset(X))
    new = GLZRegressor(terms=["area", "fleet"], exposure_column="years", offset_column="current")
    whole = Tariff.from_model(new.fit(rows, COUNT), offset=current)
    assert list(whole.tables) == ["area", "year", "area (2)", "fleet"]
    assert_allclose(whole.predict(X), new.predict(rows))
    with pytest.raises(ValueError, match="without an offset"):
        Tariff.from_model(model("plain"), offset=current)
