"""Triangles in CSV files and workbooks as people keep them."""

import datetime as dt
import io
import random
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from skglz import ReserveRegressor, load, save
from skglz.reserving import read_triangle, to_cells, to_triangle
from tests.io.workbooks import edited, workbook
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
from tests.reserving.triangles import RESERVE, table_of

UNTIDY = [
    [None, "Motor, paid to 31/12/2022"],
    [],
    [None, "Accident", "Earned premium", "Development (months)", None, None, None, "Total"],
    [None, "year", None, *LAGS],
    [None, None, "£000", "£000", "£000"],
    *([None, x[0], p, *x[1:], 9] for x, p in zip(rows()[:0:-1], PREMIUMS[::-1], strict=True)),
    [None, "Total", 10200, 4600, 5100, 3900, 1900, 36],
    [None, "3-year", None, 1.5, 1.1, 1.05],
    [],
    [None, "Source: ledger 2022"],
]
BY_VALUATION = [[x, *[None] * k, *C[k]] for k, x in enumerate(YEARS)]
LONG = [[x, 12 * j + 12, y] for x, row in zip(YEARS, C, strict=True) for j, y in enumerate(row)]
FACTORS = [["AY", "12-24", "24-36"], [2019, 1.6, 1.125], [2020, 1.64, 1.17], [2021, 1.42]]
LAYOUTS = {
    "plain": rows(),
    "numbers on both sides": rows([1, 2, 3, 4], [1, 2, 3, 4], None),
    "a corner that says so": flipped(rows([1, 2, 3, 4], [1, 2, 3, 4], "Dev \\ Origin")),
    "transposed": flipped(rows()),
    "two rows of lags": [[None, 1, 2, 3, 4], *rows()],
    "an index column": [[k - 1 if k else None, *row] for k, row in enumerate(rows())],
    "origins last": [[*row[1:], row[0]] for row in rows()],
    "spacers": [x for row in rows() for x in ([row[0], None, *row[1:]], [])],
    "a header on each page": [*rows()[:3], rows()[0], *rows()[3:]],
    "a total without a label": [*rows(), [None, 4600, 5100, 3900, 1900]],
    "factors below": [*rows(), [], *FACTORS],
    "valuations": [["AY", "Dec-19", "Dec-20", "Dec-21", "Dec-22"], *BY_VALUATION],
    "valuations down": flipped([["AY", *(f"31/12/{x}" for x in YEARS)], *BY_VALUATION]),
    "years over quarters": [
        [None, 2019, None, 2020],
        *flipped(rows(["Q3", "Q4", "Q1", "Q2"], [3, 6, 9, 12])),
    ],
    "long": [["Paid"], ["Origin", "Lag", "Paid"], *LONG, ["Total", None, 15500], ["As of 2022"]],
    "long, with units": [["Origin", "Lag", "Paid"], [None, "months", "£000"], *LONG],
    "years in a title": [["From", 2019, None, "to", 2022], *rows()],
    "footnote marks": changed(rows(), A3="2020*", A4="2021 (a)", E1="48¹"),
    **{f"a future of {x}": rows(future=x) for x in ("-", "#N/A", "NA", "x")},
}


@pytest.mark.parametrize("write", [text, in_workbook])
@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, write):
    assert paid(write(LAYOUTS[name])) == PAID


@pytest.mark.parametrize("table", [UNTIDY, flipped(UNTIDY)], ids=["upright", "transposed"])
@pytest.mark.parametrize("write", [lambda x: text(x, ";"), in_workbook])
def test_an_untidy_table_gives_what_a_tidy_one_does(table, write, tmp_path):
    (path := tmp_path / "paid").write_bytes(write(table))
    tidy = table_of(C, YEARS, LAGS)
    X, y = read_triangle(path, cumulative=True)
    pd.testing.assert_frame_equal(X, to_cells(tidy, True, exposure=PREMIUMS)[0])
    assert y.tolist() == PAID
    assert "exposure" not in read_triangle(path, True, exposure=False)[0]


