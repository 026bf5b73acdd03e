"""Every filled cell of a triangle's file is used, understood, or named in a message."""

import datetime as dt
import io
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skglz.reserving import mack, read_triangle, to_cells
from tests.io.workbooks import workbook
from tests.reserving.sheets import (
    LAGS,
    PAID,
    PREMIUMS,
    YEARS,
    C,
    changed,
    flipped,
    in_workbook,
    paid,
    rows,
    text,
)
from tests.reserving.triangles import RESERVE

CELLS = [
    [x, lag, y] for x, row in zip(YEARS, C, strict=True) for lag, y in zip(LAGS, row, strict=False)
]
LONG = [["Origin", "Lag", "Paid"], *CELLS]


def with_column(table, position, cells):
    columns = flipped(table)
    columns.insert(position, cells)
    return flipped(columns)


@pytest.mark.parametrize(
    ("table", "named", "cure"),
    [
        ([*rows(), [], [], ["Large loss", 500]], "B8 ", {"cells": "A1:E5"}),
        ([*rows(), ["Total", 4600, 5100, 3900, 1900], [2023.5, 7]], "A7:B7", {"cells": "A1:E5"}),
        ([["Scale", 1000], [], *rows()], "B1 ", {"cells": "A3:E7"}),
        (with_column(rows(), 0, ["Claims", 31, 57, 44, 29]), "A2:A5", {"cells": "B1:F5"}),
        (with_column(rows(), 5, ["Claims", 31, 57, 44, 29]), "F1 holds", {"cells": "A1:E5"}),
        (with_column(rows(), 5, ["Unit", "EUR", "EUR", "USD", "USD"]), "F1 ", {"cells": "A1:E5"}),
        ([*LONG, [None, None, 500]], "C12 ", {"cells": "A1:C11"}),
        ([*LONG, [2019, "Ultimate", 1950]], "A12.*C12", {"cells": "A1:C11"}),
        (with_column(LONG, 3, ["Kind", *["Actual"] * 9, "Plan"]), "D1 ", {"cells": "A1:C11"}),
    ],
)
def test_what_is_left_out_is_named(table, named, cure):
    with pytest.warns(UserWarning, match=named):
        assert paid(text(table)) == PAID
    assert paid(text(table), **cure) == PAID


@pytest.mark.parametrize(
    "table",
    [
        [["Valuation date", dt.date(2022, 12, 31)], ["Amounts in £000"], [], *rows()],
        [*rows(), [], ["Selected LDF", 1.55, 1.15, 1.06], ["Source: ledger 4711"]],
        with_column(rows(), 5, ["Ultimate", 1900, 2217, 2057, 2434]),
        with_column(rows(), 5, ["Comment", "closed", None, "one large loss"]),
        with_column(rows(), 0, ["Line", *["Motor"] * 4]),
        with_column(rows(), 0, ["No.", 1, 2, 3, 4]),
        with_column(LONG, 0, [None, 7, 3, 12, 4, 5, 1, 0, 9, 8, 20]),
    ],
)
def test_what_is_understood_does_not_warn(table):
    assert paid(in_workbook(table)) == PAID


def test_figures_on_another_sheet_are_named():
    data = workbook(Paid=rows(), Late=[["Year", "Amount"], [2022, 450]])
    with pytest.warns(UserWarning, match="A2:B2 .* on sheet 'Late'.*sheet="):
        assert paid(data) == PAID
    assert paid(data, sheet="Paid") == PAID


@pytest.mark.parametrize("cell", ["B1", "E1", "A2", "A5"])
def test_a_step_of_the_triangle_under_an_unknown_heading_is_refused(cell):
    with pytest.raises(ValueError, match=f"{cell} holds 'Initial'.*label it.*pandas.*to_cells"):
        paid(text(changed(rows(), **{cell: "Initial"})))


def test_a_column_that_is_headed_as_a_note_is_left_out():
    table = with_column(rows(), 1, ["Initial", 5, 9, 2, 7])
    with pytest.warns(UserWarning, match="B1 holds 'Initial'.*head it 'Note'"):
        paid(text(table))
    assert paid(text(changed(table, B1="Note"))) == PAID


def test_an_ultimate_that_is_the_last_lag_is_named():
    with pytest.warns(UserWarning, match="E1 holds 'Ultimate', so its column is left out"):
        paid(text(changed(rows(), E1="Ultimate")))


def test_labels_that_give_way_to_an_inserted_column_are_named():
    table = flipped(rows(lags=["At end of year", "1 year later", "2 years later", "3 years later"]))
    with pytest.warns(UserWarning, match="A2 holds .* labels that is not used.* B2"):
        paid(text(with_column(table, 1, ["Note", 2040, 2039, 2038, 2037])))


