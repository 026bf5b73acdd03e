import numpy as np
import pytest
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from skglz import MinimumBiasRegressor, ReserveRegressor

# The checks' data are tiny and degenerate, which the estimators rightly warn of.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NOT_APPLICABLE = {
    "check_sample_weights_shape": "repeats cells",
    "check_sample_weights_not_overwritten": "repeats cells",
    "check_sample_weight_equivalence_on_dense_data": "repeats cells",
    "check_estimators_nan_inf": "predicts from more columns than a cell has",
    "check_fit2d_1sample": "its only amount is 0",
    "check_fit_idempotent": "its cells are a random subset, with amounts that cancel out",
}


@parametrize_with_checks([MinimumBiasRegressor()])
def test_minimum_bias(estimator, check):
    check(estimator)


def as_cells(estimator, X, X_test=None, kernel=None):
    """A check's X replaced by as many different cells."""
    origin, lag = np.divmod(np.arange(X.shape[0]), int(X.shape[0] ** 0.5))
    cells = np.c_[origin, lag].astype(X.dtype)
    return cells if X_test is None else (cells, cells[: len(X_test)])


@parametrize_with_checks([ReserveRegressor()])
def test_reserves(estimator, check, monkeypatch):
    if check.func.__name__ in NOT_APPLICABLE:
        pytest.skip(NOT_APPLICABLE[check.func.__name__])
    monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_X", as_cells)
    check(estimator)
