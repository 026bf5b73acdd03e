"""The whole effect of a column as exhibits see it: the sum of its tables on the link's scale.

A *line* is one entry of a table, and a *key* describes the lines along one column: its levels,
bands or points, or one effect per unit. Each table gets a matrix from its own lines to those of a
*common key*, which is fine enough for all of them. The same matrices give the effects and, from a
model's covariance, their intervals. An interaction makes the effect depend on another column, a
*partner*, so a line then also has a *spread*: its lowest and highest effect over the partners.

Start at `find_table`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
    """An effect table with the keys that look it up."""

    table: EffectTable
    keys: tuple[Key, ...]
    #: The table's line for each line of the keys. A model orders its lines differently, and one of
    #: them may serve both missing values and unknown levels.
    order: Array

    @classmethod
    def of(cls, source: ExhibitTables, table: EffectTable) -> KeyedTable:
        """Find or make the keys of one of the source's tables."""
        if source.plan is not None:
            stored = source.plan.tables[source.tables.index(table)]
            return cls(table, stored.keys, np.arange(len(stored)))
        keys, orders = zip(*map(key_of, table.axes), strict=True)
        lines = np.arange(len(table.effect)).reshape([len(axis) for axis in table.axes])
        return cls(table, keys, lines[np.ix_(*orders)].ravel())

    def keys_of(self, column: object) -> list[Key]:
        return [key for key in self.keys if key.column == column]

    def exposure(self, column: object) -> Array:
        """The exposure as a grid, with a row for each line of this column's key."""
        # A line that is used twice has its exposure only the first time.
        _, first_uses = np.unique(self.order, return_index=True)
        is_first_use = np.zeros(len(self.order), dtype=bool)
        is_first_use[first_uses] = True
        grid = (self.table.exposure[self.order] * is_first_use).reshape(len(self.keys[0]), -1)
        return grid if self.keys[0].column == column else grid.T


def _key_matrix(key: Key, common: Key) -> SparseMatrix:
    """The matrix that turns effects on the lines of a key into effects on those of a common key."""
    if not (isinstance(key, PerUnit) and isinstance(common, PerUnit)):
        return LineMap.between(key, common).matrix()
    # Slopes add up. A missing value is measured from the common key's reference.
    matrix = np.zeros((len(common), len(key)))
    matrix[0, 0] = common.unit / key.unit
    if common.missing:
        matrix[1, 0] = -key.distance(np.array(common.reference))
        matrix[1, -1] = 1.0 if key.missing else np.nan
    return sparse.csr_array(matrix)


def _row_wise_kronecker(left: SparseMatrix, right: SparseMatrix) -> SparseMatrix:
    """The Kronecker product of each row of one matrix with the same row of another."""
    left = sparse.csr_array(left)
    right = sparse.csr_array(right)
    row_of_left_entry = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    # Row i of the pairs holds the entries of the right matrix that meet entry i of the left.
    pairs = sparse.coo_array(right[row_of_left_entry])
    values = left.data[pairs.row] * pairs.data
    rows = row_of_left_entry[pairs.row]
    columns = left.indices[pairs.row].astype(np.intp) * right.shape[1] + pairs.col
    shape = (left.shape[0], left.shape[1] * right.shape[1])
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _table_matrix(keyed: KeyedTable, common_keys: tuple[Key, ...]) -> SparseMatrix:
    """The matrix that turns a table's effects into effects on the cells of one or two keys."""
    lines_by_key = np.indices([len(key) for key in common_keys]).reshape(len(common_keys), -1)
    position_of_column = {key.column: position for position, key in enumerate(common_keys)}
    factors = []
    for key in keyed.keys:
        position = position_of_column[key.column]
        factors.append(_key_matrix(key, common_keys[position])[lines_by_key[position]])
    matrix = factors[0] if len(factors) == 1 else _row_wise_kronecker(*factors)
    n_lines = len(keyed.order)
    reordering = sparse.csr_array(
        (np.ones(n_lines), (np.arange(n_lines), keyed.order)),
        shape=(n_lines, len(keyed.table.effect)),
    )
    return matrix @ reordering


