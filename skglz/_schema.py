"""The types in which the schema of stored models is written.

A type writes a value as plain data (what JSON can hold) and reads it back. Reading refuses data
that do not fit. The argument ``where`` is always the path to the value, such as
"estimator.model.coef", which an error message quotes. A number gets the type that the schema gives
it, whether the file spells it 1 or 1.0.

A *record* is a group of named fields, which the code holds as the members of a dataclass or a dict.
Each kind of term declares its own record, and `skglz._storage._records` has those of models.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from skglz._messages import first_few

#: A record's values by their stored names.
Fields = dict[str, Any]
#: Every record by its name, as docs/storage.md lists them.
RECORDS: dict[str, Record] = {}
#: Whole numbers from here on do not survive a program that reads all numbers as floats.
EXACT_BELOW = 2**53
#: Stands for the default of a field that has none, and so must be in the file.
_REQUIRED: Any = object()


class ValueCodec(Protocol):
    """Writes, or reads, a value of any type, such as an array, a date or a user's parameter."""

    def value(self, value: Any, /) -> Any: ...


def require(holds: Any, where: str, rule: str) -> None:
    """Raise the ValueError "<where> must <rule>" unless the condition holds."""
    if not holds:
        raise ValueError(f"{where} must {rule}")


def require_shape(where: str, array: Any, *shape: int) -> None:
    require(array.shape == shape, where, f"have the shape {shape}, not {array.shape}")


def require_length(where: str, items: Sized, length: int) -> None:
    require(len(items) == length, where, f"have the length {length}, not {len(items)}")


def require_indices(where: str, indices: Any, length: int) -> None:
    """Refuse an array of integers unless all are valid indices into a list of this length."""
    is_valid = (indices >= 0) & (indices < length)
    require(is_valid.all(), where, f"lie between 0 and {length - 1}")


class Type:
    """The type that takes any value, which is stored with a tag. Subclasses are stricter."""

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        """Turn a value into plain data."""
        return writer.value(value)

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        """Turn plain data back into a value, or raise a ValueError if they do not fit."""
        return reader.value(data)


def _is_exact_integer(number: float) -> bool:
    """Whether a float can be written as an integer, and any JSON reader gets it back unchanged."""
    return number.is_integer() and abs(number) < EXACT_BELOW and repr(number) != "-0.0"


@dataclass(frozen=True)
class _Scalar(Type):
    """A single float, int, bool or str. ``description`` names that type in an error message."""

    cls: type
    description: str

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        value = self.cls(value)
        if self.cls is float and _is_exact_integer(value):
            # The schema says that it is a float, so the file needs no tag to say so.
            return int(value)
        return writer.value(value)

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        value = reader.value(data)
        allowed = (int, float) if self.cls is float else (self.cls,)
        require(type(value) in allowed, where, f"be {self.description}")
        return self.cls(value)


#: Any value that can be stored, such as a column's name or a level.
VALUE = Type()
#: The types of fields that hold a single value, each with its description for error messages.
FLOAT = _Scalar(float, "a number")
INTEGER = _Scalar(int, "a whole number")
FLAG = _Scalar(bool, "true or false")
TEXT = _Scalar(str, "text")


@dataclass(frozen=True)
class ArrayOf(Type):
    """A NumPy array of floats, integers or booleans or, if allowed, a sparse array of SciPy."""

    dtype: type
    ndim: int = 1
    may_be_sparse: bool = False

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        if not sparse.issparse(value):
            value = np.asarray(value, self.dtype)
        elif not isinstance(value, sparse.csc_array):
            value = sparse.csr_array(value)
        self._check(value, where)
        return writer.value(value)

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        value = reader.value(data)
        self._check(value, where)
        return value

    def _check(self, value: Any, where: str) -> None:
        """Refuse all but an array with these dimensions and this kind of dtype, of any width."""
        rule = f"be a {self.ndim}-dimensional array of {self.dtype.__name__}"
        is_array = isinstance(value, np.ndarray) or (self.may_be_sparse and sparse.issparse(value))
        require(is_array, where, rule)
        require(value.ndim == self.ndim, where, rule)
        require(value.dtype.kind == np.dtype(self.dtype).kind, where, rule)


