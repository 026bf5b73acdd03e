"""Files that the program wrote, after people have changed them."""

import shutil
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import GLZRegressor
from skglz.pricing import Tariff, export_rating_tables
from skglz.terms import Bins
from tests.pricing.tariffs.books import read_with_warnings

TABLES = {
    "area": {"a": 0.9, "b": 1, "(other)": 1.2},
    "age": {"<25": 1.6, "25-64": 1, "65+": 1},
    "zone:use": {1: {"home": 1, "work": 1.1}, 2: {"home": 1.2, "work": 1.3}},
}
RISKS = pd.DataFrame({"area": list("abc"), "age": [20, 40, 70], "zone": [1, 2, 2], "years": 0.5})
RISKS["use"] = ["work", "home", "work"]
PREMIUMS = 600 * np.array([0.9 * 1.6 * 1.1, 1.2, 1.2 * 1.3])
GRID = "zone x use"


@cache
def small_model():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": rng.choice(list("abc"), 90), "age": rng.integers(18, 80, 90)})
    return GLZRegressor(terms=["area", Bins("age", [25, 64])]).fit(rows, rng.poisson(3, 90))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    tariff = Tariff.from_tables(1200, TABLES, exposure_column="years").round(2, note="review")
    for suffix in ("xlsx", "csv"):
        tariff.write(folder / f"tariff.{suffix}")
        export_rating_tables(small_model(), folder / f"export.{suffix}")
    return folder


def changed(originals, name, change):
    path = shutil.copy(originals / name, originals / f"changed {name}")
    book = openpyxl.load_workbook(path)
    change(book)
    book.save(path)
    return path


def put(sheet, **cells):
    def change(book):
        for address, value in cells.items():
            book[sheet][address] = value

    return change


def column(sheet, position, top, *values):
    def change(book):
        book[sheet].insert_cols(position)
        for row, value in enumerate(values, top):
            book[sheet].cell(row, position, value)

    return change


def row(sheet, position, *values):
    def change(book):
        book[sheet].insert_rows(position)
        for j, value in enumerate(values, 1):
            book[sheet].cell(position, j, value)

    return change


def renamed(**names):
    def change(book):
        sheets = {new: book[old] for old, new in names.items()}
        for k, sheet in enumerate(sheets.values()):
            sheet.title = f"between {k}"
        for new, sheet in sheets.items():
            sheet.title = new

    return change


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (column("area", 1, 4, "No.", 1, 2, 3), "A4:A7"),
        (column("age", 1, 4, "line", 1, 2, 3), "A4:A7"),
        (column(GRID, 1, 4, "No.", 1, 2), "A4:A6"),
        (column("area", 2, 4, "last year", 0.8, 1, 1.1), "B4:B7"),
        (column("Settings", 2, 4, "x", "y"), "B4:B5"),
        (column("Contents", 2, 4, "agreed"), "B4 ('agreed')"),
        (row("Contents", 4, "Base rate 2024", 1100), "A4:B4"),
        (put("area", A9="Agreed in March"), "A9 ('Agreed in March')"),
        (put("area", A8="Agreed in March"), "A8 ('Agreed in March')"),
        (put("area", A8="Total", B8=3.1, C8=3.1), "A8:C8"),
        (put("age", A8="Total", B8="=SUM(B5:B7)"), "A8:B8"),
        (put("age", B8=3.6), "B8 (3.6)"),
        (put("area", A9="Minimum premium", B9=50), "A9:B9"),
        (put("area", E4="Comment", E5="was 0.8"), "E4:E5"),
        (put("area", G4="cover", H4="relativity", G5="full", H5=2), "G4:H5"),
        (put(GRID, D4="Comment", D5="new"), "D4:D5"),
        (put(GRID, D4="Total", D5=2.1, D6=2.5, A7="Total", B7=2.2, C7=2.4), "A7:C7"),
        (put(GRID, A14="Agreed in March"), "A14"),
        (lambda book: book.create_sheet("Notes").append(["Fleets", 1.1]), "sheet 'Notes'"),
        (lambda book: book["age"].merge_cells("B6:B7"), ""),
        (lambda book: book.remove(book["Edits"]), ""),
        (lambda book: book.remove(book["Calculator"]), ""),
        (row("area", 6), ""),
        (put("area", A4="Area code"), ""),
        (renamed(area="Regions", **{GRID: "Zones"}), ""),
        (renamed(area="age", age="area"), ""),
        (renamed(Contents="Start", Settings="Set-up", Edits="Log", Calculator="Quote"), ""),
    ],
)
def test_a_workbook_keeps_its_prices_and_names_what_was_added(change, named, originals):
    tariff, warned = read_with_warnings(changed(originals, "tariff.xlsx", change))
    assert_allclose(tariff.predict(RISKS), PREMIUMS)
    assert "file" not in tariff.edits.action.tolist()
    assert named in warned and bool(named) == bool(warned)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (column("Contents", 2, 4, 1100), "several amounts beside it, 1100 in B4 and 1200 in C4"),
        (row("Contents", 4, "Base rate", 1100), "'base rate' is there twice"),
        (column("area", 2, 4, "relativity", 2, 2, 2), "'relativity' is there twice, in B4 and C4"),
        (column("area", 1, 4, "area", "b", "a", "c"), "'area' is there twice"),
        (column(GRID, 1, 4, "relativity", 2, 1), "'relativity' is there twice"),
        (put("area", E4="Selected", E5=0.95), "'Selected' was added"),
        (put("Contents", B4="1,250"), "Pass decimal='.' if it is 1250"),
        (put("Contents", B4="1.250"), "Pass decimal='.' if it is 1.25"),
        (put("Contents", B4=None, E4=1100), "the base rate is nothing"),
    ],
)
def test_an_addition_that_could_pass_for_the_original_is_refused(change, cause, originals):
    with pytest.raises(ValueError, match=cause):
        Tariff.read(changed(originals, "tariff.xlsx", change))


