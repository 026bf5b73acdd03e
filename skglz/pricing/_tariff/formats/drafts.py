"""What any source says of a tariff, cell by cell, and the checks that make a plan of it."""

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

ADDITIVE = "It lists additive effects, and a tariff needs the log link."
#: Typed relativities that all lie in this range look like percentages.
_PERCENT_RANGE = (25, 400)


def as_text(cell: Cell) -> str:
    if cell is None:
        return ""
    if isinstance(cell, ErrorCell):
        return cell.code
    return cell if isinstance(cell, str) else str(plain_level(cell))


def read_edit(cells: Iterable[Cell]) -> Edit:
    return Edit(*(str(unquoted(as_text(cell))) for cell in cells))


@dataclass
class TableDraft:
    """A table's cells, with a list of ``labels`` for each column. An empty kind is guessed.

    ``where`` names the place of a line, and ``units`` say what each line's relativity is in.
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
        """That of each column."""
        kinds = self.kind.replace("surface", "surface:surface").split(":")
        return [kind or None for kind in kinds] if self.kind else [None] * len(self.labels)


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
        """The checked plan. ``base_rate`` stands in if the draft has none."""
        self._figure_mark = self.decimal or self._shown_decimal()
        tables = [self._table(draft) for draft in self.tables]
        spellings = settings.read_spellings(self.settings)
        handed_out = [settings.read_spellings(x.label_settings or {}) for x in self.tables]
        for more in (settings.spellings_of(tables), *handed_out):
            for column, typed in more.items():
                spellings[column] = spellings.get(column, set()) | typed
        tables = [settings.with_spellings(table, spellings) for table in tables]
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

    def _changes(self, base: float, tables: list[RatingTable]) -> list[Edit]:
        """What was edited in a written file, by its checks."""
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

    def _shown_decimal(self) -> str | None:
        """The mark that the relativities and the base rate show, if they are text and show one."""
        examples: dict[str, tuple[str, str]] = {}
        for table in self.tables:
            for i, cell in enumerate(table.figures["relativity"]):
                found = (
                    re.fullmatch(r"[-+]?(\d*([.,])\d+) ?%?", cell) if type(cell) is str else None
                )
                if found and found[2] not in examples:
                    # No relativity is in the thousands, so 1.050 shows its mark as 1.0500 does.
                    is_doubtful = re.search(r"[.,]\d{3}\Z", found[1])
                    examples[found[2]] = table.where(i), found[1] + ("0" if is_doubtful else "")
        texts = dict(examples.values())
        if self.base is not None and re.search(r"\d[.,]\d", _text_or_nothing(self.base[1])):
            where, base = self.base[0], as_text(self.base[1])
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
        readings = [[read_number(x, mark) for mark in MARKS] for x in numerals.values()]
        if self.decimal is not None:
            return self.decimal
        if any(reading.count(None) == 1 for reading in readings):
            return decimal_mark(numerals)
        if self._figure_mark is not None:
            _warn_of_lost_thousands(numerals, self._figure_mark)
            return self._figure_mark
        # A number with three decimals is seldom written with a 0 at its end; a thousand mostly is.
        may_be_grouped = any("," in x or re.search(r"\.\d\d0", x) for x in numerals.values())
        if not may_be_grouped and self.separator in (None, ","):
            return "."
        return decimal_mark(numerals, self.separator == "," or self.origin == "tables")

    # Figures

    def _number(self, cell: Cell) -> float | None:
        figure = read_figure(cell, self._figure_mark or ".")
        return None if figure is None else figure.number

    def _base_rate(self, given: float | None) -> float:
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
        """A remark such as "Checked by, JS, 2025" has the shape of a table of one line."""
        for draft, table in zip(self.tables, tables, strict=True):
            is_lone_level = len(table.relativity) == 1 and isinstance(table.keys[0], Levels)
            if self.origin == "typed" and is_lone_level and table.relativity[0] > MAX_MULTIPLIER:
                warn(
                    f"{draft.where(0)} is read as a table of one line, which multiplies the rate "
                    f"by {table.relativity[0]:g} and needs the column {first_few([table.name])} "
                    "in X. If it is a remark, delete it."
                )

    def _relativities(self, table: TableDraft, exact: Array) -> Array:
        """The checked relativity of each row. Where an export's is ``exact``, it may have none."""
        cells = table.figures["relativity"]
        rows_by_unit: dict[Unit, list[int]] = {}
        for i, unit in enumerate(table.units or [PLAIN_UNIT] * len(cells)):
            if not (cells[i] is None and exact[i]):
                rows_by_unit.setdefault(unit, []).append(i)
        relativities = np.full(len(cells), np.nan)
        for unit, rows in rows_by_unit.items():
            where = partial(_where_among, table, rows)
            mark = self._figure_mark or "."
            relativities[rows] = unit.relativities([cells[i] for i in rows], mark, where)
        return relativities

    def _other_figures(self, table: TableDraft, name: str) -> Array:
        """A figure beside the relativity, for each row. It is NaN where it is unknown."""
        cells = table.figures[name]
        numbers = [self._number(cell) for cell in cells]
        unread = [
            i
            for i, cell in enumerate(cells)
            if numbers[i] is None and cell is not None and not _says_nothing(cell)
        ]
        if unread:
            places = "; ".join(f"{table.where(i)} has {describe(cells[i])}" for i in unread[:3])
            warn(
                f"The column {name!r} of {first_few([table.name])} has no number in "
                f"{len(unread):,} of its lines, where it is taken as unknown: {places}. Correct or "
                "clear these cells."
            )
        return np.array(numbers, dtype=float)

    # Tables

    def _texts(self, table: TableDraft, cells: list[Cell]) -> list[str]:
        for i, cell in enumerate(cells):
            broken = isinstance(cell, ErrorCell) or cell is None
            if isinstance(cell, dt.date | Uncalculated) or (broken and self.origin != "export"):
                cure = ", or call this line 'base rate' if it is that" if len(cells) == 1 else ""
                raise ValueError(
                    f"{table.where(i)}: the level of {first_few([table.name])} is {describe(cell)}."
                    f" Type it as text{cure}."
                )
        if self.is_typed:
            return [x if isinstance(x, str) else Exact.of(x) for x in cells]
        texts = list(map(as_text, cells))
        return list(map(unquoted, texts)) if self.origin == "tariff" else texts

    def _labels(
        self, table: TableDraft, column: Level, texts: list[str], where: Callable[[int], str]
    ) -> Labels:
        mark = partial(self._label_mark, table, column)
        labels = Labels(column, texts, where, mark, self.is_typed and not table.is_verbatim)
        if self.origin != "tables":
            return labels
        kinds = ":".join("text" if x == column else "" for x in table.columns)
        return replace(labels, as_names=f"pass kinds={{{table.name!r}: {kinds!r}}}")

    def _side(self, table: TableDraft, j: int) -> _Side:
        texts = self._texts(table, table.labels[j])
        numbers: dict[tuple[str, bool], int] = {}
        first_rows: list[int] = []
        label_of_row = []
        for i, text in enumerate(texts):
            identity = (text, isinstance(text, Quoted))
            if identity not in numbers:
                numbers[identity] = len(first_rows)
                first_rows.append(i)
            label_of_row.append(numbers[identity])
        distinct = [texts[i] for i in first_rows]
        where = partial(_where_among, table, first_rows)
        key, order = self._labels(table, table.columns[j], distinct, where).key(table.kinds[j])
        names = dict(enumerate(distinct)) | dict(zip(order, key.labels, strict=True))
        return _Side(key, [str(name) for name in names.values()], np.array(label_of_row), order)

    def _places(self, table: TableDraft) -> _Side:
        sides = [
            self._labels(table, column, self._texts(table, cells), table.where)
            for column, cells in zip(table.columns, table.labels, strict=True)
        ]
        other = sides[0].special("other")
        places: dict[tuple[float, float], int] = {}
        line = np.full(len(table.labels[0]), -1)
        for i in (i for i in range(len(line)) if i != other):
            x, y = (side.number(i, side.texts[i]) for side in sides)
            line[i] = places.setdefault((x, y), len(places))
        if not places:
            raise ValueError(f"{table.where(0)}: {first_few([table.name])} lists no place.")
        key = Places(table.columns[0], False, table.columns[1], tuple(places), other is not None)
        return _Side(key, key.labels, line % len(key), list(range(len(key))))

    def _table(self, table: TableDraft) -> RatingTable:
        _check_kinds(table)
        if "surface" in table.kinds:
            sides = [self._places(table)]
        else:
            sides = [self._side(table, j) for j in range(len(table.columns))]
        keys = [side.key for side in sides]
        rows = _rows_by_line(table, sides)
        figures = {x: self._other_figures(table, x) for x in table.figures if x != "relativity"}
        exact = self._agree_with_effects(table, figures)
        figures = {name: values[rows] for name, values in figures.items()}
        if exact.all():
            figures |= _from_effects(keys, figures)
        if not exact.all() or not _are_sound(figures["relativity"]):
            # This names the row of a relativity that is not positive and finite.
            figures.setdefault("relativity", self._relativities(table, exact)[rows])
        if "indicated" in figures:
            figures["indicated"][~(figures["indicated"] > 0)] = np.nan
        if "exposure" in figures:
            # Several bands may come from one line for other values.
            figures["exposure"][np.bincount(rows)[rows] > 1] = np.nan
        more = {name: figures[name] for name in FIGURES[1:] if name in figures}
        made = RatingTable.of(table.name, tuple(keys), figures["relativity"], **more)
        error = self._number(table.error) if made.is_interpolated else 0.0
        return replace(made, error=np.nan if error is None else error)

    def _agree_with_effects(self, table: TableDraft, figures: dict[str, Array]) -> Array:
        """Where an export's relativity is still that of its logarithm, and so was not edited."""
        cells = table.figures["relativity"]
        if self.origin != "export" or "effect" not in figures:
            return np.zeros(len(cells), dtype=bool)
        numbers = np.array([self._number(cell) for cell in cells], dtype=float)
        with np.errstate(all="ignore"):
            ratios = np.exp(figures["effect"])
        return np.isclose(ratios, numbers, rtol=1e-14, atol=0, equal_nan=True)


