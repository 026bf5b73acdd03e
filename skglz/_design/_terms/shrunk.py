"""A table of two columns, shrunk to their main effects: `Interaction` with ``shrink=True``.

Each column is a *side* of the table, with levels or bands. The cells' effects are normal, and their
covariance is the Kronecker product of one covariance matrix for each side. A side's *directions*
are the principal components of its matrix. The table is a sum of products of one direction from
each side, with independent coefficients. Only the products with the largest variances are kept.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from skglz._data._frame import Frame
from skglz._design._algebra.parts import Coded, Part, dense, joint_codes
from skglz._design._algebra.steady import settle_repeated, steady_argsort
from skglz._design._columns.learning import Learning, ask, together
from skglz._design._penalty import Penalty, Prior
from skglz._design._terms.base import Axis, Contribution, FittedTerm, PredictorContext, kind_for
from skglz._design._terms.factor import FittedFactor
from skglz._design._terms.interaction import FittedPair, pair_exposure
from skglz._design._terms.steps import cosines, learn_bands, n_ordered
from skglz._messages import check_number
from skglz._schema import FLOAT, MATRIX, VECTOR, Fields, Maybe, require, require_shape
from skglz._typing import Array
from skglz.terms import Bins, Factor, Interaction, Steps

#: A side that is a number is cut into at most this many bands, unless the user gives its bands. The
#: screening and the automatic search for interactions cut numbers likewise.
BANDS = 24
#: The default limit on the coefficients if a side is ordered, as its fine directions vary little.
#: The automatic search gives a pair at most this many.
USUAL_SIZE = 250
#: The largest number of coefficients, which is also the default for two unordered factors.
_MAX_SIZE = 2_000
#: The most levels of a side, whose covariance is a dense matrix that must be decomposed. The
#: screening for interactions leaves out a factor that has more.
MAX_SIDE_LEVELS = 1_000
#: The limit on the cells times the coefficients, as the design has a dense matrix of that size.
_MAX_ENTRIES = 25_000_000
#: A direction whose variance is below this share of the largest is taken for rounding error.
_NEGLIGIBLE_VARIANCE = 1e-12


def _level_covariance(factor: FittedFactor, ordered: bool) -> Array:
    """The prior covariance of a side's effects, with variances of 1 on average.

    Ordered levels follow a random walk. Other levels, and missing values, are independent.
    """
    covariance = np.eye(factor.size)
    n_walk = n_ordered(factor) if ordered else 0
    if n_walk > 1:
        waves, roughness = cosines(n_walk)
        walk = waves / roughness @ waves.T
        covariance[:n_walk, :n_walk] = walk / walk.diagonal().mean()
    return covariance


def _principal_components(covariance: Array, shares: Array) -> tuple[Array, Array]:
    """The directions, as columns, and the falling variances of effects less their weighted mean.

    ``shares`` are the levels' shares of the exposure. With W = diag(shares) and C the covariance
    of the centred effects, an eigenpair (λ, v) of W^½ C W^½ gives the direction C W^½ v / λ. That
    equals W^-½ v, but is also defined for a level without exposure.
    """
    size = len(shares)
    root_shares = np.sqrt(shares)
    centring = np.eye(size) - shares
    covariance = centring @ covariance @ centring.T
    variances, vectors = linalg.eigh(root_shares[:, None] * covariance * root_shares)
    # The variances come in rising order, and centring has removed one dimension.
    kept = np.flatnonzero(variances > _NEGLIGIBLE_VARIANCE * variances[-1])[::-1][: size - 1]
    # Levels of equal exposure give equal variances, whose directions could be any rotation.
    variances, vectors = settle_repeated(variances[kept], vectors[:, kept])
    directions = covariance @ (root_shares[:, None] * vectors) / variances

    # A direction's sign is arbitrary. So that rounding does not choose it, it is made to agree
    # with a fixed vector that has no symmetry.
    fixed_vector = np.arange(1, size + 1) ** 1.5
    signs = np.where(fixed_vector @ directions < 0, -1.0, 1.0)
    return directions * signs, variances


@dataclass(frozen=True)
class InteractionMargin:
    """One side of a table: its factor, and the directions in which its levels' effects vary.

    Weighted by exposure, the directions are orthonormal and have the mean 0. So the main effects
    keep their meaning, and a variance says how much a direction matters to the portfolio.
    """

    #: The levels or bands, with a coefficient for the base too.
    factor: FittedFactor
    #: A row for each of the factor's coefficients, and a column for each direction.
    directions: Array
    #: The variance along each direction, the largest first.
    variances: Array

    @classmethod
    def of(cls, factor: FittedFactor, ordered: bool) -> InteractionMargin:
        """Find a factor's directions. If it is ``ordered``, neighbouring levels are alike."""
        if factor.size > MAX_SIDE_LEVELS:
            raise ValueError(
                f"Column {factor.column!r} has {factor.size:,} levels, and the limit in a shrunk "
                f"Interaction is {MAX_SIDE_LEVELS:,}. Group them, or use Credibility on a "
                "column that joins the two."
            )
        all_levels = np.arange(len(factor.levels))
        exposure = dense(factor.basis(all_levels).T @ factor.exposure)  # by group, if merged
        covariance = _level_covariance(factor, ordered)
        directions, variances = _principal_components(covariance, exposure / exposure.sum())
        return cls(factor, directions, variances)

    @property
    def design(self) -> Array:
        """The factor's design with a row for each level, which picks its row of the directions."""
        return dense(self.factor.basis(np.arange(len(self.factor.levels))))


