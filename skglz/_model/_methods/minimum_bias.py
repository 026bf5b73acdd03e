"""Multiplicative factors by the general minimum-bias iteration of Fu and Wu.

Each row has a rate q and a weight w. With u the product of its other factors, the factor of a
level is a weighted power mean over that level's rows:

    (Σ w u^r (q / u)^s / Σ w u^r) ^ (1 / s).

A "sweep" updates every column's factors in turn. At r = s = 1, this is the method of marginal
totals.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skglz._data._data import Data
from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._rows import Rows
from skglz._design._algebra.least_squares import LeastSquares
from skglz._design._columns.learning import learn
from skglz._design._limits import check_size
from skglz._design._predictors import Predictor
from skglz._design._terms.base import PredictorContext
from skglz._design._terms.factor import FittedFactor
from skglz._messages import (
    ConvergenceWarning,
    check_choice,
    check_number,
    first_few,
    warn,
    which_rows,
)
from skglz._model._fitted.base import PredictiveModel
from skglz._typing import Array
from skglz.terms import Factor

#: A level's summands cancel out, and their sum is set to 0, if it is at most this share of the sum
#: of their sizes.
_CANCELLATION = 1e-14
#: A number that differs from the nearest level by more than this share earns a warning. It is
#: priced as that level either way.
_SAME_LEVEL_RTOL = 1e-6


def _updated_factors(
    codes: Array, n_levels: int, q: Array, weight: Array, u: Array, r: float, s: float
) -> Array:
    """The factors of one column, by the formula above. ``codes`` has each row's level.

    At s = 0 the power mean is the geometric one.
    """
    is_nonzero = u != 0
    u = np.where(is_nonzero, u, 1.0)
    # A negative number has no fractional power.
    base = u if r == round(r) else np.abs(u)
    mean_weights = np.where(is_nonzero, weight, 0.0) * base**r
    if r == s == 1:
        # A marginal total counts every row, even one whose fitted rate is 0.
        summands = weight * q
    elif s == 0:
        summands = mean_weights * np.log(q / u)
    else:
        summands = mean_weights * (q / u) ** s
    numerator = np.bincount(codes, summands, n_levels)
    denominator = np.bincount(codes, mean_weights, n_levels)
    cancels = np.abs(numerator) <= _CANCELLATION * np.bincount(codes, np.abs(summands), n_levels)
    numerator[cancels] = 0.0
    mean = np.divide(numerator, denominator, out=np.zeros(n_levels), where=numerator != 0)
    return np.exp(mean) if s == 0 else mean ** (1 / s)


def _product_of_others(
    factors: list[Array], codes: Sequence[Array], fitted: Array, column: int
) -> Array:
    """Each row's product of the factors of all columns but one. ``fitted`` is that of all."""
    if factors[column].all():
        return fitted / factors[column][codes[column]]
    # A factor of 0 cannot be divided out.
    others = [factors[other][codes[other]] for other in range(len(codes)) if other != column]
    return np.prod([np.ones(len(fitted)), *others], axis=0)


def iterate(
    codes: Sequence[Array],
    sizes: Sequence[int],
    q: Array,
    weight: Array,
    r: float,
    s: float,
    max_iter: int,
    tol: float,
) -> tuple[list[Array], int, bool]:
    """Factors whose product fits the rates q, the number of sweeps, and whether they converged.

    For each column, ``codes`` has the rows' levels and ``sizes`` the number of levels. The sweeps
    end once no factor changes by more than the share ``tol``.
    """
    # The rates are scaled to about 1, where the factors start. The first column takes the scale.
    scale = np.average(np.abs(q), weights=weight) or 1.0
    q = q / scale
    factors = [np.ones(size) for size in sizes]
    fitted = np.ones(len(q))
    n_iter = 0
    change = np.inf
    with np.errstate(all="ignore"):
        while n_iter < max_iter and change > tol:
            n_iter += 1
            before = np.concatenate(factors)
            for column, (levels, n_levels) in enumerate(zip(codes, sizes, strict=True)):
                others = _product_of_others(factors, codes, fitted, column)
                factors[column] = _updated_factors(levels, n_levels, q, weight, others, r, s)
                fitted = others * factors[column][levels]
            after = np.concatenate(factors)
            change = np.max(np.abs(after - before) / np.where(after == 0, 1.0, np.abs(after)))
    factors[0] *= scale
    return factors, n_iter, bool(change <= tol)


def _check_rates(sample: Sample, s: float) -> None:
    """Refuse rates that have no power s, and rates that are all 0."""
    if s != 1:
        invalid = sample.y <= 0 if s <= 0 else sample.y < 0
        if invalid.any():
            requirement = "positive" if s <= 0 else "at least 0"
            raise ValueError(
                f"With s={s:g} every y must be {requirement}, but it is not in "
                f"{which_rows(invalid, sample.positions)}. Correct these rows, or use s=1."
            )
    if not sample.y.any():
        raise ValueError("Every y is 0, so no factor can be estimated. Add data.")


def _warn_of_aliases(predictor: Predictor, frame: Frame) -> None:
    """Warn of levels whose indicators are linear combinations of other columns."""
    equations = LeastSquares.of(
        predictor.encode(frame),
        response=0.0,
        weight=np.ones(frame.n_rows),
        size=len(predictor.indices),
        eliminated=predictor.eliminated(),
    )
    aliased = equations.aliased()
    if aliased.any():
        warn(
            f"The levels {first_few(np.array(predictor.names())[aliased], most=10)} are aliased "
            "with other columns: the fitted values are determined, but not their split into "
            "factors. Remove the redundant columns."
        )


