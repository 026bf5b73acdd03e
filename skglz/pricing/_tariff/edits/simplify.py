"""Fewer lines for nearly the same rates.

Each table has a path of ever coarser versions, each with its squared error on the scale of the
logarithm. At a given price of a line every table takes its cheapest version, and the price is
raised as far as the rows' rates allow.
Held lines keep their relativities in all versions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from skglz._typing import Array
from skglz.pricing._tariff.common_lines import exposure_on
from skglz.pricing._tariff.edits.held import held_lines, inherited_edits
from skglz.pricing._tariff.keys import Band, Bands, Key, Levels, Points, Risks
from skglz.pricing._tariff.plan import Edit, Plan, RatingTable

#: This share of the weight is spread over all lines, so that one without rows is not free to move.
_FLOOR = 1e-3
#: A step removes one line, or this share of a key's lines if that is more.
_STRIDE = 0.02
#: The price of a line is searched between these powers of ten.
_LOG_PRICES = (-24.0, 2.0)
#: The price of a line is halved in its logarithm so many times.
_BISECTIONS = 18
#: A curve over more than so many units can do with whole numbers.
_WIDE = 20
#: A factor of up to so many levels keeps them all, as "Diesel" reads better than "(other)".
_FEW = 8
#: Two effects that differ by less than this are the same.
_ROUNDING = 1e-12


class Lines(NamedTuple):
    """A table as grids: each cell's logarithm, its weight, and whether it is held."""

    effects: Array
    weight: Array
    held: Array

    def transposed(self) -> Lines:
        return Lines(self.effects.T, self.weight.T, self.held.T)


@dataclass(frozen=True)
class Thinned:
    """A key with some lines removed. ``kept`` indexes the original lines, missing values' too."""

    key: Key
    kept: Array

    def _ordered(self) -> int:
        """The number of kept lines before those for other and missing values."""
        return len(self.kept) - self.key.missing - (isinstance(self.key, Levels) and self.key.other)

    def homes(self) -> Array:
        """The kept line that takes in each original one: a band, "(other)" or the next point."""
        lines = np.arange(len(self.key))
        at = np.searchsorted(self.kept, lines)
        if isinstance(self.key, Levels):
            return np.where(self.kept[at] == lines, at, self._ordered())
        return at

    def gather(self, sums: Array) -> Array:
        """Totals by kept line, from those by original line."""
        out = np.zeros((len(self.kept), *sums.shape[1:]))
        np.add.at(out, self.homes(), sums)
        return out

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
        """The kept lines. A point keeps its effect, and a held line gives its own to the rest."""
        weight = self.gather(lines.weight)
        if isinstance(self.key, Points):
            return Lines(lines.effects[self.kept], weight, lines.held[self.kept])
        held = self.gather(lines.held.astype(float)) > 0
        counted = np.where(held[self.homes()] & ~lines.held, 0.0, lines.weight)
        return Lines(self.gather(lines.effects * counted) / self.gather(counted), weight, held)

    def spread(self, values: Array) -> Array:
        """What the kept lines' effects come to at the original lines."""
        if not isinstance(self.key, Points):
            return values[self.homes()]
        found = self._points().between(np.append(self.key.points, [np.nan] * self.key.missing))
        assert found.weights is not None
        return np.einsum("ki,kij->ij", found.weights, values[found.lines])

    def _points(self) -> Points:
        assert isinstance(key := self.key, Points)
        return replace(key, points=tuple(key.points[i] for i in self.kept[: self._ordered()]))

    def _point_costs(self, lines: Lines) -> Array:
        """The cost of removing each point of a curve but its two ends."""
        points = np.array(self._points().points)[:, None]
        effects, weight, held = (grid[: len(points)] for grid in lines)
        share = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
        miss = effects[1:-1] - (1 - share) * effects[:-2] - share * effects[2:]
        # A point has the weight of the stretch before it, so two weights cover both sides.
        costs = (miss**2 * (weight[1:-1] + weight[2:]) / 3).sum(axis=1)
        if np.ptp(points) > _WIDE:  # Whole numbers read better, so the others go first.
            costs *= np.where(points[1:-1, 0] % 1 == 0, 1.0, 0.01)
        # A held point may go only from a straight stretch of held points.
        is_implied = held[:-2] & held[2:] & (np.abs(miss) < _ROUNDING)
        return np.where((held[1:-1] & ~is_implied).any(axis=1), np.inf, costs)

    def _merger_costs(self, lines: Lines, merged: Array, into: Array) -> Array:
        """The cost of merging each of some lines into another, by Ward's criterion."""
        effects, weight, held = lines
        joint = weight[merged] * weight[into] / (weight[merged] + weight[into])
        both_empty = np.isnan(effects[merged]) & np.isnan(effects[into])
        miss = np.where(both_empty, 0.0, effects[merged] - effects[into])
        if isinstance(self.key, Levels):
            barred = held[merged]
        else:
            barred = (held[merged] | held[into]) & (np.abs(miss) >= _ROUNDING)
        return np.where(barred.any(axis=1), np.inf, (joint * miss**2).sum(axis=1))

    def costs(self, lines: Lines) -> Array:
        """About what it costs to remove each kept line; infinite if it has to stay."""
        key = self.key
        n = self._ordered()
        costs = np.full(len(self.kept), np.inf)
        if isinstance(key, Points) and n > 2:
            costs[1 : n - 1] = self._point_costs(lines)
        elif isinstance(key, Bands):
            costs[: n - 1] = self._merger_costs(lines, np.arange(n - 1), np.arange(1, n))
        elif isinstance(key, Levels) and key.other and len(key.levels) > _FEW:
            costs[:n] = self._merger_costs(lines, np.arange(n), np.full(n, n))
        return np.where(np.isnan(costs), np.inf, costs)

    def without(self, costs: Array) -> Thinned:
        """Less its cheapest lines. Neighbours do not go together, as each counts on the other."""
        gone: set[int] = set()
        for i in np.argsort(costs, kind="stable")[: max(int(_STRIDE * len(costs)), 1)].tolist():
            alone = isinstance(self.key, Levels) or not {i - 1, i + 1} & gone
            gone |= {i} if alone and np.isfinite(costs[i]) else set()
        return Thinned(self.key, np.delete(self.kept, list(gone)))

    def simpler_key(self) -> Key:
        key, own = self.key, self.kept[: self._ordered()].tolist()
        if isinstance(key, Levels):
            return replace(key, levels=tuple(key.levels[i] for i in own))
        if not isinstance(key, Bands):
            return self._points() if isinstance(key, Points) else key
        runs = ((key.bands[i + 1], key.bands[j]) for i, j in zip([-1, *own], own, strict=False))
        bands = (a if a is b else Band.of(a.low, b.high, a.has_low, b.has_high) for a, b in runs)
        return replace(key, bands=tuple(bands))