def _values_to_show(source: ExhibitTables, keys: Sequence[Key]) -> Array:
    """Values of X at which to show a column that has an effect per unit; otherwise none.

    Such a key has no points of its own that would say how far the column reaches.
    """
    if source.frame is None or not any(isinstance(key, PerUnit) for key in keys):
        return np.empty(0)
    values = source.frame.numbers(keys[0].column, allow_missing=True)
    values = np.unique(values[np.isfinite(values)])
    if len(values) <= _MAX_VALUES_OF_NUMBER:
        return values
    return np.quantile(values, np.linspace(0, 1, _MAX_VALUES_OF_NUMBER), method="nearest")


def _ends_of_open_bands(keys: Sequence[Key]) -> list[float]:
    """Two values that make the first and the last band as wide as the others are on average."""
    bands = [band for key in keys if isinstance(key, Bands) for band in key.bands]
    finite_edges = [band.high for band in bands if band.high < np.inf]
    edges = np.unique(finite_edges or [0.0])
    n_closed_bands = len(edges) - 1
    fallback_width = abs(edges[0]) / 2 or 1.0
    width = np.ptp(edges) / n_closed_bands if n_closed_bands else fallback_width
    return [edges[0] - width, edges[-1] + width]


def _key_to_show(source: ExhibitTables, term: NamedTables[EffectTable], keys: Sequence[Key]) -> Key:
    """The common key on which the tables of a column, which have these keys, are shown together."""
    if source.frame is not None:
        return common_key(keys, _values_to_show(source, keys).tolist())
    numbers = [key for key in keys if isinstance(key, PerUnit)]
    if len(numbers) == len(keys):
        has_several_scales = len({key.scale for key in numbers}) > 1
        interacts_with_itself = any(len(table.sides) > 1 for table in term.one_way)
        if has_several_scales or interacts_with_itself:
            term.refuse("Their product is a curve, so pass X to give its values.")
        return numbers[0]
    if numbers and not any(isinstance(key, Levels | Points) for key in keys):
        return common_key(keys, _ends_of_open_bands(keys))
    return common_key(keys)


def _nearest_cells(keys: tuple[Key, ...], frame: Frame) -> Array:
    """Each row's line in a table that has these keys."""
    n_lines = math.prod(map(len, keys))
    return RatingTable.of("", keys, np.ones(n_lines)).nearest(Risks(frame))


def _exposure_of_cells(
    source: ExhibitTables, tables: Sequence[KeyedTable], keys: tuple[Key, ...]
) -> Array:
    """The exposure in the cells of one or two common keys.

    It is that of X or, without X, that of the table which knows it for the most cells.
    """
    n_cells = math.prod(map(len, keys))
    if source.frame is not None:
        return np.bincount(_nearest_cells(keys, source.frame), source.weight, n_cells)
    candidates = [np.full(n_cells, np.nan)]
    column = keys[0].column
    for keyed in tables:
        grid = exposure_on(keyed.keys_of(column)[0], keys[0], keyed.exposure(column))
        if len(keys) == 1:
            candidates.append(grid.sum(axis=1))
            continue
        second_keys = keyed.keys_of(keys[1].column)
        if second_keys:
            grid = exposure_on(second_keys[0], keys[1], grid.T).T
            candidates.append(grid.ravel())
    return min(candidates, key=lambda exposure: np.isnan(exposure).sum())


def sum_by_row(tables: Sequence[EffectTable], frame: Frame) -> Array:
    """The effect of all these tables on each row."""
    return np.sum([table.by_row(frame) for table in tables], axis=0)


def _sum_of_products(matrices: Sequence[SparseMatrix], vectors: Sequence[Array]) -> Array:
    """The sum of each matrix times its vector."""
    products = [matrix @ vector for matrix, vector in zip(matrices, vectors, strict=True)]
    return np.sum(products, axis=0)


def _diverging_cells(matrices: Sequence[SparseMatrix], tables: Sequence[EffectTable]) -> Array:
    """Which cells of a sum of tables draw on a line that has no finite estimate."""
    absolute = [abs(matrix) for matrix in matrices]
    return _sum_of_products(absolute, [table.diverges for table in tables]) > 0


