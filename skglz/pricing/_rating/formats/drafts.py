"""What any file says of a tariff, cell by cell, and the checks that make a plan of it."""

from __future__ import annotations

import datetime as dt
import math
import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from skglz._data._inputs import Inputs
from skglz._data._numerals import decimal_mark, read_number
from skglz._data._sheets import Cell, ErrorCell, Uncalculated, describe
from skglz._data._values import Level, plain_level
from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.pricing._rating.formats.labels import KINDS, Labels, column_name, unquoted, written
from skglz.pricing._rating.keys import Key, Places
from skglz.pricing._rating.plan import FIGURES, Edit, Plan, RatingTable, in_handy_units, named_apart

FORMAT, VERSION = "skglz-tariff", 1
#: Stands for the relativity of a line that prices nothing.
NO_RATE = "(no rate)"
ADDITIVE = "It lists additive effects, and a tariff needs the log link."
#: The most columns of an array.
_MAX_COLUMNS = 1_000_000


def _checksum(labels: Sequence[str], figures: Sequence[float] | Array) -> str:
    """It shows whether a file was edited, and outlasts sorting and a spreadsheet's 15 digits."""
    lines = (f"{a}={float(f'{x:.15g}'):.9g}" for a, x in zip(labels, figures, strict=True))
    return f"c{sum(zlib.crc32(x.encode(errors='replace')) for x in lines) % 2**32:08x}"


def table_check(table: RatingTable) -> str:
    # A spreadsheet shortens long numbers among the labels too.
    sides = [[re.sub(r"(\.\d{8})\d+", r"\1", x) for x in key.labels] for key in table.keys]
    return _checksum(list(map("&".join, product(*sides))), table.relativity)


def settings_of(plan: Plan) -> dict[str, str]:
    """All but the rates and tables, as text."""
    own = plan.inputs
    columns = {"exposure column": own.exposure_column, "offset column": own.offset_column}
    settings = {name: "" if x is None else written(x) for name, x in columns.items()}
    return settings | {
        "arguments": " and ".join(own.arguments),
        "columns by position": "" if own.named else str(len(own.columns)),
        "weight type": own.weight_type,
        "base check": _checksum([""], [plan.base_rate]),
        "about": written(plan.about),
    }


def check_version(stated: object) -> None:
    if not (found := re.fullmatch(rf"{FORMAT} ([1-9]\d{{0,8}})", str(stated))):
        raise ValueError(f"Its format is {first_few([stated])}, and not '{FORMAT} {VERSION}'.")
    if int(found[1]) > VERSION:
        raise ValueError(
            f"It has version {found[1]} of the format, and this skglz reads up to {VERSION}. "
            "Upgrade skglz."
        )


def as_text(cell: Cell) -> str:
    if isinstance(cell, ErrorCell):
        return cell.code
    return "" if cell is None else cell if isinstance(cell, str) else str(plain_level(cell))


def read_edit(cells: Iterable[Cell]) -> Edit:
    return Edit(*(str(unquoted(as_text(cell))) for cell in cells))


@dataclass
class TableDraft:
    """A table's cells, with a list of ``labels`` for each column. An empty kind is guessed."""

    name: str
    columns: list[Level]
    kind: str
    labels: list[list[Cell]]
    figures: dict[str, list[Cell]]
    where: Callable[[int], str]
    error: Cell = None
    check: str = ""

    @property
    def kinds(self) -> Sequence[str | None]:
        """That of each column."""
        kinds = self.kind.replace("surface", "surface:surface").split(":")
        return kinds if self.kind else [None] * len(self.labels)


