"""Pickles of tariffs. Those among the samples are never written again."""

import copy
import io
import json
import pickle
import pkgutil

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skglz._pickling import OLD_ADDRESSES
from skglz.pricing import Tariff
from tests.pricing.tariffs.cases import X, tariff
from tests.pricing.tariffs.test_files import SAMPLES
from tests.storage.test_public_pickles import through_public_names


@pytest.mark.parametrize("name", ["plain", "options", "smooth"])
def test_a_pickle_names_only_the_tariff_and_loses_nothing(name, tmp_path):
    original = copy.copy(tariff(name).round(3, note="review"))
    original.label = "Motor 2025"
    prices = original.predict(X)
    joblib.dump(original, tmp_path / "tariff")
    mapped = joblib.load(tmp_path / "tariff", mmap_mode="r")
    for other in (through_public_names(original), through_public_names(original, 0), mapped):
        assert other == original and other.label == "Motor 2025"
        assert_array_equal(other.predict(X), prices)
        assert other.interpolation_error == original.interpolation_error
        for field in ("inputs", "warnings", "about", "exposure_is_known"):
            assert getattr(other._model, field) == getattr(original._model, field)


class AfterEveryMove(pickle.Unpickler):
    """Finds the classes of skglz only through the table of old addresses."""

    def find_class(self, module, name):
        if module.startswith("skglz"):
            return pkgutil.resolve_name(OLD_ADDRESSES[module][name])
        return super().find_class(module, name)


@pytest.mark.parametrize("unpickler", [pickle.Unpickler, AfterEveryMove])
def test_pickles_that_name_private_classes_load(unpickler):
    content = (SAMPLES / "pickles" / "version_1.pickle").read_bytes()
    tariffs = unpickler(io.BytesIO(content)).load()
    risks = json.loads((SAMPLES / "version_1" / "risks.json").read_text())
    rows = pd.DataFrame(risks["data"], columns=risks["columns"])
    assert_allclose(tariffs["fitted"].predict_rate(rows), rows.rate, rtol=1e-11)
    assert through_public_names(tariffs["fitted"]) == Tariff.read(SAMPLES / "version_1/tariff.json")
    young = pd.DataFrame({"Area": ["A"], "Age": [20]})
    with pytest.warns(UserWarning, match="one unit of exposure"):
        assert tariffs["typed"].balance(young, 720).base_rate == pytest.approx(500)


def test_the_first_pickle_by_public_names_loads():
    """It holds the names of all fields, so it fails if one of them is renamed."""
    loaded = pickle.loads((SAMPLES / "pickles" / "public_names.pickle").read_bytes())
    assert loaded == Tariff.read(SAMPLES / "version_1/tariff.json")
