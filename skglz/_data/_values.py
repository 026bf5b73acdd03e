"""Reading one column of a user's data as numbers or as levels.

A column is a pandas Series, a NumPy array, or a narwhals Series around polars or Arrow. A level is
a value of a factor. Its plain form is the built-in Python value by which it is compared and stored,
whatever type the column had. An argument ``name`` is what messages call the column.
"""

import math
import re
from collections.abc import Collection
from decimal import Context, Decimal, InvalidOperation, localcontext
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from skglz._messages import first_few, warn, which_rows
from skglz._typing import Array, Vector

#: A factor's level in plain form; None is the level of missing values.
Level = str | int | float | bool | None

#: A double tells apart all whole numbers below this one.
_EXACT_WHOLE_LIMIT = 2**53
#: A Decimal counts as a long code only up to this many digits, as Arrow's widest decimal type has.
_MAX_DECIMAL_DIGITS = 76

#: This many leading rows of a column of Python objects are examined for shared objects.
_N_ROWS_PROBED = 1000
#: Hashing the objects' addresses first is tried if those rows hold at most this many objects.
_MAX_DISTINCT_PROBED = 500

#: The kind of column for each result of pandas' ``infer_dtype``. Any other result is "mixed".
_KIND_BY_INFERRED_TYPE = {
    **dict.fromkeys(["integer", "integer-na", "floating", "mixed-integer-float"], "number"),
    **dict.fromkeys(["decimal", "empty"], "number"),
    **dict.fromkeys(["datetime64", "datetime", "date", "time", "period"], "date"),
    **dict.fromkeys(["timedelta64", "timedelta"], "date"),
    "boolean": "boolean",
    "string": "text",
    "bytes": "text",
    "complex": "complex",
    "interval": "category",
}
#: Matches one end of an interval, and captures its number.
_INTERVAL_END = r" *([-+]?(?:inf|\d+\.?\d*(?:e[-+]?\d+)?))"
#: Matches an interval as pandas writes it, such as "(18, 25]".
_INTERVAL = re.compile(rf"[(\[]{_INTERVAL_END},{_INTERVAL_END}[)\]]", re.IGNORECASE)


def _arrow_type(column: Any) -> Any:
    """Get the Arrow type of a column from an Arrow table or with a pandas ArrowDtype, else None."""
    if isinstance(column, nw.Series):
        return column.to_native().type if column.implementation.is_pyarrow() else None
    return getattr(column.dtype, "pyarrow_dtype", None)


def _to_arrow(column: Any) -> Any:
    """Convert a column to a single Arrow array. Chunks of categories get one shared dictionary."""
    chunks = column.to_arrow() if isinstance(column, nw.Series) else column.array.__arrow_array__()
    return chunks.combine_chunks() if hasattr(chunks, "chunks") else chunks


def _is_polars(column: Any) -> bool:
    return isinstance(column, nw.Series) and column.implementation.is_polars()


def _unwrap_to_pandas(column: Any) -> Any:
    """Convert to pandas what Arrow or polars only wraps: intervals, periods, or runs of values.

    Any other column is returned as it is.
    """
    dtype = column.to_native().dtype if _is_polars(column) else _arrow_type(column)
    type_name = str(dtype)
    if type_name.startswith("run_end_encoded"):  # Few of Arrow's own functions take these.
        return pd.Series(_to_arrow(column).to_pylist())
    # The name starts like "extension<pandas.interval". Further on it may list a user's own text.
    is_pandas_extension = "pandas." in type_name[:20]
    return _to_arrow(column).to_pandas() if is_pandas_extension else column


def precision_of(column: Any) -> type[np.floating]:
    """Find the float type in which a column holds its numbers; float64 for any other type."""
    dtype = _arrow_type(column)
    if dtype is not None:
        # Arrow's categories have a value type, and pandas' sparse columns below have a subtype.
        type_name = str(getattr(dtype, "value_type", dtype))
    elif isinstance(column.dtype, pd.CategoricalDtype):
        return precision_of(column.dtype.categories)
    else:
        dtype = column.to_native().dtype if _is_polars(column) else column.dtype
        type_name = str(getattr(dtype, "subtype", dtype)).lower()
    # "halffloat" and "float" are Arrow's names.
    if type_name in ("float16", "halffloat"):
        return np.float16
    if type_name in ("float32", "float"):
        return np.float32
    return np.float64


