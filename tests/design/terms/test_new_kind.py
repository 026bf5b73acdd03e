"""A kind of term that the package does not know works everywhere, with nothing else edited.

The term is a loading for values up to a threshold. `Bins` with that one edge is the same model, so
every number can be compared.
"""

import copy
import re
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import skglz
from skglz import AutoGLZRegressor, GLZRegressor, _schema, pricing
from skglz._design._algebra.parts import Coded
from skglz._design._columns.learning import ask
from skglz._design._terms.base import TERMS, Axis, FittedTerm
from skglz._schema import FLOAT, VALUE, VECTOR, require_shape
from skglz._storage import _values
from skglz.terms import Bins, Interaction, TermDescription

LIMIT = 25
BANDS = Bins("age", [LIMIT], base=40)


def make_policies(n_rows=4000):
    """Young drivers claim more, and most of all in area b."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"age": rng.integers(18, 50, n_rows)})
    policies["area"] = rng.choice(list("abc"), n_rows, p=[0.5, 0.3, 0.2])
    policies["years"] = rng.uniform(1, 3, n_rows)
    is_young = policies.age <= LIMIT
    in_b = policies.area == "b"
    rate = np.exp(-0.5 + 0.6 * is_young + 0.3 * in_b + 0.6 * (is_young & in_b))
    return policies, rng.poisson(policies.years * rate)


X, CLAIMS = make_policies()


def define_threshold():
    """Take the steps of "Adding a kind of term" in docs/architecture.md."""

    @_values.stored  # A real description is listed in `skglz.terms.__all__` instead.
    @dataclass(frozen=True)
    class Threshold(TermDescription):
        col: str
        limit: float
        can_be_paired: bool = True

    #: The term's one column, on the lines up to the limit and above it.
    design = np.array([[1.0], [0.0]])

    class ThresholdAxis(Axis):
        def locate(self, frame, unknown):
            return self.term.lines(frame)[0]

    @dataclass(frozen=True)
    class FittedThreshold(FittedTerm):
        kind = "threshold"
        description = Threshold

        column: Any
        limit: float
        exposure: np.ndarray

        stored_fields = {"column": VALUE, "limit": FLOAT, "exposure": VECTOR}

        @staticmethod
        def check_stored(values):
            require_shape("exposure", values["exposure"], 2)

        @classmethod
        def learn(cls, term, context):
            def exposure_by_line(frame, weight):
                return np.bincount(frame.numbers(term.col) > term.limit, weight, 2)

            exposures = yield from ask(exposure_by_line)
            return cls(term.col, term.limit, np.sum(exposures, axis=0))

        @classmethod
        def table_side(cls, term, n_bands, keep_bands=False):
            return Bins(term.col, [term.limit]) if term.can_be_paired else None

        @property
        def columns(self):
            return [self.column]

        @property
        def key(self):
            return *super().key, self.limit

        def names(self):
            return [f"{self.label}[up to {self.limit:g}]"]

        def encode(self, frame, unknown):
            return Coded(self.lines(frame)[0], design)

        @property
        def exposure_by_line(self):
            return self.exposure

        def lines(self, frame):
            return (frame.numbers(self.column) > self.limit).astype(np.intp), 2

        def axis(self, frame, unknown, slope, crossed):
            labels = [[f"(-inf, {self.limit:g}]"], [f"({self.limit:g}, inf)"]]
            upper_edges = np.array([[self.limit], [np.inf]])
            return ThresholdAxis("bins", self, np.array(labels, dtype=object), upper_edges, base=1)

        def along(self, axis, unknown):
            return *axis.from_base(design), np.zeros(2, dtype=bool)

    return Threshold


@pytest.fixture(scope="module")
def threshold_class():
    """The description's class. Other tests must not find the kind registered."""
    with (
        mock.patch.dict(TERMS.kinds),
        mock.patch.dict(_schema.RECORDS),
        mock.patch.dict(_values._CLASSES),
    ):
        yield define_threshold()


