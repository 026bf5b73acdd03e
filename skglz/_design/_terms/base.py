"""What a kind of term tells the rest of the package."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar, cast

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._data._rows import Rows
from skglz._design._algebra.parts import Part
from skglz._design._columns.learning import Learning, together
from skglz._design._columns.scale import PLAIN, Scale
from skglz._design._penalty import Penalty
from skglz._schema import (
    FLAG,
    FLOAT,
    TEXT,
    Field,
    Fields,
    ListOf,
    Maybe,
    OneOf,
    Record,
    Type,
    members_of,
    require,
    require_length,
)
from skglz._typing import Array, SparseMatrix
from skglz.terms import Bins, Factor, Steps

if TYPE_CHECKING:
    from skglz._design._terms.factor import FittedFactor

K = TypeVar("K")
#: The axes of a rating table, what a term's coefficients add to each line, and the lines refused.
Contribution: TypeAlias = tuple[tuple["Axis", ...], SparseMatrix, Array | bool]

#: Every kind of term by its name, with its stored record. Defining a subclass adds it here.
TERMS = OneOf()


def kind_for(description: object) -> type[FittedTerm] | None:
    """The class that fits an object of `skglz.terms`; None for anything else."""
    for record in TERMS.kinds.values():
        kind = cast("type[FittedTerm]", record.cls)
        if kind.describes(description):
            return kind
    return None


def by_kind(kinds: Iterable[K]) -> dict[K, list[int]]:
    """The positions at which each kind occurs."""
    out: dict[K, list[int]] = {}
    for i, kind in enumerate(kinds):
        out.setdefault(kind, []).append(i)
    return out


@dataclass(frozen=True)
class PredictorContext:
    """The predictor that a term is learnt for: all its ``terms``, and whether alpha is positive."""

    terms: Sequence[Any]
    intercept: bool
    penalised: bool


@dataclass(frozen=True, eq=False)
class Axis:
    """The lines of a rating table along one variable, as ``term`` has them.

    ``labels`` and ``values`` have a column for each column of X, and ``base`` is the base line.
    Terms with the same `FittedTerm.key` share an axis. A row's effect is that of the line that
    `locate` finds, times its `multiplier`; neither needs a model.
    """

    #: Whether its first line is the effect of each unit above ``values``, and not of one value.
    per_unit: ClassVar[bool] = False

    kind: str
    term: FittedTerm
    labels: Array
    values: Array
    base: int

    def __len__(self) -> int:
        return len(self.values)

    @property
    def scale(self) -> Scale:
        """How the column is read. The ``values`` are in its own units all the same."""
        return self.term.scale

    @property
    def missing(self) -> int | None:
        """The line of missing values, if there is one."""
        return len(self) - 1 if np.isnan(self.values[-1, 0]) else None

    @property
    def groups(self) -> Array | None:
        """The name of each line's group, if some levels are merged."""
        return None

    def multiplier(self, frame: Frame) -> Array | float:
        """How many times each row gets the effect of its line."""
        return 1.0

    def locate(self, frame: Frame, unknown: str) -> Array:
        """The line of each row."""
        raise NotImplementedError

    def from_base(self, rows: Array | SparseMatrix) -> tuple[SparseMatrix, SparseMatrix]:
        """A term's columns at the base line, and their change from there to each line."""
        rows = sparse.csr_array(rows)
        return rows[[self.base]], rows - rows[np.full(len(self), self.base)]


