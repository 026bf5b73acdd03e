"""Writing the labels of a table's lines, and reading a key back from such labels.

A *key* lists the lines along one side of a rating table: levels, bands, the points of a curve, or
one relativity per unit of a number. It may end with the *special* lines "(other)" and "(missing)".
The remaining labels are the *listed* ones. A *form* is a label parsed as a number or a band.

Throughout, a label is referred to by its index in `Labels.texts`. The methods that read a key
return it together with the index of the label for each of its lines.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise, product
from typing import Self

import numpy as np

from skglz._data._values import Level, plain_level
from skglz._design._columns.scale import Scale
from skglz._io.numerals import read_number
from skglz._messages import first_few, warn
from skglz.pricing._tariff.formats.band_labels import (
    Form,
    adjoin,
    gaps_around,
    look_numeric,
    overlap,
    read_form,
    share_a_unit,
)
from skglz.pricing._tariff.keys import (
    MISSING,
    OTHER,
    Band,
    Bands,
    Key,
    Levels,
    PerUnit,
    Places,
    Points,
    is_code,
)
from skglz.pricing._tariff.plan import RatingTable

#: The kinds of key that a file may declare. A "factor" has levels whose type is to be guessed.
KINDS = ("text", "code", "boolean", "factor", "bins", "number", "log_number", "spline", "surface")

#: The label "(missing)" or "(other)". It gets more brackets if a level has the same name.
_SPECIAL = re.compile(r"\(+(missing|other)\)+", re.I)
#: Text that readers trim, or take for an error, an escape, or one of these quotations.
_FRAGILE = re.compile(r'\A(\s|["#]|\[[-\d.e+]+\]\Z|\Z)|\s\Z|_x[0-9A-Fa-f]{4}_')
#: The label of a relativity per unit, such as "per 10 above 40, x at most 80".
_PER_UNIT = re.compile(
    r"per (?P<unit>\S+) (?:above (?P<plain>\S+?)|of ln\(.* / (?P<log>\S+)\))"
    r"(?:, x at least (?P<low>\S+?))?(?:, x at most (?P<high>\S+))?",
    re.S,
)


class Exact(str):
    """The text of a label that was a number in its cell. Its decimal mark is always a point."""

    #: How its cell showed it, such as "01".
    shown: str

    @classmethod
    def of(cls, value: object, shown: str = "") -> Self:
        exact = cls(plain_level(value))
        exact.shown = shown or str(exact)
        return exact


class Quoted(str):
    """Text that was quoted, and so is never the line of missing or other values."""


def written(text: Level) -> str:
    """A name or level as a cell holds it: quoted as in JSON, if it would not survive as it is."""
    if not isinstance(text, str):
        return json.dumps([text])
    if text.isprintable() and not (_FRAGILE.search(text) or _SPECIAL.fullmatch(text)):
        return text
    quoted = json.dumps(text, ensure_ascii=not text.isprintable())
    return re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", r"\\u005f", quoted)


def unquoted(text: str) -> str:
    """Undo the quoting of `written`. Text that is not a valid quotation stays as it is."""
    if text.startswith('"'):
        with suppress(ValueError):
            return Quoted(json.loads(text))
    return text


def column_name(text: str) -> Level:
    """Read a column's name as `written` wrote it. "[3]" is the number 3."""
    with suppress(ValueError):
        if re.fullmatch(r"\[[-\d.e+]+\]", text):
            return plain_level(json.loads(text)[0])
    return str(unquoted(text))


def written_labels(key: Key) -> list[str]:
    """List a key's labels as a file holds them. Only levels may need quoting."""
    levels = key.levels if isinstance(key, Levels) else ()
    return [*map(written, levels), *key.labels[len(levels) :]]


def line_labels(table: RatingTable) -> Iterable[Sequence[str]]:
    """Each line's label for each column."""
    key = table.keys[0]
    return key.label_pairs if isinstance(key, Places) else product(*map(written_labels, table.keys))


def reads_as_special(level: str) -> bool:
    """Whether a level would be taken for the line of missing or other values."""
    return _SPECIAL.fullmatch(level) is not None


