"""What the headings of a typed table mean, and which of its columns is which."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from skglz._data._sheets import Cell
from skglz._messages import first_few
from skglz.pricing._rating.formats.figures import OTHER_LAYOUTS, Unit, is_relativity

#: Longer text is a note, and no heading.
_MAX_HEADING_LENGTH = 60


def _listed(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


#: The headings of the column of factors and of that of levels, with the clearest first.
_TERMS = _listed(
    "term, factor, rating factor, variable, rating variable, risk factor, factor name, "
    "variable name, feature, characteristic, table, merkmal, tarifmerkmal, facteur, column"
)
_LEVELS = _listed(
    "level, levels, level 1, factor level, stufe, ausprägung, niveau, modalité, option, band, "
    "category, class, value"
)
#: Of those, these may as well be the name of a column of X.
_VAGUE_LEVELS = _listed("option, band, category, class, value")
#: Further columns that are read, by their headings.
_DETAILS = {"level 2": "level_2", "kind": "kind", "column": "column", "column 2": "column_2"}

_RELATIVITY_WORDS = _listed(
    "relativity, relativities, rel, multiplier, multipliers, factor, factors, differential, "
    "faktor, facteur, relativité, relativität, multiplikator, multiplicateur"
)
_CHANGE_WORDS = {
    "discount": "discount",
    "discounts": "discount",
    "loading": "loading",
    "loadings": "loading",
    "surcharge": "loading",
}
_PERCENT_WORDS = _listed("%, percent, pct")
#: Words beside "relativity" that say which one it is, and words that say nothing.
_SELECTED_WORDS = _listed("selected, selection")
_CHARGED_WORDS = _listed("final, proposed, new, revised, filed, approved, adopted")
_INDICATED_WORDS = _listed("indicated, fitted, model, modelled, modeled, glm")
_FORMER_WORDS = _listed("current, previous, prior, old, existing, last")
_IDLE_WORDS = _listed("rating, rate, premium, price, risk, tariff, in, year, s")
#: Such a column may hold multipliers, logarithms or changes, and its heading does not say which.
_UNCLEAR_WORDS = _listed("coefficient, coefficients, coef, effect, estimate, beta, adjustment")

_EXPOSURE_WORDS = _listed("exposure, exposures, earned, policy, car, vehicle, years, total")
_LINE_NUMBER_WORDS = _listed("#, no, nr, line, row, id, index, number, unnamed, 0")
_REMARK_WORDS = _listed(
    "comment, comments, note, notes, remark, remarks, description, name, source, reason"
)
#: Statistics that often stand beside relativities, and have no part in a price.
_STATISTIC_WORDS = _listed(
    "policies, policy, claims, claim, count, n, of, premium, earned, written, weight, volume, "
    "frequency, severity, loss, losses, ratio, std, standard, error, se, change, share"
)
_BASE_RATE = re.compile(
    r"(base|base (rate|premium|price)|intercept)( (in )?(eur|usd|gbp|chf|cad|aud))?"
)
_WORD = re.compile(r"[^\W\d_]+|\d+|[%#]")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_HOW_TO_NAME = (
    "Head the column that multiplies the rate 'relativity', or else 'relativity (%)', 'discount' "
    "or 'loading'."
)


def words(cell: Cell) -> list[str]:
    """The words of a heading in lower case, with "%" and "#" as words of their own."""
    if not isinstance(cell, str) or len(cell) > _MAX_HEADING_LENGTH:
        return []
    return _WORD.findall(_CAMEL_CASE.sub(" ", cell).lower())


def heading(cell: Cell) -> str:
    """A heading as it is compared: "Std_Error:" is "std error"."""
    return " ".join(words(cell))


def names_base_rate(cell: Cell) -> bool:
    return _BASE_RATE.fullmatch(heading(cell)) is not None


def hints_at_relativities(cell: Cell) -> bool:
    """Whether a heading is about relativities, even if it does not say how to apply them."""
    hints = {*_RELATIVITY_WORDS, *_CHANGE_WORDS, *_UNCLEAR_WORDS, "selected", "indicated"}
    return not hints.isdisjoint(words(cell))


def names_factors(cell: Cell) -> bool:
    return heading(cell) in _TERMS


def names_levels(cell: Cell) -> bool:
    return heading(cell) in _LEVELS and heading(cell) not in _VAGUE_LEVELS


def figure_name(cell: Cell) -> str | None:
    """Which of the figures beside a relativity a heading names."""
    found = set(words(cell))
    if found & {"exposure", "exposures"} and found <= set(_EXPOSURE_WORDS):
        return "exposure"
    return heading(cell) if heading(cell) in ("lower", "upper") else None


def _consists_of(cell: Cell, vocabulary: Collection[str]) -> bool:
    return bool(words(cell)) and set(words(cell)) <= set(vocabulary)


def is_aside(cell: Cell) -> bool:
    """Whether a heading is known to be that of a column that has no part in a price."""
    vocabulary = (*_LINE_NUMBER_WORDS, *_REMARK_WORDS, *_STATISTIC_WORDS, "%")
    return _consists_of(cell, vocabulary) and heading(cell) != "%"


def is_known(cell: Cell) -> bool:
    """Whether a heading is that of a column which is read."""
    is_key = heading(cell) in (*_TERMS, *_LEVELS, *_DETAILS)
    return is_key or hints_at_relativities(cell) or figure_name(cell) is not None


def without_relativity_words(title: str) -> str:
    """The name in a title such as "Area relativities"."""
    name, _, last = title.rstrip(": ").rpartition(" ")
    return name if name and last.lower() in _RELATIVITY_WORDS else title.rstrip(": ")


class Standing(Enum):
    """Which relativities a column holds, of the several that a table may show."""

    SELECTED = auto()
    UNQUALIFIED = auto()
    CHARGED = auto()
    INDICATED = auto()
    FORMER = auto()


class Relativities(NamedTuple):
    """What a heading says of a column of relativities."""

    standing: Standing
    unit: Unit


def read_relativity_heading(cell: Cell, name_words: Collection[str] = ()) -> Relativities | None:
    """The meaning of a heading such as "Selected relativity (%)", if every word is understood.

    ``name_words`` are those of the table's own name, as "area" in "Area factor".
    """
    found = set(words(cell))
    meanings = {_CHANGE_WORDS[word] for word in found if word in _CHANGE_WORDS}
    has_noun = bool(meanings) or not found.isdisjoint(_RELATIVITY_WORDS)
    standings = {
        Standing.SELECTED: _SELECTED_WORDS,
        Standing.FORMER: _FORMER_WORDS,
        Standing.INDICATED: _INDICATED_WORDS,
        Standing.CHARGED: _CHARGED_WORDS,
    }
    standing = next((x for x, known in standings.items() if not found.isdisjoint(known)), None)
    years = {word for word in found if re.fullmatch(r"(19|20)\d\d", word)}
    understood = years.union(
        _RELATIVITY_WORDS, _CHANGE_WORDS, _PERCENT_WORDS, _IDLE_WORDS, *standings.values()
    )
    if has_noun:
        understood.update(name_words)
    elif standing is None or not found.isdisjoint(("rate", "premium", "price")):
        return None
    if not found <= understood or len(meanings) > 1:
        return None
    if standing is None:
        standing = Standing.CHARGED if years else Standing.UNQUALIFIED
    meaning = meanings.pop() if meanings else "relativity"
    return Relativities(standing, Unit(meaning, not found.isdisjoint(_PERCENT_WORDS), str(cell)))


@dataclass(eq=False)
class Column:
    """A column of a typed table: its place from the left, its heading, and the cells below it."""

    position: int
    title: Cell
    cells: Sequence[Cell]

    @cached_property
    def heading(self) -> str:
        return heading(self.title)

    @cached_property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell is not None]

    @cached_property
    def holds_figures(self) -> bool:
        """Whether at least half of its filled cells are numbers."""
        n_figures = sum(map(is_relativity, self.filled))
        return n_figures > 0 and 2 * n_figures >= len(self.filled)

    @property
    def counts_lines(self) -> bool:
        """Whether it numbers the lines, as the index that pandas writes does."""
        if self.title is not None and not _consists_of(self.title, _LINE_NUMBER_WORDS):
            return False
        texts = [str(cell) for cell in self.filled]
        return any(texts == [str(k + first) for k in range(len(texts))] for first in (0, 1))


@dataclass
class Roles:
    """The columns of a table by what they hold, under the headings of a written CSV file.

    ``key_names`` are the columns of X, if the headings of the levels name them.
    """

    columns: dict[str, Column] = field(default_factory=dict)
    unit: Unit = Unit()
    key_names: list[str] = field(default_factory=list)


def assign_roles(columns: Sequence[Column], name: str = "", keys: Sequence[Column] = ()) -> Roles:
    """Decide which column is which, or refuse. The columns that get no role are not used.

    ``name`` is that of the table or its sheet. ``keys`` are the columns of levels, if these are
    known already.
    """
    roles = Roles(dict(zip(("level", "level_2"), keys, strict=False)))
    free = [x for x in columns if x not in keys]
    name_words = {*words(name), *(word for x in columns for word in _name_words(x))}
    _assign_relativities(roles, free, name_words)
    if not keys:
        _assign_known_keys(roles, free)
    for column in list(free):
        if column.heading in _DETAILS:
            _take(roles, _DETAILS[column.heading], column, free)
    if not keys:
        _assign_other_keys(roles, free)
    for column in list(free):
        figure = figure_name(column.title)
        if figure is not None and figure not in roles.columns:
            _take(roles, figure, column, free)
    for column in free:
        is_understood = is_aside(column.title) or figure_name(column.title) is not None
        if column.title is not None and column.holds_figures and not is_understood:
            raise ValueError(
                f"the heading {first_few([column.title])} is not understood, and its figures may "
                f"bear on the price. Delete that column, or head it 'note'. {OTHER_LAYOUTS}"
            )
    return roles


def _name_words(column: Column) -> list[str]:
    """The words of a heading that may be the name of a column of X."""
    if hints_at_relativities(column.title) or is_aside(column.title):
        return []
    return words(column.title)


def _take(roles: Roles, role: str, column: Column, free: list[Column]) -> None:
    if role in roles.columns:
        raise ValueError(f"the heading {first_few([column.title])} is there twice. Keep one.")
    roles.columns[role] = column
    free.remove(column)


def _relativity_columns(
    free: list[Column], name_words: set[str], needs_levels: bool
) -> dict[Column, Relativities]:
    """The columns whose headings say that they hold relativities."""
    found = {}
    for column in free:
        meaning = read_relativity_heading(column.title, name_words)
        if meaning is not None:
            found[column] = meaning
    # "Factor" heads names as often as numbers, and "Selected" may head ticks.
    with_figures = {x: meaning for x, meaning in found.items() if x.holds_figures}
    found = with_figures or {x: meaning for x, meaning in found.items() if x.heading not in _TERMS}
    if len(found) == len(free) > 1 and found[free[0]].unit.meaning != "relativity" and needs_levels:
        # In "Discount, Relativity" the first column holds the levels.
        del found[free[0]]
    if found:
        return found
    has_levels = any(x.heading in _LEVELS and x.heading != "value" for x in free)
    values = [x for x in free if x.heading == "value" and has_levels]
    return {x: Relativities(Standing.UNQUALIFIED, Unit(heading=str(x.title))) for x in values}


def _assign_relativities(roles: Roles, free: list[Column], name_words: set[str]) -> None:
    """Choose the relativities that are charged, and any indicated ones beside them."""
    found = _relativity_columns(free, name_words, needs_levels="level" not in roles.columns)
    if not found:
        unclear = [x.title for x in free if hints_at_relativities(x.title) and x.holds_figures]
        unclear = unclear or [x.title for x in free if x.holds_figures and x.title is not None]
        raise ValueError(
            f"no heading among {first_few(unclear or [x.title for x in free], 8)} says what "
            f"multiplies the rate. {_HOW_TO_NAME} {OTHER_LAYOUTS}"
        )

    def having(*standings: Standing) -> list[Column]:
        return [x for x, meaning in found.items() if meaning.standing in standings]

    def are_plain(column: Column) -> bool:
        return found[column].unit.meaning == "relativity" and not found[column].unit.in_percent

    charged = having(Standing.SELECTED, Standing.CHARGED, Standing.UNQUALIFIED)
    indicated = having(Standing.INDICATED)
    if having(Standing.SELECTED):
        # Beside a selection, "Relativity" is what it was before. A discount might come on top.
        meaning = found[having(Standing.SELECTED)[0]].unit.meaning
        before = [x for x in having(Standing.UNQUALIFIED) if found[x].unit.meaning == meaning]
        charged = [x for x in charged if x not in before]
        indicated += before
    charged = charged or list(found)
    if len(charged) > 1:
        raise ValueError(
            f"the columns {first_few(x.title for x in charged)} all hold relativities. Head the "
            f"one that is charged 'relativity', and delete the others or head them 'note'. "
            f"{OTHER_LAYOUTS}"
        )
    roles.columns["relativity"] = charged[0]
    roles.unit = found[charged[0]].unit
    indicated = [x for x in indicated if x is not charged[0] and are_plain(x)]
    if indicated:
        roles.columns["indicated"] = indicated[0]
    free[:] = [x for x in free if x not in found]


def _assign_known_keys(roles: Roles, free: list[Column]) -> None:
    """Take the columns that are headed as those of the factors and of the levels."""
    for role, spellings in (("term", _TERMS), ("level", _LEVELS)):
        headings = [column.heading for column in free]
        clearest = next((x for x in spellings if x in headings), None)
        for column in [x for x in free if x.heading == clearest]:
            _take(roles, role, column, free)


def _assign_other_keys(roles: Roles, free: list[Column]) -> None:
    """Find the factors and levels under headings of the user's own, as in "Area, Relativity"."""
    candidates = _key_candidates(free, roles.columns["relativity"].position)
    _assign_column_of_base_rate(roles, free, candidates)
    candidates = [x for x in candidates if x in free]
    term = roles.columns.get("term")
    level = roles.columns.get("level")
    if level is not None:
        before = [x for x in candidates if x.position < level.position and x.title is not None]
        if term is None and len(before) == 1:
            _assign_column_before_levels(roles, before[0], free)
        return
    if not candidates:
        return
    if len(candidates) == 1:
        _take(roles, "level", candidates[0], free)
        if term is None and candidates[0].title is not None:
            roles.key_names = [str(candidates[0].title)]
        return
    if term is None and len(candidates) == 2:
        first, second = candidates
        if _are_crossed(first, second):
            _take(roles, "level", first, free)
            _take(roles, "level_2", second, free)
            roles.key_names = [str(first.title), str(second.title)]
            return
    raise ValueError(
        f"the headings {first_few(x.title for x in candidates)} are not understood. Head the "
        "columns 'factor' and 'level', or list every pair of levels of a two-way table. "
        f"{OTHER_LAYOUTS}"
    )


