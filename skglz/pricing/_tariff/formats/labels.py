"""The labels of a table's lines as files hold them, and the key that they describe."""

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

KINDS = ("text", "code", "boolean", "factor", "bins", "number", "log_number", "spline", "surface")

_SPECIAL = re.compile(r"\(+(missing|other)\)+", re.I)
#: Text that readers trim, or take for an error, an escape, or one of these quotations.
_FRAGILE = re.compile(r'\A(\s|["#]|\[[-\d.e+]+\]\Z|\Z)|\s\Z|_x[0-9A-Fa-f]{4}_')
_PER_UNIT = re.compile(
    r"per (?P<unit>\S+) (?:above (?P<plain>\S+?)|of ln\(.* / (?P<log>\S+)\))"
    r"(?:, x at least (?P<low>\S+?))?(?:, x at most (?P<high>\S+))?",
    re.S,
)


class Exact(str):
    """The text of a label that was no text, and so has a decimal point whatever the file has."""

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
    with suppress(ValueError):
        return Quoted(json.loads(text)) if text.startswith('"') else text
    return text


def column_name(text: str) -> Level:
    """The inverse of `written`."""
    with suppress(ValueError):
        if re.fullmatch(r"\[[-\d.e+]+\]", text):
            return plain_level(json.loads(text)[0])
    return str(unquoted(text))


