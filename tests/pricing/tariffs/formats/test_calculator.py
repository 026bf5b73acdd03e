"""The workbook's calculator in LibreOffice, as it is written and after people have changed it."""

import random
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from skglz.pricing import Tariff
from skglz.pricing._tariff.keys import Band, Bands, Levels, PerUnit, Places, Points
from skglz.pricing._tariff.plan import RatingTable
from tests.pricing.tariffs import cases
from tests.pricing.tariffs.engines import calculator, saved_again, type_in
from tests.pricing.tariffs.generated_levels import expected, tariff_of, values_but

CURVE = Points("x", False, (20.0, 30.0, 50.0, 80.0))
BANDS = Bands("x", False, (Band.of(-np.inf, 25), Band.of(25, 60), Band.of(60, np.inf)))
AREAS = Levels("y", False, ("a", "b"), other=True)
PLACES = Places("x", False, "y", ((1.5, 2.0), (3.0, 4.0)), other=True)
TABLES = {
    "curve": ((CURVE,), [2.0, 1.0, 0.25, 1.5]),
    "bands": ((BANDS,), [2.0, 0.5, 1.5]),
    "levels": ((AREAS,), [2.0, 0.5, 1.5]),
    "grid": ((CURVE, AREAS), [4, 9, 1, 3, 2, 1, 1, 8, 1, 2, 5, 1]),
    "places": ((PLACES,), [2.0, 0.5, 1.5]),
    "slope": ((PerUnit("x", False, 10.0),), [1.1]),
}


def sort_rows(sheet, last_row, by):
    rows = [list(row) for row in sheet.iter_rows(5, last_row, max_col=4, values_only=True)]
    for i, row in enumerate(sorted(rows, key=lambda row: row[by]), 5):
        for j, value in enumerate(row, 1):
            if not str(value).startswith("="):
                sheet.cell(i, j, value)


def swap_columns(sheet):
    for row in sheet["B4:C8"]:
        row[0].value, row[1].value = row[1].value, row[0].value


def write(**cells):
    def change(sheet):
        for cell, value in cells.items():
            sheet[cell] = value

    return change


#: A table, a change to its sheet, a risk's x and y, and its relativity or None for an error.
CHANGES = {
    "sorted curve": ("curve", lambda sheet: sort_rows(sheet, 8, 1), (40, None), 0.5),
    "sorted curve's end": ("curve", lambda sheet: sort_rows(sheet, 8, 1), (99, None), 1.5),
    "sorted bands": ("bands", lambda sheet: sort_rows(sheet, 7, 1), (25, None), 2),
    "sorted grid": ("grid", lambda sheet: sort_rows(sheet, 8, 1), (40, "b"), 4),
    "sorted places": ("places", lambda sheet: sort_rows(sheet, 7, 2), (1.5, 2), 2),
    "swapped columns": ("grid", swap_columns, (40, "b"), 4),
    "added point": ("curve", write(A9=35, B9=4), (42.5, None), 1),
    "added level": ("levels", write(A8="c", B8=3), (None, "c"), 3),
    "added missing": ("levels", write(A8="(missing)", B8=3), (None, None), 3),
    "added note": ("curve", write(A11="Checked in May"), (40, None), 0.5),
    "deleted point": ("curve", lambda sheet: sheet.delete_rows(6), (35, None), 0.5**0.5),
    "deleted level": ("levels", lambda sheet: sheet.delete_rows(5), (None, "a"), 1.5),
    "deleted band": ("bands", lambda sheet: sheet.delete_rows(6), (40, None), None),
    "overlapping band": ("bands", write(A8="30-45", B8=3), (40, None), None),
    "second slope": ("slope", write(A6="per unit above 30", B6=3), (40, None), None),
    "level twice": ("levels", write(A8="a", B8=3), (None, "a"), None),
    "point twice": ("curve", write(A9=50, B9=3), (40, None), None),
    "erased label": ("levels", write(A5=None), (None, "a"), None),
    "line in the gap": ("grid", write(A9=90, B9=1, C9=1, D9=1), (85, "a"), None),
    "moved headings": ("grid", lambda sheet: sheet.insert_rows(4), (40, "b"), None),
    "text for a relativity": ("levels", write(B5="1.25"), (None, "a"), None),
    "text for a point": ("curve", write(A6="30"), (40, None), None),
    "text for a coordinate": ("places", write(B5="2"), (1.5, 2), None),
    "value like the heading": ("levels", write(A4="area"), (None, "area"), 1.5),
}
#: Some of the generated factors, and how many values are typed in for each.
SEEDS = (5, 7, 8, 10)
N_VALUES = 6


def tariff_with(tables):
    return Tariff(replace(cases.tariff("base alone")._model, tables=tuple(tables)))


def with_own_columns(table, name):
    """The table under this name, reading columns that no other table reads."""
    keys = []
    for key in table.keys:
        second = {"second": f"{name} y"} if isinstance(key, Places) else {}
        keys.append(replace(key, column=f"{name} {key.column}", **second))
    return replace(table, name=name, keys=tuple(keys))


def changed_workbook(path):
    """Each change is made to a table of its own, and the base rate is pasted as text."""
    tables = []
    risk = {}
    for name, (kind, _, (x, y), _) in CHANGES.items():
        keys, relativities = TABLES[kind]
        table = RatingTable.of(name, keys, np.array(relativities, dtype=float))
        tables.append(with_own_columns(table, name))
        risk |= {f"{name} x": x, f"{name} y": y}
    tariff_with(tables).write(path)
    book = openpyxl.load_workbook(path)
    type_in(book, risk)
    for name, (_, change, _, _) in CHANGES.items():
        change(book[name])
    book["Contents"]["B4"] = "1,250"
    book.save(path)
    return path


