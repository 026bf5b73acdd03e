"""The types in which the schema is written.

A type writes a value as plain data and reads it back. Reading refuses what does not fit, and names
the place by ``where``. A number's type is the schema's, however the file spells it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skglz._messages import first_few
from skglz._storage._checksum import EXACT_BELOW
from skglz._storage._values import Reader, Writer

#: A record's values by their stored names.
Fields = dict[str, Any]
#: Every record by its name, as docs/storage.md lists them.
RECORDS: dict[str, Record] = {}
_REQUIRED: Any = object()


def require(holds: Any, where: str, rule: str) -> None:
    if not holds:
        raise ValueError(f"{where} must {rule}")


def require_shape(where: str, array: Any, *shape: int) -> None:
    require(array.shape == shape, where, f"have the shape {shape}, not {array.shape}")


def require_length(where: str, items: Sized, length: int) -> None:
    require(len(items) == length, where, f"have the length {length}, not {len(items)}")


class Type:
    """Any value: it carries its own type. The subclasses ask for more."""

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return writer.value(value)

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        return reader.value(data)


@dataclass(frozen=True)
class _Scalar(Type):
    cls: type
    description: str

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        value = self.cls(value)
        whole = self.cls is float and value.is_integer() and abs(value) < EXACT_BELOW
        return int(value) if whole and repr(value) != "-0.0" else writer.value(value)

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        value = reader.value(data)
        allowed = (int, float) if self.cls is float else (self.cls,)
        require(type(value) in allowed, where, f"be {self.description}")
        return self.cls(value)


VALUE = Type()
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

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        if not sparse.issparse(value):
            value = np.asarray(value, self.dtype)
        elif not isinstance(value, sparse.csc_array):
            value = sparse.csr_array(value)
        return writer.value(self._checked(value, where))

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        return self._checked(reader.value(data), where)

    def _checked(self, value: Any, where: str) -> Any:
        known = isinstance(value, np.ndarray) or (self.may_be_sparse and sparse.issparse(value))
        fits = known and (value.ndim, value.dtype.kind) == (self.ndim, np.dtype(self.dtype).kind)
        require(fits, where, f"be a {self.ndim}-dimensional array of {self.dtype.__name__}")
        return value


VECTOR, MATRIX = ArrayOf(float), ArrayOf(float, 2)


@dataclass(frozen=True)
class Maybe(Type):
    """A value of that type, or None."""

    item: Type

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return None if value is None else self.item.write(value, writer, where)

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        return None if data is None else self.item.read(data, reader, where)


@dataclass(frozen=True)
class ListOf(Type):
    item: Type
    container: type = list

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return [self.item.write(x, writer, f"{where}[{i}]") for i, x in enumerate(value)]

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        require(isinstance(data, list), where, "be a list")
        return self.container(
            self.item.read(x, reader, f"{where}[{i}]") for i, x in enumerate(data)
        )


@dataclass(frozen=True)
class MapOf(Type):
    """A dict as a list of pairs, which keeps its order where a program sorts an object's keys."""

    item: Type

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return [
            [writer.value(key), self.item.write(x, writer, f"{where}.{key}")]
            for key, x in value.items()
        ]

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        pairs = isinstance(data, list) and all(type(x) is list and len(x) == 2 for x in data)
        require(pairs, where, "be a list of pairs")
        return {reader.value(key): self.item.read(x, reader, f"{where}.{key}") for key, x in data}


@dataclass(frozen=True)
class ObjectOf(Type):
    """A dict whose keys are names and whose order means nothing."""

    item: Type

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return {key: self.item.write(x, writer, f"{where}.{key}") for key, x in value.items()}

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        require(isinstance(data, dict), where, "be an object")
        return {key: self.item.read(x, reader, f"{where}.{key}") for key, x in data.items()}


@dataclass(frozen=True)
class Converted(Type):
    """An object that is stored as something else."""

    stored: Type
    to_stored: Callable[[Any], Any]
    from_stored: Callable[[Any], Any]

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        return self.stored.write(self.to_stored(value), writer, where)

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        return self.from_stored(self.stored.read(data, reader, where))


