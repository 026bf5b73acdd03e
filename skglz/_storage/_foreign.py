"""Objects of NumPy, SciPy, pandas and other libraries, taken apart for storing and built again.

Such an object is stored as a *tag*, which names its type, and its *parts* by name. The parts come
from a file that may be damaged or hostile, so a builder checks what the library itself does not.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import model_selection

#: The sparse arrays that can be stored, by the name of their format.
SPARSE_CLASSES = {"csr": sparse.csr_array, "csc": sparse.csc_array}
#: These splitters hold a class among their attributes, so they are stored by their arguments.
_REPEATED_SPLITTERS = (model_selection.RepeatedKFold, model_selection.RepeatedStratifiedKFold)
#: NumPy's bit generators, by the name that their state has for them.
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
}
#: The number of words in the state of MT19937, into which its "pos" points.
_MT19937_WORDS = 624
#: The number of words in the buffer of Philox, into which its "buffer_pos" points.
_PHILOX_WORDS = 4
#: NumPy allows at most this many dimensions, and itself refuses a longer shape.
_MAX_DIMENSIONS = 64
#: An array without items may have a shape such as (n, 0). Its other lengths may multiply to this
#: much at most, so that a small file cannot ask for a vast array.
_MAX_SIZE_WITHOUT_ITEMS = 2**17
#: An array of text is padded to one width. If that takes over this many bytes for each character
#: in the file, it becomes an array of objects, so that a small file cannot fill the memory.
_MAX_BYTES_PER_CHARACTER = 64
#: In that count, each item has this many characters besides its text.
_CHARACTERS_PER_ITEM = 4

#: An object's tag, and its parts by name.
TaggedParts = tuple[str, dict[str, Any]]


def take_apart(value: Any) -> TaggedParts | None:
    """The tag and the parts of an object of another library; None if the format has no tag for it.

    A dense NumPy array is not among them, because the writer spells out its items itself.
    """
    if type(value) in SPARSE_CLASSES.values():
        return "sparse", {
            "format": value.format,
            "shape": list(value.shape),
            "entries": value.data,
            "indices": value.indices,
            "starts": value.indptr,
        }
    parts = _pandas_parts(value)
    if parts is not None:
        return parts
    if isinstance(value, datetime.datetime):
        return "Timestamp", {"text": str(value)}
    if isinstance(value, datetime.timedelta):
        return "Timedelta", {"text": str(value)}
    if isinstance(value, datetime.date):
        return "date", {"text": str(value)}
    if isinstance(value, Decimal):
        return "Decimal", {"text": str(value)}
    if isinstance(value, np.random.Generator):
        return "Generator", {"state": value.bit_generator.state}
    if isinstance(value, np.random.RandomState):
        return "RandomState", {"state": value.get_state(legacy=False)}
    if type(value) in _REPEATED_SPLITTERS:
        repeats = {"n_repeats": value.n_repeats, "random_state": value.random_state}
        return type(value).__name__, value.cvargs | repeats

    # A table of another library, such as polars, is stored as one of pandas.
    table = nw.from_native(value, eager_only=True, pass_through=True)
    if isinstance(table, nw.DataFrame):
        return _pandas_parts(pd.DataFrame(table.to_dict(as_series=False)))
    return None


def _pandas_parts(value: Any) -> TaggedParts | None:
    """The tag and the parts of a container, period or interval of pandas; else None."""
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
        items = [None if item is pd.NA or item is pd.NaT else item for item in value]
        # Text gets no dtype, and so is read as whatever the installed pandas uses for it.
        is_text = pd.api.types.infer_dtype(value) == "string"
        return "column", {"items": items, "dtype": None if is_text else str(value.dtype)}
    if isinstance(value, pd.Period):
        return "Period", {"ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return "Interval", {"left": value.left, "right": value.right, "closed": value.closed}
    return None


def _build_bit_generator(state: Mapping[str, Any]) -> Any:
    """Build a NumPy bit generator from its stored ``state``, which also names its class."""
    bit_generator = _BIT_GENERATORS[state["bit_generator"]]()
    bit_generator.state = state
    # NumPy does not check these, and would read outside its buffers.
    position = state["state"].get("pos", 0)
    buffer_position = state.get("buffer_pos", 0)
    if not (0 <= position <= _MT19937_WORDS and 0 <= buffer_position <= _PHILOX_WORDS):
        raise ValueError("a random generator's position is out of range")
    return bit_generator


def _build_array(dtype: str, shape: list[int], items: list[Any]) -> Any:
    """Build a NumPy array from its items, row by row."""
    kind = np.dtype(dtype).kind
    item_bytes = np.dtype(dtype).itemsize
    if kind not in "biufUOmM" or not item_bytes:
        raise ValueError(f"unknown array type {dtype!r}")
    size = math.prod(max(length, 1) for length in shape[: _MAX_DIMENSIONS + 1])
    if size > max(len(items), _MAX_SIZE_WITHOUT_ITEMS):
        raise ValueError(f"an array of {len(items):,} items has the shape {shape}")
    if kind == "U":
        n_characters = sum(len(item) + _CHARACTERS_PER_ITEM for item in items)
        if item_bytes * len(items) > _MAX_BYTES_PER_CHARACTER * n_characters:
            dtype = "O"
    return np.fromiter(items, dtype=dtype, count=len(items)).reshape(shape)


def _build_sparse(format: str, shape: list[int], entries: Any, indices: Any, starts: Any) -> Any:
    """Build a CSR or CSC array from SciPy's ``data``, ``indices`` and ``indptr``, checked."""
    matrix = SPARSE_CLASSES[format]((entries, indices, starts), shape=tuple(shape))
    matrix.check_format()  # SciPy would read outside its buffers
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("the starts of a sparse array must not fall")
    return matrix


def _build_column(items: list[Any], dtype: str | None) -> pd.Series:
    """Build the values of a Series, of an Index or of one column of a table."""
    parsed = pd.api.types.pandas_dtype(dtype)
    has_fixed_width = isinstance(parsed, np.dtype) and parsed.kind in "SUV"
    if has_fixed_width:  # The file could ask for any width, and so fill the memory.
        raise ValueError(f"unknown column type {dtype!r}")
    return pd.Series(items, dtype=dtype)


def _build_multi_index(items: list[tuple[Any, ...]], names: list[Any]) -> pd.MultiIndex:
    if any(len(item) != len(names) for item in items):
        raise ValueError("the labels of an index differ in length")
    return pd.MultiIndex.from_tuples(items, names=names)


def _build_table(index: Any, names: Any, columns: list[Any]) -> pd.DataFrame:
    """Build a DataFrame from its index, its columns' names and each column's values."""
    # The columns are numbered at first, because their names may repeat.
    numbered = {j: pd.Series(column).set_axis(index) for j, column in enumerate(columns)}
    return pd.DataFrame(numbered, index).set_axis(names, axis=1)


#: For each tag, the function that builds the object. It takes the parts as keyword arguments.
BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "array": _build_array,
    "sparse": _build_sparse,
    "column": _build_column,
    "Categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "Index": lambda values, name: pd.Index(values).rename(name),
    "MultiIndex": _build_multi_index,
    "Series": lambda index, name, values: pd.Series(values).set_axis(index).rename(name),
    "DataFrame": _build_table,
    "Period": pd.Period,
    "Interval": pd.Interval,
    "Generator": lambda state: np.random.Generator(_build_bit_generator(state)),
    "RandomState": lambda state: np.random.RandomState(_build_bit_generator(state)),
    **{cls.__name__: cls for cls in _REPEATED_SPLITTERS},
}
