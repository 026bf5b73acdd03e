"""Multiplicative factors by the iteration of Fu and Wu."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from skglz._design._arrow import ArrowMatrix
from skglz._design._frame import Frame
from skglz._design._layout import Layout, fit_layout
from skglz._estimators._inputs import Inputs, Sample, ask
from skglz._estimators._predictors import Predictors
from skglz._estimators._regressor import Regressor
from skglz._messages import check_choice, check_number, first_few, warn, which_rows
from skglz._solver._rows import Rows
from skglz._typing import Array, Table, Vector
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
    q = sample.block.y
    if s != 1 and (outside := q <= 0 if s <= 0 else q < 0).any():
        raise ValueError(
            f"With s={s:g} every y must be {'positive' if s <= 0 else 'at least 0'}, but it is not "
            f"in {which_rows(outside, sample.frame.positions)}. Correct these rows, or use s=1."
        )
    if not q.any():
        raise ValueError("Every y is 0, so no factor can be estimated. Add data.")


def _warn_of_aliases(layout: Layout, frame: Frame) -> None:
    size = len(layout.indices)
    gram = ArrowMatrix(size, layout.lone())
    layout.encode(frame).gram(np.ones(frame.n_rows), gram)
    if (aliased := gram.aliased(np.ones(size, dtype=bool))).any():
        warn(
            f"The levels {first_few(np.array(layout.names())[aliased], 10)} are aliased with other "
            "columns: the fitted values are determined, but not their split into factors. Remove "
            "the redundant columns."
        )


def _levels(encoder: Any, frame: Frame, unknown: str) -> Array:
    """Each row's index among the levels."""
    column, levels = encoder.column, encoder.levels
    numeric = all(type(level) in (int, float) for level in levels)
    if numeric and not frame.is_factor(column):
        values = frame.numbers(column)  # infinity is no level
        if unknown == "auto" and float in map(type, levels):
            order = np.argsort(levels)
            known = np.array(levels)[order]
            nearest = np.searchsorted((known[1:] + known[:-1]) / 2, values)
            if (new := ~np.isclose(known[nearest], values, rtol=1e-6, atol=0)).any():
                warn(
                    f"Column {column!r} has values that were not seen in fit: "
                    f"{first_few(np.unique(values[new]))}. Each is priced as the nearest level. "
                    "Cut a continuous column into bands first."
                )
            return order[nearest]
    codes, index = encoder.lookup(frame, "base" if unknown == "base" else "error")
    return index[codes]


