"""Messages advise only what their reader can do."""

import numpy as np
import pandas as pd
import pytest

from skglz import (
    AutoGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    GLZRegressorCV,
    MinimumBiasRegressor,
)
from skglz.terms import Factor, Numeric

rng = np.random.default_rng(0)
X = pd.DataFrame({"area": list("abc") * 40, "age": np.arange(120) % 5, "years": 0.5})
COUNT = rng.poisson(2, 120)
AMOUNT = rng.gamma(2 * COUNT, 50)


@pytest.mark.parametrize(
    "estimator",
    [
        GLZRegressor,
        GLZRegressorCV,
        AutoGLZRegressor,
        FrequencySeverityRegressor,
        MinimumBiasRegressor,
    ],
)
def test_a_name_as_the_exposure_points_to_exposure_column(estimator):
    with pytest.raises(ValueError, match=r"exposure=X\['years'\], or .* exposure_column='years'"):
        estimator().fit(X, COUNT, exposure="years")


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (GLZRegressor(), "y"),
        (GLZRegressor(), "sample_weight"),
        (GLZRegressor(), "offset"),
        (GLZRegressor(covariance="cluster"), "cluster"),
        (GLZRegressor("tweedie"), "claim_count"),
        (FrequencySeverityRegressor(), "claim_count"),
        (GLZRegressorCV(), "groups"),
    ],
)
def test_a_name_in_place_of_any_other_values(model, name):
    with pytest.raises(ValueError, match=rf"{name}=X\['age'\]") as caught:
        model.fit(X, **{"y": AMOUNT, name: "age"})
    assert ("_column" in str(caught.value)) == (name == "offset")


def test_a_name_that_the_model_has_and_values_in_place_of_a_name():
    model = GLZRegressor(exposure_column="years").fit(X, COUNT)
    with pytest.raises(ValueError, match="Leave it out, since exposure_column already names"):
        model.predict(X, exposure="years")
    with pytest.raises(ValueError, match=r"got a Series.*fit\(\.\.\., exposure=\)"):
        GLZRegressor(exposure_column=X.years).fit(X, COUNT)
    with pytest.raises(ValueError, match=r"Check exposure_column\. "):
        MinimumBiasRegressor(exposure_column="days").fit(X, COUNT)


@pytest.mark.parametrize("estimator", [GLZRegressor, AutoGLZRegressor])
def test_alpha_is_advised_only_where_it_exists(estimator):
    with pytest.warns(UserWarning, match="no finite estimate") as caught:
        estimator(terms=[Numeric("age")]).fit(X, COUNT * (X.age == 4))
    assert any("alpha" in str(x.message) for x in caught) == (estimator is GLZRegressor)


def test_advice_for_a_part_says_where_its_arguments_go():
    model = FrequencySeverityRegressor(terms=["area"])
    y = AMOUNT * (X.area != "a")
    with pytest.warns(UserWarning, match=r"alpha > 0.*set_params\(frequency__") as caught:
        model.fit(X, y)
    assert caught[0].filename == __file__
    model.set_params(frequency__alpha=0.01).fit(X, y)
    with pytest.raises(ValueError, match="power=3 does not.*that you pass as frequency="):
        model.set_params(frequency__power=3).fit(X, y)


@pytest.mark.parametrize(
    ("option", "cure"),
    [({"covariance": "cluster"}, "covariance='hc1'"), ({"dispersion": "rosenlund"}, "'pearson'")],
)
def test_a_part_that_needs_what_the_product_cannot_pass_on(option, cure):
    with pytest.raises(ValueError, match=f"cannot pass on.*{cure}"):
        FrequencySeverityRegressor(GLZRegressor(**option)).fit(X, AMOUNT)


def test_a_level_without_claims_and_a_fit_that_stops_short_in_the_search():
    with pytest.warns(UserWarning, match=r"Merge such levels with others\.$"):
        AutoGLZRegressor(terms=[Factor("area")]).fit(X, COUNT * (X.area != "a"))
    with pytest.warns(UserWarning, match="did not converge") as caught:
        AutoGLZRegressor(link="identity", terms=[Numeric("age")]).fit(X, COUNT * (X.age > 2))
    assert not any("max_iter" in str(warning.message) for warning in caught)
