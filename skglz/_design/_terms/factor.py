"""One coefficient for each level: the fitted term of `skglz.terms.Factor`.

The level None stands for missing values. An *unseen* level is one that the fit never met; its index
is -1. Levels that the user merged form a *group*, and share a coefficient. A *fixed* level has a
relativity that the user imposed: it shares the base level's coefficient, and the logarithm of its
relativity is added as an offset. The module `base` defines other words.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._data._rows import Rows
from skglz._data._values import Level, free_label, plain_level
from skglz._design._algebra.parts import PACK_LEVELS, Coded, Part, compact, dense
from skglz._design._columns.grouping import Grouping, group_levels, read_groups
from skglz._design._columns.learning import Learning, learn
from skglz._design._columns.levels import (
    UNKNOWN_LEVELS,
    heaviest,
    learn_levels,
    level_label,
    level_labels,
    refuse_missing,
)
from skglz._design._columns.lookalikes import diagnose_rows, diagnose_type
from skglz._design._columns.matching import NO_LEVEL, LevelIndex, read_levels
from skglz._design._default_terms import TextFactor, warn_of_numbers_as_text
from skglz._design._terms.base import Axis, FittedTerm, PredictorContext
from skglz._design._terms.ranking import ranked_groups
from skglz._messages import check_choice, first_few, holding_warnings, is_number, warn
from skglz._schema import (
    FLAG,
    INDICES,
    INTEGER,
    TEXT,
    VALUE,
    VECTOR,
    Field,
    Fields,
    ListOf,
    Maybe,
    Record,
    require,
    require_shape,
)
from skglz._typing import Array, SparseMatrix
from skglz.terms import Bins, Factor

#: The label of the line that stands for all unseen levels.
UNSEEN = "(other)"


def _check_stored_grouping(values: Fields) -> None:
    """Each group must have a level, and a fixed relativity that is positive or NaN (none)."""
    n_groups = len(values["names"])
    require_shape("fixed", values["fixed"], n_groups)
    require(not (values["fixed"] <= 0).any(), "fixed", "be positive or NaN")
    used_groups = set(values["of_level"].tolist())
    require(used_groups == set(range(n_groups)), "of_level", "index every group")


#: How a factor's merged and fixed levels are stored.
_STORED_GROUPING = Record(
    "grouping",
    Grouping,
    {"names": ListOf(VALUE), "of_level": INDICES, "fixed": VECTOR},
    check=_check_stored_grouping,
)


@dataclass(frozen=True, eq=False)
class LevelAxis(Axis):
    """A line for each of some levels or bands, and perhaps a last one for all unseen levels."""

    term: FittedFactor
    levels: list[Level]

    @classmethod
    def of(
        cls, term: FittedFactor, levels: list[Level], labels: list[str], values: list[Any]
    ) -> LevelAxis:
        """Make the axis whose base is the term's, from a label and a number for each line."""
        return cls(
            term.kind,
            term,
            labels=np.array(labels, dtype=object)[:, None],
            values=np.array(values, dtype=float)[:, None],
            base=levels.index(term.levels[term.base]),
            levels=levels,
        )

    @cached_property
    def missing(self) -> int | None:
        """The index of the line for missing values, if there is one."""
        return self.levels.index(None) if None in self.levels else None

    @property
    def groups(self) -> Array | None:
        """The label of each line's group; None if every level is a group under its own name."""
        group_of = dict(zip(self.term.levels, self.term.group_names(), strict=True))
        if all(level == group for level, group in group_of.items()):
            return None
        labels = [level_label(group_of.get(level, level)) for level in self.levels]
        if len(self) > len(labels):
            labels.append("")  # The line of unseen levels is in no group.
        return np.array(labels, dtype=object)

    def locate(self, frame: Frame, unknown: str) -> Array:
        """The index of each row's line. ``unknown`` is the model's rule for unseen levels."""
        self.term.lookup(frame, self.term.unknown or unknown)  # refuses what predict would
        codes, values = self.term.read_levels(frame)
        lines = LevelIndex(self.levels).find(values, frame.precision(self.term.column))
        unseen_line = len(self.levels)
        return np.where(lines == NO_LEVEL, unseen_line, lines)[codes]


