"""Dispersion estimators, covariances and fit statistics, for given coefficients."""
