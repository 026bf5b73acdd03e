"""The whole effect of a column as exhibits see it: the sum of its tables on the link's scale.

Each table gets a matrix from its own lines to lines that all of them share. The same matrices give
the effects and, from a model's covariance, their intervals. An interaction makes the effect depend
on another column, so a line then has a spread as well, and each row of X its own effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skglz._data._frame import Frame
from skglz._messages import warn
from skglz._typing import Array, SparseMatrix
from skglz.pricing._exhibits.sources import ExhibitTables, side_of_key
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tariff.common_lines import LineMap, common_key, exposure_on
from skglz.pricing._tariff.from_model import key_of
from skglz.pricing._tariff.keys import Bands, Key, Levels, PerUnit, Points, Risks
from skglz.pricing._tariff.names import NamedTables, columns_of, find_term, name_alone
from skglz.pricing._tariff.plan import RatingTable

#: A number that has no curve is shown at up to this many of its values in X.
_MAX_VALUES_OF_NUMBER = 200


class KeyedTable(NamedTuple):
    """A table with the keys that look it up. ``order`` has the view's line for each of theirs."""

    view: EffectTable
    keys: tuple[Key, ...]
    order: Array

    @classmethod
    def of(cls, found: ExhibitTables, view: EffectTable) -> KeyedTable:
        if found.plan is not None:
            stored = found.plan.tables[found.tables.index(view)]
            return cls(view, stored.keys, np.arange(len(stored)))
        keys, orders = zip(*map(key_of, view.axes), strict=True)
        lines = np.arange(len(view.effect)).reshape([len(axis) for axis in view.axes])
        return cls(view, keys, lines[np.ix_(*orders)].ravel())

    def keys_of(self, column: object) -> list[Key]:
        return [key for key in self.keys if key.column == column]

    def exposure(self, column: object) -> Array:
        """The exposure with a row for each line of this column's key."""
        first = np.zeros(len(self.order), dtype=bool)
        first[np.unique(self.order, return_index=True)[1]] = True  # A copied line counts once.
        grid = (self.view.exposure[self.order] * first).reshape(len(self.keys[0]), -1)
        return grid if self.keys[0].column == column else grid.T


def _matrix(source: Key, target: Key) -> SparseMatrix:
    """The matrix from a key's lines to those of a common key."""
    if not (isinstance(source, PerUnit) and isinstance(target, PerUnit)):
        return LineMap.between(source, target).matrix()
    # Slopes add up. A missing value is measured from the target's reference.
    matrix = np.zeros((len(target), len(source)))
    matrix[0, 0] = target.unit / source.unit
    if target.missing:
        matrix[1, 0] = -source.distance(np.array(target.reference))
        matrix[1, -1] = 1.0 if source.missing else np.nan
    return sparse.csr_array(matrix)


def _row_products(a: SparseMatrix, b: SparseMatrix) -> SparseMatrix:
    """The Kronecker product of each row of one matrix with the same row of another."""
    a = sparse.csr_array(a)
    b = sparse.csr_array(b)
    rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
    pairs = sparse.coo_array(b[rows])
    columns = a.indices[pairs.row].astype(np.intp) * b.shape[1] + pairs.col
    entries = a.data[pairs.row] * pairs.data, (rows[pairs.row], columns)
    return sparse.csr_array(entries, shape=(a.shape[0], a.shape[1] * b.shape[1]))


def _values_to_show(found: ExhibitTables, keys: Sequence[Key]) -> Array:
    """Values of X for a column whose tables do not say how far it reaches."""
    if found.frame is None or not any(isinstance(key, PerUnit) for key in keys):
        return np.empty(0)
    values = found.frame.numbers(keys[0].column, allow_missing=True)
    values = np.unique(values[np.isfinite(values)])
    if len(values) <= _MAX_VALUES_OF_NUMBER:
        return values
    return np.quantile(values, np.linspace(0, 1, _MAX_VALUES_OF_NUMBER), method="nearest")


def _shared_key(found: ExhibitTables, term: NamedTables[EffectTable], keys: Sequence[Key]) -> Key:
    """The lines on which the tables of a column are shown together."""
    numbers = [key for key in keys if isinstance(key, PerUnit)]
    if len(numbers) == len(keys) and found.frame is None:
        is_self_crossed = any(len(view.sides) > 1 for view in term.one_way)
        if len({key.scale for key in numbers}) > 1 or is_self_crossed:
            term.refuse("Their product is a curve, so pass X to give its values.")
        return numbers[0]
    values = _values_to_show(found, keys).tolist()
    if (
        found.frame is None
        and not any(isinstance(key, Levels | Points) for key in keys)
        and numbers
    ):
        # The two open bands are shown as wide as the others are on average.
        bands = (band for key in keys if isinstance(key, Bands) for band in key.bands)
        edges = np.unique([band.high for band in bands if band.high < np.inf] or [0.0])
        width = np.ptp(edges) / (len(edges) - 1) if len(edges) > 1 else abs(edges[0]) / 2 or 1.0
        values = [edges[0] - width, edges[-1] + width]
    return common_key(keys, values)


