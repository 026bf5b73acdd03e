"""A table of two columns, shrunk to their main effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pickle import dumps
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from skglz._data._frame import Frame
from skglz._design._algebra.parts import Coded, Part, dense, joint_codes
from skglz._design._algebra.steady import settle_repeated, steady_argsort
from skglz._design._columns.learning import Learning, ask, together
from skglz._design._penalty import Penalty, Prior
from skglz._design._terms.base import (
    Axis,
    Contribution,
    FittedTerm,
    PredictorContext,
    kind_for,
)
from skglz._design._terms.factor import FittedFactor
from skglz._design._terms.interaction import FittedPair, pair_exposure
from skglz._design._terms.steps import cosines, learn_bands, n_ordered
from skglz._messages import check_number
from skglz._schema import (
    FLOAT,
    MATRIX,
    VECTOR,
    Fields,
    Maybe,
    require,
    require_shape,
)
from skglz._typing import Array
from skglz.terms import Bins, Factor, Interaction, Steps

#: A number is cut into so many bands, unless the user says otherwise.
BANDS = 24
#: The usual number of coefficients where a side is ordered, and the most.
USUAL_SIZE, _MAX_SIZE = 250, 2_000
#: The most levels of a side, and the most cells times coefficients.
MAX_SIDE_LEVELS, _MAX_ENTRIES = 1_000, 25_000_000


@dataclass(frozen=True)
class InteractionMargin:
    """A factor, and the directions in which its levels' effects vary, with falling ``variances``.

    The directions are orthonormal under the exposure, and have its mean 0: so the main effects
    keep their meaning, and a variance says how much a direction matters to the portfolio.
    """

    factor: FittedFactor
    directions: Array
    variances: Array

    @classmethod
    def of(cls, factor: FittedFactor, ordered: bool) -> InteractionMargin:
        """Ordered levels follow a random walk, and others are independent, of about variance 1."""
        size = factor.size
        if size > MAX_SIDE_LEVELS:
            raise ValueError(
                f"Column {factor.column!r} has {size:,} levels, and the limit in a shrunk "
                f"Interaction is {MAX_SIDE_LEVELS:,}. Group them, or use Credibility on a "
                "column that joins the two."
            )
        share = dense(factor.basis(np.arange(len(factor.levels))).T @ factor.exposure)
        share, covariance = share / share.sum(), np.eye(size)
        if ordered and (n := n_ordered(factor)) > 1:
            waves, roughness = cosines(n)
            walk = waves / roughness @ waves.T
            covariance[:n, :n] = walk / walk.diagonal().mean()
        root = np.sqrt(share)
        centring = np.eye(size) - share
        covariance = centring @ covariance @ centring.T
        variances, vectors = linalg.eigh(root[:, None] * covariance * root)
        kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1][: size - 1]
        # Levels of equal exposure give equal variances, whose directions could be any rotation.
        variances, vectors = settle_repeated(variances[kept], vectors[:, kept])
        directions = covariance @ (root[:, None] * vectors) / variances
        # A sign is arbitrary, so it is not left to rounding.
        signs = np.where(np.arange(1, size + 1) ** 1.5 @ directions < 0, -1.0, 1.0)
        return cls(factor, directions * signs, variances)

    @property
    def design(self) -> Array:
        """A row for each level, which picks its row of the directions."""
        return dense(self.factor.basis(np.arange(len(self.factor.levels))))


def leading(
    a: InteractionMargin, b: InteractionMargin, size: int | None
) -> tuple[Array, Array, Array]:
    """The products of two sides' directions that matter most: their indices, and variances."""
    variances = np.outer(a.variances, b.variances).ravel()
    best = steady_argsort(-variances)[:size]
    first, second = np.divmod(best, max(len(b.variances), 1))
    return first, second, variances[best]


def as_side(term: Any, asked: bool = False) -> Factor | Bins | Steps:
    """How a column with this term enters a table. One that was ``asked`` for keeps its bands."""
    side = FittedTerm.kind_of(term).table_side(term, BANDS, keep_bands=asked)
    if side is None:
        raise ValueError(f"A {type(term).__name__} cannot be part of an Interaction.")
    return side


def learn_side(term: Factor | Bins | Steps) -> Learning[InteractionMargin]:
    if isinstance(term, Steps):
        return InteractionMargin.of((yield from learn_bands(term)), ordered=True)
    factor = yield from FittedTerm.kind_of(term).learn(term, PredictorContext([term], True, False))
    assert isinstance(factor, FittedFactor)
    return InteractionMargin.of(factor.with_all_levels(True), ordered=isinstance(term, Bins))


