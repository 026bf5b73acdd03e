"""Drafts of a tariff, and the checks that turn a draft into a `Plan`.

The reader of every format produces a `Draft`: the cells of the base rate and of each table, not yet
interpreted. `Draft.plan` settles the decimal mark, reads the labels and the figures, and refuses or
warns of whatever is in doubt.

A *row* is a row of the source, and a *line* is a line of the finished table, whose order may
differ. A *key* lists the lines along one side of a table. The *figures* are the relativity and the
numbers beside it, such as the exposure. *Typed* tables were made by a person.
"""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from skglz._data._inputs import Inputs
from skglz._data._values import Level, plain_level
from skglz._io.ledger import Ledger
from skglz._io.numerals import MARKS, decimal_mark, is_dash, read_number
from skglz._io.read_cells import Cell, ErrorCell, Uncalculated, describe
from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.pricing._tariff.formats import settings
from skglz.pricing._tariff.formats.figures import (
    MAX_MULTIPLIER,
    NO_RATE,
    PLAIN_UNIT,
    Unit,
    read_figure,
)
from skglz.pricing._tariff.formats.labels import KINDS, Exact, Labels, Quoted, unquoted
from skglz.pricing._tariff.keys import Key, Levels, Places
from skglz.pricing._tariff.plan import FIGURES, Edit, Plan, RatingTable, in_handy_units, named_apart

#: The reason for refusing an export of a model that is not multiplicative.
ADDITIVE = "It lists additive effects, and a tariff needs the log link."
#: Typed relativities that all lie in this range look like percentages.
_PERCENT_RANGE = (25, 400)
#: A relativity as text with a decimal mark, perhaps with a sign or in percent.
_DECIMAL_RELATIVITY = re.compile(r"[-+]?(?P<numeral>\d*(?P<mark>[.,])\d+) ?%?")
#: An export's relativity counts as unedited if it is within this share of exp(effect).
_EXPORT_ROUNDING = 1e-14


def as_text(cell: Cell) -> str:
    """Write a cell as text. An empty cell gives "", and an error gives its code."""
    if cell is None:
        return ""
    if isinstance(cell, ErrorCell):
        return cell.code
    return cell if isinstance(cell, str) else str(plain_level(cell))


def read_edit(cells: Iterable[Cell]) -> Edit:
    """Read an entry of the record of edits from its cells, one for each field."""
    return Edit(*(str(unquoted(as_text(cell))) for cell in cells))


@dataclass
class TableDraft:
    """A table's cells, with a list of ``labels`` for each column. An empty kind is guessed.

    ``where`` names the place of a row for messages, and ``units`` say how each row's relativity is
    expressed, such as a discount in percent. ``error`` is the error of interpolating a curve, and
    ``check`` is the checksum with which the table was written.
    """

    name: str
    columns: list[Level]
    kind: str
    labels: list[list[Cell]]
    figures: dict[str, list[Cell]]
    where: Callable[[int], str]
    error: Cell = None
    check: str = ""
    units: Sequence[Unit] = ()
    #: The settings that its labels need, if it is a table that a tariff handed out.
    label_settings: dict[str, str] | None = None

    @property
    def is_verbatim(self) -> bool:
        """Whether its labels are as the program wrote them, even if the rest was typed."""
        return self.label_settings is not None

    @property
    def kinds(self) -> Sequence[str | None]:
        """The kind of each column's key, or None where it is to be guessed."""
        if not self.kind:
            return [None] * len(self.labels)
        # A surface has one kind for its two columns.
        kinds = self.kind.replace("surface", "surface:surface").split(":")
        return [kind or None for kind in kinds]