def is_decimal(column: Any) -> bool:
    """Whether Arrow or polars holds a column as decimals."""
    dtype = _arrow_type(column) or column.dtype
    return str(dtype).lower().startswith("decimal")


def as_written(values: Array, precision: type[np.floating]) -> Array:
    """Turn floats from a column of this precision into the short decimals that they stand for.

    The float32 nearest to 1.2 is 1.2000000477, and becomes 1.2. Whole numbers stay as they are.
    """
    if precision is np.float64:
        return values
    is_whole = values == np.rint(values)
    shortest_decimals = values.astype(precision).astype(str).astype(float)
    return np.where(is_whole, values, shortest_decimals)


def _kind_of_narwhals(column: Any) -> str:
    """Classify a column of polars or Arrow, as `kind_of` does."""
    dtype = column.dtype
    if dtype == nw.Object or dtype == nw.Unknown or dtype.is_nested():
        return kind_of(pd.Series(column.to_list(), dtype=object))
    if dtype.is_numeric():
        return "number"
    if dtype.is_temporal():
        return "date"
    if dtype == nw.Boolean:
        return "boolean"
    if dtype == nw.String:
        return "text"
    return "category"


def kind_of(column: Any) -> str:
    """Classify a column: "number", "boolean", "category", "text", "mixed", "date" or "complex"."""
    column = _unwrap_to_pandas(column)
    if isinstance(column, nw.Series):
        return _kind_of_narwhals(column)
    if isinstance(column.dtype, pd.CategoricalDtype) or str(column.dtype).startswith("dictionary"):
        return "category"
    inferred = pd.api.types.infer_dtype(column, skipna=True)
    # pandas also calls a column mixed if it has numbers of several types.
    if inferred in ("mixed", "mixed-integer") and all(
        isinstance(value, int | float | Decimal | np.number) or value is None for value in column
    ):
        return "number"
    return _KIND_BY_INFERRED_TYPE.get(inferred, "mixed")


def without_signalling_nans(column: Any) -> Any:
    """Replace each signalling NaN, a Decimal that can be neither hashed nor compared, with None.

    A column without any is returned itself.
    """
    if not isinstance(column, pd.Series | pd.Index | np.ndarray) or column.dtype != object:
        return column
    is_signalling = np.array(
        [isinstance(value, Decimal) and value.is_snan() for value in column], dtype=bool
    )
    if not is_signalling.any():
        return column
    if isinstance(column, np.ndarray):
        return np.where(is_signalling, np.array(None), column)
    return column.where(~is_signalling, None)


def _decimals_to_floats(column: Any) -> Array:
    """Convert the decimals of Arrow or polars to the nearest floats, by way of text.

    Their own cast to floats may miss by one bit, which can put a value in the wrong band.
    """
    if not isinstance(column, nw.Series):
        column = nw.from_native(column.array.__arrow_array__(), series_only=True)
    return np.asarray(column.cast(nw.String).cast(nw.Float64).to_numpy(), dtype=float)


def _refuse_non_numeric(column: Any, kind: str, name: str) -> NoReturn:
    """Raise the error for a column that should hold numbers, but is of this other kind."""
    if kind == "complex":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind == "date":
        raise ValueError(
            f"{name} holds dates or durations. Turn them into numbers first, such as years."
        )
    texts = [value for value in pd.Series(column).dropna() if not isinstance(value, int | float)]
    # The most helpful example is one that does not even look like a number.
    parsed = pd.to_numeric(pd.Series(texts, dtype=object).astype(str), errors="coerce")
    example = texts[int(parsed.isna().argmax())] if texts else None
    raise ValueError(
        f"{name} must be numeric, but it holds text such as {example!r}. Convert it first, for "
        "example with pandas.to_numeric or with read_csv's thousands= and decimal= options."
    )