def _nearest(keys: tuple[Key, ...], frame: Frame) -> Array:
    n_lines = int(np.prod([len(key) for key in keys]))
    return RatingTable.of("", keys, np.ones(n_lines)).nearest(Risks(frame))


def _weights(found: ExhibitTables, table: KeyedTable, keys: tuple[Key, ...]) -> SparseMatrix:
    """The matrix from the lines of a view to the cells of these one or two common keys."""
    cells = np.indices([len(key) for key in keys]).reshape(len(keys), -1)
    by_column = {key.column: (key, lines) for key, lines in zip(keys, cells, strict=True)}
    factors = []
    for source in table.keys:
        target, lines = by_column[source.column]
        factors.append(_matrix(source, target)[lines])
    matrix = factors[0] if len(factors) == 1 else _row_products(*factors)
    n_lines = len(table.order)
    reordering = np.ones(n_lines), (np.arange(n_lines), table.order)
    return matrix @ sparse.csr_array(reordering, shape=(n_lines, len(table.view.effect)))


def _exposure(found: ExhibitTables, tables: Sequence[KeyedTable], keys: tuple[Key, ...]) -> Array:
    """The exposure in the cells of these keys: that of X, or else that of the finest table."""
    shape = [len(key) for key in keys]
    if found.frame is not None:
        return np.bincount(_nearest(keys, found.frame), found.weight, int(np.prod(shape)))
    candidates = [np.full(shape, np.nan).ravel()]
    column = keys[0].column
    for table in tables:
        grid = exposure_on(table.keys_of(column)[0], keys[0], table.exposure(column))
        if len(keys) == 1:
            candidates.append(grid.sum(axis=1))
        elif table.keys_of(keys[1].column):
            candidates.append(
                exposure_on(table.keys_of(keys[1].column)[0], keys[1], grid.T).T.ravel()
            )
    return min(candidates, key=lambda exposure: np.isnan(exposure).sum())


def sum_by_row(views: Sequence[EffectTable], frame: Frame) -> Array:
    """The effect of all these tables on each row."""
    return np.sum([view.by_row(frame) for view in views], axis=0)


def _summed(
    found: ExhibitTables, name: str, tables: Sequence[KeyedTable], keys: tuple[Key, ...]
) -> EffectTable:
    """The sum of some tables in the cells of these keys. A tariff's has no intervals."""
    views = [table.view for table in tables]
    pairs = [(table.view, _weights(found, table, keys)) for table in tables]
    effect = np.sum([matrix @ view.effect for view, matrix in pairs], axis=0)
    indicated = None
    if any(view.indicated is not None for view in views):
        each = (m @ (x.effect if x.indicated is None else x.indicated) for x, m in pairs)
        indicated = np.sum(list(each), axis=0)
    if found.estimates is None:
        down = up = np.full(len(effect), np.nan)
        diverges = np.sum([abs(matrix) @ view.diverges for view, matrix in pairs], axis=0) > 0
    else:
        by_axes = {view.axes: matrix for view, matrix in pairs}
        error, down, up = found.estimates.errors_of_sum(by_axes)
        diverges = np.isinf(error)
    return EffectTable(
        name,
        tuple(map(side_of_key, keys)),
        views[0].link,
        effect,
        effect - down,
        effect + up,
        _exposure(found, tables, keys),
        diverges,
        partial(_nearest, keys),
        partial(sum_by_row, views),
        indicated,
    )


def _extremes(found: ExhibitTables, tables: Sequence[KeyedTable], key: Key) -> Array:
    """The least and the most that the interactions with one other column add to each line."""
    partners = [other for table in tables for other in table.keys if other.column != key.column]
    if found.frame is None and all(isinstance(other, PerUnit) for other in partners):
        return np.zeros((2, len(key)))  # Only X says how far such a number reaches.
    partner = common_key(partners, _values_to_show(found, partners))
    effects = [_weights(found, table, (key, partner)) @ table.view.effect for table in tables]
    grid = np.sum(effects, axis=0).reshape(len(key), -1)
    diverges = [abs(_weights(found, x, (key, partner))) @ x.view.diverges for x in tables]
    grid[np.sum(diverges, axis=0).reshape(grid.shape) > 0] = np.nan
    return np.array([np.fmin.reduce(grid, axis=1), np.fmax.reduce(grid, axis=1)])


