"""Reading one column of a user's data as numbers or as levels."""

import re
from collections.abc import Collection
from decimal import Context, Decimal, InvalidOperation, localcontext
from typing import Any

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
#: The widest decimal type of Arrow has this many digits.
_MAX_DECIMAL_DIGITS = 76

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "integer-na", "empty"}
_DATES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
_INTERVAL = re.compile(
    r"[(\[]{0},{0}[)\]]".format(r" *([-+]?(?:inf|\d+\.?\d*(?:e[-+]?\d+)?))"), re.I
)


def _arrow_type(column: Any) -> Any:
    """The type of a column that Arrow holds, in a table of its own or of pandas; else None."""
    if isinstance(column, nw.Series):
        return column.to_native().type if column.implementation.is_pyarrow() else None
    return getattr(column.dtype, "pyarrow_dtype", None)


def _to_arrow(column: Any) -> Any:
    """One Arrow array; chunks get one dictionary."""
    chunks = column.to_arrow() if isinstance(column, nw.Series) else column.array.__arrow_array__()
    return chunks.combine_chunks() if hasattr(chunks, "chunks") else chunks


def _restored(column: Any) -> Any:
    """A column in pandas if Arrow or polars wraps it: intervals, periods, or runs of values."""
    dtype = column.to_native().dtype if _is_polars(column) else _arrow_type(column)
    if str(dtype).startswith("run_end_encoded"):  # few of Arrow's own functions take these
        return pd.Series(_to_arrow(column).to_pylist())
    return _to_arrow(column).to_pandas() if "pandas." in str(dtype)[:20] else column


def _is_polars(column: Any) -> bool:
    return isinstance(column, nw.Series) and column.implementation.is_polars()


def precision_of(column: Any) -> type[np.floating]:
    """The float in which a column holds its numbers; float64 stands for every other type."""
    dtype = _arrow_type(column)
    if dtype is not None:
        name = str(getattr(dtype, "value_type", dtype))
    elif isinstance(column.dtype, pd.CategoricalDtype):
        return precision_of(column.dtype.categories)
    else:
        dtype = column.to_native().dtype if _is_polars(column) else column.dtype
        name = str(getattr(dtype, "subtype", dtype)).lower()
    if name in ("float16", "halffloat"):
        return np.float16
    return np.float32 if name in ("float32", "float") else np.float64


def is_decimal(column: Any) -> bool:
    """Whether Arrow or polars holds a column as decimals."""
    dtype = _arrow_type(column) or column.dtype
    return str(dtype).lower().startswith("decimal")


def as_written(values: Array, precision: type[np.floating]) -> Array:
    """Floats as the decimals that they stand for: the float32 nearest to 1.2 is 1.2."""
    if precision is np.float64:
        return values
    return np.where(
        values == np.rint(values), values, values.astype(precision).astype(str).astype(float)
    )


def kind_of(column: Any) -> str:
    """One of "number", "boolean", "category", "text", "mixed", "date" or "complex"."""
    column = _restored(column)
    if isinstance(column, nw.Series):
        dtype = column.dtype
        if dtype == nw.Object or dtype == nw.Unknown or dtype.is_nested():
            return kind_of(pd.Series(column.to_list(), dtype=object))
        if dtype.is_numeric() or dtype.is_temporal():
            return "number" if dtype.is_numeric() else "date"
        return "boolean" if dtype == nw.Boolean else "text" if dtype == nw.String else "category"
    if isinstance(column.dtype, pd.CategoricalDtype) or str(column.dtype).startswith("dictionary"):
        return "category"
    inferred = pd.api.types.infer_dtype(column, skipna=True)
    if inferred in _NUMBERS or inferred in _DATES:
        return "number" if inferred in _NUMBERS else "date"
    names = {"boolean": "boolean", "string": "text", "bytes": "text", "complex": "complex"}
    if inferred in ("mixed", "mixed-integer") and all(
        isinstance(x, int | float | Decimal | np.number) or x is None for x in column
    ):
        return "number"
    return names.get(inferred, "category" if inferred == "interval" else "mixed")


def quieted(column: Any) -> Any:
    """The column with None for each signalling NaN, which can be neither hashed nor compared."""
    if not isinstance(column, pd.Series | pd.Index | np.ndarray) or column.dtype != object:
        return column
    signals = np.array([isinstance(x, Decimal) and x.is_snan() for x in column], dtype=bool)
    if not signals.any():
        return column
    return (
        np.where(signals, np.array(None), column)
        if isinstance(column, np.ndarray)
        else column.where(~signals, None)
    )


