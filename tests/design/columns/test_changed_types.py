"""A column that is read in another way at prediction than in the fit."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose

from skglz import GLZRegressor, MinimumBiasRegressor
from skglz._design._terms.factor import LevelAxis
from skglz.pricing import Tariff
from skglz.terms import Credibility, Factor, Interaction

CODES = ["01067", "04109", "10115"]
DATES = pd.to_datetime(["2024-01-01", "2024-02-01"])
ROWS = pd.DataFrame({"z": CODES * 4, "sex": list("ffffffmmmmmm")})
COUNTS = [2, 9, 4, 3, 8, 5, 1, 7, 4, 2, 9, 3]


def column(values):
    return pd.DataFrame({"z": values})


def fitted(levels, **options):
    """A model in which the levels have the rates 2, 3 and so on."""
    counts = np.tile(np.arange(2, 2 + len(levels)), 2)
    return GLZRegressor(terms=[Factor("z", **options)]).fit(column([*levels] * 2), counts)


@pytest.mark.parametrize(
    "term",
    [
        Credibility("z", variance=0.5),
        Factor("z", unknown="base"),
        Factor("z", groups={"east": CODES[:2]}, unknown="base"),
        Interaction("z", "sex"),
        Interaction("z", "sex", shrink=True, variance=0.5),
    ],
)
def test_lost_zeros_are_named_by_every_term_and_the_cure_works(term):
    model = GLZRegressor(terms=[term], handle_unknown="base").fit(ROWS, COUNTS)
    for rater in (model, Tariff.from_model(model)):
        for lost in (ROWS.z.astype(int), ROWS.z.str.lstrip("0"), ROWS.z.astype(float).astype(str)):
            with pytest.warns(UserWarning, match=r"lost their leading zeros.*str.zfill\(5\)"):
                rater.predict(ROWS.assign(z=lost))
            cured = lost.astype(float).astype("Int64").astype("string").str.zfill(5)
            assert_allclose(rater.predict(ROWS.assign(z=cured)), model.predict(ROWS))


@pytest.mark.parametrize(
    ("levels", "values", "cause"),
    [
        (CODES, [1067, 10115], "lost their leading zeros: 1067 for '01067'"),
        ([1067, 4109], ["01067"], "gained leading zeros"),
        (["1067", "2A"], ["1067.0"], r"gained a trailing '\.0'"),
        (["1.0", "2.0"], [1.0], "only in zeros or digits"),
        ([0.1, 0.3], [0.1 + 0.2], "Round the column"),
        ([0.5, 1000], ["0,5"], "only in zeros or digits"),
        ([123456789, 123456790], np.float32([123456789]), "too few digits"),
        ([2**60 + 1, 7], [float(2**60)], "too few digits"),
        (DATES, ["01/02/2024"], "known dates in another form"),
        (DATES, [20240201], "known dates in another form"),
        (DATES, DATES.tz_localize("UTC"), "known dates in another form"),
        (["1.1.2024", "1.2.2024"], DATES, "known dates in another form"),
        (DATES, ["Jan 2024"], "changed its type"),
        (DATES, [45292], "changed its type"),
        (["Jan", "Feb"], DATES, "changed its type"),
        (["north", "south"], [1, 2], "changed its type"),
        ([1, 2], ["north"], "changed its type"),
        ([True, False], ["Y", "N"], "changed its type"),
        ([True, False], ["TRUE"], "only in case"),
    ],
)
def test_a_warning_and_an_error_name_the_same_cause(levels, values, cause):
    lenient = fitted(levels, unknown="base")
    for rater in (lenient, Tariff.from_model(lenient)):
        with pytest.warns(UserWarning, match=cause):
            rater.predict(column(values))
    strict = fitted(levels)
    for rater in (strict, Tariff.from_model(strict)):
        with pytest.raises(ValueError, match=cause):
            rater.predict(column(values))


@pytest.mark.parametrize(
    ("levels", "values"),
    [
        (CODES, ["09999"]),
        ([1, 75], [2, 10, 750]),
        (["1", "75"], ["2A"]),
        ([0.1, 0.3], [0.2]),
        ([2**60 + 1, 7], [2**60 + 2]),
        (DATES, DATES + pd.Timedelta(days=3)),
        (DATES + pd.Timedelta(hours=9), DATES + pd.Timedelta(hours=10)),
    ],
)
def test_a_level_that_is_simply_new_gives_no_warning(levels, values):
    model = fitted(levels, unknown="base", base=levels[1])
    for rater in (model, Tariff.from_model(model)):
        assert_allclose(rater.predict(column(values)), 3)


def test_a_model_warns_of_another_type_whether_or_not_the_levels_are_found():
    model = fitted([7, 8], unknown="base")
    with pytest.warns(UserWarning, match="priced as those levels"):
        assert_allclose(model.predict(column(["8", "7"])), [3, 2])
    with pytest.warns(UserWarning, match="changed its type"):
        model.predict(column(["9"]))


def test_a_number_that_could_be_either_of_two_codes_gives_a_warning():
    with_twins = fitted(["01", "1"])
    for rater in (with_twins, Tariff.from_model(with_twins)):
        with pytest.warns(UserWarning, match="may have lost their leading zeros"):
            assert_allclose(rater.predict(column([1])), 3)


def test_missing_values_that_became_text_give_a_warning():
    model = fitted(["a", None], missing="level", unknown="base")
    with pytest.warns(UserWarning, match="missing values as the text 'nan'"):
        model.predict(column(["a", "nan"]))


def test_groups_and_the_minimum_bias_plan_name_lost_zeros():
    numbers = ROWS.assign(z=ROWS.z.astype(int))
    with pytest.warns(UserWarning, match="lost their leading zeros"):
        GLZRegressor(terms=[Factor("z", groups={"east": CODES[:2]})]).fit(numbers, COUNTS)
    with pytest.raises(ValueError, match="lost their leading zeros"):
        MinimumBiasRegressor().fit(ROWS, COUNTS).predict(numbers)


def test_a_parent_in_another_type_has_not_moved():
    rows = ROWS.assign(month=DATES[[0, 0, 1] * 4])
    terms = [Factor("month"), Credibility("z", within="month", variance=0.5)]
    model = GLZRegressor(terms=terms).fit(rows, COUNTS)
    as_dates = rows.assign(month=[dt.date(2024, x.month, 1) for x in rows.month])
    assert_allclose(model.predict(as_dates), model.predict(rows))


@pytest.mark.parametrize("dtype", [pl.Int128, pl.Int64, pl.Decimal(38, 0)])
def test_long_codes_keep_their_last_digits(dtype):
    codes = [2**62 + 1, 2**62 + 2, None]
    rows = pl.DataFrame({"z": pl.Series(codes * 2).cast(dtype)})
    model = GLZRegressor(terms=[Factor("z", missing="level")]).fit(rows, [1, 2, 3] * 2)
    assert_allclose(model.predict(column([Decimal(x) for x in codes[:2]])), [1, 2])


def test_the_work_of_a_tariff_does_not_grow_with_the_square_of_the_levels(monkeypatch):
    comparisons = []

    class Levels(list):
        def __contains__(self, level):
            comparisons.append(len(self))
            return super().__contains__(level)

    of = LevelAxis.of
    monkeypatch.setattr(LevelAxis, "of", lambda term, x, *rest: of(term, Levels(x), *rest))
    model = GLZRegressor(terms=[Credibility("z", variance=0.5)])
    Tariff.from_model(model.fit(column(range(500)), np.arange(500) % 3))
    assert 0 < sum(comparisons) < 10 * 500


def test_a_column_that_arrow_holds_in_runs_is_read_as_any_other():
    plain = pa.table({"x": [1.0, 1.0, 2.0, 4.0], "z": [7, 7, 8, 7]})
    in_runs = pa.table({name: pc.run_end_encode(plain[name]) for name in plain.column_names})
    model = GLZRegressor(terms=["x", Factor("z")]).fit(in_runs, [1, 3, 5, 4])
    assert_allclose(model.predict(plain), [2, 2, 5, 4])


def test_the_advice_on_missing_values_and_names_of_columns_can_be_followed():
    with pytest.raises(ValueError, match="a level such as 'unknown'"):
        MinimumBiasRegressor().fit(column(["a", "b", None]), [1, 2, 3])
    with pytest.raises(ValueError, match=r"Pass the column itself, as in y=X\['n'\]"):
        GLZRegressor().fit(ROWS, "n")
