"""Whatever a user may pass as a parameter, a level or a label, as plain data and back.

Types are named by the tags of the tables here, never by module, so the package's inside may move.
"""

from __future__ import annotations

import datetime
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from decimal import Decimal
from typing import Any, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import model_selection

from skglz import constraints, distributions, terms
from skglz._messages import SURROGATE, shortened
from skglz._pickling import pickled_by_public_name
from skglz._schema import EXACT_BELOW

#: Dataclasses are stored by their fields, and other classes by their attributes.
_CLASSES: dict[str, type] = {
    **{name: getattr(module, name) for module in (terms, constraints) for name in module.__all__},
    **{
        name: cls
        for name in distributions.__all__
        if issubclass(cls := getattr(distributions, name), distributions.Distribution)
    },
    **{
        name: getattr(model_selection, name)
        for name in (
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
    },
}
#: These hold a class among their attributes, so they are stored by their arguments.
_REPEATED = (model_selection.RepeatedKFold, model_selection.RepeatedStratifiedKFold)
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "int": int,
    "str": lambda text: bytes.fromhex(text).decode(errors="surrogatepass"),
    "Decimal": Decimal,
    "date": datetime.date.fromisoformat,
    "Timestamp": pd.Timestamp,
    "Timedelta": pd.Timedelta,
}
_GENERATORS = {
    name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
}
_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}
C = TypeVar("C", bound=type)


def stored(cls: C) -> C:
    """Make a public class of a higher layer, such as a splitter, part of the format."""
    _CLASSES[cls.__name__] = cls
    return pickled_by_public_name(cls)


def tag_of(cls: type) -> dict[str, str]:
    """The keys by which a stored object names its class."""
    if _CLASSES.get(cls.__name__) is cls:
        return {"type": cls.__name__}
    return {"type": "custom", "name": cls.__qualname__}


