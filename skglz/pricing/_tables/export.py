"""The rating table of a model as a workbook or a CSV file.

A *line* is one entry of a term's table, and an *axis* lists the lines along one variable.
"""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._design._terms.base import Axis
from skglz._estimators._base.unwrap import fitted_model
from skglz._io.write_workbook import FORMULA, SHEET_ROWS, Entry, Page, sheet_names, write_pages
from skglz._messages import first_few
from skglz._model._display.cautions import warn_of_small_errors
from skglz._storage._files import replacing
from skglz._text import SURROGATE
from skglz._typing import Array, Table, Vector
from skglz.pricing._tables.contrasts import ModelTables, tabulate, term_axes
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tables.rating_table import numeric_columns, tidy_frame

#: A column of a sheet: its heading, and its texts or numbers.
Column = tuple[str, Sequence[str] | Array]

#: What follows a variable's name in the heading of its values, by the kind of its axis.
_VALUE_HEADINGS = {"bins": " up to", "number": " per unit above", "log_number": " relative to"}
#: An estimate that lies this close to 0 or 1 is shown in full, since four decimals would hide it.
_MIN_DISTANCE_FOR_FIXED_DECIMALS = 1e-3
#: A column is at least this many characters wide.
_MIN_COLUMN_WIDTH = 12
#: A column is at most this many characters wide.
_MAX_COLUMN_WIDTH = 70
#: Within those limits, a column is this many characters wider than its longest text.
_COLUMN_PADDING = 4


def _check_fits_sheets(terms: Iterable[tuple[str, list[Axis]]]) -> None:
    """Refuse a term whose lines, below a row of headings, do not fit on one sheet."""
    for name, axes in terms:
        n_lines = math.prod(map(len, axes))
        if n_lines >= SHEET_ROWS:
            raise ValueError(
                f"The term {first_few([name])} has {n_lines:,} lines, more than a sheet holds "
                f"({SHEET_ROWS - 1:,}). Export to .csv."
            )


def _check_encodable(tables: ModelTables) -> None:
    """Refuse names and labels that UTF-8 cannot encode."""
    for table in tables.tables:
        labels = [str(label) for axis in table.axes for label in axis.labels.ravel()]
        broken = [text for text in (table.name, *labels) if SURROGATE.search(text)]
        if broken:
            raise ValueError(
                f"The term {first_few([table.name])} has half a character (a lone surrogate) in "
                f"{first_few(broken)}, which no file can hold as text. Read the data in their "
                "right encoding, or rename this, and refit."
            )


def _write_csv(tables: ModelTables, path: Path, escape: bool) -> None:
    """Write the tidy table. With ``escape``, text that looks like a formula gets an apostrophe."""
    frame = tidy_frame(tables)
    text_columns = list(frame.select_dtypes(exclude="number"))
    texts = set()
    for name in text_columns:
        texts.update(frame[name].tolist())
    escaped = {text: "'" + text for text in texts if escape and FORMULA.match(text)}
    if escaped:
        for name in text_columns:
            frame[name] = frame[name].map(lambda text: escaped.get(text, text))
    # Excel reads a file as UTF-8 only if it has the byte-order mark.
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    frame.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding=encoding)


def _key_columns(table: EffectTable) -> list[Column]:
    """The columns of a sheet by which a line is looked up, with their headings."""
    columns: list[Column] = []
    for axis, name, labels, values, groups in table.lookup_columns():
        if axis.kind in ("factor", "bins"):
            columns.append((str(name), labels))
        elif axis.missing is not None:
            # The line for missing values has no value, so only its label can tell it apart.
            columns.append((f"{name} line", labels))
        if groups is not None:
            columns.append((f"{name} group", groups))
        if axis.kind != "factor":
            columns.append((f"{name}{_VALUE_HEADINGS.get(axis.kind, '')}", values))
    return columns


def _distance_formula(axis: Axis, name: Any) -> str:
    """The text of the formula for how many units a number lies above its reference."""
    reference = axis.values[0, 0]
    if axis.scale.log:
        return f"ln({name} / {reference:.15g})"
    sign = "-" if reference >= 0 else "+"
    return f"({name} {sign} {abs(reference):.15g})"


def _rule_in_words(table: EffectTable) -> str:
    """Say how to apply a table, such as "multiply by the relativity to the power (x - 5)"."""
    clipping_steps = []
    distances = []
    remarks = []
    for axis, name, *_ in table.lookup_columns():
        for words, limit in (("at least", axis.scale.low), ("at most", axis.scale.high)):
            if np.isfinite(limit):
                clipping_steps.append(f"take {name} as {words} {limit:.15g}")
        if axis.per_unit:
            distance = _distance_formula(axis, name)
            distances.append(distance)
            if axis.missing is not None:
                remarks.append(f"if {name} is missing, use that line, with 1 for {distance}")
    if "spline" in table.kind or table.kind == "surface":
        remarks.append("interpolate between the listed values")

    is_log = table.link == "log"
    rule = "multiply by the relativity" if is_log else "add the effect"
    if distances:
        rule += " to the power " if is_log else " times "
        rule += " * ".join(distances)
    return "; ".join([*clipping_steps, rule, *remarks])