def _sum_of_tables(
    source: ExhibitTables, name: str, keyed_tables: Sequence[KeyedTable], keys: tuple[Key, ...]
) -> EffectTable:
    """The sum of some tables in the cells of these common keys. A tariff's has no intervals."""
    tables = [keyed.table for keyed in keyed_tables]
    matrices = [_table_matrix(keyed, keys) for keyed in keyed_tables]
    effect = _sum_of_products(matrices, [table.effect for table in tables])
    indicated = None
    if any(table.indicated is not None for table in tables):
        unedited = [
            table.effect if table.indicated is None else table.indicated for table in tables
        ]
        indicated = _sum_of_products(matrices, unedited)
    if source.estimates is None:
        reach_down = reach_up = np.full(len(effect), np.nan)
        diverges = _diverging_cells(matrices, tables)
    else:
        weights = {table.axes: matrix for table, matrix in zip(tables, matrices, strict=True)}
        std_error, reach_down, reach_up = source.estimates.errors_of_sum(weights)
        diverges = np.isinf(std_error)
    return EffectTable(
        name=name,
        sides=tuple(map(side_of_key, keys)),
        link=tables[0].link,
        effect=effect,
        lower=effect - reach_down,
        upper=effect + reach_up,
        exposure=_exposure_of_cells(source, keyed_tables, keys),
        diverges=diverges,
        lines=partial(_nearest_cells, keys),
        by_row=partial(sum_by_row, tables),
        indicated=indicated,
    )


def _range_over_partner(
    source: ExhibitTables, interactions: Sequence[KeyedTable], key: Key
) -> Array:
    """Two rows: the least and the most that interactions with one partner add to a key's lines."""
    partner_keys = [
        other for keyed in interactions for other in keyed.keys if other.column != key.column
    ]
    if source.frame is None and all(isinstance(other, PerUnit) for other in partner_keys):
        return np.zeros((2, len(key)))  # Only X says how far such a number reaches.
    partner = common_key(partner_keys, _values_to_show(source, partner_keys))
    tables = [keyed.table for keyed in interactions]
    matrices = [_table_matrix(keyed, (key, partner)) for keyed in interactions]
    effects = _sum_of_products(matrices, [table.effect for table in tables])
    effects[_diverging_cells(matrices, tables)] = np.nan
    grid = effects.reshape(len(key), -1)
    return np.array([np.fmin.reduce(grid, axis=1), np.fmax.reduce(grid, axis=1)])


def _spread(source: ExhibitTables, main: KeyedTable, interactions: Sequence[KeyedTable]) -> Array:
    """Two rows: the lowest and the highest effect on each line of a column, over all partners."""
    (key,) = main.keys
    # An interaction may tell apart values that share a line of the main effect.
    interaction_keys = [keyed.keys_of(key.column)[0] for keyed in interactions]
    has_levels = any(isinstance(other, Levels) for other in interaction_keys)
    fine_key = common_key([key, *interaction_keys]) if isinstance(key, Bands) or has_levels else key

    by_partner: dict[frozenset[object], list[KeyedTable]] = {}
    for keyed in interactions:
        by_partner.setdefault(frozenset(keyed.table.columns), []).append(keyed)
    ranges = [_range_over_partner(source, group, fine_key) for group in by_partner.values()]
    lowest, highest = np.sum(ranges, axis=0)

    key_lines = np.arange(len(key)) if fine_key is key else LineMap.between(key, fine_key).lines[0]
    is_priced = key_lines >= 0
    table_lines = main.order[key_lines[is_priced]]
    added = np.full((2, len(main.table.effect)), np.nan)
    np.fmin.at(added[0], table_lines, lowest[is_priced])
    np.fmax.at(added[1], table_lines, highest[is_priced])
    return main.table.effect + added


def _main_effect(source: ExhibitTables, term: NamedTables[EffectTable]) -> KeyedTable:
    """The one-way tables of a column as one table."""
    one_way = [KeyedTable.of(source, table) for table in term.one_way]
    keys = [key for keyed in one_way for key in keyed.keys]
    interaction_keys = [
        KeyedTable.of(source, table).keys_of(term.column)[0] for table in term.two_way
    ]
    all_keys = keys + interaction_keys
    numbers = [key for key in all_keys if isinstance(key, PerUnit)]
    is_one_slope = len(numbers) == len(all_keys) and len({key.scale for key in numbers}) == 1
    if len(keys) == 1 and (is_one_slope or not isinstance(keys[0], PerUnit)):
        return one_way[0]
    # A relativity per unit has no lines to show an interaction on, so it takes the interaction's.
    if all(isinstance(key, PerUnit) for key in keys):
        keys = all_keys
    key = _key_to_show(source, term, keys)
    total = _sum_of_tables(source, str(term.column), one_way, (key,))
    return KeyedTable(total, (key,), np.arange(len(key)))


