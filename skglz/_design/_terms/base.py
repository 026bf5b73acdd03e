"""What every kind of term provides to the rest of the package.

Words that are used throughout this folder:

- A *description* is an object of `skglz.terms`, such as ``Bins("age", 10)``. It says what the user
  asks for. Class methods take it as their argument ``term``.
- A *fitted term* holds what was learnt from X for a description, such as levels, edges or knots.
  It holds no coefficients. It turns rows into columns of the design matrix.
- A *line* is one entry of a rating table: a level, a band, or a point on a curve. The *base* line
  is the one that the others are compared with.
- The *sides* of an interaction are the two terms that interact.
- An *imposed* relativity is fixed by the user, and not estimated.
- ``unknown`` is the model's ``handle_unknown``. A level that the fit never met is refused
  ("error"), priced as the base level ("base"), or given no effect ("neutral").

"Adding a kind of term" in docs/architecture.md says which members a new kind must define.
"""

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
#: What a term adds to one rating table: the table's axes; a matrix that, times the term's
#: coefficients, gives its effect on each line; and which lines the term refuses to price.
Contribution: TypeAlias = tuple[tuple["Axis", ...], SparseMatrix, Array | bool]

#: Every kind of term by its name, with its stored record. Defining a subclass adds it here.
TERMS = OneOf()


def kind_for(description: object) -> type[FittedTerm] | None:
    """The class that fits a description; None for anything else, such as a column's name."""
    for record in TERMS.kinds.values():
        kind = cast("type[FittedTerm]", record.cls)
        if kind.describes(description):
            return kind
    return None


def by_kind(kinds: Iterable[K]) -> dict[K, list[int]]:
    """The positions at which each distinct item occurs, in the order of first occurrence."""
    positions: dict[K, list[int]] = {}
    for position, kind in enumerate(kinds):
        positions.setdefault(kind, []).append(position)
    return positions


@dataclass(frozen=True)
class PredictorContext:
    """What a term may need to know of the linear predictor that it is learnt for."""

    #: The descriptions of all the predictor's terms.
    terms: Sequence[Any]
    #: Whether the predictor has an intercept.
    intercept: bool
    #: Whether the elastic net's ``alpha`` is positive.
    penalised: bool

    @classmethod
    def alone(cls, term: Any) -> PredictorContext:
        """The context of an unpenalised predictor with only an intercept and this description."""
        return cls([term], intercept=True, penalised=False)


@dataclass(frozen=True, eq=False)
class Axis:
    """The lines of a rating table along one variable.

    Terms with the same `FittedTerm.key` share an axis. A row's effect is that of the line that
    `locate` finds, times its `multiplier`. Neither of those needs the coefficients.
    """

    #: Whether the first line is the effect of each unit above its value, and not of one value.
    per_unit: ClassVar[bool] = False

    #: How tables, plots and tariffs treat it: "factor", "bins", "number", "log_number", "spline"
    #: or "surface".
    kind: str
    #: The term that made it.
    term: FittedTerm
    #: The lines' names, with a row for each line and a column for each column of X.
    labels: Array
    #: The lines as numbers, in the same shape. A band has its upper edge, and text has NaN.
    values: Array
    #: The index of the base line.
    base: int

    def __len__(self) -> int:
        return len(self.values)

    @property
    def scale(self) -> Scale:
        """The term's clip and logarithm. The ``values`` are in the column's units all the same."""
        return self.term.scale

    @property
    def missing(self) -> int | None:
        """The index of the line for missing values, if there is one."""
        return len(self) - 1 if np.isnan(self.values[-1, 0]) else None

    @property
    def groups(self) -> Array | None:
        """The name of each line's group, if some levels are merged."""
        return None

    def multiplier(self, frame: Frame) -> Array | float:
        """How many times each row gets the effect of its line."""
        return 1.0

    def locate(self, frame: Frame, unknown: str) -> Array:
        """The index of each row's line."""
        raise NotImplementedError

    def from_base(self, rows: Array | SparseMatrix) -> tuple[SparseMatrix, SparseMatrix]:
        """Split a design with a row for each line into the base's row, and all rows less that."""
        rows = sparse.csr_array(rows)
        base_for_each_line = rows[np.full(len(self), self.base)]
        return rows[[self.base]], rows - base_for_each_line


