"""Simplifying a tariff: fewer lines in its tables, for nearly the same rates.

A *key* is the list of lines along one side of a table: levels, bands or the points of a curve. An
*effect* is the logarithm of a relativity. Removing the cheapest lines again and again gives each
table a path of ever coarser versions. The cost of a version is the weighted squared error of its
effects. As in cost-complexity pruning, each table takes the version that minimizes

    cost + penalty * number of lines,

and the penalty is raised by bisection as far as the tolerance on the rates allows.

*Held* lines, which were imposed or set by hand, keep their relativities in all versions.

A *line* is one entry of a rating table, such as a level or a band, with its relativity.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skglz._typing import Array
from skglz.pricing._tariff.common_lines import exposure_on
from skglz.pricing._tariff.edits.held import held_lines, inherited_edits
from skglz.pricing._tariff.keys import Band, Bands, Key, Levels, Points, Risks
from skglz.pricing._tariff.plan import Edit, Plan, RatingTable

#: Every line gets this share of the mean weight, so that one without rows is not free to move.
_WEIGHT_FLOOR = 1e-3
#: A step along the path removes one line, or this share of a key's lines if that is more.
_SHARE_REMOVED_PER_STEP = 0.02
#: The penalty for a line is searched between these powers of ten.
_LOG_PENALTY_RANGE = (-24.0, 2.0)
#: The number of times that this range is halved.
_BISECTIONS = 18
#: A curve that spans more than this many units can do with points at whole numbers.
_MIN_SPAN_FOR_WHOLE_NUMBERS = 20
#: On such a curve the cost of removing any other point is multiplied by this, so that it goes
#: first. Whole numbers read better.
_FRACTIONAL_POINT_DISCOUNT = 0.01
#: A factor with at most this many levels has none merged into "(other)", since "Diesel" reads
#: better than that. Its whole table may still be dropped.
_MAX_LEVELS_ALWAYS_KEPT = 8
#: The change in the rates may pass the tolerance by this much, which is only rounding.
_TOLERANCE_SLACK = 1e-14
#: Two effects that differ by less than this are the same.
_ROUNDING = 1e-12


class Lines(NamedTuple):
    """A table as grids of effects, weights and held flags. A one-way table has one column."""

    effects: Array
    weight: Array
    held: Array

    def transposed(self) -> Lines:
        return Lines(self.effects.T, self.weight.T, self.held.T)


@dataclass(frozen=True)
class ThinnedKey:
    """A key with some lines removed. ``kept`` indexes the original lines, missing values' too."""

    key: Key
    kept: Array

    def _n_listed(self) -> int:
        """The number of kept lines before those for other and missing values."""
        n_listed = len(self.kept)
        if self.key.missing:
            n_listed -= 1
        if isinstance(self.key, Levels) and self.key.other:
            n_listed -= 1
        return n_listed

    def destinations(self) -> Array:
        """For each original line, the position of the kept line that takes it in.

        A removed level goes to "(other)", and a removed band or point goes to the next kept one.
        """
        lines = np.arange(len(self.key))
        next_kept = np.searchsorted(self.kept, lines)
        if isinstance(self.key, Levels):
            other_line = self._n_listed()
            return np.where(self.kept[next_kept] == lines, next_kept, other_line)
        return next_kept

    def gather(self, values: Array) -> Array:
        """Sum values by original line, along the first axis, into totals by kept line."""
        totals = np.zeros((len(self.kept), *values.shape[1:]))
        np.add.at(totals, self.destinations(), values)
        return totals

    def totals(self, values: Array) -> Array:
        """Exposure or the like by kept line. On a curve it goes to the nearest point."""
        if isinstance(self.key, Points):
            return exposure_on(self.key, self._points(), values)
        return self.gather(values)

    def is_merged(self) -> Array:
        """Which kept lines stand for several original ones. A point stands for itself."""
        if isinstance(self.key, Points):
            return np.zeros(len(self.kept), dtype=bool)
        return self.gather(np.ones(len(self.key))) > 1

    def coarsen(self, lines: Lines) -> Lines:
        """Reduce the original lines to the kept ones.

        Merged lines take the weighted mean of their effects, counting only the held lines if there
        are any. A point of a curve keeps its effect.
        """
        weight = self.gather(lines.weight)
        if isinstance(self.key, Points):
            return Lines(lines.effects[self.kept], weight, lines.held[self.kept])
        held = self.gather(lines.held.astype(float)) > 0
        counted = np.where(held[self.destinations()] & ~lines.held, 0.0, lines.weight)
        return Lines(self.gather(lines.effects * counted) / self.gather(counted), weight, held)

    def spread(self, values: Array) -> Array:
        """Evaluate the kept lines' effects at the original lines. A curve is interpolated."""
        if not isinstance(self.key, Points):
            return values[self.destinations()]
        missing_value = [np.nan] if self.key.missing else []
        neighbours = self._points().between(np.append(self.key.points, missing_value))
        assert neighbours.weights is not None
        return np.einsum("ki,kij->ij", neighbours.weights, values[neighbours.lines])

    def _points(self) -> Points:
        """The key of the curve through the kept points."""
        key = self.key
        assert isinstance(key, Points)
        return replace(key, points=tuple(key.points[line] for line in self._kept_listed()))

    def _kept_listed(self) -> list[int]:
        """The original lines that are kept, without those for other and missing values."""
        return self.kept[: self._n_listed()].tolist()

    def _point_costs(self, lines: Lines) -> Array:
        """Return the cost of removing each point of a curve but its two ends.

        Without a point, the error rises linearly from 0 at its neighbours to e at the point, so
        its mean square over both stretches is e**2 / 3.
        """
        points = np.array(self._points().points)[:, None]
        effects, weight, held = (grid[: len(points)] for grid in lines)
        share = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
        error = effects[1:-1] - (1 - share) * effects[:-2] - share * effects[2:]
        # A point has the weight of the stretch before it, so two weights cover both sides.
        costs = (error**2 * (weight[1:-1] + weight[2:]) / 3).sum(axis=1)
        if np.ptp(points) > _MIN_SPAN_FOR_WHOLE_NUMBERS:
            is_whole = points[1:-1, 0] % 1 == 0
            costs *= np.where(is_whole, 1.0, _FRACTIONAL_POINT_DISCOUNT)
        # A held point may go only from a straight stretch of held points.
        is_implied = held[:-2] & held[2:] & (np.abs(error) < _ROUNDING)
        return np.where((held[1:-1] & ~is_implied).any(axis=1), np.inf, costs)

    def _merger_costs(self, lines: Lines, merged: Array, into: Array) -> Array:
        """Return the cost of merging each line of ``merged`` with its partner in ``into``.

        This is Ward's criterion, w1 * w2 / (w1 + w2) * (e1 - e2)**2, for weights w and effects e.
        It is infinite if a held level would go, or a held band would change.
        """
        effects, weight, held = lines
        joint = weight[merged] * weight[into] / (weight[merged] + weight[into])
        both_empty = np.isnan(effects[merged]) & np.isnan(effects[into])
        error = np.where(both_empty, 0.0, effects[merged] - effects[into])
        if isinstance(self.key, Levels):
            barred = held[merged]
        else:
            barred = (held[merged] | held[into]) & (np.abs(error) >= _ROUNDING)
        return np.where(barred.any(axis=1), np.inf, (joint * error**2).sum(axis=1))

    def costs(self, lines: Lines) -> Array:
        """About what it costs to remove each kept line; infinite if it has to stay."""
        key = self.key
        n_listed = self._n_listed()
        listed = np.arange(n_listed)
        costs = np.full(len(self.kept), np.inf)
        if isinstance(key, Points) and n_listed > 2:
            costs[1 : n_listed - 1] = self._point_costs(lines)
        elif isinstance(key, Bands):
            costs[: n_listed - 1] = self._merger_costs(lines, listed[:-1], listed[1:])
        elif isinstance(key, Levels) and key.other and len(key.levels) > _MAX_LEVELS_ALWAYS_KEPT:
            other_line = np.full(n_listed, n_listed)
            costs[:n_listed] = self._merger_costs(lines, listed, other_line)
        return np.where(np.isnan(costs), np.inf, costs)

    def without_cheapest(self, costs: Array) -> ThinnedKey:
        """Remove the lines of least cost, as one step along the path."""
        n_to_remove = max(int(_SHARE_REMOVED_PER_STEP * len(costs)), 1)
        is_ordered = not isinstance(self.key, Levels)
        removed: set[int] = set()
        for line in np.argsort(costs, kind="stable")[:n_to_remove].tolist():
            # The cost of a band or a point assumes that its neighbours stay.
            lost_neighbour = is_ordered and (line - 1 in removed or line + 1 in removed)
            if np.isfinite(costs[line]) and not lost_neighbour:
                removed.add(line)
        return ThinnedKey(self.key, np.delete(self.kept, list(removed)))

    def simpler_key(self) -> Key:
        """Build the key that has only the kept lines."""
        key = self.key
        if isinstance(key, Levels):
            return replace(key, levels=tuple(key.levels[line] for line in self._kept_listed()))
        if isinstance(key, Points):
            return self._points()
        if not isinstance(key, Bands):
            return key
        bands = []
        # Each kept band takes in the removed ones just below it.
        for previous, line in pairwise([-1, *self._kept_listed()]):
            first = key.bands[previous + 1]
            last = key.bands[line]
            if first is last:
                bands.append(first)
            else:
                bands.append(Band.of(first.low, last.high, first.has_low, last.has_high))
        return replace(key, bands=tuple(bands))


