import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from skglz.pricing import Tariff
from tests.pricing.tariffs.cases import X, between, tariff
from tests.pricing.tariffs.engines import calculator, fill_in, saved_again

ODD, RISK = "o\"d'd", X.iloc[0].to_dict()
#: Risks to type into the calculator of a tariff; the last three have no rate.
RISKS = [
    ("plain", {ODD: "a*", "use": None, "size": 5.5, "fleet": True}),
    ("plain", {ODD: "01", "size": None}),
    ("options", {"area": "new", "size": 9.5, "age": 25}),
    ("options", {"area": None, "size": None}),
    ("smooth", {}),
    ("smooth", between(1).iloc[0].to_dict()),
    ("smooth", {"age": 99, "size": None, "east": -1}),
    ("crossed", {"age": 33.3}),
    ("shrunk", {"zip": 7}),
    ("plain", {"area": "A"}),
    ("plain", {"size": 25}),
    ("smooth", {"age": None}),
]


def edit(book):
    book["Contents"]["B4"] = 3
    book["area"]["B5"] = "=0.45*2"
    book["area"].insert_rows(6)
    book["area"]["A6"], book["area"]["B6"] = "new", 1.5
    book["area x use"]["C5"] = 2


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """What LibreOffice makes of the workbooks; it is started once."""
    folder = tmp_path_factory.mktemp("workbooks")
    for name in {"penalised", *dict(RISKS)}:
        tariff(name).write(folder / f"{name}.xlsx")
    paths = [
        fill_in(folder / f"{name}.xlsx", RISK | risk, folder / f"{i}.xlsx")
        for i, (name, risk) in enumerate(RISKS)
    ]
    edit(book := openpyxl.load_workbook(folder / "penalised.xlsx"))
    book.save(folder / "penalised.xlsx")
    return saved_again([*paths, folder / "shrunk.xlsx", folder / "penalised.xlsx"], folder)


def test_the_calculator_gives_the_price_or_an_error(saved):
    for i, (name, risk) in enumerate(RISKS):
        rate = calculator(saved[i])["Rate"]
        if i < len(RISKS) - 3:
            (expected,) = tariff(name).predict_rate(X.head(1).assign(**risk))
            assert rate == pytest.approx(expected, rel=1e-11), i
        else:
            assert rate.startswith("#"), i
    assert calculator(saved[-2])["Premium"] > 0  # as it is written


@pytest.mark.parametrize("i", [0, 2, 4, 8])
def test_a_workbook_that_was_saved_again_is_the_same_tariff(saved, i):
    own = Tariff.read(saved[i])
    assert_allclose(own.predict(X), tariff(RISKS[i][0]).predict(X), rtol=1e-11)
    assert own.edits.empty


def test_edits_in_a_spreadsheet_are_read_and_recorded(saved):
    own, before = Tariff.read(saved[-1]), tariff("penalised")
    expected = before.with_base_rate(3).with_relativities("area", {"a": 0.9})
    expected = expected.with_relativities("area:use", {("a", "work"): 2})
    assert_allclose(own.predict(X), expected.predict(X), rtol=1e-12)
    assert_allclose(own.indicated.predict(X), before.predict(X), rtol=1e-12)
    assert own.edits.term.tolist() == ["", "area", "area:use"]
    assert own.tables["area"].relativity["new"] == 1.5 and np.isnan(
        own.tables["area"].indicated["new"]
    )


@pytest.mark.parametrize(
    ("sheet", "cell", "value", "cause"),
    [
        ("area", "B6", 0, "Sheet 'area', row 6: the relativity is 0"),
        ("area", "B6", None, "Sheet 'area', row 6: the relativity is nothing"),
        ("area", "B6", "=1+1", "row 6: the relativity is a formula without a saved value"),
        ("area", "A6", "a", "Sheet 'area', row 6: 'area' has 'a' twice"),
        ("size", "A6", "(3, 5.5]", "Sheet 'size', row 6: .* leaves a gap"),
        ("size", "A6", "(1, 5.5]", "Sheet 'size', row 6: .* overlaps"),
        ("area x use", "C6", "high", r"Sheet 'area x use', row 6 \(cell C6\): the relativity"),
        ("Contents", "B4", -1, "Sheet 'Contents', row 4: the base rate is -1"),
        ("Settings", "B4", "skglz-tariff 2", "Upgrade skglz"),
        ("use", None, None, "no sheet 'use'"),
        ("Settings", None, None, "'Settings' is lost"),
    ],
)
def test_a_fault_is_refused_with_its_sheet_and_row(sheet, cell, value, cause, tmp_path):
    tariff("penalised").write(path := tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(path)
    if cell is None:
        del book[sheet]
    else:
        book[sheet][cell] = value
    book.save(path)
    with pytest.raises(ValueError, match=cause):
        Tariff.read(path)


def test_a_hidden_sheet_counts_and_an_unlisted_one_is_refused(tmp_path):
    tariff("penalised").write(path := tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(path)
    assert book["area"].freeze_panes == "A5" and book["area x use"].freeze_panes == "B5"
    book["area"].sheet_state = book["Settings"].sheet_state = "hidden"
    book.save(path)
    assert_allclose(Tariff.read(path).predict(X), tariff("penalised").predict(X))
    book.copy_worksheet(book["use"])
    book.save(path)
    with pytest.raises(ValueError, match="'use Copy' has relativities"):
        Tariff.read(path)


def test_selections_stand_out_and_roundings_do_not(tmp_path):
    tariff("penalised").round(2).with_relativities("area", {"c": 1.2}).write(tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx")["area"]["B"][4:]
    assert [cell.style == "tariff edited" for cell in cells] == [False, False, True, False]
