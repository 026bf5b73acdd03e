"""The products of two terms' columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._design._algebra.parts import PACK_LEVELS, Part, dense, product
from skglz._design._columns.learning import Learning, ask, together
from skglz._design._limits import check_size
from skglz._design._penalty import Penalty
from skglz._design._terms.base import TERMS, Axis, Contribution, FittedTerm, PredictorContext
from skglz._design._terms.factor import FittedFactor
from skglz._messages import warn, which_rows
from skglz._schema import (
    INTEGER,
    MATRIX,
    Fields,
    ListOf,
    Maybe,
    require_length,
    require_shape,
)
from skglz._typing import Array
from skglz.terms import Interaction

#: The basis of a product has an entry for each pair of its sides' entries, up to so many.
_LARGEST_BASIS = 2**22


def pair_exposure(frame: Frame, weight: Array, a: FittedTerm, b: FittedTerm) -> Array:
    """The weight in each pair of two terms' lines."""
    (first, m), (second, n) = a.lines(frame), b.lines(frame)
    return np.bincount(first * n + second, weight, m * n).reshape(m, n)


def _has_main_effect(side: Any, setting: PredictorContext) -> bool:
    kind = FittedTerm.kind_of(side)
    return any(
        FittedTerm.kind_of(x) is kind and kind.is_same_variable(x, side) for x in setting.terms
    )


def _is_same(fixed: Any, other: Any) -> bool:
    return fixed is other or (fixed is not None and dict(fixed) == dict(other))


@dataclass(frozen=True)
class FittedPair(FittedTerm, record_name="pair"):
    """An interaction of either kind, whose sides are the terms ``a`` and ``b``."""

    description, can_interact = Interaction, False
    a: FittedTerm
    b: FittedTerm

    @classmethod
    def columns_of(cls, term: Interaction) -> tuple[Any, ...]:
        first = FittedTerm.kind_of(term.a).columns_of(term.a)
        second = FittedTerm.kind_of(term.b).columns_of(term.b)
        return first + second

    @property
    def columns(self) -> list[Any]:
        return self.a.columns + self.b.columns

    @property
    def sides(self) -> tuple[FittedTerm, ...]:
        return self.a, self.b

    stored_fields = {"sides": ListOf(TERMS)}

    @staticmethod
    def check_stored(values: Fields) -> None:
        require_length("sides", values["sides"], 2)
        exposures = [side.exposure_by_line for side in values["sides"]]
        n_lines = [1 if exposure is None else len(exposure) for exposure in exposures]
        require_shape("exposure", values["exposure"], *n_lines)

    def to_stored(self) -> dict[str, Any]:
        members = super().to_stored()
        members["sides"] = [members.pop("a"), members.pop("b")]
        return members

    @classmethod
    def from_stored(cls, **members: Any) -> Self:
        a, b = members.pop("sides")
        return super().from_stored(a=a, b=b, **members)


