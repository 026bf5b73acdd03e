"""Every filled cell of a typed file is used, or a warning or an error names it."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz.pricing import Tariff
from tests.pricing.tariffs.books import csv_file, workbook

RISKS = pd.DataFrame({"Area": ["A", "B"], "Age": [20, 40]})
AREA_RATES = [225, 250]
RATES = [360, 250]
AREA = [["A", 0.9], ["B", 1]]
AGE = [["<25", 1.6], ["25+", 1]]
LIST = [["Factor", "Level", "Relativity"], ["Base rate", None, 250]]
LIST += [["Area", *line] for line in AREA]


def under(folder, headings, first, second):
    """A file with these headings of its figures, and these figures for the areas A and B."""
    base = "," * headings.count(",") + "250"
    lines = f"Factor,Level,{headings} / Base rate,,{base} / Area,A,{first} / Area,B,{second}"
    return csv_file(folder, lines)


@pytest.mark.parametrize(
    ("headings", "first", "second", "rate"),
    [
        ("Relativity,Selected relativity", "0.8,0.9", "1,1", 225),
        ("Indicated,Selected", "0.8,0.9", "1,1", 225),
        ("Relativity (%)", "90", "100", 225),
        ("Relativity %", "90%", "100%", 225),
        ("Relativity", "90%", "100%", 225),
        ("Discount", "10%", "0", 225),
        ("Discount (%)", "10", "0", 225),
        ("Loading", "10%", "0%", 275),
        ("Loading", "+10%", "0%", 275),
        ("Loading", "-10%", "0%", 225),
        ("Factor", "0.9", "1", 225),
        ("Proposed relativity 2025", "0.9", "1", 225),
    ],
)
def test_a_heading_says_how_its_figures_apply(headings, first, second, rate, tmp_path):
    tariff = Tariff.read(under(tmp_path, headings, first, second))
    assert_allclose(tariff.predict(RISKS), [rate, 250])


def test_beside_a_selection_the_relativity_is_the_indicated_one(tmp_path):
    tariff = Tariff.read(under(tmp_path, "Relativity,Selected relativity", "0.8,0.9", "1,1"))
    assert tariff.tables["Area"]["indicated"].tolist() == [0.8, 1]


@pytest.mark.parametrize(
    ("headings", "first", "second", "cause"),
    [
        (
            "Coefficient",
            "0.1",
            "0.2",
            "'Coefficient'.* Head the column .* 'relativity'.*from_tables",
        ),
        ("Log relativity", "0.1", "0.2", "'Log relativity'.* Head the column"),
        ("Score", "0.9", "1", "'Score'.* Head the column"),
        ("Relativity,Uplift", "0.9,2", "1,2", "'Uplift' is not understood.*from_tables"),
        ("Relativity,Relativity", "0.8,0.9", "1,1", "all hold relativities"),
        ("Relativity,Proposed relativity", "0.8,0.9", "1,1", "all hold relativities"),
        ("Discount,Selected", "5%,0.9", "0%,1", "all hold relativities"),
        ("Relativity,Selected", "0.8,0.9", "1,", "Row 4: the relativity is nothing"),
        ("Relativity", "+10%", "1", "head the column 'loading'"),
        ("Relativity (%)", "0.9", "1", "may not be in percent"),
        ("Discount", "0.9", "1", "Write it in percent"),
        ("Discount", "-10%", "0%", "Its sign leaves open"),
        ("Discount", "100%", "0%", "leaves a positive rate"),
        ("Loading", "110%", "100%", "may be relativities in percent"),
    ],
)
def test_an_unclear_heading_is_refused(headings, first, second, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        Tariff.read(under(tmp_path, headings, first, second))


@pytest.mark.parametrize(
    ("first", "second", "cause"), [("90", "100", "in percent"), ("10%", "5%", "are changes")]
)
def test_relativities_of_an_odd_size_are_warned_of(first, second, cause, tmp_path):
    with pytest.warns(UserWarning, match=cause):
        Tariff.read(under(tmp_path, "Relativity", first, second))


@pytest.mark.parametrize(
    ("heading", "values", "number_format", "rate"),
    [
        ("Relativity", (0.9, 1), "0%", 225),
        ("Relativity (%)", (0.9, 1), "0.0%", 225),
        ("Relativity", (90, 100), '0"%"', 225),
        ("Relativity", (0.9, 1), "_-* #,##0.00_-;-* #,##0.00_-", 225),
        ("Discount", (0.1, 0), "0%", 225),
        ("Loading", (0.1, 0), "+0%;-0%;0%", 275),
        ("Relativity", (0.1, 0.2), "+0%;-0%", None),
        ("Relativity", (0.1, 0.2), '"+"0.00', None),
    ],
)
def test_a_number_means_what_its_format_shows(heading, values, number_format, rate, tmp_path):
    rows = [["Area", heading], ["A", values[0]], ["B", values[1]], ["Base rate", 250]]
    path = workbook(tmp_path, {"Motor": rows}, {"B2": number_format, "B3": number_format})
    if rate is None:
        with pytest.raises(ValueError, match=r"row 2: the relativity is \+.* 'loading'"):
            Tariff.read(path)
    else:
        assert_allclose(Tariff.read(path).predict(RISKS), [rate, 250])


@pytest.mark.parametrize(
    "headings",
    [
        ["{}", "Relativity"],
        ["Level", "Factor"],
        ["Level", "{} factor"],
        ["{}", "Relativity", "Exposure"],
        [None, "relativity"],
    ],
)
@pytest.mark.parametrize(
    "base",
    [
        {"Base": [["Base rate", 250]]},
        {"Base": [["Motor 2025"], [], ["Base premium (£)"], [250]]},
        {"Start": [["Parameter", "Value"], ["Base rate:", "250"]]},
        {"Base rate": [[250]]},
        [["Base rate", 250], []],
        [["Base rate: £250"]],
    ],
)
def test_one_table_on_each_sheet(headings, base, tmp_path):
    sheets = {}
    for name, lines in (("Area", AREA), ("Age", AGE)):
        rows = [[*line, 100][: len(headings)] for line in lines]
        sheets[name] = [[x and x.format(name) for x in headings], *rows]
    if isinstance(base, dict):
        sheets = base | sheets
    else:
        sheets["Area"] = base + sheets["Area"]
    assert_allclose(Tariff.read(workbook(tmp_path, sheets)).predict(RISKS), RATES)


@pytest.mark.parametrize(
    "text",
    [
        "Factor,Level,Relativity,,Factor,Level,Relativity / Base rate,,250,,Age,<25,1.6 / "
        "Area,A,0.9,,Age,25+,1 / Area,B,1",
        "Base rate,250 / Area,Relativity,Age,Relativity / A,0.9,<25,1.6 / B,1,25+,1",
        "Area,Relativity,,Base rate,250 / A,0.9 / B,1,,Age,Factor / ,,,<25,1.6 / ,,,25+,1",
        "Base rate,250 /  / Area,Relativity / A,0.9 / B,1 /  / Age,Relativity / <25,1.6 / 25+,1",
        "Area relativities / Level,Factor / A,0.9 / B,1 / Age / Level,Factor / <25,1.6 / 25+,1 / "
        " / Base rate,250",
        "Name,Wert,Faktor / Base rate,,250 / Area,A,0.9 / Area,B,1 / Age,<25,1.6 / Age,25+,1",
        "Factor,Level,Relativity / Base,,250 / Area,A,0.9 / ,B,1 / Age,<25,1.6 / "
        "Factor,Level,Relativity / ,25+,1",
        "Base rate,250 / Area,Age,Relativity / A,<25,1.44 / A,25+,0.9 / B,<25,1.6 / B,25+,1",
        "Relativity,Level,Factor / 250,,Base rate / 0.9,A,Area / 1.6,<25,Age / 1,B,Area / "
        "1,25+,Age",
        ",factor,level,relativity / 0,base,,250 / 1,Area,A,0.9 / 2,,B,1 / 3,Age,<25,1.6 / 4,,25+,1",
        "Motor v2.1 of 1 March 2025 / Factor,Level,Relativity / Area / ,A,0.9 / ,B,1 / Age / "
        ",<25,1.6 / ,25+,1 / Base rate,per year,250",
    ],
)
def test_tables_stand_side_by_side_or_one_below_the_other(text, tmp_path):
    assert_allclose(Tariff.read(csv_file(tmp_path, text)).predict(RISKS), RATES)


def test_numbers_stored_as_text_and_merged_cells_are_read(tmp_path):
    ages = [["Age", "Relativity"], ["<25", "1.6"], ["25-64", "1"], ["65+"]]
    sheets = {"Motor": LIST, "Ages": ages}
    path = workbook(tmp_path, sheets, change=lambda book: book["Ages"].merge_cells("B3:B4"))
    assert_allclose(Tariff.read(path).predict(RISKS.assign(Age=[20, 70])), RATES)


@pytest.mark.parametrize(
    ("sheets", "named"),
    [
        ({"Motor": LIST, "Age": [["Age", "Pct"], *AGE]}, r"A1:B3 \('Age', 'Pct', .* sheet 'Age'"),
        ({"Motor": LIST, "Notes": [["Add a tenth for fleets"]]}, "Add a tenth for fleets"),
        ({"Motor": [["All rates +5%"], *LIST]}, r"A1 \('All rates \+5%'\)"),
        ({"Motor": [*LIST, ["Checked by Ann"]]}, r"A5 \('Checked by Ann'\)"),
        ({"Motor": [*LIST, ["Total", None, 1.9]]}, r"A5 \('Total'\), C5 \(1.9\)"),
        ({"Motor": [[*LIST[0], "Comment"], LIST[1], [*LIST[2], "new"], LIST[3]]}, "D3 .'new'"),
        ({"Motor": [[*LIST[0], "Policies"], LIST[1], [*LIST[2], 70], LIST[3]]}, r"D3 \(70\)"),
        ({"Motor": [[*LIST[0], "Current"], LIST[1], [*LIST[2], 0.7], LIST[3]]}, r"D3 \(0.7\)"),
        (
            {"Motor": [[*LIST[0], "Exposure"], LIST[1], [*LIST[2], "few"], LIST[3]]},
            "row 3 has 'few'",
        ),
        (
            {"Motor": [[*LIST[0], None, "Age", "Pct"], [*LIST[1], None, *AGE[0]], *LIST[2:]]},
            "E1:F2",
        ),
    ],
)
def test_what_is_not_used_is_named(sheets, named, tmp_path):
    with pytest.warns(UserWarning, match=named):
        tariff = Tariff.read(workbook(tmp_path, sheets))
    assert_allclose(tariff.predict(RISKS), AREA_RATES)


def test_a_total_is_no_band_but_may_be_a_level(tmp_path):
    text = "Base rate,250 / Age,Factor,,Cover,Factor / <25,1.6,,Fire,1 / 25+,1,,Total,2 / Total,2.6"
    with pytest.warns(UserWarning, match=r"not used: A5:B5 \('Total', '2.6'\)\."):
        tariff = Tariff.read(csv_file(tmp_path, text))
    assert_allclose(tariff.predict(RISKS.assign(Cover=["Fire", "Total"])), [400, 500])


def test_a_hidden_sheet_is_named_unless_one_sheet_is_asked_for(tmp_path):
    def hide(book):
        book["Age"].sheet_state = "hidden"

    path = workbook(tmp_path, {"Motor": LIST, "Age": [["Age", "Relativity"], *AGE]}, change=hide)
    with pytest.warns(UserWarning, match="Hidden sheets are not read: 'Age'"):
        assert_allclose(Tariff.read(path).predict(RISKS), AREA_RATES)
    assert_allclose(Tariff.read(path, sheet="Motor").predict(RISKS), AREA_RATES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Base rate,240,250 / Area,Relativity / A,0.9", "several amounts beside it"),
        ("Base rate,250 / Area,Relativity / A,0.9 / Base rate,240", "base rate is there twice"),
        ("Level,Relativity / A,0.9", "the table has no factor.*from_tables"),
        ("From,To,Relativity / 0,24,1.6 / 25,99,1", "'From', 'To' are not understood.*from_tables"),
        ("Age,A,B / <25,1.4,1.6 / 25+,0.9,1", "from_tables"),
        ("Was,Wie,Viel / Area,A,0.9", "'Was', 'Wie', 'Viel' are not understood.*from_tables"),
        ("Area,Relativity / A,0.9 / B / C,1", "Row 3: the relativity is nothing"),
    ],
)
def test_an_unclear_layout_is_refused(text, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        Tariff.read(csv_file(tmp_path, text))


@pytest.mark.parametrize(
    "heading", ["Rate", "Weight", "Index", "Discount factor", "exp(coef)", "Relatividad", ""]
)
def test_evident_multipliers_are_read_under_a_vague_heading(heading, tmp_path):
    assert_allclose(Tariff.read(under(tmp_path, heading, "0.9", "1")).predict(RISKS), AREA_RATES)


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("Rate", "225", "250"),
        ("Rate", "0.9%", "1%"),
        ("Index", "90", "100"),
        ("Weight", "0.3", "0.7"),
        ("Loading factor", "0.1", "0.25"),
        ("Coefficient,Weight", "0.1,0.9", "0.2,1"),
    ],
)
def test_amounts_and_shares_are_refused_under_a_vague_heading(heading, first, second, tmp_path):
    with pytest.raises(ValueError, match="the column .*'relativity'"):
        Tariff.read(under(tmp_path, heading, first, second))


@pytest.mark.parametrize("heading", ["Rate", "Coefficient", "p-value", "Year"])
def test_a_model_s_other_columns_are_left_out(heading, tmp_path):
    text = f"Base rate,250 / Area,Relativity,{heading} / A,0.9,2 / B,1,3"
    with pytest.warns(UserWarning, match=f"not used: C2:C4 .'{heading}'"):
        assert_allclose(Tariff.read(csv_file(tmp_path, text)).predict(RISKS), AREA_RATES)


@pytest.mark.parametrize(
    "text",
    [
        "Base rate,250 / Term,Relativity / A,0.9 / B,1",
        "Table,Row,Relativity / Base rate,,250 / Area,A,0.9 / Area,B,1",
        "Factor,Level,Relativity / Base rate,2025,250 / Area,A,0.9 / Area,B,1",
        'Factor,Level,Relativity / Base rate,,250 / Area,A,0.9 / """",B,1',
    ],
)
def test_labels_with_two_meanings_are_read_by_their_place(text, tmp_path):
    tariff = Tariff.read(csv_file(tmp_path, text))
    assert_allclose(tariff.predict(RISKS.assign(Term=RISKS.Area)), AREA_RATES)


