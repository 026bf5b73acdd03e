"""Typed levels that look like numbers or bands price numbers, and still price their own text."""

import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz.pricing import Tariff
from tests.pricing.tariffs.books import csv_file, workbook
from tests.pricing.tariffs.cases import typed


def three_levels(folder, levels, relativities=("0.5", "0.75", "1.5"), other="x;(other);1"):
    lines = [f"x;{level};{x}" for level, x in zip(levels, relativities, strict=True)]
    return typed(folder, "\n".join([*lines, other]))


def prices(tariff, values):
    return tariff.predict(pd.DataFrame({"x": values})).tolist()


@pytest.mark.parametrize(
    ("levels", "numbers"),
    [
        (["0.50", "0.75", "1.50"], [0.5, 0.75, 1.5]),
        (["0,5", "0,75", "1,5"], [0.5, 0.75, 1.5]),
        (["500", "1,000", "2,500"], [500, 1000, 2500]),
        (["£250", "£500", "£1,000"], [250, 500, 1000]),
        (["250 EUR", "1 000 EUR", "2k EUR"], [250, 1000, 2000]),
        (["1 year", "2 years", "3 years"], [1, 2, 3]),
        (["18-24 years", "25-64 years", "65-80 years"], [24, 25, 80]),
        (["0-10k", "11k-20k", "21-50k"], [10_000, 11_000, 21_000]),
        (["£0 to £0.5m", "over £0.5m up to £1m", "over £1m up to £2m"], [5e5, 1e6, 1.5e6]),
        (["1-2", "5-6", "8"], [1, 6, 8]),
    ],
)
def test_numbers_and_their_spellings_are_priced(levels, numbers, tmp_path):
    tariff = three_levels(tmp_path, levels)
    assert prices(tariff, [*numbers, 9e9]) == [50, 75, 150, 100]
    assert prices(tariff, levels) == [50, 75, 150]


@pytest.mark.parametrize(
    ("levels", "numbers"),
    [
        (["500", "1.000", "2.500"], [500, 1000, 2500]),
        (["<1.000", "1.000 to under 2.000", "2.000+"], [999, 1000, 2000]),
    ],
)
def test_spellings_and_decimal_commas_outlast_files_and_pickles(levels, numbers, tmp_path):
    tariff = three_levels(tmp_path, levels, ("0,5", "0,75", "1,5"), other="")
    copies = [pickle.loads(pickle.dumps(tariff)), Tariff.from_tables(100, tariff.tables)]
    for suffix in ("csv", "json", "xlsx"):
        tariff.write(tmp_path / f"written.{suffix}")
        copies.append(Tariff.read(tmp_path / f"written.{suffix}"))
    for copy in copies:
        assert copy == tariff
        assert prices(copy, numbers) == prices(copy, levels) == [50, 75, 150]


def test_a_shared_end_belongs_to_the_upper_band(tmp_path):
    with pytest.warns(UserWarning, match="'10k-20k' begins where '0-10k' ends"):
        tariff = three_levels(tmp_path, ["0-10k", "10k-20k", "20k+"])
    assert prices(tariff, [9999, 10_000, 20_000, -1]) == [50, 75, 150, 100]
    tariff.write(tmp_path / "written.csv")
    assert Tariff.read(tmp_path / "written.csv") == tariff


def test_a_value_between_adjoining_bands_is_not_other(tmp_path):
    tariff = three_levels(tmp_path, ["0-10k", "11k-20k", "21k+"])
    with pytest.raises(ValueError, match="no line for 10500"):
        prices(tariff, [10_500])


@pytest.mark.parametrize(
    "levels",
    [
        ["0-6 months", "1-2 years", "3+ years"],
        ["0-6m", "7-12m", "13m+"],
        ["18-24 lustra", "25-64 lustra", "65+ lustra"],
        ["0-15 years", "10-20 years", "21+ years"],
        ["10%", "20%", "30%"],
        ["1.1", "1.10", "1.20"],
        ["0", "1+", "unknown"],
    ],
)
def test_what_cannot_be_read_as_numbers_is_warned_of(levels, tmp_path):
    with pytest.warns(UserWarning, match="looks like a number or a band.* priced as .other."):
        assert prices(three_levels(tmp_path, levels), levels) == [50, 75, 150]