def to_numbers(column: Any, name: str) -> Array:
    """Read a column as floats, with NaN where it is missing. It may share the column's memory."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "fiub":
        return column.astype(float, copy=False)
    if is_decimal(column):
        return _decimals_to_floats(column)
    column = _unwrap_to_pandas(column)
    kind = kind_of(column)
    if isinstance(column, nw.Series):
        if kind in ("number", "boolean") and column.dtype != nw.Object:
            return np.asarray(column.cast(nw.Float64).to_numpy(), dtype=float)
        column = pd.Series(column.to_list(), dtype=object)
    if kind == "category":  # The categories may themselves be numbers.
        column = pd.Series(column).astype(object)
        kind = kind_of(column)
    if kind not in ("number", "boolean"):
        _refuse_non_numeric(column, kind, name)
    series = pd.Series(column, copy=False)
    if series.dtype == object:
        with localcontext(Context(traps=[])):  # Otherwise, testing a signalling NaN would raise.
            series = series.where(series.notna(), np.nan)
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy(dtype=float)
    return series.to_numpy(dtype=float, na_value=np.nan)


def check_finite(values: Array, name: str, positions: Array | None = None) -> None:
    """Refuse missing and infinite numbers. ``positions`` are the rows' positions in X."""
    finite = np.isfinite(values)
    if not finite.all():
        raise ValueError(
            f"{name} is missing (NaN) or infinite in {which_rows(~finite, positions)}. "
            "Fill in or remove these rows; none is dropped for you."
        )


def check_not_negative(values: Array, name: str) -> None:
    """Refuse negative numbers."""
    if values.size and values.min() < 0:
        raise ValueError(
            f"{name} is negative in {which_rows(values < 0)}. Correct or remove these rows."
        )


def unmasked(values: Any) -> Any:
    """Turn a masked array into a plain one, with None where it is masked. Leave anything else."""
    return np.array(values.tolist(), dtype=object) if np.ma.isMaskedArray(values) else values


def _warn_if_reordered(labels: pd.Index, labels_of_X: pd.Index, name: str) -> None:
    """Warn if an argument has X's row labels in another order, as pandas would align them."""
    if len(labels) != len(labels_of_X) or labels.equals(labels_of_X):
        return
    if labels.isin(labels_of_X).all() and labels_of_X.isin(labels).all():
        warn(
            f"{name} has the index labels of X in another order. Rows are matched by "
            f"position; to match them by label, pass {name}.loc[X.index]."
        )


def _as_1d_array(values: Vector, name: str, n_rows: int | None) -> Array:
    """Make a 1-D array. A single column is flattened, and a scalar is repeated unless it is y."""
    values = np.asarray(values)
    if values.ndim == 2 and values.shape[1] == 1:
        if name == "y":
            warn(
                "A column-vector y was passed when a 1d array was expected. Pass it with shape "
                "(n_samples,).",
                DataConversionWarning,
            )
        values = values[:, 0]
    if values.ndim == 0 and name != "y" and n_rows is not None:
        values = np.full(n_rows, values)
    if values.ndim != 1:
        raise ValueError(f"{name} should be a 1d array; its shape is {values.shape}.")
    return values


def as_column(values: Vector, name: str, n_rows: int | None, index: Any = None) -> Any:
    """Turn an argument with one value for each row into a one-dimensional array or series.

    ``n_rows`` and ``index`` are the length and the row labels of X, where they are known.
    """
    if isinstance(values, str):
        raise ValueError(
            f"{name} takes a value for each row, but got the text {values!r}. Pass the column "
            f"itself, as in X[{values!r}]."
        )
    if isinstance(values, pd.Series | pd.DataFrame) and index is not None:
        _warn_if_reordered(values.index, index, name)
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense; it is a sparse matrix.")
    values = unmasked(values)
    if isinstance(values, pd.Categorical | pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    elif not isinstance(values, pd.Series):
        values = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(values, pd.Series | nw.Series):
        values = _as_1d_array(values, name, n_rows)
    if n_rows is not None and len(values) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows:,} rows "
            f"and {name} has {len(values):,}."
        )
    return values