@dataclass
class Draft:
    """A whole tariff, unchecked.

    Its ``origin`` is "tariff" (a file of `write`), "export" (of rating tables), "typed" (a file)
    or "tables" (of `from_tables`). The ``ledgers`` say which cells of a file are not used.
    """

    origin: str
    tables: list[TableDraft] = field(default_factory=list)
    #: The base rate with its place, and the indicated one.
    base: tuple[str, Cell] | None = None
    indicated_base: Cell = None
    settings: dict[str, str] = field(default_factory=dict)
    edits: list[Edit] = field(default_factory=list)
    ledgers: list[Ledger] = field(default_factory=list)
    #: The decimal mark that the user gave, and the separator of a CSV file.
    decimal: str | None = None
    separator: str | None = None
    #: The mark that the figures have or show, once `plan` has looked.
    _figure_mark: str | None = None

    @property
    def is_typed(self) -> bool:
        return self.origin in ("typed", "tables")

    def plan(self, base_rate: float | None = None) -> Plan:
        """The checked plan. ``base_rate`` stands in if the draft has none.

        With neither, the base rate is 1, with a warning. Faulty cells are refused, and doubtful
        ones get a warning. What was changed in a tariff's own file since it was written is recorded
        as edits.
        """
        self._figure_mark = self.decimal or self._shown_decimal()
        tables = [self._table(draft) for draft in self.tables]
        tables = self._with_spellings(tables)
        base = self._base_rate(base_rate)
        # Beside a base rate of 1 or less, one table may well hold amounts.
        if self.is_typed and base > 1:
            self._warn_of_percentages(tables)
            self._warn_of_stray_rows(tables)
        indicated = self._number(self.indicated_base) or base
        about = str(unquoted(self.settings.get("about") or "rate"))
        plan = Plan(Inputs("Tariff", [], True), base, indicated, named_apart(tables), about)
        is_written = self.origin == "tariff"
        return replace(
            plan,
            inputs=settings.read_inputs(self.settings, plan),
            edits=(*self.edits, *self._changes(base, tables)),
            exposure_is_known=is_written and settings.read_exposure_is_known(self.settings, plan),
        )

    def _with_spellings(self, tables: list[RatingTable]) -> list[RatingTable]:
        """Give every table all the other spellings of its levels, from any table or setting."""
        spellings = settings.read_spellings(self.settings)
        per_table = [settings.read_spellings(draft.label_settings or {}) for draft in self.tables]
        for source in (settings.spellings_of(tables), *per_table):
            for column, typed in source.items():
                spellings[column] = spellings.get(column, set()) | typed
        return [settings.with_spellings(table, spellings) for table in tables]

    def _changes(self, base: float, tables: list[RatingTable]) -> list[Edit]:
        """List what was edited in a file since skglz wrote it, as its checksums show."""
        if self.origin != "tariff":
            return []
        edits = []
        if self.settings.get("base check") != settings.checksum([""], [base]):
            edits.append(Edit("file", "", f"base rate set to {base:.6g} in a file"))
        for draft, table in zip(self.tables, tables, strict=True):
            if draft.check != settings.table_check(table):
                edits.append(Edit("file", table.name, "edited in a file"))
        return edits

    # The decimal mark

    def _example_relativities(self) -> dict[str, str]:
        """Find the first relativity written with each decimal mark, keyed by its place."""
        examples: dict[str, tuple[str, str]] = {}
        for table in self.tables:
            for row, cell in enumerate(table.figures["relativity"]):
                match = _DECIMAL_RELATIVITY.fullmatch(cell) if type(cell) is str else None
                if not match or match["mark"] in examples:
                    continue
                numeral = match["numeral"]
                # No relativity is in the thousands, so 1.050 shows its mark as 1.0500 does.
                if re.search(r"[.,]\d{3}\Z", numeral):
                    numeral += "0"
                examples[match["mark"]] = (table.where(row), numeral)
        return dict(examples.values())

    def _shown_decimal(self) -> str | None:
        """The mark that the relativities and the base rate show, if they are text and show one."""
        texts = self._example_relativities()
        if self.base is not None and re.search(r"\d[.,]\d", _text_or_nothing(self.base[1])):
            where, cell = self.base
            base = as_text(cell)
            # The program writes CSV files with commas between the fields, and decimal points.
            if not texts and not self.is_typed and self.separator == "," and "." in base:
                return "."
            texts[f"{where} (the base rate)"] = base.rstrip(" %")
        return decimal_mark(texts, self.separator == ",") if texts else None

    def _label_mark(self, table: TableDraft, column: Level, numerals: dict[str, str]) -> str:
        """The decimal mark of the numbers in some labels, each keyed by its place."""
        if table.is_verbatim or not self.is_typed:
            with_comma = settings.read_decimal_commas(table.label_settings or self.settings)
            return "," if column in with_comma else "."
        readings = [[read_number(text, mark) for mark in MARKS] for text in numerals.values()]
        if self.decimal is not None:
            return self.decimal
        # A numeral that is a number under only one mark shows the mark.
        if any(reading.count(None) == 1 for reading in readings):
            return decimal_mark(numerals)
        if self._figure_mark is not None:
            _warn_of_lost_thousands(numerals, self._figure_mark)
            return self._figure_mark
        # A number with three decimals is seldom written with a 0 at its end; a thousand mostly is.
        may_be_grouped = any(
            "," in text or re.search(r"\.\d\d0", text) for text in numerals.values()
        )
        if not may_be_grouped and self.separator in (None, ","):
            return "."
        return decimal_mark(numerals, self.separator == "," or self.origin == "tables")

    # Figures

    def _number(self, cell: Cell) -> float | None:
        figure = read_figure(cell, self._figure_mark or ".")
        return None if figure is None else figure.number

    def _base_rate(self, given: float | None) -> float:
        """Read and check the base rate. ``given`` is the user's, for a draft that has none."""
        if self.base is None:
            if given is None:
                warn(
                    "The file has no base rate, so it is taken as 1. Add a line 'base rate' with "
                    "its amount, or pass base_rate=."
                )
            return given or 1.0
        where, cell = self.base
        figure = read_figure(cell, self._figure_mark or ".")
        is_change = figure is not None and figure.is_signed and figure.is_percent
        if figure is None or is_change or not 0 < figure.number < np.inf:
            raise ValueError(
                f"{where}: the base rate is {describe(cell)}. Write a positive number."
            )
        indicated = self._number(self.indicated_base)
        if figure.is_percent and indicated is not None and indicated > 1:
            raise ValueError(
                f"{where}: the base rate is {describe(cell)}, but the indicated one is the amount "
                f"{indicated:g}. Write the new amount, without a percent sign."
            )
        self._check_mark_of_base_rate(where, cell, figure.number)
        return figure.number

    def _check_mark_of_base_rate(self, where: str, cell: Cell, base: float) -> None:
        """Refuse a base rate such as "1,250" if the indicated one speaks for the other mark."""
        indicated = self.indicated_base
        if self.decimal or not isinstance(cell, str) or not isinstance(indicated, int | float):
            return
        for other in filter(None, (read_number(cell, mark) for mark in MARKS)):
            if indicated > 0 and abs(math.log(other / indicated)) < abs(math.log(base / indicated)):
                raise ValueError(
                    f"{where}: the base rate is the text {cell!r}, which may be {base:g} or "
                    f"{other:g}. Type it as a number, or pass decimal=."
                )

    def _warn_of_percentages(self, tables: list[RatingTable]) -> None:
        """Warn of a table whose relativities, such as 95 and 120, seem to be in percent."""
        low, high = _PERCENT_RANGE
        for draft, table in zip(self.tables, tables, strict=True):
            are_plain = all(
                unit.meaning == "relativity" and not unit.in_percent for unit in draft.units
            )
            in_range = (table.relativity >= low) & (table.relativity <= high)
            if are_plain and in_range.all() and not draft.is_verbatim:
                warn(
                    f"{draft.where(0)}: the relativities of {first_few([table.name])} all lie "
                    f"between {low} and {high}, and multiply the rate as they are. If they are "
                    "in percent, divide them by 100 or head their column 'relativity (%)'."
                )

    def _warn_of_stray_rows(self, tables: list[RatingTable]) -> None:
        """Warn of a table of one line that may be a remark, such as "Checked by, JS, 2025"."""
        for draft, table in zip(self.tables, tables, strict=True):
            is_lone_level = len(table.relativity) == 1 and isinstance(table.keys[0], Levels)
            if self.origin == "typed" and is_lone_level and table.relativity[0] > MAX_MULTIPLIER:
                warn(
                    f"{draft.where(0)} is read as a table of one line, which multiplies the rate "
                    f"by {table.relativity[0]:g} and needs the column {first_few([table.name])} "
                    "in X. If it is a remark, delete it."
                )

    def _relativities(self, table: TableDraft, exact: Array) -> Array:
        """Read and check the relativity of each row.

        ``exact`` marks the rows of an export that agree with their effects. These may be empty.
        """
        cells = table.figures["relativity"]
        rows_by_unit: dict[Unit, list[int]] = {}
        for row, unit in enumerate(table.units or [PLAIN_UNIT] * len(cells)):
            if not (cells[row] is None and exact[row]):
                rows_by_unit.setdefault(unit, []).append(row)
        relativities = np.full(len(cells), np.nan)
        for unit, rows in rows_by_unit.items():
            where = partial(_where_among, table, rows)
            mark = self._figure_mark or "."
            relativities[rows] = unit.relativities([cells[row] for row in rows], mark, where)
        return relativities

    def _other_figures(self, table: TableDraft, name: str) -> Array:
        """A figure beside the relativity, for each row. It is NaN where it is unknown.

        A cell that holds no number gets a warning, unless it is empty, a dash, "nan" or `NO_RATE`.
        """
        cells = table.figures[name]
        numbers = [self._number(cell) for cell in cells]
        unread = [
            row
            for row, cell in enumerate(cells)
            if numbers[row] is None and cell is not None and not _says_nothing(cell)
        ]
        if unread:
            places = "; ".join(
                f"{table.where(row)} has {describe(cells[row])}" for row in unread[:3]
            )
            warn(
                f"The column {name!r} of {first_few([table.name])} has no number in "
                f"{len(unread):,} of its lines, where it is taken as unknown: {places}. Correct or "
                "clear these cells."
            )
        return np.array(numbers, dtype=float)

    # Tables

    def _texts(self, table: TableDraft, cells: list[Cell]) -> list[str]:
        """Convert a column of labels to text, and refuse cells that cannot be labels."""
        for row, cell in enumerate(cells):
            broken = isinstance(cell, ErrorCell) or cell is None
            if isinstance(cell, dt.date | Uncalculated) or (broken and self.origin != "export"):
                cure = ", or call this line 'base rate' if it is that" if len(cells) == 1 else ""
                raise ValueError(
                    f"{table.where(row)}: the level of {first_few([table.name])} is "
                    f"{describe(cell)}. Type it as text{cure}."
                )
        if self.is_typed:
            return [cell if isinstance(cell, str) else Exact.of(cell) for cell in cells]
        texts = list(map(as_text, cells))
        return list(map(unquoted, texts)) if self.origin == "tariff" else texts

    def _labels(
        self, table: TableDraft, column: Level, texts: list[str], where: Callable[[int], str]
    ) -> Labels:
        """Bundle the labels of a column with what is needed to read them and to report faults."""
        mark = partial(self._label_mark, table, column)
        labels = Labels(column, texts, where, mark, self.is_typed and not table.is_verbatim)
        if self.origin != "tables":
            return labels
        kinds = ":".join("text" if name == column else "" for name in table.columns)
        return replace(labels, as_names=f"pass kinds={{{table.name!r}: {kinds!r}}}")

    def _side(self, table: TableDraft, side_index: int) -> _Side:
        """Read the key of a table's first or second column from its distinct labels."""
        texts = self._texts(table, table.labels[side_index])
        label_indices: dict[tuple[str, bool], int] = {}
        first_rows: list[int] = []
        label_of_row = []
        for row, text in enumerate(texts):
            # A quoted "(other)" is a level, and differs from the line for other values.
            identity = (text, isinstance(text, Quoted))
            if identity not in label_indices:
                label_indices[identity] = len(first_rows)
                first_rows.append(row)
            label_of_row.append(label_indices[identity])
        distinct = [texts[row] for row in first_rows]
        where = partial(_where_among, table, first_rows)
        key, order = self._labels(table, table.columns[side_index], distinct, where).key(
            table.kinds[side_index]
        )
        names = dict(enumerate(distinct)) | dict(zip(order, key.labels, strict=True))
        return _Side(key, [str(name) for name in names.values()], np.array(label_of_row), order)

    def _places(self, table: TableDraft) -> _Side:
        """Read the key of a surface, whose rows each give the two coordinates of a place."""
        sides = [
            self._labels(table, column, self._texts(table, cells), table.where)
            for column, cells in zip(table.columns, table.labels, strict=True)
        ]
        other_row = sides[0].special("other")
        places: dict[tuple[float, float], int] = {}
        # The row for other places keeps -1, which the remainder below turns into the last line.
        line = np.full(len(table.labels[0]), -1)
        for row in range(len(line)):
            if row != other_row:
                first, second = (side.number(row, side.texts[row]) for side in sides)
                line[row] = places.setdefault((first, second), len(places))
        if not places:
            raise ValueError(f"{table.where(0)}: {first_few([table.name])} lists no place.")
        key = Places(
            table.columns[0], False, table.columns[1], tuple(places), other_row is not None
        )
        return _Side(key, key.labels, line % len(key), list(range(len(key))))

    def _table(self, table: TableDraft) -> RatingTable:
        """Read and check one table, and put its rows in the order of its keys."""
        _check_kinds(table)
        if "surface" in table.kinds:
            sides = [self._places(table)]
        else:
            sides = [self._side(table, side_index) for side_index in range(len(table.columns))]
        keys = [side.key for side in sides]
        rows = _rows_by_line(table, sides)
        figures = {
            name: self._other_figures(table, name) for name in table.figures if name != "relativity"
        }
        exact = self._agree_with_effects(table, figures)
        figures = {name: values[rows] for name, values in figures.items()}
        if exact.all():
            figures |= _from_effects(keys, figures)
        if not exact.all() or not _are_positive_and_finite(figures["relativity"]):
            # This names the row of a relativity that is not positive and finite.
            figures.setdefault("relativity", self._relativities(table, exact)[rows])
        if "indicated" in figures:
            figures["indicated"][~(figures["indicated"] > 0)] = np.nan
        if "exposure" in figures:
            # Several bands may come from one line for other values.
            figures["exposure"][np.bincount(rows)[rows] > 1] = np.nan
        optional = {name: figures[name] for name in FIGURES[1:] if name in figures}
        rating_table = RatingTable.of(table.name, tuple(keys), figures["relativity"], **optional)
        error = self._number(table.error) if rating_table.is_interpolated else 0.0
        return replace(rating_table, error=np.nan if error is None else error)

    def _agree_with_effects(self, table: TableDraft, figures: dict[str, Array]) -> Array:
        """Where an export's relativity is still that of its logarithm, and so was not edited."""
        cells = table.figures["relativity"]
        if self.origin != "export" or "effect" not in figures:
            return np.zeros(len(cells), dtype=bool)
        numbers = np.array([self._number(cell) for cell in cells], dtype=float)
        with np.errstate(all="ignore"):
            ratios = np.exp(figures["effect"])
        return np.isclose(ratios, numbers, rtol=_EXPORT_ROUNDING, atol=0, equal_nan=True)