@dataclass(frozen=True)
class Version:
    """A coarser table, and its weighted squared error. Without sides, the table is dropped."""

    sides: tuple[ThinnedKey, ...]
    cost: float

    @property
    def n_lines(self) -> int:
        return int(np.prod([len(side.kept) for side in self.sides])) if self.sides else 0


def _weight_by_line(table: RatingTable, risks: Risks, weight: Array) -> Array:
    """Sum the weights of the rows by the line of the table that prices them, and add a floor."""
    lookup = table.find(risks)
    lookup = lookup.at(lookup.codes)
    # A row between two points counts for both, in its shares. An error in an effect per unit is
    # multiplied by the row's number of units, so the squared error has the square of that number.
    power = 2 if table.is_per_unit else 1
    multiples = 1.0 if lookup.weights is None else np.abs(lookup.weights) ** power
    shares = np.broadcast_to(weight * multiples, lookup.lines.shape)
    by_line = np.bincount(lookup.lines.ravel(), shares.ravel(), len(table))
    return by_line + _WEIGHT_FLOOR * (by_line.mean() or 1.0)


class Simplifier:
    """One table with the weight of its lines in X, and its versions from the finest to none."""

    def __init__(self, table: RatingTable, held: Array, risks: Risks, weight: Array) -> None:
        self.table = table
        #: The shape of the grids in `lines`, which have two axes even for a one-way table.
        self.shape = (*table.shape, 1)[:2]
        figures = (np.log(table.relativity), _weight_by_line(table, risks, weight), held)
        self.lines = Lines(*(figure.reshape(self.shape) for figure in figures))
        self.versions = list(self._path())
        # Without its table every line has the relativity 1.
        if (table.relativity[held] == 1).all():
            effects = np.log(table.relativities(risks))
            self.versions.append(Version((), weight @ (effects - weight @ effects) ** 2))

    def _coarse(self, sides: tuple[ThinnedKey, ...], lines: Lines) -> Lines:
        """Reduce the original lines to the kept ones, along every side."""
        lines = sides[0].coarsen(lines)
        if len(sides) == 1:
            return lines
        return sides[1].coarsen(lines.transposed()).transposed()

    def _path(self) -> Iterator[Version]:
        """Yield ever coarser versions, from the table itself until no line can be removed."""
        sides = tuple(ThinnedKey(key, np.arange(len(key))) for key in self.table.keys)
        while True:
            coarse = self._coarse(sides, self.lines)
            effects = coarse.effects if len(sides) == 1 else sides[1].spread(coarse.effects.T).T
            error = sides[0].spread(effects) - self.lines.effects
            yield Version(sides, float(np.nansum(self.lines.weight * error**2)))
            views = coarse, coarse.transposed()
            costs = [side.costs(view) for side, view in zip(sides, views, strict=False)]
            # A two-way table loses a whole row or column, so compare the costs per cell removed.
            per_line = [side_costs.min() * len(side_costs) for side_costs in costs]
            if not np.isfinite(min(per_line)):
                return
            cheapest = int(np.argmin(per_line))
            thinned = sides[cheapest].without_cheapest(costs[cheapest])
            sides = (*sides[:cheapest], thinned, *sides[cheapest + 1 :])

    def best(self, penalty: float) -> int:
        """Return the index of the version with the least cost plus ``penalty`` for each line."""
        totals = [version.cost + penalty * version.n_lines for version in self.versions]
        return int(np.argmin(totals))

    def simpler(self, index: int) -> RatingTable | None:
        """Build the table of a version, or return None if that version drops the table.

        Intervals stay only with the lines that were not merged.
        """
        table = self.table
        sides = self.versions[index].sides
        if not sides:
            return None
        if index == 0:
            return table
        kept = np.ix_(*(side.kept for side in sides))
        figures = {
            name: values.reshape(table.shape)[kept].ravel()
            for name, values in table.figures.items()
        }
        merged = reduce(np.logical_or.outer, (side.is_merged() for side in sides)).ravel()
        for name in ("relativity", "indicated"):
            effects = np.log(table.figures[name]).reshape(self.shape)
            coarse = self._coarse(sides, self.lines._replace(effects=effects))
            means = np.exp(coarse.effects.ravel())
            # A mean of equal lines keeps their digits.
            moved = merged & ~np.isclose(means, figures[name], rtol=_ROUNDING, atol=0)
            figures[name] = np.where(moved, means, figures[name])
        # An imposed line stays marked by its closed interval.
        imposed = self._gathered(sides, table.is_imposed.astype(float)) > 0
        for name in ("lower", "upper"):
            merged_end = np.where(imposed, figures["indicated"], np.nan)
            figures[name] = np.where(merged, merged_end, figures[name])
        figures["exposure"] = self._gathered(sides, table.exposure)
        keys = tuple(side.simpler_key() for side in sides)
        error = np.nan if table.is_interpolated else 0.0
        return replace(table, keys=keys, error=error).with_figures(figures)

    def _gathered(self, sides: tuple[ThinnedKey, ...], values: Array) -> Array:
        """The totals of a figure over the lines of a version."""
        totals = sides[0].totals(values.reshape(self.shape))
        if len(sides) > 1:
            totals = sides[1].totals(totals.T).T
        return totals.ravel()


