"""What is lost by fitting an inverse Gaussian to the totals of cells, and not to single claims.

The numbers of equations refer to ter Berg, "Two pragmatic approaches to loglinear claim cost
analysis". X is the design matrix of the mean and Z that of the dispersion, with a row for each
cell. N is the diagonal matrix of the cells' numbers of claims, and Φ that of their shapes, where a
shape is 1 / dispersion.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._design._algebra.least_squares import LeastSquares
from skglz._design._predictors import Predictor
from skglz._estimators._base.unwrap import fitted_regression
from skglz._model._fitted.regression import FittedModel
from skglz._pickling import pickled_by_public_name
from skglz._typing import Array, Table, Vector


@pickled_by_public_name
class AggregationEfficiency(NamedTuple):
    """The result of `aggregation_efficiency`. Each lies between 0 and 1, and 1 is no loss.

    Attributes
    ----------
    efficiency : float
        The generalised variance of the mean's coefficients from single claims over that from cell
        totals (eqs. 5.12 and 5.10).
    per_coefficient : float
        Its K-th root, for K coefficients: the share of the claims that aggregation is worth.
    simple_estimator : float
        The efficiency per coefficient of least squares on logs (eq. 7.3) against weighting each
        cell by its true dispersion.
    watson_bound : float
        The least that ``simple_estimator`` can be: 4 r / (1 + r)**2, where r is the largest
        dispersion over the smallest (eq. 7.5).

    Examples
    --------
    With one dispersion for all cells, least squares on logs loses nothing.

    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import aggregation_efficiency
    >>> cells = pd.DataFrame({"area": list("aabb"), "claims": [4, 6, 5, 5]})
    >>> model = GLZRegressor("inverse_gaussian", power=2, terms=["area"], exposure_column="claims")
    >>> model = model.fit(cells, [150, 900, 400, 2200])
    >>> result = aggregation_efficiency(model, cells)
    >>> round(result.simple_estimator, 3), round(result.watson_bound, 3)
    (1.0, 1.0)
    """

    efficiency: float
    per_coefficient: float
    simple_estimator: float
    watson_bound: float


class _CellDesigns:
    """The matrices X and Z of a model for the cells in ``frame``, and products of them.

    Columns of X that are aliased in these cells are left out of all results.
    """

    def __init__(self, model: FittedModel, frame: Frame, n_claims: Array) -> None:
        self._mean = model.design(frame, centred=True)
        self._n_mean = len(model.predictors.mean.indices)

        # The dispersion's coefficients follow the mean's. Without terms it has just an intercept.
        constant = Predictor([], intercept=True, start=self._n_mean)
        predictor = model.predictors.others.get("dispersion", constant)
        self._dispersion = predictor.encode(frame, model.spec.handle_unknown)
        self._n_both = self._n_mean + len(predictor.indices)

        is_aliased = LeastSquares.of(
            self._mean, response=0.0, weight=n_claims, size=self._n_mean
        ).aliased()
        #: The indices of the columns of X that are not aliased.
        self.estimable = np.flatnonzero(~is_aliased)

    def mean_gram(self, weight: Array) -> Array:
        """Compute X'WX, where W is the diagonal matrix of ``weight``."""
        gram = LeastSquares.of(
            self._mean, response=0.0, weight=weight, size=self._n_mean
        ).gram.toarray()
        return gram[np.ix_(self.estimable, self.estimable)]

    def mean_gram_given_dispersion(self, weight: Array) -> Array:
        """Compute X'WX - X'WZ(Z'WZ)⁻¹Z'WX: what is left of X'WX once Z is projected out."""
        gram = LeastSquares.of(
            self._dispersion, response=0.0, weight=weight, size=self._n_both
        ).gram
        self._mean.gram(weight, gram, self._dispersion)  # This adds X'WZ in place.
        dense = gram.toarray()
        cross_block = dense[self.estimable, self._n_mean :]
        dispersion_block = dense[self._n_mean :, self._n_mean :]
        explained = cross_block @ linalg.pinvh(dispersion_block) @ cross_block.T
        return self.mean_gram(weight) - explained