def has_decimal_comma(key: Bands) -> bool:
    """Whether the labels of these bands were typed with a decimal comma, as "<1.000" may be."""
    for band in key.bands:
        form = read_form(band.label)
        if form is not None and form.ends(".") != (band.low, band.high):
            return form.ends(",") == (band.low, band.high)
    return False


class _NoBands(ValueError):
    """Labels that look like bands do not divide the numbers."""


@dataclass(frozen=True)
class Labels:
    """The distinct labels along one column of a table, and ``where`` each first stands.

    ``decimal`` gives the decimal mark of some numbers, each keyed by its place. Labels that a
    person ``typed`` may spell a number in any usual way. ``as_names`` is the advice on how to say
    that they are names.
    """

    column: Level
    texts: Sequence[str]
    where: Callable[[int], str]
    decimal: Callable[[dict[str, str]], str]
    typed: bool = False
    as_names: str = "add a column 'kind' with 'text'"

    @cached_property
    def _forms(self) -> list[Form | None]:
        """The number or the band that each label is, if it is one."""
        return [read_form(text) for text in self.texts]

    def _about(self, index: int) -> str:
        """Give a label's place and its text, as the start of a message."""
        return f"{self.where(index)}: {first_few([str(self.texts[index])])}"

    def error(self, index: int, fault: str) -> ValueError:
        return ValueError(f"{self._about(index)} {fault}")

    def special(self, word: str) -> int | None:
        """Find the label of the line for "missing" or "other" values, as ``word`` says, if any.

        If several labels look like it, the one in the most brackets is that line.
        """
        candidates = []
        for index, text in enumerate(self.texts):
            # `Quoted` and `Exact` labels are never special.
            match = _SPECIAL.fullmatch(text) if type(text) is str else None
            if match and match[1].lower() == word:
                candidates.append(index)
        return max(candidates, key=lambda index: len(self.texts[index]), default=None)

    def key(self, kind: str | None) -> tuple[Key, list[int]]:
        """The key, and which of the labels each of its lines is. Without a kind it is guessed."""
        missing = self.special("missing")
        other = self.special("other")
        listed = [index for index in range(len(self.texts)) if index not in (missing, other)]
        if kind is None:
            return self._guessed_key(listed, missing, other)
        if kind in ("text", "code", "boolean", "factor"):
            return self._levels(listed, kind, missing, other)
        may_have_other = kind == "bins" and self.typed
        if not listed or (other is not None and not may_have_other):
            raise self.error(
                other if other is not None else 0,
                f"cannot stand for the numbers of {self.column!r}. List them.",
            )
        if kind == "bins":
            return self._bands(listed, missing, other)
        read = self._points if kind == "spline" else self._per_unit
        key, order = read(listed, missing is not None)
        return key, order + _given(missing)

    def _guessed_key(
        self, listed: list[int], missing: int | None, other: int | None
    ) -> tuple[Key, list[int]]:
        """Read labels of no declared kind: as a relativity per unit, as bands or as levels."""
        if len(listed) == 1 and _PER_UNIT.fullmatch(self.texts[listed[0]]):
            return self.key("number")
        forms = {
            index: self._forms[index] for index in listed if self.texts[index].lower() != "missing"
        }
        ranges = [form for form in forms.values() if form is not None and form.is_range]
        unread = [index for index, form in forms.items() if form is None]
        parsed = [form for form in forms.values() if form is not None]
        are_plain = not any(form.has_unit for form in parsed)
        if ranges and not unread and are_plain:
            return self.key("bins")
        if ranges and not unread and share_a_unit(parsed):
            # As names, labels with units price a column of text, so a gap is no reason to refuse.
            with suppress(_NoBands):
                return self._bands(listed, missing, other)
        if len(ranges) > 1 and other is not None and are_plain:
            raise self.error(
                unread[0],
                f"is no band, unlike the levels beside it. Correct it or, if these are names, "
                f"{self.as_names}.",
            )
        return self._levels(listed, "factor", missing, other)

    # Levels

    def _levels(
        self, listed: list[int], kind: str, missing: int | None, other: int | None
    ) -> tuple[Key, list[int]]:
        """Read the labels as the levels of a factor: text, numeric codes, or True and False."""
        texts = [str(self.texts[index]) for index in listed]
        spellings: list[tuple[str, str]] = []
        if kind == "text" or not texts:
            levels = texts
            kind = "text"
        elif {text.lower() for text in texts} <= {"true", "false"}:
            levels = [text.capitalize() for text in texts]
            kind = "boolean"
        else:
            if self.typed:
                numbers = self._typed_numbers(listed, kind)
                # A level keeps the name that was typed, unless it is declared to be a number.
                levels = numbers if kind == "code" else texts
                spellings = self._spellings(listed, numbers, levels)
                if other is not None:
                    self._warn_of_unread_numbers(listed, numbers)
            else:
                levels = _written_codes(texts, kind)
            kind = "code" if all(map(is_code, levels)) else "text"
        self._check_distinct(listed, levels)
        key = Levels(
            self.column,
            missing is not None,
            tuple(levels),
            other is not None,
            kind,
            spellings=tuple(spellings),
        )
        return key, listed + _given(other, missing)

    def _spellings(
        self, listed: list[int], numbers: list[str], levels: list[str]
    ) -> list[tuple[str, str]]:
        """What else matches each level: its number, and the text that its cell showed."""
        spellings = []
        for index, number, level in zip(listed, numbers, levels, strict=True):
            shown = getattr(self.texts[index], "shown", str(self.texts[index]))
            spellings += [(text, level) for text in sorted({shown, number} - {level})]
        return spellings

    def _typed_numbers(self, listed: list[int], kind: str) -> list[str]:
        """The labels, with each number as Python writes it: "£1,000" is "1000"."""
        texts = {index: str(self.texts[index]) for index in listed}
        forms = {}
        for index, text in texts.items():
            form = self._forms[index]
            # Zeros in front make a code, such as a postcode, which is no number.
            is_padded = kind != "code" and re.fullmatch(r"0\d+", text)
            if form is not None and not form.is_range and not is_padded:
                forms[index] = form
        if len(forms) < len(texts) or not share_a_unit(list(forms.values())):
            # Among names, "1K" or "2E1" is a name too.
            forms = {
                index: form
                for index, form in forms.items()
                if not re.search("[a-zA-Z]", texts[index])
            }
        try:
            numbers = self._ends(forms)
        except ValueError:
            if kind == "code":
                raise
            return list(texts.values())
        levels = dict(texts)
        for index, (number, _) in numbers.items():
            is_exact = re.fullmatch(r"-?[1-9]\d*", texts[index]) or isinstance(
                self.texts[index], Exact
            )
            if not is_exact and np.isfinite(number):
                levels[index] = str(plain_level(number))
        # Codes such as 1.1 and 1.10 differ only as text.
        if kind != "code" and len(set(levels.values())) < len(set(texts.values())):
            return list(texts.values())
        return list(levels.values())

    def _warn_of_unread_numbers(self, listed: list[int], levels: list[str]) -> None:
        """Warn if labels that look numeric are taken as names, which numbers in X would miss."""
        numeric = list(compress(listed, look_numeric([self.texts[index] for index in listed])))
        are_read = {
            index: is_code(level) or level.isdigit()
            for index, level in zip(listed, levels, strict=True)
        }
        unread = [index for index in numeric if not are_read[index]]
        if unread and 2 * len(numeric) >= len(listed):
            warn(
                f"{self._about(unread[0])} looks like a number or a band, but the levels of "
                f"{self.column!r} cannot all be read so, and are taken as names. Numbers in X "
                f"would be priced as {OTHER}. Write them plainly, as in '1000', '18-24' and '25+', "
                f"or, if X holds these names, {self.as_names}."
            )

    def _check_distinct(self, listed: list[int], values: Sequence[object]) -> None:
        """Refuse two labels that were read as the same value."""
        first: dict[object, int] = {}
        for index, value in zip(listed, values, strict=True):
            if first.setdefault(value, index) != index:
                raise self.error(
                    index, f"is there twice: see {self.where(first[value])}. Keep one."
                )

    # Numbers

    def number(self, index: int, text: str) -> float:
        """A number as a program or a spreadsheet wrote it: with either mark, and no grouping.

        Text such as "1,000.5", which has both marks, is read with a decimal point. What is no
        number is refused.
        """
        number = read_number(text, "," if "," in text else ".")
        if number is None:
            number = read_number(text, ".")
        if number is None:
            raise self.error(index, f"needs a number for {self.column!r}. Correct it.")
        return number

    def _ends(self, forms: dict[int, Form]) -> dict[int, tuple[float, float]]:
        """The two ends of each label, under the decimal mark that they show together."""
        numerals = {}
        for index, form in forms.items():
            if form.depends_on_mark and not isinstance(self.texts[index], Exact):
                numerals[self.where(index)] = form.low.numeral
                numerals[f"{self.where(index)} (its upper end)"] = form.high.numeral
        decimal = self.decimal(numerals) if numerals else "."
        ends = {}
        for index, form in forms.items():
            label_ends = None if isinstance(self.texts[index], Exact) else form.ends(decimal)
            label_ends = label_ends or form.ends(".")
            if label_ends is None:
                raise self.error(index, f"needs a number for {self.column!r}. Correct it.")
            ends[index] = label_ends
        return ends

    def _points(self, listed: list[int], missing: bool) -> tuple[Key, list[int]]:
        """Read the labels as the points of a curve, in rising order."""
        typed_forms = {}
        if self.typed:
            for index in listed:
                form = self._forms[index]
                if form is not None and not form.is_range:
                    typed_forms[index] = form
        typed_ends = self._ends(typed_forms)
        values = {}
        for index in listed:
            if index in typed_ends and np.isfinite(typed_ends[index][0]):
                values[index] = typed_ends[index][0]
            else:
                values[index] = self.number(index, self.texts[index])
        self._check_distinct(listed, list(values.values()))
        order = sorted(listed, key=values.__getitem__)
        return Points(self.column, missing, tuple(values[index] for index in order)), order

    def _per_unit(self, listed: list[int], missing: bool) -> tuple[Key, list[int]]:
        """Read the one label of a relativity per unit, such as "per 10 above 40"."""
        index = listed[-1]
        match = _PER_UNIT.fullmatch(self.texts[index])
        if len(listed) > 1 or not match:
            raise self.error(
                index,
                f"is not the one line of a number, such as 'per unit above 40', or {MISSING!r}.",
            )
        parts = {
            name: self._part_of_label(index, text)
            for name, text in match.groupdict().items()
            if text not in (None, "unit")
        }
        scale = Scale(parts.get("low", -np.inf), parts.get("high", np.inf), "log" in parts)
        unit = parts.get("unit", 1.0)
        reference = parts.get("log" if scale.log else "plain")
        positive = [unit, parts["log"], scale.high] if scale.log else [unit]
        if reference is None or scale.low > scale.high or min(positive) <= 0:
            raise self.error(index, "needs a positive unit, and a range of x that is not empty.")
        return PerUnit(self.column, missing, reference, unit, scale), listed

    def _part_of_label(self, index: int, text: str) -> float:
        """A number within a label such as "per 1,000 above 5,000"."""
        form = read_form(text)
        if self.typed and form is not None and not form.is_range and not is_code(text):
            number, _ = self._ends({index: form})[index]
            if np.isfinite(number):
                return number
        return self.number(index, text)

    # Bands

    def _bands(
        self, listed: list[int], missing: int | None, other: int | None
    ) -> tuple[Key, list[int]]:
        """Read the labels as bands, in rising order.

        If there is a line for other values, each gap around the bands becomes a band with that
        line's figures.

        Bands that are empty or overlap are refused, and so are gaps between them without such a
        line.
        """
        if missing is None:
            missing = next(
                (index for index in listed if self.texts[index].lower() == "missing"), None
            )
        forms = self._band_forms([index for index in listed if index != missing])
        bands = self._read_bands(forms)
        order = sorted(bands, key=lambda index: (bands[index].low, not bands[index].has_low))
        shared_ends = _give_shared_ends_to_upper_bands(bands, forms, order)
        self._check_neighbours(bands, order, may_leave_gaps=other is not None)
        if shared_ends and self.typed:
            below, above = shared_ends[0]
            warn(
                f"{self._about(above)} begins where {bands[below].label!r} ends, and is taken to "
                "hold that value. To settle it, write the bands as '[0, 10)' or '(0, 10]'; or, if "
                f"X holds these names, {self.as_names}."
            )
        lines = [(bands[index], index) for index in order]
        if other is not None:
            gaps = gaps_around([bands[index] for index in order])
            if not gaps:
                warn(f"{self._about(other)} is not used, since the bands hold every number.")
            lines += [(gap, other) for gap in gaps]
            lines.sort(key=lambda line: (line[0].low, not line[0].has_low))
        key = Bands(self.column, missing is not None, tuple(band for band, _ in lines))
        return key, [index for _, index in lines] + _given(missing)

    def _band_forms(self, listed: list[int]) -> dict[int, Form]:
        """Return the form of each label, and refuse a label that is no band or number."""
        forms = {}
        for index in listed:
            form = self._forms[index]
            if form is None:
                raise self.error(index, "is no band. Write one as '(18, 25]', '18-25' or '65+'.")
            forms[index] = form
        if not forms:
            raise self.error(0, f"cannot stand for the numbers of {self.column!r}. List them.")
        return forms

    def _read_bands(self, forms: dict[int, Form]) -> dict[int, Band]:
        """Make a band of each form, and refuse one that holds no number."""
        bands = {}
        for index, (low, high) in self._ends(forms).items():
            band = Band.of(low, high, forms[index].has_low, forms[index].has_high)
            if not (low < high or (low == high and band.holds(low))):
                raise _NoBands(f"{self._about(index)} is an empty band. Put its lower end first.")
            bands[index] = band._replace(label=str(self.texts[index]))
        return bands

    def _check_neighbours(
        self, bands: dict[int, Band], order: list[int], may_leave_gaps: bool
    ) -> None:
        """Refuse bands that overlap, or that leave a gap where none is allowed."""
        for index, next_index in pairwise(order):
            if overlap(bands[index], bands[next_index]):
                fault = "overlaps"
            elif not (may_leave_gaps or adjoin(bands[index], bands[next_index])):
                fault = "leaves a gap after"
            else:
                continue
            raise _NoBands(
                f"{self._about(next_index)} {fault} {bands[index].label!r} ({self.where(index)}). "
                "Let each band begin where the last ends, as in '(18, 25]' and '(25, 35]', or "
                f"'18-25' and '26-35'. If these are names and no bands, {self.as_names}."
            )