def to_numbers(column: Any, name: str) -> Array:
    """A column as floats, with NaN where it is missing. It may share the column's memory."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "fiub":
        return column.astype(float, copy=False)
    if is_decimal(column):  # their own cast to floats may miss by one bit, and so by one band
        series = (
            column
            if isinstance(column, nw.Series)
            else nw.from_native(column.array.__arrow_array__(), series_only=True)
        )
        return np.asarray(series.cast(nw.String).cast(nw.Float64).to_numpy(), dtype=float)
    column = _restored(column)
    kind = kind_of(column)
    if isinstance(column, nw.Series):
        if kind in ("number", "boolean") and column.dtype != nw.Object:
            return np.asarray(column.cast(nw.Float64).to_numpy(), dtype=float)
        column = pd.Series(column.to_list(), dtype=object)
    if kind == "category":
        column = pd.Series(column).astype(object)
        kind = kind_of(column)
    if kind == "complex":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind == "date":
        raise ValueError(
            f"{name} holds dates or durations. Turn them into numbers first, such as years."
        )
    if kind not in ("number", "boolean"):
        texts = [x for x in pd.Series(column).dropna() if not isinstance(x, int | float)]
        unreadable = pd.to_numeric(
            pd.Series(texts, dtype=object).astype(str), errors="coerce"
        ).isna()
        text = texts[int(unreadable.argmax())] if texts else None
        raise ValueError(
            f"{name} must be numeric, but it holds text such as {text!r}. Convert it first, for "
            "example with pandas.to_numeric or with read_csv's thousands= and decimal= options."
        )
    series = pd.Series(column, copy=False)
    if series.dtype == object:
        with localcontext(Context(traps=[])):  # or a signalling NaN could not be found
            series = series.where(series.notna(), np.nan)
    plain = isinstance(series.dtype, np.dtype)
    return series.to_numpy(dtype=float) if plain else series.to_numpy(dtype=float, na_value=np.nan)


def check_finite(values: Array, name: str, positions: Array | None = None) -> None:
    """Refuse missing and infinite numbers."""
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
    """A masked array as a plain one with None where it is masked; anything else as it is."""
    return np.array(values.tolist(), dtype=object) if np.ma.isMaskedArray(values) else values


def as_column(values: Vector, name: str, n_rows: int | None, index: Any = None) -> Any:
    """One value for each row, as a one-dimensional array or series."""
    if isinstance(values, str):
        raise ValueError(
            f"{name} takes a value for each row, but got the text {values!r}. Pass the column "
            f"itself, as in X[{values!r}]."
        )
    if isinstance(values, pd.Series | pd.DataFrame) and index is not None:
        other = values.index
        comparable = len(other) == len(index) and not other.equals(index)
        if comparable and other.isin(index).all() and index.isin(other).all():
            warn(
                f"{name} has the index labels of X in another order. Rows are matched by "
                f"position; to match them by label, pass {name}.loc[X.index]."
            )
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense; it is a sparse matrix.")
    values = unmasked(values)
    if not isinstance(values, pd.Series):
        if isinstance(values, pd.Categorical | pd.Index | pd.api.extensions.ExtensionArray):
            values = pd.Series(values)
        else:
            values = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(values, pd.Series | nw.Series):
        values = np.asarray(values)
        if values.ndim == 2 and values.shape[1] == 1:
            if name == "y":
                message = "A column-vector y was passed when a 1d array was expected."
                warn(f"{message} Pass it with shape (n_samples,).", DataConversionWarning)
            values = values[:, 0]
        if values.ndim == 0 and name != "y" and n_rows is not None:
            values = np.full(n_rows, values)
        if values.ndim != 1:
            raise ValueError(f"{name} should be a 1d array; its shape is {values.shape}.")
    if n_rows is not None and len(values) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows:,} rows "
            f"and {name} has {len(values):,}."
        )
    return values


def read_vector(values: Vector, name: str, n_rows: int | None = None, index: Any = None) -> Array:
    """One finite float for each row."""
    numbers = to_numbers(as_column(values, name, n_rows, index), name)
    check_finite(numbers, name)
    return numbers


def _is_long_code(value: Decimal) -> bool:
    """Whether this is a whole number of which a float would lose the last digits."""
    if not value.is_finite() or value != value.to_integral_value():
        return False
    return _EXACT_WHOLE_LIMIT <= value.copy_abs() < 10**_MAX_DECIMAL_DIGITS


def plain_level(value: Any) -> Level:
    """A level in the form in which it is compared and stored: 1.0 is 1, and a date is text."""
    if isinstance(value, np.float32 | np.float16):
        value = float(value) if float(value).is_integer() else float(str(value))
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, Decimal) and _is_long_code(value):
        return int(value)
    if isinstance(value, float | Decimal):
        number = np.nan if isinstance(value, Decimal) and value.is_nan() else float(value)
        return None if number != number else int(number) if number.is_integer() else number
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, pd.Interval):
        ends = f"{plain_level(value.left)}, {plain_level(value.right)}"
        return "(["[value.closed_left] + ends + ")]"[value.closed_right]
    return value if value is None or type(value) in (str, int, bool) else str(value)


def _factorize_objects(column: Any) -> tuple[Any, Any] | None:
    """Where rows share their Python strings, as after read_csv, hash addresses and not text."""
    if not (column.dtype == object or getattr(column.dtype, "storage", None) == "python"):
        return None
    objects, address = np.asarray(column), slice(-1)
    if len(set(map(id, objects[:1000]))) <= 500:
        address, distinct = pd.factorize(np.frombuffer(objects.tobytes(), dtype=np.intp))
        example = np.zeros(len(distinct), dtype=np.intp)
        example[address] = np.arange(len(address))
        objects = objects[example]
    # Given nothing but text, pandas 2 compares it only up to the first null character.
    codes, uniques = pd.factorize(np.append(objects, np.array([None])))
    return codes[address], uniques


def _factorize_dictionary(column: Any, name: str) -> tuple[Array, Any, bool]:
    """Arrow's categories, which may be of any type, repeat, or be missing themselves."""
    array = _to_arrow(column)
    codes, values, _ = factorize(array.dictionary.to_pandas(integer_object_nulls=True), name)
    indices = array.indices.cast("int64").fill_null(-1).to_numpy()
    return np.append(codes, -1)[indices], values, array.type.ordered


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


