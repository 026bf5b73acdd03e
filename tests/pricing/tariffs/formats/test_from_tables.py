import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skglz.pricing import Tariff
from tests.pricing.tariffs.cases import X, between, tariff, typed

RISKS = pd.DataFrame({"Area": ["A", "B", "A"], "Age": [20, 40, 40], "years": [0.5, 1, 0.25]})
AREA = {"A": 0.9, "B": 1}
PAIRS = {("<25", "A"): 1.44, ("<25", "B"): 1.6, ("25+", "A"): 0.9, ("25+", "B"): 1}
GRID = pd.Series(PAIRS).unstack()
LONG = pd.Series(PAIRS).rename_axis(["Age", "Area"]).reset_index(name="relativity")


@pytest.mark.parametrize(
    "table",
    [
        AREA,
        {"A": "90%", "(other)": "1"},
        pd.Series(AREA, name="anything"),
        pd.Series({"A": 10, "B": 0}, name="Discount (%)"),
        pd.DataFrame({"relativity": AREA, "exposure": {"A": 5, "B": 7}}),
        pd.DataFrame({"Area": ["A", "B"], "Relativity": [0.8, 1], "Selected": [0.9, 1]}),
        pd.DataFrame({"factor": "Area", "level": ["A", "B"], "relativity": [0.9, 1]}, [4, 7]),
        pl.DataFrame({"Area": ["A", "B"], "Factor": [0.9, 1]}),
    ],
)
def test_one_way_tables(table):
    made = Tariff.from_tables(250, {"Area": table, "Age": {"<25": 1.6, "25+": 1}})
    assert_allclose(made.predict(RISKS), [360, 250, 225])


@pytest.mark.parametrize("name", ["Age:Area", ("Age", "Area")])
@pytest.mark.parametrize(
    "table",
    [
        PAIRS,
        GRID.to_dict("index"),
        pd.Series(PAIRS),
        GRID,
        GRID.rename_axis(index="Age", columns="Area").T,
        GRID.rename_axis(index="Age").reset_index(),
        LONG[["Area", "relativity", "Age"]],
        LONG.set_index(["Area", "Age"]),
    ],
)
def test_two_way_tables(name, table):
    made = Tariff.from_tables(250, {name: table}, exposure_column="years")
    assert list(made.tables) == ["Age:Area"]
    assert_allclose(made.predict(RISKS), [180, 250, 56.25])


def test_levels_of_any_type():
    tables = {
        "zone": {1: 2, 2.125: 3, None: 5},
        "fleet": {True: 7, False: 1},
        "age": pd.Series([11, 13], pd.IntervalIndex.from_breaks([0, 1.125, np.inf])),
        "start": {pd.Timestamp("2024-01-01"): 17, "(other)": 1},
        "bm": {"per 10 above 50": 2},
    }
    rows = pd.DataFrame({"zone": [2.125, None], "fleet": [True, False], "age": [1.125, 2]})
    rows = rows.assign(start=pd.to_datetime(["2024-01-01", "2025-01-01"]), bm=[50, 70])
    assert_allclose(Tariff.from_tables(1, tables).predict(rows), [3 * 7 * 11 * 17, 5 * 13 * 4])


def test_kinds_overrule_the_look_of_levels():
    tables = {"age": {20: 1, 40: 4}, "code": {"1-5": 2, "2-6": 3}}
    with pytest.raises(ValueError, match=r"overlaps.*pass kinds=\{'code': 'text'\}"):
        Tariff.from_tables(1, tables)
    made = Tariff.from_tables(1, tables, kinds={"age": "spline", "code": "text"})
    assert_allclose(made.predict(pd.DataFrame({"age": [30], "code": ["2-6"]})), [6])


@pytest.mark.parametrize("name", ["plain", "options", "smooth", "shrunk"])
def test_a_tariff_s_tables_come_back(name):
    original = tariff(name)
    columns = {"exposure_column": "years", "offset_column": "shift" if name == "options" else None}
    made = Tariff.from_tables(original.base_rate, original.tables, **columns)
    assert made == original and made.interpolation_error == original.interpolation_error
    rows = between(50)
    assert_allclose(made.predict(rows), original.predict(rows), rtol=1e-14)


