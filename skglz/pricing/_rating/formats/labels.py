"""The labels of a table's lines as files hold them, and the key that they describe."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise, product

import numpy as np

from skglz._data._numerals import DASHES, read_number
from skglz._data._values import Level, plain_level
from skglz._design._scale import Scale
from skglz._messages import first_few
from skglz.pricing._rating.keys import (
    MISSING,
    Band,
    Bands,
    Key,
    Levels,
    PerUnit,
    Places,
    Points,
    is_code,
)
from skglz.pricing._rating.plan import RatingTable

KINDS = ("text", "code", "boolean", "factor", "bins", "number", "log_number", "spline", "surface")

_SPECIAL = re.compile(r"\(+(missing|other)\)+", re.I)
#: Text that readers trim, or take for an error, an escape, or one of these quotations.
_FRAGILE = re.compile(r'\A(\s|["#]|\[[-\d.e+]+\]\Z|\Z)|\s\Z|_x[0-9A-Fa-f]{4}_')
_NUMBER = rf"[{DASHES}]?[$€£]? ?\d[\d.,' ]*(?:e[-+]?\d+)?(?: ?[$€£])?|[-+]?(?:inf|∞)"
_INTERVAL = re.compile(r"([(\[\]]) ?(.+?) ?(?:;|, |,(?=[^,; ]*\Z)) ?(.+?) ?([)\]\[])")
#: Each way to write a band, with whether its lower and upper ends belong to it.
_BANDS = [
    (re.compile(form.format(low=f"(?P<low>{_NUMBER})", high=f"(?P<high>{_NUMBER})"), re.I), a, b)
    for form, a, b in [
        (rf"{{low}} ?(?:[{DASHES}]|to|\.\.) ?(?:<|under) ?{{high}}", True, False),
        (rf"{{low}} ?(?:[{DASHES}]|to|\.\.) ?{{high}}", True, True),
        (rf"(?:>|over) ?{{low}} ?(?:[{DASHES}]|to|up to) ?{{high}}", False, True),
        ("(?:<=|≤|up to) ?{high}", False, True),
        ("{high} (?:or|and) (?:less|under|below|younger)", False, True),
        ("(?:<|under|below|less than) ?{high}", False, False),
        ("(?:>=|≥|from) ?{low}", True, False),
        (r"{low} ?(?:\+|(?:or|and) (?:more|over|above|up|older))", True, False),
        ("(?:>|over|above|more than) ?{low}", False, False),
    ]
]
_PER_UNIT = re.compile(
    r"per (?P<unit>\S+) (?:above (?P<plain>\S+?)|of ln\(.* / (?P<log>\S+)\))"
    r"(?:, x at least (?P<low>\S+?))?(?:, x at most (?P<high>\S+))?",
    re.S,
)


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
    own = key.levels if isinstance(key, Levels) else ()
    return [*map(written, own), *key.labels[len(own) :]]


def line_labels(table: RatingTable) -> Iterable[Sequence[str]]:
    """Each line's label for each column."""
    key = table.keys[0]
    return key.label_pairs if isinstance(key, Places) else product(*map(written_labels, table.keys))


def _adjoin(below: Band, above: Band) -> bool:
    """Whether nothing lies between them but what their digits cannot say, as in 18-25 and 26-35."""
    if below.high == above.low:
        return below.has_high != above.has_low
    high, low = Decimal(repr(below.high)), Decimal(repr(above.low))
    digit = Decimal(10) ** min(0, *(int(x.normalize().as_tuple().exponent) for x in (high, low)))
    return below.has_high and above.has_low and low - high == digit