class MinimumBiasRegressor(Regressor):
    """A multiplicative plan by the minimum-bias iteration of Fu and Wu. Every column is a factor.

    In turn, each level's factor becomes ``(sum(w u**(r - s) q**s) / sum(w u**r))**(1 / s)`` over
    its rows, where q is the rate, w the weight and u the product of the other factors. This is the
    log-link fit of ``q**s`` with variance power ``2 - r / s``.

    Parameters
    ----------
    r : float, default=1
        At ``s=1``: 1 is Bailey's balance principle, the Poisson fit and the chain ladder; 2 is
        least squares, 0 the gamma fit and -1 the inverse Gaussian.
    s : float, default=1
        The fit estimates ``E(q**s)**(1 / s)``, so the mean only at 1; 0 is the geometric mean.
        A negative y needs ``s=1``, and a zero ``s > 0``.
    exposure_column : str or int, optional
        The column of X that holds the exposure, and is no factor.
    handle_unknown : {"auto", "error", "base"}, default="auto"
        A level not seen in ``fit`` is refused, or priced as the base level. "auto" refuses it too,
        except in a column of fractional numbers, where it takes the nearest level and warns.
    max_iter : int, default=1000
        The most sweeps over all factors.
    tol : float, default=1e-10
        The iteration ends when no factor changes by more than this share.

    Attributes
    ----------
    factors_ : dict of Series
        For each column the relativity of each level; the level of most weight has 1.
    base_rate_ : float
        The rate at the base levels. A prediction is this times the factors and the exposure.
    n_iter_ : int
    converged_ : bool
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import MinimumBiasRegressor
    >>> cells = pd.DataFrame({"age": ["old", "old", "young", "young"], "area": [1, 2, 1, 2]})
    >>> model = MinimumBiasRegressor().fit(cells, [100, 150, 200, 300], sample_weight=[9, 5, 3, 1])
    >>> model.factors_["area"].round(6).to_dict()
    {1: 1.0, 2: 1.5}
    """

    _predictors: Predictors
    factors_: dict[Any, pd.Series]
    base_rate_: float

    # The iteration assumes no distribution.
    predict_distribution = available_if(lambda _: False)(Regressor.predict_distribution)
    predict_interval = available_if(lambda _: False)(Regressor.predict_interval)

    def __init__(
        self,
        r: float = 1,
        s: float = 1,
        *,
        exposure_column: str | int | None = None,
        handle_unknown: str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-10,
    ) -> None:
        self.r = r
        self.s = s
        self.exposure_column = exposure_column
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.target_tags.positive_only = True
        return tags

    def fit(
        self, X: Table, y: Vector, sample_weight: Vector = None, exposure: Vector = None
    ) -> Self:
        """Fit the factors. If that fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : table or array of shape (n_samples, n_features)
        y : array of shape (n_samples,)
            A total over each row's exposure.
        sample_weight, exposure : array of shape (n_samples,), optional
            The iteration fits ``y / exposure`` with their product as its weights.
        """
        check_number("r", self.r)
        check_number("s", self.s)
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        check_choice("handle_unknown", self.handle_unknown, ("auto", "error", "base"))
        frame = Frame(X)
        inputs = Inputs.of(self, frame, exposure=exposure)
        sample = inputs.sample(frame, y, sample_weight, exposure)
        terms = [Factor(column) for column in frame.columns if column not in inputs.reserved]
        if not terms:
            raise ValueError("X has no column to use as a factor. Add one.")
        layout = fit_layout(terms, partial(ask, Rows([sample])), intercept=True)
        _check_rates(sample, self.s)
        _warn_of_aliases(layout, sample.frame)
        encoders: list[Any] = layout.encoders
        codes = [_levels(encoder, sample.frame, "error") for encoder in encoders]
        sizes, block = [len(encoder.levels) for encoder in encoders], sample.block
        factors, n_iter, converged = iterate(
            codes, sizes, block.y, block.weight, self.r, self.s, self.max_iter, self.tol
        )
        if not all(np.isfinite(factor).all() and factor.any() for factor in factors):
            raise ValueError(
                f"The iteration has no finite solution at r={self.r:g}, s={self.s:g}, as when "
                "amounts cancel out or zeros pull factors apart. Merge thin levels, or move r and "
                "s nearer to 1."
            )
        if not converged:
            warn(
                f"The iteration did not converge in max_iter={self.max_iter} sweeps. Raise that, "
                "or merge levels that hold mostly zero or negative amounts.",
                ConvergenceWarning,
            )
        state = {"n_iter_": n_iter, "converged_": converged, **inputs.attributes()}
        private = {"_inputs": inputs, "_predictors": Predictors(layout)}
        return self._adopt(state | _relativities(encoders, factors) | private)

    def _rate(self, frame: Frame, offset: Array | None) -> Array:
        if offset is not None:
            raise ValueError("A MinimumBiasRegressor takes no offset. Use exposure.")
        out = np.full(frame.n_rows, self.base_rate_)
        for encoder, factor in zip(
            self._predictors.mean.encoders, self.factors_.values(), strict=True
        ):
            out *= factor.to_numpy()[_levels(encoder, frame, self.handle_unknown)]
        return out

    def score(  # type: ignore[override]
        self, X: Table, y: Vector, sample_weight: Vector = None, exposure: Vector = None
    ) -> float:
        """R² of the rates, weighted as in ``fit``. There is no likelihood to score by."""
        sample = self._observed("score", X, y, sample_weight, exposure, None)
        block = sample.block
        return float(r2_score(block.y, self._rate(sample.frame, None), sample_weight=block.weight))


def _relativities(encoders: list[Any], factors: list[Array]) -> dict[str, Any]:
    """Each factor relative to its level of most weight, among those that are not 0."""
    base_rate, out, zeros = 1.0, {}, []
    for encoder, factor in zip(encoders, factors, strict=True):
        base = factor[encoder.base] or factor[np.argmax(encoder.exposure * (factor != 0))]
        base_rate *= float(base)
        out[encoder.column] = pd.Series(
            factor / base, pd.Index(encoder.levels, name=encoder.column)
        )
        zeros += list(np.array(encoder.level_names())[factor == 0])
    if zeros:
        warn(
            f"The amounts of {first_few(zeros, 10)} are all zero or add up to zero, so their "
            "factor is 0. Merge such levels with others."
        )
    return {"base_rate_": base_rate, "factors_": out}
