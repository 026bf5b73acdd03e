import sys
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skglz import (
    BayesianGLZRegressor,
    DoubleGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    GLZRegressorCV,
    LogLeastSquaresRegressor,
)
from skglz._estimators._base.regressor import model_of
from skglz.pricing import export_rating_tables, rating_table
from skglz.terms import Bins, Factor, Interaction, Numeric, Spline, Surface

ODD = ["=1+1", "<b>", "01", "$a$", "_x", "-5", "'q", "@a", "#N/A", "NA", "Liège", 'a,"b"\nc']
Z, N = pd.DataFrame({"z": list("aaabbb")}), [1, 2, 3, 2, 4, 6]


def simulate(n=1500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "area": rng.choice(list("abc"), n, p=[0.25, 0.6, 0.15]),
            "use": rng.choice(["home", "work", None], n),
            "odd": rng.choice(ODD, n),
            "age": rng.integers(18, 60, n),
            "size": np.where(rng.random(n) < 0.1, np.nan, rng.uniform(0, 9, n)),
            "year": rng.integers(2020, 2024, n),
            "east": rng.integers(0, 8, n) / 3,
            "north": rng.integers(0, 8, n) / 7,
            "years": rng.uniform(0.5, 2, n),
        }
    )
    risk = (
        0.3 * (X.area == "c") + np.sin(X.age / 9) / 3 + 0.6 * (X.year - 2021) + X.east * X.north / 4
    )
    count = rng.poisson(X.years * np.exp(risk))
    return X, count, rng.gamma(2 * count, 50 + X.age + 20 * (X.area == "a"))


X, COUNT, AMOUNT = simulate()
USE, SIZE = Factor("use", missing="level"), Bins("size", [2, 5.5, 20], missing="level")
SURFACE = Surface("east", "north", n_basis=4)
TERMS = {
    "plain": {"terms": ["area", USE, "odd", SIZE, "age", "year"]},
    "smooth": {"terms": ["year", Spline("age"), SURFACE]},
    "penalised": {"terms": ["area", USE, "year", Interaction("area", "use")], "alpha": 0.01},
    "lasso": {"terms": ["area", "odd", "year"], "alpha": 0.02, "l1_ratio": 1},
    "no intercept": {"terms": ["area", "year"], "fit_intercept": False},
    "factor by year": {"terms": ["area", "year", Interaction("area", "year")]},
    "no main effects": {
        "terms": [Interaction("area", Bins("age", 3)), Interaction("east", "north")]
    },
    "square": {"terms": ["age", Interaction("age", "age")]},
    "spline by factor": {"terms": ["area", Interaction(Spline("age", n_basis=5), "area")]},
    "two splines": {"terms": [Interaction(Spline("age", n_basis=4), Spline("east", n_basis=4))]},
}


def fit(**options):
    return GLZRegressor(exposure_column="years", **options).fit(X, COUNT)


def look_up(rows, keys, numbers):
    """Each row's figure and its multiple. A key is (kind, column, labels, values)."""
    match, times = np.ones((len(rows), len(numbers)), dtype=bool), np.ones(len(rows))
    for kind, column, labels, values in keys:
        x, labels, values = rows[column], np.array(labels, dtype=str), np.array(values, dtype=float)
        if kind == "factor":
            x = np.array(x.fillna("(missing)"), dtype=str)
            match &= np.where(np.isin(x, labels), x, "(other)")[:, None] == labels
        elif kind == "bins":
            edges = np.unique(values[~np.isnan(values)])
            upper = edges[np.searchsorted(edges, x.fillna(0))]
            match &= np.where(np.c_[x.isna()], labels == "(missing)", upper[:, None] == values)
        elif kind == "number":
            times *= x.to_numpy() - values[0]
        else:
            match &= np.isclose(np.c_[x], values, rtol=1e-14, atol=0)
    assert (match.sum(axis=1) == 1).all()
    return np.array(numbers, dtype=float)[match.argmax(axis=1)], times


def read_csv(path):
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    return table.map(lambda x: x.removeprefix("'")).replace({"value": "", "value_2": ""}, "nan")


def from_tidy(table, rows, figure="relativity"):
    total = float(table[figure].iloc[0])
    for _, term in table.iloc[1:].groupby("term"):
        kinds = term.kind.iloc[0].replace("surface", "spline:spline").split(":")
        keys = [
            (kind, term["column" + s].iloc[0], term["level" + s], term["value" + s])
            for kind, s in zip(kinds, ("", "_2"), strict=False)
        ]
        found, times = look_up(rows, keys, term[figure].replace("", "nan"))
        total = total * found**times if figure == "relativity" else total + found * times
    return total