@pytest.mark.parametrize(
    ("origins", "lags", "months"),
    [
        (["Nov-20", "Dec-20", "Jan-21", "Feb-21"], [1, 2, 3, 4], [1, 2, 3, 4]),
        (["3Q20", "4Q20", "1Q21", "2Q21"], ["3m", "6m", "9m", "12m+"], [3, 6, 9, 12]),
        (["2H19", "1H20", "2H20", "1H21"], [6, 12, 18, 24], [6, 12, 18, 24]),
        (["FY2019/20", "FY2020/21", "FY2021/22", "FY2022/23"], [12, 24, 36, "48+"], LAGS),
        (["FY98/99", "FY99/00", "FY00/01", "FY01/02"], ["0-12", "12-24", "24-36", "36+"], LAGS),
        (["2009/10", "2010/11", "2011/12", "2012/13"], ["0-11", "12-23", "24-35", ">36"], LAGS),
        ([f"01/01/{x}" for x in YEARS], ["1-12", "13-24", "25-36", "37-48"], LAGS),
        ([dt.date(x, 12, 31) for x in YEARS], [12, 24, 36, "36+"], LAGS),
    ],
)
def test_labels(origins, lags, months):
    head, *body = rows(origins, lags)
    for data in (text([head, *body[::-1]]), in_workbook(flipped([head, *body]))):
        X, y = read_triangle(data, cumulative=True)
        assert (y.tolist(), X["lag"][:4].tolist()) == (PAID, months)


def test_a_model_of_a_file_is_fitted_and_stored(tmp_path):
    data = text(rows([f"FY{x}/{x - 1999}" for x in YEARS], ["0-12", "12-24", "24-36", "36+"]))
    save(ReserveRegressor().fit(*read_triangle(data, cumulative=True)), tmp_path / "model.skglz")
    reserves = load(tmp_path / "model.skglz").reserves_["reserve"]
    assert (reserves["FY2019/20"], reserves["total"]) == pytest.approx((0, 10 * RESERVE))


def written(form):
    return rows(amounts=[[form(x) for x in row] for row in C])


def test_amounts_as_text():
    assert paid(text(written(lambda x: f'"${x:,}"'))) == PAID
    french = text(written(lambda x: f"{x:,},0 €".replace(",", "\xa0", 1)), ";")
    assert paid(french.decode().encode("cp1252")) == PAID
    increments = rows(amounts=[[100, 60, "(20)", "\u2013"], [110, "-", "5-"], [120, 50], [130]])
    for table in (increments, [[x or "-" for x in row] for row in increments]):
        y = read_triangle(io.BytesIO(text(table)), cumulative=False)[1]
        assert y.tolist() == [100, 60, -20, 0, 110, 0, -5, 120, 50, 130]


STACKED = [*rows(), [], ["Incurred"], *rows()]
PRIOR = changed(rows(), A2="2019 & prior")


