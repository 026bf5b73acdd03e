"""Fine bands, each shrunk to its neighbours: the fitted term of `skglz.terms.Steps`.

The bands' effects are a sum of independent normal *parts*, each with a variance of its own:

- "spike": an independent effect in each band;
- "step": a random walk over the bands;
- "bend": an integrated random walk, which is a smooth curve;
- "slope": a straight line in the column's values;
- "missing": the effect of missing values, if they have a band.

The first three have the same eigenvectors, the cosine *waves* of `cosines`. So they share one set
of coefficients, and differ only in how much variance they give to each wave.
"""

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
from skglz._design._columns.levels import read_numbers, weighted_median_index
from skglz._design._columns.scale import Scale
from skglz._design._penalty import Penalty, Prior
from skglz._design._terms.base import TERMS, Axis, FittedTerm, PredictorContext
from skglz._design._terms.bins import FittedBins
from skglz._design._terms.factor import FittedFactor
from skglz._messages import check_choice, check_number, first_few
from skglz._schema import FLOAT, VECTOR, Fields, MapOf, require, require_shape
from skglz._typing import Array, SparseMatrix
from skglz.terms import Bins, Factor, Steps

#: The most bands or ordered levels. The term has a dense matrix of about their number squared.
_MAX_BANDS = 1_000
#: The names of the parts of the effect.
PARTS = ("spike", "step", "bend", "slope", "missing")


def cosines(n: int) -> tuple[Array, Array]:
    """The n - 1 orthonormal cosine waves over n bands, as columns, and the roughness of each.

    At band i, from 0, wave j, from 1, is √(2/n) cos(π j (i + ½) / n): the basis of the discrete
    cosine transform, without the constant. Its roughness, the sum of its squared differences
    between neighbours, is 4 sin²(π j / 2n). These are the eigenvectors and eigenvalues of the
    precision matrix of a random walk.
    """
    frequency = np.pi * np.arange(1, n) / n
    waves = np.sqrt(2 / n) * np.cos(np.outer(np.arange(n) + 0.5, frequency))
    roughness = 4 * np.sin(frequency / 2) ** 2
    return waves, roughness


def n_ordered(bands: FittedFactor) -> int:
    """The number of levels without that of missing values, which comes last."""
    return len(bands.levels) - 1 if None in bands.levels else len(bands.levels)


def _is_ordered_factor(frame: Frame, weight: Array, term: Steps) -> bool:
    """True for an ordered factor and False for a number. A factor without an order is refused."""
    if not frame.is_factor(term.col):
        return False
    if not frame.is_ordered(term.col):
        raise ValueError(
            f"Steps needs a number or an ordered factor, and column {term.col!r} has no order. "
            "Make it an ordered categorical or a number, or use Credibility."
        )
    return True


def _check_numbers(frame: Frame, weight: Array, term: Steps, scale: Scale) -> None:
    """Refuse values that the term cannot read, with a message that names Steps and not Bins."""
    accepts_missing = term.missing == "level"
    read_numbers(frame, term.col, scale, "level", accepts_missing, "Steps")


def _learn_ordered_levels(term: Steps, scale: Scale) -> Learning[FittedFactor]:
    """Learn the levels of an ordered factor, each of which is a band."""
    if not scale.is_plain:
        raise ValueError(f"Column {term.col!r} is a factor, so clip and log do not apply.")
    as_factor = Factor(term.col, term.base, missing=term.missing)
    factor = yield from FittedFactor.learn(as_factor, PredictorContext.alone(term))
    if len(factor.levels) > _MAX_BANDS:
        raise ValueError(
            f"Column {term.col!r} has {len(factor.levels):,} levels, and the limit for Steps is "
            f"{_MAX_BANDS:,}. Use its codes as a number."
        )
    return factor


def _learn_number_bands(term: Steps, scale: Scale) -> Learning[FittedFactor]:
    """Cut a number into bands of about equal exposure."""
    edges = yield from learn_equal_bands(term.col, int(term.max_bands), scale)
    yield from ask(partial(_check_numbers, term=term, scale=scale))
    as_bins = Bins(term.col, edges.tolist(), base=term.base, missing=term.missing)
    return (yield from FittedBins.learn(as_bins, PredictorContext.alone(term)))


