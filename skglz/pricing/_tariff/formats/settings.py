"""What a written file holds beside rates and labels: its version, settings and checks.

A *check* is a checksum, which shows whether a part of the file was edited. A *spelling* is another
text that matches a level, as "250" matches "£250".

A *plan* holds the base rate, the tables and the record of edits of a tariff. A *key* lists the
lines along one side of a table: levels, bands, the points of a curve, or one relativity per unit of
a number. A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import json
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from skglz._data._inputs import Inputs
from skglz._data._values import Level
from skglz._messages import first_few
from skglz._typing import Array
from skglz.pricing._tariff.formats.labels import column_name, has_decimal_comma, written
from skglz.pricing._tariff.keys import Bands, Key, Levels
from skglz.pricing._tariff.plan import Plan, RatingTable

#: The name by which a file states that it holds a tariff. The version follows it.
FORMAT = "skglz-tariff"
#: The version of the format that is written, and the latest that can be read.
VERSION = 1
#: A file may state at most this many columns by position, since a name is made for each.
_MAX_COLUMNS = 1_000_000
#: A setting lists at most this many spellings, so that it fits in a workbook's cell.
_SPELLINGS_PER_SETTING = 100
#: The names of all settings.
_SETTING = re.compile(
    "format|exposure column|offset column|arguments|columns by position|weight type|base check"
    r"|about|exposure|decimal comma|spellings \d+"
)

#: For each column, pairs of a further text that matches a level, and that level.
Spellings = dict[Level, set[tuple[str, str]]]


def check_version(stated: object) -> None:
    """Refuse a file of another format, or of a later version of this one."""
    match = re.fullmatch(rf"{FORMAT} ([1-9]\d{{0,8}})", str(stated))
    if not match:
        raise ValueError(f"Its format is {first_few([stated])}, and not '{FORMAT} {VERSION}'.")
    if int(match[1]) > VERSION:
        raise ValueError(
            f"It has version {match[1]} of the format, and this skglz reads up to {VERSION}. "
            "Upgrade skglz."
        )


def checksum(labels: Sequence[str], figures: Sequence[float] | Array) -> str:
    """Compute a checksum of labelled figures that survives sorting and a spreadsheet's rounding."""
    total = 0
    for label, figure in zip(labels, figures, strict=True):
        # Rounding first as a spreadsheet does gives the same 9 digits before and after it saves.
        as_saved = float(f"{figure:.15g}")
        total += zlib.crc32(f"{label}={as_saved:.9g}".encode(errors="replace"))
    return f"c{total % 2**32:08x}"


def table_check(table: RatingTable) -> str:
    """Compute the checksum of a table's labels and relativities."""
    # A spreadsheet shortens long numbers among the labels too.
    sides = [[re.sub(r"(\.\d{8})\d+", r"\1", label) for label in key.labels] for key in table.keys]
    return checksum(list(map("&".join, product(*sides))), table.relativity)


def is_setting(name: str) -> bool:
    return _SETTING.fullmatch(name) is not None


def _keys(tables: Iterable[RatingTable]) -> Iterator[Key]:
    return (key for table in tables for key in table.keys)


def settings_of(plan: Plan) -> dict[str, str]:
    """All but the rates and tables, as text."""
    inputs = plan.inputs
    columns = {"exposure column": inputs.exposure_column, "offset column": inputs.offset_column}
    settings = {name: "" if column is None else written(column) for name, column in columns.items()}
    settings["arguments"] = " and ".join(inputs.arguments)
    settings["columns by position"] = "" if inputs.named else str(len(inputs.columns))
    settings["weight type"] = inputs.weight_type
    settings["base check"] = checksum([""], [plan.base_rate])
    if plan.exposure_is_known != shows_exposure(plan):
        settings["exposure"] = "known" if plan.exposure_is_known else "unknown"
    settings |= label_settings(plan.tables)
    # This comes last, so that a file without it is known to be cut short.
    settings["about"] = written(plan.about)
    return settings


