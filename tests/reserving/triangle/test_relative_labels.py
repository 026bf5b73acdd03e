"""Lags that count from the origin, and dates that start periods."""

import io

import pandas as pd
import pytest

from skglz.reserving import from_transactions, mack, read_triangle, to_cells
from tests.reserving.sheets import PAID, YEARS, C, flipped, in_workbook, paid, rows, text

SPELLINGS = [
    ["N", "N+1", "N+2", "N+3"],
    ["t", "t + 1", "t + 2", "t + 3"],
    ["Year", "+1", "+2", "+3"],
    ["Year", "Year+1", "Year+2", "Year+3"],
    ["Same year", 1, 2, 3],
    ["Same year", 2, 3, 4],
    ["At end of accident year", "1 year later", "2 years later", "3 years later"],
    ["- at end of year:", "- One year later", "- Two years later", "- Three years later"],
    ["End of underwriting year", "After 12 months", "After 24 months", "After 36 months"],
]
ANNUAL_REPORT = """Accident year,2021,2022,2023,2024
At end of accident year,100,110,120,130
1 year later,150,168,178,
2 years later,175,195,,
3 years later,180,,,
"""


def reserve(cells):
    return mack(*cells).loc["total", "reserve"]


@pytest.mark.parametrize("lags", SPELLINGS, ids=lambda lags: f"{lags[0]}, {lags[1]}")
def test_lags_that_count_from_the_origin(lags):
    table = rows(lags=lags)
    assert paid(text(table)) == paid(in_workbook(flipped(table))) == PAID
    assert paid(text([[row[0], *row[:0:-1]] for row in table])) == PAID
    frame = pd.read_csv(io.BytesIO(text(table)))
    assert to_cells(frame, cumulative=True)[1].tolist() == PAID
    long = [[x, lags[j], y] for x, row in zip(YEARS, C, strict=True) for j, y in enumerate(row)]
    assert paid(text([["Origin", "Lag", "Paid"], *long])) == PAID


@pytest.mark.parametrize("lags", ["N,N+1,N+2", "Same year,1,2", "Year,+1,+2", "AY,AY+1,AY+2"])
def test_the_reserve_of_a_small_file(lags):
    file = io.StringIO(f"AY,{lags}\n2022,100,150,175\n2023,110,168\n2024,120")
    assert reserve(read_triangle(file, cumulative=True)) == pytest.approx(120)


@pytest.mark.parametrize("origins", [YEARS, ["2021Q1", "2021Q2", "2021Q3", "2021Q4"]])
def test_a_year_that_heads_the_origins_is_no_lag(origins):
    data = text(rows(origins, ["+1", "+2", "+3", "+4"], "Year"))
    assert paid(data) == PAID
    assert to_cells(pd.read_csv(io.BytesIO(data)), cumulative=True)[1].tolist() == PAID


def test_amounts_with_a_plus_sign_are_no_lags():
    table = rows(
        [2021, 2022, 2023], ["Same year", 1, 2], amounts=[["+1", "+2", "+3"], ["+2", "+1"], ["+3"]]
    )
    y = read_triangle(text(table), cumulative=True)[1]
    assert y.tolist() == [1, 1, 1, 2, -1, 3]


def test_the_table_of_an_annual_report():
    expected = 195 * 180 / 175 + (178 + 130 * 496 / 330) * 370 / 318 * 180 / 175 - 195 - 178 - 130
    footer = "Current estimate of claims,180,201,213,234\nPaid to date,180,195,178,130\n"
    for content in (ANNUAL_REPORT, ANNUAL_REPORT + footer):
        assert reserve(read_triangle(io.StringIO(content), True)) == pytest.approx(expected)
    frame = pd.read_csv(io.StringIO(ANNUAL_REPORT), index_col=0)
    with pytest.raises(ValueError, match="those of lags. Transpose"):
        to_cells(frame, cumulative=True)
    assert reserve(to_cells(frame.T, cumulative=True)) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["01/{month:02}/{year}", "{month}/1/{year}"])
@pytest.mark.parametrize(("step", "first"), [(3, 0), (3, 6), (6, 0), (1, 10)])
def test_dates_that_start_periods_need_no_dayfirst(form, step, first):
    starts = [pd.Timestamp(2024, 1, 1) + pd.DateOffset(months=first + step * k) for k in range(4)]
    labels = [form.format(month=start.month, year=start.year) for start in starts]
    X, y = read_triangle(text(rows(labels, [0, 1, 2, 3])), cumulative=True)
    assert X["origin"].unique().tolist() == starts
    assert y.tolist() == PAID


def test_a_question_about_dayfirst_gives_both_readings():
    dates = ["01/01/2024", "01/04/2024", "01/07/2024"]
    readings = "True gives .*2024-04-01, 2024-07-01, and .*False gives .*2024-01-04, 2024-01-07"
    with pytest.raises(ValueError, match=readings):
        to_cells(pd.DataFrame([[1, 2], [1, 2], [1, None]], dates), cumulative=True)
    ledger = pd.DataFrame({"origin": dates, "paid": dates, "amount": 1})
    with pytest.raises(ValueError, match=readings):
        from_transactions(ledger, origin="origin", paid="paid", amount="amount")