def from_workbook(path, rows):
    book = openpyxl.load_workbook(path)
    total = book["Base"]["B2"].value
    assert [row[1] for row in list(book["Base"].values)[4:]] == book.sheetnames[1:]
    for sheet in book.worksheets[1:]:
        columns, keys = [(c[0], c[1:]) for c in sheet.iter_cols(values_only=True)], []
        while (column := columns.pop(0))[0] != "relativity":
            name, cells = column
            if columns[0][0] == f"{name} up to":
                keys.append(("bins", name, cells, columns.pop(0)[1]))
            elif isinstance(cells[0], str):
                keys.append(("factor", name, cells, []))
            else:
                stem = name.removesuffix(" per unit above")
                keys.append(("spline" if stem == name else "number", stem, [], cells))
        found, times = look_up(rows, keys, column[1])
        total = total * found**times
    return total


def check_exports(model, folder, expected=None, rows=X, **options):
    expected = model.predict_rate(rows) if expected is None else expected
    export_rating_tables(model, folder / "tariff.csv", **options)
    export_rating_tables(model, folder / "tariff.xlsx", **options)
    np.testing.assert_allclose(
        from_tidy(read_csv(folder / "tariff.csv"), rows), expected, rtol=1e-10
    )
    np.testing.assert_allclose(from_workbook(folder / "tariff.xlsx", rows), expected, rtol=1e-10)


@pytest.mark.parametrize("name", TERMS)
def test_exported_tables_multiply_out_to_the_predictions(name, tmp_path):
    model = fit(**TERMS[name])
    check_exports(model, tmp_path)
    table = rating_table(model)
    pd.testing.assert_frame_equal(table, rating_table(model, X).assign(exposure=table.exposure))
    if name != "square":  # numbers alone keep no exposure
        np.testing.assert_allclose(table.exposure, rating_table(model, X).exposure)
    assert table.relativity.dropna().between(0.05, 20).all()  # at year 0 they would not be


def test_the_other_estimators(tmp_path):
    terms, claims = {"terms": ["area", "year"], "exposure_column": "years"}, X[COUNT > 0]
    check_exports(GLZRegressorCV(cv=2, **terms).fit(X, COUNT), tmp_path)
    amounts = AMOUNT[COUNT > 0]
    check_exports(LogLeastSquaresRegressor("gamma", **terms).fit(claims, amounts), tmp_path)
    double = DoubleGLZRegressor(dispersion_terms=[USE, "age"], **terms).fit(claims, amounts)
    check_exports(double, tmp_path)
    check_exports(double, tmp_path, double.predict_dispersion(X), predictor="dispersion")
    table = rating_table(double, predictor="dispersion").set_index("term")
    assert table.std_error["age"] == pytest.approx(double.coef_table().std_error["dispersion:age"])


def test_frequency_times_severity(tmp_path):
    severity = GLZRegressor("gamma", terms=[Factor("area", "a"), Bins("age", [30]), "year", USE])
    terms = ["area", Bins("age", 4), "year", USE, SURFACE]
    model = FrequencySeverityRegressor(severity=severity, terms=terms, exposure_column="years")
    model.fit(X, AMOUNT, claim_count=COUNT)
    check_exports(model, tmp_path)
    table = rating_table(model)
    assert table.term.unique().tolist()[1:] == [
        "area",
        "age",
        "year",
        "use",
        "s(east, north)",
        "age (2)",
    ]
    assert table[table.term == "age (2)"].exposure.isna().all()  # not the number of claims
    line = table.set_index(["term", "level"]).std_error["area"]["a"]
    errors = model.coef_table().std_error
    assert line == pytest.approx(
        np.hypot(errors["frequency", "area[a]"], errors["severity", "area[b]"])
    )


def test_a_missing_level_without_claims_has_the_base_severity(tmp_path):
    frequency, paid = GLZRegressor(alpha=0.1), X.use.notna() & X["size"].notna()
    model = FrequencySeverityRegressor(frequency, terms=[USE, SIZE], exposure_column="years")
    check_exports(model.fit(X, AMOUNT * paid, claim_count=COUNT * paid), tmp_path)


def test_a_bayesian_tariff_is_that_of_the_mean_coefficients():
    model = BayesianGLZRegressor(n_draws=2000, random_state=0).fit(Z, N)
    table = rating_table(model, level=0.8)
    np.testing.assert_allclose(table.effect[[0, 2]], model.draws_.mean(axis=0))
    ends = np.exp(np.quantile(model.draws_[:, 1], [0.1, 0.9]))
    np.testing.assert_allclose(table.loc[2, ["lower", "upper"]].astype(float), ends)
    assert "posterior-mean" in table.level[0]


