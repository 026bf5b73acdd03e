"""What one linear predictor contributes to the tables of a model, and with what standard errors.

A *part* is one linear predictor: a frequency-severity model has two, and any other regression one.
An *axis* lists the *lines* of a table along one variable: its levels, bands or points. A table is
identified by its tuple of axes, and the table of the base rate has none. Each line's effect is a
contrast c'b of the coefficients b, so a table is a matrix with a row c for each line.

The *estimates* of a table are an array of four rows: the effects, their standard errors, and how
far their intervals reach down and up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from skglz._design._predictors import Predictor
from skglz._design._terms.base import Axis, Contribution
from skglz._design._terms.smooth import SmoothAxis
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._typing import Array, SparseMatrix

#: The axis of each variable, by the `FittedTerm.key` that all terms of that variable share.
AxesByKey: TypeAlias = dict[Any, Axis]
#: The axes of one table, which identify it.
TableAxes: TypeAlias = tuple[Axis, ...]

#: A term's table, or a tariff's grid for a surface, is refused if it would have more lines.
MAX_LINES = 5_000_000
#: To bound memory, a table's contrasts are handled in slices of about this many nonzero entries.
_MAX_ENTRIES_AT_ONCE = 2**21
#: An axis is split in two only if it has more lines than this, since each half repeats the base.
_MAX_LINES_UNSPLIT = 3


def _estimate_in_slices(estimate: Callable[..., Any], matrix: SparseMatrix, level: float) -> Array:
    """Apply ``estimate(contrasts, level)`` to a few rows of a matrix at a time, and join up."""
    n_rows = matrix.shape[0]
    rows_per_slice = max(_MAX_ENTRIES_AT_ONCE * n_rows // max(matrix.nnz, 1), 1)
    starts = range(0, n_rows, rows_per_slice)
    return np.hstack([estimate(matrix[start : start + rows_per_slice], level) for start in starts])


@dataclass(frozen=True)
class ModelPart:
    """One linear predictor of a regression."""

    model: FittedModel
    #: The predictor's name: "mean", "dispersion", or that of a shape.
    name: str = "mean"
    #: A severity knows only the levels and points that had claims, so its axes are second choice.
    is_severity: bool = False

    @property
    def predictor(self) -> Predictor:
        return self.model.predictors[self.name]

    @property
    def handle_unknown(self) -> str:
        """What the model does with a level that the fit never met."""
        return self.model.spec.handle_unknown

    @property
    def has_zeros_in_base(self) -> bool:
        """Whether the base rate includes the share of excess zeros.

        It can if that share is the same for every risk, because it is then one more factor.
        """
        model = self.model
        share_is_constant = model.family.has_excess_zeros and "zero" in model.scalars.shapes
        is_product = model.family.link.name == "log" and not isinstance(model, PosteriorModel)
        return self.name == "mean" and share_is_constant and is_product

    def slope(self, key: tuple[object, ...]) -> float:
        """About the most that one unit of a variable adds to a log or logit predictor; else 0."""
        link = self.model.spec.links.get(self.name, self.model.family.link)
        if link.name not in ("log", "logit"):
            return 0.0
        slope = 0.0
        for term, indices in self.predictor:
            if key in (side.key for side in term.sides):
                slope += np.abs(self.model.coef[indices]).max(initial=0)
        return slope

    def contributions(self, axes: AxesByKey, only: object = None) -> Iterator[Contribution]:
        """What the intercept and each term add to which table.

        Each item is a table's axes, a matrix from all the model's coefficients to its lines, and a
        mask of the lines that the model refuses to price. If ``only`` is the key of a variable, the
        terms that do not read that variable are left out.
        """
        predictor = self.predictor
        on_all_coefficients = self.model.predictors.placed
        intercept = np.array([[float(predictor.intercept)]])
        yield (), on_all_coefficients(intercept, np.array([predictor.start])), False
        for term, indices in predictor:
            if only is not None and all(side.key != only for side in term.sides):
                continue
            term_axes = tuple(axes[side.key] for side in term.sides)
            for table, matrix, refused in term.contributions(term_axes, self.handle_unknown):
                yield table, on_all_coefficients(matrix, indices), refused

    def imposed(self, axes: AxesByKey) -> Iterator[tuple[TableAxes, Array]]:
        """What the relativities that the user fixed add to which table."""
        for term in self.predictor.terms:
            if not term.imposes:
                continue
            axis = axes[term.key]
            effects = term.imposed_along(axis)
            yield (), effects[axis.base]
            yield (axis,), effects - effects[axis.base]

    def estimates(
        self, axes: AxesByKey, level: float, only: object = None
    ) -> dict[TableAxes, Array]:
        """The estimates of each table, with NaN at the lines that the model refuses to price.

        ``level`` is that of the intervals, and ``only`` is as for `contributions`.
        """
        key_to_split = self._key_to_split(axes, only)
        if key_to_split is not None:
            return self._estimates_in_halves(axes, level, only, key_to_split)

        contrasts: dict[TableAxes, SparseMatrix] = {}
        refusals: dict[TableAxes, Array | bool] = {}
        for table, contrast, refused in self.contributions(axes, only):
            contrasts[table] = contrasts[table] + contrast if table in contrasts else contrast
            refusals[table] = refusals.get(table, False) | refused

        estimates = {}
        for table, matrix in contrasts.items():
            is_base_with_zeros = not table and self.has_zeros_in_base
            estimate = self.model.log_rate if is_base_with_zeros else self.model.contrasts
            figures = _estimate_in_slices(estimate, matrix, level)
            estimates[table] = np.where(refusals[table], np.nan, figures)
        return estimates

    def errors_of_sum(
        self, axes: AxesByKey, weights: dict[TableAxes, SparseMatrix], level: float
    ) -> Array | None:
        """The standard error of a weighted sum of tables, and its interval's reach down and up.

        ``weights`` has a matrix from each table's lines to those of the sum. The result is None if
        this predictor has none of these tables, and NaN if it has one too large to hold at once.
        """
        n_lines = next(iter(weights.values())).shape[0]
        if self._key_to_split(axes, None) is not None:
            return np.full((3, n_lines), np.nan)
        contrasts = [
            weights[table] @ contrast
            for table, contrast, _ in self.contributions(axes)
            if table in weights
        ]
        if not contrasts:
            return None
        matrix = sum(contrasts[1:], contrasts[0])
        return _estimate_in_slices(self.model.contrasts, matrix, level)[1:]

    def _key_to_split(self, axes: AxesByKey, only: object) -> object:
        """The key of a smooth whose interaction is too large to estimate in one pass, or None.

        A table with more than `MAX_LINES` is refused here. ``only`` is as for `contributions`.
        """
        for term in self.predictor.terms:
            n_lines = math.prod(len(axes[side.key]) for side in term.sides)
            if n_lines > MAX_LINES:
                raise ValueError(
                    f"The table of {term.label!r} would have {n_lines:,} lines, and the limit is "
                    f"{MAX_LINES:,}. Use fewer bands or levels, or leave X out."
                )
            term_axes = {side.key: axes[side.key] for side in term.sides}
            smooths = {key: axis for key, axis in term_axes.items() if isinstance(axis, SmoothAxis)}
            # Each line's contrast may involve every basis function of the smooths.
            n_entries = n_lines * math.prod(axis.term.size for axis in smooths.values())
            is_wanted = only is None or only in term_axes
            if n_entries > _MAX_ENTRIES_AT_ONCE and len(term_axes) > 1 and is_wanted:
                for key, axis in smooths.items():
                    if len(axis) > _MAX_LINES_UNSPLIT:
                        return key
        return None

    def _estimates_in_halves(
        self, axes: AxesByKey, level: float, only: object, key: object
    ) -> dict[TableAxes, Array]:
        """Estimate tables that are too large for one pass, by splitting the axis of ``key`` in two.

        Each half keeps the base line, because every effect is a contrast with it.
        """
        whole = axes[key]
        estimates: dict[TableAxes, Array] = {}
        other_lines = np.delete(np.arange(len(whole)), whole.base)
        first_half, second_half = np.array_split(other_lines, 2)
        # The tables without this axis are estimated once, with the first half.
        for half_lines, wanted in ((first_half, only), (second_half, key)):
            lines = np.append(whole.base, half_lines)
            half = replace(whole, labels=whole.labels[lines], values=whole.values[lines], base=0)
            for table, figures in self.estimates(axes | {key: half}, level, wanted).items():
                if half in table:
                    whole_table = tuple(whole if axis is half else axis for axis in table)
                    grid = estimates.setdefault(whole_table, np.zeros((4, *map(len, whole_table))))
                    half_grid = figures.reshape(4, *map(len, table))
                    dimension = table.index(half) + 1
                    grid.swapaxes(0, dimension)[lines] = half_grid.swapaxes(0, dimension)
                elif half_lines is first_half:
                    estimates[table] = figures
        return {table: figures.reshape(4, -1) for table, figures in estimates.items()}