def typed_values(seed):
    """Some values that are a level of a generated factor, and as many that are none."""
    # A spreadsheet has no zones and 15 digits, and holds every number as a double.
    values = [x for x in values_but("float32", "decimal", "zoned") if x not in (2**53, 2**53 + 1)]
    random.Random(seed).shuffle(values)
    has_line = expected(seed, values) > 1.5
    levels = [value for value, found in zip(values, has_line, strict=True) if found]
    others = [value for value, found in zip(values, has_line, strict=True) if not found]
    return levels[: N_VALUES // 2] + others[: N_VALUES // 2]


def workbook_of_levels(path):
    """Each typed value has a column of its own, and a copy of its factor's table."""
    tables = []
    risk = {}
    for seed in SEEDS:
        (table,) = tariff_of(seed)._model.tables
        for j, value in enumerate(typed_values(seed)):
            tables.append(with_own_columns(table, f"{seed} {j}"))
            risk[f"{seed} {j} z"] = value
    tariff_with(tables).write(path)
    book = openpyxl.load_workbook(path)
    type_in(book, risk)
    book.save(path)
    return path


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A workbook with every kind of table, an offset and some edits."""
    tables = [*cases.tariff("options")._model.tables]
    tables += [RatingTable.of("", keys, np.array(x, dtype=float)) for keys, x in TABLES.values()]
    tables = [with_own_columns(table, f"table {j}") for j, table in enumerate(tables)]
    tariff = Tariff(replace(cases.tariff("options")._model, tables=tuple(tables)))
    path = tmp_path_factory.mktemp("calculator") / "written.xlsx"
    tariff.cap(0.9, 1.1, terms="table 0").with_base_rate(250).write(path)
    return path


@pytest.fixture(scope="module")
def calculated(written):
    """What LibreOffice makes of the workbooks, by their names; it is started once."""
    folder = written.parent
    openpyxl.load_workbook(written).save(folder / "without results.xlsx")
    paths = [
        folder / "without results.xlsx",
        changed_workbook(folder / "changed.xlsx"),
        workbook_of_levels(folder / "levels.xlsx"),
    ]
    return {path.stem: path for path in saved_again(paths, folder)}


def test_a_changed_sheet_gives_the_right_relativity_or_an_error(calculated):
    lines = calculator(calculated["changed"])
    found = {name: None if str(lines[name]).startswith("#") else lines[name] for name in CHANGES}
    assert found == pytest.approx({name: change[-1] for name, change in CHANGES.items()})
    assert lines["Base rate"] == "#N/A"


def test_the_calculator_follows_the_rule_of_levels(calculated):
    lines = calculator(calculated["levels"])
    for seed in SEEDS:
        values = typed_values(seed)
        factors = [lines[f"{seed} {j}"] for j in range(len(values))]
        factors = np.array([np.nan if factor == "#N/A" else factor for factor in factors])
        rates = tariff_of(seed).base_rate * factors
        assert_allclose(rates, expected(seed, values), rtol=1e-7, err_msg=str(values))


def test_the_calculator_says_when_it_takes_the_line_of_other_levels(calculated):
    sheet = openpyxl.load_workbook(calculated["changed"], data_only=True)["Calculator"]
    noticed = {name for name, _, hint in sheet.values if "priced as (other)" in str(hint)}
    assert noticed == {"deleted level y", "value like the heading y"}


def results_of_formulas(path, formulas):
    book = openpyxl.load_workbook(path, data_only=True)
    return {(name, cell): book[name][cell].value for name, cell in formulas}


def formulas_in(path):
    book = openpyxl.load_workbook(path)
    cells = ((sheet, cell) for sheet in book for row in sheet.iter_rows() for cell in row)
    return [(sheet.title, cell.coordinate) for sheet, cell in cells if cell.data_type == "f"]


def test_formulas_are_saved_with_the_results_that_a_spreadsheet_finds(written, calculated):
    formulas = formulas_in(written)
    found = results_of_formulas(calculated["without results"], formulas)
    assert len(formulas) > 50
    for cell, saved in results_of_formulas(written, formulas).items():
        if isinstance(saved, float):
            assert saved == pytest.approx(found[cell], rel=1e-11, abs=1e-13), cell
        else:
            assert saved == found[cell], cell


@pytest.mark.parametrize("name", ["plain", "options"])
def test_a_program_that_does_not_calculate_reads_the_written_risk_and_its_rate(name, tmp_path):
    tariff = cases.tariff(name)
    tariff.write(path := tmp_path / "tariff.xlsx")
    rows = list(openpyxl.load_workbook(path, data_only=True)["Calculator"].values)
    inputs = rows[4 : [row[0] for row in rows].index("Exposure")]
    risk = cases.X.head(1).assign(**{column: value for column, value, _ in inputs})
    assert calculator(path)["Rate"] == pytest.approx(tariff.predict_rate(risk)[0], rel=1e-11)


def test_a_workbook_keeps_neighbouring_points_apart(tmp_path):
    curve = Points("x", False, (0.3, 0.1 + 0.2, 1.0))
    tariff = tariff_with([RatingTable.of("x", (curve,), np.array([2.0, 2.0, 3.0]))])
    tariff.write(path := tmp_path / "tariff.xlsx")
    assert Tariff.read(path).tables["x"].index.tolist() == ["0.3", "0.30000000000000004", "1"]