def test_intervals_agree_with_statsmodels():
    rows, y = X[COUNT > 0], AMOUNT[COUNT > 0]
    table = rating_table(GLZRegressor("gamma", terms=["area", "year"]).fit(rows, y), level=0.9)
    year = table.value.iloc[-1]
    assert year == round(rows.year.mean())
    design = np.column_stack(
        [np.ones(len(y)), rows.area == "a", rows.area == "c", rows.year - year]
    )
    other = sm.GLM(y, design, sm.families.Gamma(sm.families.links.Log())).fit(use_t=True, tol=1e-13)
    ends = table[["lower", "upper"]].drop(index=2)
    np.testing.assert_allclose(ends, np.exp(other.conf_int(0.1)), rtol=1e-6)
    assert table.loc[2, ["relativity", "lower", "upper", "std_error"]].tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("covariance", ["expected", "hc1"])
def test_a_penalised_factor_of_many_levels_is_compared_with_its_base(covariance):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"zip": rng.integers(0, 1100, 9000), "x": rng.normal(size=9000)})
    model = GLZRegressor(terms=[Factor("zip", 7), "x"], alpha=1e-3, covariance=covariance)
    table = rating_table(model.fit(rows, rng.poisson(1, 9000))).query("term == 'zip'")
    V, base = model.covariance_[1:-1, 1:-1], table.level.tolist().index("7")
    np.testing.assert_allclose(table.effect, model.coef_[:-1] - model.coef_[base], atol=1e-14)
    np.testing.assert_allclose(table.std_error**2, V.diagonal() + V[base, base] - 2 * V[base])


