import json
import random
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import DoubleGLZRegressor, FrequencySeverityRegressor, GLZRegressor
from skglz.pricing import Tariff, export_rating_tables
from tests.pricing.tariffs.cases import AMOUNT, COUNT, X, between, model, tariff

SAMPLES, KINDS = Path(__file__).parent / "samples", ["xlsx", "csv", "json"]


def through(own, path):
    own.write(path)
    return Tariff.read(path)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["plain", "options", "smooth", "shrunk", "base alone"])
def test_a_file_holds_the_whole_tariff(name, kind, tmp_path):
    own = tariff(name).simplify(X, 1e-3) if name == "smooth" else tariff(name)
    own, rows = own.round(4, note='=a "note"\n').balance(X, 5e3), pd.concat([X, between(200)])
    again = through(own, tmp_path / f"tariff.{kind}")
    assert_allclose(again.predict(rows), own.predict(rows), rtol=1e-12)
    assert_allclose(again.indicated.predict(rows), own.indicated.predict(rows), rtol=1e-12)
    assert again.edits.equals(own.edits) and (kind == "xlsx" or again == own)


@pytest.mark.parametrize("kind", KINDS)
def test_odd_names_and_arguments_survive(kind, tmp_path):
    names = ["=a/b:[c]*?" + "x" * 40, "(base)", "Contents", " relativity", "relativity", 3, "[3]"]
    columns = ["area", "fleet", "district", "year", "east", "north", "sum"]
    rows = X[columns].set_axis(names, axis=1).assign(**{"b\0\r\ud800": X.area + "\x01"})
    for own in (rows, X[["age", "east"]].to_numpy()):
        fitted = GLZRegressor(alpha=0.01).fit(own, COUNT, exposure=X.years)
        again = through(Tariff.from_model(fitted), tmp_path / f"tariff.{kind}")
        assert again.edits.empty
        assert_allclose(again.predict(own, X.years), fitted.predict(own, X.years), rtol=1e-11)
        with pytest.raises(ValueError, match="needs exposure="):
            again.balance(own, 1)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*/tariff.*")), ids=lambda x: x.parent.name)
def test_files_of_earlier_releases_open(path):
    """The samples are never written again."""
    risks = json.loads((path.parent / "risks.json").read_text())
    rows, own = pd.DataFrame(risks["data"], columns=risks["columns"]), Tariff.read(path)
    assert_allclose(own.predict_rate(rows), rows.rate, rtol=1e-11)
    assert "file" not in own.edits.action.tolist()


@pytest.mark.parametrize("kind", ["xlsx", "csv"])
@pytest.mark.parametrize("name", ["options", "smooth", "crossed", "no main effects"])
def test_exported_rating_tables_open(name, kind, tmp_path):
    export_rating_tables(model(name), path := tmp_path / f"tables.{kind}")
    own = Tariff.read(path, exposure_column="years", offset_column=model(name).offset_column)
    assert_allclose(own.predict(X), model(name).predict(X), rtol=1e-11)


@pytest.mark.parametrize("kind", ["xlsx", "csv"])
def test_an_export_that_is_no_rate_is_refused(kind, tmp_path):
    path, paid = tmp_path / f"tables.{kind}", COUNT > 0
    export_rating_tables(GLZRegressor("normal", terms=["area"]).fit(X, COUNT), path)
    with pytest.raises(ValueError, match="additive effects"):
        Tariff.read(path)
    double = DoubleGLZRegressor(terms=["area"], dispersion_terms=["area"]).fit(
        X[paid], AMOUNT[paid]
    )
    export_rating_tables(double, path, predictor="dispersion")
    with pytest.raises(ValueError, match="lists the dispersion"):
        Tariff.read(path)
    export_rating_tables(model("options"), path)
    with pytest.warns(UserWarning, match="before an offset"):
        Tariff.read(path)