def test_a_pasted_base_rate_and_a_new_level_are_read(originals):
    path = changed(originals, "tariff.xlsx", put("Contents", B4="1,250"))
    assert Tariff.read(path, decimal=".").base_rate == 1250
    path = changed(originals, "tariff.xlsx", put("area", A8="c", B8=2.4))
    assert_allclose(Tariff.read(path).predict(RISKS), PREMIUMS * [1, 1, 2])


def test_levels_may_be_called_as_totals_are(tmp_path):
    tables = {"cover": {"Fire": 0.4, "Average": 0.6, "Total": 1}, "a:b": {("Sum", "Total"): 2}}
    tariff = Tariff.from_tables(10, tables)
    for suffix in ("xlsx", "csv"):
        tariff.write(tmp_path / f"tariff.{suffix}")
        assert Tariff.read(tmp_path / f"tariff.{suffix}") == tariff


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (column("area", 1, 1, "No.", 1, 2, 3), "A1:A4"),
        (column("Base", 2, 1, "last year", 2.5), "B1:B2"),
        (row("Base", 1, "Motor"), "A1 ('Motor')"),
        (put("age", A5="Total", C5=3.1, F5=90), "A5 ('Total')"),
        (put("area", A6="Agreed in March"), "A6"),
        (renamed(area="Regions", Base="Start"), ""),
    ],
)
def test_an_export_keeps_its_prices_and_names_what_was_added(change, named, originals):
    tariff, warned = read_with_warnings(changed(originals, "export.xlsx", change))
    assert_allclose(tariff.predict(RISKS), small_model().predict(RISKS))
    assert named in warned and bool(named) == bool(warned)


@pytest.mark.parametrize("name", ["tariff.csv", "export.csv"])
def test_a_csv_file_names_what_was_added(name, originals, tmp_path):
    expected = Tariff.read(originals / name).predict(RISKS)
    table = pd.read_csv(originals / name, dtype=str)
    path = tmp_path / name
    table.assign(comment="new").to_csv(path)
    path.write_text(path.read_text() + ",Total,,,1234\n")
    with pytest.warns(UserWarning, match="'comment'.*'Total'"):
        assert_allclose(Tariff.read(path).predict(RISKS), expected)
    pd.concat([table.relativity, table], axis=1).to_csv(path, index=False)
    with pytest.raises(ValueError, match="'relativity' is there twice"):
        Tariff.read(path)


def test_a_base_rate_pasted_into_a_csv_file_has_the_file_s_decimal_mark(originals, tmp_path):
    text = (originals / "tariff.csv").read_text()
    (tmp_path / "tariff.csv").write_text(text.replace("1200.0", '"1,250"', 1))
    assert Tariff.read(tmp_path / "tariff.csv").base_rate == 1250