def read_vector(values: Vector, name: str, n_rows: int | None = None, index: Any = None) -> Array:
    """Read an argument as one finite float for each row; see `as_column` for the arguments."""
    numbers = to_numbers(as_column(values, name, n_rows, index), name)
    check_finite(numbers, name)
    return numbers


def _is_long_code(value: Decimal) -> bool:
    """Whether this is a whole number of which a float would lose the last digits."""
    if not value.is_finite() or value != value.to_integral_value():
        return False
    return _EXACT_WHOLE_LIMIT <= value.copy_abs() < 10**_MAX_DECIMAL_DIGITS


def _plain_number(value: float | Decimal) -> int | float | None:
    """Give a number's plain form: an int if it is whole, None for NaN, and else a float."""
    if isinstance(value, Decimal):
        if value.is_nan():
            return None
        if _is_long_code(value):
            return int(value)
    number = float(value)
    if math.isnan(number):
        return None
    return int(number) if number.is_integer() else number


def plain_level(value: Any) -> Level:
    """Give a level the form in which it is compared and stored: 1.0 is 1, and a date is text."""
    if isinstance(value, np.float32 | np.float16):
        # By way of text, the float32 nearest to 1.2 becomes 1.2.
        value = float(value) if float(value).is_integer() else float(str(value))
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float | Decimal):
        return _plain_number(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, pd.Interval):
        opening = "[" if value.closed_left else "("
        closing = "]" if value.closed_right else ")"
        return f"{opening}{plain_level(value.left)}, {plain_level(value.right)}{closing}"
    if value is None or type(value) in (str, int, bool):
        return value
    return str(value)


def _factorize_by_value(objects: Array) -> tuple[Array, Any]:
    """Give the codes and the distinct values of an array of Python objects."""
    # Given nothing but text, pandas 2 compares it only up to the first null character. An extra
    # None prevents that.
    codes, uniques = pd.factorize(np.append(objects, np.array([None])))
    return codes[:-1], uniques


def _factorize_objects(objects: Array) -> tuple[Array, Any]:
    """Give the codes and the distinct values of an array of Python objects, by a shortcut if any.

    After read_csv, equal rows mostly share one string object. It is then faster to group the rows
    by the objects' addresses, and to hash the text of only one row for each address.
    """
    n_distinct_probed = len(set(map(id, objects[:_N_ROWS_PROBED])))
    if n_distinct_probed > _MAX_DISTINCT_PROBED:
        return _factorize_by_value(objects)
    # The bytes of an object array are the addresses of its objects.
    address_codes, addresses = pd.factorize(np.frombuffer(objects.tobytes(), dtype=np.intp))
    example_rows = np.zeros(len(addresses), dtype=np.intp)
    example_rows[address_codes] = np.arange(len(address_codes))
    code_by_address, uniques = _factorize_by_value(objects[example_rows])
    return code_by_address[address_codes], uniques


def _factorize_dictionary(column: Any, name: str) -> tuple[Array, Any, bool]:
    """Factorize Arrow's categories, which may be of any type, repeat, or be missing themselves."""
    array = _to_arrow(column)
    categories = array.dictionary.to_pandas(integer_object_nulls=True)
    code_by_category, values, _ = factorize(categories, name)
    indices = array.indices.cast("int64").fill_null(-1).to_numpy()
    # A missing row has the index -1, and so picks the appended code.
    return np.append(code_by_category, -1)[indices], values, array.type.ordered