def written_labels(key: Key) -> list[str]:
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

    def _about(self, i: int) -> str:
        return f"{self.where(i)}: {first_few([str(self.texts[i])])}"

    def error(self, i: int, fault: str) -> ValueError:
        return ValueError(f"{self._about(i)} {fault}")

    def special(self, word: str) -> int | None:
        """The line of "missing" or "other" values: of its namesakes, that in most brackets."""
        marks = ((i, _SPECIAL.fullmatch(x)) for i, x in enumerate(self.texts) if type(x) is str)
        found = [i for i, mark in marks if mark and mark[1].lower() == word]
        return max(found, key=lambda i: len(self.texts[i]), default=None)

    def key(self, kind: str | None) -> tuple[Key, list[int]]:
        """The key, and which of the labels each of its lines is. Without a kind it is guessed."""
        missing = self.special("missing")
        other = self.special("other")
        listed = [i for i in range(len(self.texts)) if i not in (missing, other)]
        if kind is None:
            return self._guessed_key(listed, missing, other)
        if kind in ("text", "code", "boolean", "factor"):
            return self._levels(listed, kind, missing, other)
        if not listed or (other is not None and not (kind == "bins" and self.typed)):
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
        if len(listed) == 1 and _PER_UNIT.fullmatch(self.texts[listed[0]]):
            return self.key("number")
        forms = {i: self._forms[i] for i in listed if self.texts[i].lower() != "missing"}
        ranges = [form for form in forms.values() if form is not None and form.is_range]
        unread = [i for i, form in forms.items() if form is None]
        are_plain = not any(form.has_unit for form in forms.values() if form is not None)
        if ranges and not unread and are_plain:
            return self.key("bins")
        if ranges and not unread and share_a_unit([x for x in forms.values() if x is not None]):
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
        texts = [str(self.texts[i]) for i in listed]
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
        for i, number, level in zip(listed, numbers, levels, strict=True):
            shown = getattr(self.texts[i], "shown", str(self.texts[i]))
            spellings += [(text, level) for text in sorted({shown, number} - {level})]
        return spellings

    def _typed_numbers(self, listed: list[int], kind: str) -> list[str]:
        """The labels, with each number as Python writes it: "£1,000" is "1000"."""
        texts = {i: str(self.texts[i]) for i in listed}
        forms = {}
        for i, text in texts.items():
            form = self._forms[i]
            # Zeros in front make a code, such as a postcode, which is no number.
            is_padded = kind != "code" and re.fullmatch(r"0\d+", text)
            if form is not None and not form.is_range and not is_padded:
                forms[i] = form
        if len(forms) < len(texts) or not share_a_unit(list(forms.values())):
            # Among names, "1K" or "2E1" is a name too.
            forms = {i: x for i, x in forms.items() if not re.search("[a-zA-Z]", texts[i])}
        try:
            numbers = self._ends(forms)
        except ValueError:
            if kind == "code":
                raise
            return list(texts.values())
        levels = dict(texts)
        for i, (number, _) in numbers.items():
            is_exact = re.fullmatch(r"-?[1-9]\d*", texts[i]) or isinstance(self.texts[i], Exact)
            if not is_exact and np.isfinite(number):
                levels[i] = str(plain_level(number))
        # Codes such as 1.1 and 1.10 differ only as text.
        if kind != "code" and len(set(levels.values())) < len(set(texts.values())):
            return list(texts.values())
        return list(levels.values())

    def _warn_of_unread_numbers(self, listed: list[int], levels: list[str]) -> None:
        """Numbers in X would miss a level that is taken as a name, and be priced as other."""
        numeric = list(compress(listed, look_numeric([self.texts[i] for i in listed])))
        are_read = {i: is_code(x) or x.isdigit() for i, x in zip(listed, levels, strict=True)}
        unread = [i for i in numeric if not are_read[i]]
        if unread and 2 * len(numeric) >= len(listed):
            warn(
                f"{self._about(unread[0])} looks like a number or a band, but the levels of "
                f"{self.column!r} cannot all be read so, and are taken as names. Numbers in X "
                f"would be priced as {OTHER}. Write them plainly, as in '1000', '18-24' and '25+', "
                f"or, if X holds these names, {self.as_names}."
            )

    def _check_distinct(self, listed: list[int], values: Sequence[object]) -> None:
        first: dict[object, int] = {}
        for i, value in zip(listed, values, strict=True):
            if first.setdefault(value, i) != i:
                raise self.error(i, f"is there twice: see {self.where(first[value])}. Keep one.")

    # Numbers

    def number(self, i: int, text: str) -> float:
        """A number as a program or a spreadsheet wrote it: with either mark, and no grouping."""
        found = read_number(text, "," if "," in text else ".")
        if found is None:
            found = read_number(text, ".")
        if found is None:
            raise self.error(i, f"needs a number for {self.column!r}. Correct it.")
        return found

    def _ends(self, forms: dict[int, Form]) -> dict[int, tuple[float, float]]:
        """The two ends of each label, under the decimal mark that they show together."""
        numerals = {}
        for i, form in forms.items():
            if form.depends_on_mark and not isinstance(self.texts[i], Exact):
                numerals[self.where(i)] = form.low.numeral
                numerals[f"{self.where(i)} (its upper end)"] = form.high.numeral
        decimal = self.decimal(numerals) if numerals else "."
        ends = {}
        for i, form in forms.items():
            found = None if isinstance(self.texts[i], Exact) else form.ends(decimal)
            found = found or form.ends(".")
            if found is None:
                raise self.error(i, f"needs a number for {self.column!r}. Correct it.")
            ends[i] = found
        return ends

    def _points(self, listed: list[int], missing: bool) -> tuple[Key, list[int]]:
        forms = {i: self._forms[i] for i in listed} if self.typed else {}
        numbers = {i: x for i, x in forms.items() if x is not None and not x.is_range}
        values = {i: low for i, (low, _) in self._ends(numbers).items() if np.isfinite(low)}
        values = {i: values[i] if i in values else self.number(i, self.texts[i]) for i in listed}
        self._check_distinct(listed, list(values.values()))
        order = sorted(listed, key=values.__getitem__)
        return Points(self.column, missing, tuple(values[i] for i in order)), order

    def _per_unit(self, listed: list[int], missing: bool) -> tuple[Key, list[int]]:
        i = listed[-1]
        found = _PER_UNIT.fullmatch(self.texts[i])
        if len(listed) > 1 or not found:
            raise self.error(
                i, f"is not the one line of a number, such as 'per unit above 40', or {MISSING!r}."
            )
        given = {name: x for name, x in found.groupdict().items() if x not in (None, "unit")}
        parts = {name: self._part_of_label(i, text) for name, text in given.items()}
        scale = Scale(parts.get("low", -np.inf), parts.get("high", np.inf), "log" in parts)
        unit = parts.get("unit", 1.0)
        reference = parts.get("log" if scale.log else "plain")
        positive = [unit, parts["log"], scale.high] if scale.log else [unit]
        if reference is None or scale.low > scale.high or min(positive) <= 0:
            raise self.error(i, "needs a positive unit, and a range of x that is not empty.")
        return PerUnit(self.column, missing, reference, unit, scale), listed

    def _part_of_label(self, i: int, text: str) -> float:
        """A number within a label such as "per 1,000 above 5,000"."""
        form = read_form(text)
        if self.typed and form is not None and not form.is_range and not is_code(text):
            number, _ = self._ends({i: form})[i]
            if np.isfinite(number):
                return number
        return self.number(i, text)

    # Bands

    def _bands(
        self, listed: list[int], missing: int | None, other: int | None
    ) -> tuple[Key, list[int]]:
        """The bands in rising order. The numbers outside them get bands from the other line."""
        if missing is None:
            missing = next((i for i in listed if self.texts[i].lower() == "missing"), None)
        forms = {}
        for i in (i for i in listed if i != missing):
            form = self._forms[i]
            if form is None:
                raise self.error(i, "is no band. Write one as '(18, 25]', '18-25' or '65+'.")
            forms[i] = form
        if not forms:
            raise self.error(0, f"cannot stand for the numbers of {self.column!r}. List them.")
        bands = {}
        for i, (low, high) in self._ends(forms).items():
            band = Band.of(low, high, forms[i].has_low, forms[i].has_high)
            if not (low < high or (low == high and band.holds(low))):
                raise _NoBands(f"{self._about(i)} is an empty band. Put its lower end first.")
            bands[i] = band._replace(label=str(self.texts[i]))
        order = sorted(bands, key=lambda i: (bands[i].low, not bands[i].has_low))
        shared_ends = _give_shared_ends_to_upper_bands(bands, forms, order)
        self._check_neighbours(bands, order, may_leave_gaps=other is not None)
        if shared_ends and self.typed:
            below, above = shared_ends[0]
            warn(
                f"{self._about(above)} begins where {bands[below].label!r} ends, and is taken to "
                "hold that value. To settle it, write the bands as '[0, 10)' or '(0, 10]'; or, if "
                f"X holds these names, {self.as_names}."
            )
        lines = [(bands[i], i) for i in order]
        if other is not None:
            gaps = gaps_around([bands[i] for i in order])
            if not gaps:
                warn(f"{self._about(other)} is not used, since the bands hold every number.")
            lines += [(gap, other) for gap in gaps]
            lines.sort(key=lambda line: (line[0].low, not line[0].has_low))
        key = Bands(self.column, missing is not None, tuple(band for band, _ in lines))
        return key, [i for _, i in lines] + _given(missing)

    def _check_neighbours(
        self, bands: dict[int, Band], order: list[int], may_leave_gaps: bool
    ) -> None:
        for i, j in pairwise(order):
            if overlap(bands[i], bands[j]):
                fault = "overlaps"
            elif not (may_leave_gaps or adjoin(bands[i], bands[j])):
                fault = "leaves a gap after"
            else:
                continue
            raise _NoBands(
                f"{self._about(j)} {fault} {bands[i].label!r} ({self.where(i)}). Let each band "
                "begin where the last ends, as in '(18, 25]' and '(25, 35]', or '18-25' and "
                f"'26-35'. If these are names and no bands, {self.as_names}."
            )


def _given(*lines: int | None) -> list[int]:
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
    """Of "0-10k" and "10k-20k" the second holds 10,000, as "20k+" holds 20,000.

    Returns the pairs of bands that were parted so.
    """
    parted = []
    for i, j in pairwise(order):
        below, above = bands[i], bands[j]
        is_span = forms[i].has_unit and -np.inf < below.low < below.high
        if is_span and below.high == above.low and below.has_high and above.has_low:
            bands[i] = below._replace(has_high=False)
            parted.append((i, j))
    return parted
