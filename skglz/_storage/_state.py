"""Turning a model into plain data and back.

The state names types by the tags of the table here, never by module, so the package's inside may
move. A tag's fields are part of the format: changing them needs a new version and a migration.
"""

from __future__ import annotations

import datetime
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn import model_selection

from skglz import constraints, distributions, terms
from skglz._design import _encoders
from skglz._design._arrow import Covariance
from skglz._design._layout import Layout
from skglz._design._splines import SplineBasis
from skglz._messages import SURROGATE, shortened
from skglz._storage._checksum import EXACT_BELOW
from skglz.distributions._links import Link, get_link

FORMAT_VERSION = 1
#: For each earlier version, the function that turns its state into the next version's.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

#: Dataclasses are stored by their fields, and other classes by their attributes.
_CLASSES: dict[str, type] = {
    "Layout": Layout,
    "SplineBasis": SplineBasis,
    "Covariance": Covariance,
    "FittedNumeric": _encoders.NumericEncoder,
    "FittedFactor": _encoders.FactorEncoder,
    "FittedBins": _encoders.BinsEncoder,
    "FittedSmooth": _encoders.SmoothEncoder,
    "FittedInteraction": _encoders.InteractionEncoder,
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
C = TypeVar("C", bound=type)


def stored(cls: C) -> C:
    """Make a class of a higher layer part of the format, under its present name."""
    _CLASSES[cls.__name__] = cls
    return cls


def upgrade(state: Any, version: Any) -> Any:
    """A state in the current format."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{version!r} is no format version of skglz.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model is stored in format {version}, which is newer than this skglz can read "
            f"({FORMAT_VERSION}). Upgrade skglz."
        )
    for step in range(version, FORMAT_VERSION):
        state = MIGRATIONS[step](state)
    return state


def encode(value: Any, for_json: bool) -> Any:
    """Plain data: None, booleans, numbers, text, lists, and dicts with a "type".

    For a pickle, arrays and objects that the format does not know stay as they are.
    """

    def plain(x: Any) -> Any:
        return encode(x, for_json)

    def tagged(tag: str, **parts: Any) -> dict[str, Any]:
        return {"type": tag, **{name: plain(part) for name, part in parts.items()}}

    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return tagged("float", text=repr(value))
    if for_json and (text := _protected(value)) is not None:
        return tagged(type(value).__name__, text=text)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [plain(x) for x in value]
    if type(value) in (tuple, range):
        return tagged("tuple", items=list(value))
    if type(value) is dict:
        return tagged("dict", keys=list(value), values=list(value.values()))
    if isinstance(value, Link):
        return tagged("Link", name=value.name)
    tag = next((tag for tag, cls in _CLASSES.items() if cls is type(value)), None)
    if tag is not None and (for_json or not type(value).__module__.startswith("sklearn")):
        return {"type": tag, "fields": encode_fields(value, for_json)}
    if not for_json and not _is_simple_pandas(value):
        return {"type": "object", "value": value}
    if isinstance(value, np.ndarray):
        described = tagged("array", dtype=value.dtype.str, shape=list(value.shape))
        return described | {"items": _items(value.ravel())}
    if (known := _describe(value)) is not None:
        return tagged(known[0], **known[1])
    if isinstance(value, distributions.Distribution) or hasattr(value, "_storable"):
        name = type(value).__qualname__
        return {"type": "custom", "name": name, "fields": encode_fields(value, for_json)}
    raise TypeError(
        f"A {type(value).__name__} cannot be stored as JSON. Replace it by plain data with "
        "set_params, or pickle the model."
    )


def _protected(value: Any) -> str | None:
    """As text, a value that jq or JavaScript would change: 1.0, -0.0, 2**64, half a character."""
    if type(value) is float and value.is_integer() and abs(value) < EXACT_BELOW:
        return repr(value)
    if type(value) is int and abs(value) >= EXACT_BELOW:
        return repr(value)
    if type(value) is str and SURROGATE.search(value):
        return value.encode(errors="surrogatepass").hex()
    return None


def _items(flat: np.ndarray) -> list[Any]:
    """An array's items for JSON. Its dtype tells floats from integers, so 1.0 is written as 1."""
    if flat.dtype.kind not in "biuf":
        return encode(list(flat) if flat.dtype.kind in "mM" else flat.tolist(), for_json=True)
    items, numbers = flat.tolist(), flat.astype(float)
    special = ~(np.abs(numbers) < EXACT_BELOW) | ((numbers == 0) & np.signbit(numbers))
    for i in np.flatnonzero(special):
        items[i] = encode(items[i], for_json=True)
    if flat.dtype.kind == "f":
        for i in np.flatnonzero(~special & (numbers == np.floor(numbers))):
            items[i] = int(items[i])
    return items


def _is_simple_pandas(value: Any) -> bool:
    """Whether to take this apart for a pickle too, as pandas' own pickles do not last."""
    ours = type(value).__module__.partition(".")[0] == "pandas"
    return ours and _describe(value) is not None


def _describe(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The tag and the parts of a value of another library."""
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
        return "Timestamp" if isinstance(value, datetime.date) else "Timedelta", {
            "text": str(value)
        }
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


def encode_fields(value: Any, for_json: bool) -> dict[str, Any]:
    """An object's fields or attributes by name."""
    if is_dataclass(value):
        named = {field.name: getattr(value, field.name) for field in fields(value)}
    else:
        named = value._storable() if for_json and hasattr(value, "_storable") else vars(value)
    return {name: encode(x, for_json) for name, x in named.items()}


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
    "Link": get_link,
    "array": _array,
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


def decode(data: Any, custom: Sequence[type] = ()) -> Any:
    """The inverse of ``encode``. It builds only the types of the tables here and ``custom``."""
    if isinstance(data, list):
        return [decode(x, custom) if isinstance(x, list | dict) else x for x in data]
    if not isinstance(data, dict):
        return data
    tag = data["type"]
    if tag == "object":
        return data["value"]
    if tag in _FROM_TEXT:
        return _FROM_TEXT[tag](data["text"])
    if tag in _BUILDERS:
        for part in ("items", "keys", "shape", "columns"):
            if not isinstance(data.get(part, []), list):
                raise ValueError(f"the {part} of a {tag} must be a list")
        return _BUILDERS[tag](**{k: decode(x, custom) for k, x in data.items() if k != "type"})
    if tag == "custom" and data["name"] not in (own := {c.__qualname__: c for c in custom}):
        name = shortened(str(data["name"]))
        raise MissingClassError(
            f"This model uses your own class {name}, and loading runs no code. Import the "
            f"class and pass it: skglz.load(path, custom=[{name}])."
        )
    if tag != "custom" and tag not in _CLASSES:
        raise ValueError(f"it has an unknown type, {tag!r}")
    cls = own[data["name"]] if tag == "custom" else _CLASSES[tag]
    if is_dataclass(cls):
        return cls(**{name: decode(x, custom) for name, x in data["fields"].items()})
    return decode_fields(object.__new__(cls), data["fields"], custom)


class MissingClassError(ValueError):
    """A stored model needs a class of the user's."""


def decode_fields(empty: Any, named: Mapping[str, Any], custom: Sequence[type] = ()) -> Any:
    """Fill an object with its attributes. A parameter newer than they are has its default."""
    parameters = inspect.signature(type(empty)).parameters.values()
    empty.__dict__.update({p.name: p.default for p in parameters if p.default is not p.empty})
    empty.__dict__.update({name: decode(x, custom) for name, x in named.items()})
    if hasattr(empty, "_restored"):
        empty._restored()
    return empty
