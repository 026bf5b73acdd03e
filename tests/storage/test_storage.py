import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone

import skglz
from skglz import GLZRegressor
from skglz._design import _limits
from skglz._storage._checksum import checksum
from skglz._storage._storable import FORMAT_VERSION
from skglz.distributions import Gamma
from skglz.distributions._registry import DISTRIBUTIONS
from tests.storage.models import fitted_models, policies, results

SAMPLES = sorted(Path(__file__).parent.glob("format_*/*.[jp]*"))
X, COUNT, _, SIZE = policies()


def through_json(model, folder, **options):
    skglz.save(model, folder / "model.json")
    return skglz.load(folder / "model.json", **options)


def assert_identical(a, b, X):
    assert type(a) is type(b)
    assert vars(a).keys() == vars(b).keys()
    for name, expected in results(a, X).items():
        found = results(b, X)[name]
        if isinstance(expected, pd.DataFrame):
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
        else:
            assert_array_equal(found, expected)


def test_every_estimator_comes_back_bit_for_bit(tmp_path):
    models = fitted_models()
    assert {type(m).__name__ for m, _ in models.values()} == {
        n for n in skglz.__all__ if "Regressor" in n
    }
    for model, rows in models.values():
        assert_identical(model, through_json(model, tmp_path), rows)
        pickled = pickle.dumps(model)
        assert_identical(model, pickle.loads(pickled), rows)
        assert b"skglz._" not in pickled


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_every_distribution_unfitted(name, tmp_path):
    model = GLZRegressor(DISTRIBUTIONS[name]())
    assert repr(through_json(model, tmp_path)) == repr(model)


def test_a_concentrated_factor_and_infinite_errors(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "ELIMINATE_ABOVE", 5)
    rows = X[["age", "east"]].astype({"age": "category"})
    with pytest.warns(UserWarning, match="Every y is 0"):
        model = GLZRegressor().fit(rows, COUNT * (X.age != 20))
    monkeypatch.undo()
    assert_identical(model, through_json(model, tmp_path), rows)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_stored_samples_keep_loading(path):
    expected = json.loads((path.parent / "expected.txt").read_text())[path.stem]
    model = skglz.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())
    found = results(model, pd.DataFrame(expected["X"]))
    for name, values in expected["results"].items():
        assert_allclose(np.asarray(found[name]), values, rtol=1e-9, atol=1e-300)
    assert all(hasattr(model, name) for name in expected["attributes"])
    assert type(clone(model)) is type(model)


def test_the_current_format_has_samples():
    assert sum(path.parent.name == f"format_{FORMAT_VERSION}" for path in SAMPLES) >= 22


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "model.json"
    skglz.save(GLZRegressor(terms=["area"]).fit(X, COUNT), path)
    return path


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[: len(text) // 2],
        lambda text: text.replace(b'"n_samples":300', b'"n_samples":301'),
        lambda text: b"",
        lambda text: b"[1, 2]",
        lambda text: b'{"coef": 1}',
        lambda text: pickle.dumps(1),
    ],
)
def test_a_damaged_file(stored, damage):
    stored.write_bytes(damage(stored.read_bytes()))
    with pytest.raises(ValueError, match="model.json' is damaged"):
        skglz.load(stored)


def test_a_file_that_was_reformatted_still_loads(stored):
    before = skglz.load(stored).coef_
    text = json.dumps(json.loads(stored.read_text()), indent=2, sort_keys=True, ensure_ascii=False)
    stored.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert_array_equal(skglz.load(stored).coef_, before)


def test_a_newer_file(stored):
    document = json.loads(stored.read_text())
    stored.write_text(json.dumps(document | {"format_version": 99}))
    with pytest.raises(ValueError, match="newer than this skglz.*Upgrade"):
        skglz.load(stored)


def test_only_known_types_are_built(stored):
    document = json.loads(stored.read_text())
    document["model"]["parameters"]["terms"] = {"type": "pathlib.Path", "fields": {}}
    stored.write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    with pytest.raises(ValueError, match="damaged.*pathlib.Path"):
        skglz.load(stored)


def test_a_failed_save_damages_nothing(stored, monkeypatch):
    before = stored.read_bytes()
    with pytest.raises(TypeError, match="function cannot be stored"):
        skglz.save(GLZRegressor(terms=[lambda: 0]), stored)
    with pytest.raises(TypeError, match="an estimator of skglz and then a path"):
        skglz.save(stored, GLZRegressor())

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        skglz.save(GLZRegressor(), stored)
    assert stored.read_bytes() == before
    assert list(stored.parent.iterdir()) == [stored]


class Mine(Gamma):
    def __init__(self, note="mine"):
        self.note = note


def test_a_users_own_distribution(tmp_path):
    model = GLZRegressor(Mine("x"), terms=["area"]).fit(X, SIZE)
    with pytest.raises(ValueError, match=r"custom=\[Mine\]"):
        through_json(model, tmp_path)
    for copy in (through_json(model, tmp_path, custom=[Mine]), pickle.loads(pickle.dumps(model))):
        assert_identical(model, copy, X[:5])
        assert copy.distribution.note == "x"


def test_routing_requests_are_kept(tmp_path):
    with config_context(enable_metadata_routing=True):
        model = GLZRegressor().set_fit_request(exposure="years")
        for copy in (through_json(model, tmp_path), pickle.loads(pickle.dumps(model))):
            assert copy.get_metadata_routing().fit.requests["exposure"] == "years"


@pytest.mark.parametrize(
    "origins",
    [
        pd.period_range("2010Q1", periods=10, freq="Q"),
        pd.date_range("2010", periods=10, freq="YS"),
        [f"{2010 + i}" for i in range(10)],
    ],
)
def test_the_labels_of_a_triangle(origins, tmp_path):
    cells, paid = skglz.reserving.to_cells(
        skglz.datasets.load_taylor_ashe().set_axis(origins), cumulative=False
    )
    model = skglz.ReserveRegressor().fit(cells, paid)
    assert_identical(model, through_json(model, tmp_path), cells)


def test_a_model_holds_no_training_rows():
    sizes = [
        len(pickle.dumps(GLZRegressor(terms=["area", "e"]).fit(*policies(n)[:2])))
        for n in (300, 30_000)
    ]
    assert sizes[1] < sizes[0] + 50