@dataclass(frozen=True)
class Version:
    """A table with these sides or, with none, a constant."""

    sides: tuple[Thinned, ...]
    cost: float

    @property
    def n_lines(self) -> int:
        return int(np.prod([len(side.kept) for side in self.sides])) if self.sides else 0


class Simplifier:
    """One table with the weight of its lines in X, and its versions from the finest to none."""

    def __init__(self, table: RatingTable, held: Array, risks: Risks, weight: Array) -> None:
        self.table = table
        self.shape = (*table.shape, 1)[:2]
        found = table.find(risks)
        found = found.at(found.codes)
        times = 1.0 if found.weights is None else np.abs(found.weights) ** (1 + table.is_per_unit)
        shares = np.broadcast_to(weight * times, found.lines.shape)
        by_line = np.bincount(found.lines.ravel(), shares.ravel(), len(table))
        floor = _FLOOR * (by_line.mean() or 1.0)
        figures = np.log(table.relativity), by_line + floor, held
        self.lines = Lines(*(figure.reshape(self.shape) for figure in figures))
        self.versions = list(self._path())
        # Without its table every line has the relativity 1.
        if (table.relativity[held] == 1).all():
            effects = np.log(table.relativities(risks))
            self.versions.append(Version((), weight @ (effects - weight @ effects) ** 2))

    def _coarse(self, sides: tuple[Thinned, ...], lines: Lines) -> Lines:
        lines = sides[0].coarsen(lines)
        if len(sides) == 1:
            return lines
        return sides[1].coarsen(lines.transposed()).transposed()

    def _path(self) -> Iterator[Version]:
        sides = tuple(Thinned(key, np.arange(len(key))) for key in self.table.keys)
        while True:
            coarse = self._coarse(sides, self.lines)
            effects = coarse.effects if len(sides) == 1 else sides[1].spread(coarse.effects.T).T
            miss = sides[0].spread(effects) - self.lines.effects
            yield Version(sides, float(np.nansum(self.lines.weight * miss**2)))
            views = coarse, coarse.transposed()
            costs = [side.costs(view) for side, view in zip(sides, views, strict=False)]
            per_line = [side_costs.min() * len(side_costs) for side_costs in costs]
            if not np.isfinite(min(per_line)):
                return
            j = int(np.argmin(per_line))
            sides = (*sides[:j], sides[j].without(costs[j]), *sides[j + 1 :])

    def best(self, price: float) -> int:
        return int(np.argmin([x.cost + price * x.n_lines for x in self.versions]))

    def simpler(self, index: int) -> RatingTable | None:
        """The table in this version. Intervals stay only with the lines that are as they were."""
        table = self.table
        sides = self.versions[index].sides
        if not sides:
            return None
        if index == 0:
            return table
        kept = np.ix_(*(side.kept for side in sides))
        figures = {name: x.reshape(table.shape)[kept].ravel() for name, x in table.figures.items()}
        merged = reduce(np.logical_or.outer, (side.is_merged() for side in sides)).ravel()
        for name in ("relativity", "indicated"):
            effects = np.log(table.figures[name]).reshape(self.shape)
            means = np.exp(
                self._coarse(sides, self.lines._replace(effects=effects)).effects.ravel()
            )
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

    def _gathered(self, sides: tuple[Thinned, ...], values: Array) -> Array:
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
    """A line that was added by hand indicates nothing, and counts as it was selected."""
    tables = tuple(
        replace(x, relativity=np.where(np.isnan(x.indicated), x.relativity, x.indicated))
        for x in plan.tables
    )
    return replace(plan, base_rate=plan.indicated_base_rate, tables=tables).rate(risks.frame, None)


def _describe(before: Plan, after: Plan, change: float) -> str:
    detail = (
        f"from {before.n_lines:,} lines to {after.n_lines:,}; rates move by {change:.3%} on average"
    )
    left = {table.name for table in after.tables}
    dropped = [table.name for table in before.tables if table.name not in left]
    return f"{detail}; dropped {', '.join(dropped)}" if dropped else detail


def simplify(plan: Plan, risks: Risks, exposure: Array, tolerance: float, note: str) -> Plan:
    """The plan of fewest lines that is found within the tolerance, at the same totals."""
    weight = exposure / exposure.sum()
    simplifiers = [Simplifier(x, held_lines(plan, x), risks, weight) for x in plan.tables]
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
    low, high = _LOG_PRICES
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        candidate, change = attempt(tuple(table.best(10**middle) for table in simplifiers))
        if change <= tolerance + 1e-14:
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