def learn_bands(term: Steps) -> Learning[FittedFactor]:
    """Learn the bands, as a factor that keeps all its levels. The default base is the median."""
    check_choice("missing", term.missing, ("error", "level"))
    check_number(
        f"The max_bands of Steps({term.col!r})",
        term.max_bands,
        lower=2,
        upper=_MAX_BANDS,
        whole=True,
    )
    if term.unknown is not None:
        check_choice(f"The unknown of Steps({term.col!r})", term.unknown, ("error", "base"))
    scale = Scale.of(term)
    is_factor_by_partition = yield from ask(partial(_is_ordered_factor, term=term))
    if any(is_factor_by_partition):
        bands = yield from _learn_ordered_levels(term, scale)
    else:
        bands = yield from _learn_number_bands(term, scale)

    known_exposure = bands.exposure[: n_ordered(bands)]
    if term.base is None and known_exposure.any():
        bands = bands.based_on(weighted_median_index(known_exposure))
    return replace(bands, full=True, unknown=term.unknown)


def _sums_by_band(frame: Frame, weight: Array, bands: FittedFactor, scale: Scale) -> Array:
    """The weighted sum of the column's values in each band, after any clip and logarithm."""
    values = np.nan_to_num(scale.read(frame, bands.column, allow_missing=True))
    band_of_row, n_bands = bands.lines(frame)
    return np.bincount(band_of_row, weight * values, n_bands)


def _learn_line(bands: FittedFactor, scale: Scale) -> Learning[Array]:
    """Each ordered band's mean value, or a level's rank, standardised under the exposure."""
    n_bands = n_ordered(bands)
    exposure = bands.exposure[:n_bands]
    if bands.is_categorical:
        line = np.arange(n_bands, dtype=float)
    else:
        sums = yield from ask(partial(_sums_by_band, bands=bands, scale=scale))
        line = np.sum(sums, axis=0)[:n_bands] / exposure
    line = line - np.average(line, weights=exposure)
    standard_deviation = np.sqrt(np.average(line**2, weights=exposure))
    return line / (standard_deviation or 1.0)


def _read_variances(term: Steps) -> dict[str, float]:
    """The variances that the user gave, checked, by the name of the part."""
    given = {} if term.variance is None else term.variance
    if not isinstance(given, Mapping) or not given.keys() <= set(PARTS):
        raise ValueError(
            f"The variance of Steps({term.col!r}) must be a dict with keys among "
            f"{first_few(PARTS)}; got {given!r}."
        )
    for part, variance in given.items():
        check_number(f"The {part} variance of Steps({term.col!r})", variance, lower=0)
    return {part: float(variance) for part, variance in given.items()}


