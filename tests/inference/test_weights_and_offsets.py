"""Tests and diagnostics of models with weights, exposures and offsets."""

import numpy as np
import pandas as pd
import pytest

from skglz import GLZRegressor
from skglz.inference import (
    aggregation_efficiency,
    heteroscedasticity_test,
    likelihood_ratio_test,
    outlier_test,
)
from skglz.terms import Factor

RNG = np.random.default_rng(0)
X = pd.DataFrame({"area": RNG.choice(list("abc"), 200), "age": RNG.normal(size=200)})
YEARS = RNG.integers(1, 9, 200)
y = RNG.gamma(2 * YEARS, 50)


def tweedie(terms, power, **arguments):
    model = GLZRegressor("tweedie", power=power, dispersion="pearson", terms=terms)
    return model.fit(X, y, **arguments)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({}, {"sample_weight": 1 / YEARS}),
        ({"sample_weight": YEARS}, {"sample_weight": 1 / YEARS}),
        ({"offset": np.log(YEARS)}, {"exposure": YEARS}),
    ],
)
def test_deviances_of_other_weights_are_not_compared(small, large):
    pair = tweedie(["area"], 1.5, **small), tweedie(["area", "age"], 1.5, **large)
    with pytest.raises(ValueError, match="weigh the rows differently"):
        likelihood_ratio_test(*pair)


@pytest.mark.parametrize(
    ("terms", "power", "arguments"),
    [
        ([], 1.5, {"offset": 0.1 * X["age"]}),
        ([], 1, {"exposure": np.exp(0.1 * X["age"])}),
        ([Factor("area", fixed={"a": 1, "b": 1.2, "c": 0.9})], 1.5, {}),
        ([], 1.5, {"sample_weight": np.ones(200)}),
    ],
)
def test_what_is_imposed_can_be_tested_against_what_is_fitted(terms, power, arguments):
    small, large = tweedie(terms, power, **arguments), tweedie(["area", "age"], power)
    fall = (small.deviance_ - large.deviance_) / large.dispersion_
    assert likelihood_ratio_test(small, large).statistic == pytest.approx(fall)


def test_an_offset_in_money_is_not_taken_from_a_logarithm():
    fee = np.where(X["area"] == "a", 300.0, 0.0)
    model = GLZRegressor("gamma", link="identity", terms=["age"]).fit(X, y + fee, offset=fee)
    with pytest.raises(ValueError, match="scale of link='identity'"):
        heteroscedasticity_test(model, X, y + fee, ["area"], offset=fee)
    with pytest.raises(ValueError, match="scale of link='identity'"):
        outlier_test(model, X, y + fee, method="studentized", offset=fee)


def test_frequency_weights_repeat_cells_in_the_efficiency():
    cells, repeats = X.assign(claims=YEARS), np.where(YEARS < 3, 5, YEARS % 2)
    model = GLZRegressor(
        "inverse_gaussian", power=2, exposure_column="claims", weight_type="frequency"
    ).fit(cells, y, sample_weight=repeats)
    repeated = aggregation_efficiency(model, cells.loc[cells.index.repeat(repeats)])
    assert aggregation_efficiency(model, cells, sample_weight=repeats) == pytest.approx(repeated)