#: The types of fields that hold an array of floats, of one dimension and of two.
VECTOR = ArrayOf(float)
MATRIX = ArrayOf(float, ndim=2)
#: A vector of integers. That they lie in range is left to the record's check.
INDICES = ArrayOf(int)


@dataclass(frozen=True)
class Maybe(Type):
    """A value of the type ``item``, or None."""

    item: Type

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        return None if value is None else self.item.write(value, writer, where)

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        return None if data is None else self.item.read(data, reader, where)


@dataclass(frozen=True)
class ListOf(Type):
    """Values of the type ``item``, which are read back as a ``container``: a list or a tuple."""

    item: Type
    container: type = list

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        return [self.item.write(entry, writer, f"{where}[{i}]") for i, entry in enumerate(value)]

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        require(isinstance(data, list), where, "be a list")
        entries = [self.item.read(entry, reader, f"{where}[{i}]") for i, entry in enumerate(data)]
        return self.container(entries)


@dataclass(frozen=True)
class MapOf(Type):
    """A dict as a list of pairs, which keeps its order where a program sorts an object's keys."""

    item: Type

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        return [
            [writer.value(key), self.item.write(entry, writer, f"{where}.{key}")]
            for key, entry in value.items()
        ]

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        require(isinstance(data, list), where, "be a list of pairs")
        for pair in data:
            require(type(pair) is list and len(pair) == 2, where, "be a list of pairs")
        return {
            reader.value(key): self.item.read(entry, reader, f"{where}.{key}")
            for key, entry in data
        }


@dataclass(frozen=True)
class ObjectOf(Type):
    """A dict as a JSON object: its keys are text, and their order means nothing."""

    item: Type

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        return {
            key: self.item.write(entry, writer, f"{where}.{key}") for key, entry in value.items()
        }

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        require(isinstance(data, dict), where, "be an object")
        return {key: self.item.read(entry, reader, f"{where}.{key}") for key, entry in data.items()}


@dataclass(frozen=True)
class Converted(Type):
    """An object that is stored as a value of another type, such as a link by its name."""

    stored: Type
    to_stored: Callable[[Any], Any]
    from_stored: Callable[[Any], Any]

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        return self.stored.write(self.to_stored(value), writer, where)

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        return self.from_stored(self.stored.read(data, reader, where))


@dataclass(frozen=True)
class Field:
    """A field of a record, for where its type alone does not say enough.

    A field with a ``default`` may be missing, as it is from files that are older than the field.
    ``member`` is its name in the code, if that differs from the stored name.
    """

    type: Type
    default: Any = _REQUIRED
    member: str | None = None


def members_of(value: Any) -> dict[str, Any]:
    """A dataclass's arguments by name. A dict is returned as it is."""
    if isinstance(value, dict):
        return value
    names = [field.name for field in dataclasses.fields(value) if field.init]
    return {name: getattr(value, name) for name in names}


