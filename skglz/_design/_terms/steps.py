"""A number or an ordered factor in fine bands, each shrunk to its neighbours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._design._algebra.parts import Coded, Part
from skglz._design._columns.histogram import learn_equal_bands
from skglz._design._columns.learning import Learning, ask
from skglz._design._columns.levels import middle, read_numbers
from skglz._design._columns.scale import Scale
from skglz._design._penalty import Penalty, Prior
from skglz._design._terms.base import TERMS, Axis, FittedTerm, PredictorContext
from skglz._design._terms.bins import FittedBins
from skglz._design._terms.factor import FittedFactor
from skglz._messages import check_choice, check_number, first_few
from skglz._schema import (
    FLOAT,
    VECTOR,
    Fields,
    MapOf,
    require,
    require_shape,
)
from skglz._typing import Array, SparseMatrix
from skglz.terms import Bins, Factor, Steps

#: The most bands.
_MAX_BANDS = 1_000
#: The parts of the effect, each of which has a variance of its own.
PARTS = ("spike", "step", "bend", "slope", "missing")


def cosines(n: int) -> tuple[Array, Array]:
    """Orthonormal waves over n bands, without the constant, and their squared differences' sums.

    They are the eigenvectors of independent effects, of a random walk and of an integrated one.
    """
    frequency = np.pi * np.arange(1, n) / n
    waves = np.sqrt(2 / n) * np.cos(np.outer(np.arange(n) + 0.5, frequency))
    return waves, 4 * np.sin(frequency / 2) ** 2


def _is_ordered(frame: Frame, weight: Array, term: Steps) -> bool:
    """Whether the column is an ordered factor; if not, it must be a number."""
    if not frame.is_factor(term.col):
        return False
    if not frame.is_ordered(term.col):
        raise ValueError(
            f"Steps needs a number or an ordered factor, and column {term.col!r} has no order. "
            "Make it an ordered categorical or a number, or use Credibility."
        )
    return True


def learn_bands(term: Steps) -> Learning[FittedFactor]:
    """The bands, or the ordered levels, as a factor with all its levels and the median as base."""
    check_choice("missing", term.missing, ("error", "level"))
    check_number(f"The max_bands of Steps({term.col!r})", term.max_bands, 2, _MAX_BANDS, whole=True)
    if term.unknown is not None:
        check_choice(f"The unknown of Steps({term.col!r})", term.unknown, ("error", "base"))
    scale, alone = Scale.of(term), PredictorContext([term], intercept=True, penalised=False)
    bands: FittedFactor
    if any((yield from ask(partial(_is_ordered, term=term)))):
        if not scale.is_plain:
            raise ValueError(f"Column {term.col!r} is a factor, so clip and log do not apply.")
        bands = yield from FittedFactor.learn(
            Factor(term.col, term.base, missing=term.missing), alone
        )
        if len(bands.levels) > _MAX_BANDS:
            raise ValueError(
                f"Column {term.col!r} has {len(bands.levels):,} levels, and the limit for Steps is "
                f"{_MAX_BANDS:,}. Use its codes as a number."
            )
    else:
        edges = yield from learn_equal_bands(term.col, int(term.max_bands), scale)
        yield from ask(partial(_check_values, term=term, scale=scale))
        cut = Bins(term.col, edges.tolist(), base=term.base, missing=term.missing)
        bands = yield from FittedBins.learn(cut, alone)
    if term.base is None and (known := bands.exposure[: n_ordered(bands)]).any():
        bands = bands.based_on(middle(known))
    return replace(bands, full=True, unknown=term.unknown)


def n_ordered(bands: FittedFactor) -> int:
    """The number of levels before that of missing values."""
    return len(bands.levels) - (None in bands.levels)


def _check_values(frame: Frame, weight: Array, term: Steps, scale: Scale) -> None:
    read_numbers(frame, term.col, scale, "level", term.missing == "level", "Steps")


def _sums(frame: Frame, weight: Array, bands: FittedFactor, scale: Scale) -> Array:
    values = np.nan_to_num(scale.read(frame, bands.column, allow_missing=True))
    return np.bincount(bands.lines(frame)[0], weight * values, len(bands.levels))


def _read_variances(term: Steps) -> dict[str, float]:
    given = {} if term.variance is None else term.variance
    if not isinstance(given, Mapping) or not given.keys() <= set(PARTS):
        raise ValueError(
            f"The variance of Steps({term.col!r}) must be a dict with keys among "
            f"{first_few(PARTS)}; got {given!r}."
        )
    for part, variance in given.items():
        check_number(f"The {part} variance of Steps({term.col!r})", variance, 0)
    return {part: float(variance) for part, variance in given.items()}


@dataclass(frozen=True)
class FittedSteps(FittedTerm):
    """The effects of ``bands`` are `transform` times its coefficients.

    ``line`` is each ordered band's mean value, standardised, and ``variances`` are those given.
    """

    kind, description, precedence, can_interact = "steps", Steps, 3, False
    is_shrunk = True
    uses_level_order = True

    bands: FittedFactor
    line: Array
    variances: Mapping[str, float]

    @classmethod
    def learn(cls, term: Steps, setting: PredictorContext) -> Learning[Self]:
        variances, scale = _read_variances(term), Scale.of(term)
        bands = yield from learn_bands(term)
        if len(bands.levels) < 2:
            raise ValueError(f"Column {term.col!r} is constant, so it has no steps. Leave it out.")
        n = n_ordered(bands)
        weight, line = bands.exposure[:n], np.arange(n, dtype=float)
        if isinstance(bands, FittedBins):
            sums = yield from ask(partial(_sums, bands=bands, scale=scale))
            line = np.sum(sums, axis=0)[:n] / weight
        line = line - np.average(line, weights=weight)
        line = line / (np.sqrt(np.average(line**2, weights=weight)) or 1.0)
        return cls(bands, line, variances, scale=scale)

    @classmethod
    def table_side(cls, term: Steps, n_bands: int, keep_bands: bool = False) -> Steps:
        if keep_bands:
            return term
        return replace(term, max_bands=min(term.max_bands, n_bands), variance=None)

    @property
    def as_factor(self) -> FittedFactor:
        return self.bands

    @property
    def columns(self) -> list[Any]:
        return self.bands.columns

    @property
    def key(self) -> tuple[object, ...]:
        return self.kind, *self.bands.key

    @property
    def _has_slope(self) -> bool:
        return len(self.line) > 2

    @cached_property
    def transform(self) -> Array:
        """A row for each band, and as columns the waves, the line and the missing values."""
        n, m = len(self.line), len(self.bands.levels)
        ordered = np.column_stack([cosines(n)[0], *[self.line] * self._has_slope])
        return np.hstack([np.pad(ordered, [(0, m - n), (0, 0)]), np.eye(m)[:, n:]])

    @property
    def size(self) -> int:
        return len(self.bands.levels) - 1 + self._has_slope

    def names(self) -> list[str]:
        return [f"steps({self.bands.column})[{j}]" for j in range(1, self.size + 1)]

    def encode(self, frame: Frame, unknown: str) -> Part:
        if self.scale.log:
            self.scale.clipped(frame, self.bands.column, allow_missing=True)  # refuses a 0
        part = self.bands.encode(frame, unknown)
        return Coded(part.data, part.basis @ self.transform)

    def penalties(self) -> list[Penalty]:
        n = len(self.line)
        waves, roughness = np.arange(n - 1), cosines(n)[1]
        parts = {"step": (waves, roughness)} if n > 1 else {}
        if self._has_slope:
            parts = {"spike": (waves, np.ones(n - 1)), **parts, "bend": (waves, roughness**2)}
            parts["slope"] = np.array([n - 1]), np.ones(1)
        if None in self.bands.levels:
            parts["missing"] = np.array([self.size - 1]), np.ones(1)
        return [
            Prior(
                f"{self.label}[{part}]",
                indices,
                diagonal,
                self.variances.get(part),
                is_ragged=part == "spike",
            )
            for part, (indices, diagonal) in parts.items()
        ]

    def refuses_unseen(self, unknown: str) -> bool:
        return self.bands.refuses_unseen(unknown)

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        steps, names = self.bands.monotonicity_constraints(order, relation)
        return steps @ self.transform, names

    @property
    def exposure_by_line(self) -> Array:
        return self.bands.exposure

    def lines(self, frame: Frame) -> tuple[Array, int]:
        return self.bands.lines(frame)

    def rating_values(self, frame: Frame) -> dict[Any, Sequence[Any] | Array]:
        return self.bands.rating_values(frame)

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        return self.bands.titled({self.bands.key: self.label}).axis(frame, unknown, slope, crossed)

    def places(self, axis: Axis) -> Array:
        return self.bands.places(axis)

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        base, change, refused = self.bands.along(axis, unknown)
        return (
            sparse.csr_array(base @ self.transform),
            sparse.csr_array(change @ self.transform),
            refused,
        )

    stored_fields = {"bands": TERMS, "line": VECTOR, "variances": MapOf(FLOAT)}

    @staticmethod
    def check_stored(values: Fields) -> None:
        bands = values["bands"]
        require(isinstance(bands, FittedFactor), "bands", "be bins or a factor")
        ordered_levels = [level for level in bands.levels if level is not None]
        require_shape("line", values["line"], len(ordered_levels))
