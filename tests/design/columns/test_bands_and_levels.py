"""Where bands are cut, what levels and terms are called, and how large a term may be."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import FrequencySeverityRegressor, GLZRegressor
from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._design._columns.learning import learn, together
from skglz._design._columns.levels import learn_levels
from skglz.pricing import actual_vs_expected, rating_table
from skglz.terms import Bins, Factor, Interaction, Spline, Surface


def fit(x, term, y=None, **arguments):
    y = np.ones(len(x)) if y is None else y
    return GLZRegressor(terms=[term]).fit(pd.DataFrame({"x": x}), y, **arguments)


def lines(model):
    return rating_table(model).iloc[1:]


def test_a_heavy_last_value_is_a_band_of_its_own():
    model = fit([0] * 4 + [1] * 6, Bins("x", 2), [4] * 4 + [1] * 6)
    assert_allclose(model.predict(pd.DataFrame({"x": [0, 1]})), [4, 1])


def test_the_other_values_share_the_bands_that_a_heavy_one_leaves():
    table = lines(fit(np.r_[np.zeros(270), 1:31], Bins("x", 4)))
    assert list(table.exposure) == [270, 10, 10, 10]


@pytest.mark.parametrize("seed", range(25))
def test_as_many_bands_as_asked_and_possible_at_the_edges_shown(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(2, 60)) * 10.0 ** rng.integers(-8, 8)
    x = np.r_[rng.choice(values, 200), rng.choice([-1e12, 0, 1e12], seed % 3)]
    weight, n = rng.lognormal(0, seed % 5, len(x)), int(rng.integers(2, 30))
    table = lines(fit(x, Bins("x", n), sample_weight=weight))
    assert len(table) == min(n, len(set(x)))
    shown = [float(label[:-1].split(", ")[1]) for label in table.level]
    assert shown == list(table.value)
    assert_allclose(table.exposure, np.bincount(np.searchsorted(shown, x), weight))


@pytest.mark.parametrize("far", [-999, -1e15])
def test_a_far_value_does_not_hide_the_others(far):
    x = np.r_[far, np.arange(1, 41) / 100]
    model = fit(x, Bins("x", 4))
    assert list(lines(model).value) == [0.1, 0.2, 0.3, np.inf]
    table = actual_vs_expected(model, pd.DataFrame({"x": x}), np.ones(41), "x", bins=4)
    assert list(table.exposure) == [11, 10, 10, 10]
    with pytest.warns(UserWarning, match="far from its other values"):
        assert list(lines(fit(x, Spline("x", smoothing=1))).value) == list(x)


def test_edges_are_short():
    table = lines(fit(np.arange(10) / 9, Bins("x", 5)))
    assert list(table.value) == [0.112, 0.334, 0.556, 0.778, np.inf]


def test_frequency_and_severity_share_bands_cut_by_exposure():
    X = pd.DataFrame({"x": np.arange(1, 9), "z": list("abababab")})
    count = np.array([1, 1, 1, 1, 1, 1, 9, 9])
    amount = count * np.array([10, 12, 11, 15, 20, 24, 25, 21])
    for terms in [Bins("x", 2)], [Interaction(Bins(0, 2), "z")]:
        model = FrequencySeverityRegressor(terms=terms)
        model.fit(X, amount, exposure=[3, 3, 1, 1, 1, 1, 1, 1], claim_count=count)
        assert set(lines(model).query("column == 'x'").value) == {2, np.inf}
        assert model.terms == terms


@pytest.mark.parametrize(
    ("cells", "quoted"),
    [
        (["20", "30", "40", "?"], r"'\?'"),
        (["20", "30", "40", "unknown"], "'unknown'"),
        (["1,5", "2,5"], "'1,5'"),
        (["0,5", "2"], "'0,5'"),
        (["950", "1 200"], "'1 200'"),
        (["$1,200.50", "$30"], r"'\$1,200.50'"),
        (["5%", "10%"], "'10%'"),
    ],
)
def test_numbers_as_text_warn_unless_a_factor_was_asked_for(cells, quoted):
    with pytest.warns(UserWarning, match=f"'x' looks like numbers.*{quoted}"):
        fit(cells, "x")
    assert len(fit(cells, Factor("x")).coef_) == len(cells) - 1
    assert len(fit(pd.Categorical(cells), "x").coef_) == len(cells) - 1


@pytest.mark.parametrize("cells", ["01 02 10 ?", "4 5 6", "0 1 2 3+", "19 2A 21", "B1 B2", "1 a b"])
def test_codes_are_levels_without_a_warning(cells):
    assert len(fit(cells.split(), "x").coef_) == cells.count(" ")


def test_the_row_labels_of_a_file_warn_unless_listed():
    X = pd.read_csv(io.StringIO(pd.DataFrame({"z": list("aabb")}).to_csv()))
    for name in "Unnamed: 0", "__index_level_0__":
        X.columns = [name, "z"]
        with pytest.warns(UserWarning, match=f"'{name}' looks like the row labels"):
            GLZRegressor().fit(X, [1, 2, 3, 4])
        GLZRegressor(terms=[name, "z"]).fit(X, [1, 2, 3, 4])


def test_two_terms_of_a_column_have_two_names():
    X, y = pd.DataFrame({"age": np.arange(20, 60)}), np.arange(40) % 7
    alone = GLZRegressor(terms=[Bins("age", 4)]).fit(X, y)
    both = GLZRegressor(terms=[Bins("age", 4), "age"]).fit(X, y)
    assert alone.edf_ == pytest.approx({"age": 3})
    assert both.edf_ == pytest.approx({"age": 1, "bins(age)": 3})
    assert list(both.coef_names_) == [*alone.coef_names_, "age"]
    assert list(lines(both).term) == ["bins(age)"] * 4 + ["age"]


def test_every_line_has_its_own_key():
    X = pd.DataFrame({"z": ["(other)", "(missing)", None] * 2, "age": range(6)})
    X["AGE"] = X.age**2
    terms = [Factor("z", missing="level"), "age", "AGE"]
    model = GLZRegressor(terms=terms, handle_unknown="base").fit(X, [1, 2, 3, 2, 4, 7])
    table = lines(model)
    assert list(table.level[:4]) == ["(missing)", "(other)", "((missing))", "((other))"]
    assert list(table.term[4:]) == ["age", "AGE"]


@pytest.mark.parametrize("copies", [1, 600])
def test_a_null_character_makes_another_level(copies):
    cells = pd.Series([a + b for a, b in [("ab", ""), ("ab", "\0")] * copies], dtype=object)
    with pytest.warns(UserWarning, match="kept apart"):
        model = fit(cells, "x", [1, 3] * copies)
    assert_allclose(model.predict(cells[:2].to_frame("x")), [1, 3])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Surface("x", "w", n_basis=200), "Surface of 'x', n_basis .* to 70"),
        (Spline("x", n_basis=10**9), "Spline of 'x', n_basis .* to 200"),
        (Bins("x", 10**8), r"bins of Bins\('x'\) .* to 100,?000"),
        (Bins("x", range(10**10)), r"edges of Bins\('x'\) .* to 100,?000"),
        (Interaction(Bins("x", 1000), Bins("w", 1000)), "limit is 250,000. The term 'x:w'"),
        (Interaction(Spline("x", n_basis=200), Spline("w", n_basis=200)), "limit is 5,000"),
        (Interaction(Spline("x"), Bins("w", 1000)), "limit is 5,000"),
    ],
)
def test_a_term_that_is_too_large_is_refused_by_name(term, message):
    X = pd.DataFrame({"x": np.arange(1000), "w": np.arange(1000)[::-1]})
    with pytest.raises(ValueError, match=message):
        GLZRegressor(terms=[term]).fit(X, np.ones(1000))


def test_a_table_that_is_too_long_is_refused_by_name():
    X = pd.DataFrame({"x": [0, 0, 1, 1], "w": [0, 1, 0, 1]})
    term = Interaction(Bins("x", range(3000)), Bins("w", range(3000)))
    with pytest.raises(ValueError, match="'x:w' would have 9,006,001 lines"):
        rating_table(GLZRegressor(terms=[term]).fit(X, [1, 2, 3, 4]))


@pytest.mark.parametrize("n", [300, 140_000])
def test_columns_that_are_tallied_together_have_their_own_exposure(n):
    rng = np.random.default_rng(0)
    sizes = [2] * 15 + [1, 127, 3, 200, 9000, 5]
    X = pd.DataFrame({f"x{j}": rng.integers(m, size=n).astype(float) for j, m in enumerate(sizes)})
    X.loc[::7, ["x3", "x16"]], weight = np.nan, rng.random(n)
    samples = Rows([Sample(weight, weight, frame=Frame(X))])
    found = learn(together(learn_levels(column, "level", "Credibility") for column in X), samples)
    for column, (levels, exposure) in zip(X, found, strict=True):
        expected = pd.Series(weight).groupby(X[column], dropna=False).sum()
        assert levels == [None if np.isnan(level) else level for level in expected.index]
        assert_allclose(exposure, expected, rtol=1e-11)