def aggregation_efficiency(
    model: BaseEstimator, X: Table, *, sample_weight: Vector = None, exposure: Vector = None
) -> AggregationEfficiency:
    """Measure what ter Berg's inverse Gaussian loses on cell totals, against single claims.

    Passing ``sum_reciprocals`` to `DoubleGLZRegressor.fit` recovers the loss.

    Parameters
    ----------
    model : fitted GLZRegressor or DoubleGLZRegressor
        An inverse Gaussian of power 2 with a log link.
    X : table
        The cells.
    sample_weight, exposure : array, optional
        Each cell's number of claims, unless that is the model's exposure column. Frequency weights
        repeat a cell.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.inference import aggregation_efficiency
    >>> cells = pd.DataFrame({"area": list("aabb"), "claims": [4, 6, 5, 5]})
    >>> model = GLZRegressor("inverse_gaussian", power=2, terms=["area"], exposure_column="claims")
    >>> model = model.fit(cells, [150, 900, 400, 2200])
    >>> round(aggregation_efficiency(model, cells).per_coefficient, 2)
    0.7
    """
    fitted, X = fitted_regression(model, X)
    fitted.require_whole("aggregation_efficiency", "Such losses cannot be aggregated")
    family = fitted.family
    if (family.label, family.power, family.link.name) != ("inverse_gaussian", 2, "log"):
        raise ValueError(
            "aggregation_efficiency is for distribution='inverse_gaussian' with power=2 and a log "
            "link. The coefficients of an exponential family lose nothing by aggregation."
        )
    frame, n_totals, n_claims = _read_cells(fitted, X, sample_weight, exposure)
    shape = np.full(len(n_claims), 1 / fitted.parameter("dispersion", frame))
    designs = _CellDesigns(fitted, frame, n_claims)
    n_coefficients = len(designs.estimable)

    # The information on the mean's coefficients is X'NΦX + X'(C - CZ(Z'CZ)⁻¹Z'C)X / 2, where C
    # counts the observations in each cell: its totals (eq. 5.10), or its single claims (eq. 5.12).
    shape_gram = designs.mean_gram(n_claims * shape)
    from_totals = shape_gram + designs.mean_gram_given_dispersion(n_totals) / 2
    from_claims = shape_gram + designs.mean_gram_given_dispersion(n_claims) / 2
    log_efficiency = min(_log_determinant(from_totals) - _log_determinant(from_claims), 0.0)

    # Least squares on logs has the covariance (X'NX)⁻¹ X'NΦ⁻¹X (X'NX)⁻¹ (eq. 7.3), and weighting
    # by the true shapes would give (X'NΦX)⁻¹. The efficiency is the ratio of their determinants.
    log_simple_efficiency = (
        2 * _log_determinant(designs.mean_gram(n_claims))
        - _log_determinant(shape_gram)
        - _log_determinant(designs.mean_gram(n_claims * shape**-1))
    )

    shape_ratio = shape.max() / shape.min()
    return AggregationEfficiency(
        efficiency=float(np.exp(log_efficiency)),
        per_coefficient=float(np.exp(log_efficiency / n_coefficients)),
        simple_estimator=float(np.exp(log_simple_efficiency / n_coefficients)),
        watson_bound=float(4 * shape_ratio / (1 + shape_ratio) ** 2),
    )


def _read_cells(
    model: FittedModel, X: Table, sample_weight: Vector, exposure: Vector
) -> tuple[Frame, Array, Array]:
    """Give the rows of X that have claims, the totals that each stands for, and their claims.

    A row stands for one total, unless a frequency weight repeats it.
    """
    if "exposure" in model.inputs.arguments and exposure is None and sample_weight is None:
        raise ValueError("This model was fitted with exposure=; pass the cells' claim counts too.")
    sample = model.inputs.unobserved(X, sample_weight, exposure)
    if model.inputs.weight_type == "frequency" and sample_weight is not None:
        n_totals = read_vector(sample_weight, "sample_weight")
    else:
        n_totals = np.ones(len(sample))
    n_claims = n_totals * sample.weight
    has_claims = n_claims > 0
    return sample.frame[has_claims], n_totals[has_claims], n_claims[has_claims]


def _log_determinant(matrix: Array) -> float:
    return np.linalg.slogdet(matrix).logabsdet
