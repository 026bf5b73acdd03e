"""Making text from a user's data fit to show in a summary, a plot, a workbook or a message.

The name of a column or a level can be of any length, and can hold line breaks, a terminal's
control characters, or characters that a file format forbids. The functions here are for display
alone: none of them can be undone, so text that must be read back needs its format's own quoting.
"""

import re

#: A space at which `textwrap` does not break a line.
NBSP = "\N{NO-BREAK SPACE}"
#: Half of a character, as text gets when it is read in the wrong encoding. UTF-8 cannot hold it.
SURROGATE = re.compile(r"[\ud800-\udfff]")
#: Characters that have no glyph, or that an SVG file cannot hold. A line feed is not among them.
_UNDRAWABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def shortened(text: str, most: int = 200) -> str:
    """Cut a text to at most ``most`` characters, by putting an ellipsis in place of its middle."""
    if len(text) <= most:
        return text
    # The end is kept too, because long names often differ only there.
    n_last = 3 * most // 8
    n_first = most - n_last - 1
    return f"{text[:n_first]}…{text[-n_last:]}"


def _escape_sequence(character: str) -> str:
    r"""Spell a character as Python does inside quotes, such as \n or \x01."""
    return ascii(character)[1:-1]


def escape_unprintable(value: object) -> str:
    r"""Write a value as one line, with an escape such as \n for each unprintable character.

    A no-break space is kept, although Python does not count it as printable.
    """
    return "".join(
        character if character.isprintable() or character == NBSP else _escape_sequence(character)
        for character in str(value)
    )


def replace_unprintable(value: object, replacement: str) -> str:
    """Write a value as one line, with ``replacement`` in place of each unprintable character."""
    return "".join(
        character if character.isprintable() else replacement for character in str(value)
    )


def drawable(name: object, most: int = 80) -> str:
    r"""Write a name for a plot or a web page, in at most ``most`` characters.

    A character that cannot be drawn becomes an escape such as \x01. Line feeds are kept.
    """
    escaped = _UNDRAWABLE.sub(lambda match: _escape_sequence(match[0]), str(name))
    return shortened(escaped, most)