def _recounted(table: RatingTable, risks: Risks, exposure: Array) -> RatingTable:
    """A curve with its exposure counted again, if that was the exposure of these rows.

    Between the points that are left, rows may lie nearer to another one than their old point does.
    """
    if not table.is_interpolated or not np.isclose(table.exposure.sum(), exposure.sum(), 1e-9, 0):
        return table
    return replace(table, exposure=np.bincount(table.nearest(risks), exposure, len(table)))


def _indicated_rates(plan: Plan, risks: Risks) -> Array:
    """Price the rows at the indicated relativities, those of the model before any edit."""
    tables = []
    for table in plan.tables:
        # A line that was added by hand indicates nothing, and counts as it was selected.
        indicated = np.where(np.isnan(table.indicated), table.relativity, table.indicated)
        tables.append(replace(table, relativity=indicated))
    indicated_plan = replace(plan, base_rate=plan.indicated_base_rate, tables=tuple(tables))
    return indicated_plan.rate(risks.frame, None)


def _describe(before: Plan, after: Plan, change: float) -> str:
    """Describe a simplification for the tariff's record of edits."""
    detail = (
        f"from {before.n_lines:,} lines to {after.n_lines:,}; rates move by {change:.3%} on average"
    )
    left = {table.name for table in after.tables}
    dropped = [table.name for table in before.tables if table.name not in left]
    return f"{detail}; dropped {', '.join(dropped)}" if dropped else detail


