"""The written schema: its page, its refusals, its room for more, and the way from format 1."""

import json
import pickle
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import skglz
from skglz import GLZRegressor, _schema
from skglz._design._algebra.covariance import Covariance
from skglz._estimators._base.regressor import model_of
from skglz._model._fitted.regression import FittedModel
from skglz._schema import FLOAT, Field, Record
from skglz._storage import _records
from skglz._storage._values import Reader, Writer
from tests.storage.models import policies
from tests.storage.test_other_programs import FIRST, SECOND, array, sealed
from tests.storage.test_storage import through_json

X, COUNT, _, _ = policies()


def copies(model, folder):
    return through_json(model, folder), pickle.loads(pickle.dumps(model))


def changed(sample, path, value, folder):
    """Load a sample with one place changed, or deleted for ``...``, and a right checksum."""
    document = json.loads(sample.read_text())
    *way, last = (int(key) if key.isdigit() else key for key in path.split("."))
    owner = document["model"]
    for key in way:
        owner = owner[key]
    if value is ...:
        del owner[last]
    else:
        owner[last] = value
    (folder / "model.json").write_text(sealed(document))
    return skglz.load(folder / "model.json")


def test_the_manual_names_the_fields_of_the_schema():
    page = (Path(__file__).parents[2] / "docs/storage.md").read_text(encoding="utf-8")
    documented = {}
    for name, text in re.findall(r"^#### `(\w+)`\n(.*?)(?=^#)", page, re.S | re.M):
        cells = re.findall(r"^\| (`.*?) \|", text, re.M)
        documented[name] = set(re.findall(r"`(\w+)`", " ".join(cells)))
    assert documented == {
        name: set(record.added_fields) for name, record in _schema.RECORDS.items()
    }


@pytest.mark.parametrize("path", sorted(SECOND.glob("*.json")), ids=lambda path: path.stem)
def test_a_file_names_nothing_private(path):
    assert re.findall(r'"_\w+"', path.read_text()) == []


def test_the_parts_of_a_product_are_stored_once():
    assert (SECOND / "frequency_severity.json").read_text().count('"coef"') == 2


ONE, TERMS = array("<f8", [1], [0]), "model.predictors.by_name.0.1.terms"


@pytest.mark.parametrize(
    ("sample", "path", "value", "message"),
    [
        ("cv", "model.coef", ONE, r"model.coef must have the shape \(5,\), not \(1,\)"),
        ("cv", "model.uncertainty.edf", ONE, "uncertainty.edf must have the shape"),
        ("cv", "model.uncertainty.fixed", ONE, "fixed must be a 1-dimensional array of bool"),
        ("cv", "model.uncertainty.covariance.core", array("<f8", [1, 1], [1]), "must cover 5"),
        ("cv", "model.uncertainty.covariance.own", ONE, "covariance.own must be null"),
        ("cv", "model.statistics.n_iter", 1.5, "n_iter must be a whole number"),
        ("cv", "model.scalars.dispersion", "1", "dispersion must be a number"),
        ("cv", "model.scalars.power", ..., "scalars lacks .*power"),
        ("cv", "model.inputs.colour", 1, "inputs has the unknown fields .*colour"),
        ("cv", "model.kind", "forest", "model.kind must be one of"),
        ("cv", f"{TERMS}.0.base", 3, r"terms\[0\].base must be the index of a level"),
        ("cv", f"{TERMS}.0.exposure", ONE, r"terms\[0\].exposure must have the shape"),
        ("terms", f"{TERMS}.5.bases.0.knots", ONE, r"bases\[0\].knots must have the shape"),
        ("double", "model.predictors.by_name.1.1.start", 3, "dispersion.start must be 4"),
        ("bayes", "model.effective_sizes", ONE, "effective_sizes must have the shape"),
        ("minimum_bias", "model.factors.0", ONE, r"factors\[0\] must have the shape"),
        ("frequency_severity", "attributes.severity_", None, "severity_ must be a fitted"),
    ],
)
def test_an_inconsistent_state_is_refused_by_name(sample, path, value, message, tmp_path):
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        changed(SECOND / f"{sample}.json", path, value, tmp_path)


def test_an_inconsistent_state_of_format_1_is_refused_too(tmp_path):
    with pytest.raises(ValueError, match="damaged.*coef must have the shape"):
        changed(FIRST / "cv.json", "fields.coef_", ONE, tmp_path)


