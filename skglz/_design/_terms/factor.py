"""A factor: one coefficient for each level."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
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

#: The label of the line for every level that a factor has not seen.
UNSEEN = "(other)"


def _check_stored_grouping(values: Fields) -> None:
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
    """Levels or bands. There may be one line more than ``levels``: that of all unseen ones."""

    term: FittedFactor
    levels: list[Level]

    @classmethod
    def of(
        cls, term: FittedFactor, levels: list[Level], labels: list[str], values: list[Any]
    ) -> LevelAxis:
        columns = np.array(labels, dtype=object)[:, None], np.array(values, dtype=float)[:, None]
        return cls(term.kind, term, *columns, levels.index(term.levels[term.base]), levels)

    @cached_property
    def missing(self) -> int | None:
        return self.levels.index(None) if None in self.levels else None

    @property
    def groups(self) -> Array | None:
        names = dict(zip(self.term.levels, self.term.group_names(), strict=True))
        if all(level == name for level, name in names.items()):
            return None
        labels = [level_label(names.get(level, level)) for level in self.levels]
        return np.array(labels + [""] * (len(self) - len(labels)), dtype=object)

    def locate(self, frame: Frame, unknown: str) -> Array:
        self.term.lookup(frame, self.term.unknown or unknown)  # refuses what predict would
        codes, values = self.term.read_levels(frame)
        lines = LevelIndex(self.levels).find(values, frame.precision(self.term.column))
        return np.where(lines == NO_LEVEL, len(self.levels), lines)[codes]


@dataclass(frozen=True)
class FittedFactor(FittedTerm):
    """Levels with their exposure. ``base`` is an index; it has a coefficient only if ``full``.

    Under a ``grouping`` the levels are still those of the data, and several share a coefficient.
    """

    kind, precedence, has_levels = "factor", 1, True
    description: ClassVar[type] = Factor
    is_categorical = True

    column: Any
    levels: list[Level]
    exposure: Array
    base: int
    full: bool
    #: With "level", a missing value that the fit never met is an unseen level like any other.
    missing: str = field(default="error", kw_only=True)
    grouping: Grouping | None = field(default=None, kw_only=True)
    #: Its own rule for unseen levels, in place of the model's.
    unknown: str | None = field(default=None, kw_only=True)

    @classmethod
    def learn(cls, term: Factor, setting: PredictorContext) -> Learning[Self]:
        check_choice("missing", term.missing, ("error", "level"))
        if term.unknown is not None:
            check_choice(f"The unknown of Factor({term.col!r})", term.unknown, UNKNOWN_LEVELS)
        groups = read_groups(term)
        levels, exposure = yield from learn_levels(term.col, term.missing, also=groups)
        if isinstance(term, TextFactor):
            warn_of_numbers_as_text(term.col, levels)
        held = dict(zip(levels, exposure.tolist(), strict=True))
        levels, grouping = group_levels(term, held, groups)
        exposure, full = np.array([held[x] for x in levels]), setting.penalised and term.penalty > 0
        own = cls(term.col, levels, exposure, 0, full, penalty=term.penalty, missing=term.missing)
        own = replace(own, grouping=grouping, unknown=term.unknown)
        if term.base is None:
            return own.based_on(None)
        if (base := own.by_name().get(plain_level(term.base))) is None:
            raise ValueError(
                f"The base level {term.base!r} has no rows in column {term.col!r}; choose one of "
                f"{first_few(dict.fromkeys(own.group_names()), 10)}."
            )
        return own.based_on(base)

    def based_on(self, base: int | None) -> Self:
        """The term with the level of this index as its base, or with the default."""
        if self.grouping is not None:
            name = f"{self.description.__name__}({self.column!r})"
            base = self.grouping.choose_base(self.exposure, base, name)
        return replace(self, base=heaviest(self.exposure) if base is None else base)

    @classmethod
    def learn_again(cls, term: Any, samples: Rows) -> Self:
        """The term as a fit to these samples has learnt it, which has given the warnings."""
        return holding_warnings(
            learn, cls.learn(term, PredictorContext([term], True, False)), samples
        )[0]

    @classmethod
    def repeated(cls, term: Any, samples: Rows) -> Any:
        if all(getattr(term, x, None) is None for x in ("groups", "min_exposure", "fixed")):
            return term
        first = cls.learn_again(term, samples)
        # Every level is listed, so that one which the second model's rows lack is no surprise.
        names, groups = first.group_names(), dict[Level, list[Level]]()
        for level, name in zip(first.levels, names, strict=True):
            groups.setdefault(name, []).append(level)
        base = names[first.base]
        fixed = {names[i]: 1.0 for i in first.fixed_levels} or None
        if fixed:
            term = replace(term, base=np.nan if base is None else base)
        return replace(term, groups=groups, min_exposure=None, fixed=fixed)

    @classmethod
    def table_side(cls, term: Any, n_bands: int, keep_bands: bool = False) -> Factor | Bins:
        return replace(term, fixed=None)

    @property
    def as_factor(self) -> FittedFactor:
        return self

    def with_all_levels(self, full: bool) -> Self:
        return replace(self, full=full)

    @property
    def columns(self) -> list[Any]:
        return [self.column]

    def group_names(self) -> list[Level]:
        """The name of each level's group, which is its own if it is in none."""
        own = self.grouping
        return self.levels if own is None else [own.names[i] for i in own.of_level]

    def by_name(self) -> dict[Level, int]:
        """The index of each level and, by its name, that of each group's heaviest level."""
        names, order = self.group_names(), np.argsort(self.exposure, kind="stable").tolist()
        return {names[i]: i for i in order} | {level: i for i, level in enumerate(self.levels)}

    def level_names(self) -> list[str]:
        """Every level's name, or its group's, in the form of a coefficient's."""
        return [f"{self.column}[{label}]" for label in level_labels(self.group_names())]

    def names(self) -> list[str]:
        names = self.level_names()
        return [names[i] for i in self._kept()]

    @property
    def base_name(self) -> str | None:
        return None if self.full else self.level_names()[self.base]

    @property
    def size(self) -> int:
        return len(self.levels) - (not self.full) if self.grouping is None else len(self._kept())

    @property
    def is_indicator(self) -> bool:
        return True

    def _owners(self) -> Array:
        """For each level, the one that stands for its coefficient."""
        own = self.grouping
        return np.arange(len(self.levels)) if own is None else own.owners(self.base)

    def _kept(self) -> Array:
        """The indices of the levels that stand for a coefficient."""
        owners = self._owners()
        kept = np.flatnonzero(owners == np.arange(len(owners)))
        return kept if self.full else kept[kept != owners[self.base]]

    @property
    def base_column(self) -> int:
        """The index of the base's coefficient, if the term is ``full``."""
        return int(np.searchsorted(self._kept(), self._owners()[self.base]))

    def basis(self, levels: Array) -> Array | SparseMatrix:
        """The rows of the design for these level indices; -1 gives a row of zeros."""
        column = np.full(len(self.levels), -1)
        column[self._kept()] = np.arange(self.size)
        column = np.append(column[self._owners()], -1)[levels]
        if len(levels) <= PACK_LEVELS and self.size <= PACK_LEVELS:
            return (column[:, None] == np.arange(self.size)).astype(float)
        rows = np.flatnonzero(column >= 0)
        entries = np.ones(len(rows)), (rows, column[rows])
        return sparse.csr_array(entries, shape=(len(levels), self.size))

    def read_levels(self, frame: Frame) -> tuple[Array, list[Level]]:
        """Codes, none negative, and the level that each stands for."""
        return read_levels(frame, self.column)

    def lookup(self, frame: Frame, unknown: str) -> tuple[Array, Array]:
        """Each row's code, and each code's index in ``levels``; -1 is no level at all."""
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
        """Refuse unseen levels unless they are allowed, and warn if the column seems misread."""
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
        elif changed_type := diagnose_type(self.column, values, positions, unseen, index):
            warn(str(changed_type))

    def encode(self, frame: Frame, unknown: str) -> Part:
        codes, index = self.lookup(frame, self.unknown or unknown)
        if self.grouping is not None:  # one code for each group
            first = np.append(self.grouping.firsts[self.grouping.of_level], -1)
            index, merged = np.unique(first[index], return_inverse=True)
            codes = merged.take(codes)
        elif len(index) > len(self.levels) + 1:  # many declared levels without rows
            codes, index = (index + 1).take(codes), np.arange(-1, len(self.levels))
        return Coded(compact(codes, len(index)), self.basis(index))

    @property
    def fixed_levels(self) -> Array:
        """The indices of the levels whose relativity is imposed."""
        own = self.grouping
        return np.arange(0) if own is None else np.flatnonzero(own.fixed[own.of_level] > 0)

    @property
    def imposes(self) -> bool:
        return len(self.fixed_levels) > 0

    def _imposed(self, levels: Array | list[int]) -> Array:
        """The logarithm of the imposed relativity for these level indices; 0 for -1 and others."""
        assert self.grouping is not None
        logs = np.nan_to_num(np.log(self.grouping.fixed))
        return np.append(logs[self.grouping.of_level], 0.0)[levels]

    def imposed(self, frame: Frame) -> Array:
        codes, values = self.read_levels(frame)
        positions = LevelIndex(self.levels).find(values, frame.precision(self.column))
        return self._imposed(positions).take(codes)

    def refuses_unseen(self, unknown: str) -> bool:
        return (self.unknown or unknown) == "error"

    def measured_from_base(self, multipliers: Array) -> Array:
        if not self.full:
            return multipliers
        return multipliers - multipliers.sum() * (np.arange(self.size) == self.base_column)

    def _ranked(self, order: Sequence[Any] | None) -> list[int]:
        index = {level: i for i, level in enumerate(self.levels)}
        if order is None:
            return [i for level, i in index.items() if level is not None]
        # A level may be absent from a fold of the data, but then the others are still ranked.
        order = [plain_level(level) for level in order]
        named, groups = self.by_name(), self.group_names()
        ranked = [named[level] for level in order if level in named]
        if len(ranked) < min(2, len(set(groups))):
            raise ValueError(
                f"The order of Monotone({self.column!r}), {first_few(order, 10)}, does not match "
                f"the levels {first_few(index, 10)}."
            )
        unknown, listed = [x for x in order if x not in named], {groups[i] for i in ranked}
        others = (x for x in dict.fromkeys(groups) if x is not None and x not in listed)
        if unknown and (unranked := list(others)):
            warn(
                f"The order of Monotone({self.column!r}) names {first_few(unknown)}, which the "
                f"column does not have, and leaves {first_few(unranked)} unranked. Check the "
                "spelling."
            )
        return ranked

    def _steps(self, order: Sequence[Any] | None) -> list[int]:
        """The ranked levels, with one for each group."""
        if self.grouping is None:
            return self._ranked(order)
        ranked, names = np.array(self._ranked(order), dtype=int), self.group_names()
        groups = self.grouping.of_level[ranked]
        steps = ranked[np.diff(groups, prepend=-1) != 0].tolist()
        if split := [name for name, n in Counter(names[i] for i in steps).items() if n > 1]:
            raise ValueError(
                f"The levels of the group {split[0]!r} are not next to each other in the order of "
                f"Monotone({self.column!r}). Give an order= that names the group once, or that "
                "leaves it out."
            )
        return steps

    def imposed_differences(self, order: Sequence[Any] | None) -> Array | float:
        if not self.imposes:
            return 0.0
        return np.diff(self._imposed(holding_warnings(self._steps, order)[0]))  # rises has warned

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        ranked, groups = self._steps(order), self.group_names()
        labels = [level_label(groups[i]) for i in ranked]
        names = [f"{a} {relation} {b}" for a, b in zip(labels, labels[1:], strict=False)]
        return np.diff(dense(self.basis(np.array(ranked, dtype=int))), axis=0), names

    def effects(self) -> Array:
        """With all its levels, it has no effect if they are equal."""
        return np.diff(np.eye(self.size), axis=0) if self.full else np.eye(self.size)

    @property
    def exposure_by_line(self) -> Array:
        return self.exposure

    def lines(self, frame: Frame) -> tuple[Array, int]:
        codes, index = self.lookup(frame, "base")
        return index[codes], len(self.levels)

    def merged(self, exposure: Array) -> Array:
        totals, owners = np.zeros_like(exposure), self._owners()
        np.add.at(totals, owners, exposure)
        return totals[owners]

    def rating_values(self, frame: Frame) -> dict[Any, Sequence[Any] | Array]:
        names = self.group_names()
        return {self.column: [names[i] for i in self.lines(frame)[0]]}

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> LevelAxis:
        labels = level_labels(self.levels)
        values = [level if is_number(level) else np.nan for level in self.levels]
        if not self.refuses_unseen(unknown):
            labels, values = [*labels, free_label(UNSEEN, labels)], [*values, np.nan]
        return LevelAxis.of(self, self.levels, labels, values)

    def places(self, axis: Axis) -> Array:
        assert isinstance(axis, LevelAxis)
        line = {level: i for i, level in enumerate(axis.levels)}
        return np.array([line.get(level, 0) for level in self.levels])  # any other has no exposure

    def _on(self, axis: Axis) -> Array:
        """The index of each line's level, or -1."""
        assert isinstance(axis, LevelAxis)
        known, index = {level: i for i, level in enumerate(self.levels)}, np.full(len(axis), -1)
        index[: len(axis.levels)] = [known.get(level, -1) for level in axis.levels]
        return index

    def imposed_along(self, axis: Axis) -> Array:
        return self._imposed(self._on(axis))

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        index, unknown = self._on(axis), self.unknown or unknown
        refused = (index < 0) & (unknown == "error")
        if axis.missing is not None and self.missing == "error":
            refused[axis.missing] = None not in self.levels
        if unknown == "base":
            index[index < 0] = self.base
        return *axis.from_base(self.basis(index)), refused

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