def _partner_names(source: ExhibitTables, term: NamedTables[EffectTable]) -> list[Any]:
    """The columns that a column interacts with, with a remark on any that its spread leaves out."""
    partners = [column for column in columns_of(term.two_way) if column != term.column]
    if source.frame is not None:
        return partners
    sides = [side for table in term.two_way for side in table.sides]
    numbers = {side.columns[0] for side in sides if side.kind == "number"}
    return [f"{name} (its range needs X)" if name in numbers else name for name in partners]


def whole_effect(source: ExhibitTables, term: NamedTables[EffectTable]) -> EffectTable:
    """All tables of a column as one, with the spread that its interactions add."""
    if not term.one_way:
        term.refuse("None of them is of this column alone.")
    if any(table.has_places for table in term.tables):
        term.refuse("A surface has no effect of one column alone; draw it with plot_surface.")
    main = _main_effect(source, term)
    if not term.two_way:
        return main.table
    interactions = [KeyedTable.of(source, table) for table in term.two_way]
    return replace(
        main.table,
        by_row=partial(sum_by_row, term.tables),
        partners=tuple(_partner_names(source, term)),
        spread=_spread(source, main, interactions),
    )


def _sum_of_interactions(source: ExhibitTables, term: NamedTables[EffectTable]) -> EffectTable:
    """Several tables of the same two columns as one."""
    if any(side.kind in ("surface", "number") for table in term.tables for side in table.sides):
        term.refuse("They have no lines in common.")
    keyed_tables = [KeyedTable.of(source, table) for table in term.tables]
    columns = term.tables[0].columns
    keys = tuple(
        common_key([key for keyed in keyed_tables for key in keyed.keys_of(column)])
        for column in columns
    )
    return _sum_of_tables(source, ":".join(map(str, columns)), keyed_tables, keys)


def _as_one_table(source: ExhibitTables, term: NamedTables[EffectTable]) -> EffectTable:
    """The tables that a name stands for, added up if there are several."""
    if len(term.tables) == 1:
        return term.tables[0]
    if term.column is None:
        return _sum_of_interactions(source, term)
    return whole_effect(source, term)


def find_table(source: ExhibitTables, name: object) -> EffectTable:
    """What a user's name for a column, a pair of columns or a table means, as one table.

    A surface that also reads the column cannot be part of that table, so there is a warning.
    """
    term = find_term(name, source.tables, "model")
    surfaces = [table for table in term.tables if table.has_places]
    if surfaces and term.one_way:
        warn(
            f"Column {term.column!r} is also in the surface {surfaces[0].name!r}, which is left "
            "out here, so this is not its whole effect. Draw the surface with plot_surface. To "
            f"draw one table without this warning, name it: {name_alone(term.one_way[0])!r}."
        )
        term = replace(term, tables=[table for table in term.tables if not table.has_places])
    return _as_one_table(source, term)


def find_grid(source: ExhibitTables, name: object) -> EffectTable:
    """The interaction that a user's name means. Anything else is refused."""
    term = find_term(name, source.tables, "model")
    if term.column is not None and len(term.tables) > 1:
        term.refuse(f"{term.column!r} is no interaction, so its whole effect is no grid.")
    table = _as_one_table(source, term)
    if len(table.sides) != 2:
        raise ValueError(f"{table.name!r} is no interaction. Read it in rating_table.")
    return table


def effect_on_rows(source: ExhibitTables, name: object) -> EffectTable:
    """What a name means for the rows of X: lines to group them by, and each row's whole effect.

    Unlike `find_table` it takes in a surface, which has an effect on each row but no lines along
    one column.
    """
    term = find_term(name, source.tables, "model")
    if term.column is None:
        return _as_one_table(source, term)
    table = _as_one_table(source, NamedTables(term.one_way or term.tables[:1], term.column))
    return replace(table, by_row=partial(sum_by_row, term.tables))