@dataclass
class _Side:
    """One side of a table: its key, and how its distinct labels lead from rows to lines."""

    key: Key
    #: The distinct labels, in the order in which the source first has them.
    labels: list[str]
    #: For each row of the source, the index of its label.
    label_of_row: Array
    #: For each line of the key, the index of its label. Several lines may share "(other)".
    label_of_line: list[int]


def _warn_of_lost_thousands(numerals: dict[str, str], mark: str) -> None:
    """Warn of a label such as "1.500", which is read as 1.5 but looks like thousands."""
    like_thousands = re.compile(rf"\D*[1-9]\d{{0,2}}{re.escape(mark)}\d00")
    for where, numeral in numerals.items():
        if like_thousands.fullmatch(numeral):
            warn(
                f"{where}: {numeral!r} is read as {read_number(numeral, mark):g}, since the "
                f"figures have the decimal mark {mark!r}. If that is right, pass decimal={mark!r}. "
                "If it is in the thousands, write it without the separator."
            )
            return


def _are_positive_and_finite(relativities: Array) -> bool:
    return bool(np.all((relativities > 0) & (relativities < np.inf)))


def _text_or_nothing(cell: Cell) -> str:
    return cell if isinstance(cell, str) else ""


def _says_nothing(cell: Cell) -> bool:
    """Whether a cell is a dash or a word that stands for an unknown figure."""
    return isinstance(cell, str) and (is_dash(cell) or cell.lower() in ("nan", NO_RATE))