@dataclass(frozen=True)
class FittedTerm:
    """What was learnt about some columns, and how rows become part of a design.

    A subclass names its ``kind``, as rating tables and stored models have it, and the public class
    that is its ``description``, if users can ask for it by one.
    """

    kind: ClassVar[str]
    description: ClassVar[type | tuple[()]] = ()
    #: Whether it may be one side of an interaction.
    can_interact: ClassVar[bool] = True
    #: Whether it has levels, one of which is the base.
    has_levels: ClassVar[bool] = False
    #: Of several terms of a column, the one with the least of these keeps the column's name.
    precedence: ClassVar[int] = 9
    #: Whether its effects are shrunk by credibility, so that thin data move them less.
    is_shrunk: ClassVar[bool] = False
    #: Whether its coefficient is the effect of each unit of a number.
    is_per_unit: ClassVar[bool] = False
    #: Whether it takes the column's values as unordered names, even if they are numbers.
    is_categorical: ClassVar[bool] = False
    #: Whether it makes use of the order of a categorical column's levels.
    uses_level_order: ClassVar[bool] = False

    #: Its multiple of ``alpha``.
    penalty: float = field(default=0.0, kw_only=True)
    #: Its name, if that is not the usual one.
    title: str | None = field(default=None, kw_only=True)
    #: How it reads a number.
    scale: Scale = field(default=PLAIN, kw_only=True)

    def __init_subclass__(cls, record_name: str | None = None) -> None:
        """Register a class that names a ``kind``.

        A base class of several kinds has no ``kind``. If it declares stored fields, it names their
        record in its class statement, by ``record_name``.
        """
        if "kind" in vars(cls):
            cls.stored_record = _stored_record(cls, cls.kind, extends=cls.stored_record)
            TERMS.kinds[cls.kind] = cls.stored_record
        elif record_name is not None:
            cls.stored_record = _stored_record(cls, record_name, extends=cls.stored_record)

    @classmethod
    def describes(cls, description: object) -> bool:
        """Whether an object of `skglz.terms` asks for this kind."""
        return isinstance(description, cls.description)

    @staticmethod
    def kind_of(description: object) -> type[FittedTerm]:
        kind = kind_for(description)
        assert kind is not None
        return kind

    # Learning

    @classmethod
    def resolve(cls, term: Any, frame: Frame) -> Any:
        """The description with its columns by their names in X."""
        return replace(term, col=frame.resolve(term.col))

    @classmethod
    def complete(cls, term: Any, mains: Sequence[Any], resolve: Callable[..., Any]) -> list[Any]:
        """The descriptions that it stands for, once the predictor's other terms are resolved."""
        return [term]

    @classmethod
    def learn(cls, term: Any, setting: PredictorContext) -> Learning[Self]:
        raise NotImplementedError

    @classmethod
    def learn_all(cls, terms: Sequence[Any], setting: PredictorContext) -> Learning[list[Self]]:
        """All terms of this kind in a predictor."""
        return together(cls.learn(term, setting) for term in terms)

    @classmethod
    def is_same_variable(cls, term: Any, other: Any) -> bool:
        """Whether one description of this kind is a main effect for the other."""
        return bool(term.col == other.col)

    @classmethod
    def repeated(cls, term: Any, samples: Rows) -> Any:
        """The description for a second model that multiplies the one fitted to these samples.

        It merges the same levels, and imposes nothing a second time.
        """
        return term

    @classmethod
    def columns_of(cls, term: Any) -> tuple[Any, ...]:
        """The columns of X that a resolved description reads."""
        return (term.col,)

    @classmethod
    def without_implied_terms(cls, term: Any) -> Any:
        """The description, changed so that `complete` adds no further term for it."""
        return term

    @classmethod
    def table_side(
        cls, term: Any, n_bands: int, keep_bands: bool = False
    ) -> Factor | Bins | Steps | None:
        """How the description's column enters a shrunk interaction; None if it cannot.

        A number is cut into at most ``n_bands`` bands. With ``keep_bands``, a description that
        has bands of its own keeps them all.
        """
        return None

    @property
    def as_factor(self) -> FittedFactor | None:
        """The factor that holds its levels or bands; None if it has neither."""
        return None

    def with_all_levels(self, full: bool) -> Self:
        """The term with or without a coefficient for its base level, if it has levels."""
        return self

    # Names

    @property
    def columns(self) -> list[Any]:
        """The columns of X that it reads."""
        raise NotImplementedError

    @property
    def sides(self) -> tuple[FittedTerm, ...]:
        """The terms that it is the product of: for all but an interaction, itself."""
        return (self,)

    @property
    def named_parts(self) -> tuple[FittedTerm, ...]:
        """The terms whose names make up its own, and so must differ from those of other terms."""
        return self.sides

    @property
    def key(self) -> tuple[object, ...]:
        """The same for terms that read the same variable in the same way."""
        return self.kind, *self.columns, self.scale

    @property
    def label(self) -> str:
        return self.title or str(self.columns[0])

    def titled(self, titles: Mapping[tuple[object, ...], str]) -> Self:
        """The term under the name that is given for its key."""
        return self if titles[self.key] == self.label else replace(self, title=titles[self.key])

    def names(self) -> list[str]:
        """The names of the coefficients; numbers, unless they have a meaning of their own."""
        return [f"{self.label}[{j}]" for j in range(1, self.size + 1)]

    @property
    def base_name(self) -> str | None:
        """The name of its base level, if that has no coefficient."""
        return None

    # The design

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.names())

    @property
    def is_indicator(self) -> bool:
        """Whether every column is 0 or 1, and no row has two ones."""
        return False

    @property
    def centres(self) -> Array | float:
        """What a centred design subtracts from its columns."""
        return 0.0

    def encode(self, frame: Frame, unknown: str) -> Part:
        """The term's columns for these rows; ``unknown`` is the model's ``handle_unknown``."""
        raise NotImplementedError

    def encode_by_row(self, frame: Frame, unknown: str) -> Part:
        """The same columns, without a basis that grows with the number of distinct values."""
        return self.encode(frame, unknown)

    @classmethod
    def encode_all(
        cls, terms: Sequence[tuple[Self, Array]], frame: Frame, unknown: str, centred: bool
    ) -> list[tuple[Part, Array]]:
        """The columns of all terms of this kind, with the indices of their coefficients."""
        return [(term.encode(frame, unknown), indices) for term, indices in terms]

    @property
    def imposes(self) -> bool:
        """Whether it has relativities that are not estimated."""
        return False

    def imposed(self, frame: Frame) -> Array:
        """What those add to each row's predictor."""
        raise NotImplementedError

    def refuses_unseen(self, unknown: str) -> bool:
        """Whether it has levels and refuses others, under this ``handle_unknown``."""
        return False

    def warn_of_new_rows(self, frame: Frame) -> None:
        """Warn of rows that it prices with less knowledge than its errors suggest."""

    def penalties(self) -> list[Penalty]:
        """Its own penalties, with indices that count from its first coefficient."""
        return []

    # Constraints and tests, as rows of multipliers of its coefficients

    def measured_from_base(self, multipliers: Array) -> Array:
        """The same combination of levels, each less the base level."""
        return multipliers

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        """Combinations that are all at least 0 if the term never falls, and a name for each."""
        raise ValueError(f"The term {self.label!r} cannot be made monotone.")

    def imposed_differences(self, order: Sequence[Any] | None) -> Array | float:
        """What imposed relativities add to each of its `monotonicity_constraints`."""
        return 0.0

    def effects(self) -> Array:
        """Combinations that are all 0 if the term has no effect."""
        return np.eye(self.size)

    # Rating tables

    @property
    def exposure_by_line(self) -> Array | None:
        """The training exposure, with one dimension for each side; None if it kept none."""
        return None

    def lines(self, frame: Frame) -> tuple[Array, int]:
        """Each row's place in that, and the number of places."""
        return np.zeros(frame.n_rows, dtype=np.intp), 1

    def merged(self, exposure: Array) -> Array:
        """Exposure with a row for each line, summed over the lines that share a coefficient."""
        return exposure

    def rating_values(self, frame: Frame) -> dict[Any, Sequence[Any] | Array]:
        """What it takes each row's value for, by column: a number, a level or a band."""
        return {column: self.scale.clipped(frame, column, True) for column in self.columns}

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        """Its lines of a rating table, perhaps at the values in a frame.

        ``slope`` is about the most that one unit of it adds to a logarithmic predictor, and
        ``crossed`` says that it meets another term with many lines.
        """
        raise NotImplementedError

    def places(self, axis: Axis) -> Array:
        """The line of this axis for each place in `exposure_by_line`."""
        return np.arange(1 if self.exposure_by_line is None else len(self.exposure_by_line))

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        """Its columns at the base, their change to each line, and the lines that it refuses."""
        raise NotImplementedError

    def imposed_along(self, axis: Axis) -> Array:
        """What its imposed relativities add to each line."""
        raise NotImplementedError

    def contributions(self, axes: tuple[Axis, ...], unknown: str) -> Iterator[Contribution]:
        """What it adds to the base, which is the table without axes, and to other tables."""
        base, change, refused = self.along(axes[0], unknown)
        yield (), base, False
        yield axes, change, refused

    # The stored form, which docs/storage.md describes

    #: The fields that this class adds to the stored record of its base class. Each has the name of
    #: a member of the dataclass, unless it says otherwise.
    stored_fields: ClassVar[Mapping[str, Type | Field]] = {
        "kind": TEXT,
        "penalty": FLOAT,
        "title": Maybe(TEXT),
        "clip": Field(ListOf(Maybe(FLOAT)), default=(None, None)),
        "log": Field(FLAG, default=False),
    }
    #: Its whole record, which is made from the `stored_fields` of the class and of its bases.
    stored_record: ClassVar[Record]

    @staticmethod
    def check_stored(values: Fields) -> None:
        """Refuse stored values that do not go together. The base classes' checks run first."""
        clip = values["clip"]
        require_length("clip", clip, 2)
        require(None in clip or clip[0] < clip[1], "clip", "rise")

    def to_stored(self) -> dict[str, Any]:
        """Its members by name, with those converted that are stored in another form."""
        members = members_of(self)
        scale = members.pop("scale")
        clip = [end if np.isfinite(end) else None for end in (scale.low, scale.high)]
        return members | {"kind": self.kind, "clip": clip, "log": scale.log}

    @classmethod
    def from_stored(cls, **members: Any) -> Self:
        """Make the term from what `to_stored` gave."""
        del members["kind"]
        low, high = members.pop("clip")
        scale = Scale(
            low=-np.inf if low is None else low,
            high=np.inf if high is None else high,
            log=members.pop("log"),
        )
        return cls(**members, scale=scale)


def _stored_record(cls: type[FittedTerm], name: str, extends: Record | None) -> Record:
    """Make the record of the fields and the check that this very class declares."""
    declared = vars(cls)
    return Record(
        name,
        cls,
        declared.get("stored_fields", {}),
        extends=extends,
        check=declared.get("check_stored"),
        to_members=cls.to_stored,
        from_members=cls.from_stored,
    )


FittedTerm.stored_record = _stored_record(FittedTerm, "term", extends=None)