@dataclass(frozen=True)
class FittedShrunkInteraction(FittedPair):
    """Coefficient j multiplies column j of ``first``, by a's level, and of ``second``, by b's.

    Its prior variance is ``variance`` times ``shares[j]``. ``exposure`` is by pair of levels.
    """

    kind = "shrunk_interaction"
    is_shrunk = True

    a: FittedFactor
    b: FittedFactor
    first: Array
    second: Array
    shares: Array
    variance: float | None
    exposure: Array

    @classmethod
    def describes(cls, description: object) -> bool:
        return isinstance(description, Interaction) and bool(description.shrink)

    @classmethod
    def resolve(cls, term: Interaction, frame: Frame) -> Interaction:
        return term

    @classmethod
    def complete(
        cls, term: Interaction, mains: Sequence[Any], resolve: Callable[..., Any]
    ) -> list[Any]:
        a, b = (as_side(resolve(x, mains), kind_for(x) is not None) for x in (term.a, term.b))
        if a.col == b.col:
            raise ValueError(f"A shrunk Interaction needs two columns; got {a.col!r} twice.")
        return [replace(term, a=a, b=b)]

    @classmethod
    def learn_all(
        cls, terms: Sequence[Interaction], setting: PredictorContext
    ) -> Learning[list[Self]]:
        """A side that several tables share is learnt once."""
        asked = {dumps(side): side for term in terms for side in (term.a, term.b)}
        sides = dict(
            zip(asked, (yield from together(map(learn_side, asked.values()))), strict=True)
        )
        return (
            yield from together(cls._of(x, sides[dumps(x.a)], sides[dumps(x.b)]) for x in terms)
        )

    @classmethod
    def _of(cls, term: Interaction, a: InteractionMargin, b: InteractionMargin) -> Learning[Self]:
        name = f"Interaction({term.a.col!r}, {term.b.col!r})"
        if term.variance is not None:
            check_number(f"The variance of {name}", term.variance, 0)
        size = (
            _MAX_SIZE if isinstance(term.a, Factor) and isinstance(term.b, Factor) else USUAL_SIZE
        )
        if term.n_basis is not None:
            check_number(f"The n_basis of {name}", size := term.n_basis, 1, _MAX_SIZE, whole=True)
        i, j, shares = leading(a, b, int(size))
        if not len(shares):
            raise ValueError(f"A column of {name} is constant. Leave the interaction out.")
        if (cells := a.factor.size * b.factor.size) * len(shares) > _MAX_ENTRIES:
            raise ValueError(
                f"{name} has {cells:,} cells, which limits its n_basis to "
                f"{_MAX_ENTRIES // cells:,}. Set that, or use fewer bands or levels."
            )
        exposures = yield from ask(partial(pair_exposure, a=a.factor, b=b.factor))
        variance = None if term.variance is None else float(term.variance)
        first, second = a.directions[:, i], b.directions[:, j]
        return cls(a.factor, b.factor, first, second, shares, variance, np.sum(exposures, axis=0))

    @property
    def label(self) -> str:
        return self.title or f"{self.a.label}:{self.b.label}"

    @property
    def named_parts(self) -> tuple[FittedTerm, ...]:
        """Its sides are no terms of the model, so they take no main effect's name."""
        return (self,)

    @property
    def key(self) -> tuple[object, ...]:
        return self.kind, self.a.key, self.b.key

    @property
    def size(self) -> int:
        return len(self.shares)

    def cells(self, rows: Array, columns: Array) -> Array:
        """Its design for every pair of these rows of the two sides' designs."""
        first, second = rows @ self.first, columns @ self.second
        return (first[:, None] * second).reshape(-1, self.size)

    def encode(self, frame: Frame, unknown: str) -> Part:
        a, b = self.a.encode(frame, unknown), self.b.encode(frame, unknown)
        assert isinstance(a, Coded) and isinstance(b, Coded)
        return Coded(joint_codes(a, b), self.cells(a.basis, b.basis))

    def penalties(self) -> list[Penalty]:
        return [Prior(self.label, np.arange(self.size), 1 / self.shares, self.variance)]

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def contributions(self, axes: tuple[Axis, ...], unknown: str) -> Iterator[Contribution]:
        """Its table is all of it: about 1 on average, and not 1 along the base lines."""
        (a, da, no_a), (b, db, no_b) = (
            side.along(axis, unknown) for side, axis in zip(self.sides, axes, strict=True)
        )
        cells = self.cells(dense(a) + dense(da), dense(b) + dense(db))
        yield axes, sparse.csr_array(cells), (no_a[:, None] | no_b).ravel()

    stored_fields = {
        "first": MATRIX,
        "second": MATRIX,
        "shares": VECTOR,
        "variance": Maybe(FLOAT),
        "exposure": MATRIX,
    }

    @staticmethod
    def check_stored(values: Fields) -> None:
        for name, side in zip(("first", "second"), values["sides"], strict=True):
            require(isinstance(side, FittedFactor), "sides", "be bins or factors")
            require_shape(name, values[name], side.size, len(values["shares"]))