def _where_among(table: TableDraft, rows: Sequence[int], index: int) -> str:
    """Name the place of one of some selected rows, given its index among them."""
    return table.where(rows[index])


def _from_effects(keys: list[Key], figures: dict[str, Array]) -> dict[str, Array]:
    """The ratios of an export from its logarithms, which keep a small slope's digits."""
    unknown = np.full(len(figures["effect"]), np.nan)
    with np.errstate(all="ignore"):
        ends = [np.log(figures.get(name, unknown)) for name in ("lower", "upper")]
        effects = np.array([figures["effect"], *ends]).reshape(3, *map(len, keys))
        in_handy_units(keys, effects)
        ratios = np.exp(effects.reshape(3, -1))
    return dict(zip(("relativity", "lower", "upper"), ratios, strict=True))


def _check_kinds(table: TableDraft) -> None:
    """Refuse a table without lines, or without one or two columns of known kinds."""
    name = first_few([table.name])
    kinds = list(table.kinds)
    if not table.labels or not table.labels[0]:
        raise ValueError(f"The table {name} has no lines.")
    fits = 1 <= len(table.columns) == len(kinds) == len(table.labels) <= 2
    if not fits or not set(kinds) <= {*KINDS, None} or kinds.count("surface") == 1:
        raise ValueError(
            f"{table.where(0)}: {name} has the columns {first_few(table.columns)} of the kinds "
            f"{first_few(kinds)}. It needs one or two, each of a kind among {first_few(KINDS, 9)}."
        )


