"""scikit-learn estimators for insurance pricing and loss reserving: GLMs and beyond."""

from skglz import constraints, datasets, distributions, inference, pricing, terms
from skglz._estimators._bayes import BayesianGLZRegressor
from skglz._estimators._closed_form import LogLeastSquaresRegressor
from skglz._estimators._cv import GLZRegressorCV
from skglz._estimators._double import DoubleGLZRegressor
from skglz._estimators._frequency_severity import FrequencySeverityRegressor
from skglz._estimators._glz import GLZRegressor
from skglz._public import publish as _publish
from skglz._storage._files import load, save

__version__ = "0.1.0"
__all__ = [
    "BayesianGLZRegressor",
    "DoubleGLZRegressor",
    "FrequencySeverityRegressor",
    "GLZRegressor",
    "GLZRegressorCV",
    "LogLeastSquaresRegressor",
    "constraints",
    "datasets",
    "distributions",
    "inference",
    "load",
    "pricing",
    "save",
    "terms",
]
_publish(__name__)