def test_a_two_way_list_may_merge_its_first_levels_as_pandas_does(tmp_path):
    index = pd.MultiIndex.from_product([["A", "B"], ["<25", "25+"]], names=["Area", "Age"])
    pd.Series([1.44, 0.9, 1.6, 1], index, name="Relativity").to_excel(tmp_path / "pairs.xlsx")
    assert_allclose(Tariff.read(tmp_path / "pairs.xlsx", base_rate=250).predict(RISKS), RATES)


@pytest.mark.parametrize("name", ["Area (2)", "Area Copy", "Copy of Area"])
def test_a_copied_sheet_is_refused(name, tmp_path):
    rows = [["Level", "Relativity"], *AREA]
    with pytest.raises(ValueError, match="seems to be a copy of the table 'Area'"):
        Tariff.read(workbook(tmp_path, {"Area": rows, name: rows}), base_rate=250)


def test_a_remark_in_the_shape_of_a_line_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="row 5 is read as a table of one line.* 'Checked by'"):
        Tariff.read(workbook(tmp_path, {"Motor": [*LIST, ["Checked by", "Ann", 2025]]}))


def test_a_base_rate_for_each_cover_is_refused(tmp_path):
    covers = [["Cover", "Base rate"], ["Liability", 250], ["Hull", 400]]
    with pytest.raises(ValueError, match=r"several amounts beside it \(250, 400\)"):
        Tariff.read(workbook(tmp_path, {"Base": covers, "Area": [["Area", "Relativity"], *AREA]}))


def test_a_percentage_does_not_replace_an_indicated_amount(tmp_path):
    text = "Factor,Level,Indicated,Selected / Base rate,,250,105% / Area,A,0.9,0.9"
    with pytest.raises(ValueError, match="'105%', but the indicated one is the amount 250"):
        Tariff.read(csv_file(tmp_path, text))
