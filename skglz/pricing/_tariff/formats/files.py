"""Writing a tariff to a file and reading one back, by way of the module for each format.

A reader gives a `Draft`, the file's unchecked cells, from which the `Plan` is made. An *export* is
a file of `export_rating_tables`, and a *typed* file is one that a person made.

A *plan* holds the base rate, the tables and the record of edits of a tariff. A *line* is one entry
of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from skglz._data._values import Level, plain_level
from skglz._io.ledger import Ledger, warn_of_hidden, warn_of_unused
from skglz._io.numerals import MARKS
from skglz._io.read_cells import MAX_BYTES, MAX_CELLS, Sheet, read_sheets
from skglz._messages import check_choice, first_few, warn
from skglz._storage._files import replacing
from skglz.pricing._tariff.edits.operations import check_positive, with_base_rate
from skglz.pricing._tariff.formats.drafts import Draft
from skglz.pricing._tariff.formats.json_file import read_json, write_json
from skglz.pricing._tariff.formats.line_list import HEADINGS, find_list, read_list, write_csv
from skglz.pricing._tariff.formats.typed.typed_reader import read_typed
from skglz.pricing._tariff.formats.workbook.export_reader import read_export
from skglz.pricing._tariff.formats.workbook.workbook_reader import Workbook, read_workbook
from skglz.pricing._tariff.formats.workbook.workbook_writer import write_workbook
from skglz.pricing._tariff.keys import Levels
from skglz.pricing._tariff.plan import Plan

PathLike = str | os.PathLike[str]
#: The encoding of Windows in western Europe and the Americas, tried if a file is not UTF-8.
_CODE_PAGE = "cp1252"
#: The rows that are allowed for a CSV file's headings, base rate and settings.
_ROWS_FOR_SETTINGS = 20
#: The function that writes a tariff, by the file's suffix.
_WRITERS = {".xlsx": write_workbook, ".csv": write_csv, ".json": write_json}


def _check_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Pass the path of a file; got {type(path).__name__}.")


def write(plan: Plan, path: PathLike) -> None:
    """Write a plan in the format of the path's suffix, unless it is too large to read back.

    Such a plan is refused, as is an unknown suffix. The size of a .json file is not checked. An
    existing file is replaced.
    """
    _check_path(path)
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"The path must end in {first_few(_WRITERS)}; got {os.fspath(path)!r}.")
    too_large = ValueError(
        f"A tariff of {plan.n_lines:,} lines makes a {suffix} file too large to be read back. "
        "Simplify it, or write a .json file."
    )
    rows = plan.n_lines + len(plan.tables) + len(plan.edits) + _ROWS_FOR_SETTINGS
    if suffix == ".csv" and rows * len(HEADINGS) > MAX_CELLS:
        raise too_large
    with replacing(path) as temporary:
        _WRITERS[suffix](plan, temporary)
        if suffix != ".json" and temporary.stat().st_size > MAX_BYTES:
            raise too_large


def _sheets(
    path: Path, sheet: str | int | None, separator: str | None, encoding: str | None
) -> tuple[list[Sheet], bool]:
    """The cells, and whether their encoding is a guess."""
    read = partial(
        read_sheets, path, sheet, separator=separator, encoding=encoding, with_formats=True
    )
    try:
        return read(), False
    except ValueError as error:
        if not isinstance(error.__context__, UnicodeError):
            raise
    return read(code_page=_CODE_PAGE), True


def _warn_of_code_page(plan: Plan) -> None:
    """Warn of levels that a guessed encoding may have garbled.

    Pricing refuses a garbled level, unless the table has a line for other levels.
    """
    keys = (key for table in plan.tables for key in table.keys if isinstance(key, Levels))
    levels = (level for key in keys if key.other for level in key.levels)
    doubtful = [level for level in levels if not level.isascii()]
    if doubtful:
        warn(
            f"The file is not in UTF-8, and was read as {_CODE_PAGE}. Check the levels "
            f"{first_few(doubtful)}, and name its encoding with encoding=."
        )


def _from_sheets(path: Path, sheets: list[Sheet]) -> Draft:
    """The draft of whichever kind of file these sheets are."""
    for sheet in sheets:
        written_list = find_list(sheet)
        if written_list is not None:
            draft = read_list(sheet, *written_list)
            draft.ledgers += [Ledger(other) for other in sheets if other is not sheet]
            return draft
    if sheets and sheets[0].name is not None:
        book = Workbook(sheets, lambda name: read_sheets(path, name, with_formats=True)[0])
        written = read_workbook(book) or read_export(book)
        if written is not None:
            return written
    return read_typed(sheets)


def _warn_of_what_is_unread(draft: Draft, sheets: list[Sheet]) -> None:
    """Name the cells that were not used, and the hidden sheets that were not read."""
    if draft.is_typed:
        cure = (
            "If they bear on the price, make them lines under the headings 'factor', 'level' and "
            "'relativity', or use Tariff.from_tables. If not, delete them."
        )
    else:
        cure = (
            "If they bear on the price, put them among the lines of a table. If not, delete them."
        )
    warn_of_unused(draft.ledgers, cure)
    read = {ledger.sheet.name for ledger in draft.ledgers}
    hidden = [name for sheet in sheets[:1] for name in sheet.hidden_sheets if name not in read]
    warn_of_hidden(hidden, "Show those that belong to the tariff, and delete the others.")


def _check_export(plan: Plan, offset_column: Level) -> None:
    """Refuse an export that lists no rates, and warn if its rates lack an offset.

    A single offset gives no warning if ``offset_column`` names it.
    """
    if not plan.about.startswith("rate") or "excess zeros" in plan.about:
        raise ValueError(f"It lists the {plan.about}, which is no rate to charge.")
    if "before the offset of each part" in plan.about:
        warn(
            "The file's rates are before two offsets, the frequency's and the severity's, and a "
            "tariff takes one. Give it their sum, or use Tariff.from_model."
        )
    elif "before the offset" in plan.about and offset_column is None:
        warn(
            "The file's rates are before an offset, and it does not name its column. Pass "
            "offset_column=, or offset= to predict."
        )


def read(
    path: PathLike,
    exposure_column: Level,
    offset_column: Level,
    base_rate: float | None,
    sheet: str | int | None,
    separator: str | None,
    encoding: str | None,
    decimal: str | None,
) -> Plan:
    """The plan in a file, with the arguments of `Tariff.read`.

    Warns of cells that were not used and of hidden sheets. A ``base_rate`` that differs from the
    file's replaces it, and is recorded as an edit.
    """
    _check_path(path)
    if decimal is not None:
        check_choice("decimal", decimal, MARKS)
    if base_rate is not None:
        base_rate = check_positive("base_rate", base_rate)
    source = Path(path).expanduser()
    sheets: list[Sheet] = []
    is_encoding_guessed = False
    try:
        if source.suffix.lower() == ".json":
            draft = read_json(source.read_bytes())
        else:
            sheets, is_encoding_guessed = _sheets(source, sheet, separator, encoding)
            draft = _from_sheets(source, sheets)
            draft.separator = sheets[0].separator
        draft.decimal = decimal
        plan = draft.plan(base_rate)
        if draft.origin == "export":
            _check_export(plan, offset_column)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)!r} cannot be read as a tariff. {error}") from None
    _warn_of_what_is_unread(draft, sheets)
    if is_encoding_guessed:
        _warn_of_code_page(plan)
    if base_rate is not None and base_rate != plan.base_rate:
        plan = with_base_rate(plan, base_rate, "set", "", "")
    return with_columns(plan, exposure_column, offset_column)


def with_columns(plan: Plan, exposure_column: Level, offset_column: Level) -> Plan:
    """The plan that takes its exposure and offset from these columns of X, where they are given."""
    inputs = plan.inputs
    arguments = list(inputs.arguments)
    if exposure_column is not None:
        inputs = replace(inputs, exposure_column=plain_level(exposure_column))
        arguments = [name for name in arguments if name != "exposure"]
    if offset_column is not None:
        inputs = replace(inputs, offset_column=plain_level(offset_column))
        arguments = [name for name in arguments if name != "offset"]
    is_known = plan.exposure_is_known or exposure_column is not None
    return replace(plan, inputs=replace(inputs, arguments=arguments), exposure_is_known=is_known)
