"""Fewer lines for nearly the same rates.

Each table has a path of ever coarser versions, each with its squared error on the scale of the
logarithm. At a given price of a line every table takes its cheapest version, and the price is
raised as far as the rows' rates allow.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from skglz._typing import Array
from skglz.pricing._rating.keys import Band, Bands, Key, Levels, Points, Risks
from skglz.pricing._rating.plan import Edit, Plan, RatingTable

#: This share of the weight is spread over all lines, so that one without rows is not free to move.
_FLOOR = 1e-3
#: A step removes one line, or this share of a key's lines if that is more.
_STRIDE = 0.02
#: The price of a line is halved in its logarithm so many times.
_BISECTIONS = 18
#: A curve over more than so many units can do with whole numbers.
_WIDE = 20
#: A factor of up to so many levels keeps them all, as "Diesel" reads better than "(other)".
_FEW = 8


@dataclass(frozen=True)
class Thinned:
    """A key with some lines removed. ``kept`` indexes the original lines, missing values' too."""

    key: Key
    kept: Array

    def _ordered(self) -> int:
        """The number of kept lines before those for other and missing values."""
        return len(self.kept) - self.key.missing - (isinstance(self.key, Levels) and self.key.other)

    def homes(self) -> Array:
        """For each original line the kept one that takes it in: a band, or all other levels."""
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

    def coarsen(self, values: Array, weight: Array) -> tuple[Array, Array]:
        """The kept lines' effects and weights. A point keeps its own effect."""
        held = self.gather(weight)
        if isinstance(self.key, Points):
            return values[self.kept], held
        return self.gather(values * weight) / held, held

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

    def costs(self, values: Array, weight: Array) -> Array:
        """About what it costs to remove each kept line; infinite if it has to stay."""
        key, n, costs = self.key, self._ordered(), np.full(len(self.kept), np.inf)
        if isinstance(key, Points) and n > 2:
            x = np.array(self._points().points)[:, None]
            share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
            miss = values[1 : n - 1] - (1 - share) * values[: n - 2] - share * values[2:n]
            costs[1 : n - 1] = (miss**2 * (weight[1 : n - 1] + weight[2:n]) / 3).sum(axis=1)
            if np.ptp(x) > _WIDE:  # whole numbers read better, so the others go first
                costs[1 : n - 1] *= np.where(x[1:-1, 0] % 1 == 0, 1.0, 0.01)
        elif isinstance(key, Bands) or (
            isinstance(key, Levels) and key.other and len(key.levels) > _FEW
        ):
            own = np.arange(n - 1 if isinstance(key, Bands) else n)
            into = own + 1 if isinstance(key, Bands) else np.full(n, n)
            joint = weight[own] * weight[into] / (weight[own] + weight[into])
            miss, empty = values[own] - values[into], np.isnan(values[own]) & np.isnan(values[into])
            costs[own] = (joint * np.where(empty, 0.0, miss) ** 2).sum(axis=1)  # Ward's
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

    def __init__(self, table: RatingTable, risks: Risks, weight: Array) -> None:
        self.table, self.shape = table, (*table.shape, 1)[:2]
        effects = np.log(table.relativities(risks))
        found = table.find(risks)
        found = found.at(found.codes)
        times = 1.0 if found.weights is None else np.abs(found.weights) ** (1 + table.is_per_unit)
        shares = np.broadcast_to(weight * times, found.lines.shape)
        held = np.bincount(found.lines.ravel(), shares.ravel(), len(table))
        self.weight = (held + _FLOOR * (held.mean() or 1.0)).reshape(self.shape)
        self.effects = np.log(table.relativity).reshape(self.shape)
        self.versions = [*self._path(), Version((), weight @ (effects - weight @ effects) ** 2)]

    def _coarse(self, sides: tuple[Thinned, ...], values: Array) -> tuple[Array, Array]:
        values, weight = sides[0].coarsen(values, self.weight)
        if len(sides) == 1:
            return values, weight
        values, weight = sides[1].coarsen(values.T, weight.T)
        return values.T, weight.T

    def _path(self) -> Iterator[Version]:
        sides = tuple(Thinned(key, np.arange(len(key))) for key in self.table.keys)
        while True:
            values, weight = self._coarse(sides, self.effects)
            back = sides[0].spread(values if len(sides) == 1 else sides[1].spread(values.T).T)
            yield Version(sides, float(np.nansum(self.weight * (back - self.effects) ** 2)))
            views = (values, weight), (values.T, weight.T)
            costs = [side.costs(*view) for side, view in zip(sides, views, strict=False)]
            per_line = [own.min() * len(own) for own in costs]
            if not np.isfinite(min(per_line)):
                return
            j = int(np.argmin(per_line))
            sides = (*sides[:j], sides[j].without(costs[j]), *sides[j + 1 :])

    def best(self, price: float) -> int:
        return int(np.argmin([x.cost + price * x.n_lines for x in self.versions]))

    def simpler(self, index: int) -> RatingTable | None:
        """The table in this version. Intervals stay only with the lines that are as they were."""
        table, sides = self.table, self.versions[index].sides
        if not index or not sides:
            return table if sides else None
        lines = np.ix_(*(side.kept for side in sides))
        figures = {a: x.reshape(table.shape)[lines].ravel() for a, x in table.figures.items()}
        sizes = (
            side.gather(np.ones(len(side.key))) ** (side.key.kind != "spline") for side in sides
        )
        merged = reduce(np.multiply.outer, sizes).ravel() > 1
        for name in ("relativity", "indicated"):
            means = self._coarse(sides, np.log(table.figures[name]).reshape(self.shape))[0]
            figures[name] = np.where(merged, np.exp(means.ravel()), figures[name])
        figures |= {name: np.where(merged, np.nan, figures[name]) for name in ("lower", "upper")}
        exposure = sides[0].gather(table.exposure.reshape(self.shape))
        figures["exposure"] = (sides[1].gather(exposure.T).T if sides[1:] else exposure).ravel()
        own = replace(table, keys=tuple(side.simpler_key() for side in sides))
        return replace(own, error=np.nan if own.is_interpolated else 0.0).with_figures(figures)