def _rows_by_line(table: TableDraft, sides: list[_Side]) -> Array:
    """Find the row of the source for each line, and refuse a repeated or an absent line."""
    shape = tuple(len(side.labels) for side in sides)
    name = first_few([table.name])

    def label(cell: int) -> str:
        """Name a combination of labels, given its index in the flattened grid of all of them."""
        indices = np.unravel_index(cell, shape)
        labels = [side.labels[index] for side, index in zip(sides, indices, strict=True)]
        return " & ".join(first_few([text]) for text in labels)

    cells = np.ravel_multi_index(tuple(side.label_of_row for side in sides), shape)
    distinct_cells, rows = np.unique(cells, return_index=True)
    if len(distinct_cells) < len(cells):
        again = int(np.setdiff1d(np.arange(len(cells)), rows)[0])
        first = table.where(rows[np.searchsorted(distinct_cells, cells[again])])
        raise ValueError(
            f"{table.where(again)}: {name} has {label(cells[again])} twice: see {first}. Keep one."
        )
    if len(distinct_cells) < math.prod(shape):
        # The cells are sorted, so the first that differs from its position follows a gap.
        absent = int(np.argmax(np.append(distinct_cells != np.arange(len(distinct_cells)), True)))
        raise ValueError(
            f"{table.where(0)}: {name} has no line for {label(absent)}. List every pair, with 1 "
            "where it has no effect."
        )
    return rows.reshape(shape)[np.ix_(*(side.label_of_line for side in sides))].ravel()