@dataclass
class Draft:
    """A whole file. Its ``origin`` is "tariff", "export" (of rating tables) or "typed"."""

    origin: str
    tables: list[TableDraft] = field(default_factory=list)
    #: The base rate with its place, and the indicated one.
    base: tuple[str, Cell] | None = None
    indicated_base: Cell = None
    settings: dict[str, str] = field(default_factory=dict)
    edits: list[Edit] = field(default_factory=list)
    decimal: str | None = None

    def plan(self, base_rate: float | None = None) -> Plan:
        if not self.tables and self.origin == "typed":
            raise ValueError("It has no line with a relativity.")
        self.decimal = self.decimal or self._shown_decimal()
        tables = [self._table(draft) for draft in self.tables]
        if self.base is None and base_rate is None:
            warn(
                "The file has no base rate, so it is taken as 1. Add a line 'base rate' with its "
                "amount, or pass base_rate=."
            )
        base = self._positive(*self.base, "base rate") if self.base else base_rate or 1.0
        indicated = self._number(self.indicated_base) or base
        edits = [*self.edits, *self._changes(base, tables)]
        about = str(unquoted(self.settings.get("about") or "rate"))
        plan = Plan(Inputs("Tariff", [], True), base, indicated, named_apart(tables), about)
        return replace(plan, inputs=self._inputs(plan), edits=tuple(edits))

    def _changes(self, base: float, tables: list[RatingTable]) -> list[Edit]:
        if self.origin != "tariff":
            return []
        pairs = zip(self.tables, tables, strict=True)
        edits = [
            Edit("file", b.name, "edited in a file") for a, b in pairs if a.check != table_check(b)
        ]
        if self.settings.get("base check") != _checksum([""], [base]):
            edits.insert(0, Edit("file", "", f"base rate set to {base:.6g} in a file"))
        return edits

    def _inputs(self, plan: Plan) -> Inputs:
        given = self.settings
        exposure, offset = (
            column_name(text) if (text := given.get(f"{name} column")) else None
            for name in ("exposure", "offset")
        )
        count = given.get("columns by position") or "0"
        if not (re.fullmatch(r"[0-9]{1,7}", count) and int(count) <= _MAX_COLUMNS):
            raise ValueError(f"Its 'columns by position' is {first_few([count])}, and no count.")
        columns: list[Level] = [f"x{j}" for j in range(int(count))]
        named = list(dict.fromkeys(x for x in [*plan.columns, exposure, offset] if x is not None))
        arguments = [x for x in ("exposure", "offset") if x in given.get("arguments", "")]
        weights = "frequency" if given.get("weight type") == "frequency" else "prior"
        return Inputs("Tariff", columns or named, not columns, exposure, offset, weights, arguments)

    def _shown_decimal(self) -> str | None:
        """No relativity is in the thousands, so 1.050 shows its mark."""
        texts: dict[str, tuple[str, str]] = {}
        for table in self.tables:
            for i, cell in enumerate(table.figures["relativity"]):
                if isinstance(cell, str) and (mark := re.fullmatch(r"\d*([.,])\d+ ?%?", cell)):
                    texts.setdefault(mark[1], (table.where(i), cell.rstrip(" %")))
        shown = {at: x + "0" * bool(re.search(r"[.,]\d{3}\Z", x)) for at, x in texts.values()}
        if self.base and isinstance(self.base[1], str) and re.search(r"\d[.,]\d", self.base[1]):
            shown[self.base[0]] = self.base[1]
        if self.origin != "typed" and len(shown) == 1:
            return ".,"["," in next(iter(shown.values()))]
        return decimal_mark(shown) if shown else None

    def _mark(self, texts: dict[str, str]) -> str:
        """That of the ends of bands."""
        return "." if self.origin != "typed" else self.decimal or decimal_mark(texts)

    def _number(self, cell: Cell) -> float | None:
        if not isinstance(cell, str):
            return float(cell) if isinstance(cell, int | float) else None
        if cell == "inf":
            return np.inf
        if re.fullmatch(r"[\d.,]+ ?%", cell):  # with a sign it would be a change, and no ratio
            share = self._number(cell.rstrip(" %"))
            return share and share / 100
        return read_number(cell, self.decimal or ".")

    def _positive(self, where: str, cell: Cell, what: str = "relativity") -> float:
        number = self._number(cell)
        if number is None or not 0 < number < np.inf:
            cure = f", or {NO_RATE!r} for a risk that is not priced" * (what == "relativity")
            raise ValueError(
                f"{where}: the {what} is {describe(cell)}. Write a positive number{cure}."
            )
        return number

    def _texts(self, table: TableDraft, cells: list[Cell]) -> list[str]:
        for i, cell in enumerate(cells):
            broken = isinstance(cell, ErrorCell) or cell is None
            if isinstance(cell, dt.date | Uncalculated) or (broken and self.origin != "export"):
                cure = ", or call this line 'base rate' if it is that" * (len(cells) == 1)
                raise ValueError(
                    f"{table.where(i)}: the level of {first_few([table.name])} is {describe(cell)}."
                    f" Type it as text{cure}."
                )
        texts = list(map(as_text, cells))
        return list(map(unquoted, texts)) if self.origin == "tariff" else texts

    def _key(self, table: TableDraft, j: int) -> tuple[Key, Array]:
        """The key of a column, and each row's line along it."""
        texts, firsts = self._texts(table, table.labels[j]), dict[tuple[str, type], int]()
        rows = [firsts.setdefault((x, type(x)), i) for i, x in enumerate(texts)]
        first = list(firsts.values())
        own = [texts[i] for i in first]
        labels = Labels(table.columns[j], own, lambda i: table.where(first[i]), self._mark)
        key, order = labels.key(table.kinds[j])
        line = np.zeros(len(texts), dtype=np.intp)
        line[[first[i] for i in order]] = np.arange(len(order))
        return key, line[rows]

    def _places(self, table: TableDraft) -> tuple[Key, Array]:
        sides = [
            Labels(column, self._texts(table, cells), table.where, self._mark)
            for column, cells in zip(table.columns, table.labels, strict=True)
        ]
        other, places = sides[0].special("other"), dict[tuple[float, float], int]()
        line = np.full(len(table.labels[0]), -1)
        for i in (i for i in range(len(line)) if i != other):
            x, y = (side.number(i, side.texts[i]) for side in sides)
            line[i] = places.setdefault((x, y), len(places))
        if not places:
            raise ValueError(f"{table.where(0)}: {first_few([table.name])} lists no place.")
        key = Places(table.columns[0], False, table.columns[1], tuple(places), other is not None)
        return key, line % len(key)

    def _table(self, table: TableDraft) -> RatingTable:
        _check_kinds(table)
        if "surface" in table.kinds:
            found = [self._places(table)]
        else:
            found = list(map(partial(self._key, table), range(len(table.columns))))
        keys = [key for key, _ in found]
        rows = _rows_by_line(table, keys, [line for _, line in found])
        numbers = {name: list(map(self._number, cells)) for name, cells in table.figures.items()}
        figures = {name: np.array(x, dtype=float)[rows] for name, x in numbers.items()}
        exact = self._from_effects(keys, figures)
        for line in np.flatnonzero(~((own := figures["relativity"]) > 0) | np.isinf(own)):
            cell = table.figures["relativity"][rows[line]]
            if as_text(cell).lower() != NO_RATE and not (cell is None and exact[line]):
                self._positive(table.where(rows[line]), cell)
        if "indicated" in figures:
            figures["indicated"][~(figures["indicated"] > 0)] = np.nan
        more = {name: figures[name] for name in FIGURES[1:] if name in figures}
        made = RatingTable.of(table.name, tuple(keys), own, **more)
        error = self._number(table.error) if made.is_interpolated else 0.0
        return replace(made, error=np.nan if error is None else error)

    def _from_effects(self, keys: list[Key], figures: dict[str, Array]) -> Array:
        """Exports have logarithms too, which keep a small slope's digits. True where they agree."""
        own = figures["relativity"]
        if self.origin != "export" or "effect" not in figures:
            return np.zeros(len(own), dtype=bool)
        with np.errstate(all="ignore"):
            agree = np.isclose(np.exp(figures["effect"]), own, rtol=1e-14, atol=0, equal_nan=True)
            if agree.all():
                ends = [np.log(figures.get(x, own * np.nan)) for x in ("lower", "upper")]
                effects = np.array([figures["effect"], *ends]).reshape(3, *map(len, keys))
                in_handy_units(keys, effects)
                ratios = np.exp(effects.reshape(3, -1))
                figures |= zip(("relativity", "lower", "upper"), ratios, strict=True)
        return agree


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


def _rows_by_line(table: TableDraft, keys: list[Key], lines: list[Array]) -> Array:
    """The one row of the file for each line of the table."""
    shape, name = tuple(map(len, keys)), first_few([table.name])

    def label(cell: int) -> str:
        at = np.unravel_index(cell, shape)
        return " & ".join(first_few([key.labels[i]]) for key, i in zip(keys, at, strict=True))

    cells = np.ravel_multi_index(tuple(lines), shape)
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
    return rows