@dataclass(frozen=True)
class FittedSteps(FittedTerm):
    """The coefficients are those of the waves, then the slope, then that of missing values.

    The bands' effects are `transform` times the coefficients.
    """

    kind = "steps"
    description = Steps
    precedence = 3
    can_interact = False
    is_shrunk = True
    uses_level_order = True

    #: The bands, or the ordered levels, as a factor with a column for each.
    bands: FittedFactor
    #: What the slope multiplies: each ordered band's mean value, standardised.
    line: Array
    #: The variances that the user gave, by part. REML estimates the others.
    variances: Mapping[str, float]

    stored_fields = {"bands": TERMS, "line": VECTOR, "variances": MapOf(FLOAT)}

    @staticmethod
    def check_stored(values: Fields) -> None:
        bands = values["bands"]
        require(isinstance(bands, FittedFactor), "bands", "be bins or a factor")
        ordered_levels = [level for level in bands.levels if level is not None]
        require_shape("line", values["line"], len(ordered_levels))

    @classmethod
    def table_side(cls, term: Steps, n_bands: int, keep_bands: bool = False) -> Steps:
        """Its description as a side of a shrunk interaction, with at most ``n_bands`` bands.

        With ``keep_bands`` the description stays as the user gave it.
        """
        if keep_bands:
            return term
        return replace(term, max_bands=min(term.max_bands, n_bands), variance=None)

    @classmethod
    def learn(cls, term: Steps, context: PredictorContext) -> Learning[Self]:
        variances = _read_variances(term)
        scale = Scale.of(term)
        bands = yield from learn_bands(term)
        if len(bands.levels) < 2:
            raise ValueError(f"Column {term.col!r} is constant, so it has no steps. Leave it out.")
        line = yield from _learn_line(bands, scale)
        return cls(bands, line, variances, scale=scale)

    @property
    def as_factor(self) -> FittedFactor:
        return self.bands

    @property
    def columns(self) -> list[Any]:
        return self.bands.columns

    @property
    def key(self) -> tuple[object, ...]:
        """What Steps terms must share to have one axis in a rating table: column and edges."""
        return self.kind, *self.bands.key

    @property
    def _has_slope(self) -> bool:
        """With two bands there is one difference, so a slope would be the same as a step."""
        return len(self.line) > 2

    @cached_property
    def transform(self) -> Array:
        """The matrix from coefficients to effects, with a row for each band."""
        n_known = len(self.line)
        n_bands = len(self.bands.levels)  # one more if missing values have a band
        waves, _ = cosines(n_known)
        columns = [waves, self.line] if self._has_slope else [waves]
        for_known = np.pad(np.column_stack(columns), [(0, n_bands - n_known), (0, 0)])
        for_missing = np.eye(n_bands)[:, n_known:]
        return np.hstack([for_known, for_missing])

    @property
    def size(self) -> int:
        n_differences = len(self.bands.levels) - 1
        return n_differences + 1 if self._has_slope else n_differences

    def names(self) -> list[str]:
        return [f"steps({self.bands.column})[{number}]" for number in range(1, self.size + 1)]

    def encode(self, frame: Frame, unknown: str) -> Part:
        if self.scale.log:
            # This refuses values that have no logarithm.
            self.scale.clipped(frame, self.bands.column, allow_missing=True)
        coded_bands = self.bands.encode(frame, unknown)
        return Coded(coded_bands.data, coded_bands.basis @ self.transform)

    def _prior(self, part: str, indices: Array, precisions: Array) -> Prior:
        """The prior of one part, from its coefficients' precisions at the variance 1."""
        name = f"{self.label}[{part}]"
        return Prior(name, indices, precisions, self.variances.get(part), is_ragged=part == "spike")

    def penalties(self) -> list[Penalty]:
        """A prior for each part. The rougher a wave, the less variance a walk gives to it."""
        n_waves = len(self.line) - 1
        waves = np.arange(n_waves)
        _, roughness = cosines(len(self.line))
        priors: list[Penalty] = []
        if self._has_slope:
            priors.append(self._prior("spike", waves, np.ones(n_waves)))
            priors.append(self._prior("step", waves, roughness))
            priors.append(self._prior("bend", waves, roughness**2))
            priors.append(self._prior("slope", np.array([n_waves]), np.ones(1)))
        elif n_waves > 0:
            priors.append(self._prior("step", waves, roughness))
        if None in self.bands.levels:
            priors.append(self._prior("missing", np.array([self.size - 1]), np.ones(1)))
        return priors

    def refuses_unseen(self, unknown: str) -> bool:
        return self.bands.refuses_unseen(unknown)

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        """Rows that give each band's effect less that of the one before it, and their names."""
        differences, names = self.bands.monotonicity_constraints(order, relation)
        return differences @ self.transform, names

    # Its rating table is that of the bands.

    @property
    def exposure_by_line(self) -> Array:
        return self.bands.exposure

    def lines(self, frame: Frame) -> tuple[Array, int]:
        """The index of each row's band, and the number of bands."""
        return self.bands.lines(frame)

    def rating_values(self, frame: Frame) -> dict[Any, Sequence[Any] | Array]:
        """Under its column's name, the band at which each row is rated."""
        return self.bands.rating_values(frame)

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        """The bands' lines of a rating table, under this term's name."""
        bands = self.bands.titled({self.bands.key: self.label})
        return bands.axis(frame, unknown, slope, crossed)

    def places(self, axis: Axis) -> Array:
        """For each of its bands, the index of that band's line on the axis."""
        return self.bands.places(axis)

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        """The base line's row of the design, each line's row less that, and the lines refused."""
        at_base, from_base, refused = self.bands.along(axis, unknown)
        return (
            sparse.csr_array(at_base @ self.transform),
            sparse.csr_array(from_base @ self.transform),
            refused,
        )