@pytest.mark.parametrize("name", ["terms", "cv", "double", "closed_form", "tweedie", "bayes"])
def test_format_1_gives_the_model_that_format_2_holds(name):
    old, new = (model_of(skglz.load(folder / f"{name}.json")) for folder in (FIRST, SECOND))
    assert repr(old.spec.family) == repr(new.spec.family)
    assert repr(old.spec.terms) == repr(new.spec.terms)
    assert replace(old.spec, family=new.spec.family, terms=new.spec.terms) == new.spec
    assert old.inputs == new.inputs
    assert old.predictors.names == new.predictors.names
    assert old.scalars.dispersion == pytest.approx(new.scalars.dispersion, rel=1e-4)
    a, b = (dict(vars(model.likelihood)) for model in (old, new))
    assert a.pop("recorded") == b.pop("recorded")
    assert a == pytest.approx(b, rel=1e-4)
    assert np.isnan(old.statistics.pearson)


@pytest.mark.parametrize(
    ("name", "value"),
    [("alpha", -1), ("covariance", "x"), ("max_iter", None), ("terms", 5), ("distribution", "x")],
)
def test_a_parameter_of_format_1_that_was_spoilt_after_the_fit(name, value, tmp_path):
    model = changed(FIRST / "terms.json", f"fields.{name}", value, tmp_path)
    for copy in (model, *copies(model, tmp_path)):
        assert getattr(copy, name) == value
        assert_array_equal(copy.predict(X), skglz.load(FIRST / "terms.json").predict(X))


def test_the_title_of_bands_in_format_1(tmp_path):
    path = "fields._predictors.fields.mean.fields.encoders.3.fields.title"
    model = changed(FIRST / "terms.json", path, "bins(age)", tmp_path)
    assert "bins(age)" in model_of(model).edf


def test_edits_and_attributes_of_the_user_are_kept(tmp_path):
    model = GLZRegressor(terms=["area"]).fit(X, COUNT)
    before = model.predict(X)
    model.intercept_ += np.log(2)
    model.coef_[0] = 0.5
    model.aic_, model.model, model.note_ = 1.0, "frequency", {"year": 2020}
    for copy in copies(model, tmp_path):
        assert (copy.aic_, copy.model, copy.note_) == (1.0, "frequency", {"year": 2020})
        assert_array_equal(copy.predict(X), model.predict(X))
        assert_allclose((copy.predict(X) / before)[X.area == "Zürich"], 2)


@pytest.mark.parametrize(("name", "value"), [("coef_", [1.0]), ("handle_unknown", "x")])
def test_an_edit_that_makes_no_model_can_be_undone_in_a_copy(name, value, tmp_path):
    model = GLZRegressor(terms=["area"]).fit(X, COUNT)
    before, right = model.predict(X), getattr(model, name)
    setattr(model, name, value)
    for copy in copies(model, tmp_path):
        assert getattr(copy, name) == value
        setattr(copy, name, right)
        assert_array_equal(copy.predict(X), before)


def test_a_covariance_with_a_sparse_factor(tmp_path):
    fitted = model_of(GLZRegressor(terms=["area"]).fit(X, COUNT))
    left = sparse.csr_array([[1.0, 0], [0, 0.5], [0, 0]])
    uncertainty = replace(fitted.uncertainty, covariance=Covariance(np.eye(2), left, np.ones(3)))
    model = GLZRegressor()._adopt(replace(fitted, uncertainty=uncertainty))
    assert b"scipy" not in pickle.dumps(model)
    for copy in copies(model, tmp_path):
        found = model_of(copy).uncertainty.covariance.left
        assert isinstance(found, sparse.csr_array)
        assert_array_equal(found.toarray(), left.toarray())


@dataclass(frozen=True)
class Capped(FittedModel):
    cap: float


def test_a_new_kind_of_model(tmp_path, monkeypatch):
    model = GLZRegressor()._adopt(
        Capped(**vars(model_of(GLZRegressor().fit(X[["e"]], COUNT))), cap=2)
    )
    with pytest.raises(NotImplementedError, match="no record for a Capped"):
        skglz.save(model, tmp_path / "model.json")
    monkeypatch.setattr(_schema, "RECORDS", {})
    monkeypatch.setattr(_records.MODELS, "kinds", dict(_records.MODELS.kinds))
    _records.MODELS.add("capped", Capped, {}, extends=_records.REGRESSION)
    with pytest.raises(NotImplementedError, match="no field for .*cap"):
        skglz.save(model, tmp_path / "model.json")
    _records.MODELS.add("capped", Capped, {"cap": FLOAT}, extends=_records.REGRESSION)
    assert [repr(model_of(copy).cap) for copy in copies(model, tmp_path)] == ["2.0", "2.0"]


def test_a_renamed_member_and_a_new_field(monkeypatch):
    monkeypatch.setattr(_schema, "RECORDS", {})
    fields = {"size": Field(FLOAT, member="renamed"), "limit": Field(FLOAT, default=9.0)}
    record = Record("layer", dict, fields)
    value = record.read({"size": 1}, Reader(), "layer")
    assert value == {"renamed": 1.0, "limit": 9.0}
    assert record.write(value, Writer(for_json=True), "layer") == {"size": 1, "limit": 9}