def _cell(heading: str, value: str | float) -> Entry:
    """A value with the number format that suits the column of this heading."""
    if isinstance(value, str):
        return Entry(value)
    if heading == "exposure":
        return Entry(value, "figure", "#,##0.0")
    if heading in ("relativity", "lower", "upper", "effect"):
        distance = min(abs(value), abs(value - 1))
        if not 0 < distance < _MIN_DISTANCE_FOR_FIXED_DECIMALS:
            return Entry(value, "figure", "#,##0.0000")
    return Entry(value, "figure", "General")


def _rows(columns: list[Column]) -> Iterator[list[Entry]]:
    """The cells of these columns, row by row, starting with the headings."""
    yield [
        Entry(heading, "heading" if isinstance(values[0], str) else "figure heading")
        for heading, values in columns
    ]
    headings = [heading for heading, _ in columns]
    for row in zip(*(values for _, values in columns), strict=True):
        yield list(map(_cell, headings, row))


def _widths(columns: list[Column]) -> list[int]:
    """The width of each column in characters, enough for its heading and its texts."""
    widths = []
    for heading, values in columns:
        texts = [heading, *values] if isinstance(values[0], str) else [heading]
        needed = max(map(len, texts)) + _COLUMN_PADDING
        widths.append(min(max(_MIN_COLUMN_WIDTH, needed), _MAX_COLUMN_WIDTH))
    return widths


def _base_sheet(tables: ModelTables, term_sheet_names: list[str]) -> Page:
    """The first sheet: the base rate, and below it each term's sheet and rule."""
    base, *term_tables = tables.tables
    base_columns: list[Column] = [
        ("base", [tables.about]),
        *numeric_columns(base).items(),
        ("interval level", np.array([float(tables.level)])),
    ]
    rows = list(_rows(base_columns))
    widths = _widths(base_columns)
    if term_tables:
        contents: list[Column] = [
            ("term", [table.name for table in term_tables]),
            ("sheet", term_sheet_names),
            ("rule", [_rule_in_words(table) for table in term_tables]),
        ]
        rows += [[], *_rows(contents)]
        widths[: len(contents)] = map(max, widths, _widths(contents))
    return Page("Base", rows, widths)


def _sheets(tables: ModelTables) -> Iterator[Page]:
    """The sheets of the workbook: that of the base, and then one for each term."""
    term_tables = tables.tables[1:]
    names = sheet_names((table.name for table in term_tables), ["Base"])
    yield _base_sheet(tables, names)
    for name, table in zip(names, term_tables, strict=True):
        columns = [*_key_columns(table), *numeric_columns(table).items()]
        yield Page(name, _rows(columns), _widths(columns), (1, 0))


def export_rating_tables(
    model: BaseEstimator,
    path: str | os.PathLike[str],
    X: Table = None,
    *,
    level: float = 0.95,
    predictor: str = "mean",
    sample_weight: Vector = None,
    exposure: Vector = None,
    escape: bool = True,
) -> None:
    """Write `rating_table` to a file. If that fails, a file already there stays as it was.

    Parameters
    ----------
    model, X, level, predictor, sample_weight, exposure
        As for `rating_table`.
    path : str or path
        A name ending in ".xlsx" gives a workbook: the sheet "Base" with the base rate and a list of
        the terms, then a sheet for each. One ending in ".csv" gives the tidy table, in UTF-8 with
        all text quoted. A sheet holds 1,048,575 lines and a cell 32,767 characters; more is
        refused, as is text with a lone surrogate.
    escape : bool, default=True
        In a CSV file, put an apostrophe before text that a spreadsheet would run as a formula, such
        as ``=1+1``, and before text that begins with an apostrophe. Turn it off for a file that
        only programs read. A workbook needs no such mark.

    Examples
    --------
    >>> import pandas as pd
    >>> import tempfile
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import export_rating_tables
    >>> X, y = pd.DataFrame({"area": list("abc")}), [10, 30, 20]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export_rating_tables(GLZRegressor().fit(X, y), f"{folder}/tariff.csv")
    ...     table = pd.read_csv(f"{folder}/tariff.csv")
    >>> table["relativity"].round(3).tolist()
    [10.0, 1.0, 3.0, 2.0]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The second argument is the path to write; got {type(path).__name__}.")
    suffix = Path(path).suffix.lower()
    if suffix not in (".xlsx", ".csv"):
        raise ValueError(f"The path must end in '.xlsx' or '.csv'; got {os.fspath(path)!r}.")
    if suffix == ".xlsx":
        _check_fits_sheets(term_axes(model, X, predictor, sample_weight, exposure))
    tables = tabulate(model, X, level, predictor, sample_weight, exposure)
    _check_encodable(tables)
    warn_of_small_errors(fitted_model(model)[0])
    with replacing(path) as temporary:
        if suffix == ".csv":
            _write_csv(tables, temporary, escape)
        else:
            write_pages(_sheets(tables), temporary)