@dataclass(frozen=True)
class Labels:
    """The distinct labels along one column of a table, and ``where`` each first stands.

    ``decimal`` gives the decimal mark of some numbers, each keyed by its place.
    """

    column: Level
    texts: Sequence[str]
    where: Callable[[int], str]
    decimal: Callable[[dict[str, str]], str]

    def error(self, i: int, fault: str) -> ValueError:
        return ValueError(f"{self.where(i)}: {first_few([str(self.texts[i])])} {fault}")

    def special(self, word: str) -> int | None:
        """The line of "missing" or "other" values: of its namesakes, that in most brackets."""
        marks = ((i, _SPECIAL.fullmatch(x)) for i, x in enumerate(self.texts) if type(x) is str)
        found = [i for i, mark in marks if mark and mark[1].lower() == word]
        return max(found, key=lambda i: len(self.texts[i]), default=None)

    def key(self, kind: str | None) -> tuple[Key, list[int]]:
        """The key, and which of the labels each of its lines is."""
        missing, other = self.special("missing"), self.special("other")
        own = [i for i in range(len(self.texts)) if i not in (missing, other)]
        kind = kind or self._guess(own, other)
        if kind == "bins" and missing is None:
            missing = next((i for i in own if self.texts[i].lower() == "missing"), None)
            own = [i for i in own if i != missing]
        last = [i for i in (other, missing) if i is not None]
        if kind in ("text", "code", "boolean", "factor"):
            return self._levels(own, kind, missing is not None, other is not None), own + last
        if other is not None or not own:
            raise self.error(
                last[0], f"cannot stand for the numbers of {self.column!r}. List them."
            )
        read = {"bins": self._bands, "spline": self._points}.get(kind, self._per_unit)
        key, order = read(own, missing is not None)
        return key, order + last

    def _guess(self, own: list[int], other: int | None) -> str:
        texts = [self.texts[i] for i in own]
        if len(own) == 1 and _PER_UNIT.fullmatch(texts[0]):
            return "number"
        forms = [_band_form(x) for x in texts if x.lower() != "missing"]
        ranges = sum(form is not None and form[0] != form[1] for form in forms)
        if ranges and None not in forms:
            return "bins"
        if ranges > 1 and other is not None:  # or every number would be priced as another level
            raise self.error(
                next(i for i in own if _band_form(self.texts[i]) is None),
                "is no band, unlike the levels beside it. Correct it or, if these are names, add a "
                "column 'kind' with 'text'.",
            )
        return "factor"

    def _levels(self, own: list[int], kind: str, missing: bool, other: bool) -> Levels:
        levels = [str(self.texts[i]) for i in own]
        numbers = [x.replace(",", ".") for x in levels]
        if kind == "factor" and any("," in x for x in levels):  # 1,5 or 1,500: a text as it stands
            kind = "text"
        if kind != "text" and levels and {x.lower() for x in levels} <= {"true", "false"}:
            levels, kind = [x.capitalize() for x in levels], "boolean"
        elif kind != "text" and levels and all(map(is_code, numbers)):
            levels, kind = numbers, "code"
        elif kind == "code" and None not in (read := [read_number(x, ".") for x in numbers]):
            levels = [str(plain_level(x)) for x in read]
        else:
            kind = "text"
        self._check_distinct(own, levels)
        return Levels(self.column, missing, tuple(levels), other, kind)

    def _check_distinct(self, own: list[int], values: Sequence[object]) -> None:
        first: dict[object, int] = {}
        for i, value in zip(own, values, strict=True):
            if first.setdefault(value, i) != i:
                raise self.error(i, f"is there twice: see {self.where(first[value])}. Keep one.")

    def number(self, i: int, text: str, decimal: str | None = None) -> float:
        """Without a decimal mark, the number is one that a program wrote: with no grouping."""
        if re.fullmatch(r"[-+]?(inf|∞)", text, re.I) and decimal:
            return -np.inf if text[0] == "-" else np.inf
        found = read_number(text, decimal or ".,"["," in text])
        found = read_number(text, ".") if found is None else found
        if found is None:
            raise self.error(i, f"needs a number for {self.column!r}. Correct it.")
        return found

    def _points(self, own: list[int], missing: bool) -> tuple[Key, list[int]]:
        values = {i: self.number(i, self.texts[i]) for i in own}
        self._check_distinct(own, list(values.values()))
        order = sorted(own, key=values.__getitem__)
        return Points(self.column, missing, tuple(values[i] for i in order)), order

    def _per_unit(self, own: list[int], missing: bool) -> tuple[Key, list[int]]:
        i = own[-1]
        if len(own) > 1 or not (found := _PER_UNIT.fullmatch(self.texts[i])):
            raise self.error(
                i, f"is not the one line of a number, such as 'per unit above 40', or {MISSING!r}."
            )
        given = {name: x for name, x in found.groupdict().items() if x not in (None, "unit")}
        parts = {name: self.number(i, text) for name, text in given.items()}
        scale = Scale(parts.get("low", -np.inf), parts.get("high", np.inf), "log" in parts)
        positive = [parts.get("unit", 1.0), *[parts.get("log", 1.0), scale.high] * scale.log]
        if scale.low > scale.high or min(positive) <= 0 or not {"plain", "log"} & set(parts):
            raise self.error(i, "needs a positive unit, and a range of x that is not empty.")
        reference = parts["log" if scale.log else "plain"]
        return PerUnit(self.column, missing, reference, parts.get("unit", 1.0), scale), own

    def _bands(self, own: list[int], missing: bool) -> tuple[Key, list[int]]:
        forms, bands = {}, {}
        for i in own:
            if (form := _band_form(self.texts[i])) is None:
                raise self.error(i, "is no band. Write one as '(18, 25]', '18-25' or '65+'.")
            forms[i] = form
        decimal = self.decimal(
            {self.where(i) + " " * j: x for i in own for j, x in enumerate(forms[i][:2])}
        )
        for i, form in forms.items():
            band = Band.of(
                self.number(i, form[0], decimal), self.number(i, form[1], decimal), *form[2:]
            )
            if not (band.low < band.high or (band.low == band.high and band.holds(band.low))):
                raise self.error(i, "is an empty band. Put its lower end first.")
            bands[i] = band._replace(label=str(self.texts[i]))
        order = sorted(own, key=lambda i: (bands[i].low, not bands[i].has_low))
        for i, j in pairwise(order):
            a, b = bands[i], bands[j]
            if (overlap := a.high > b.low or (a.has_high and b.holds(a.high))) or not _adjoin(a, b):
                raise self.error(
                    j,
                    f"{'overlaps' if overlap else 'leaves a gap after'} {a.label!r} "
                    f"({self.where(i)}). Let each band begin where the last ends, as in '(18, 25]' "
                    "and '(25, 35]', or '18-25' and '26-35'. If these are names and no bands, add "
                    "a column 'kind' with 'text'.",
                )
        return Bands(self.column, missing, tuple(bands[i] for i in order)), order


def _band_form(text: str) -> tuple[str, str, bool, bool] | None:
    """A band's two ends as text, and whether each belongs to it."""
    text = " ".join(text.split()) if len(text) < 700 else ""
    if (found := _INTERVAL.fullmatch(text)) and all(
        re.fullmatch(_NUMBER, x, re.I) for x in found.group(2, 3)
    ):
        return found[2], found[3], found[1] == "[", found[4] == "]"
    for form, has_low, has_high in _BANDS:
        if found := form.fullmatch(text):
            ends = {"low": "-inf", "high": "inf"} | found.groupdict()
            return ends["low"].strip(), ends["high"].strip(), has_low, has_high
    return (text, text, True, True) if re.fullmatch(_NUMBER, text, re.I) else None
