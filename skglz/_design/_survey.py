"""Learning levels, bands and knots from data that may come in partitions.

Each term is learnt by a generator that yields a question, a function of one partition and its
weights, and is sent every partition's answer. All terms share the passes over the data, and the
result does not depend on how the rows are partitioned.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence, Sized
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from skglz._design._bands import equal_exposure_edges, fill_buckets, pool, quantiles, too_coarse
from skglz._design._encoders import (
    FEW_VALUES,
    BinsEncoder,
    Encoder,
    FactorEncoder,
    SmoothEncoder,
    band_codes,
    band_labels,
    distinct_points,
    refuse_missing,
    spelling,
)
from skglz._design._frame import Frame
from skglz._design._splines import SplineBasis
from skglz._design._suspects import TextFactor, warn_of_numbers_as_text
from skglz._design._values import (
    Level,
    as_written,
    level_order,
    plain_level,
    plain_levels,
    precision_of,
)
from skglz._messages import check_choice, check_number, first_few, is_number, warn
from skglz._typing import Array
from skglz.terms import Bins, Factor, Spline, Surface

T = TypeVar("T")
Question: TypeAlias = Callable[[Frame, Array], Any]
Learning: TypeAlias = Generator[Question, list[Any], T]
#: Puts several questions to every partition that has rows; one list of answers for each partition.
Ask: TypeAlias = Callable[[list[Question]], list[list[Any]]]

#: The most levels that one factor may have.
MAX_LEVELS = 100_000
#: The most B-splines of a spline, and along each axis of a surface (which has their square).
MAX_BASIS = {Spline: 200, Surface: 70}
#: A smooth of one column is tabulated at every value if it has at most this many.
_TABLE_ROWS = 200


def learn(learners: Sequence[Learning[Any]], ask: Ask) -> list[Any]:
    """Run generators side by side, with one pass over the data for each round of questions."""
    results: list[Any] = [None] * len(learners)
    replies: dict[int, Any] = dict.fromkeys(range(len(learners)))
    while replies:
        questions = {}
        for i, reply in replies.items():
            try:
                questions[i] = learners[i].send(reply)
            except StopIteration as done:
                results[i] = done.value
        answers = ask(list(questions.values())) if questions else []
        replies = {i: [answer[j] for answer in answers] for j, i in enumerate(questions)}
    return results


def _check_levels(column: Any, n_levels: int) -> None:
    if n_levels > MAX_LEVELS:
        raise ValueError(
            f"Column {column!r} has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}. If it is "
            "an identifier, leave it out; if it holds amounts as text, convert it to numbers."
        )


def _tally(frame: Frame, weight: Array, term: Factor) -> tuple[dict[Level, float], bool, int]:
    codes, values, declared = frame.codes(term.col)
    missing = 0.0
    if codes.min() < 0:
        if term.missing == "error":
            refuse_missing(frame, term.col, codes < 0, "Factor")
        missing, codes, weight = weight[codes < 0].sum(), codes[codes >= 0], weight[codes >= 0]
    step, sums = max(2**16, len(values)), np.zeros(len(values))
    for start in range(0, len(codes), step):  # in pieces that stay in the cache
        sums += np.bincount(codes[start : start + step], weight[start : start + step], len(values))
    _check_levels(term.col, int(np.count_nonzero(sums)))
    tally: dict[Level, float] = defaultdict(float)
    for level, total in zip([*plain_levels(values), None], [*sums.tolist(), missing], strict=True):
        tally[level] += total
    return tally, declared, frame.n_rows


def _warn_of_odd_levels(column: Any, levels: list[Level], n_rows: int) -> None:
    alike = defaultdict(list)
    for level in levels:
        alike[spelling(level)].append(level)
    if groups := [group for group in alike.values() if len(group) > 1]:
        warn(
            f"Column {column!r} has levels that differ only in case, type or surrounding spaces: "
            f"{first_few(groups)}. They are kept apart; clean the column if they are the same."
        )
    if n_rows >= 20 and len(levels) > 0.8 * n_rows:
        warn(
            f"Column {column!r} is read as a factor with {len(levels):,} levels in {n_rows:,} "
            "rows. If it is an identifier, leave it out; if it holds amounts as text, convert it "
            "to numbers."
        )


def _heaviest(exposure: Array) -> int:
    """The first index with most exposure; ties are not left to rounding."""
    return int(np.argmax(exposure >= exposure.max() * (1 - 1e-12)))


def learn_factor(term: Factor) -> Learning[Encoder]:
    """Levels in their declared order if they have one, else sorted."""
    check_choice("missing", term.missing, ("error", "level"))
    answers = yield partial(_tally, term=term)
    totals: dict[Level, float] = defaultdict(float)
    for tally, _, _ in answers:
        for level, total in tally.items():
            totals[level] += total
    levels = [level for level, total in totals.items() if total > 0]
    _check_levels(term.col, len(levels))
    if not all(declared and list(tally) == list(totals) for tally, declared, _ in answers):
        levels.sort(key=level_order)
    _warn_of_odd_levels(term.col, levels, sum(n_rows for _, _, n_rows in answers))
    if isinstance(term, TextFactor):
        warn_of_numbers_as_text(term.col, levels)
    exposure = np.array([totals[level] for level in levels])
    if term.base is not None and plain_level(term.base) not in levels:
        raise ValueError(
            f"The base level {term.base!r} has no rows in column {term.col!r}; choose one of "
            f"{first_few(levels, 10)}."
        )
    base = _heaviest(exposure) if term.base is None else levels.index(plain_level(term.base))
    return FactorEncoder(
        term.col, term.penalty, levels, exposure, base, False, missing=term.missing
    )


def _extremes(frame: Frame, weight: Array, column: Any, allow_missing: bool) -> tuple[float, float]:
    values = frame.numbers(column, allow_missing)
    finite = np.isfinite(values)
    return values.min(initial=np.inf, where=finite), values.max(initial=-np.inf, where=finite)


def _range(column: Any, allow_missing: bool = False) -> Learning[tuple[float, float]]:
    answers = yield partial(_extremes, column=column, allow_missing=allow_missing)
    return float(min(a for a, _ in answers)), float(max(b for _, b in answers))


def _histogram(column: Any, origins: Array) -> Learning[pd.DataFrame]:
    return pool((yield partial(fill_buckets, column=column, origins=origins)))


def _refined(column: Any, buckets: pd.DataFrame, resolution: int) -> Learning[pd.DataFrame]:
    """Buckets of the column's values, none of several values above 1 / resolution of the exposure.

    One far value, such as -999 for unknown, puts all others in a bucket; further passes split it.
    """
    origins = buckets["least"].to_numpy()[:1]
    while len(more := np.union1d(origins, too_coarse(buckets, resolution))) > len(origins):
        origins = more
        buckets = yield from _histogram(column, origins)
    return buckets


def _given_edges(term: Bins) -> Array:
    given = np.asarray(term.bins)
    edges = as_written(given.astype(float), precision_of(given))
    if edges.ndim != 1 or not (np.diff(edges) > 0).all() or np.isnan(edges).any():
        raise ValueError(
            f"The edges of Bins({term.col!r}) must increase; got {first_few(given, 20)}."
        )
    return edges[np.isfinite(edges)]


def learn_edges(term: Bins) -> Learning[Array]:
    """The points after which a column is cut."""
    n: Any = term.bins[()] if isinstance(term.bins, np.ndarray) else term.bins
    if isinstance(n, Sized) and not isinstance(n, str):
        check_number(f"The number of edges of Bins({term.col!r})", len(n), 0, MAX_LEVELS)
        return _given_edges(term)
    check_number(f"The number of bins of Bins({term.col!r})", n, 2, MAX_LEVELS, whole=True)
    lower, _ = yield from _range(term.col, allow_missing=True)
    buckets = yield from _histogram(term.col, np.array([lower]))
    buckets = yield from _refined(term.col, buckets, 10 * int(n))
    return equal_exposure_edges(buckets, int(n))


def _band_exposure(frame: Frame, weight: Array, term: Bins, edges: Array) -> Array:
    codes = band_codes(frame, term.col, edges)
    exposure = np.bincount(codes, weight, len(edges) + 2)
    if exposure[-1] and term.missing == "error":
        refuse_missing(frame, term.col, codes > len(edges), "Bins")
    return exposure


def learn_bins(term: Bins) -> Learning[Encoder]:
    """Bands at the given edges, or of about equal exposure."""
    check_choice("missing", term.missing, ("error", "level"))
    edges = yield from learn_edges(term)
    exposure = np.sum((yield partial(_band_exposure, term=term, edges=edges)), axis=0)
    bands, filled = [*band_labels(edges), None], np.flatnonzero(exposure).tolist()
    base = _heaviest(exposure)
    if term.base is not None:
        base = int(np.searchsorted(edges, float(str(term.base)))) if is_number(term.base) else -1
        if base not in filled:
            raise ValueError(
                f"The base of Bins({term.col!r}) must be a number in a band that has rows; got "
                f"{term.base!r}."
            )
    levels = [bands[i] for i in filled]
    exposure, base = exposure[filled], filled.index(base)
    return BinsEncoder(
        term.col, term.penalty, levels, exposure, base, False, edges, missing=term.missing
    )


def _smooth_axis(column: Any, term: Spline | Surface) -> Learning[tuple[SplineBasis, pd.DataFrame]]:
    """A basis with knots at the quantiles of half the exposure and half an even spread."""
    name = f"For a {type(term).__name__} of {column!r}, n_basis"
    check_number(name, term.n_basis, 4, MAX_BASIS[type(term)], whole=True)
    lower, upper = yield from _range(column)
    if not lower < upper:
        raise ValueError(f"Column {column!r} is constant, so it cannot be smoothed. Leave it out.")
    buckets = yield from _histogram(column, np.array([lower]))
    values, weight = buckets["most"].to_numpy(), buckets["weight"].to_numpy()
    unit = (values - lower) / (upper - lower)
    share = np.cumsum(weight) - weight / 2
    blend = (unit + (share - share[0]) / (share[-1] - share[0])) / 2
    breaks = np.interp(np.linspace(0, 1, int(term.n_basis) - 2), blend, unit)
    return SplineBasis.build(lower, upper, breaks), buckets


def _smoothing(term: Spline | Surface, n_axes: int) -> list[float | None]:
    given: list[Any] = np.broadcast_to(np.array(term.smoothing, dtype=object), n_axes).tolist()
    for value in given:
        if value is not None:
            check_number("smoothing", value, 0)
    return [None if value is None else float(value) for value in given]


def learn_spline(term: Spline) -> Learning[Encoder]:
    """A spline, tabulated at the column's values or, if they are many, at a spread of them."""
    basis, buckets = yield from _smooth_axis(term.col, term)
    buckets = yield from _refined(term.col, buckets, _TABLE_ROWS)
    values, weight = buckets["written"].to_numpy(), buckets["weight"].to_numpy()
    if len(values) > _TABLE_ROWS:
        even = np.searchsorted(values, np.linspace(values[0], values[-1], _TABLE_ROWS // 4))
        rows = np.union1d(quantiles(weight, _TABLE_ROWS // 4), even)
        values, weight = values[rows], np.diff(np.cumsum(weight)[rows], prepend=0)
    return SmoothEncoder([term.col], [basis], _smoothing(term, 1), values[:, None], weight)


def _places(frame: Frame, weight: Array, columns: list[Any]) -> pd.Series | None:
    distinct = distinct_points([frame.numbers(column) for column in columns])
    if distinct is None:
        return None
    places = list(map(as_written, distinct[1], map(frame.precision, columns)))
    return pd.Series(np.bincount(distinct[0], weight), pd.MultiIndex.from_arrays(places))


def _grid(frame: Frame, weight: Array, columns: list[Any], edges: list[Array]) -> Array:
    return np.histogramdd(frame.matrix(columns), edges, weights=weight)[0]


def learn_surface(term: Surface) -> Learning[Encoder]:
    """A surface, tabulated at the places in the data or, if they are many, on a grid."""
    columns, bases = [term.col1, term.col2], []
    for column in columns:
        bases.append((yield from _smooth_axis(column, term))[0])
    answers = yield partial(_places, columns=columns)
    few = all(answer is not None for answer in answers)
    places = pd.concat(answers).groupby(level=[0, 1]).sum() if few else None
    if places is None or len(places) > FEW_VALUES:
        edges = [np.linspace(basis.lower, basis.upper, 41) for basis in bases]
        grid = np.sum((yield partial(_grid, columns=columns, edges=edges)), axis=0).ravel()
        middles = pd.MultiIndex.from_product([(e[1:] + e[:-1]) / 2 for e in edges])
        places = pd.Series(grid, middles)[grid > 0]
    points = np.array(places.index.to_list())
    return SmoothEncoder(columns, bases, _smoothing(term, 2), points, places.to_numpy())