def _nearest_levels(term: FittedFactor, values: Array) -> Array:
    """The index of the numeric level nearest to each value, with a warning of new values."""
    levels = np.array(term.levels)
    order = np.argsort(levels)
    sorted_levels = levels[order]
    midpoints = (sorted_levels[1:] + sorted_levels[:-1]) / 2
    nearest = np.searchsorted(midpoints, values)
    is_new = ~np.isclose(sorted_levels[nearest], values, rtol=_SAME_LEVEL_RTOL, atol=0)
    if is_new.any():
        warn(
            f"Column {term.column!r} has values that were not seen in fit: "
            f"{first_few(np.unique(values[is_new]))}. Each is priced as the nearest level. "
            "Cut a continuous column into bands first."
        )
    return order[nearest]


def _level_codes(term: FittedFactor, frame: Frame, handle_unknown: str) -> Array:
    """Each row's index among the term's levels."""
    level_types = set(map(type, term.levels))
    if level_types <= {int, float} and not frame.is_factor(term.column):
        # Reading the column as numbers refuses infinity, which is no level.
        values = frame.numbers(term.column)
        if handle_unknown == "auto" and float in level_types:
            return _nearest_levels(term, values)
    codes, level_of_code = term.lookup(frame, "base" if handle_unknown == "base" else "error")
    return level_of_code[codes]


@dataclass(frozen=True)
class MinimumBiasModel(PredictiveModel):
    """A base rate, times a factor for the level of each term. It has no distribution."""

    has_distribution = False

    terms: Sequence[FittedFactor]
    factors: Sequence[Array]
    base_rate: float
    handle_unknown: str
    n_iter: int
    converged: bool

    def rate(self, frame: Frame, offset: Array | None) -> Array:
        if offset is not None:
            raise ValueError("A MinimumBiasRegressor takes no offset. Use exposure.")
        rate = np.full(frame.n_rows, self.base_rate)
        for term, factor in zip(self.terms, self.factors, strict=True):
            rate *= factor[_level_codes(term, frame, self.handle_unknown)]
        return rate


def _relativities(terms: Sequence[FittedFactor], factors: list[Array]) -> tuple[list[Array], float]:
    """Each term's factors relative to that of its base level, and the base rate.

    If the base level's factor is 0, the level of most exposure among the others takes its place.
    """
    relativities = []
    base_factors = []
    zero_levels = []
    for term, factor in zip(terms, factors, strict=True):
        base_factor = factor[term.base]
        if base_factor == 0:
            base_factor = factor[np.argmax(np.where(factor != 0, term.exposure, 0))]
        relativities.append(factor / base_factor)
        base_factors.append(base_factor)
        zero_levels += list(np.array(term.level_names())[factor == 0])
    if zero_levels:
        warn(
            f"The amounts of {first_few(zero_levels, most=10)} are all zero or add up to zero, so "
            "their factor is 0. Merge such levels with others."
        )
    return relativities, float(np.prod(base_factors))


def _learn_factors(data: Data, sample: Sample) -> list[FittedFactor]:
    """A factor, with its levels, for every column of X but the exposure."""
    columns = [column for column in data.frame.columns if column not in data.inputs.reserved]
    if not columns:
        raise ValueError("X has no column to use as a factor. Add one.")
    descriptions = [Factor(column) for column in columns]
    context = PredictorContext(descriptions, intercept=True, penalised=False)
    return learn(FittedFactor.learn_all(descriptions, context), Rows([sample]))


def fit_minimum_bias(
    data: Data, r: float, s: float, handle_unknown: str, max_iter: int, tol: float
) -> MinimumBiasModel:
    """Fit a factor for every column but the exposure; see `MinimumBiasRegressor`."""
    check_number("r", r)
    check_number("s", s)
    check_number("max_iter", max_iter, lower=1, whole=True)
    check_number("tol", tol, lower=0)
    check_choice("handle_unknown", handle_unknown, ("auto", "error", "base"))
    sample = data.sample()
    terms = _learn_factors(data, sample)
    check_size(terms)
    _check_rates(sample, s)
    _warn_of_aliases(Predictor(terms, intercept=True), sample.frame)

    codes = [_level_codes(term, sample.frame, "error") for term in terms]
    sizes = [len(term.levels) for term in terms]
    factors, n_iter, converged = iterate(codes, sizes, sample.y, sample.weight, r, s, max_iter, tol)
    if not all(np.isfinite(factor).all() and factor.any() for factor in factors):
        raise ValueError(
            f"The iteration has no finite solution at r={r:g}, s={s:g}, as when amounts cancel out "
            "or zeros pull factors apart. Merge thin levels, or move r and s nearer to 1."
        )
    if not converged:
        warn(
            f"The iteration did not converge in max_iter={max_iter} sweeps. Raise that, or merge "
            "levels that hold mostly zero or negative amounts.",
            ConvergenceWarning,
        )
    factors, base_rate = _relativities(terms, factors)
    return MinimumBiasModel(
        data.inputs, terms, factors, base_rate, handle_unknown, n_iter, converged
    )