@dataclass(frozen=True)
class FittedInteraction(FittedPair):
    """Every product has a coefficient, but for that of index ``dropped``.

    ``exposure`` is by pair of the two sides' lines.
    """

    kind = "interaction"

    dropped: int | None
    exposure: Array

    @classmethod
    def describes(cls, description: object) -> bool:
        return isinstance(description, Interaction) and not description.shrink

    @classmethod
    def resolve(cls, term: Interaction, frame: Frame) -> Interaction:
        if term.variance is not None or term.n_basis is not None:
            raise ValueError("The variance and n_basis of an Interaction need shrink=True.")
        return term

    @classmethod
    def complete(
        cls, term: Interaction, mains: Sequence[Any], resolve: Callable[..., Any]
    ) -> list[Any]:
        """A plain name stands for the predictor's own term of that column."""
        a, b = resolve(term.a, mains), resolve(term.b, mains)
        for side in (a, b):
            if not FittedTerm.kind_of(side).can_interact:
                cure = " Set shrink=True, or name another term here." * hasattr(side, "col")
                raise ValueError(f"A {type(side).__name__} cannot be part of an Interaction.{cure}")
            fixed = getattr(side, "fixed", None)
            own = (main for main in mains if type(main) is type(side) and main.col == side.col)
            if fixed is not None and not any(_is_same(main.fixed, fixed) for main in own):
                raise ValueError(
                    f"An Interaction imposes no relativities. List {type(side).__name__}"
                    f"({side.col!r}, fixed=...) beside it, and name the column in the Interaction."
                )
        return [replace(term, a=a, b=b)]

    @classmethod
    def learn(cls, term: Interaction, setting: PredictorContext) -> Learning[Self]:
        """As in R, a factor keeps its base level where the other side has no main effect."""
        plain = replace(setting, intercept=False, penalised=False)
        a, b = yield from together(FittedTerm.kind_of(x).learn(x, plain) for x in (term.a, term.b))
        penalty = 0.0 if a.penalties() or b.penalties() else term.penalty
        shrunk = setting.penalised and penalty > 0
        a = a.with_all_levels(shrunk or not _has_main_effect(term.b, setting))
        b = b.with_all_levels(shrunk or not _has_main_effect(term.a, setting))
        dropped = None
        if isinstance(a, FittedFactor) and isinstance(b, FittedFactor) and a.full and b.full:
            dropped = None if shrunk else a.base_column * b.size + b.base_column
        own = cls(a, b, dropped, np.empty(0), penalty=penalty)
        check_size([own])
        exposure = np.sum((yield from ask(partial(pair_exposure, a=a, b=b))), axis=0)
        return replace(own, exposure=exposure)

    @property
    def label(self) -> str:
        return f"{self.a.label}:{self.b.label}"

    def titled(self, titles: Mapping[tuple[object, ...], str]) -> Self:
        return replace(self, a=self.a.titled(titles), b=self.b.titled(titles))

    def _kept(self) -> Array:
        """The indices of the products that have a coefficient."""
        every = np.arange(self.a.size * self.b.size)
        return every if self.dropped is None else np.delete(every, self.dropped)

    def names(self) -> list[str]:
        second = self.b.names()
        names = [f"{a}:{b}" for a in self.a.names() for b in second]
        return [names[i] for i in self._kept()]

    @property
    def size(self) -> int:
        return self.a.size * self.b.size - (self.dropped is not None)

    @property
    def is_indicator(self) -> bool:
        return self.a.is_indicator and self.b.is_indicator

    def encode(self, frame: Frame, unknown: str) -> Part:
        parts = [side.encode(frame, unknown) for side in self.sides]
        if math.prod(x.width if x.basis is None else x.basis.size for x in parts) > _LARGEST_BASIS:
            parts = [side.encode_by_row(frame, unknown) for side in self.sides]
        part = product(*parts)
        basis = part.basis[:, self._kept()]
        return type(part)(part.data, dense(basis) if basis.shape[0] <= PACK_LEVELS else basis)

    def warn_of_new_rows(self, frame: Frame) -> None:
        every_pair = self.dropped is None and self.a.base_name is None and self.b.base_name is None
        if not self.is_indicator or self.exposure.all() or every_pair or not self.size:
            return
        exposure = self.a.merged(self.b.merged(self.exposure.T).T)
        if (rows := exposure[self.a.lines(frame)[0], self.b.lines(frame)[0]] == 0).any():
            warn(
                f"The levels of {self.label!r} in {which_rows(rows, frame.positions)} never "
                "occurred together in fit, so this term is 0 there and the interval too narrow. "
                "List both main effects, or merge levels."
            )

    def penalties(self) -> list[Penalty]:
        """Each side's penalty, for every column of the other."""
        first = [(p, np.repeat(p.diagonal, self.b.size)) for p in self.a.penalties()]
        second = [(p, np.tile(p.diagonal, self.a.size)) for p in self.b.penalties()]
        both, indices = bool(first and second), np.arange(self.size)
        return [
            Penalty(self.label + f"[{p.name}]" * both, indices, diagonal, p.weight)
            for p, diagonal in first + second
        ]

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def contributions(self, axes: tuple[Axis, ...], unknown: str) -> Iterator[Contribution]:
        """Where a side is not 0 at its base, the products add to the other side's table too."""
        a, da, no_a = self.a.along(axes[0], unknown)
        b, db, no_b = self.b.along(axes[1], unknown)
        for table, left, right, refused in (
            ((), a, b, np.zeros(1, dtype=bool)),
            (axes[:1], da, b, no_a),
            (axes[1:], a, db, no_b),
            (axes, da, db, (no_a[:, None] | no_b).ravel()),
        ):
            products = sparse.csr_array(sparse.kron(left, right))[:, self._kept()]
            if table is axes or products.count_nonzero():
                yield table, products, refused

    stored_fields = {"dropped": Maybe(INTEGER), "exposure": MATRIX}
