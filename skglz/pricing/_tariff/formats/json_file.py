"""A tariff as JSON, for programs."""

from __future__ import annotations

import json
from itertools import product
from pathlib import Path
from typing import Any

from skglz._io.read_cells import Cell
from skglz._messages import first_few, is_number, shortened
from skglz._typing import Array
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


def _numbers(values: Array, unknown: str | None) -> list[float | str | None]:
    return [x if is_number(x) else "inf" if x > 0 else unknown for x in values.tolist()]


def _record(table: RatingTable) -> dict[str, object]:
    labels = list(map(written_labels, table.keys))
    if table.kind == "surface":
        labels = [list(side) for side in zip(*line_labels(table), strict=True)]
    head = {"name": table.name, "kind": table.kind, "columns": table.columns, "levels": labels}
    figures = {
        name: _numbers(values, NO_RATE if name == "relativity" else None)
        for name, values in table.figures.items()
    }
    error = table.error if is_number(table.error) else None
    return {**head, **figures, "error": error, "check": table_check(table)}


def write_json(plan: Plan, path: Path) -> None:
    """A line for each field of a table, so that two versions of a tariff can be compared."""

    def fields(record: dict[str, object], indent: str) -> str:
        pairs = (
            f"{indent}{json.dumps(a)}: {json.dumps(x, allow_nan=False)}" for a, x in record.items()
        )
        return ",\n".join(pairs)

    head = {
        "format": FORMAT,
        "format_version": VERSION,
        "base_rate": plan.base_rate,
        "indicated_base_rate": plan.indicated_base_rate,
        "settings": settings_of(plan),
        "edits": [edit._asdict() for edit in plan.edits],
    }
    tables = ",\n".join(f"  {{\n{fields(_record(table), '   ')}\n  }}" for table in plan.tables)
    path.write_text(f'{{\n{fields(head, " ")},\n "tables": [\n{tables}\n ]\n}}\n', encoding="ascii")


def _cell(value: object) -> Cell:
    if value is None or isinstance(value, str):
        return value
    return value if isinstance(value, int | float) and is_number(value) else shortened(str(value))


def _list(value: object, what: str) -> list[Any]:
    if not isinstance(value, list):
        raise ValueError(f"{what} must be a list; got {first_few([value])}.")
    return value


def _table(record: dict[str, Any]) -> TableDraft:
    name, kind = str(record["name"]), str(record["kind"])
    what = f"Table {first_few([name])}"
    sides = [list(map(_cell, _list(x, f"{what}: levels"))) for x in _list(record["levels"], what)]
    given = (x for x in FIGURES if x == "relativity" or x in record)
    figures = {x: list(map(_cell, _list(record[x], f"{what}: {x}"))) for x in given}
    crossed = len(sides) == 2 and kind != "surface"
    sizes = {len(sides[0]) * len(sides[1])} if crossed else set(map(len, sides))
    if len(sizes | set(map(len, figures.values()))) > 1:
        raise ValueError(f"{what} needs one relativity, and one of each figure, for each line.")
    labels = [list(side) for side in zip(*product(*sides), strict=True)] if crossed else sides
    columns = _list(record["columns"], f"{what}: columns")
    if not all(isinstance(column, str | int | float) for column in columns):
        raise ValueError(f"{what}: {first_few(columns)} are no names of columns.")
    error, check = _cell(record.get("error")), str(record.get("check"))
    return TableDraft(
        name, columns, kind, labels, figures, lambda i: f"{what}, line {i + 1}", error, check
    )


def _once(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(record := dict(pairs)) < len(pairs):
        raise ValueError(f"a name is there twice among {first_few((x for x, _ in pairs), 12)}")
    return record


def read_json(content: bytes) -> Draft:
    try:
        document = json.loads(content, object_pairs_hook=_once)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"It is not JSON ({shortened(str(error))}). Restore it from a copy."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"It does not have the format {FORMAT!r}. A model opens with skglz.load.")
    check_version(f"{FORMAT} {as_text(_cell(document.get('format_version')))}")
    try:
        return Draft(
            "tariff",
            list(map(_table, _list(document["tables"], "tables"))),
            ("base_rate", _cell(document["base_rate"])),
            _cell(document.get("indicated_base_rate")),
            {name: as_text(_cell(x)) for name, x in document["settings"].items()},
            [Edit(*(str(x[name]) for name in Edit._fields)) for x in document["edits"]],
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"It is damaged ({shortened(repr(error))}). Restore it from a copy."
        ) from None
