import numpy as np
import pandas as pd
import pytest

from tests.pricing.tariffs.cases import X, tariff, typed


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
    assert sizes == sorted(sizes, reverse=True) and sizes[-1] == 0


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
