import datetime as dt

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz.pricing import Tariff
from tests.pricing.tariffs.cases import typed

LINES = [
    ["Factor", "Level", "Relativity"],
    ["Base rate", "", "1250.5"],
    ["Area", "Liège", "1.050"],
    ["Area", "01", "0.9"],
    ["Age", "<25", "1.5"],
    ["Age", "25-64", "1"],
    ["Age", "65+", "1.25"],
]
RISKS = pd.DataFrame({"Area": ["Liège", "01", "01"], "Age": [24.5, 64, 65]})
RATES = [1250.5 * 1.05 * 1.5, 1250.5 * 0.9, 1250.5 * 0.9 * 1.25]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("separator", "mark"), [",.", ";,", "\t,", "|.", ",,"])
def test_any_usual_dialect_reads(encoding, separator, mark, tmp_path):
    lines = [separator.join([*x[:2], f'"{x[2].replace(".", mark)}"']) for x in LINES]
    (path := tmp_path / "t.csv").write_text("\r\n".join(["Motor 2025", "", *lines]), encoding)
    assert_allclose(Tariff.read(path).predict(RISKS), RATES)


def test_a_workbook_of_several_sheets_with_factors_named_once(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Tarif"], [], ["Merkmal", "Stufe", "Faktor"], ["base", None, 1250.5]]:
        book.active.append(row)
    book.active.append(["Area", "Liège", "105%"])
    book.active.append([None, "01", 0.9])
    ages = book.create_sheet("Age")
    for row in [["level", "relativity"], ["65 and over", 1.25], ["under 25", 1.5], ["25 to 64", 1]]:
        ages.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert_allclose(Tariff.read(path).predict(RISKS), RATES)
    ages["A3"] = dt.date(2025, 3, 1)
    book.save(path)
    with pytest.raises(ValueError, match="Sheet 'Age', row 3: the level of 'Age' is the date"):
        Tariff.read(path)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("a;18-25;1\na;27-30;2", r"Row 4: '27-30' leaves a gap after '18-25' \(Row 3\)"),
        ("a;(1, 2);1\na;(2, 3];2", "Row 4: .* leaves a gap"),
        ("a;0-5;1\na;5-10;2", "Row 4: '5-10' overlaps '0-5'"),
        ("a;<30;1\na;20+;2", "Row 4: .* overlaps"),
        ("a;9-1;1", "Row 3: '9-1' is an empty band"),
        ("a;x;1\nb;y;1\na;x;2", "Row 5: 'a' has 'x' twice: see Row 3"),
        ("a;1-2;1\na;3-4;1\na;five;1\na;(other);1", "Row 5: 'five' is no band"),
        ("a;;1\na;x;1", "Row 3: the level of 'a' is nothing"),
        ("a;x;1.5\na;y;1,5", "Write all numbers in one way"),
        ("Area;x;1\nAREA;y;2", "Row 4: the factor 'AREA' is also spelt 'Area'"),
        ("base;;3", "Row 3: the base rate is there twice"),
        *[(f"a;x;1\na;y;{x}", "Row 4: the relativity is") for x in ("0", "-1", "", "n/a", "+5%")],
        *[(f"a;x;{x}", "Row 3: the relativity is") for x in ("inf", "nan", "#REF!", "1e999")],
    ],
)
def test_a_fault_is_refused_with_its_row(lines, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        typed(tmp_path, lines)


def test_bands_take_numbers_or_their_names_but_nothing_between(tmp_path):
    own = typed(tmp_path, "n;0;1\nn;1-2;2\nn;3+;3\nn;missing;4\nv;0-999,99;1\nv;1.000-5.000;1,5")
    numbers = pd.DataFrame({"n": [0, 2, 7, None], "v": [999.99, 1000, 0, 0]})
    for rows in (numbers, numbers.assign(n=["0", "1-2", "3+", None])):
        assert own.predict(rows).tolist() == [100, 300, 300, 400]
    with pytest.raises(ValueError, match="no line for 2.5 in column 'n'"):
        own.predict(numbers.assign(n=2.5))


def test_codes_flags_numbers_and_pairs(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "term,level,level 2,relativity\nzone,1,,2\nzone,(other),,3\nbm,per 10 above 50,,1.1\n"
        "zone:fleet,1,TRUE,5\nzone:fleet,1,FALSE,1\nzone:fleet,2,TRUE,1\nzone:fleet,2,FALSE,7\n"
    )
    rows = pd.DataFrame({"zone": [1.0, 2.0], "fleet": [True, False], "bm": [50, 70], "t": 0.5})
    own = Tariff.read(path, base_rate=2, exposure_column="t")
    assert_allclose(own.predict(rows), [10, 21 * 1.21])
    with pytest.warns(UserWarning, match="no base rate"):
        assert Tariff.read(path).base_rate == 1
    path.write_text(path.read_text().replace("zone:fleet,2,TRUE,1\n", ""))
    with pytest.raises(ValueError, match="no line for '2' & 'True'"):
        Tariff.read(path, base_rate=2)


def test_a_guessed_code_page_is_reported_where_it_could_misprice(tmp_path):
    (path := tmp_path / "t.csv").write_text("base;;2\ncity;Łódź;3\ncity;(other);1", "cp1250")
    with pytest.warns(UserWarning, match="read as cp1252"):
        Tariff.read(path)
    assert Tariff.read(path, encoding="cp1250").predict(pd.DataFrame({"city": ["Łódź"]})) == 6