def _assign_column_of_base_rate(roles: Roles, free: list[Column], candidates: list[Column]) -> None:
    """Whatever its heading, a column that names the base rate before the levels names factors."""
    levels = roles.columns.get("level") or (candidates[-1] if candidates else None)
    if levels is None or "term" in roles.columns:
        return
    for column in [x for x in free if x.position < levels.position][-1:]:
        names = {cell for cell in column.filled if not names_base_rate(cell)}
        if names and len(names) < len(set(column.filled)) and not _are_crossed(column, levels):
            _take(roles, "term", column, free)


def _key_candidates(free: list[Column], relativities: int) -> list[Column]:
    """The columns that may hold levels. The likeliest stand left of the ``relativities``."""
    filled = [x for x in free if x.filled]
    headed = [x for x in filled if x.title is not None]
    unknown = [x for x in headed if not is_aside(x.title) and figure_name(x.title) is None]
    on_the_left = [x for x in unknown if x.position < relativities]
    # A factor may well be called "Claims" or "Weight".
    like_statistics = [
        x
        for x in headed
        if x.position < relativities
        and x.heading not in ("lower", "upper")
        and not _consists_of(x.title, (*_LINE_NUMBER_WORDS, *_REMARK_WORDS))
    ]
    unheaded = [x for x in filled if x.title is None and x.position < relativities]
    in_words = [x for x in unknown if not x.holds_figures]
    return on_the_left or in_words or like_statistics[:1] or unheaded[-1:] or unknown


def _assign_column_before_levels(roles: Roles, column: Column, free: list[Column]) -> None:
    """A column left of the levels may be the other side of a two-way table, or name the factors."""
    level = roles.columns["level"]
    if level.heading in _VAGUE_LEVELS and _are_crossed(column, level):
        roles.columns["level_2"] = roles.columns.pop("level")
        _take(roles, "level", column, free)
        roles.key_names = [str(column.title), str(level.title)]
    elif column.heading in _VAGUE_LEVELS:
        _take(roles, "term", column, free)


def _are_crossed(first: Column, second: Column) -> bool:
    """Whether two columns list every pair of their levels."""
    rows = zip(first.cells, second.cells, strict=True)
    pairs = {(a, b) for a, b in rows if a is not None and b is not None and not names_base_rate(a)}
    n_first = len({a for a, _ in pairs})
    n_second = len({b for _, b in pairs})
    return min(n_first, n_second) > 1 and len(pairs) == n_first * n_second
