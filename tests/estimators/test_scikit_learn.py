import numpy as np
import pytest
from sklearn import config_context
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from skglz import (
    AutoGLZRegressor,
    BayesianGLZRegressor,
    DoubleGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    GLZRegressorCV,
    LogLeastSquaresRegressor,
)
from skglz.datasets import make_portfolio
from skglz.distributions import Shifted
from skglz.distributions._registry import DISTRIBUTIONS

EXPONENTIAL = ["poisson", "overdispersed_poisson", "gamma", "inverse_gaussian", "normal", "tweedie"]


class Proportions(GLZRegressor):
    """The checks cannot be told to keep y below 1, which a binomial must insist on."""

    @staticmethod
    def squeeze(y):
        numeric = y is not None and np.asarray(y).dtype.kind in "fiuO"
        return np.asarray(y, dtype=float) / (1 + np.asarray(y, dtype=float)) if numeric else y

    def fit(self, X, y, sample_weight=None):
        with np.errstate(invalid="ignore"):
            return super().fit(X, self.squeeze(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self.squeeze(y), sample_weight)


ESTIMATORS = [
    *(GLZRegressor(name) for name in EXPONENTIAL),
    Proportions("binomial"),
    *(
        GLZRegressor(name, weight_type="frequency", max_iter=10)
        for name in DISTRIBUTIONS
        if name not in [*EXPONENTIAL, "binomial", "shifted"]
    ),
    GLZRegressor(Shifted("gamma"), weight_type="frequency", max_iter=10),
    GLZRegressor("gamma", power="mle", weight_type="frequency"),
    GLZRegressor("tweedie", power="mle", weight_type="frequency", max_iter=10),
    GLZRegressor(alpha=0.1, l1_ratio=0.5),
    GLZRegressorCV(alphas=3, cv=2),
    FrequencySeverityRegressor(),
    # Eq. 2.10 takes half a claim from each row, so merging rows changes it.
    LogLeastSquaresRegressor(weight_type="frequency"),
    LogLeastSquaresRegressor("gamma"),
    LogLeastSquaresRegressor("lognormal"),
    DoubleGLZRegressor(),
    AutoGLZRegressor(),
    BayesianGLZRegressor(n_draws=20),
]


# The checks' data are tiny and degenerate, which the estimators rightly warn of.
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(ESTIMATORS)
def test_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("power", [1.3, 1.5, 1.7])
def test_a_search_finds_the_true_power(power):
    book = make_portfolio(20_000, power=power, random_state=1)
    X, y, exposure = book.policies[book.features], book.policies.ClaimAmount, book.policies.Exposure
    powers = [1.1, 1.3, 1.5, 1.7, 1.9]

    bare = GridSearchCV(GLZRegressor("tweedie"), {"power": powers}, cv=3)
    assert bare.fit(X[exposure == 1], y[exposure == 1]).best_params_ == {"power": power}

    steps = make_pipeline(
        FunctionTransformer(), GLZRegressor("tweedie", exposure_column="Exposure")
    )
    piped = GridSearchCV(steps, {"glzregressor__power": powers}, cv=3)
    assert piped.fit(X.assign(Exposure=exposure), y).best_params_ == {"glzregressor__power": power}

    with config_context(enable_metadata_routing=True):
        assert bare.fit(X, y, exposure=exposure).best_params_ == {"power": power}
    np.testing.assert_allclose(*(s.cv_results_["mean_test_score"] for s in (bare, piped)))


@pytest.mark.parametrize("name", ["exposure", "offset"])
def test_scoring_without_what_the_fit_had(book, name):
    X, y = book.policies[book.features], book.policies.ClaimNb
    model = GLZRegressor().fit(X, y, **{name: book.policies.Exposure})
    with pytest.raises(ValueError, match=f"{name}_column.*metadata routing"):
        model.score(X, y)


def test_exposure_comes_from_one_place(book):
    model = GLZRegressor(terms=["Area"], exposure_column="Exposure")
    policies = book.policies
    with pytest.raises(ValueError, match="given twice"):
        model.fit(policies, policies.ClaimNb, exposure=policies.Exposure)
    model.fit(policies, policies.ClaimNb)
    with pytest.raises(ValueError, match="lacks the exposure column.*predict_rate"):
        model.predict(policies[["Area"]])
    assert model.predict(policies[["Area"]], exposure=2) == pytest.approx(
        2 * model.predict_rate(policies)
    )
