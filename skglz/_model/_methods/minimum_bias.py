"""Multiplicative factors by the iteration of Fu and Wu."""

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


def _update(code: Array, size: int, q: Array, weight: Array, u: Array, r: float, s: float) -> Array:
    """One factor given the product u of the others: a power mean of q / u with weights w u**r."""
    live = u != 0
    u = np.where(live, u, 1.0)
    mass = live * weight * (u if r == round(r) else np.abs(u)) ** r
    terms = mass * (np.log(q / u) if s == 0 else (q / u) ** s)
    if r == s == 1:  # a total counts every cell, even one whose mean is 0
        terms = weight * q
    total, mass = np.bincount(code, terms, size), np.bincount(code, mass, size)
    total[np.abs(total) <= 1e-14 * np.bincount(code, np.abs(terms), size)] = 0.0
    mean = np.divide(total, mass, out=np.zeros(size), where=total != 0)
    return np.exp(mean) if s == 0 else mean ** (1 / s)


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
    """Factors whose product fits q, the number of sweeps, and whether they converged."""
    unit = np.average(np.abs(q), weights=weight) or 1.0
    q, factors, fitted = q / unit, [np.ones(size) for size in sizes], np.ones(len(q))
    n_iter, change = 0, np.inf
    with np.errstate(all="ignore"):
        while n_iter < max_iter and change > tol:
            n_iter, before = n_iter + 1, np.concatenate(factors)
            for k, (code, size) in enumerate(zip(codes, sizes, strict=True)):
                if factors[k].all():
                    others = fitted / factors[k][code]
                else:
                    rest = (factors[m][codes[m]] for m in range(len(codes)) if m != k)
                    others = np.prod([np.ones(len(q)), *rest], axis=0)
                factors[k] = _update(code, size, q, weight, others, r, s)
                fitted = others * factors[k][code]
            after = np.concatenate(factors)
            change = np.max(np.abs(after - before) / np.where(after == 0, 1.0, np.abs(after)))
    factors[0] *= unit
    return factors, n_iter, bool(change <= tol)


def _check_rates(sample: Sample, s: float) -> None:
    q = sample.y
    if s != 1 and (outside := q <= 0 if s <= 0 else q < 0).any():
        raise ValueError(
            f"With s={s:g} every y must be {'positive' if s <= 0 else 'at least 0'}, but it is not "
            f"in {which_rows(outside, sample.positions)}. Correct these rows, or use s=1."
        )
    if not q.any():
        raise ValueError("Every y is 0, so no factor can be estimated. Add data.")


def _warn_of_aliases(predictor: Predictor, frame: Frame) -> None:
    size, ones = len(predictor.indices), np.ones(frame.n_rows)
    equations = LeastSquares.of(predictor.encode(frame), 0.0, ones, size, predictor.eliminated())
    if (aliased := equations.aliased()).any():
        warn(
            f"The levels {first_few(np.array(predictor.names())[aliased], 10)} are aliased with "
            "other columns: the fitted values are determined, but not their split into factors. "
            "Remove the redundant columns."
        )


def _levels(term: FittedFactor, frame: Frame, unknown: str) -> Array:
    """Each row's index among the levels."""
    column, levels = term.column, term.levels
    numeric = all(type(level) in (int, float) for level in levels)
    if numeric and not frame.is_factor(column):
        values = frame.numbers(column)  # infinity is no level
        if unknown == "auto" and float in map(type, levels):
            order = np.argsort(np.array(levels))
            known = np.array(levels)[order]
            nearest = np.searchsorted((known[1:] + known[:-1]) / 2, values)
            if (new := ~np.isclose(known[nearest], values, rtol=1e-6, atol=0)).any():
                warn(
                    f"Column {column!r} has values that were not seen in fit: "
                    f"{first_few(np.unique(values[new]))}. Each is priced as the nearest level. "
                    "Cut a continuous column into bands first."
                )
            return order[nearest]
    codes, index = term.lookup(frame, "base" if unknown == "base" else "error")
    return index[codes]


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
        out = np.full(frame.n_rows, self.base_rate)
        for term, factor in zip(self.terms, self.factors, strict=True):
            out *= factor[_levels(term, frame, self.handle_unknown)]
        return out


def _relativities(terms: Sequence[FittedFactor], factors: list[Array]) -> tuple[list[Array], float]:
    """Each factor relative to its level of most weight that is not 0, and the base rate."""
    bases, zeros = [], []
    for term, factor in zip(terms, factors, strict=True):
        bases.append(factor[term.base] or factor[np.argmax(term.exposure * (factor != 0))])
        zeros += list(np.array(term.level_names())[factor == 0])
    if zeros:
        warn(
            f"The amounts of {first_few(zeros, 10)} are all zero or add up to zero, so their "
            "factor is 0. Merge such levels with others."
        )
    return [x / base for x, base in zip(factors, bases, strict=True)], float(np.prod(bases))


def fit_minimum_bias(
    data: Data, r: float, s: float, handle_unknown: str, max_iter: int, tol: float
) -> MinimumBiasModel:
    """Fit a factor for every column but the exposure; see `MinimumBiasRegressor`."""
    check_number("r", r)
    check_number("s", s)
    check_number("max_iter", max_iter, 1, whole=True)
    check_number("tol", tol, 0)
    check_choice("handle_unknown", handle_unknown, ("auto", "error", "base"))
    sample = data.sample()
    wanted = [Factor(column) for column in data.frame.columns if column not in data.inputs.reserved]
    if not wanted:
        raise ValueError("X has no column to use as a factor. Add one.")
    terms = learn(
        FittedFactor.learn_all(wanted, PredictorContext(wanted, True, False)), Rows([sample])
    )
    check_size(terms)
    _check_rates(sample, s)
    _warn_of_aliases(Predictor(terms, intercept=True), sample.frame)
    codes = [_levels(term, sample.frame, "error") for term in terms]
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
