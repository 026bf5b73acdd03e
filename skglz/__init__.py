"""scikit-learn estimators for insurance pricing and loss reserving: GLMs and beyond."""

from skglz import (
    constraints,
    datasets,
    distributions,
    inference,
    metrics,
    plots,
    pricing,
    reserving,
    terms,
)
from skglz._estimators._auto import AutoGLZRegressor
from skglz._estimators._bayes import BayesianGLZRegressor
from skglz._estimators._closed_form import LogLeastSquaresRegressor
from skglz._estimators._cv import GLZRegressorCV
from skglz._estimators._double import DoubleGLZRegressor
from skglz._estimators._frequency_severity import FrequencySeverityRegressor
from skglz._estimators._glz import GLZRegressor
from skglz._estimators._minimum_bias import MinimumBiasRegressor
from skglz._model._display.render import Summary
from skglz._pickling import serve_old_addresses as _serve_old_addresses
from skglz._storage._files import load, save
from skglz.reserving._regressor import ReserveRegressor

__version__ = "0.1.0"
__all__ = [
    "AutoGLZRegressor",
    "BayesianGLZRegressor",
    "DoubleGLZRegressor",
    "FrequencySeverityRegressor",
    "GLZRegressor",
    "GLZRegressorCV",
    "LogLeastSquaresRegressor",
    "MinimumBiasRegressor",
    "ReserveRegressor",
    "Summary",
    "constraints",
    "datasets",
    "distributions",
    "inference",
    "load",
    "metrics",
    "plots",
    "pricing",
    "reserving",
    "save",
    "terms",
]

_serve_old_addresses()
