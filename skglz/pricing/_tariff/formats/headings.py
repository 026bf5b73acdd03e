"""The vocabulary of headings in rating tables that people typed.

A *factor* is a rating factor, such as Area. An *aside* is a column that has no part in a price,
such as a comment or a count of claims.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from skglz._io.headings import heading_words, plain_heading
from skglz._io.read_cells import Cell
from skglz.pricing._tariff.formats.figures import Unit


def _listed(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


#: The headings of the column of factors and of that of levels, with the clearest first.
TERMS = _listed(
    "term, factor, rating factor, variable, rating variable, risk factor, factor name, "
    "variable name, feature, characteristic, table, merkmal, tarifmerkmal, facteur, column"
)
#: Headings of a column of levels, in several languages.
LEVELS = _listed(
    "level, levels, level 1, factor level, stufe, ausprägung, niveau, modalité, nivel, livello, "
    "option, band, category, class, value"
)
#: Of those, these may as well be the name of a column of X.
VAGUE_LEVELS = _listed("option, band, category, class, value")
#: Further columns that are read, by their headings.
DETAILS = {"level 2": "level_2", "kind": "kind", "column": "column", "column 2": "column_2"}

#: Words for a multiplier of the rate, in several languages.
_RELATIVITY_WORDS = _listed(
    "relativity, relativities, rel, multiplier, multipliers, factor, factors, differential, "
    "faktor, facteur, relativité, relativität, multiplikator, multiplicateur, mult, relatividad, "
    "relatività, relativiteit, fattore, fator, multiplicador, moltiplicatore"
)
#: Whole headings that name multipliers, though their words alone do not.
_EXPONENTIAL = re.compile(
    r"exp (coef|coefficient|beta|b|estimate|effect)|(factor|relativity) value"
)
#: These name multipliers as often as amounts, shares or changes. The figures have to tell.
_PERHAPS_MULTIPLIERS = _listed(
    "rate, rates, weight, weights, weighting, index, load factor, loading factor, "
    "discount factor, surcharge factor, adjustment factor"
)
#: Words for a change of the rate, each with the kind of change.
_CHANGE_WORDS = {
    "discount": "discount",
    "discounts": "discount",
    "loading": "loading",
    "loadings": "loading",
    "surcharge": "loading",
}
#: Words that say that a column's figures are percentages.
_PERCENT_WORDS = _listed("%, percent, pct")
#: Words for the relativities that an actuary selected.
_SELECTED_WORDS = _listed("selected, selection")
#: Words for the relativities that are to be charged.
_CHARGED_WORDS = _listed("final, proposed, new, revised, filed, approved, adopted")
#: Words for a model's relativities.
_INDICATED_WORDS = _listed("indicated, fitted, model, modelled, modeled, glm")
#: Words for the relativities of an earlier tariff.
_FORMER_WORDS = _listed("current, previous, prior, old, existing, last")
#: Words that may stand beside "relativity" without changing its meaning.
_IDLE_WORDS = _listed("rating, rate, premium, price, risk, tariff, in, year, s")
#: Such a column may hold multipliers, logarithms or changes, and its heading does not say which.
_UNCLEAR_WORDS = _listed("coefficient, coefficients, coef, effect, estimate, beta, adjustment")

#: The words of which a heading such as "Earned exposure" may consist.
_EXPOSURE_WORDS = _listed("exposure, exposures, earned, policy, car, vehicle, years, total")
#: The words of which the heading of a column of line numbers may consist, such as "Row no" or the
#: "Unnamed: 0" that pandas gives to an index.
LINE_NUMBER_WORDS = _listed("#, no, nr, line, row, id, index, number, unnamed, 0")
#: The words of which the heading of a column of free text may consist.
REMARK_WORDS = _listed(
    "comment, comments, note, notes, remark, remarks, description, name, source, reason"
)
#: Statistics that often stand beside relativities, and have no part in a price.
_STATISTIC_WORDS = _listed(
    "policies, policy, claims, claim, count, n, of, premium, earned, written, weight, volume, "
    "frequency, severity, loss, losses, ratio, std, standard, error, se, change, share"
)
#: What a model's output or a file's upkeep adds beside a column that is known to be charged.
_COMPANION_WORDS = _listed(
    "rate, coefficient, coef, estimate, beta, effect, log, p, z, t, value, deviance, credibility, "
    "ci, year, version, order, sort, code"
)
#: A label of the base rate, such as "intercept" or "base premium in eur".
_BASE_RATE = re.compile(
    r"(base|base (rate|premium|price)|intercept)( (in )?(eur|usd|gbp|chf|cad|aud))?"
)


def names_base_rate(cell: Cell) -> bool:
    """Whether a cell is a label such as "Base rate" or "Intercept"."""
    # This is asked of every line, and nearly none has either word.
    if not isinstance(cell, str) or not ("base" in cell.lower() or "intercept" in cell.lower()):
        return False
    return _BASE_RATE.fullmatch(plain_heading(cell)) is not None


def hints_at_relativities(cell: Cell) -> bool:
    """Whether a heading is about relativities, even if it does not say how to apply them."""
    hints = {*_RELATIVITY_WORDS, *_CHANGE_WORDS, *_UNCLEAR_WORDS, "selected", "indicated"}
    return not hints.isdisjoint(heading_words(cell))


def names_factors(cell: Cell) -> bool:
    return plain_heading(cell) in TERMS


def names_levels(cell: Cell) -> bool:
    """Whether a heading can only be that of a column of levels."""
    return plain_heading(cell) in LEVELS and plain_heading(cell) not in VAGUE_LEVELS


def figure_name(cell: Cell) -> str | None:
    """Which of the figures beside a relativity a heading names."""
    cell_words = set(heading_words(cell))
    if cell_words & {"exposure", "exposures"} and cell_words <= set(_EXPOSURE_WORDS):
        return "exposure"
    return plain_heading(cell) if plain_heading(cell) in ("lower", "upper") else None


def consists_of(cell: Cell, vocabulary: Collection[str]) -> bool:
    """Whether a heading has words, and all of them are in the vocabulary."""
    return bool(heading_words(cell)) and set(heading_words(cell)) <= set(vocabulary)


def is_aside(cell: Cell) -> bool:
    """Whether a heading is known to be that of a column that has no part in a price."""
    vocabulary = (*LINE_NUMBER_WORDS, *REMARK_WORDS, *_STATISTIC_WORDS, "%")
    return consists_of(cell, vocabulary) and plain_heading(cell) != "%"


def is_aside_of_relativities(cell: Cell) -> bool:
    """Whether a column may be left out of a table whose levels and relativities are known."""
    return is_aside(cell) or consists_of(cell, _COMPANION_WORDS) or figure_name(cell) is not None


def may_name_multipliers(cell: Cell) -> bool:
    """Whether a heading leaves it to the size of its figures to show that they are multipliers."""
    return cell is None or plain_heading(cell) in _PERHAPS_MULTIPLIERS


def is_known(cell: Cell) -> bool:
    """Whether a heading is that of a column which is read."""
    is_key = plain_heading(cell) in (*TERMS, *LEVELS, *DETAILS)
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
    if _EXPONENTIAL.fullmatch(plain_heading(cell)):
        return Relativities(Standing.UNQUALIFIED, Unit(heading=str(cell)))
    cell_words = set(heading_words(cell))
    meanings = {_CHANGE_WORDS[word] for word in cell_words if word in _CHANGE_WORDS}
    has_noun = bool(meanings) or not cell_words.isdisjoint(_RELATIVITY_WORDS)
    standings = {
        Standing.SELECTED: _SELECTED_WORDS,
        Standing.FORMER: _FORMER_WORDS,
        Standing.INDICATED: _INDICATED_WORDS,
        Standing.CHARGED: _CHARGED_WORDS,
    }
    standing = next(
        (candidate for candidate, known in standings.items() if not cell_words.isdisjoint(known)),
        None,
    )
    years = {word for word in cell_words if re.fullmatch(r"(19|20)\d\d", word)}
    understood = years.union(
        _RELATIVITY_WORDS, _CHANGE_WORDS, _PERCENT_WORDS, _IDLE_WORDS, *standings.values()
    )
    if has_noun:
        understood.update(name_words)
    elif standing is None or not cell_words.isdisjoint(("rate", "premium", "price")):
        return None
    if not cell_words <= understood or len(meanings) > 1:
        return None
    if standing is None:
        standing = Standing.CHARGED if years else Standing.UNQUALIFIED
    meaning = meanings.pop() if meanings else "relativity"
    return Relativities(
        standing, Unit(meaning, not cell_words.isdisjoint(_PERCENT_WORDS), str(cell))
    )
