"""Comparing a heading, the text that names a row or a column, with what a reader looks for.

People vary the case, the spaces and the punctuation of headings. How much of that is ignored
depends on the question:

- `column_named`: is it the name that the user passed? Only case and spacing are ignored.
- `find_name`: is all of it one of the usual names? Case is ignored, and "_" is a space.
- `says`: does it contain a telling word anywhere? Here too "_" is a space.
- `heading_words` and `plain_heading`: which words is it made of? Punctuation is dropped.

The vocabularies belong to the readers of tariffs and of triangles.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

#: Longer text is a note, and is not split into the words of a heading.
_MAX_HEADING_LENGTH = 60
#: `says` searches only this many characters at the start of a cell.
_MAX_SEARCHED_LENGTH = 200
#: A run of letters, a run of digits, or one of the signs "%" and "#".
_WORD = re.compile(r"[^\W\d_]+|\d+|[%#]")
#: The gap between two words in camel case, as in "BaseRate".
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")


def _without_case_and_spacing(name: object) -> str:
    return " ".join(str(name).lower().split())


def column_named(headings: Iterable[object], name: object) -> int | None:
    """Find the position of the heading that equals ``name``, apart from case and spacing.

    The result is None if no heading does, or if several do.
    """
    wanted = _without_case_and_spacing(name)
    positions = [
        position
        for position, heading in enumerate(headings)
        if heading and _without_case_and_spacing(heading) == wanted
    ]
    return positions[0] if len(positions) == 1 else None


def find_name(headings: Iterable[Any], pattern: str) -> Any:
    """Return the first heading that a regular expression matches in full, or None.

    The pattern is written in lower case, with spaces between its words.
    """
    for heading in headings:
        if not isinstance(heading, str):
            continue
        if re.fullmatch(pattern, heading.strip().lower().replace("_", " ")):
            return heading
    return None


def says(cell: object, pattern: re.Pattern[str]) -> bool:
    """Whether a cell is text in which the pattern occurs, with underscores read as spaces.

    Only the first `_MAX_SEARCHED_LENGTH` characters are searched.
    """
    if not isinstance(cell, str):
        return False
    return pattern.search(cell[:_MAX_SEARCHED_LENGTH].replace("_", " ")) is not None


def heading_words(cell: object) -> list[str]:
    """Split a heading into words in lower case, with "%" and "#" as words of their own.

    A cell that is not text, or is too long for a heading, has no words.
    """
    if not isinstance(cell, str) or len(cell) > _MAX_HEADING_LENGTH:
        return []
    return _WORD.findall(_CAMEL_CASE.sub(" ", cell).lower())


def plain_heading(cell: object) -> str:
    """Reduce a heading to its words, for comparing: "Std_Error:" becomes "std error"."""
    return " ".join(heading_words(cell))
