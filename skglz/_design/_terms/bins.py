"""A number cut into bands that act as a factor's levels: the fitted term of `skglz.terms.Bins`.

With n rising *edges* there are n + 1 bands, numbered from 0. Each includes its upper edge, and the
first and the last are open-ended. Missing values have the number n + 1.
"""

from __future__ import annotations

from collections.abc import Hashable, Sized
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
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
from skglz._schema import VECTOR
from skglz._typing import Array
from skglz.terms import Bins


def band_labels(edges: Array) -> list[Level]:
    """The names of the bands that these edges cut, such as "(25, 60]"."""
    lower_ends = ["-inf", *(str(plain_level(edge)) for edge in edges)]
    closed_bands = [f"({lower}, {upper}]" for lower, upper in pairwise(lower_ends)]
    return [*closed_bands, f"({lower_ends[-1]}, inf)"]


def band_codes(frame: Frame, column: Hashable, edges: Array) -> Array:
    """The number of each row's band. The frame keeps the result, as several passes need it."""
    cache_key = (column, edges.tobytes())
    if cache_key not in frame.bands:
        values = frame.numbers(column, allow_missing=True)
        if np.isinf(values).any():
            frame.numbers(column)  # refuses them
        missing_code = len(edges) + 1
        codes = np.where(np.isnan(values), missing_code, frame.cut(column, edges, values))
        frame.bands[cache_key] = compact(codes, missing_code + 1)
    return frame.bands[cache_key].astype(np.intp)


def learn_edges(term: Bins) -> Learning[Array]:
    """The edges that the user gave, or those of the given number of bands of equal exposure."""
    bins: Any = term.bins
    if isinstance(bins, np.ndarray):
        bins = bins[()]  # An array without dimensions becomes a number.
    if isinstance(bins, str) or not isinstance(bins, Sized):
        check_number(
            f"The number of bins of Bins({term.col!r})", bins, lower=2, upper=MAX_LEVELS, whole=True
        )
        return (yield from learn_equal_bands(term.col, int(bins)))

    check_number(f"The number of edges of Bins({term.col!r})", len(bins), lower=0, upper=MAX_LEVELS)
    given = np.asarray(bins)
    edges = as_written(given.astype(float), precision_of(given))
    if edges.ndim != 1 or not (np.diff(edges) > 0).all() or np.isnan(edges).any():
        raise ValueError(
            f"The edges of Bins({term.col!r}) must increase; got {first_few(given, most=20)}."
        )
    return edges[np.isfinite(edges)]


def _exposure_by_band(frame: Frame, weight: Array, term: Bins, edges: Array) -> Array:
    """The weight in each band and, last, that of missing values, which the term may refuse."""
    codes = band_codes(frame, term.col, edges)
    exposure = np.bincount(codes, weight, len(edges) + 2)
    if exposure[-1] and term.missing == "error":
        refuse_missing(frame, term.col, codes > len(edges), "Bins")
    return exposure


def _band_of(value: Any, edges: Array) -> int:
    """The number of the band that a user names by a value in it; -1 if the value is no number."""
    if plain_level(value) is None:
        return len(edges) + 1
    if not is_number(value):
        return -1
    # By way of its text, a float32 becomes the decimal that it stands for.
    return int(np.searchsorted(edges, float(str(value))))


def _fixed_bands(term: Bins, edges: Array) -> dict[int, float]:
    """The relativities that the user imposed, by the number of the band."""
    name = f"Bins({term.col!r})"
    relativities: dict[int, float] = {}
    for value, relativity in read_fixed(term.fixed, name).items():
        band = _band_of(value, edges)
        if band < 0 or (value is None and term.missing == "error"):
            raise ValueError(
                f"{name} fixes {value!r}, which is in no band. Name a band by a number in it, or "
                "that of missing='level' by NaN."
            )
        earlier = relativities.setdefault(band, relativity)
        if earlier != relativity:
            raise ValueError(
                f"{name} fixes the band of {value!r} twice, at {earlier:g} and {relativity:g}. "
                "Keep one, or cut the band."
            )
    return relativities


def _base_band(term: Bins, edges: Array, exposure: Array) -> int:
    """The number of the band that the user named as the base. It must have exposure."""
    band = _band_of(term.base, edges)
    if band < 0 or not exposure[band]:
        raise ValueError(
            f"The base of Bins({term.col!r}) must be a number in a band that has rows; "
            f"got {term.base!r}."
        )
    return band


@dataclass(frozen=True)
class FittedBins(FittedFactor):
    """A factor whose levels are those bands that had exposure or have an imposed relativity."""

    kind = "bins"
    description = Bins
    precedence = 2
    is_categorical = False

    edges: Array

    stored_fields = {"edges": VECTOR}

    @classmethod
    def learn(cls, term: Any, context: PredictorContext) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        edges = yield from learn_edges(term)
        exposures = yield from ask(partial(_exposure_by_band, term=term, edges=edges))
        exposure = np.sum(exposures, axis=0)
        labels = [*band_labels(edges), None]
        fixed = _fixed_bands(term, edges)

        used_bands = sorted({*np.flatnonzero(exposure).tolist(), *fixed})
        levels = [labels[band] for band in used_bands]
        base = None
        if term.base is not None:
            base = used_bands.index(_base_band(term, edges, exposure))
        grouping = None
        if fixed:
            fixed_by_level = {labels[band]: relativity for band, relativity in fixed.items()}
            grouping = Grouping.of(levels, fixed_by_level)
        bins = cls(
            term.col,
            levels,
            exposure[used_bands],
            base=0,  # chosen below
            full=context.penalised and term.penalty > 0,
            edges=edges,
            grouping=grouping,
            penalty=term.penalty,
            missing=term.missing,
        )
        return bins.based_on(base)

    @classmethod
    def repeated(cls, term: Any, samples: Rows) -> Any:
        """With imposed relativities, the severity gets the same edges and base, and 1 for those."""
        if not read_fixed(getattr(term, "fixed", None), f"Bins({term.col!r})"):
            return term
        in_frequency = cls.learn_again(term, samples)
        axis = in_frequency.axis(frame=None, unknown="error", slope=0.0, crossed=False)
        # A band is named by its upper edge. The last has none, so any larger number stands in.
        above_all_edges = 2 * np.abs(in_frequency.edges).max(initial=0) + 1
        base = float(np.minimum(axis.values[axis.base, 0], above_all_edges))
        fixed = dict.fromkeys(dict(term.fixed), 1.0)
        return replace(term, bins=in_frequency.edges.tolist(), base=base, fixed=fixed)

    @property
    def key(self) -> tuple[object, ...]:
        """What terms must share to have one axis in a rating table: the column and the edges."""
        return *super().key, *self.edges

    def read_levels(self, frame: Frame) -> tuple[Array, list[Level]]:
        """Each row's band number, and the label of each band, with None last for missing values."""
        return band_codes(frame, self.column, self.edges), [*band_labels(self.edges), None]

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> LevelAxis:
        """Every band has a line, even one without exposure. Its value is its upper edge."""
        levels = band_labels(self.edges)
        values = [*self.edges, np.inf]
        accepts_new_missing = self.missing == "level" and not self.refuses_unseen(unknown)
        if None in self.levels or accepts_new_missing:
            levels.append(None)
            values.append(np.nan)
        return LevelAxis.of(self, levels, level_labels(levels), values)