def fit(*terms, estimator=GLZRegressor):
    return estimator(terms=list(terms), exposure_column="years").fit(X, CLAIMS)


@pytest.fixture(scope="module", params=["main effects", "interaction", "shrunk interaction"])
def models(request, threshold_class):
    """A model with the new term, and the same model with bins."""
    terms = ["area"]
    if request.param != "main effects":
        terms.append(Interaction("age", "area", shrink=request.param == "shrunk interaction"))
    return fit(threshold_class("age", LIMIT), *terms), fit(BANDS, *terms)


def test_a_fit(models):
    new, built_in = models
    assert new.coef_table().index[1] == "age[up to 25]"
    assert_allclose(new.coef_table(), built_in.coef_table(), rtol=1e-6, atol=1e-12)
    assert_allclose(new.predict(X), built_in.predict(X), rtol=1e-8)
    assert "age[up to 25]" in str(new.summary())


def test_the_search_keeps_it_and_finds_its_interaction(threshold_class):
    threshold = threshold_class("age", LIMIT)
    new = fit(threshold, "area", estimator=AutoGLZRegressor)
    built_in = fit(BANDS, "area", estimator=AutoGLZRegressor)
    assert new.terms_[0] == threshold
    assert isinstance(new.terms_[-1], Interaction)
    assert_allclose(new.predict(X), built_in.predict(X), rtol=1e-6)


def test_the_search_passes_over_a_term_that_cannot_be_paired(threshold_class):
    threshold = threshold_class("age", LIMIT, can_be_paired=False)
    new = fit(threshold, "area", estimator=AutoGLZRegressor)
    unpaired = AutoGLZRegressor(terms=[BANDS, "area"], exposure_column="years", max_interactions=0)
    assert_allclose(new.predict(X), unpaired.fit(X, CLAIMS).predict(X), rtol=1e-6)
    with pytest.raises(ValueError, match="A Threshold cannot be part of an Interaction"):
        fit(threshold, Interaction("age", "area", shrink=True))


@pytest.mark.parametrize(
    "exhibit",
    [
        pricing.rating_table,
        lambda model: pricing.rating_table(model, X),
        lambda model: pricing.term_experience(model, X, CLAIMS, "age"),
        lambda model: pricing.actual_vs_expected(model, X, CLAIMS, "area"),
        lambda model: pricing.actual_vs_expected(model, X, CLAIMS, "age", bins=[LIMIT]),
    ],
)
def test_the_exhibits(models, exhibit):
    new, built_in = models
    assert_frame_equal(exhibit(new), exhibit(built_in), rtol=1e-6)


def test_a_tariff(models, tmp_path):
    new, built_in = models
    tariff = pricing.Tariff.from_model(new)
    expected = pricing.Tariff.from_model(built_in)
    assert_frame_equal(tariff.tables["age"], expected.tables["age"], rtol=1e-6)
    tariff.write(tmp_path / "tariff.json")
    assert_allclose(pricing.Tariff.read(tmp_path / "tariff.json").predict(X), built_in.predict(X))


def test_the_report(threshold_class, tmp_path):
    def table_cells(term):
        path = tmp_path / "report.html"
        pricing.report(fit(term, "area"), X, CLAIMS, path)
        return re.findall(r"<td[^>]*>(.*?)</td>", path.read_text(encoding="utf-8"))

    cells = table_cells(threshold_class("age", LIMIT))
    assert "(-inf, 25]" in cells
    assert cells == table_cells(BANDS)


def test_it_is_saved_and_loaded(models, tmp_path):
    new = models[0]
    skglz.save(new, tmp_path / "model.json")
    for restored in (skglz.load(tmp_path / "model.json"), copy.deepcopy(new)):
        assert restored.terms == new.terms
        assert_array_equal(restored.predict(X), new.predict(X))
        assert_frame_equal(pricing.rating_table(restored), pricing.rating_table(new))