def _indicated_rates(plan: Plan, risks: Risks) -> Array:
    """A line that was added by hand indicates nothing, and counts as it was selected."""
    tables = tuple(
        replace(x, relativity=np.where(np.isnan(x.indicated), x.relativity, x.indicated))
        for x in plan.tables
    )
    return replace(plan, base_rate=plan.indicated_base_rate, tables=tables).rate(risks.frame, None)


def simplify(plan: Plan, risks: Risks, weight: Array, tolerance: float, note: str) -> Plan:
    """The plan of fewest lines that is found within the tolerance, at the same totals."""
    weight = weight / weight.sum()
    tables = [Simplifier(table, risks, weight) for table in plan.tables]
    before = plan.rate(risks.frame, None)

    def attempt(choice: list[int]) -> tuple[Plan, float]:
        kept = tuple(filter(None, map(Simplifier.simpler, tables, choice)))
        after = replace(plan, tables=kept).rate(risks.frame, None)
        balance = float(weight @ before / (weight @ after))
        own = replace(plan, base_rate=plan.base_rate * balance, tables=kept)
        return own, float(weight @ np.abs(balance * after / before - 1))

    best, moved, tried = plan, 0.0, dict[tuple[int, ...], tuple[Plan, float]]()
    low, high = -24.0, 2.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        choice = [table.best(10**middle) for table in tables]
        own, change = tried[tuple(choice)] = tried.get(tuple(choice)) or attempt(choice)
        if change <= tolerance + 1e-14:
            best, moved, low = own, change, middle
        else:
            high = middle
    old, new = (float(weight @ _indicated_rates(x, risks)) for x in (plan, best))
    best = replace(best, indicated_base_rate=plan.indicated_base_rate * (old / new))
    left = {table.name for table in best.tables}
    dropped = ", ".join(table.name for table in plan.tables if table.name not in left)
    detail = (
        f"from {plan.n_lines:,} lines to {best.n_lines:,}; rates move by {moved:.3%} on average"
    )
    return best.edited(Edit("simplify", "", detail + f"; dropped {dropped}" * bool(dropped), note))