def simplify(plan: Plan, risks: Risks, exposure: Array, tolerance: float, note: str) -> Plan:
    """Search for the plan with the fewest lines whose rates stay within the tolerance.

    The base rate is moved to keep the total over the rows. ``tolerance`` limits the mean of
    abs(new rate / old rate - 1), weighted by exposure.

    The search is greedy, so a plan with still fewer lines may exist. If no candidate is within the
    tolerance, the tables stay as they are. The edit is recorded in either case.
    """
    weight = exposure / exposure.sum()
    simplifiers = [
        Simplifier(table, held_lines(plan, table), risks, weight) for table in plan.tables
    ]
    before = plan.rate(risks.frame, None)

    @cache
    def attempt(choice: tuple[int, ...]) -> tuple[Plan, float]:
        """The plan with these versions of its tables, and how far it moves the rates."""
        versions = map(Simplifier.simpler, simplifiers, choice)
        simpler = replace(plan, tables=tuple(table for table in versions if table is not None))
        after = simpler.rate(risks.frame, None)
        balance = float(weight @ before / (weight @ after))
        change = float(weight @ np.abs(balance * after / before - 1))
        return replace(simpler, base_rate=plan.base_rate * balance), change

    best = plan
    best_change = 0.0
    low, high = _LOG_PENALTY_RANGE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        candidate, change = attempt(tuple(table.best(10**middle) for table in simplifiers))
        if change <= tolerance + _TOLERANCE_SLACK:
            best = candidate
            best_change = change
            low = middle
        else:
            high = middle

    balance = weight @ _indicated_rates(plan, risks) / (weight @ _indicated_rates(best, risks))
    best = replace(best, indicated_base_rate=plan.indicated_base_rate * float(balance))
    best = replace(best, edits=(*best.edits, *inherited_edits(plan, best)))
    thinned = [
        _recounted(table, risks, exposure) for table in best.tables if table not in plan.tables
    ]
    return best.edited(Edit("simplify", "", _describe(plan, best, best_change), note), *thinned)