def test_amounts_are_not_taken_for_labels():
    table = [
        ["Jahr", 2021, 2022, 2023, 2024],
        ["Im Anfalljahr", 100, 110, 120, 130],
        ["Ein Jahr danach", 150, 168, 178],
        ["Zwei Jahre danach", 175, 195],
        ["Drei Jahre danach", 180],
    ]
    for either in (table, flipped(table)):
        with pytest.raises(ValueError, match="pandas"):
            paid(text(either))


def test_two_columns_with_the_usual_names_must_agree():
    table = with_column(LONG, 0, ["Underwriting year", *[2019, 2020] * 5])
    frame = pd.read_csv(io.BytesIO(text(table)))
    with pytest.raises(ValueError, match="'Underwriting year', 'Origin'.*origin="):
        paid(text(table))
    with pytest.raises(ValueError, match="'Underwriting year', 'Origin'.*origin="):
        to_cells(frame, cumulative=True, value="Paid")
    assert paid(text(table), origin="Origin") == PAID
    agreeing = with_column(LONG, 1, ["Development year", *(x + k // 12 - 1 for x, k, _ in CELLS)])
    assert paid(text(agreeing)) == PAID


def test_amounts_as_text_do_not_give_way_to_another_column():
    frame = pd.DataFrame(CELLS, columns=["origin", "lag", "paid"])
    frame = frame.assign(paid=frame["paid"].map("{:,}".format), claims=3)
    with pytest.raises(ValueError, match="value="):
        to_cells(frame, cumulative=True)


# Changes that a person might make to a file

TABLES = [
    rows(),
    rows([1, 2, 3, 4], [0, 1, 2, 3], "Origin \\ Lag"),
    rows(lags=["N", "N+1", "N+2", "N+3"]),
    rows(["2021Q3", "2021Q4", "2022Q1", "2022Q2"], [3, 6, 9, 12], None),
    flipped(rows(lags=["At end of year", "One year later", "Two years later", "3 years later"])),
    flipped(rows()),
    with_column(rows(), 1, ["Premium", *PREMIUMS]),
    LONG,
]
#: None of these is the label of a further origin or lag, which would rightly change the reserve.
HEADINGS = st.sampled_from(
    [None, "Total", "Note", "Ultimate", "Premium", "Prior", "No.", "Year", "Age", "AY", "Paid", "x"]
)
FILLINGS = st.one_of(
    st.lists(st.integers(3000, 9000) | st.sampled_from([None, "see note", 1.25]), max_size=11),
    st.builds(range, st.sampled_from([0, 1, 100, 2001]), st.just(2100), st.sampled_from([1, 10])),
    st.builds(range, st.sampled_from([11, 2040]), st.just(0), st.just(-1)),
)


@st.composite
def with_inserted_line(draw, table):
    is_column = draw(st.booleans())
    lines = flipped(table) if is_column else list(table)
    line = [draw(HEADINGS), *draw(FILLINGS)][: max(map(len, lines))]
    lines.insert(draw(st.integers(0, len(lines))), line)
    return flipped(lines) if is_column else lines


@st.composite
def reordered(draw, table):
    header, *body = table
    columns = flipped([header, *draw(st.permutations(body))])
    return flipped(draw(st.permutations(columns)))


def assert_same_reserve_or_message(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        try:
            cells = read_triangle(data, cumulative=True)
        except (ValueError, UserWarning):
            return
        warnings.simplefilter("ignore", UserWarning)
        assert mack(*cells).loc["total", "reserve"] == pytest.approx(10 * RESERVE)


@pytest.mark.parametrize("table", TABLES)
def test_the_tables_to_be_changed_are_read_in_silence(table):
    assert paid(text(table)) == PAID


@settings(max_examples=100)
@given(st.sampled_from(TABLES).flatmap(with_inserted_line))
def test_no_inserted_row_or_column_changes_the_reserve_in_silence(table):
    assert_same_reserve_or_message(text(table))


@settings(max_examples=40)
@given(st.sampled_from(TABLES).flatmap(reordered))
def test_no_reordering_changes_the_reserve_in_silence(table):
    assert_same_reserve_or_message(text(table))


@settings(max_examples=20)
@given(st.sampled_from(TABLES), st.data(), st.sampled_from([(), ["Paid"], ["New"]]), st.booleans())
def test_no_inserted_sheet_changes_the_reserve_in_silence(table, data, hidden, comes_first):
    doubled = rows(amounts=[[2 * x for x in row] for row in C])
    new = data.draw(st.sampled_from([doubled, [["Read me"]]]).flatmap(with_inserted_line))
    sheets = {"New": new, "Paid": table} if comes_first else {"Paid": table, "New": new}
    assert_same_reserve_or_message(workbook(hidden=hidden, **sheets))
