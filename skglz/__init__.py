"""scikit-learn estimators for insurance pricing and loss reserving: GLMs and beyond."""

from skglz import constraints, datasets, distributions, terms
from skglz._estimators._glz import GLZRegressor

__version__ = "0.1.0"
__all__ = ["GLZRegressor", "constraints", "datasets", "distributions", "terms"]
