"""Whatever a user may pass as a parameter, a level or a label, as plain data and back.

*Plain data* are what JSON can hold: None, booleans, numbers, text, lists and dicts. Any other value
becomes a dict whose key "type" holds a *tag*, such as "tuple", "Series" or "Bins". A tag never
names a module, so the package's files may move, and reading never imports anything.
"""

from __future__ import annotations

import datetime
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from decimal import Decimal
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn import model_selection

from skglz import constraints, distributions, terms
from skglz._pickling import pickled_by_public_name
from skglz._schema import EXACT_BELOW
from skglz._storage._foreign import BUILDERS, SPARSE_CLASSES, take_apart
from skglz._text import SURROGATE, shortened

C = TypeVar("C", bound=type)

#: The splitters of scikit-learn that are stored by their attributes.
_SPLITTER_NAMES = (
    "KFold",
    "GroupKFold",
    "StratifiedKFold",
    "StratifiedGroupKFold",
    "ShuffleSplit",
    "GroupShuffleSplit",
    "StratifiedShuffleSplit",
    "TimeSeriesSplit",
    "PredefinedSplit",
    "LeaveOneOut",
    "LeaveOneGroupOut",
    "LeavePOut",
    "LeavePGroupsOut",
)


def _public_classes() -> dict[str, type]:
    """All term descriptions, constraints, distributions and splitters, by name."""
    classes = {}
    for module in (terms, constraints):
        for name in module.__all__:
            classes[name] = getattr(module, name)
    for name in distributions.__all__:
        cls = getattr(distributions, name)
        if issubclass(cls, distributions.Distribution):
            classes[name] = cls
    for name in _SPLITTER_NAMES:
        classes[name] = getattr(model_selection, name)
    return classes


#: The classes whose name is their tag; `stored` adds more. A dataclass is stored by its fields,
#: and another class by its attributes.
_CLASSES = _public_classes()
#: For each tag whose value is stored as "text", the function that reads that text.
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "int": int,
    "str": lambda text: bytes.fromhex(text).decode(errors="surrogatepass"),
    "Decimal": Decimal,
    "date": datetime.date.fromisoformat,
    "Timestamp": pd.Timestamp,
    "Timedelta": pd.Timedelta,
}


def stored(cls: C) -> C:
    """Decorate a public class of a higher layer, such as a splitter, so that it can be stored."""
    _CLASSES[cls.__name__] = cls
    return pickled_by_public_name(cls)


def tag_of(cls: type) -> dict[str, str]:
    """The keys by which a stored object names its class. A user's class has the tag "custom"."""
    if _CLASSES.get(cls.__name__) is cls:
        return {"type": cls.__name__}
    return {"type": "custom", "name": cls.__qualname__}


def _as_safe_text(value: Any) -> str | None:
    """The text that stands for a value which jq or JavaScript would change; None for any other.

    Those programs write 1.0 as 1 and -0.0 as 0, round long integers, and replace a lone surrogate.
    """
    if type(value) is float and value.is_integer() and abs(value) < EXACT_BELOW:
        return repr(value)
    if type(value) is int and abs(value) >= EXACT_BELOW:
        return repr(value)
    if type(value) is str and SURROGATE.search(value):
        return value.encode(errors="surrogatepass").hex()
    return None


