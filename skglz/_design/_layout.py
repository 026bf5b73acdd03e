"""From a list of terms to the columns of one linear predictor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skglz._design._encoders import (
    Encoder,
    FactorEncoder,
    InteractionEncoder,
    NumericEncoder,
    Roughness,
    SmoothEncoder,
)
from skglz._design._frame import Frame
from skglz._design._labels import with_distinct_labels
from skglz._design._matrix import Design
from skglz._design._parts import Coded, Dense, Part, Sparse
from skglz._design._survey import (
    Ask,
    Learning,
    learn,
    learn_bins,
    learn_factor,
    learn_spline,
    learn_surface,
)
from skglz._design._suspects import TextFactor, warn_of_row_labels
from skglz._design._values import kind_of
from skglz._messages import check_number
from skglz._typing import Array
from skglz.terms import Bins, Factor, Interaction, Numeric, Spline, Surface

#: The most coefficients beside those of the largest factor.
MAX_COEFFICIENTS = 5_000
#: The most for the largest factor's levels times the number of the other coefficients.
MAX_BORDER = 25_000_000
#: The largest factor is concentrated out of the Newton step if it has more levels than this.
CONCENTRATE_ABOVE = 256


@dataclass(frozen=True)
class Layout:
    """The fitted terms of a predictor, whose coefficients start at index ``start`` of a model's."""

    encoders: list[Encoder]
    intercept: bool
    start: int = 0

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum([self.start + self.intercept, *(e.size for e in self.encoders)])

    @property
    def indices(self) -> Array:
        """The indices of all its coefficients, the intercept first."""
        return np.arange(self.start, self._ends[-1])

    def __iter__(self) -> Iterator[tuple[Encoder, Array]]:
        """Each term with the indices of its coefficients."""
        for i, encoder in enumerate(self.encoders):
            yield encoder, np.arange(self._ends[i], self._ends[i + 1])

    def names(self) -> list[str]:
        return ["intercept"] * self.intercept + [n for e in self.encoders for n in e.names()]

    def centres(self, size: int) -> Array:
        """What a centred design subtracts from each column."""
        out = np.zeros(size)
        for encoder, indices in self:
            if isinstance(encoder, NumericEncoder):
                out[indices] = encoder.centre
        return out

    def roughness(self, size: int) -> list[Roughness]:
        """The smoothness penalties, as diagonals over ``size`` parameters."""
        out = []
        for encoder, indices in self:
            for penalty in encoder.roughness():
                diagonal = np.zeros(size)
                diagonal[indices] = penalty.diagonal
                out.append(replace(penalty, diagonal=diagonal))
        return out

    def lone(self) -> Array:
        """The coefficients of the factor that is concentrated out, if any."""
        factors = [indices for encoder, indices in self if encoder.is_indicator()]
        largest = max(factors, key=len, default=np.arange(0))
        return largest if self.start == 0 and len(largest) > CONCENTRATE_ABOVE else largest[:0]

    def encode(self, frame: Frame, unknown: str = "error", centred: bool = True) -> Design:
        """The design of these rows."""
        parts: list[tuple[Part, Array]] = []
        numbers: dict[bool, list[tuple[NumericEncoder, int]]] = {True: [], False: []}
        lone = self.lone()
        for encoder, indices in self:
            if isinstance(encoder, NumericEncoder):
                numbers[frame.is_sparse and not encoder.centre].append((encoder, indices[0]))
            else:
                parts.append((encoder.encode(frame, unknown), indices))
        for stays_sparse, group in numbers.items():
            if group:
                columns, indices = [e.column for e, _ in group], np.array([i for _, i in group])
                if stays_sparse:
                    parts.append((Sparse(frame.sparse_matrix(columns)), indices))
                else:
                    values, centres = frame.matrix(columns), [e.centre for e, _ in group]
                    parts.append((Dense(values - centres if centred else values), indices))
        if self.intercept:
            parts.append(
                (Coded(np.zeros(frame.n_rows, np.int8), np.ones((1, 1))), self.indices[:1])
            )
        alone = [item for item in parts if np.array_equal(item[1], lone) and len(lone)]
        others = [item for item in parts if not (alone and item is alone[0])]
        return Design((*alone, *Design.packed(others, frame.n_rows).parts), frame.n_rows)


