import cProfile
import json

import numpy as np
import pandas as pd
import pytest

from skglz import GLZRegressor
from skglz.pricing import Tariff
from skglz.terms import Bins, Credibility, Factor
from tests.pricing.tariffs.cases import COUNT, X, tariff, typed


@pytest.mark.parametrize("name", ["options", "smooth", "crossed", "shrunk", "base alone"])
def test_rates_move_by_no_more_than_the_tolerance(name):
    old, sizes, rows = tariff(name), [], X.assign(shift=0.0)
    before = old.predict_rate(rows)
    for tolerance in (0, 0.01, 0.05, 1):
        new = old.simplify(rows, tolerance)
        after = new.predict_rate(rows)
        assert np.average(np.abs(after / before - 1), weights=X.years) <= tolerance + 1e-12
        assert after @ X.years == pytest.approx(before @ X.years)
        assert new.edits.action.tolist() == ["simplify"]
        sizes.append(new.n_lines)
    assert sizes == sorted(sizes, reverse=True)
    # Only the bands of age with an imposed relativity are left.
    assert sizes[-1] == (3 if name == "options" else 0)


def test_it_finds_the_steps_that_matter_and_keeps_the_rest_apart(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.001, 60)
    lines = [f"age;({i}, {i + 1}];{(2 if i < 25 else 1) + noise[i]}" for i in range(60)]
    lines += ["age;(missing);1", "zip;a;1.001", "zip;b;1.5", "zip;(other);1"]
    lines += [f"zip;z{i};1" for i in range(9)] + ["use;home;1", "use;work;2", "use;(other);1"]
    own = typed(tmp_path, "\n".join([*lines, "sex;f;1", "sex;m;1.001"]))
    rows = pd.DataFrame({"age": np.arange(1, 61), "zip": list("abc") * 20, "sex": ["f", "m"] * 30})
    tables = own.simplify(rows.assign(use=["home"] * 50 + ["work"] * 10), 0.001).tables
    assert {name: table.index.tolist() for name, table in tables.items()} == {
        "age": ["(0, 25]", "(25, 60]", "(missing)"],
        "zip": ["b", "(other)"],
        "use": ["home", "work", "(other)"],
    }


def test_merged_lines_add_their_exposure_and_a_line_without_a_rate_stays():
    new = tariff("shrunk").simplify(X, 0.02)
    assert new.n_lines < tariff("shrunk").n_lines / 2
    for table in new.tables.values():
        assert table.exposure.sum() == pytest.approx(X.years.sum())
    selected = tariff("plain").with_relativities("size", {1: 2, 3: 2, 9: 1})
    sizes = selected.simplify(X, 0.001).tables["size"].relativity
    assert sizes.index.tolist() == ["(-inf, 5.5]", "(5.5, 20]", "(20, inf)", "(missing)"]


def test_the_indicated_tariff_keeps_its_total_too():
    selected = tariff("plain").with_relativities("fleet", {True: 1})
    new = selected.simplify(X, 0.001)
    assert "fleet" not in new.tables
    assert new.indicated.predict(X).sum() == pytest.approx(tariff("plain").predict(X).sum())


def written_and_read(tariff, folder, suffix):
    if suffix is None:
        return tariff
    tariff.write(folder / f"tariff.{suffix}")
    return Tariff.read(folder / f"tariff.{suffix}")


@pytest.mark.parametrize("suffix", [None, "json", "csv", "xlsx"])
def test_imposed_relativities_stay(tmp_path, suffix):
    terms = [
        Factor("area", fixed={"a": 1.003}),
        Bins("age", [25, 30, 40, 50], fixed={27: 1.01}),
        "fleet",
    ]
    old = Tariff.from_model(GLZRegressor(terms=terms, exposure_column="years").fit(X, COUNT))
    new = written_and_read(old, tmp_path, suffix).simplify(X, 0.5).simplify(X, 0.5)
    assert list(new.tables) == ["area", "age"]
    assert new.tables["area"].relativity["a"] == pytest.approx(1.003)
    assert new.tables["age"].relativity["(25, 30]"] == pytest.approx(1.01)
    rebased = written_and_read(old.rebase("area", "c"), tmp_path, suffix).simplify(X, 0.5)
    areas = rebased.tables["area"].relativity
    assert areas["a"] / areas["b"] == pytest.approx(1.003)


@pytest.mark.parametrize("suffix", [None, "json", "csv", "xlsx"])
def test_relativities_set_by_hand_stay_and_the_rest_of_their_table_goes(tmp_path, suffix):
    old = Tariff.from_model(
        GLZRegressor(terms=["area", Credibility("zip", variance=0.1)]).fit(X, COUNT)
    )
    # One of them is what rounding would have given anyway.
    chosen = {"1003": 1.03, "1040": round(old.tables["zip"].relativity["1040"], 2)}
    selected = old.with_relativities("zip", chosen).round(2)
    new = written_and_read(selected, tmp_path, suffix).simplify(X, 0.5)
    assert list(new.tables) == ["zip"]
    assert new.tables["zip"].relativity.to_dict() == chosen | {"(other)": 1}


def test_relativities_set_in_a_file_stay(tmp_path):
    tariff("plain").write(path := tmp_path / "tariff.json")
    document = json.loads(path.read_text())
    document["tables"][0]["relativity"][0] = 1.001
    path.write_text(json.dumps(document))
    assert Tariff.read(path).simplify(X, 0.5).tables["area"].relativity["a"] == 1.001


def n_calls(job):
    """How many functions a job calls, built-in ones too."""
    profile = cProfile.Profile()
    profile.runcall(job)
    return sum(entry.callcount for entry in profile.getstats())


def test_ten_times_the_levels_take_ten_times_the_steps():
    def steps(n_levels):
        rows = pd.DataFrame({"zip": np.arange(2 * n_levels) // 2})
        y = np.random.default_rng(0).poisson(3, len(rows))
        model = GLZRegressor(terms=[Credibility("zip", variance=0.1)]).fit(rows, y, offset=0.0 * y)
        levels = dict.fromkeys(range(0, 2 * n_levels, 2), 1.1)

        def job():
            twice = Tariff.from_model(model, offset=Tariff.from_model(model))
            twice.with_relativities("zip", levels, add=True).cap(0.9, 1.2).simplify(rows)

        return n_calls(job)

    assert steps(1000) < 11 * steps(100)