@dataclass(frozen=True)
class FittedTerm:
    """What was learnt about some columns of X, and how rows become part of a design matrix."""

    #: The name of the kind, as stored models have it.
    kind: ClassVar[str]
    #: The class of `skglz.terms` that asks for this kind; the empty tuple if there is none.
    description: ClassVar[type | tuple[()]] = ()
    #: Whether it may be one side of an interaction that is not shrunk.
    can_interact: ClassVar[bool] = True
    #: Whether it has levels, one of which is the base.
    has_levels: ClassVar[bool] = False
    #: Of several terms of one column, that with the lowest precedence keeps the column's name.
    precedence: ClassVar[int] = 9
    #: Whether its effects are shrunk by credibility, so that thin data move them less.
    is_shrunk: ClassVar[bool] = False
    #: Whether its coefficient is the effect of each unit of a number.
    is_per_unit: ClassVar[bool] = False
    #: Whether it takes the column's values as unordered names, even if they are numbers.
    is_categorical: ClassVar[bool] = False
    #: Whether it makes use of the order of a categorical column's levels.
    uses_level_order: ClassVar[bool] = False

    #: The multiple of the elastic net's ``alpha`` that applies to its coefficients.
    penalty: float = field(default=0.0, kw_only=True)
    #: Its name, if that is not the usual one.
    title: str | None = field(default=None, kw_only=True)
    #: The clip and the logarithm with which it reads a number.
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

    # Questions about a description

    @classmethod
    def describes(cls, description: object) -> bool:
        """Whether a description asks for this kind."""
        return isinstance(description, cls.description)

    @staticmethod
    def kind_of(description: object) -> type[FittedTerm]:
        """The class that fits an object which is known to be a description."""
        kind = kind_for(description)
        assert kind is not None
        return kind

    @classmethod
    def resolve(cls, term: Any, frame: Frame) -> Any:
        """The description with its columns by their names in X, where it had their positions."""
        return replace(term, col=frame.resolve(term.col))

    @classmethod
    def columns_of(cls, term: Any) -> tuple[Any, ...]:
        """The columns of X that a resolved description reads."""
        return (term.col,)

    @classmethod
    def complete(cls, term: Any, mains: Sequence[Any], resolve: Callable[..., Any]) -> list[Any]:
        """The descriptions that this one stands for, in view of the predictor's other terms.

        ``mains`` are all the predictor's resolved descriptions. ``resolve(name, mains)`` gives the
        description that a column's name stands for.
        """
        return [term]

    @classmethod
    def without_implied_terms(cls, term: Any) -> Any:
        """The description, changed so that `complete` adds no further term for it."""
        return term

    @classmethod
    def is_same_variable(cls, term: Any, other: Any) -> bool:
        """Whether one description of this kind is a main effect for the other."""
        return bool(term.col == other.col)

    @classmethod
    def repeated(cls, term: Any, samples: Rows) -> Any:
        """The description for a severity model whose frequency model was fitted to these samples.

        The severity merges the same levels as the frequency. As the two models are multiplied, it
        does not impose a relativity a second time.
        """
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

    # Learning from the data

    @classmethod
    def learn(cls, term: Any, context: PredictorContext) -> Learning[Self]:
        """Check a resolved description, and learn its term from the training rows.

        This is a generator. It gets at the data by ``yield from ask(function)``, which returns
        ``function(frame, weight)`` for each partition of the rows.
        """
        raise NotImplementedError

    @classmethod
    def learn_all(cls, terms: Sequence[Any], context: PredictorContext) -> Learning[list[Self]]:
        """Learn all of a predictor's terms of this kind. A kind may share work among them."""
        return together(cls.learn(term, context) for term in terms)

    def with_all_levels(self, full: bool) -> Self:
        """The term with or without a coefficient for its base level, if it has levels."""
        return self

    # Names and parts

    @property
    def columns(self) -> list[Any]:
        """The columns of X that it reads."""
        raise NotImplementedError

    @property
    def sides(self) -> tuple[FittedTerm, ...]:
        """The two sides of an interaction; any other term is its own only side."""
        return (self,)

    @property
    def as_factor(self) -> FittedFactor | None:
        """The factor that holds its levels or bands; None if it has no such factor."""
        return None

    @property
    def named_parts(self) -> tuple[FittedTerm, ...]:
        """The terms whose names make up its own, and so must differ from those of other terms."""
        return self.sides

    @property
    def key(self) -> tuple[object, ...]:
        """A value that is equal for terms that read the same variable in the same way."""
        return self.kind, *self.columns, self.scale

    @property
    def label(self) -> str:
        """The term's name in tables and messages."""
        return self.title or str(self.columns[0])

    def titled(self, titles: Mapping[tuple[object, ...], str]) -> Self:
        """The term under the name that ``titles`` has for its `key`."""
        title = titles[self.key]
        if title == self.label:
            return self
        return replace(self, title=title)

    def names(self) -> list[str]:
        """The names of its coefficients. By default they are numbered from 1."""
        return [f"{self.label}[{number}]" for number in range(1, self.size + 1)]

    @property
    def base_name(self) -> str | None:
        """The name of its base level, if that has no coefficient."""
        return None

    # The design matrix

    @property
    def size(self) -> int:
        """The number of coefficients. A subclass defines this, or `names`, or both."""
        return len(self.names())

    @property
    def is_indicator(self) -> bool:
        """Whether every entry of its design is 0 or 1, and no row has two ones."""
        return False

    @property
    def centres(self) -> Array | float:
        """What a centred design subtracts from each of its columns."""
        return 0.0

    def encode(self, frame: Frame, unknown: str) -> Part:
        """Its columns of the design for these rows."""
        raise NotImplementedError

    def encode_by_row(self, frame: Frame, unknown: str) -> Part:
        """Its columns of the design, in a form that holds no table of the distinct values.

        An interaction asks for this where the product of two such tables would be too large.
        """
        return self.encode(frame, unknown)

    @classmethod
    def encode_all(
        cls, terms: Sequence[tuple[Self, Array]], frame: Frame, unknown: str, centred: bool
    ) -> list[tuple[Part, Array]]:
        """Encode all of a predictor's terms of this kind. A kind may join them in one matrix.

        Each term comes, and each part is returned, with the indices of its coefficients.
        ``centred`` asks for the `centres` to be subtracted.
        """
        return [(term.encode(frame, unknown), indices) for term, indices in terms]

    @property
    def imposes(self) -> bool:
        """Whether it has imposed relativities."""
        return False

    def imposed(self, frame: Frame) -> Array:
        """What its imposed relativities add to each row's linear predictor."""
        raise NotImplementedError

    def refuses_unseen(self, unknown: str) -> bool:
        """Whether it has levels, and refuses any that the fit never met."""
        return False

    def warn_of_new_rows(self, frame: Frame) -> None:
        """Warn of rows that it prices with less knowledge than its standard errors suggest."""

    def penalties(self) -> list[Penalty]:
        """Its penalties besides the elastic net. Their indices count from its first coefficient."""
        return []

    # Constraints and tests. A combination is a row with a multiplier for each of its coefficients.

    def measured_from_base(self, multipliers: Array) -> Array:
        """Change a combination of levels' effects into that of their differences from the base."""
        return multipliers

    def monotonicity_constraints(
        self, order: Sequence[Any] | None, relation: str
    ) -> tuple[Array, list[str]]:
        """Combinations that are all at least 0 if the term never falls, and a name for each.

        ``order`` is the user's order of the levels, if any. ``relation`` is the sign of inequality
        that the names show.
        """
        raise ValueError(f"The term {self.label!r} cannot be made monotone.")

    def imposed_differences(self, order: Sequence[Any] | None) -> Array | float:
        """What imposed relativities add to each of its `monotonicity_constraints`."""
        return 0.0

    def effects(self) -> Array:
        """Combinations that are all 0 if the term has no effect, as a Wald test needs them."""
        return np.eye(self.size)

    # Rating tables

    @property
    def exposure_by_line(self) -> Array | None:
        """The training exposure, with one dimension for each side; None if it kept none."""
        return None

    def lines(self, frame: Frame) -> tuple[Array, int]:
        """Each row's index into `exposure_by_line`, and the number of possible indices."""
        return np.zeros(frame.n_rows, dtype=np.intp), 1

    def merged(self, exposure: Array) -> Array:
        """Give each line, a row of ``exposure``, the total of the lines with its coefficient."""
        return exposure

    def rating_values(self, frame: Frame) -> dict[Any, Sequence[Any] | Array]:
        """By column, the value at which each row is rated: a clipped number, a level or a band."""
        return {
            column: self.scale.clipped(frame, column, allow_missing=True) for column in self.columns
        }

    def axis(self, frame: Frame | None, unknown: str, slope: float, crossed: bool) -> Axis:
        """Its lines of a rating table. A curve may list the values in ``frame``, if given.

        ``slope`` is about the most that one unit of a number adds to a logarithmic predictor.
        ``crossed`` says that the term interacts with another that has many lines.
        """
        raise NotImplementedError

    def places(self, axis: Axis) -> Array:
        """For each entry of `exposure_by_line`, the index of its line on this axis."""
        exposure = self.exposure_by_line
        return np.arange(1 if exposure is None else len(exposure))

    def along(self, axis: Axis, unknown: str) -> tuple[SparseMatrix, SparseMatrix, Array]:
        """Its design along an axis, which may be that of another term with the same `key`.

        The results are the base line's row of the design, each line's row less that one, and which
        lines it refuses to price.
        """
        raise NotImplementedError

    def imposed_along(self, axis: Axis) -> Array:
        """What its imposed relativities add to each line of an axis."""
        raise NotImplementedError

    def contributions(self, axes: tuple[Axis, ...], unknown: str) -> Iterator[Contribution]:
        """What it adds to each rating table, given an axis for each of its sides.

        The table without axes is the base rate.
        """
        at_base, from_base, refused = self.along(axes[0], unknown)
        yield (), at_base, False
        yield axes, from_base, refused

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
