"""Which column of a typed table holds the factors, the levels and the relativities.

A *typed* table is one that a person made. A *role* is what a column holds, such as "term" (the name
of the rating factor), "level" or "relativity". The *free* columns have no role yet, and the
functions here remove columns from that list as they assign them.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from skglz._io.headings import heading_words, plain_heading
from skglz._io.read_cells import Cell
from skglz._messages import first_few
from skglz.pricing._tariff.formats.figures import (
    OTHER_LAYOUTS,
    Unit,
    is_relativity,
    look_like_multipliers,
)
from skglz.pricing._tariff.formats.headings import (
    DETAILS,
    LEVELS,
    LINE_NUMBER_WORDS,
    REMARK_WORDS,
    TERMS,
    VAGUE_LEVELS,
    Relativities,
    Standing,
    consists_of,
    figure_name,
    hints_at_relativities,
    is_aside,
    is_aside_of_relativities,
    may_name_multipliers,
    names_base_rate,
    read_relativity_heading,
)

#: Headings of the factors or their kinds that are also common rating factors, as a policy's term.
_ALSO_FACTORS = ("term", "kind")
#: Advice, for error messages, on how to head the column of relativities.
_HOW_TO_NAME = (
    "Head the column that multiplies the rate 'relativity', or else 'relativity (%)', 'discount' "
    "or 'loading'."
)


@dataclass(eq=False)
class TypedColumn:
    """A column of a typed table: its place from the left, its heading, and the cells below it."""

    position: int
    title: Cell
    cells: Sequence[Cell]

    @cached_property
    def heading(self) -> str:
        return plain_heading(self.title)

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
        if self.title is not None and not consists_of(self.title, LINE_NUMBER_WORDS):
            return False
        texts = [str(cell) for cell in self.filled]
        return any(texts == [str(index + first) for index in range(len(texts))] for first in (0, 1))


@dataclass
class Roles:
    """The columns of a table by what they hold, under the headings of a written CSV file.

    ``key_names`` are the columns of X, if the headings of the levels name them.
    """

    columns: dict[str, TypedColumn] = field(default_factory=dict)
    unit: Unit = Unit()
    key_names: list[str] = field(default_factory=list)


def assign_roles(
    columns: Sequence[TypedColumn], name: str = "", keys: Sequence[TypedColumn] = ()
) -> Roles:
    """Decide which column is which, or refuse. The columns that get no role are not used.

    ``name`` is that of the table or its sheet. ``keys`` are the columns of levels, if these are
    known already.
    """
    roles = Roles(dict(zip(("level", "level_2"), keys, strict=False)))
    free = [column for column in columns if column not in keys]
    name_words = {
        *heading_words(name),
        *(word for column in columns for word in _name_words(column)),
    }
    _assign_relativities(roles, free, name_words)
    if not keys and len(_filled(free)) == 1 and _filled(free)[0].heading in _ALSO_FACTORS:
        roles.key_names = [str(_filled(free)[0].title)]
        _take(roles, "level", _filled(free)[0], free)
    elif not keys:
        _assign_known_keys(roles, free)
    for column in list(free):
        if column.heading in DETAILS:
            _take(roles, DETAILS[column.heading], column, free)
    if not keys:
        _assign_other_keys(roles, free)
    for column in list(free):
        figure = figure_name(column.title)
        if figure is not None and figure not in roles.columns:
            _take(roles, figure, column, free)
    for column in free:
        is_understood = is_aside_of_relativities(column.title)
        if column.title is not None and column.holds_figures and not is_understood:
            raise ValueError(
                f"the heading {first_few([column.title])} is not understood, and its figures may "
                f"bear on the price. Delete that column, or head it 'note'. {OTHER_LAYOUTS}"
            )
    return roles


def _filled(columns: list[TypedColumn]) -> list[TypedColumn]:
    return [column for column in columns if column.filled]


def _name_words(column: TypedColumn) -> list[str]:
    """The words of a heading that may be the name of a column of X."""
    if hints_at_relativities(column.title) or is_aside(column.title):
        return []
    return heading_words(column.title)


def _take(roles: Roles, role: str, column: TypedColumn, free: list[TypedColumn]) -> None:
    """Give a free column a role that no other column has.

    A role that is already taken is refused.
    """
    if role in roles.columns:
        raise ValueError(f"the heading {first_few([column.title])} is there twice. Keep one.")
    roles.columns[role] = column
    free.remove(column)


def _relativity_columns(
    free: list[TypedColumn], name_words: set[str], needs_levels: bool
) -> dict[TypedColumn, Relativities]:
    """The columns whose headings say that they hold relativities."""
    meanings = {}
    for column in free:
        meaning = read_relativity_heading(column.title, name_words)
        if meaning is not None:
            meanings[column] = meaning
    # "Factor" heads names as often as numbers, and "Selected" may head ticks.
    with_figures = {column: meaning for column, meaning in meanings.items() if column.holds_figures}
    meanings = with_figures or {
        column: meaning for column, meaning in meanings.items() if column.heading not in TERMS
    }
    if (
        len(meanings) == len(free) > 1
        and meanings[free[0]].unit.meaning != "relativity"
        and needs_levels
    ):
        # In "Discount, Relativity" the first column holds the levels.
        del meanings[free[0]]
    if meanings:
        return meanings
    has_levels = any(column.heading in LEVELS and column.heading != "value" for column in free)
    values = [column for column in free if column.heading == "value" and has_levels]
    return {
        column: Relativities(Standing.UNQUALIFIED, Unit(heading=str(column.title)))
        for column in values
    }


def _evident_multipliers(free: list[TypedColumn]) -> dict[TypedColumn, Relativities]:
    """A last column under a heading such as "Rate" or "Weight", if its figures are multipliers."""
    filled = _filled(free)
    if not filled or not may_name_multipliers(filled[-1].title):
        return {}
    *others, last = filled
    if any(
        column.holds_figures
        and hints_at_relativities(column.title)
        and column.heading not in LEVELS
        for column in others
    ):
        return {}
    rows = zip(last.cells, *(column.cells for column in others), strict=True)
    figures = [figure for figure, *labels in rows if not any(map(names_base_rate, labels))]
    if not look_like_multipliers(figures):
        return {}
    return {last: Relativities(Standing.UNQUALIFIED, Unit(heading=last.heading or "relativity"))}


def _assign_relativities(roles: Roles, free: list[TypedColumn], name_words: set[str]) -> None:
    """Choose the relativities that are charged, and any indicated ones beside them.

    Refuses a table in which no column, or more than one, could be the charged one.
    """
    meanings = _relativity_columns(free, name_words, needs_levels="level" not in roles.columns)
    # "Discount factor" is read as a discount only if its figures are no multipliers.
    evident = _evident_multipliers(free)
    if evident and meanings.keys() <= evident.keys():
        meanings = evident
    if not meanings:
        unclear = [
            column.title
            for column in free
            if hints_at_relativities(column.title) and column.holds_figures
        ]
        unclear = unclear or [
            column.title for column in free if column.holds_figures and column.title is not None
        ]
        titles = unclear or [column.title for column in free]
        raise ValueError(
            f"no heading among {first_few(titles, 8)} says what multiplies the rate. "
            f"{_HOW_TO_NAME} {OTHER_LAYOUTS}"
        )

    def having(*standings: Standing) -> list[TypedColumn]:
        return [column for column, meaning in meanings.items() if meaning.standing in standings]

    def are_plain(column: TypedColumn) -> bool:
        return (
            meanings[column].unit.meaning == "relativity" and not meanings[column].unit.in_percent
        )

    charged = having(Standing.SELECTED, Standing.CHARGED, Standing.UNQUALIFIED)
    indicated = having(Standing.INDICATED)
    if having(Standing.SELECTED):
        # Beside a selection, "Relativity" is what it was before. A discount might come on top.
        meaning = meanings[having(Standing.SELECTED)[0]].unit.meaning
        before = [
            column
            for column in having(Standing.UNQUALIFIED)
            if meanings[column].unit.meaning == meaning
        ]
        charged = [column for column in charged if column not in before]
        indicated += before
    charged = charged or list(meanings)
    if len(charged) > 1:
        raise ValueError(
            f"the columns {first_few(column.title for column in charged)} all hold relativities. "
            "Head the one that is charged 'relativity', and delete the others or head them "
            f"'note'. {OTHER_LAYOUTS}"
        )
    roles.columns["relativity"] = charged[0]
    roles.unit = meanings[charged[0]].unit
    indicated = [column for column in indicated if column is not charged[0] and are_plain(column)]
    if indicated:
        roles.columns["indicated"] = indicated[0]
    free[:] = [column for column in free if column not in meanings]


def _assign_known_keys(roles: Roles, free: list[TypedColumn]) -> None:
    """Take the columns that are headed as those of the factors and of the levels."""
    for role, spellings in (("term", TERMS), ("level", LEVELS)):
        headings = [column.heading for column in free]
        clearest = next((spelling for spelling in spellings if spelling in headings), None)
        for column in [column for column in free if column.heading == clearest]:
            _take(roles, role, column, free)


def _assign_other_keys(roles: Roles, free: list[TypedColumn]) -> None:
    """Find the factors and levels under headings of the user's own, as in "Area, Relativity"."""
    candidates = _key_candidates(free, roles.columns["relativity"].position)
    _assign_column_of_base_rate(roles, free, candidates)
    candidates = [column for column in candidates if column in free]
    term = roles.columns.get("term")
    level = roles.columns.get("level")
    if level is not None:
        before = [
            column
            for column in candidates
            if column.position < level.position and column.title is not None
        ]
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
        f"the headings {first_few(column.title for column in candidates)} are not understood. "
        "Head the columns 'factor' and 'level', or list every pair of levels of a two-way table. "
        f"{OTHER_LAYOUTS}"
    )