def _spread(found: ExhibitTables, main: KeyedTable, pairs: Sequence[KeyedTable]) -> Array:
    """The lowest and the highest effect on each line of a column, over all its interactions."""
    (key,) = main.keys
    sides = [table.keys_of(key.column)[0] for table in pairs]
    is_finer = isinstance(key, Bands) or any(isinstance(side, Levels) for side in sides)
    fine = common_key([key, *sides]) if is_finer else key
    by_partner: dict[frozenset[object], list[KeyedTable]] = {}
    for table in pairs:
        by_partner.setdefault(frozenset(table.view.columns), []).append(table)
    lowest, highest = np.sum([_extremes(found, x, fine) for x in by_partner.values()], axis=0)
    homes = np.arange(len(key)) if fine is key else LineMap.between(key, fine).lines[0]
    added = np.full((2, len(main.view.effect)), np.nan)
    np.fmin.at(added[0], main.order[homes[homes >= 0]], lowest[homes >= 0])
    np.fmax.at(added[1], main.order[homes[homes >= 0]], highest[homes >= 0])
    return main.view.effect + added


def _main_effect(found: ExhibitTables, term: NamedTables[EffectTable]) -> KeyedTable:
    """The one-way tables of a column as one."""
    tables = [KeyedTable.of(found, view) for view in term.one_way]
    keys = [key for table in tables for key in table.keys]
    sides = [KeyedTable.of(found, view).keys_of(term.column)[0] for view in term.two_way]
    numbers = [key for key in keys + sides if isinstance(key, PerUnit)]
    is_one_slope = len(numbers) == len(keys + sides) and len({x.scale for x in numbers}) == 1
    if len(keys) == 1 and (is_one_slope or not isinstance(keys[0], PerUnit)):
        return tables[0]
    # A relativity per unit has no lines to show an interaction on, so it takes the interaction's.
    if all(isinstance(key, PerUnit) for key in keys):
        keys += sides
    key = _shared_key(found, term, keys)
    return KeyedTable(_summed(found, str(term.column), tables, (key,)), (key,), np.arange(len(key)))


def whole_effect(found: ExhibitTables, term: NamedTables[EffectTable]) -> EffectTable:
    """All tables of a column as one, with the spread that its interactions add."""
    if not term.one_way:
        term.refuse("None of them is of this column alone.")
    if any(view.has_places for view in term.tables):
        term.refuse("A surface has no effect of one column alone; draw it with plot_surface.")
    main = _main_effect(found, term)
    if not term.two_way:
        return main.view
    partners = [column for column in columns_of(term.two_way) if column != term.column]
    if found.frame is None:
        numbers = {x.columns[0] for view in term.two_way for x in view.sides if x.kind == "number"}
        partners = [f"{x} (its range needs X)" if x in numbers else x for x in partners]
    return replace(
        main.view,
        by_row=partial(sum_by_row, term.tables),
        partners=tuple(partners),
        spread=_spread(found, main, [KeyedTable.of(found, view) for view in term.two_way]),
    )


def _product_of_pairs(found: ExhibitTables, term: NamedTables[EffectTable]) -> EffectTable:
    """Several tables of the same two columns as one."""
    if any(side.kind in ("surface", "number") for view in term.tables for side in view.sides):
        term.refuse("They have no lines in common.")
    tables = [KeyedTable.of(found, view) for view in term.tables]
    first = term.tables[0]
    keys = tuple(
        common_key([key for table in tables for key in table.keys_of(column)])
        for column in first.columns
    )
    return _summed(found, ":".join(map(str, first.columns)), tables, keys)


def _one_view(found: ExhibitTables, term: NamedTables[EffectTable]) -> EffectTable:
    if len(term.tables) == 1:
        return term.tables[0]
    if term.column is None:
        return _product_of_pairs(found, term)
    return whole_effect(found, term)


def find_table(found: ExhibitTables, name: object) -> EffectTable:
    """What a name means, as one table. A column's surface has no place in it, so it warns."""
    term = find_term(name, found.tables, "model")
    surfaces = [view for view in term.tables if view.has_places]
    if surfaces and term.one_way:
        warn(
            f"Column {term.column!r} is also in the surface {surfaces[0].name!r}, which is left "
            "out here, so this is not its whole effect. Draw the surface with plot_surface. To "
            f"draw one table without this warning, name it: {name_alone(term.one_way[0])!r}."
        )
        term = replace(term, tables=[view for view in term.tables if not view.has_places])
    return _one_view(found, term)


def find_grid(found: ExhibitTables, name: object) -> EffectTable:
    """The interaction that a name means."""
    term = find_term(name, found.tables, "model")
    if term.column is not None and len(term.tables) > 1:
        term.refuse(f"{term.column!r} is no interaction, so its whole effect is no grid.")
    view = _one_view(found, term)
    if len(view.sides) != 2:
        raise ValueError(f"{view.name!r} is no interaction. Read it in rating_table.")
    return view


def effect_on_rows(found: ExhibitTables, name: object) -> EffectTable:
    """What a name means for the rows of X: lines to group them by, and each row's whole effect.

    Unlike `find_table` it takes in a surface, which has an effect on each row but no lines along
    one column.
    """
    term = find_term(name, found.tables, "model")
    if term.column is None:
        return _one_view(found, term)
    view = _one_view(found, NamedTables(term.one_way or term.tables[:1], term.column))
    return replace(view, by_row=partial(sum_by_row, term.tables))