@dataclass(frozen=True)
class Field:
    """A type with more to say.

    A field with a ``default`` may be missing, as it is from files that are older than it.
    ``member`` is its name in the code, if that is not the stored one.
    """

    type: Type
    default: Any = _REQUIRED
    member: str | None = None


class Record(Type):
    """Named fields, which the code holds as a dataclass or a dict.

    ``check`` gets the values by their stored names, and refuses those that do not go together.
    The members in ``held`` are not written, because the estimator's attributes hold them.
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
    ) -> None:
        self.name, self.cls, self.held = name, cls, held
        self.own = {key: x if isinstance(x, Field) else Field(x) for key, x in fields.items()}
        self.fields: dict[str, Field] = (extends.fields if extends else {}) | self.own
        self.checks: list[Callable[[Fields], None]] = list(extends.checks if extends else [])
        self.checks += [check] if check else []
        self._members = {key: field.member or key for key, field in self.fields.items()}
        RECORDS[name] = self

    def _check(self, values: Fields, where: str) -> None:
        try:
            for check in self.checks:
                check(values)
        except ValueError as error:
            raise ValueError(f"{where}.{error}") from None

    def build(self, values: Fields, where: str | None = None) -> Any:
        """The object with these values, and the defaults of any others."""
        where = where or self.name
        values = {key: field.default for key, field in self.fields.items()} | values
        if missing := [key for key, x in values.items() if x is _REQUIRED]:
            raise ValueError(f"{where} lacks {first_few(missing)}")
        self._check(values, where)
        members = {self._members[key]: x for key, x in values.items()}
        return self.cls(**members, **dict.fromkeys(self.held))

    def values(self, value: Any) -> Fields:
        """The inverse of `build`."""
        if not isinstance(value, dict):
            value = {x.name: getattr(value, x.name) for x in dataclasses.fields(value) if x.init}
        if lost := value.keys() - {*self._members.values(), *self.held}:
            raise NotImplementedError(f"The stored {self.name!r} has no field for {sorted(lost)}.")
        return {key: value[member] for key, member in self._members.items()}

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        self._check(values := self.values(value), where)
        return {k: self.fields[k].type.write(x, writer, f"{where}.{k}") for k, x in values.items()}

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        require(isinstance(data, dict), where, "be an object")
        if unknown := sorted(data.keys() - self.fields.keys()):
            raise ValueError(
                f"{where} has the unknown fields {first_few(unknown)}, perhaps of a newer skglz"
            )
        values = {k: self.fields[k].type.read(x, reader, f"{where}.{k}") for k, x in data.items()}
        return self.build(values, where)


class OneOf(Type):
    """One of several records, whose name is stored as its "kind"."""

    def __init__(self) -> None:
        self.kinds: dict[str, Record] = {}

    def add(self, kind: str, cls: type, fields: Mapping[str, Type | Field], **more: Any) -> Record:
        """A further kind; the arguments are those of `Record`."""
        self.kinds[kind] = Record(kind, cls, fields, **more)
        return self.kinds[kind]

    def record_of(self, value: Any) -> Record:
        for kind, record in self.kinds.items():
            if value["kind"] == kind if isinstance(value, dict) else type(value) is record.cls:
                return record
        name = value["kind"] if isinstance(value, dict) else type(value).__name__
        raise NotImplementedError(f"The stored format has no record for a {name}.")

    def write(self, value: Any, writer: Writer, where: str) -> Any:
        record = self.record_of(value)
        return {"kind": record.name} | record.write(value, writer, where)

    def read(self, data: Any, reader: Reader, where: str) -> Any:
        kind = data.get("kind") if isinstance(data, dict) else None
        require(kind in list(self.kinds), f"{where}.kind", f"be one of {list(self.kinds)}")
        record = self.kinds[kind or ""]
        own = {key: x for key, x in data.items() if key != "kind" or key in record.fields}
        return record.read(own, reader, where)