def _given(*lines: int | None) -> list[int]:
    """List those of the special lines that a table has."""
    return [line for line in lines if line is not None]


def _written_codes(texts: list[str], kind: str) -> list[str]:
    """The levels of a file that a program wrote. A spreadsheet may have rewritten its numbers."""
    if kind == "factor":
        return texts
    with_points = [text.replace(",", ".") for text in texts]
    if all(map(is_code, with_points)):
        return with_points
    numbers = [read_number(text, ".") for text in with_points]
    if kind == "code" and None not in numbers:
        return [str(plain_level(number)) for number in numbers]
    return texts


def _give_shared_ends_to_upper_bands(
    bands: dict[int, Band], forms: dict[int, Form], order: list[int]
) -> list[tuple[int, int]]:
    """Where two bands with units both claim an end, take it from the lower one, in place.

    Of "0-10k" and "10k-20k" the second holds 10,000, as "20k+" holds 20,000. Returns the indices of
    each pair of bands that was parted.
    """
    parted = []
    for index, next_index in pairwise(order):
        below = bands[index]
        above = bands[next_index]
        is_span = forms[index].has_unit and -np.inf < below.low < below.high
        if is_span and below.high == above.low and below.has_high and above.has_low:
            bands[index] = below._replace(has_high=False)
            parted.append((index, next_index))
    return parted
