"""The products of two terms' columns: the fitted term of an `Interaction` that is not shrunk.

The two terms are its *sides*, ``a`` and ``b``. Wherever pairs of their columns or lines are listed,
b's runs fastest. A side's *main effect* is the predictor's term of the same kind and column.
"""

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
from skglz._schema import INTEGER, MATRIX, Fields, ListOf, Maybe, require_length, require_shape
from skglz._typing import Array
from skglz.terms import Interaction

#: The basis of a product has an entry for each pair of entries of its sides' bases. Beyond this
#: many, the sides are encoded row by row instead, to save memory.
_MAX_BASIS_ENTRIES = 2**22


def pair_exposure(frame: Frame, weight: Array, a: FittedTerm, b: FittedTerm) -> Array:
    """The weight in each pair of two terms' lines, with a row for each line of ``a``."""
    lines_a, n_a = a.lines(frame)
    lines_b, n_b = b.lines(frame)
    return np.bincount(lines_a * n_b + lines_b, weight, n_a * n_b).reshape(n_a, n_b)


def _has_main_effect(side: Any, context: PredictorContext) -> bool:
    """Whether the predictor has a main effect for this description of a side."""
    kind = FittedTerm.kind_of(side)
    return any(
        FittedTerm.kind_of(term) is kind and kind.is_same_variable(term, side)
        for term in context.terms
    )


def _check_can_interact(side: Any) -> None:
    """Refuse a description whose kind of term cannot be multiplied by another."""
    if FittedTerm.kind_of(side).can_interact:
        return
    message = f"A {type(side).__name__} cannot be part of an Interaction."
    if hasattr(side, "col"):  # Only a term of one column could enter a shrunk table.
        message += " Set shrink=True, or name another term here."
    raise ValueError(message)


def _check_fixed_by_main_effect(side: Any, mains: Sequence[Any]) -> None:
    """Refuse a side with imposed relativities, unless its main effect imposes the same ones."""
    fixed = getattr(side, "fixed", None)
    if fixed is None:
        return
    for main in mains:
        is_main_effect = type(main) is type(side) and main.col == side.col
        if not is_main_effect or main.fixed is None:
            continue
        if main.fixed is fixed or dict(main.fixed) == dict(fixed):
            return
    raise ValueError(
        f"An Interaction imposes no relativities. List {type(side).__name__}"
        f"({side.col!r}, fixed=...) beside it, and name the column in the Interaction."
    )


def _basis_entries(part: Part) -> int:
    """The number of entries in a part's basis or, if it has none, the number of its columns."""
    return part.width if part.basis is None else part.basis.size


@dataclass(frozen=True)
class FittedPair(FittedTerm, record_name="pair"):
    """What an interaction has whether it is shrunk or not. Each subclass adds an ``exposure``."""

    description = Interaction
    can_interact = False

    a: FittedTerm
    b: FittedTerm

    stored_fields = {"sides": ListOf(TERMS)}

    @staticmethod
    def check_stored(values: Fields) -> None:
        """There must be two sides, and an exposure for each pair of their rating tables' lines."""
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