@pytest.mark.parametrize(
    "levels",
    [
        ["01", "02", "10"],
        ["1A", "1K", "2E1"],
        ["2WD", "4WD", "4x4"],
        ["3 Series", "5 Series", "INF"],
    ],
)
def test_codes_stay_as_they_are(levels, tmp_path):
    assert three_levels(tmp_path, levels).tables["x"].index.tolist() == [*levels, "(other)"]


def test_a_number_shown_with_zeros_is_both(tmp_path):
    rows = [["x", "Relativity"], [1, 0.5], [2, 0.75], ["(other)", 1], ["Base rate", 100]]
    tariff = Tariff.read(workbook(tmp_path, {"Zones": rows}, {"A2": "00", "A3": "00"}))
    assert prices(tariff, [1, 2, 3]) == prices(tariff, ["01", "02", "03"]) == [50, 75, 100]


def test_a_doubtful_mark_is_asked_for(tmp_path):
    rows = [
        ["x", "Relativity"],
        ["1,250", 0.5],
        ["2,500", 0.75],
        ["(other)", 1],
        ["Base rate", 100],
    ]
    path = workbook(tmp_path, {"Excess": rows})
    with pytest.warns(UserWarning, match="looks like a number"):
        Tariff.read(path)
    assert prices(Tariff.read(path, decimal="."), [1250, 2500]) == [50, 75]


def test_a_relativity_per_unit_reads_grouped_numbers(tmp_path):
    tariff = typed(tmp_path, "x;per 1,000 above 5,000;1.1")
    assert_allclose(prices(tariff, [5000, 7000]), [100, 121])


@pytest.mark.parametrize(
    "levels", [["£250", "£500", "£1,000"], ["2 doors", "3 doors", "5 doors"], ["0.50", "1.0", "2"]]
)
def test_levels_keep_their_typed_names(levels, tmp_path):
    assert three_levels(tmp_path, levels).tables["x"].index.tolist() == [*levels, "(other)"]


def test_the_same_number_with_another_unit_is_another_level(tmp_path):
    levels = ["2 doors", "2 seats", "4 doors"]
    assert prices(three_levels(tmp_path, levels, other=""), levels) == [50, 75, 150]


def test_two_tables_of_a_column_may_spell_a_number_differently(tmp_path):
    tables = {"x": {"£250": 0.5}, "x:y": {(250, "a"): 3}, "y:x": {("a", "250 GBP"): 5}}
    tariff = Tariff.from_tables(100, tables)
    tariff.write(tmp_path / "written.csv")
    for copy in (tariff, Tariff.read(tmp_path / "written.csv")):
        assert copy == tariff
        assert copy.predict(pd.DataFrame({"x": [250], "y": "a"})).tolist() == [750]


def test_thousands_that_are_read_as_decimals_are_warned_of(tmp_path):
    text = "Base rate,100 / x,Relativity / <1.500,0.5 / 1.500+,2"
    with pytest.warns(UserWarning, match="'1.500' is read as 1.5.* pass decimal='.'"):
        Tariff.read(csv_file(tmp_path, text))
    assert prices(Tariff.read(csv_file(tmp_path, text), decimal="."), [1.4, 1.5]) == [50, 200]


def test_months_and_financial_years_are_names(tmp_path):
    levels = ["2019-20", "2020-21", "2024-01"]
    assert prices(three_levels(tmp_path, levels), levels) == [50, 75, 150]


@pytest.mark.parametrize(
    ("number", "number_format", "values"),
    [
        (3, '0"+"', [3, 7]),
        (3, '">="0', [3, 7]),
        (3, '0" doors"', [3, "3 doors"]),
        (0.25, "0%", [0.25, "25%"]),
        (12345, "00-000", [12345]),
        (3000, '#,##0,"k"', [3000]),
    ],
)
def test_a_level_means_what_its_format_shows(number, number_format, values, tmp_path):
    rows = [["x", "Relativity"], [0, 1], [number, 2], ["(other)", 1], ["Base rate", 100]]
    tariff = Tariff.read(workbook(tmp_path, {"Motor": rows}, {"A3": number_format}))
    assert [prices(tariff, [value]) for value in values] == [[200]] * len(values)