def _factorize_narwhals_text(column: Any) -> tuple[Array, Any, bool]:
    """Factorize text or categories of polars or Arrow, without a Python string for each row."""
    text = column.cast(nw.String)
    is_declared = nw.is_ordered_categorical(column)
    if is_declared:
        values = column.cat.get_categories().to_list()
    else:
        # Otherwise polars gives another order on every call. That order decides the order of later
        # sums, and so the last bits of a fit.
        values = text.drop_nulls().unique(maintain_order=True).to_list()
    if not values:
        return np.full(len(column), -1), values, is_declared
    codes = text.replace_strict(values, list(range(len(values))), return_dtype=nw.Int32)
    return codes.fill_null(-1).to_numpy(), values, is_declared


def _factorize_floats(column: Any, name: str) -> tuple[Array, Any, bool]:
    """Factorize floats, and keep their precision in the distinct values.

    NaN counts as missing, also in a type that has another value for that.
    """
    precision = precision_of(column)
    codes, uniques = pd.factorize(to_numbers(column, name))
    if precision is np.float64:
        return codes, pd.Index(uniques), False
    # An Index would widen the floats.
    return codes, pd.arrays.NumpyExtensionArray(uniques.astype(precision)), False


def _fits_numpy(column: Any) -> bool:
    """Whether NumPy holds a column of polars or Arrow without losing digits."""
    if not column.dtype.is_integer():
        return True
    if column.dtype in (nw.Int128, nw.UInt128):
        return False
    # Whole numbers become floats if some are missing.
    if column.null_count() in (0, len(column)):
        return True
    return max(-int(column.min()), int(column.max())) < _EXACT_WHOLE_LIMIT


def _from_narwhals(column: Any) -> Any:
    """Convert a column of polars or Arrow to NumPy if that is exact, and else to Python objects."""
    dtype = column.dtype
    is_numeric = dtype.is_numeric() or dtype == nw.Boolean or precision_of(column) is np.float16
    if is_numeric and _fits_numpy(column):
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)


def factorize(column: Any, name: str) -> tuple[Array, Any, bool]:
    """Read a column as a factor.

    The result is each row's code (-1 where missing), the value that each code stands for, and
    whether the column's type declares the order of those values.
    """
    column = _unwrap_to_pandas(column)
    is_arrow_dictionary = hasattr(_arrow_type(column), "index_type")
    if is_arrow_dictionary:
        return _factorize_dictionary(column, name)
    if isinstance(column, nw.Series):
        if column.dtype in (nw.String, nw.Categorical, nw.Enum):
            return _factorize_narwhals_text(column)
        column = _from_narwhals(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, column.array.categories, True
    if column.dtype.kind == "f":
        return _factorize_floats(column, name)
    holds_objects = column.dtype == object or getattr(column.dtype, "storage", None) == "python"
    try:
        if holds_objects:
            codes, uniques = _factorize_objects(np.asarray(column))
        else:
            codes, uniques = pd.factorize(column)
    except (TypeError, InvalidOperation) as error:
        # Some value cannot be hashed. If signalling NaNs are the cause, they count as missing.
        cleaned = without_signalling_nans(column)
        if cleaned is not column:
            return factorize(cleaned, name)
        unusable = (value for value in column if not isinstance(value, str | int | float))
        raise TypeError(
            "Each argument must be a string or a number, but "
            f"{name} holds {first_few(unusable, most=1)}."
        ) from error
    return codes, uniques, False


def plain_levels(values: Any) -> list[Level]:
    """Apply `plain_level` to each value, in the precision in which the values are held."""
    if hasattr(values, "dtype"):
        precision = precision_of(values)
        if precision is not np.float64:
            # Iterating over a pandas container would widen the floats.
            values = np.asarray(values, dtype=precision)
    return [plain_level(value) for value in values]


def level_order(level: Level) -> tuple[int, Any]:
    """The sort key of levels: numbers, intervals by their ends, other text, and then missing."""
    if level is None:
        return 3, 0
    if not isinstance(level, str):
        return 0, level
    interval = _INTERVAL.fullmatch(level)
    if interval is None:
        return 2, level
    lower, upper = interval.groups()
    return 1, (float(lower), float(upper), level)


def free_label(label: str, taken: Collection[str]) -> str:
    """Put brackets around a label until it differs from all that are taken."""
    while label in taken:
        label = f"({label})"
    return label