def leading(
    a: InteractionMargin, b: InteractionMargin, size: int | None
) -> tuple[Array, Array, Array]:
    """The ``size`` products of two sides' directions that have the largest variances.

    The results hold, for each product, the index of a's direction, that of b's, and the variance.
    """
    variances = np.outer(a.variances, b.variances).ravel()
    largest = steady_argsort(-variances)[:size]
    indices_a, indices_b = np.divmod(largest, max(len(b.variances), 1))
    return indices_a, indices_b, variances[largest]


def as_side(term: Any, asked: bool = False) -> Factor | Bins | Steps:
    """The description by which a term's column enters a table, or a ValueError if it cannot.

    ``asked`` says that the user put this very description in the Interaction, and not just the
    column's name. It then keeps its own bands.
    """
    side = FittedTerm.kind_of(term).table_side(term, BANDS, keep_bands=asked)
    if side is None:
        raise ValueError(f"A {type(term).__name__} cannot be part of an Interaction.")
    return side


def learn_side(term: Factor | Bins | Steps) -> Learning[InteractionMargin]:
    """Learn one side of a table from its description."""
    if isinstance(term, Steps):
        bands = yield from learn_bands(term)
        return InteractionMargin.of(bands, ordered=True)
    factor = yield from FittedTerm.kind_of(term).learn(term, PredictorContext.alone(term))
    assert isinstance(factor, FittedFactor)
    return InteractionMargin.of(
        factor.with_all_levels(full=True), ordered=not factor.is_categorical
    )


def _max_coefficients(term: Interaction, name: str) -> int:
    """The description's ``n_basis``, checked, or its default. ``name`` is for the message."""
    if term.n_basis is not None:
        check_number(f"The n_basis of {name}", term.n_basis, lower=1, upper=_MAX_SIZE, whole=True)
        return int(term.n_basis)
    if isinstance(term.a, Factor) and isinstance(term.b, Factor):
        return _MAX_SIZE
    return USUAL_SIZE