def test_a_tariff_s_tables_may_be_changed_or_renamed():
    original = tariff("crossed")
    tables = original.tables
    tables["s(age)"] = tables["s(age)"]["relativity"] * 2
    tables["region"] = tables.pop("area")
    made = Tariff.from_tables(original.base_rate, tables)
    assert_allclose(made.predict(X.assign(region=X.area)), 2 * original.predict_rate(X))


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"Area": {"A": 0}}, "Table 'Area', line 1: the relativity is 0"),
        ({"Area": {"A": 1, "B": np.nan}}, "line 2: the relativity is nothing"),
        ({"Area": {"A": True}}, "the relativity is 'True'"),
        ({"Area": {}}, "has no lines"),
        ({"Area": pd.Series([1, 2], ["A", "A"])}, "has 'A' twice"),
        ({"Age": {"18-25": 1, "27+": 2}}, "leaves a gap"),
        ({"Age": PAIRS}, "named as in 'Age:Area'"),
        ({"Age:Area": dict(list(PAIRS.items())[:3])}, "no line for '25\\+' & 'B'"),
        ({"Area": pd.DataFrame({"coef": AREA})}, "'coef'.* Head the column"),
        (
            {"Area": pd.DataFrame({"relativity": AREA, "uplift": AREA})},
            "'uplift' is not understood",
        ),
        ({"Area": pd.DataFrame({"Zone": ["A"], "relativity": [1]})}, r"set_index\('Zone'\)"),
        ({"base rate": 250}, "first argument"),
    ],
)
def test_a_fault_is_refused(tables, cause):
    with pytest.raises(ValueError, match=cause):
        Tariff.from_tables(250, tables)


def test_wrong_arguments_and_unused_columns_are_named():
    with pytest.raises(TypeError, match="tables must be a dict"):
        Tariff.from_tables(250, LONG)
    with pytest.raises(TypeError, match="The table 'Area' must be a dict"):
        Tariff.from_tables(250, {"Area": [0.9, 1]})
    with pytest.raises(ValueError, match="kinds names 'Zone'"):
        Tariff.from_tables(250, {"Area": AREA}, kinds={"Zone": "text"})
    with pytest.warns(UserWarning, match="the columns 'comment', which are not used"):
        Tariff.from_tables(250, {"Area": pd.DataFrame({"relativity": AREA, "comment": "new"})})


def test_rows_counted_as_one_unit_are_warned_of(tmp_path):
    from_file = typed(tmp_path, "Area;A;0.9\nArea;B;1")
    with_exposure = pd.DataFrame({"relativity": AREA, "exposure": 10})
    Tariff.from_tables(100, {"Area": with_exposure}).write(tmp_path / "written.csv")
    for unsure in (from_file, from_file.round(1), Tariff.read(tmp_path / "written.csv")):
        with pytest.warns(UserWarning, match="balance counted each row of X as one unit"):
            assert unsure.balance(RISKS, 280).base_rate == pytest.approx(100)
        with pytest.warns(UserWarning, match="simplify counted each row of X as one unit"):
            unsure.simplify(RISKS)
        assert unsure.balance(RISKS, 335, exposure=RISKS.years).base_rate == pytest.approx(200)
    named = typed(tmp_path, "Area;A;0.9\nArea;B;1", exposure_column="years")
    assert named.balance(RISKS, 335).base_rate == pytest.approx(200)


SQUARE = pd.DataFrame([[2, 3], [5, 7]], index=[1, 2], columns=[1, 2])


@pytest.mark.parametrize(
    "grid",
    [
        SQUARE.T.rename_axis(index="ZONE", columns="Claims"),
        SQUARE.T.rename_axis(index="Zone / claims"),
        SQUARE.T.rename_axis(columns="claims last year"),
        SQUARE.reset_index(),
        SQUARE.reset_index(names="Unnamed: 0"),
        SQUARE.reset_index(names="Claims last year"),
        SQUARE.stack().to_frame("relativity").unstack(),
    ],
)
def test_the_sides_of_a_grid_are_found(grid):
    made = Tariff.from_tables(1, {"claims:zone": grid})
    assert_allclose(made.predict(pd.DataFrame({"claims": [1, 2], "zone": [2, 1]})), [3, 5])


def test_row_numbers_as_levels_are_warned_of():
    frame = pd.DataFrame({"relativity": [2, 3]})
    for table in (frame, frame["relativity"]):
        with pytest.warns(UserWarning, match="no levels but its row numbers"):
            Tariff.from_tables(1, {"claims": table})
    with pytest.warns(UserWarning, match="no levels but its row numbers"):
        Tariff.from_tables(1, {"claims:zone": SQUARE.reset_index(drop=True)})
    for meant in (frame.rename_axis("claims"), pd.Series({0: 2, 1: 3})):
        made = Tariff.from_tables(1, {"claims": meant})
        assert_allclose(made.predict(pd.DataFrame({"claims": [0, 1]})), [2, 3])


@pytest.mark.parametrize("group", [frozenset("AB"), range(18, 25)])
def test_a_group_is_no_level(group):
    with pytest.raises(ValueError, match="as a level. Give each of its members a line"):
        Tariff.from_tables(1, {"Area": {group: 2, "(other)": 1}})


def test_float32_levels_keep_their_short_form():
    table = pd.Series([2, 3], pd.Index([0.1, 0.2], dtype="float32"))
    made = Tariff.from_tables(1, {"share": table})
    assert_allclose(made.predict(pd.DataFrame({"share": [0.1, 0.2]})), [2, 3])