@pytest.mark.parametrize(
    ("table", "message", "cure"),
    [
        (written(lambda x: f"{x / 1000:.3f}"), "B2 holds '1.000'.*decimal=", {"decimal": ","}),
        (PRIOR, "A2 holds '2019 & prior'.*prior_years=", {"prior_years": "keep"}),
        ([*rows(), [], ["2018 & prior", 5, 6, 7, 8]], "A7 holds", {"prior_years": "drop"}),
        (
            [["AY", "Age", "Paid"], ["All prior", 12, 5], *LONG],
            "A2 holds 'All prior'",
            {"prior_years": "drop"},
        ),
        (flipped(PRIOR), "B1 holds '2019 & prior'", {"prior_years": "keep"}),
        (
            [rows()[0], ["Prior", 5, 6, 7, 8], *rows()[1:]],
            "A2 holds 'Prior'",
            {"prior_years": "drop"},
        ),
        (
            rows([f"01/0{k}/2024" for k in "1234"], [1, 2, 3, 4]),
            "A3.*dayfirst=True gives 2024-02-01.*False gives 2024-01-02",
            {"dayfirst": True},
        ),
        (flipped(rows([1, 2, 3, 4], [1, 2, 3, 4], None)), "A1.*transposed=", {"transposed": True}),
        (STACKED, "'A1:E5', 'A8:E12'.*cells=", {"cells": "A8:E12"}),
        ([[*row, None, *row] for row in rows()], "as B1 does.*cells=", {"cells": "G1:K5"}),
        ([*rows(), ["2O23", 5]], "A6 holds '2O23'.*cells=", {"cells": "A1:E5"}),
        (
            [["AY", "Age", "Paid", "Incurred"], *([*row, 7] for row in LONG)],
            "value=",
            {"value": "paid"},
        ),
        ([["a", "b", "c"], *LONG], "origin= and lag=", {"origin": "a", "lag": "b"}),
    ],
)
def test_what_is_ambiguous_names_the_cell_and_the_cure(table, message, cure):
    with pytest.raises(ValueError, match=message):
        paid(text(table, ";"))
    assert paid(text(table, ";"), **cure) == PAID


def test_a_dash_within_a_cumulative_row():
    data = text(changed(rows(), C2="-"))
    with pytest.raises(ValueError, match="C2 holds '-'.*dash="):
        paid(data)
    X, y = read_triangle(data, cumulative=True, dash="empty")
    assert np.isnan(to_triangle(X, y, cumulative=True).iloc[0, 1])
    with pytest.warns(UserWarning, match="hundredfold"):
        assert paid(data, dash="zero")[:3] == [1000, -1000, 1800]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"C3": "#REF!"}, "C3 holds the error #REF!.*sheet 'Paid'"),
        (dict.fromkeys(["E2", "D3", "C4", "B5"], "#N/A"), "E2 holds the error"),
        ({"B5": "=B4+100"}, "B5 holds a formula without a saved value"),
        ({"A5": "=A4+1"}, "A5 holds a formula"),
        ({"A3": "=A2+1", "A4": "=A3+1", "A5": "=A4+1"}, "A3 holds a formula"),
        ({"C3": dt.date(2020, 1, 5)}, "C3 holds the date 2020-01-05"),
        ({"C3": "tbc"}, "C3 holds 'tbc'"),
        ({"C3": True}, "C3 holds 'True'"),
        ({"A3": None}, "A3 holds nothing"),
        ({"A3": 2019}, "A3 holds 2019, as A2 does"),
        ({"A5": "2022 to date"}, "A5 holds '2022 to date'"),
        ({"B1": "n/a"}, "B1 holds 'n/a'"),
        ({"E1": None}, "E1 holds nothing"),
        ({"E1": "48 mo"}, "E1 holds '48 mo'"),
    ],
)
def test_faulty_cells_are_named(cells, message):
    with pytest.raises(ValueError, match=message):
        paid(in_workbook(changed(rows(), **cells)))


def test_a_column_of_unknown_meaning_is_not_dropped_in_silence():
    with pytest.raises(ValueError, match="E1 holds 'Later'"):
        paid(text(changed(rows(), E1="Later")))
    with pytest.raises(ValueError, match="F1 holds nothing"):  # commas without quotation marks
        paid(text(written(lambda x: f"{x:,}")))


def test_merged_cells():
    table = [["Year", "Development"], [None, *LAGS], *rows()[1:]]
    assert paid(workbook(merge=["A1:A2", "B1:E1"], a=table)) == PAID
    with pytest.raises(ValueError, match="B4 holds 1100, and is merged with C4"):
        paid(workbook(merge=["B4:C4"], a=table))
    long = [["origin", "lag", "paid"], *LONG]
    assert paid(workbook(merge=["A2:A5", "A6:A8", "A9:A10"], a=long)) == PAID


