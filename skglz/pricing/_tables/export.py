"""The rating table of a model as a workbook or a CSV file."""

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
from skglz._messages import SURROGATE, first_few
from skglz._model._display.cautions import warn_of_small_errors
from skglz._storage._files import replacing
from skglz._typing import Array, Table, Vector
from skglz.pricing._tables.contrasts import ModelTables, tabulate, term_axes
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tables.rating_table import figures, tidy

Column = tuple[str, Sequence[str] | Array]
_HEADINGS = {"bins": " up to", "number": " per unit above", "log_number": " relative to"}


def _check_lines(terms: Iterable[tuple[str, list[Axis]]]) -> None:
    for name, axes in terms:
        if (lines := math.prod(map(len, axes))) >= SHEET_ROWS:
            raise ValueError(
                f"The term {first_few([name])} has {lines:,} lines, more than a sheet holds "
                f"({SHEET_ROWS - 1:,}). Export to .csv."
            )


def _check_encoding(found: ModelTables) -> None:
    for table in found.tables:
        texts = [table.name, *(str(x) for axis in table.axes for x in axis.labels.ravel())]
        if broken := [text for text in texts if SURROGATE.search(text)]:
            raise ValueError(
                f"The term {first_few([table.name])} has half a character (a lone surrogate) in "
                f"{first_few(broken)}, which no file can hold as text. Read the data in their "
                "right encoding, or rename this, and refit."
            )


def _write_csv(found: ModelTables, path: Path, escape: bool) -> None:
    table = tidy(found)
    texts = list(table.select_dtypes(exclude="number"))
    distinct = {x for name in texts for x in set(table[name].tolist())}
    marked = {x: "'" + x for x in distinct if escape and FORMULA.match(x)}
    for name in texts if marked else ():
        table[name] = table[name].map(lambda x: marked.get(x, x))
    # Excel reads a file as UTF-8 only if it has the byte-order mark.
    encoding = "utf-8" if all(map(str.isascii, distinct)) else "utf-8-sig"
    table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding=encoding)


def _keys(table: EffectTable) -> list[Column]:
    """The columns by which a line is looked up, with their headings."""
    keys: list[Column] = []
    for axis, name, labels, values, groups in table.lookup_columns():
        if axis.kind in ("factor", "bins"):
            keys.append((str(name), labels))
        elif axis.missing is not None:
            keys.append((f"{name} line", labels))
        if groups is not None:
            keys.append((f"{name} group", groups))
        if axis.kind != "factor":
            keys.append((f"{name}{_HEADINGS.get(axis.kind, '')}", values))
    return keys


def _distance(axis: Axis, name: Any) -> str:
    """How many units a number lies above its reference, as a formula."""
    reference = axis.values[0, 0]
    if axis.scale.log:
        return f"ln({name} / {reference:.15g})"
    return f"({name} {'-' if reference >= 0 else '+'} {abs(reference):.15g})"


def _rule(table: EffectTable, link: str) -> str:
    """How a table is applied, in words."""
    first, numbers, last = [], [], []
    for axis, name, *_ in table.lookup_columns():
        for word, end in (("at least", axis.scale.low), ("at most", axis.scale.high)):
            first += [f"take {name} as {word} {end:.15g}"] * bool(np.isfinite(end))
        if axis.per_unit:
            numbers.append(_distance(axis, name))
            if axis.missing is not None:
                last.append(f"if {name} is missing, use that line, with 1 for {numbers[-1]}")
    rule = "multiply by the relativity" if link == "log" else "add the effect"
    if numbers:
        rule += (" to the power " if link == "log" else " times ") + " * ".join(numbers)
    smooth = "spline" in table.kind or table.kind == "surface"
    return "; ".join([*first, rule, *last] + ["interpolate between the listed values"] * smooth)


def _entry(heading: str, value: str | float) -> Entry:
    if isinstance(value, str):
        return Entry(value)
    if heading in ("relativity", "lower", "upper", "effect"):
        tiny = 0 < min(abs(value), abs(value - 1)) < 1e-3
        return Entry(value, "figure", "General" if tiny else "#,##0.0000")
    return Entry(value, "figure", "#,##0.0" if heading == "exposure" else "General")


def _rows(columns: list[Column]) -> Iterator[list[Entry]]:
    headings = [heading for heading, _ in columns]
    yield [Entry(a, "heading" if isinstance(x[0], str) else "figure heading") for a, x in columns]
    for values in zip(*(values for _, values in columns), strict=True):
        yield list(map(_entry, headings, values))


def _widths(columns: list[Column]) -> list[int]:
    texts = ([a, *(x if isinstance(x[0], str) else ())] for a, x in columns)
    return [min(max(12, max(map(len, own)) + 4), 70) for own in texts]


def _pages(found: ModelTables, level: float) -> Iterator[Page]:
    base, *tables = found.tables
    names = sheet_names((table.name for table in tables), ["Base"])
    numbers = figures(base, found.link) | {"interval level": np.array([float(level)])}
    front: list[Column] = [("base", [found.about]), *numbers.items()]
    rows, widths = list(_rows(front)), _widths(front)
    if tables:
        rules = [_rule(table, found.link) for table in tables]
        titles = [table.name for table in tables]
        index: list[Column] = [("term", titles), ("sheet", names), ("rule", rules)]
        rows += [[], *_rows(index)]
        widths[:3] = map(max, widths, _widths(index))
    yield Page("Base", rows, widths)
    for name, table in zip(names, tables, strict=True):
        columns = [*_keys(table), *figures(table, found.link).items()]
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
        _check_lines(term_axes(model, X, predictor, sample_weight, exposure))
    found = tabulate(model, X, level, predictor, sample_weight, exposure)
    _check_encoding(found)
    warn_of_small_errors(fitted_model(model)[0])
    with replacing(path) as temporary:
        if suffix == ".csv":
            _write_csv(found, temporary, escape)
        else:
            write_pages(_pages(found, level), temporary)
