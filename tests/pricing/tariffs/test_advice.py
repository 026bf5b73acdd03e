"""What a tariff's warnings and errors advise is true, and can be followed."""

import numpy as np
import pandas as pd
import pytest

from skglz import GLZRegressor, pricing
from skglz.pricing import Tariff
from skglz.terms import Interaction

TARIFF = Tariff.from_tables(100, {"area": {"a": 1, "b": 2}, "age": {"<25": 1.5, "25+": 1}})


def test_only_an_edit_that_takes_add_advises_it():
    with pytest.raises(ValueError, match="no line 'c'.*add=True"):
        TARIFF.with_relativities("area", {"c": 1.1})
    with pytest.raises(ValueError, match=r"no line 'c'; it has 'a', 'b'\.$"):
        TARIFF.rebase("area", "c")


def test_numbers_held_as_text_are_not_taken_for_unknown_bands():
    rows = pd.DataFrame({"area": "a", "age": ["20", "40"]})
    with pytest.raises(ValueError, match="'age' must be numeric.*to_numeric"):
        TARIFF.predict(rows)
    assert TARIFF.predict(rows.assign(age=pd.to_numeric(rows.age))).tolist() == [150, 100]
    assert TARIFF.predict(rows.assign(age=["<25", "25+"])).tolist() == [150, 100]


def test_a_tariff_without_tables_says_so():
    flat = TARIFF.simplify(pd.DataFrame({"area": ["a"], "age": [30]}), 1)
    with pytest.raises(ValueError, match="a base rate and no tables, so it has no term 'age'"):
        flat.cap(0.5, 2, terms="age")


def test_intervals_that_are_too_narrow_are_named_before_they_are_shipped(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.choice(["a", "b"], (3000, 2)), columns=["area", "use"])
    amounts = rng.poisson(0.3, 3000) * rng.lognormal(4, 1.8, 3000)
    terms = ["area", "use", Interaction("area", "use")]
    model = GLZRegressor("tweedie", terms=terms, dispersion="mle").fit(rows, amounts)
    calls = [
        lambda: pricing.export_rating_tables(model, tmp_path / "tables.csv"),
        lambda: pricing.rating_grid(model, "area:use", values="upper"),
        lambda: Tariff.from_model(model),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="too small.*dispersion='pearson'"):
            call()
    pricing.rating_grid(model, "area:use")
    model.set_params(dispersion="pearson").fit(rows, amounts)
    for call in calls:
        call()
