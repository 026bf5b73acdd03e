"""No inserted row, column or sheet, and no reordering, changes prices without a word."""

import csv
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skglz.pricing import Tariff, export_rating_tables
from tests.pricing.tariffs.books import workbook
from tests.pricing.tariffs.formats.test_changed_files import RISKS, TABLES, small_model

AREA = [["a", 0.9], ["b", 1], ["(other)", 1.2]]
AGE = [["<25", 1.6], ["25-64", 1], ["65+", 1.1]]
ZONE = [["0.50", 0.7], ["1", 1.3], ["(other)", 1.4]]
LINES = [[name, *x] for name, xs in (("area", AREA), ("age", AGE), ("zone", ZONE)) for x in xs]
TYPED = {
    "list": {
        "Motor": [["Motor"], ["Factor", "Level", "Relativity"], ["Base rate", None, 250], *LINES]
    },
    "side by side": {
        "Motor": [
            ["Base rate", 250],
            ["area", "Relativity", None, "age", "Factor", "Exposure"],
            *([*a, None, *b, 10] for a, b in zip(AREA, AGE, strict=True)),
        ]
    },
    "sheets": {
        "Base": [["Base rate", 250]],
        "area": [["Level", "Factor"], *AREA],
        "Ages": [["age", "Relativity", "Exposure"], *([*x, 10] for x in AGE)],
    },
}
#: Every line of every table prices one of these.
ALL_RISKS = pd.concat([RISKS, RISKS.assign(use=["home", "work", "home"], area=list("bca"))])

#: What people put in: headings that are read and others, notes, totals and figures. None of it is a
#: level that prices one of the risks, since a new line for such a level is an edit.
WORDS = ["relativity", "Level", "Factor", "Base rate", "Total", "No.", "Comment", "last year"]
WORDS += ["Discount", "Exposure", "indicated", "area", "kind", "sheet", "see memo"]
FIGURES = [3, 0.25, 1100, "7%", "1,250"]
CELLS = st.sampled_from([None] * 4 + WORDS + FIGURES * 2)


@st.composite
def changes(draw, sheets):
    """The sheets after one insertion or reordering."""
    sheets = {name: [list(row) for row in rows] for name, rows in sheets.items()}
    name = draw(st.sampled_from(sorted(sheets)))
    width = max(map(len, sheets[name]))
    rows = [row + [None] * (width - len(row)) for row in sheets[name]]
    kinds = ["row", "copied row", "column", "copied column", "rows", "columns"]
    kind = draw(st.sampled_from(kinds + ["sheet", "copied sheet", "sheets"] * (len(sheets) > 1)))
    row_place = st.integers(0, len(rows) - 1)
    column_place = st.integers(0, width - 1)
    if kind == "row":
        rows.insert(draw(st.integers(0, len(rows))), draw(st.lists(CELLS, max_size=4)))
    elif kind == "copied row":
        rows.insert(draw(row_place), _revised(rows[draw(row_place)]))
    elif kind == "column":
        place = draw(st.integers(0, width))
        top = draw(st.integers(0, 4))
        below = draw(st.sampled_from([range(1, 99), [0.25] * 99, ["see memo"] * 99]))
        cells = [*[None] * top, draw(CELLS), *below]
        rows = [[*row[:place], cell, *row[place:]] for row, cell in zip(rows, cells, strict=False)]
    elif kind == "copied column":
        place = draw(column_place)
        source = draw(column_place)
        rows = [[*row[:place], *_revised([row[source]]), *row[place:]] for row in rows]
    elif kind == "rows":
        rows.insert(draw(row_place), rows.pop(draw(row_place)))
    elif kind == "columns":
        # A column that moved into the table beside its own would make another tariff.
        gap = next((j for j in range(width) if all(row[j] is None for row in rows)), width)
        left = draw(st.permutations(range(gap)))
        right = draw(st.permutations(range(gap + 1, width)))
        order = [*right, gap, *left] if gap < width else left
        rows = [[row[j] for j in order] for row in rows]
    elif kind == "sheet":
        sheets = {"New": draw(st.lists(st.lists(CELLS, max_size=3), max_size=3))} | sheets
    elif kind == "copied sheet":
        sheets = {"Last year": [_revised(row) for row in rows]} | sheets
    else:
        sheets = {x: sheets[x] for x in draw(st.permutations(list(sheets)))}
    return sheets | {name: rows}


def _revised(row):
    """A row as it was last year."""
    return [2 * cell if isinstance(cell, int | float) else cell for cell in row]


def save(sheets, folder, suffix):
    if suffix == "xlsx":
        return workbook(folder, sheets)
    with open(folder / "changed.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(*sheets.values())
    return folder / "changed.csv"


def load(path):
    if path.suffix == ".csv":
        with open(path, newline="", encoding="utf-8-sig") as file:
            rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
            return {"Tariff": [[None if x == "" else x for x in row] for row in rows]}
    book = openpyxl.load_workbook(path, data_only=True)
    return {x.title: list(x.values) for x in book if x.title not in ("Calculator", "Workings")}


def silent_prices(path):
    """The prices of a file, or None if there is a warning or an error."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        try:
            return Tariff.read(path).predict(ALL_RISKS)
        except (ValueError, UserWarning):
            return None


def check_changes(sheets, folder, suffix, n_examples):
    expected = silent_prices(save(sheets, folder, suffix))
    assert expected is not None
    silent = []

    @settings(max_examples=n_examples, derandomize=True, deadline=None, database=None)
    @given(changes(sheets))
    def check(changed):
        prices = silent_prices(save(changed, folder, suffix))
        if prices is not None:
            silent.append(changed)
            np.testing.assert_allclose(prices, expected, rtol=1e-12)

    check()
    assert silent, "a reader that refuses everything would pass"


@pytest.mark.parametrize(
    ("layout", "suffix", "n_examples"),
    [("list", "csv", 60), ("side by side", "csv", 60), ("sheets", "xlsx", 15)],
)
def test_typed_files(layout, suffix, n_examples, tmp_path):
    check_changes(TYPED[layout], tmp_path, suffix, n_examples)


@pytest.mark.parametrize(("suffix", "n_examples"), [("csv", 30), ("xlsx", 10)])
@pytest.mark.parametrize("origin", ["tariff", "export"])
def test_written_files(origin, suffix, n_examples, tmp_path):
    path = tmp_path / f"original.{suffix}"
    if origin == "tariff":
        Tariff.from_tables(1200, TABLES, exposure_column="years").round(2).write(path)
    else:
        export_rating_tables(small_model(), path)
    check_changes(load(path), tmp_path, suffix, n_examples)