def test_sheets():
    other = rows(amounts=[[2 * x for x in row] for row in C])
    assert paid(workbook(Notes=[["Read me"]], Paid=rows())) == PAID
    with_hidden = workbook(hidden=["Old"], Old=other, Paid=rows())
    with pytest.warns(UserWarning, match="Hidden sheets are not read: 'Old'.*sheet="):
        assert paid(with_hidden) == PAID
    assert paid(with_hidden, sheet="Paid") == PAID
    both = workbook(Incurred=other, Paid=rows())
    with pytest.raises(ValueError, match="'Incurred', 'Paid'.*sheet="):
        paid(both)
    assert paid(both, sheet="Paid") == paid(both, sheet=1) == PAID
    with pytest.raises(ValueError, match="sheet='Net'.*'Incurred', 'Paid'"):
        paid(both, sheet="Net")


def test_a_table_without_labels_is_refused():
    for table in (C, rows()[1:], [row[1:] for row in rows()]):
        with pytest.raises(ValueError, match="No triangle was found"):
            paid(text(table))


def test_valuations_over_numbered_origins_are_not_taken_for_origins():
    table = [[None, *YEARS], *([k, *row[1:]] for k, row in enumerate(BY_VALUATION))]
    with pytest.raises(ValueError, match="look like valuations"):
        paid(text(table))


def test_a_growing_book_does_not_pass_for_development():
    incurred = [[100, 102, 101, 101], [200, 205, 204], [260, 262], [290]]
    table = rows([1, 2, 3, 4], [1, 2, 3, 4], None, amounts=incurred)
    for either in (table, flipped(table)):
        with pytest.raises(ValueError, match="transposed="):
            paid(text(either))


def test_a_signalling_nan_is_a_missing_label():
    labels = [*YEARS[:3], Decimal("sNaN")]
    with pytest.raises(ValueError, match="origin is missing"):
        to_cells(table_of(C, labels, LAGS), cumulative=True)
    with pytest.raises(ValueError, match="lag labels"):
        to_cells(table_of(C, YEARS, labels), cumulative=True)
    with pytest.raises(ValueError, match="origin is missing"):
        to_triangle(pd.DataFrame({"origin": labels, "lag": 1}), YEARS)


def damaged(rng):
    table = rng.choice([UNTIDY, *LAYOUTS.values()])
    odd = [None, "-", "#REF!", "1.050", "Total", "prior", "Premium", "48+", "0-12", "Q1", "1e308"]
    odd += ["=A1", 0, -1, 1e308, 2020, 43831, 0.5, dt.date(1, 1, 1), "31/02/2020", "9" * 99, "٣"]
    table = [[rng.choice(odd) if rng.random() < 0.06 else x for x in row] for row in table]

    def shaken(data):
        data = bytearray(data)
        for _ in range(rng.randrange(4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.randrange(4)] = rng.choice([rng.randbytes(2), b'"', b",", b"\n"])
        return bytes(data)

    kind = rng.random()
    if kind < 0.1:
        return rng.choice([b"", b"PK\x03\x04", b"\xff\xfe", b"\xd0\xcf\x11\xe0"]) + rng.randbytes(
            40
        )
    if kind < 0.2:
        return rng.choice([shaken, lambda x: edited(x, shaken)])(in_workbook(table))
    return shaken(text(table, rng.choice(",;\t")))


def test_any_bytes_give_cells_or_a_named_error():
    rng, read = random.Random(0), 0
    for _ in range(300):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                X, y = read_triangle(damaged(rng), cumulative=rng.random() < 0.5)
        except ValueError as error:
            cause = str(error).split(" (The table is in")[0]
            assert cause[0].isupper() and cause.endswith(".") and len(cause) < 1000, cause
        else:
            read += 1
            assert len(X) == len(y) and np.isfinite(y).all()
    assert 30 < read < 270
