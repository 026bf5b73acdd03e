"""Writing and reading a tariff as JSON, for programs.

Each table is one object, with a list of levels for each of its columns and a flat list for each
figure. Reading gives a `Draft`, the unchecked cells that the readers of all formats produce.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import json
from itertools import product
from pathlib import Path
from typing import Any

from skglz._io.read_cells import Cell
from skglz._messages import first_few, is_number
from skglz._text import shortened
from skglz.pricing._tariff.formats.drafts import Draft, TableDraft, as_text
from skglz.pricing._tariff.formats.figures import NO_RATE
from skglz.pricing._tariff.formats.labels import line_labels, written_labels
from skglz.pricing._tariff.formats.settings import (
    FORMAT,
    VERSION,
    check_version,
    settings_of,
    table_check,
)
from skglz.pricing._tariff.plan import FIGURES, Edit, Plan, RatingTable


def _json_number(value: float, unknown: str | None) -> float | str | None:
    """Make a number fit for JSON, which has no infinity or NaN. ``unknown`` stands for NaN."""
    if is_number(value):
        return value
    return "inf" if value > 0 else unknown


def _table_record(table: RatingTable) -> dict[str, object]:
    """Build the JSON object of a table."""
    labels = list(map(written_labels, table.keys))
    if table.kind == "surface":
        # A surface lists the two coordinates of each place, and does not cross them.
        labels = [list(side) for side in zip(*line_labels(table), strict=True)]
    record: dict[str, object] = {
        "name": table.name,
        "kind": table.kind,
        "columns": table.columns,
        "levels": labels,
    }
    for name, values in table.figures.items():
        unknown = NO_RATE if name == "relativity" else None
        record[name] = [_json_number(value, unknown) for value in values.tolist()]
    record["error"] = table.error if is_number(table.error) else None
    record["check"] = table_check(table)
    return record


def _field_lines(record: dict[str, object], indent: str) -> str:
    """Write the fields of a JSON object, one to a line, without its braces."""
    return ",\n".join(
        f"{indent}{json.dumps(name)}: {json.dumps(value, allow_nan=False)}"
        for name, value in record.items()
    )


def write_json(plan: Plan, path: Path) -> None:
    """Write a tariff with a line for each field of a table, so that versions can be compared."""
    head = {
        "format": FORMAT,
        "format_version": VERSION,
        "base_rate": plan.base_rate,
        "indicated_base_rate": plan.indicated_base_rate,
        "settings": settings_of(plan),
        "edits": [edit._asdict() for edit in plan.edits],
    }
    table_fields = [_field_lines(_table_record(table), "   ") for table in plan.tables]
    tables = ",\n".join(f"  {{\n{fields}\n  }}" for fields in table_fields)
    head_fields = _field_lines(head, " ")
    path.write_text(f'{{\n{head_fields},\n "tables": [\n{tables}\n ]\n}}\n', encoding="ascii")


def _cell(value: object) -> Cell:
    """Convert a JSON value to a cell. What no cell can hold becomes text, for a message."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int | float) and is_number(value):
        return value
    return shortened(str(value))


def _checked_list(value: object, what: str) -> list[Any]:
    if not isinstance(value, list):
        raise ValueError(f"{what} must be a list; got {first_few([value])}.")
    return value


def _cells(value: object, what: str) -> list[Cell]:
    """Convert a JSON list to cells. ``what`` names it in the error if it is no list."""
    return [_cell(item) for item in _checked_list(value, what)]


def _read_table(record: dict[str, Any]) -> TableDraft:
    """Read the JSON object of a table, and check that its lists agree in length."""
    name = str(record["name"])
    kind = str(record["kind"])
    what = f"Table {first_few([name])}"
    sides = [_cells(side, f"{what}: levels") for side in _checked_list(record["levels"], what)]
    figures = {
        figure: _cells(record[figure], f"{what}: {figure}")
        for figure in FIGURES
        if figure == "relativity" or figure in record
    }
    # A two-way table has a line for each pair of its levels.
    is_crossed = len(sides) == 2 and kind != "surface"
    lengths = {len(sides[0]) * len(sides[1])} if is_crossed else set(map(len, sides))
    lengths.update(map(len, figures.values()))
    if len(lengths) > 1:
        raise ValueError(f"{what} needs one relativity, and one of each figure, for each line.")
    labels = [list(side) for side in zip(*product(*sides), strict=True)] if is_crossed else sides
    columns = _checked_list(record["columns"], f"{what}: columns")
    if not all(isinstance(column, str | int | float) for column in columns):
        raise ValueError(f"{what}: {first_few(columns)} are no names of columns.")
    return TableDraft(
        name,
        columns,
        kind,
        labels,
        figures,
        where=lambda line: f"{what}, line {line + 1}",
        error=_cell(record.get("error")),
        check=str(record.get("check")),
    )


def _dict_without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build a JSON object, and refuse a repeated name, of which `json` would keep the last."""
    record = dict(pairs)
    if len(record) < len(pairs):
        names = (name for name, _ in pairs)
        raise ValueError(f"a name is there twice among {first_few(names, 12)}")
    return record


def read_json(content: bytes) -> Draft:
    """Read the content of a file that `write_json` wrote, and that may have been edited since."""
    try:
        document = json.loads(content, object_pairs_hook=_dict_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"It is not JSON ({shortened(str(error))}). Restore it from a copy."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"It does not have the format {FORMAT!r}. A model opens with skglz.load.")
    check_version(f"{FORMAT} {as_text(_cell(document.get('format_version')))}")
    try:
        return Draft(
            origin="tariff",
            tables=list(map(_read_table, _checked_list(document["tables"], "tables"))),
            base=("base_rate", _cell(document["base_rate"])),
            indicated_base=_cell(document.get("indicated_base_rate")),
            settings={name: as_text(_cell(value)) for name, value in document["settings"].items()},
            edits=[Edit(*(str(edit[name]) for name in Edit._fields)) for edit in document["edits"]],
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"It is damaged ({shortened(repr(error))}). Restore it from a copy."
        ) from None