def factorize(column: Any, name: str) -> tuple[Array, Any, bool]:
    """Codes (-1 where missing), the values they stand for, and whether their order is declared."""
    column = _restored(column)
    if hasattr(_arrow_type(column), "index_type"):
        return _factorize_dictionary(column, name)
    if isinstance(column, nw.Series):
        dtype = column.dtype
        if dtype in (nw.String, nw.Categorical, nw.Enum):
            text = column.cast(nw.String)
            declared = nw.is_ordered_categorical(column)
            values = (
                column.cat.get_categories() if declared else text.drop_nulls().unique()
            ).to_list()
            if not values:
                return np.full(len(column), -1), values, declared
            codes = text.replace_strict(values, list(range(len(values))), return_dtype=nw.Int32)
            return codes.fill_null(-1).to_numpy(), values, declared
        plain = dtype.is_numeric() or dtype == nw.Boolean or precision_of(column) is np.float16
        if plain and _fits_numpy(column):
            column = column.to_numpy()
        else:
            column = pd.Series(column.to_list(), dtype=object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, column.array.categories, True
    if column.dtype.kind == "f":  # NaN is missing, also in a type that has another value for that
        precision = precision_of(column)
        codes, uniques = pd.factorize(to_numbers(column, name))
        narrow = pd.arrays.NumpyExtensionArray(uniques.astype(precision))  # an Index would widen
        return codes, pd.Index(uniques) if precision is np.float64 else narrow, False
    try:
        codes, uniques = _factorize_objects(column) or pd.factorize(column)
    except (TypeError, InvalidOperation) as error:
        if (quiet := quieted(column)) is not column:
            return factorize(quiet, name)
        odd = (x for x in column if not isinstance(x, str | int | float))
        raise TypeError(
            f"Each argument must be a string or a number, but {name} holds {first_few(odd, 1)}."
        ) from error
    return codes, uniques, False


def plain_levels(values: Any) -> list[Level]:
    """``plain_level`` of each value."""
    if hasattr(values, "dtype") and (precision := precision_of(values)) is not np.float64:
        values = np.asarray(values, dtype=precision)
    return [plain_level(x) for x in values]


def level_order(level: Level) -> tuple[int, Any]:
    """The sort key of levels: numbers, intervals by their ends, other text, and then missing."""
    if not isinstance(level, str):
        return (3, 0) if level is None else (0, level)
    ends = _INTERVAL.fullmatch(level)
    return (1, (*map(float, ends.groups()), level)) if ends else (2, level)


def free_label(label: str, taken: Collection[str]) -> str:
    """The label, in as many more brackets as keep it apart from those taken."""
    return free_label(f"({label})", taken) if label in taken else label