def _default_term(frame: Frame, column: Any) -> Numeric | Factor:
    if not frame.is_factor(column):
        return Numeric(column)
    return (TextFactor if kind_of(frame.column(column)) == "text" else Factor)(column)


def resolve_terms(terms: Any, frame: Frame, reserved: Sequence[Any] = ()) -> list[Any]:
    """Term objects with proper column names; None stands for every column not ``reserved``."""
    if terms is None:
        terms = [column for column in frame.columns if column not in reserved]
        warn_of_row_labels(terms)
    if isinstance(terms, str | set | dict) or not np.iterable(terms):
        raise ValueError(f"terms must be a list of column names and terms; got {terms!r}.")
    terms = list(terms)

    def resolve(term: Any, mains: list[Any] | None = None) -> Any:
        if hasattr(term, "penalty"):
            check_number("A term's penalty", term.penalty, 0)
        if isinstance(term, Numeric | Factor | Bins | Spline):
            return replace(term, col=frame.resolve(term.col))
        if isinstance(term, Surface | Interaction) and mains is not None:
            raise ValueError(f"A {type(term).__name__} cannot be part of an Interaction.")
        if isinstance(term, Surface):
            return replace(term, col1=frame.resolve(term.col1), col2=frame.resolve(term.col2))
        if isinstance(term, Interaction):
            return term
        column = frame.resolve(term)
        own = next((main for main in mains or () if getattr(main, "col", None) == column), None)
        return own or _default_term(frame, column)

    mains = [resolve(term) for term in terms]
    return [
        replace(term, a=resolve(term.a, mains), b=resolve(term.b, mains))
        if isinstance(term, Interaction)
        else term
        for term in mains
    ]


def _learn_term(term: Any, terms: list[Any], penalised: bool) -> Learning[Encoder]:
    if isinstance(term, Numeric):
        return NumericEncoder(term.col, term.penalty)
    if isinstance(term, Interaction):
        return (yield from _learn_interaction(term, terms, penalised))
    learners: dict[type, Any] = {
        Factor: learn_factor,
        TextFactor: learn_factor,
        Bins: learn_bins,
        Spline: learn_spline,
        Surface: learn_surface,
    }
    encoder = yield from learners[type(term)](term)
    return _with_all_levels(encoder, penalised and encoder.penalty > 0)


def _with_all_levels(encoder: Encoder, full: bool) -> Encoder:
    return replace(encoder, full=full) if isinstance(encoder, FactorEncoder) else encoder


def table_rows(encoder: Encoder, frame: Frame) -> tuple[Array, int]:
    """Each row's line in the rating table of a one-column term, and the number of lines."""
    if isinstance(encoder, FactorEncoder):
        codes, index = encoder.lookup(frame, "base")
        return index[codes], len(encoder.levels)
    if isinstance(encoder, SmoothEncoder):
        points, column = encoder.points[:, 0], encoder.axes[0]
        return frame.cut(column, points[:-1], frame.numbers(column)), len(points)
    return np.zeros(frame.n_rows, dtype=np.intp), 1


def unseen_pairs(layout: Layout, frame: Frame) -> Iterator[tuple[str, Array]]:
    """Each unpenalised interaction of factors with the rows whose pair had no exposure, if any."""
    for term in layout.encoders:
        if isinstance(term, InteractionEncoder) and term.is_indicator() and not term.exposure.all():
            rows = term.exposure[table_rows(term.a, frame)[0], table_rows(term.b, frame)[0]] == 0
            if rows.any() and term.size < term.exposure.size:
                yield term.label, rows


def _pair_exposure(frame: Frame, weight: Array, a: Encoder, b: Encoder) -> Array:
    (first, m), (second, n) = table_rows(a, frame), table_rows(b, frame)
    return np.bincount(first * n + second, weight, m * n).reshape(m, n)


def _variable(term: Any) -> tuple[type, Any]:
    return Factor if isinstance(term, Factor) else type(term), term.col