def _assign_column_of_base_rate(
    roles: Roles, free: list[TypedColumn], candidates: list[TypedColumn]
) -> None:
    """Whatever its heading, a column that names the base rate before the levels names factors."""
    levels = roles.columns.get("level") or (candidates[-1] if candidates else None)
    if levels is None or "term" in roles.columns:
        return
    for column in [column for column in free if column.position < levels.position][-1:]:
        names = {cell for cell in column.filled if not names_base_rate(cell)}
        if names and len(names) < len(set(column.filled)) and not _are_crossed(column, levels):
            _take(roles, "term", column, free)


def _key_candidates(free: list[TypedColumn], relativities: int) -> list[TypedColumn]:
    """The columns that may hold levels. ``relativities`` is the position of the relativities.

    The first of these groups that is not empty is returned: columns with unknown headings to the
    left of the relativities; those with unknown headings and mostly words; the first on the left
    that is headed like a statistic; the last on the left without a heading; all with unknown
    headings; the one just to the left, if it is headed like line numbers but holds none.
    """
    filled = _filled(free)
    headed = [column for column in filled if column.title is not None]
    unknown = [
        column
        for column in headed
        if not is_aside(column.title) and figure_name(column.title) is None
    ]
    on_the_left = [column for column in unknown if column.position < relativities]
    # A factor may well be called "Claims" or "Weight".
    like_statistics = [
        column
        for column in headed
        if column.position < relativities
        and column.heading not in ("lower", "upper")
        and not consists_of(column.title, (*LINE_NUMBER_WORDS, *REMARK_WORDS))
    ]
    unheaded = [
        column for column in filled if column.title is None and column.position < relativities
    ]
    in_words = [column for column in unknown if not column.holds_figures]
    # Levels may be headed "Row" or "No", as line numbers are.
    nearest = [
        column
        for column in headed
        if column.position == relativities - 1
        and consists_of(column.title, LINE_NUMBER_WORDS)
        and not column.counts_lines
    ]
    return on_the_left or in_words or like_statistics[:1] or unheaded[-1:] or unknown or nearest


def _assign_column_before_levels(
    roles: Roles, column: TypedColumn, free: list[TypedColumn]
) -> None:
    """A column left of the levels may be the other side of a two-way table, or name the factors."""
    level = roles.columns["level"]
    if level.heading in VAGUE_LEVELS and _are_crossed(column, level):
        roles.columns["level_2"] = roles.columns.pop("level")
        _take(roles, "level", column, free)
        roles.key_names = [str(column.title), str(level.title)]
    elif column.heading in VAGUE_LEVELS:
        _take(roles, "term", column, free)


def _are_crossed(first: TypedColumn, second: TypedColumn) -> bool:
    """Whether two columns list every pair of their levels."""
    rows = zip(first.cells, second.cells, strict=True)
    pairs = {
        (left, right)
        for left, right in rows
        if left is not None and right is not None and not names_base_rate(left)
    }
    n_first = len({left for left, _ in pairs})
    n_second = len({right for _, right in pairs})
    return min(n_first, n_second) > 1 and len(pairs) == n_first * n_second
