"""A tariff as a workbook or a CSV file."""

from __future__ import annotations

import csv
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skglz._design._terms.base import Axis
from skglz._messages import SURROGATE, first_few
from skglz._storage._files import replacing
from skglz._typing import Table, Vector
from skglz.pricing._tables import figures, tidy
from skglz.pricing._tariff import Effects, Tariff, build_tariff, term_axes, unique_name

#: Text that a spreadsheet would run as a formula, or that begins with the mark against that.
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?(e-\d+)?\Z)(\s*[=+\-@]|['\t\r])")
#: Characters that XML cannot hold, and text that reads like the format's escape for them.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SHEET_ROWS, _CELL_CHARACTERS = 1_048_576, 32_767
_HEADINGS = {"bins": " up to", "number": " per unit above", "log_number": " relative to"}


def _check_lines(terms: Iterable[tuple[str, list[Axis]]]) -> None:
    for name, axes in terms:
        if (lines := math.prod(map(len, axes))) >= _SHEET_ROWS:
            raise ValueError(
                f"The term {first_few([name])} has {lines:,} lines, more than a sheet holds "
                f"({_SHEET_ROWS - 1:,}). Export to .csv."
            )


def _check_encoding(tariff: Tariff) -> None:
    for table in tariff.tables:
        texts = [table.name, *(str(x) for axis in table.axes for x in axis.labels.ravel())]
        if broken := [text for text in texts if SURROGATE.search(text)]:
            raise ValueError(
                f"The term {first_few([table.name])} has half a character (a lone surrogate) in "
                f"{first_few(broken)}, which no file can hold as text. Read the data in their "
                "right encoding, or rename this, and refit."
            )


def _cell_text(text: str, heading: str) -> str:
    """Text as a workbook holds it. A longer one would be cut without a word."""
    written = _UNWRITABLE.sub(lambda x: f"_x{ord(x[0]):04X}_", text)
    if len(written.encode("utf-16-le")) > 2 * _CELL_CHARACTERS:
        raise ValueError(
            f"{first_few([text])}, under {first_few([heading])}, is longer than the "
            f"{_CELL_CHARACTERS:,} characters that a cell holds. Shorten it, or export to .csv."
        )
    return written


def _write_csv(tariff: Tariff, path: Path, escape: bool) -> None:
    table = tidy(tariff)
    text = table.select_dtypes(exclude="number")
    if escape:
        table[text.columns] = text.map(lambda x: "'" + x if _FORMULA.match(x) else x)
    # Excel reads a file as UTF-8 only if it has the byte-order mark.
    encoding = "utf-8" if text.map(str.isascii).all(axis=None) else "utf-8-sig"
    table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding=encoding)


def _sheet_names(tables: list[Effects]) -> list[str]:
    taken = ["History", "Base"]  # Excel keeps the first for itself
    for table in tables:
        name = re.sub(r"[\[\]*?/\\\x00-\x1f]|[^\x00-\ufffd]", "_", table.name.replace(":", " x "))
        taken.append(unique_name(name[:31].strip("' ") or "term", taken, 31))
    return taken[2:]


def _keys(table: Effects) -> list[tuple[str, Any]]:
    """The columns by which a line is looked up, with their headings."""
    keys: list[tuple[str, Any]] = []
    for (axis, name, labels, values), own in zip(table.columns(), table.options(), strict=True):
        if axis.kind in ("factor", "bins"):
            keys.append((str(name), labels))
        elif axis.missing is not None:
            keys.append((f"{name} line", labels))
        if "group" in own:
            keys.append((f"{name} group", own["group"]))
        if axis.kind != "factor":
            keys.append((f"{name}{_HEADINGS.get(axis.kind, '')}", values))
    return keys


def _distance(axis: Axis, name: Any) -> str:
    """How many units a number lies above its reference, as a formula."""
    reference = axis.values[0, 0]
    if axis.scale.log:
        return f"ln({name} / {reference:.15g})"
    return f"({name} {'-' if reference >= 0 else '+'} {abs(reference):.15g})"


def _rule(table: Effects, link: str) -> str:
    """How a table is applied, in words."""
    first, numbers, last = [], [], []
    for axis, name, _, _ in table.columns():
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


def _fill(sheet: Any, top: int, columns: Iterable[tuple[str, Any]]) -> None:
    """Write columns under bold headings. Text is never a formula, a number or an error value."""
    from openpyxl.styles import Alignment, Font

    for j, (heading, values) in enumerate(columns, start=1):
        numeric, width = isinstance(values[0], float), 12
        for i, value in enumerate([heading, *values], start=top):
            cell = sheet.cell(i, j)
            if isinstance(value, str):
                cell.value = _cell_text(value, heading)
                cell.data_type, cell.number_format = "s", "@"
                width = max(width, len(value) + 2)
            elif np.isfinite(value):
                cell.value = float(value)
                if heading in ("relativity", "lower", "upper", "effect"):
                    tiny = 0 < min(abs(value), abs(value - 1)) < 1e-3
                    cell.number_format = "General" if tiny else "#,##0.0000"
                elif heading == "exposure":
                    cell.number_format = "#,##0.0"
            elif np.isinf(value):
                cell.value, cell.alignment = str(value), Alignment(horizontal="right")
        head = sheet.cell(top, j)
        head.font = Font(bold=True)
        head.alignment = Alignment(horizontal="right" if numeric else "left")
        size = sheet.column_dimensions[head.column_letter]
        size.width = min(max(width, size.width), 70)


def _write_excel(tariff: Tariff, path: Path, level: float) -> None:
    try:
        from openpyxl import Workbook
    except ImportError as error:
        raise ImportError(
            "Writing Excel files needs openpyxl: pip install 'skglz[excel]', or export to .csv."
        ) from error
    base, *tables = tariff.tables
    book, names = Workbook(), _sheet_names(tables)
    front = book.active
    front.title = "Base"
    numbers = figures(base, tariff.link) | {"interval level": np.array([float(level)])}
    _fill(front, 1, [("base", [tariff.about]), *numbers.items()])
    if tables:
        index = {"term": [table.name for table in tables], "sheet": names}
        _fill(front, 4, [*index.items(), ("rule", [_rule(x, tariff.link) for x in tables])])
    for name, table in zip(names, tables, strict=True):
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        _fill(sheet, 1, [*_keys(table), *figures(table, tariff.link).items()])
    book.save(path)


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
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The second argument is the path to write; got {type(path).__name__}.")
    suffix = Path(path).suffix.lower()
    if suffix not in (".xlsx", ".csv"):
        raise ValueError(f"The path must end in '.xlsx' or '.csv'; got {os.fspath(path)!r}.")
    if suffix == ".xlsx":
        _check_lines(term_axes(model, X, predictor, sample_weight, exposure))
    tariff = build_tariff(model, X, level, predictor, sample_weight, exposure)
    _check_encoding(tariff)
    with replacing(path) as temporary:
        if suffix == ".csv":
            _write_csv(tariff, temporary, escape)
        else:
            _write_excel(tariff, temporary, level)