def test_35_000_levels_need_no_dense_covariance():
    rows = pd.DataFrame({"zip": np.arange(70_000) // 2})
    model = GLZRegressor(terms=[Factor("zip")]).fit(rows, np.arange(70_000) % 7 + 1)
    tracemalloc.start()
    table = rating_table(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == 35_001 and peak < 100e6
    assert table.std_error[2] == pytest.approx(np.sqrt(1 / 3 + 1 / 7))


def test_the_interval_of_a_spline_is_that_of_a_difference():
    model = fit(terms=[Spline("age")])
    table = rating_table(model).iloc[1:]
    assert table[table.std_error == 0].value.tolist() == [
        np.quantile(X.age, 0.5, weights=X.years, method="inverted_cdf")
    ]
    (term,) = model_of(model).predictors.mean.terms
    rows = term.splines([table.value.to_numpy()]) @ term.transform()
    rows -= rows[table.std_error == 0]
    variance = np.diag(rows @ model.covariance_[1:, 1:] @ rows.T)
    np.testing.assert_allclose(table.std_error**2, variance)


@pytest.mark.parametrize(("base", "unbounded"), [("a", [2]), ("b", [0, 1])])
def test_a_level_without_claims_has_no_finite_interval(base, unbounded, tmp_path):
    with pytest.warns(UserWarning, match="not finite"):
        model = GLZRegressor(terms=[Factor("z", base)]).fit(Z, [1, 2, 3, 0, 0, 0])
    table = rating_table(model)
    assert table.index[(table.lower == 0) & (table.upper == np.inf)].tolist() == unbounded
    check_exports(model, tmp_path, rows=Z)


def test_an_aliased_level_has_no_interval():
    with pytest.warns(UserWarning, match="aliased"):
        table = rating_table(GLZRegressor().fit(Z.assign(again=Z.z), N))
    assert table.upper.isna().tolist() == [False, False, False, False, True]


@pytest.mark.parametrize("unknown", ["base", "neutral"])
def test_unseen_levels_and_empty_bands_are_priced_as_by_predict(unknown, tmp_path):
    model = fit(
        terms=["area", SIZE, Interaction("area", "east")], alpha=0.01, handle_unknown=unknown
    )
    rows = X.head(50).assign(area=["new", "a"] * 25, size=25.0)
    check_exports(model, tmp_path, rows=rows)
    table = rating_table(model, rows).query("term == 'area'").set_index("level")
    assert table.exposure["(other)"] == pytest.approx(rows.years[::2].sum())


def test_what_predict_refuses_has_no_relativity():
    model = fit(terms=["area", SIZE])
    table = rating_table(model)
    assert table[table.relativity.isna()].level.tolist() == ["(20, inf)"]
    with pytest.raises(ValueError, match="not seen in fit: 'new'"):
        rating_table(model, X.assign(area="new"))


def test_new_rows_replace_points_and_exposure_but_not_the_base(tmp_path):
    model = fit(terms=[Spline("age"), SURFACE])
    rows = X.head(40).assign(age=np.linspace(10, 70.5, 40), east=np.linspace(0, 2, 40))
    check_exports(model, tmp_path, rows=rows, X=rows)
    table = rating_table(model, rows)
    assert table.relativity[0] == rating_table(model).relativity[0]
    np.testing.assert_allclose(table.groupby("term").exposure.sum(), rows.years.sum())
    many = X.sample(5000, replace=True, random_state=0)
    many = many.assign(
        age=many.age - np.linspace(0, 0.5, 5000), east=many.east + np.linspace(0, 0.1, 5000)
    )
    table = rating_table(model, many)
    ages = many.groupby(np.ceil(many.age)).years.sum()
    places = many.groupby([np.floor(many.east * 3 + 1e-9), "north"]).years.sum()
    np.testing.assert_allclose(table.exposure[1:], [*ages, *places])


def test_another_link_gives_additive_effects():
    model = fit(distribution="normal", terms=["area", "year", Spline("age")])
    table = rating_table(model)
    assert "relativity" not in table and table.level[0] == "predictor under the identity link"
    np.testing.assert_allclose(from_tidy(table, X, "effect"), model.predict_rate(X), atol=1e-10)


def test_searches_pipelines_and_arguments():
    model = GLZRegressor(terms=["z"])
    search = GridSearchCV(make_pipeline(FunctionTransformer(np.flip), model), {}, cv=2)
    plain = model.fit(Z, N, exposure=[1, 2] * 3, offset=np.ones(6))
    assert rating_table(plain).level[0] == "rate, before the offset"
    assert rating_table(plain, Z, exposure=2, sample_weight=3).exposure.tolist() == [36, 18, 18]
    with pytest.raises(ValueError, match="needs exposure= too"):
        rating_table(plain, Z)
    with pytest.raises(ValueError, match="needs a DoubleGLZRegressor"):
        rating_table(plain, predictor="dispersion")
    with pytest.raises(TypeError, match="fitted regression of skglz"):
        rating_table(search)
    upper = FunctionTransformer(lambda rows: rows.assign(z=rows.z.str.upper()))
    search = GridSearchCV(make_pipeline(upper, model), {}, cv=2).fit(X.assign(z=X.area), COUNT)
    table = rating_table(search, Z).set_index("level")
    assert table.exposure.to_dict() == {"rate": 6, "A": 3, "B": 3, "C": 0}


def test_a_relativity_beyond_floats_is_reported():
    model = GLZRegressor(terms=[Numeric(0)]).fit(np.c_[[0, 0, 0, 1, 1, 1]] * 1e-6, N)
    with pytest.warns(UserWarning, match="beyond the range of floats"):
        assert 1 < rating_table(model).relativity[0] < 5


def test_odd_names_stay_text(tmp_path):
    names = ["=a/b:[c]*?" + "x" * 40, "=a/b:[c]*?" + "x" * 41, "base", "history", "''", "a\x01"]
    rows = X[["odd", "area", "age", "year", "east", "north"]].set_axis(names, axis=1)
    model = GLZRegressor().fit(rows, COUNT)
    export_rating_tables(model, tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert len({name.lower() for name in book.sheetnames} - {"history"}) == 7
    assert max(map(len, book.sheetnames)) <= 31
    cells = book.worksheets[1]["A"]
    assert [cell.value for cell in cells] == [names[0], *sorted(ODD)]
    assert {cell.data_type for cell in cells} == {"s"}
    export_rating_tables(model, tmp_path / "t.csv")
    text = (tmp_path / "t.csv").read_text(encoding="utf-8")
    assert text.startswith("\ufeff") and '"=' not in text and '"@' not in text
    assert all(f',"{level}",' in text for level in ("'=1+1", "01", "-5", "''q", "<b>"))
    export_rating_tables(model, tmp_path / "t.csv", escape=False)
    assert ',"=1+1",' in (tmp_path / "t.csv").read_text(encoding="utf-8")


def test_a_failed_export_damages_nothing(tmp_path, monkeypatch):
    model, path = GLZRegressor().fit(Z, N), tmp_path / "t.xlsx"
    path.write_text("last year")

    def fail(self, target):
        target.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(openpyxl.Workbook, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        export_rating_tables(model, path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"skglz\[excel\]"):
        export_rating_tables(model, path)
    with pytest.raises(ValueError, match="must end in"):
        export_rating_tables(model, tmp_path / "t.xls")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "last year"


@pytest.mark.parametrize("name", ["spline by factor", "two splines"])
def test_a_table_that_is_built_in_slices_is_the_same(name, monkeypatch):
    model = fit(**TERMS[name])
    whole = rating_table(model)
    monkeypatch.setattr("skglz.pricing._tables.model_part._MAX_ENTRIES_AT_ONCE", 200)
    pd.testing.assert_frame_equal(rating_table(model), whole, rtol=1e-11)