class Record(Type):
    """Named fields, which the code holds as the members of a dataclass or a dict.

    Parameters
    ----------
    name : str
        The record's name in docs/storage.md and, in a `OneOf`, in the file.
    cls : type
        The dataclass, or ``dict``.
    fields : dict
        Each field's type by its stored name, in the order in which they are written.
    extends : Record, optional
        A record whose fields and checks come first.
    check : callable, optional
        Gets the values by their stored names, and raises a ValueError if they do not go together.
    held : tuple of str
        Members that are not written, because the estimator's attributes hold them. They are read
        as None.
    to_members, from_members : callable, optional
        Take an object apart into a dict of members, and put it together again. They are needed
        only where the dataclass's members and the fields do not match one to one.
    """

    def __init__(
        self,
        name: str,
        cls: type,
        fields: Mapping[str, Type | Field],
        *,
        extends: Record | None = None,
        check: Callable[[Fields], None] | None = None,
        held: tuple[str, ...] = (),
        to_members: Callable[[Any], dict[str, Any]] = members_of,
        from_members: Callable[..., Any] | None = None,
    ) -> None:
        self.name = name
        self.cls = cls
        self.held = held
        self._to_members = to_members
        self._from_members = from_members or cls

        #: The fields that it adds to those of the record that it extends.
        self.added_fields: dict[str, Field] = {
            key: field if isinstance(field, Field) else Field(field)
            for key, field in fields.items()
        }
        self.fields: dict[str, Field] = {}
        self.checks: list[Callable[[Fields], None]] = []
        if extends is not None:
            self.fields |= extends.fields
            self.checks += extends.checks
        self.fields |= self.added_fields
        if check is not None:
            self.checks.append(check)
        self._member_names = {key: field.member or key for key, field in self.fields.items()}
        RECORDS[name] = self

    def _check(self, values: Fields, where: str) -> None:
        """Run all checks, and put the record's path before the field that an error names."""
        try:
            for check in self.checks:
                check(values)
        except ValueError as error:
            raise ValueError(f"{where}.{error}") from None

    def build(self, values: Fields, where: str | None = None) -> Any:
        """Make the object from values by their stored names. Absent fields take their defaults."""
        where = where or self.name
        defaults = {key: field.default for key, field in self.fields.items()}
        values = defaults | values
        missing = [key for key, value in values.items() if value is _REQUIRED]
        if missing:
            raise ValueError(f"{where} lacks {first_few(missing)}")
        self._check(values, where)
        members = {self._member_names[key]: value for key, value in values.items()}
        return self._from_members(**members, **dict.fromkeys(self.held))

    def values(self, value: Any) -> Fields:
        """Take an object apart into its values by their stored names; the inverse of `build`."""
        members = self._to_members(value)
        lost = members.keys() - {*self._member_names.values(), *self.held}
        if lost:
            raise NotImplementedError(f"The stored {self.name!r} has no field for {sorted(lost)}.")
        return {key: members[name] for key, name in self._member_names.items()}

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        values = self.values(value)
        self._check(values, where)
        return {
            key: self.fields[key].type.write(entry, writer, f"{where}.{key}")
            for key, entry in values.items()
        }

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        require(isinstance(data, dict), where, "be an object")
        unknown = sorted(data.keys() - self.fields.keys())
        if unknown:
            raise ValueError(
                f"{where} has the unknown fields {first_few(unknown)}, perhaps of a newer skglz"
            )
        values = {
            key: self.fields[key].type.read(entry, reader, f"{where}.{key}")
            for key, entry in data.items()
        }
        return self.build(values, where)


class OneOf(Type):
    """One of several records. The name of the record is stored under the key "kind"."""

    def __init__(self) -> None:
        self.kinds: dict[str, Record] = {}

    def add(
        self, kind: str, cls: type, fields: Mapping[str, Type | Field], **options: Any
    ) -> Record:
        """Make a record, and allow it here. The arguments are those of `Record`."""
        self.kinds[kind] = Record(kind, cls, fields, **options)
        return self.kinds[kind]

    def record_of(self, value: Any) -> Record:
        """The record of exactly this object's class."""
        for record in self.kinds.values():
            if type(value) is record.cls:
                return record
        raise NotImplementedError(f"The stored format has no record for a {type(value).__name__}.")

    def write(self, value: Any, writer: ValueCodec, where: str) -> Any:
        record = self.record_of(value)
        return {"kind": record.name} | record.write(value, writer, where)

    def read(self, data: Any, reader: ValueCodec, where: str) -> Any:
        kind: Any = data.get("kind") if isinstance(data, dict) else None
        known_kinds = list(self.kinds)  # A damaged file's kind may not be hashable.
        require(kind in known_kinds, f"{where}.kind", f"be one of {known_kinds}")
        record = self.kinds[kind]
        if "kind" not in record.fields:
            data = {key: entry for key, entry in data.items() if key != "kind"}
        return record.read(data, reader, where)
