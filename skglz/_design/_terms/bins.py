"""A number cut into bands, which act as the levels of a factor."""

from __future__ import annotations

from collections.abc import Hashable, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skglz._data._frame import Frame
from skglz._data._rows import Rows
from skglz._data._values import Level, as_written, plain_level, precision_of
from skglz._design._algebra.parts import compact
from skglz._design._columns.grouping import Grouping, read_fixed
from skglz._design._columns.histogram import learn_equal_bands
from skglz._design._columns.learning import Learning, ask
from skglz._design._columns.levels import MAX_LEVELS, level_labels, refuse_missing
from skglz._design._terms.base import PredictorContext
from skglz._design._terms.factor import FittedFactor, LevelAxis
from skglz._messages import check_choice, check_number, first_few, is_number
from skglz._schema import (
    VECTOR,
)
from skglz._typing import Array
from skglz.terms import Bins


def band_labels(edges: Array) -> list[Level]:
    """The names of the bands that these edges cut."""
    ends = ["-inf", *(str(plain_level(edge)) for edge in edges)]
    bands = [f"({a}, {b}]" for a, b in zip(ends, ends[1:], strict=False)]
    return [*bands, f"({ends[-1]}, inf)"]


def band_codes(frame: Frame, column: Hashable, edges: Array) -> Array:
    """Each row's band; one past the last where the value is missing."""
    if (key := (column, edges.tobytes())) not in frame.bands:
        values = frame.numbers(column, allow_missing=True)
        if np.isinf(values).any():
            frame.numbers(column)
        codes = np.where(np.isnan(values), len(edges) + 1, frame.cut(column, edges, values))
        frame.bands[key] = compact(codes, len(edges) + 2)
    return frame.bands[key].astype(np.intp)


def learn_edges(term: Bins) -> Learning[Array]:
    """The points after which a column is cut."""
    bins: Any = term.bins[()] if isinstance(term.bins, np.ndarray) else term.bins
    if isinstance(bins, str) or not isinstance(bins, Sized):
        check_number(f"The number of bins of Bins({term.col!r})", bins, 2, MAX_LEVELS, whole=True)
        return (yield from learn_equal_bands(term.col, int(bins)))
    check_number(f"The number of edges of Bins({term.col!r})", len(bins), 0, MAX_LEVELS)
    given = np.asarray(bins)
    edges = as_written(given.astype(float), precision_of(given))
    if edges.ndim != 1 or not (np.diff(edges) > 0).all() or np.isnan(edges).any():
        raise ValueError(
            f"The edges of Bins({term.col!r}) must increase; got {first_few(given, 20)}."
        )
    return edges[np.isfinite(edges)]


def _exposure(frame: Frame, weight: Array, term: Bins, edges: Array) -> Array:
    codes = band_codes(frame, term.col, edges)
    exposure = np.bincount(codes, weight, len(edges) + 2)
    if exposure[-1] and term.missing == "error":
        refuse_missing(frame, term.col, codes > len(edges), "Bins")
    return exposure


def _band_of(value: Any, edges: Array) -> int:
    """The band that a user names by a value in it; -1 if that is no number."""
    if plain_level(value) is None:
        return len(edges) + 1
    return int(np.searchsorted(edges, float(str(value)))) if is_number(value) else -1


def _fixed_bands(term: Bins, edges: Array) -> dict[int, float]:
    """The imposed relativities by band."""
    name, out = f"Bins({term.col!r})", dict[int, float]()
    for value, relativity in read_fixed(term.fixed, name).items():
        band = _band_of(value, edges)
        if band < 0 or (value is None and term.missing == "error"):
            raise ValueError(
                f"{name} fixes {value!r}, which is in no band. Name a band by a number in it, or "
                "that of missing='level' by NaN."
            )
        if out.setdefault(band, relativity) != relativity:
            raise ValueError(
                f"{name} fixes the band of {value!r} twice, at {out[band]:g} and {relativity:g}. "
                "Keep one, or cut the band."
            )
    return out


@dataclass(frozen=True)
class FittedBins(FittedFactor):
    """A factor whose levels are those bands between ``edges`` that had exposure or are fixed."""

    kind, precedence = "bins", 2
    description = Bins
    is_categorical = False

    edges: Array

    @classmethod
    def learn(cls, term: Any, setting: PredictorContext) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        edges = yield from learn_edges(term)
        exposure = np.sum((yield from ask(partial(_exposure, term=term, edges=edges))), axis=0)
        bands, fixed = [*band_labels(edges), None], _fixed_bands(term, edges)
        filled = sorted({*np.flatnonzero(exposure).tolist(), *fixed})
        base = None if term.base is None else _band_of(term.base, edges)
        if base is not None and (base < 0 or not exposure[base]):
            raise ValueError(
                f"The base of Bins({term.col!r}) must be a number in a band that has rows; "
                f"got {term.base!r}."
            )
        levels, full = [bands[i] for i in filled], setting.penalised and term.penalty > 0
        grouping = Grouping.of(levels, {bands[i]: x for i, x in fixed.items()}) if fixed else None
        own = cls(term.col, levels, exposure[filled], 0, full, edges, grouping=grouping)
        own = replace(own, penalty=term.penalty, missing=term.missing)
        return own.based_on(None if base is None else filled.index(base))

    @classmethod
    def repeated(cls, term: Any, samples: Rows) -> Any:
        if not read_fixed(getattr(term, "fixed", None), f"Bins({term.col!r})"):
            return term
        first = cls.learn_again(term, samples)
        axis = first.axis(None, "error", 0.0, False)
        base = float(
            np.minimum(axis.values[axis.base, 0], 2 * np.abs(first.edges).max(initial=0) + 1)
        )
        fixed = dict.fromkeys(dict(term.fixed), 1.0)
        return replace(term, bins=first.edges.tolist(), base=base, fixed=fixed)

    @property
    def key(self) -> tuple[object, ...]:
        return *super().key, *self.edges

    def read_levels(self, frame: Frame) -> tuple[Array, list[Level]]:
        return band_codes(frame, self.column, self.edges), [*band_labels(self.edges), None]

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> LevelAxis:
        """Every band has a line, with its upper edge as the value, even one without exposure."""
        missing = None in self.levels or (
            self.missing == "level" and not self.refuses_unseen(unknown)
        )
        levels = band_labels(self.edges) + [None] * missing
        values = [*self.edges, np.inf] + [np.nan] * missing
        return LevelAxis.of(self, levels, level_labels(levels), values)

    stored_fields = {"edges": VECTOR}