@dataclass(frozen=True)
class FittedShrunkInteraction(FittedPair):
    """The effect in the cell (i, k) is the sum over j of coef[j] * first[i, j] * second[k, j].

    The prior variance of coefficient j is ``variance * shares[j]``.
    """

    kind = "shrunk_interaction"
    is_shrunk = True

    a: FittedFactor
    b: FittedFactor
    #: For each coefficient, a column with the direction of side a that it multiplies.
    first: Array
    #: For each coefficient, a column with the direction of side b that it multiplies.
    second: Array
    #: For each coefficient, the product of the variances of those two directions.
    shares: Array
    #: About the variance of a cell's effect, if the user gave it; else REML estimates it.
    variance: float | None
    #: The training exposure by pair of levels.
    exposure: Array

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

    @classmethod
    def describes(cls, description: object) -> bool:
        """Whether the user's description is an Interaction with ``shrink=True``."""
        return isinstance(description, Interaction) and bool(description.shrink)

    @classmethod
    def resolve(cls, term: Interaction, frame: Frame) -> Interaction:
        """The sides wait for `complete`, which knows the main effects."""
        return term

    @classmethod
    def complete(
        cls, term: Interaction, mains: Sequence[Any], resolve: Callable[..., Any]
    ) -> list[Any]:
        """Resolve the sides, and turn each into levels or bands."""
        a = as_side(resolve(term.a, mains), asked=kind_for(term.a) is not None)
        b = as_side(resolve(term.b, mains), asked=kind_for(term.b) is not None)
        if a.col == b.col:
            raise ValueError(f"A shrunk Interaction needs two columns; got {a.col!r} twice.")
        return [replace(term, a=a, b=b)]

    @classmethod
    def learn_all(
        cls, terms: Sequence[Interaction], context: PredictorContext
    ) -> Learning[list[Self]]:
        """A side that several tables share is learnt once."""
        # A description may hold lists or arrays, so its pickle serves as the key.
        descriptions = {pickle.dumps(side): side for term in terms for side in (term.a, term.b)}
        learnt = yield from together(map(learn_side, descriptions.values()))
        margins = dict(zip(descriptions, learnt, strict=True))
        tables = [
            cls._learn_table(term, margins[pickle.dumps(term.a)], margins[pickle.dumps(term.b)])
            for term in terms
        ]
        return (yield from together(tables))

    @classmethod
    def _learn_table(
        cls, term: Interaction, a: InteractionMargin, b: InteractionMargin
    ) -> Learning[Self]:
        """Choose the products of two learnt sides' directions, and total the cells' exposure."""
        name = f"Interaction({term.a.col!r}, {term.b.col!r})"
        if term.variance is not None:
            check_number(f"The variance of {name}", term.variance, lower=0)
        indices_a, indices_b, shares = leading(a, b, _max_coefficients(term, name))
        if not len(shares):
            raise ValueError(f"A column of {name} is constant. Leave the interaction out.")
        n_cells = a.factor.size * b.factor.size
        if n_cells * len(shares) > _MAX_ENTRIES:
            raise ValueError(
                f"{name} has {n_cells:,} cells, which limits its n_basis to "
                f"{_MAX_ENTRIES // n_cells:,}. Set that, or use fewer bands or levels."
            )
        exposures = yield from ask(partial(pair_exposure, a=a.factor, b=b.factor))
        return cls(
            a.factor,
            b.factor,
            first=a.directions[:, indices_a],
            second=b.directions[:, indices_b],
            shares=shares,
            variance=None if term.variance is None else float(term.variance),
            exposure=np.sum(exposures, axis=0),
        )

    @property
    def label(self) -> str:
        return self.title or f"{self.a.label}:{self.b.label}"

    @property
    def named_parts(self) -> tuple[FittedTerm, ...]:
        """Its sides are not terms of the model, so they do not compete for a column's name."""
        return (self,)

    @property
    def key(self) -> tuple[object, ...]:
        """A value that is equal for tables that read the same two columns in the same way."""
        return self.kind, self.a.key, self.b.key

    @property
    def size(self) -> int:
        return len(self.shares)

    def cells(self, rows: Array, columns: Array) -> Array:
        """Its design for every pair of a row of a's design (``rows``) and of b's (``columns``)."""
        along_a = rows @ self.first
        along_b = columns @ self.second
        return (along_a[:, None] * along_b).reshape(-1, self.size)

    def encode(self, frame: Frame, unknown: str) -> Part:
        """Its columns of the design, as a code for each row's cell and a row for each cell."""
        a = self.a.encode(frame, unknown)
        b = self.b.encode(frame, unknown)
        assert isinstance(a, Coded) and isinstance(b, Coded)
        return Coded(joint_codes(a, b), self.cells(a.basis, b.basis))

    def penalties(self) -> list[Penalty]:
        """One normal prior, whose precisions at the variance 1 are ``1 / shares``."""
        return [Prior(self.label, np.arange(self.size), 1 / self.shares, self.variance)]

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def contributions(self, axes: tuple[Axis, ...], unknown: str) -> Iterator[Contribution]:
        """Its whole effect goes into the two-way table.

        So that table's relativities are about 1 on average, and are not 1 along the base lines.
        """
        base_a, change_a, refused_a = self.a.along(axes[0], unknown)
        base_b, change_b, refused_b = self.b.along(axes[1], unknown)
        cells = self.cells(dense(base_a) + dense(change_a), dense(base_b) + dense(change_b))
        yield axes, sparse.csr_array(cells), (refused_a[:, None] | refused_b).ravel()