def test_an_export_with_an_offset_in_each_part_asks_for_their_sum(tmp_path):
    rng = np.random.default_rng(0)
    rows = X[["area"]].assign(a=rng.normal(0, 0.1, len(X)), b=rng.normal(0, 0.1, len(X)))
    count = rng.poisson(1, len(X))
    both = FrequencySeverityRegressor(
        GLZRegressor(terms=["area"], offset_column="a"),
        GLZRegressor("gamma", terms=["area"], offset_column="b"),
    ).fit(rows, rng.gamma(count), claim_count=count)
    export_rating_tables(both, tmp_path / "t.csv")
    with pytest.warns(UserWarning, match="before two offsets"):
        read = Tariff.read(tmp_path / "t.csv", offset_column="sum")
    assert_allclose(read.predict(rows.assign(sum=rows.a + rows.b)), both.predict(rows))


def test_a_spreadsheet_runs_no_level(tmp_path):
    tariff("plain").write(tmp_path / "t.csv")
    assert '"=' not in (tmp_path / "t.csv").read_text(encoding="utf-8")
    tariff("plain").write(tmp_path / "t.xlsx")
    levels = openpyxl.load_workbook(tmp_path / "t.xlsx")["o\"d'd"]["A"][4:]
    assert {cell.data_type for cell in levels} == {"s"}
    assert {"=1+1", "01", "Liège"} <= {cell.value for cell in levels}


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_a_later_version_or_a_part_of_a_file_is_refused(kind, tmp_path):
    tariff("options").write(path := tmp_path / f"t.{kind}")
    text = path.read_text()
    path.write_text(text.replace("tariff 1", "tariff 2").replace('version": 1', 'version": 2'))
    with pytest.raises(ValueError, match="version 2 .* Upgrade skglz"):
        Tariff.read(path)
    for end in range(0, len(text) - 100, 97):
        path.write_text(text[:end])
        with pytest.raises(ValueError, match="cannot be read as a tariff"):
            Tariff.read(path)


def test_a_failed_write_damages_nothing(tmp_path):
    (path := tmp_path / "t.xlsx").write_text("last year")
    with pytest.raises(ValueError, match="32,767"):
        tariff("plain").with_relativities("area", {"x" * 40_000: 2}, add=True).write(path)
    with pytest.raises(ValueError, match="must end in"):
        tariff("plain").write(tmp_path / "t.xls")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "last year"


PIECES = ["", "0", "-1", "1e999", "nan", "(other)", "(missing)", "[]", "{}", "null", '"', ",", "\n"]
PIECES += ["surface", "spline", "bins", "number", "code", "text:text", "base", "(9, 1]", "9" * 400]


def damaged_text(source, rng):
    text = source.read_text(encoding="utf-8")
    for _ in range(rng.randint(1, 2)):
        parts = text.split(mark := rng.choice(',"\n'))
        i = rng.randrange(len(parts))
        parts[i : i + 1] = rng.choice(
            [[], [parts[i]] * 2, [rng.choice(PIECES)], [rng.choice(parts)]]
        )
        text = mark.join(parts)
    return text


def damage_workbook(source, target, rng):
    book = openpyxl.load_workbook(source)
    sheet = rng.choice([x for x in book if x.title not in ("Calculator", "Workings")])
    cell = rng.choice([cell for row in sheet for cell in row if cell.value is not None])
    if (luck := rng.random()) < 0.6:
        cell.value = rng.choice([*PIECES, None, 2, -1.5, True, "=A1"])
    else:
        sheet.delete_rows(cell.row) if luck < 0.8 else sheet.delete_cols(cell.column)
    book.save(target)


@pytest.mark.parametrize("source", sorted(SAMPLES.glob("*/tariff.*")), ids=lambda x: x.parent.name)
def test_a_damaged_file_is_refused_or_is_a_sound_tariff(source, tmp_path, rounds=20):
    rng, path, refused = random.Random(0), tmp_path / source.name, 0
    for _ in range(rounds // 10 if source.suffix == ".xlsx" else rounds):
        if source.suffix == ".xlsx":
            damage_workbook(source, path, rng)
        else:
            path.write_text(damaged_text(source, rng), encoding="utf-8")
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                own = Tariff.read(path)
        except ValueError as error:
            assert "cannot be read as a tariff" in str(error) and len(str(error)) < 1500
            refused += 1
        else:
            assert 0 < own.base_rate < np.inf
            assert all((x.relativity.dropna() > 0).all() for x in own.tables.values())
            assert through(own, tmp_path / "again.json") == own
    assert refused or source.suffix == ".xlsx"