@dataclass(frozen=True)
class FittedInteraction(FittedPair):
    """A coefficient for the product of each column of one side with each column of the other."""

    kind = "interaction"

    #: The index of a product that has no coefficient, or None. If two factors both keep all their
    #: levels, the products add up to the intercept, so that of the two base levels is left out.
    dropped: int | None
    #: The training exposure by pair of the two sides' lines.
    exposure: Array

    stored_fields = {"dropped": Maybe(INTEGER), "exposure": MATRIX}

    @classmethod
    def describes(cls, description: object) -> bool:
        """Whether the user's description is an Interaction that is not shrunk."""
        return isinstance(description, Interaction) and not description.shrink

    @classmethod
    def resolve(cls, term: Interaction, frame: Frame) -> Interaction:
        """Only check the options. The sides wait for `complete`, which knows the main effects."""
        if term.variance is not None or term.n_basis is not None:
            raise ValueError("The variance and n_basis of an Interaction need shrink=True.")
        return term

    @classmethod
    def complete(
        cls, term: Interaction, mains: Sequence[Any], resolve: Callable[..., Any]
    ) -> list[Any]:
        """Resolve the sides. A column's name stands for the predictor's term of that column."""
        a = resolve(term.a, mains)
        b = resolve(term.b, mains)
        for side in (a, b):
            _check_can_interact(side)
            _check_fixed_by_main_effect(side, mains)
        return [replace(term, a=a, b=b)]

    @classmethod
    def learn(cls, term: Interaction, context: PredictorContext) -> Learning[Self]:
        # Without an intercept in the context, a number is not centred.
        side_context = replace(context, intercept=False, penalised=False)
        a, b = yield from together(
            FittedTerm.kind_of(side).learn(side, side_context) for side in (term.a, term.b)
        )
        # A smooth side brings its own penalty, which takes the place of the elastic net.
        penalty = 0.0 if a.penalties() or b.penalties() else term.penalty
        is_penalised = context.penalised and penalty > 0

        # As in R, a factor keeps its base level where the other side has no main effect.
        a = a.with_all_levels(is_penalised or not _has_main_effect(term.b, context))
        b = b.with_all_levels(is_penalised or not _has_main_effect(term.a, context))
        dropped = None
        if isinstance(a, FittedFactor) and isinstance(b, FittedFactor):
            adds_up_to_intercept = a.full and b.full
            if adds_up_to_intercept and not is_penalised:
                dropped = a.base_column * b.size + b.base_column

        # The size is checked first, because the table of exposure may be as large.
        interaction = cls(a, b, dropped, exposure=np.empty(0), penalty=penalty)
        check_size([interaction])
        exposures = yield from ask(partial(pair_exposure, a=a, b=b))
        return replace(interaction, exposure=np.sum(exposures, axis=0))

    @property
    def label(self) -> str:
        return f"{self.a.label}:{self.b.label}"

    def titled(self, titles: Mapping[tuple[object, ...], str]) -> Self:
        """The term with each side under the name that ``titles`` has for that side's key."""
        return replace(self, a=self.a.titled(titles), b=self.b.titled(titles))

    def _kept_products(self) -> Array:
        """The indices of the products that have a coefficient."""
        products = np.arange(self.a.size * self.b.size)
        return products if self.dropped is None else np.delete(products, self.dropped)

    def names(self) -> list[str]:
        names_b = self.b.names()
        names = [f"{name_a}:{name_b}" for name_a in self.a.names() for name_b in names_b]
        return [names[i] for i in self._kept_products()]

    @property
    def size(self) -> int:
        n_products = self.a.size * self.b.size
        return n_products if self.dropped is None else n_products - 1

    @property
    def is_indicator(self) -> bool:
        """Whether every entry of its design is 0 or 1, and no row has two ones."""
        return self.a.is_indicator and self.b.is_indicator

    def encode(self, frame: Frame, unknown: str) -> Part:
        """Its columns of the design for these rows. ``unknown`` is the rule for unseen levels."""
        parts = [side.encode(frame, unknown) for side in self.sides]
        if math.prod(map(_basis_entries, parts)) > _MAX_BASIS_ENTRIES:
            parts = [side.encode_by_row(frame, unknown) for side in self.sides]
        products = product(*parts)
        basis = products.basis[:, self._kept_products()]
        if basis.shape[0] <= PACK_LEVELS:
            basis = dense(basis)
        return type(products)(products.data, basis)

    def warn_of_new_rows(self, frame: Frame) -> None:
        """Warn of rows whose pair of levels had no exposure in the fit."""
        if not self.is_indicator or not self.size or self.exposure.all():
            return
        has_no_base = self.a.base_name is None and self.b.base_name is None
        if has_no_base and self.dropped is None:  # Every pair has a penalised coefficient.
            return
        exposure = self.a.merged(self.b.merged(self.exposure.T).T)
        lines_a, _ = self.a.lines(frame)
        lines_b, _ = self.b.lines(frame)
        is_new_pair = exposure[lines_a, lines_b] == 0
        if is_new_pair.any():
            warn(
                f"The levels of {self.label!r} in {which_rows(is_new_pair, frame.positions)} never "
                "occurred together in fit, so this term is 0 there and the interval too narrow. "
                "List both main effects, or merge levels."
            )

    def penalties(self) -> list[Penalty]:
        """Each side's penalty, repeated for every column of the other side."""
        from_a = [(side, np.repeat(side.diagonal, self.b.size)) for side in self.a.penalties()]
        from_b = [(side, np.tile(side.diagonal, self.a.size)) for side in self.b.penalties()]
        indices = np.arange(self.size)
        penalties = []
        for side_penalty, diagonal in from_a + from_b:
            name = f"{self.label}[{side_penalty.name}]" if from_a and from_b else self.label
            penalties.append(Penalty(name, indices, diagonal, side_penalty.weight))
        return penalties

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def contributions(self, axes: tuple[Axis, ...], unknown: str) -> Iterator[Contribution]:
        """Split the products among the base rate, the two one-way tables and the two-way table.

        With each side's row of the design as its row at the base plus a change,

            (a + da) ⊗ (b + db) = a ⊗ b + da ⊗ b + a ⊗ db + da ⊗ db.

        The first three parts are 0, and left out, if both sides are 0 at their base.
        """
        a, da, refused_a = self.a.along(axes[0], unknown)
        b, db, refused_b = self.b.along(axes[1], unknown)
        for table, left, right, refused in (
            ((), a, b, np.zeros(1, dtype=bool)),
            (axes[:1], da, b, refused_a),
            (axes[1:], a, db, refused_b),
            (axes, da, db, (refused_a[:, None] | refused_b).ravel()),
        ):
            products = sparse.csr_array(sparse.kron(left, right))[:, self._kept_products()]
            if table is axes or products.count_nonzero():
                yield table, products, refused