def label_settings(tables: Sequence[RatingTable]) -> dict[str, str]:
    """What must be known to read the labels of tables that were once typed."""
    settings = {}
    with_comma = _columns_with_decimal_comma(tables)
    if with_comma:
        settings["decimal comma"] = json.dumps(with_comma)
    spellings = [
        [column, text, level]
        for column, pairs in spellings_of(tables).items()
        for text, level in sorted(pairs)
    ]
    for number, start in enumerate(range(0, len(spellings), _SPELLINGS_PER_SETTING), 1):
        listed = spellings[start : start + _SPELLINGS_PER_SETTING]
        settings[f"spellings {number}"] = json.dumps(listed)
    return settings


def shows_exposure(plan: Plan) -> bool:
    """Whether a plan seems to come from a model, whose tables show their exposure."""
    return not plan.tables or any(np.isfinite(table.exposure).any() for table in plan.tables)


def read_exposure_is_known(settings: Mapping[str, str], plan: Plan) -> bool:
    """Read `Plan.exposure_is_known`: as the file states, or as its tables suggest."""
    if settings.get("exposure") in ("known", "unknown"):
        return settings["exposure"] == "known"
    return shows_exposure(plan)


def _columns_with_decimal_comma(tables: Iterable[RatingTable]) -> list[Level]:
    """The columns whose bands are labelled with a decimal comma, as they were typed."""
    columns = (
        key.column for key in _keys(tables) if isinstance(key, Bands) and has_decimal_comma(key)
    )
    return list(dict.fromkeys(columns))


def spellings_of(tables: Iterable[RatingTable]) -> Spellings:
    """Collect the other spellings of the levels of these tables, by column."""
    spellings: Spellings = {}
    for key in _keys(tables):
        if isinstance(key, Levels) and key.spellings:
            spellings.setdefault(key.column, set()).update(key.spellings)
    return spellings


def with_spellings(table: RatingTable, spellings: Spellings) -> RatingTable:
    """The table with these spellings of its levels.

    If one table of a column has the level "£250" and another has 250, each matches both.
    """
    keys = []
    for key in table.keys:
        if isinstance(key, Levels) and key.column in spellings:
            levels = set(key.levels)
            pairs = spellings[key.column] | {(level, text) for text, level in spellings[key.column]}
            pairs = {
                (text, level) for text, level in pairs if level in levels and text not in levels
            }
            key = replace(key, spellings=tuple(sorted({*key.spellings, *pairs})))
        keys.append(key)
    return replace(table, keys=tuple(keys))


def _listed(settings: Mapping[str, str], name: str) -> list[Any]:
    """Read a setting that holds a JSON list. An absent one is an empty list.

    Any other text is refused as damaged.
    """
    try:
        items = json.loads(settings.get(name) or "[]")
    except (ValueError, RecursionError):
        items = None
    if not isinstance(items, list):
        raise ValueError(f"Its setting {name!r} is damaged. Restore it from a copy.")
    return items


def read_decimal_commas(settings: Mapping[str, str]) -> list[Level]:
    """List the columns whose bands are labelled with a decimal comma."""
    return _listed(settings, "decimal comma")


def read_spellings(settings: Mapping[str, str]) -> Spellings:
    spellings: Spellings = {}
    for name in (setting for setting in settings if setting.startswith("spellings ")):
        for item in _listed(settings, name):
            match item:
                case [str() | int() | float() as column, str() as text, str() as level]:
                    spellings.setdefault(column, set()).add((text, level))
                case _:
                    raise ValueError(f"Its setting {name!r} is damaged. Restore it from a copy.")
    return spellings


def read_inputs(settings: Mapping[str, str], plan: Plan) -> Inputs:
    """How the plan of a file reads X.

    A setting "columns by position" that is no count, or too large a one, is refused.
    """
    exposure, offset = (
        column_name(settings[name]) if settings.get(name) else None
        for name in ("exposure column", "offset column")
    )
    count = settings.get("columns by position") or "0"
    if not (re.fullmatch(r"[0-9]{1,7}", count) and int(count) <= _MAX_COLUMNS):
        raise ValueError(f"Its 'columns by position' is {first_few([count])}, and no count.")
    by_position: list[Level] = [f"x{position}" for position in range(int(count))]
    named = list(
        dict.fromkeys(column for column in [*plan.columns, exposure, offset] if column is not None)
    )
    arguments = [name for name in ("exposure", "offset") if name in settings.get("arguments", "")]
    weights = "frequency" if settings.get("weight type") == "frequency" else "prior"
    return Inputs(
        "Tariff", by_position or named, not by_position, exposure, offset, weights, arguments
    )