@dataclass(frozen=True)
class Writer:
    """Makes plain data: None, booleans, numbers, text, lists, and dicts with a "type".

    For a pickle, arrays and objects that the format does not know stay as they are.
    """

    for_json: bool

    def value(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series([value]).iloc[0]
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return self._tagged("float", text=repr(value))
        if self.for_json and (text := _protected(value)) is not None:
            return self._tagged(type(value).__name__, text=text)
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list:
            return [self.value(x) for x in value]
        if type(value) in (tuple, range):
            return self._tagged("tuple", items=list(value))
        if type(value) is dict:
            return self._tagged("dict", keys=list(value), values=list(value.values()))
        return self.instance(value)

    def instance(self, value: Any) -> dict[str, Any]:
        """An object that is none of Python's own."""
        tag, library = tag_of(type(value)), type(value).__module__.partition(".")[0]
        if tag["type"] != "custom" and (self.for_json or library != "sklearn"):
            return self._with_fields(tag, value)
        # These are taken apart for a pickle too, as their own pickles do not last.
        fragile = library == "pandas" or type(value) in _SPARSE.values()
        if (self.for_json or fragile) and (known := _describe(value)) is not None:
            return self._tagged(known[0], **known[1])
        if not self.for_json:
            return {"type": "object", "value": value}
        if isinstance(value, np.ndarray):
            described = self._tagged("array", dtype=value.dtype.str, shape=list(value.shape))
            return described | {"items": self._items(value.ravel())}
        if isinstance(value, distributions.Distribution):
            return self._with_fields(tag, value)
        raise TypeError(
            f"A {type(value).__name__} cannot be stored as JSON. Replace it by plain data with "
            "set_params, or pickle the model."
        )

    def _tagged(self, tag: str, **parts: Any) -> dict[str, Any]:
        return {"type": tag, **{name: self.value(part) for name, part in parts.items()}}

    def _with_fields(self, tag: dict[str, str], value: Any) -> dict[str, Any]:
        names = [field.name for field in fields(value)] if is_dataclass(value) else vars(value)
        return {**tag, "fields": {name: self.value(getattr(value, name)) for name in names}}

    def _items(self, flat: np.ndarray) -> list[Any]:
        """An array's items. Its dtype tells floats from integers, so 1.0 is written as 1."""
        if flat.dtype.kind not in "biuf":
            return self.value(list(flat) if flat.dtype.kind in "mM" else flat.tolist())
        items, numbers = flat.tolist(), flat.astype(float)
        special = ~(np.abs(numbers) < EXACT_BELOW) | ((numbers == 0) & np.signbit(numbers))
        for i in np.flatnonzero(special):
            items[i] = self.value(items[i])
        if flat.dtype.kind == "f":
            for i in np.flatnonzero(~special & (numbers == np.floor(numbers))):
                items[i] = int(items[i])
        return items


def _protected(value: Any) -> str | None:
    """As text, a value that jq or JavaScript would change: 1.0, -0.0, 2**64, half a character."""
    if type(value) is float and value.is_integer() and abs(value) < EXACT_BELOW:
        return repr(value)
    if type(value) is int and abs(value) >= EXACT_BELOW:
        return repr(value)
    if type(value) is str and SURROGATE.search(value):
        return value.encode(errors="surrogatepass").hex()
    return None


def _describe(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The tag and the parts of a value of another library."""
    if type(value) in _SPARSE.values():
        arrays = {"entries": value.data, "indices": value.indices, "starts": value.indptr}
        return "sparse", {"format": value.format, "shape": list(value.shape), **arrays}
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, j].array for j in range(value.shape[1])]
        return "DataFrame", {"index": value.index, "names": value.columns, "columns": columns}
    if isinstance(value, pd.Series):
        return "Series", {"index": value.index, "name": value.name, "values": value.array}
    if isinstance(value, pd.MultiIndex):
        return "MultiIndex", {"items": list(value), "names": list(value.names)}
    if isinstance(value, pd.Index):
        return "Index", {"values": value.array, "name": value.name}
    if isinstance(value, pd.Categorical):
        return "Categorical", {
            "codes": value.codes,
            "levels": value.categories,
            "ordered": value.ordered,
        }
    if isinstance(value, pd.api.extensions.ExtensionArray):
        text = pd.api.types.infer_dtype(value) == "string"
        items = [None if x is pd.NA or x is pd.NaT else x for x in value]
        return "column", {"items": items, "dtype": None if text else str(value.dtype)}
    if isinstance(value, pd.Period):
        return "Period", {"ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return "Interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, datetime.datetime | datetime.timedelta):
        tag = "Timestamp" if isinstance(value, datetime.date) else "Timedelta"
        return tag, {"text": str(value)}
    if isinstance(value, datetime.date | Decimal):
        return "Decimal" if isinstance(value, Decimal) else "date", {"text": str(value)}
    if isinstance(value, np.random.Generator):
        return "Generator", {"state": value.bit_generator.state}
    if isinstance(value, np.random.RandomState):
        return "RandomState", {"state": value.get_state(legacy=False)}
    if type(value) in _REPEATED:
        repeats = {"n_repeats": value.n_repeats, "random_state": value.random_state}
        return type(value).__name__, value.cvargs | repeats
    table = nw.from_native(value, eager_only=True, pass_through=True)
    if isinstance(table, nw.DataFrame):
        return _describe(pd.DataFrame(table.to_dict(as_series=False)))
    return None


def _generator(state: Mapping[str, Any]) -> Any:
    bits = _GENERATORS[state["bit_generator"]]()
    bits.state = state
    # NumPy does not check these, and would read outside its buffers.
    if not (0 <= state["state"].get("pos", 0) <= 624 and 0 <= state.get("buffer_pos", 0) <= 4):
        raise ValueError("a random generator's position is out of range")
    return bits


def _array(dtype: str, shape: list[int], items: list[Any]) -> Any:
    kind, width = np.dtype(dtype).kind, np.dtype(dtype).itemsize
    if kind not in "biufUOmM" or not width:
        raise ValueError(f"unknown array type {dtype!r}")
    if math.prod(max(n, 1) for n in shape[:65]) > max(len(items), 2**17):
        raise ValueError(f"an array of {len(items):,} items has the shape {shape}")
    # Text is padded to one width, by which a small file could fill the memory.
    if kind == "U" and width * len(items) > 64 * sum(len(item) + 4 for item in items):
        dtype = "O"
    return np.fromiter(items, dtype=dtype, count=len(items)).reshape(shape)


def _sparse(format: str, shape: list[int], entries: Any, indices: Any, starts: Any) -> Any:
    matrix = _SPARSE[format]((entries, indices, starts), shape=tuple(shape))
    matrix.check_format()  # SciPy would read outside its buffers
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("the starts of a sparse array must not fall")
    return matrix


def _column(items: list[Any], dtype: str | None) -> pd.Series:
    if isinstance(known := pd.api.types.pandas_dtype(dtype), np.dtype) and known.kind in "SUV":
        raise ValueError(f"unknown column type {dtype!r}")
    return pd.Series(items, dtype=dtype)


def _multi_index(items: list[tuple[Any, ...]], names: list[Any]) -> pd.MultiIndex:
    if any(len(item) != len(names) for item in items):
        raise ValueError("the labels of an index differ in length")
    return pd.MultiIndex.from_tuples(items, names=names)


def _frame(index: Any, names: Any, columns: list[Any]) -> pd.DataFrame:
    parts = {j: column.set_axis(index) for j, column in enumerate(map(pd.Series, columns))}
    return pd.DataFrame(parts, index).set_axis(names, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "array": _array,
    "sparse": _sparse,
    "column": _column,
    "Categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "Index": lambda values, name: pd.Index(values).rename(name),
    "MultiIndex": _multi_index,
    "Series": lambda index, name, values: pd.Series(values).set_axis(index).rename(name),
    "DataFrame": _frame,
    "Period": pd.Period,
    "Interval": pd.Interval,
    "Generator": lambda state: np.random.Generator(_generator(state)),
    "RandomState": lambda state: np.random.RandomState(_generator(state)),
    **{cls.__name__: cls for cls in _REPEATED},
}


class MissingClassError(ValueError):
    """A stored model needs a class of the user's."""


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The default arguments, which a stored object takes for parameters that are newer than it."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


@dataclass(frozen=True)
class Reader:
    """The inverse of `Writer`. It builds only the types of the tables here and ``custom``."""

    custom: Sequence[type] = ()

    def value(self, data: Any) -> Any:
        if isinstance(data, list):
            return [self.value(x) if isinstance(x, list | dict) else x for x in data]
        if not isinstance(data, dict):
            return data
        tag = data["type"]
        if tag == "object":
            return data["value"]
        if tag in _FROM_TEXT:
            return _FROM_TEXT[tag](data["text"])
        if tag not in _BUILDERS:
            return self.instance(data)
        for part in ("items", "keys", "shape", "columns"):
            if not isinstance(data.get(part, []), list):
                raise ValueError(f"the {part} of a {tag} must be a list")
        return _BUILDERS[tag](**self.named({k: x for k, x in data.items() if k != "type"}))

    def named(self, data: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.value(x) for name, x in data.items()}

    def instance(self, data: dict[str, Any]) -> Any:
        """An object that is stored under the name of its class."""
        cls, named = self.class_of(data), self.named(data["fields"])
        if is_dataclass(cls):
            return cls(**named)
        out: Any = object.__new__(cls)
        vars(out).update(defaults_of(cls) | named)
        return out

    def class_of(self, data: dict[str, Any]) -> type:
        if (tag := data["type"]) in _CLASSES:
            return _CLASSES[tag]
        if tag != "custom":
            raise ValueError(f"it has an unknown type, {tag!r}")
        if data["name"] not in (own := {cls.__qualname__: cls for cls in self.custom}):
            name = shortened(str(data["name"]))
            raise MissingClassError(
                f"This model uses your own class {name}, and loading runs no code. Import the "
                f"class and pass it: skglz.load(path, custom=[{name}])."
            )
        return own[data["name"]]