@dataclass(frozen=True)
class Writer:
    """Turns values into plain data.

    Unless it writes ``for_json``, it writes for a pickle. Arrays, and objects that the format does
    not know, then stay as they are, under the tag "object".
    """

    for_json: bool

    def value(self, value: Any) -> Any:
        """Write any value."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series([value]).iloc[0]  # a Timestamp or a Timedelta
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return self._tagged("float", text=repr(value))
        if self.for_json:
            text = _as_safe_text(value)
            if text is not None:
                return self._tagged(type(value).__name__, text=text)
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list:
            return [self.value(item) for item in value]
        if type(value) in (tuple, range):
            return self._tagged("tuple", items=list(value))
        if type(value) is dict:
            return self._tagged("dict", keys=list(value), values=list(value.values()))
        return self.instance(value)

    def instance(self, value: Any) -> dict[str, Any]:
        """Write an object whose type is not built into Python."""
        tag = tag_of(type(value))
        library = type(value).__module__.partition(".")[0]
        is_known_class = tag["type"] != "custom"
        if is_known_class and (self.for_json or library != "sklearn"):
            return self._with_fields(tag, value)

        # These are taken apart for a pickle too, as their own pickles may not load in a later
        # version of their library.
        has_fragile_pickle = library == "pandas" or type(value) in SPARSE_CLASSES.values()
        if self.for_json or has_fragile_pickle:
            tagged_parts = take_apart(value)
            if tagged_parts is not None:
                foreign_tag, parts = tagged_parts
                return self._tagged(foreign_tag, **parts)
        if not self.for_json:
            return {"type": "object", "value": value}

        if isinstance(value, np.ndarray):
            header = self._tagged("array", dtype=value.dtype.str, shape=list(value.shape))
            return header | {"items": self._array_items(value.ravel())}
        if isinstance(value, distributions.Distribution):  # a user's own
            return self._with_fields(tag, value)
        raise TypeError(
            f"A {type(value).__name__} cannot be stored as JSON. Replace it by plain data with "
            "set_params, or pickle the model."
        )

    def _tagged(self, tag: str, **parts: Any) -> dict[str, Any]:
        """A dict with the tag, and with each part written as a value."""
        return {"type": tag, **{name: self.value(part) for name, part in parts.items()}}

    def _with_fields(self, tag: dict[str, str], value: Any) -> dict[str, Any]:
        """Write a dataclass by its fields, or another object by its attributes."""
        names = [field.name for field in fields(value)] if is_dataclass(value) else vars(value)
        return {**tag, "fields": {name: self.value(getattr(value, name)) for name in names}}

    def _array_items(self, flat: np.ndarray) -> list[Any]:
        """Write a flat array's items. Its dtype tells floats from integers, so 1.0 becomes 1."""
        if flat.dtype.kind in "mM":  # `tolist` would turn some dates into integers
            return self.value(list(flat))
        if flat.dtype.kind not in "biuf":
            return self.value(flat.tolist())

        items = flat.tolist()
        numbers = flat.astype(float)
        is_huge_or_nan = ~(np.abs(numbers) < EXACT_BELOW)
        is_negative_zero = (numbers == 0) & np.signbit(numbers)
        may_need_tag = is_huge_or_nan | is_negative_zero
        for i in np.flatnonzero(may_need_tag):
            items[i] = self.value(items[i])
        if flat.dtype.kind == "f":
            for i in np.flatnonzero(~may_need_tag & (numbers == np.floor(numbers))):
                items[i] = int(items[i])
        return items


class MissingClassError(ValueError):
    """A stored model needs a class of the user's, which was not passed to `load`."""


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The default arguments, which a stored object takes for parameters that are newer than it."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty
    }


@dataclass(frozen=True)
class Reader:
    """Turns plain data back into values. It builds only types with a tag, and ``custom`` ones."""

    #: The user's own classes.
    custom: Sequence[type] = ()

    def value(self, data: Any) -> Any:
        """Read any value."""
        if isinstance(data, list):
            # An array's items are many, and for a number the call would change nothing.
            return [self.value(item) if isinstance(item, list | dict) else item for item in data]
        if not isinstance(data, dict):
            return data
        tag = data["type"]
        if tag == "object":
            return data["value"]
        if tag in _FROM_TEXT:
            return _FROM_TEXT[tag](data["text"])
        if tag not in BUILDERS:
            return self.instance(data)
        for name in ("items", "keys", "shape", "columns"):
            if not isinstance(data.get(name, []), list):
                raise ValueError(f"the {name} of a {tag} must be a list")
        parts = {name: part for name, part in data.items() if name != "type"}
        return BUILDERS[tag](**self.named(parts))

    def named(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Read each value of a dict."""
        return {name: self.value(item) for name, item in data.items()}

    def instance(self, data: dict[str, Any]) -> Any:
        """Read an object that is stored under the name of its class."""
        cls = self.class_of(data)
        members = self.named(data["fields"])
        if is_dataclass(cls):
            return cls(**members)
        instance: Any = object.__new__(cls)
        vars(instance).update(defaults_of(cls) | members)
        return instance

    def class_of(self, data: dict[str, Any]) -> type:
        """The class that a stored object names; the inverse of `tag_of`."""
        tag = data["type"]
        if tag in _CLASSES:
            return _CLASSES[tag]
        if tag != "custom":
            raise ValueError(f"it has an unknown type, {tag!r}")
        custom_by_name = {cls.__qualname__: cls for cls in self.custom}
        if data["name"] not in custom_by_name:
            name = shortened(str(data["name"]))
            raise MissingClassError(
                f"This model uses your own class {name}, and loading runs no code. Import the "
                f"class and pass it: skglz.load(path, custom=[{name}])."
            )
        return custom_by_name[data["name"]]