@dataclass(frozen=True)
class FittedFactor(FittedTerm):
    """A factor's levels, with their exposure, their base and any groups."""

    kind = "factor"
    description: ClassVar[type] = Factor
    precedence = 1
    has_levels = True
    is_categorical = True

    column: Any
    #: The levels of the data, also where they are merged into groups.
    levels: list[Level]
    #: The training exposure of each level.
    exposure: Array
    #: The index of the base level.
    base: int
    #: Whether the base level has a coefficient too, as under a penalty or without an intercept.
    full: bool
    #: With "level", a missing value that the fit never met is an unseen level like any other.
    missing: str = field(default="error", kw_only=True)
    #: The groups and the fixed relativities, if there are any.
    grouping: Grouping | None = field(default=None, kw_only=True)
    #: Its own rule for unseen levels, in place of the model's.
    unknown: str | None = field(default=None, kw_only=True)

    stored_fields = {
        "column": VALUE,
        "levels": ListOf(VALUE),
        "exposure": VECTOR,
        "base": INTEGER,
        "all_levels": Field(FLAG, member="full"),
        "missing": TEXT,
        "grouping": Field(Maybe(_STORED_GROUPING), default=None),
        "unknown": Field(Maybe(TEXT), default=None),
    }

    @staticmethod
    def check_stored(values: Fields) -> None:
        n_levels = len(values["levels"])
        require_shape("exposure", values["exposure"], n_levels)
        require(0 <= values["base"] < n_levels, "base", "be the index of a level")
        is_rule = values["unknown"] in (None, *UNKNOWN_LEVELS)
        require(is_rule, "unknown", "be a rule for unseen levels")
        if values["grouping"] is not None:
            require_shape("grouping.of_level", values["grouping"].of_level, n_levels)

    # Learning

    @classmethod
    def learn(cls, term: Factor, context: PredictorContext) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        if term.unknown is not None:
            check_choice(f"The unknown of Factor({term.col!r})", term.unknown, UNKNOWN_LEVELS)
        groups = read_groups(term)
        levels, exposure = yield from learn_levels(term.col, term.missing, also=groups)
        if isinstance(term, TextFactor):
            warn_of_numbers_as_text(term.col, levels)

        exposure_of = dict(zip(levels, exposure.tolist(), strict=True))
        levels, grouping = group_levels(term, exposure_of, groups)
        factor = cls(
            term.col,
            levels,
            np.array([exposure_of[level] for level in levels]),
            base=0,  # chosen below
            full=context.penalised and term.penalty > 0,
            penalty=term.penalty,
            missing=term.missing,
            grouping=grouping,
            unknown=term.unknown,
        )
        if term.base is None:
            return factor.based_on(None)
        base = factor.by_name().get(plain_level(term.base))
        if base is None:
            raise ValueError(
                f"The base level {term.base!r} has no rows in column {term.col!r}; choose one of "
                f"{first_few(dict.fromkeys(factor.group_names()), most=10)}."
            )
        return factor.based_on(base)

    def based_on(self, base: int | None) -> Self:
        """The term with the level of this index as its base. None chooses by the exposure."""
        if self.grouping is not None:
            name = f"{self.description.__name__}({self.column!r})"
            base = self.grouping.choose_base(self.exposure, base, name)
        if base is None:
            base = heaviest(self.exposure)
        return replace(self, base=base)

    @classmethod
    def learn_again(cls, term: Any, samples: Rows) -> Self:
        """Learn a term that a fit has already learnt from these samples, without its warnings."""
        learner = cls.learn(term, PredictorContext.alone(term))
        return holding_warnings(learn, learner, samples)[0]

    @classmethod
    def repeated(cls, term: Any, samples: Rows) -> Any:
        """The description for a severity model whose frequency was fitted to these samples.

        It merges the same levels as the frequency, and imposes no relativity a second time.
        """
        options = ("groups", "min_exposure", "fixed")
        if all(getattr(term, option, None) is None for option in options):
            return term
        in_frequency = cls.learn_again(term, samples)
        group_names = in_frequency.group_names()

        # Every level is listed, so that one which has no claims is not unseen for the severity.
        groups: dict[Level, list[Level]] = {}
        for level, name in zip(in_frequency.levels, group_names, strict=True):
            groups.setdefault(name, []).append(level)

        # The frequency has imposed the relativities, so here they are 1, against the same base.
        fixed = {group_names[i]: 1.0 for i in in_frequency.fixed_levels}
        if fixed:
            base = group_names[in_frequency.base]
            term = replace(term, base=np.nan if base is None else base)
        return replace(term, groups=groups, min_exposure=None, fixed=fixed or None)

    @classmethod
    def table_side(cls, term: Any, n_bands: int, keep_bands: bool = False) -> Factor | Bins:
        """Its description as a side of a shrunk interaction, which imposes no relativities."""
        return replace(term, fixed=None)

    def with_all_levels(self, full: bool) -> Self:
        """The term with (``full``) or without a coefficient for its base level."""
        return replace(self, full=full)

    # Names

    @property
    def as_factor(self) -> FittedFactor:
        return self

    @property
    def columns(self) -> list[Any]:
        return [self.column]

    def group_names(self) -> list[Level]:
        """The name of each level's group. A level that is in no group has its own name."""
        if self.grouping is None:
            return self.levels
        return [self.grouping.names[group] for group in self.grouping.of_level]

    def by_name(self) -> dict[Level, int]:
        """The index of each level and, for each group, that of its level with most exposure."""
        group_names = self.group_names()
        by_rising_exposure = np.argsort(self.exposure, kind="stable").tolist()
        of_groups = {group_names[i]: i for i in by_rising_exposure}  # The last of a group stays.
        of_levels = {level: i for i, level in enumerate(self.levels)}
        return of_groups | of_levels

    def level_names(self) -> list[str]:
        """For every level, its own or its group's name as a coefficient has it: "area[B]"."""
        return [f"{self.column}[{label}]" for label in level_labels(self.group_names())]

    def names(self) -> list[str]:
        """The name of each coefficient."""
        level_names = self.level_names()
        return [level_names[i] for i in self._coefficient_levels()]

    @property
    def base_name(self) -> str | None:
        """The name of the base level; None if that has a coefficient."""
        return None if self.full else self.level_names()[self.base]

    # The design

    @property
    def size(self) -> int:
        if self.grouping is not None:
            return len(self._coefficient_levels())
        return len(self.levels) if self.full else len(self.levels) - 1

    @property
    def is_indicator(self) -> bool:
        """True: every entry of its design is 0 or 1, and no row has two ones."""
        return True

    def _representatives(self) -> Array:
        """For each level, the index of the level that stands for all with the same coefficient."""
        if self.grouping is None:
            return np.arange(len(self.levels))
        return self.grouping.owners(self.base)

    def _coefficient_levels(self) -> Array:
        """For each coefficient, the index of the level that stands for it."""
        representatives = self._representatives()
        levels = np.flatnonzero(representatives == np.arange(len(representatives)))
        if self.full:
            return levels
        return levels[levels != representatives[self.base]]

    @property
    def base_column(self) -> int:
        """The index of the base level's coefficient. It has one only if the term is ``full``."""
        base = self._representatives()[self.base]
        return int(np.searchsorted(self._coefficient_levels(), base))

    def basis(self, levels: Array) -> Array | SparseMatrix:
        """The rows of the design for these level indices; -1 gives a row of zeros."""
        # The column -1 means no coefficient. One more is appended for the level index -1 to find.
        column_of_level = np.full(len(self.levels), -1)
        column_of_level[self._coefficient_levels()] = np.arange(self.size)
        columns = np.append(column_of_level[self._representatives()], -1)[levels]

        if len(levels) <= PACK_LEVELS and self.size <= PACK_LEVELS:
            return (columns[:, None] == np.arange(self.size)).astype(float)
        rows = np.flatnonzero(columns >= 0)
        ones = np.ones(len(rows))
        return sparse.csr_array((ones, (rows, columns[rows])), shape=(len(levels), self.size))

    def read_levels(self, frame: Frame) -> tuple[Array, list[Level]]:
        """A code from 0 for each row, and the value that each code stands for."""
        return read_levels(frame, self.column)

    def lookup(self, frame: Frame, unknown: str) -> tuple[Array, Array]:
        """A code for each row, and each code's index in ``levels``.

        An unseen level is refused, gets the base's index or, if ``unknown`` is "neutral", gets -1.
        """
        codes, values = self.read_levels(frame)
        index = LevelIndex(self.levels)
        positions = index.find(values, frame.precision(self.column))
        self._check_values(frame, codes, values, positions, index, unknown)
        if unknown != "neutral":
            positions[positions == NO_LEVEL] = self.base
        return codes, positions

    def _check_values(
        self,
        frame: Frame,
        codes: Array,
        values: list[Level],
        positions: Array,
        index: LevelIndex,
        unknown: str,
    ) -> None:
        """Refuse unseen levels unless they are allowed, and warn if the column seems misread.

        Each row has one of the ``codes``. Each code has one of the ``values``, and one of the
        ``positions`` among the term's levels.
        """
        unseen: list[Level] = []
        finding = None
        # Declared categories may have no rows, and for the last ones that is quick to see.
        is_unseen = positions == NO_LEVEL
        if is_unseen.any() and is_unseen[: int(codes.max(initial=-1)) + 1].any():
            precision = frame.precision(self.column)
            unseen, finding = diagnose_rows(self.column, codes, values, positions, index, precision)

        if None in unseen and "error" in (unknown, self.missing):
            is_missing = np.array([value is None for value in values])[codes]
            refuse_missing(frame, self.column, is_missing, self.description.__name__)
        if unseen and unknown == "error":
            option = "unknown" if self.unknown else "handle_unknown"
            advice = f"Recode them, or set {option}='base' to price them as the base level."
            raise ValueError(
                f"Column {self.column!r} has levels that were not seen in fit: "
                f"{first_few(unseen)}. The known levels are {first_few(self.levels)}. "
                f"{finding or advice}"
            )

        if finding is not None:
            warn(f"{finding.cause} These values are priced as unseen levels. {finding.cure}")
            return
        changed_type = diagnose_type(self.column, values, positions, unseen, index)
        if changed_type:
            warn(str(changed_type))

    def encode(self, frame: Frame, unknown: str) -> Part:
        """Its columns of the design: a code for each row, and a design row for each code."""
        codes, level_of_code = self.lookup(frame, self.unknown or unknown)
        if self.grouping is not None:
            # One code for each group will do, and makes smaller tables of sums.
            first_in_group = np.append(self.grouping.firsts[self.grouping.of_level], -1)
            level_of_code, new_codes = np.unique(first_in_group[level_of_code], return_inverse=True)
            codes = new_codes.take(codes)
        elif len(level_of_code) > len(self.levels) + 1:
            # The column has more categories than the term, so code the rows by the term's levels.
            codes = (level_of_code + 1).take(codes)
            level_of_code = np.arange(-1, len(self.levels))
        return Coded(compact(codes, len(level_of_code)), self.basis(level_of_code))

    def refuses_unseen(self, unknown: str) -> bool:
        return (self.unknown or unknown) == "error"

    # Imposed relativities

    @property
    def fixed_levels(self) -> Array:
        """The indices of the levels whose relativity is imposed."""
        if self.grouping is None:
            return np.arange(0)
        relativities = self.grouping.fixed[self.grouping.of_level]  # NaN where it is estimated
        return np.flatnonzero(relativities > 0)

    @property
    def imposes(self) -> bool:
        return len(self.fixed_levels) > 0

    def _imposed_effects(self, levels: Array | list[int]) -> Array:
        """The logarithm of the imposed relativity for these level indices; 0 if none is imposed."""
        assert self.grouping is not None
        by_group = np.nan_to_num(np.log(self.grouping.fixed))
        by_level = np.append(by_group[self.grouping.of_level], 0.0)  # The last is for the index -1.
        return by_level[levels]

    def imposed(self, frame: Frame) -> Array:
        """What the fixed relativities add to each row's linear predictor."""
        codes, values = self.read_levels(frame)
        positions = LevelIndex(self.levels).find(values, frame.precision(self.column))
        return self._imposed_effects(positions).take(codes)

    # Constraints and tests

    def measured_from_base(self, multipliers: Array) -> Array:
        """Change a combination of levels' effects into that of their differences from the base."""
        if not self.full:
            return multipliers
        base_indicator = np.eye(1, self.size, self.base_column)[0]
        return multipliers - multipliers.sum() * base_indicator

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        """The difference of each ranked level from the one before it."""
        ranked = ranked_groups(self, order)
        group_names = self.group_names()
        labels = [level_label(group_names[i]) for i in ranked]
        names = [f"{before} {relation} {after}" for before, after in pairwise(labels)]
        rows = dense(self.basis(np.array(ranked, dtype=int)))
        return np.diff(rows, axis=0), names

    def imposed_differences(self, order: Sequence[Any] | None) -> Array | float:
        """What the fixed relativities add to each of the `monotonicity_constraints`."""
        if not self.imposes:
            return 0.0
        # `monotonicity_constraints` has already given any warning about the order.
        ranked = holding_warnings(ranked_groups, self, order)[0]
        return np.diff(self._imposed_effects(ranked))

    def effects(self) -> Array:
        """If every level has a coefficient, the factor has no effect when they are all equal."""
        if self.full:
            return np.diff(np.eye(self.size), axis=0)
        return np.eye(self.size)

    # Rating tables

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def lines(self, frame: Frame) -> tuple[Array, int]:
        """Each row's index in ``levels``, the base's if it is unseen, and the number of levels."""
        codes, level_of_code = self.lookup(frame, "base")
        return level_of_code[codes], len(self.levels)

    def merged(self, exposure: Array) -> Array:
        """Give each level, a row of ``exposure``, the total of the levels with its coefficient."""
        representatives = self._representatives()
        totals = np.zeros_like(exposure)
        np.add.at(totals, representatives, exposure)
        return totals[representatives]

    def rating_values(self, frame: Frame) -> dict[Any, Sequence[Any] | Array]:
        """Under its column's name, the level or group at which each row is rated."""
        group_names = self.group_names()
        level_of_row, _ = self.lines(frame)
        return {self.column: [group_names[i] for i in level_of_row]}

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> LevelAxis:
        """Its lines of a rating table: the levels and, unless they are refused, unseen levels."""
        labels = level_labels(self.levels)
        values = [level if is_number(level) else np.nan for level in self.levels]
        if not self.refuses_unseen(unknown):
            labels = [*labels, free_label(UNSEEN, labels)]
            values.append(np.nan)
        return LevelAxis.of(self, self.levels, labels, values)

    def places(self, axis: Axis) -> Array:
        """For each of its levels, the index of that level's line on the axis."""
        assert isinstance(axis, LevelAxis)
        line_of = {level: line for line, level in enumerate(axis.levels)}
        # A level that the axis lacks has no exposure, so any line will do for it.
        return np.array([line_of.get(level, 0) for level in self.levels])

    def _levels_along(self, axis: Axis) -> Array:
        """For each line of an axis, the index of its level in this term; -1 if that is unseen."""
        assert isinstance(axis, LevelAxis)
        index_of = {level: i for i, level in enumerate(self.levels)}
        levels = np.full(len(axis), -1)
        levels[: len(axis.levels)] = [index_of.get(level, -1) for level in axis.levels]
        return levels

    def imposed_along(self, axis: Axis) -> Array:
        """The logarithm of the fixed relativity on each line of an axis; 0 where there is none."""
        return self._imposed_effects(self._levels_along(axis))

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        """The base line's row of the design, each line's row less that, and the lines refused."""
        unknown = self.unknown or unknown
        levels = self._levels_along(axis)
        is_unseen = levels < 0
        refused = is_unseen & (unknown == "error")
        if axis.missing is not None and self.missing == "error":
            refused[axis.missing] = None not in self.levels
        if unknown == "base":
            levels[is_unseen] = self.base
        at_base, from_base = axis.from_base(self.basis(levels))
        return at_base, from_base, refused