@dataclass
class _Side:
    """One side of a table: its key, and how its distinct labels lead from rows to lines."""

    key: Key
    labels: list[str]
    label_of_row: Array
    label_of_line: list[int]


def _warn_of_lost_thousands(numerals: dict[str, str], mark: str) -> None:
    """A label such as "1.500" looks like thousands, even where the figures have a decimal point."""
    like_thousands = re.compile(rf"\D*[1-9]\d{{0,2}}{re.escape(mark)}\d00")
    for where, numeral in numerals.items():
        if like_thousands.fullmatch(numeral):
            warn(
                f"{where}: {numeral!r} is read as {read_number(numeral, mark):g}, since the "
                f"figures have the decimal mark {mark!r}. If that is right, pass decimal={mark!r}. "
                "If it is in the thousands, write it without the separator."
            )
            return


def _are_sound(relativities: Array) -> bool:
    return bool(np.all((relativities > 0) & (relativities < np.inf)))


def _text_or_nothing(cell: Cell) -> str:
    return cell if isinstance(cell, str) else ""


def _says_nothing(cell: Cell) -> bool:
    return isinstance(cell, str) and (is_dash(cell) or cell.lower() in ("nan", NO_RATE))


def _where_among(table: TableDraft, rows: Sequence[int], i: int) -> str:
    return table.where(rows[i])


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
    name, kinds = first_few([table.name]), list(table.kinds)
    if not table.labels or not table.labels[0]:
        raise ValueError(f"The table {name} has no lines.")
    fits = 1 <= len(table.columns) == len(kinds) == len(table.labels) <= 2
    if not fits or not set(kinds) <= {*KINDS, None} or kinds.count("surface") == 1:
        raise ValueError(
            f"{table.where(0)}: {name} has the columns {first_few(table.columns)} of the kinds "
            f"{first_few(kinds)}. It needs one or two, each of a kind among {first_few(KINDS, 9)}."
        )


def _rows_by_line(table: TableDraft, sides: list[_Side]) -> Array:
    """The one row of the source for each line of the table."""
    shape = tuple(len(side.labels) for side in sides)
    name = first_few([table.name])

    def label(cell: int) -> str:
        at = np.unravel_index(cell, shape)
        return " & ".join(first_few([side.labels[i]]) for side, i in zip(sides, at, strict=True))

    cells = np.ravel_multi_index(tuple(side.label_of_row for side in sides), shape)
    found, rows = np.unique(cells, return_index=True)
    if len(found) < len(cells):
        again = int(np.setdiff1d(np.arange(len(cells)), rows)[0])
        first = table.where(rows[np.searchsorted(found, cells[again])])
        raise ValueError(
            f"{table.where(again)}: {name} has {label(cells[again])} twice: see {first}. Keep one."
        )
    if len(found) < math.prod(shape):
        absent = int(np.argmax(np.append(found != np.arange(len(found)), True)))
        raise ValueError(
            f"{table.where(0)}: {name} has no line for {label(absent)}. List every pair, with 1 "
            "where it has no effect."
        )
    return rows.reshape(shape)[np.ix_(*(side.label_of_line for side in sides))].ravel()