def _learn_interaction(term: Interaction, terms: list[Any], penalised: bool) -> Learning[Encoder]:
    """As in R, a factor keeps its base level where the other term has no main effect."""
    a = yield from _learn_term(term.a, terms, False)
    b = yield from _learn_term(term.b, terms, False)
    means = yield from _learn_centres([e.column for e in (a, b) if isinstance(e, NumericEncoder)])
    a, b = (
        replace(e, mean=means[e.column]) if isinstance(e, NumericEncoder) else e for e in (a, b)
    )
    smooth = isinstance(a, SmoothEncoder) or isinstance(b, SmoothEncoder)
    penalty = 0.0 if smooth else term.penalty
    shrunk = penalised and penalty > 0
    mains = [_variable(main) for main in terms if hasattr(main, "col")]
    a = _with_all_levels(a, shrunk or _variable(term.b) not in mains)
    b = _with_all_levels(b, shrunk or _variable(term.a) not in mains)
    dropped = None
    if isinstance(a, FactorEncoder) and isinstance(b, FactorEncoder) and a.full and b.full:
        dropped = None if shrunk else a.base * b.size + b.base
    _check_size([InteractionEncoder(a, b, penalty, dropped, np.empty(0))])
    exposure = np.sum((yield partial(_pair_exposure, a=a, b=b)), axis=0)
    return InteractionEncoder(a, b, penalty, dropped, exposure)


def _column_sums(frame: Frame, weight: Array, columns: list[Any]) -> Array:
    """Weighted sums, and last the total weight. Columns with empty cells stay sparse, at 0."""
    full = [j for j, column in enumerate(columns) if frame.is_full(column)]
    sums = np.append(np.zeros(len(columns)), weight.sum())
    if full:
        sums[full] = weight @ frame.matrix([columns[j] for j in full])
    return sums


def _learn_centres(columns: list[Any]) -> Learning[dict[Any, float]]:
    if not columns:
        return {}
    sums = np.sum((yield partial(_column_sums, columns=columns)), axis=0)
    return dict(zip(columns, (sums[:-1] / sums[-1]).tolist(), strict=True))


def _check_size(encoders: list[Encoder], concentrate: bool = True) -> None:
    factors = [e for e in encoders if e.is_indicator() and e.size > CONCENTRATE_ABOVE]
    lone = max(factors, key=lambda e: e.size) if factors and concentrate else None
    others = [e for e in encoders if e is not lone]
    size = sum(e.size for e in others)
    if size > MAX_COEFFICIENTS:
        culprit, limit = max(others, key=lambda e: e.size), MAX_COEFFICIENTS
        problem = f"The model has {size:,} coefficients" + " beside its largest factor" * bool(lone)
    elif lone is not None and lone.size * max(size, 100) > MAX_BORDER:
        culprit, limit = lone, MAX_BORDER // max(size, 100)
        problem = f"Beside {size:,} other coefficients, the largest factor has {lone.size:,}"
    else:
        return
    raise ValueError(
        f"{problem}, and the limit is {limit:,}. The term {culprit.label!r} has {culprit.size:,}: "
        "group its levels, lower its bins or n_basis or leave it out, or convert it to numbers if "
        "it holds amounts as text."
    )


def fit_layout(
    terms: list[Any], ask: Ask, intercept: bool, penalised: bool = False, start: int = 0
) -> Layout:
    """Learn resolved terms from the data."""
    numbers = [term.col for term in terms if isinstance(term, Numeric)]
    if len(numbers) > MAX_COEFFICIENTS:
        _check_size([NumericEncoder(column, 1.0) for column in numbers])
    learners = [_learn_term(term, terms, penalised) for term in terms]
    *encoders, centres = learn([*learners, _learn_centres(numbers)], ask)
    needs_constant = not intercept
    for i, encoder in enumerate(encoders):
        if isinstance(encoder, NumericEncoder):
            mean = centres[encoder.column]
            encoders[i] = replace(encoder, centre=mean if intercept else 0.0, mean=mean)
        elif needs_constant and isinstance(encoder, FactorEncoder):
            # As in R, the first factor stands in for a missing intercept.
            encoders[i], needs_constant = replace(encoder, full=True), False
    _check_size(encoders, concentrate=start == 0)
    return Layout(with_distinct_labels(encoders), intercept, start)
