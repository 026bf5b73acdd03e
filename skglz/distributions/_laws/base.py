"""What every law offers, worked out from its tail probabilities where it has no closed form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import elementwise

from skglz._random import Seed, generator
from skglz._typing import Array, Value
from skglz.distributions._laws.panels import MANY, by_panels
from skglz.distributions._laws.quadrature import in_chunks, integrate, interpolate
from skglz.distributions._parameters import Parameters


@dataclass(frozen=True)
class Law:
    """A law for each row. Fields are numbers, or arrays with one entry for each row.

    Every argument has one entry for each row too. Methods with an underscore are those that a law
    supplies; they are called inside the support only.
    """

    @property
    def lower(self) -> Value:
        """The lower end of the support."""
        return 0.0

    @property
    def upper(self) -> Value:
        """The upper end of the support."""
        return np.inf

    def mean(self) -> Value:
        raise NotImplementedError

    def variance(self) -> Value:
        raise NotImplementedError

    def skewness(self) -> Value:
        raise NotImplementedError

    def third_moment(self, centre: Value) -> Value:
        """E (Y - centre)**3."""
        gap, variance = self.mean() - centre, self.variance()
        return self.skewness() * variance**1.5 + 3 * gap * variance + gap**3

    def centre_and_width(self) -> tuple[Value, Value]:
        """A finite centre and width, to guide searches; NaN for invalid parameters."""
        return self.mean(), np.sqrt(self.variance())

    def zero_mass(self) -> Value:
        return 0.0

    def _tail(self, x: Array, upper: bool) -> Array:
        raise NotImplementedError

    def _stop_loss(self, x: Array) -> Array:
        raise NotImplementedError

    # Rows

    def map(self, function: Callable[[Array], Value]) -> Self:
        """The same law with ``function`` applied to each parameter that varies by row."""

        def apply(x: Value) -> Value:
            if isinstance(x, Law | Parameters):
                return x.map(function)
            return function(x) if isinstance(x, np.ndarray) and x.ndim else x

        return replace(self, **{f.name: apply(getattr(self, f.name)) for f in fields(self)})

    def __getitem__(self, rows: Array) -> Self:
        return self.map(lambda x: x[rows])

    def varying(self) -> list[Array]:
        """The parameters that vary by row."""
        found: list[Array] = []

        def note(x: Array) -> Array:
            found.append(x)
            return x

        self.map(note)
        return found

    def shape(self) -> tuple[int, ...]:
        """(rows,), or () when every parameter is a number."""
        return np.broadcast_shapes(*(x.shape for x in self.varying()))

    def full(self, value: Value) -> Array:
        """``value`` on each row; a law whose parameters are all numbers has one row."""
        return np.full(self.shape() or 1, value)

    def is_valid(self) -> Value:
        centre, width = self.centre_and_width()
        return np.isfinite(centre + width) & (width >= 0)

    def scaled(self, scale: Value) -> Law:
        """The law of ``scale`` times the variable."""
        return Affine(self, scale)

    def fill(self, out: Array, where: Array, function: Callable[[Self, Array], Value]) -> Array:
        """``out``, with ``function(law, rows)`` on the rows selected."""
        rows = np.flatnonzero(where)
        if len(rows):
            out[rows] = function(self if len(rows) == len(out) else self[rows], rows)
        return out

    # Probabilities

    def mass(self, x: Array) -> Array:
        """P(Y = x)."""
        return np.where(x == 0, self.zero_mass(), 0.0)

    def tail(self, x: Array, upper: bool) -> Array:
        """P(Y > x) if ``upper``, and P(Y <= x) otherwise."""
        out = np.where((x >= self.upper) == upper, 0.0, 1.0)
        inside = (x > self.lower) & (x < self.upper)
        if np.any(on_edge := (x == 0) & (self.lower == 0)):
            inside |= on_edge & (isinstance(self, DiscreteLaw) or self.zero_mass() > 0)
        return np.clip(self.fill(out, inside, lambda law, r: law._tail(x[r], upper)), 0, 1)

    def quantile(self, q: Array, upper: bool) -> Array:
        """The least x whose lower tail is at least q, or whose upper tail is at most q."""
        out = np.full(len(q), np.where(q == upper, self.lower, self.upper), dtype=float)
        out[(q < 0) | (q > 1)] = np.nan
        return self.fill(out, (q > 0) & (q < 1), lambda law, r: law._quantile(q[r], upper))

    def _quantile(self, q: Array, upper: bool) -> Array:
        out = np.zeros(len(q))
        rest = np.full(len(q), True)
        if np.any((mass := self.zero_mass()) > 0):
            edge = self.tail(out, upper)
            rest = (q < edge) | (q >= edge + mass) if upper else (q > edge) | (q <= edge - mass)
        # The smaller tail is the one that is known to full relative accuracy.
        small = np.minimum(q, 1 - q)
        on_right = (q <= 0.5) == upper
        self.fill(out, rest & on_right, lambda law, r: law._invert(small[r], True))
        return self.fill(out, rest & ~on_right, lambda law, r: law._invert(small[r], False))

    def _invert(self, q: Array, upper: bool) -> Array:
        """Where a tail is q. Many rows that differ in one number only lie on a few curves."""
        varying, levels = self.varying(), np.unique(q)
        if [x.shape for x in varying] != [q.shape] or len(q) < MANY * len(levels):
            return self._search(q, upper)

        def curve(level: float, x: Array) -> Array:
            return self.map(lambda _: x)._search(np.full(len(x), level), upper)

        out = np.empty(len(q))
        for level in levels:
            out[q == level] = by_panels(partial(curve, level), varying[0][q == level])
        return out

    def _search(self, q: Array, upper: bool) -> Array:
        def gap(t: Array, rows: Array) -> Array:
            rows = rows.astype(np.intp).ravel()
            law = self[rows]
            tail = law.tail(law.position(t.ravel())[0], upper)
            return np.log(np.maximum(tail / q[rows], 1e-300)).reshape(t.shape)

        args = (np.arange(len(q)),)
        bracket = elementwise.bracket_root(gap, -1.0, 1.0, args=args, maxiter=10).bracket
        tolerances = {"xatol": 1e-14, "fatol": 1e-13}
        root = elementwise.find_root(gap, bracket, args=args, tolerances=tolerances)
        return self.position(np.where(root.success, root.x, np.nan))[0]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """One draw for each row."""
        return self.quantile(rng.uniform(2.0**-54, 1.0, size), False)

    # Expected payments

    def stop_loss(self, x: Array) -> Array:
        """E max(Y - x, 0), for a law whose mean is finite."""
        out = np.where(x <= self.lower, self.mean() - x, 0.0)
        inside = (x > self.lower) & (x < self.upper)
        return np.maximum(self.fill(out, inside, lambda law, r: law._stop_loss(x[r])), 0)

    def layer(self, bottom: Array, top: Array) -> Array:
        """The integral of the upper tail from ``bottom`` to ``top``."""
        out = np.full(len(top), np.inf)
        finite = np.broadcast_to(np.isfinite(self.mean()), top.shape)
        self.fill(out, finite, lambda law, r: law.stop_loss(bottom[r]) - law.stop_loss(top[r]))
        bounded = ~finite & np.isfinite(top - bottom)
        self.fill(out, bounded, lambda law, r: law._tail_integral(bottom[r], top[r], True, 1))
        return np.where(bottom == top, 0.0, np.clip(out, 0, top - bottom))

    def limited_mean(self, x: Array) -> Array:
        """E min(Y, x)."""
        if np.all(self.lower == 0):
            return np.minimum(x, 0) + self.layer(np.zeros(len(x)), np.maximum(x, 0))
        return np.where(x == -np.inf, x, np.minimum(self.mean() - self.stop_loss(x), x))

    def crps(self, y: Array) -> Array:
        """The integral of (P(Y <= x) - [y <= x])**2 over x."""
        out = np.full(len(y), np.inf)
        finite = np.isfinite(self.mean())
        self.fill(out, finite & np.isfinite(y), lambda law, r: law._crps(y[r]))
        return self.fill(out, ~finite & np.isfinite(y), lambda law, r: law._heavy_crps(y[r]))

    def _crps(self, y: Array) -> Array:
        return np.maximum(
            2 * self.stop_loss(y) + (y - self.mean()) - self.half_mean_difference(), 0
        )

    def _heavy_crps(self, y: Array) -> Array:
        far = np.full(len(y), 1e100) * self.centre_and_width()[1]
        below = self._tail_integral(np.minimum(self.lower, y), y, False, 2)
        above = self._tail_integral(y, np.full(len(y), np.inf), True, 2)
        return np.where(self.tail(far, True) > 1e-53, np.inf, below + above)

    def half_mean_difference(self) -> Value:
        """E abs(Y - Y') / 2 for two independent draws."""
        varying = self.varying()
        if len(varying) == 1 and np.all(varying[0] > 0):
            return interpolate(lambda x: self.map(lambda _: x)._half_mean_difference(), varying[0])
        return self._half_mean_difference()

    def _half_mean_difference(self) -> Array:
        def product(law: Law, x: Array) -> Array:
            outer, right = np.empty(len(x)), x > law.centre_and_width()[0]
            law.fill(outer, right, lambda part, r: part.tail(x[r], True))
            law.fill(outer, ~right, lambda part, r: part.tail(x[r], False))
            return outer * (1 - outer)

        return self.integral(product)

    # A coordinate t in which the bulk is of order 1 and the whole support within about 10

    def position(self, t: Array) -> tuple[Array, Array]:
        """x and dx/dt."""
        centre, width = self.centre_and_width()
        if np.all(self.lower == 0):
            rate = np.minimum(width / centre, 1.0)
            x = centre * np.exp(rate * np.sinh(t))
            return x, x * rate * np.cosh(t)
        return centre + width * np.sinh(np.sinh(t)), width * np.cosh(np.sinh(t)) * np.cosh(t)

    def coordinate(self, x: Array) -> Array:
        """t, kept to where x neither overflows nor underflows."""
        centre, width = self.centre_and_width()
        x = np.clip(x, self.lower, self.upper)
        if np.all(self.lower == 0):
            rate = np.minimum(width / centre, 1.0)
            return np.arcsinh(np.clip(np.log(x / centre), -650, 650) / rate)
        return np.arcsinh(np.clip(np.arcsinh((x - centre) / width), -650, 650))

    def integrand(self, f: Callable[[Self, Array], Array]) -> Callable[[Array, Array], Array]:
        """``f(law, x)`` dx/dt, as a function of t and the rows."""

        def in_t(t: Array, rows: Array) -> Array:
            law = self[rows]
            x, slope = law.position(t)
            return f(law, x) * slope

        return in_t

    def integral(self, f: Callable[[Self, Array], Array], *limits: Array) -> Array:
        """The integral of ``f(law, x)`` over the support, or its part between two limits."""
        bottom, top = limits or (self.full(-np.inf), self.full(np.inf))
        return integrate(self.integrand(f), self.coordinate(bottom), self.coordinate(top))

    def _tail_integral(self, bottom: Array, top: Array, upper: bool, power: int) -> Array:
        inside = self.integral(lambda law, x: law.tail(x, upper) ** power, bottom, top)
        if upper and np.all(self.lower == 0):
            return inside + np.minimum(top, 0) - np.minimum(bottom, 0)
        return inside


class DiscreteLaw(Law):
    """A law on 0, 1, 2, ..."""

    def log_probability(self, n: Array) -> Array:
        raise NotImplementedError

    def zero_mass(self) -> Value:
        return np.exp(self.log_probability(self.full(0.0)))

    def mass(self, x: Array) -> Array:
        is_count = (x == np.round(x)) & (x >= 0) & np.isfinite(x)
        return self.fill(
            np.zeros(len(x)), is_count, lambda law, r: np.exp(law.log_probability(x[r]))
        )

    def _quantile(self, q: Array, upper: bool) -> Array:
        def reached(n: Array, rows: Array) -> Array:
            tail = self[rows].tail(n, upper)
            return ~(tail > q[rows]) if upper else ~(tail < q[rows])

        low, high = np.full(len(q), -1.0), np.floor(np.full(len(q), self.centre_and_width()[0]))
        rows = np.arange(len(q))
        while len(rows := rows[~reached(high[rows], rows)]):
            low[rows], high[rows] = high[rows], 2 * high[rows] + 1
        while True:
            middle = np.floor((low + high) / 2)
            rows = np.flatnonzero((low < middle) & (middle < high))
            if not len(rows):
                return high
            enough = reached(middle[rows], rows)
            high[rows[enough]], low[rows[~enough]] = middle[rows[enough]], middle[rows[~enough]]


@dataclass(frozen=True)
class Affine(Law):
    """The law of ``shift + scale / per * X``.

    ``per`` is kept apart so that a count's rate, times its exposure, is again an exact integer.
    """

    law: Law
    scale: Value
    shift: Value = 0.0
    per: Value = 1.0

    @property
    def factor(self) -> Value:
        return self.scale / self.per

    @property
    def lower(self) -> Value:
        return self.shift + self.factor * self.law.lower

    @property
    def upper(self) -> Value:
        return self.shift + self.factor * self.law.upper

    def _inner(self, x: Array) -> Array:
        x = (x - self.shift) / self.factor
        if isinstance(self.law, DiscreteLaw):
            nearest = np.round(x)
            return np.where(np.abs(x - nearest) <= 1e-12 * nearest, nearest, x)
        return x

    def scaled(self, scale: Value) -> Law:
        return replace(self, scale=self.scale * scale, shift=self.shift * scale)

    def mean(self) -> Value:
        return self.shift + self.factor * self.law.mean()

    def variance(self) -> Value:
        return np.square(self.factor) * self.law.variance()

    def skewness(self) -> Value:
        return self.law.skewness()

    def centre_and_width(self) -> tuple[Value, Value]:
        centre, width = self.law.centre_and_width()
        return self.shift + self.factor * centre, self.factor * width

    def is_valid(self) -> Value:
        return self.law.is_valid() & (self.factor > 0) & np.isfinite(self.factor + self.shift)

    def mass(self, x: Array) -> Array:
        return self.law.mass(self._inner(x))

    def tail(self, x: Array, upper: bool) -> Array:
        return self.law.tail(self._inner(x), upper)

    def quantile(self, q: Array, upper: bool) -> Array:
        return self.shift + self.factor * self.law.quantile(q, upper)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.shift + self.factor * self.law.sample(rng, size)

    def stop_loss(self, x: Array) -> Array:
        return self.factor * self.law.stop_loss(self._inner(x))

    def layer(self, bottom: Array, top: Array) -> Array:
        return self.factor * self.law.layer(self._inner(bottom), self._inner(top))

    def limited_mean(self, x: Array) -> Array:
        return self.shift + self.factor * self.law.limited_mean(self._inner(x))

    def crps(self, y: Array) -> Array:
        return self.factor * self.law.crps(self._inner(y))


def evaluate(law: Law, function: Callable[..., Value], *arguments: Value) -> Array:
    """``function(law, *arguments)``, with the arguments broadcast against the rows.

    The result is NaN where an argument is NaN or the parameters are invalid.
    """
    rows = law.shape()
    shape = np.broadcast_shapes(rows, *map(np.shape, arguments))
    flat = [np.broadcast_to(np.asarray(x, dtype=float), shape).ravel() for x in arguments]

    def chunk(positions: Array) -> Array:
        here = law[positions % rows[0]] if rows else law
        values = [x[positions] for x in flat]
        usable = np.full(len(positions), here.is_valid()) & ~np.isnan(values).any(axis=0)
        out = np.full(len(positions), np.nan)
        return here.fill(out, usable, lambda part, r: function(part, *(x[r] for x in values)))

    with np.errstate(all="ignore"):
        return in_chunks(chunk, int(np.prod(shape)), 65_536).reshape(shape)[()]


def draw(law: Law, size: int | tuple[int, ...] | None, random_state: Seed) -> Array:
    """Random draws of the given shape, whose last axis is the rows."""
    rng, rows = generator(random_state), law.shape()
    shape = rows if size is None else tuple(np.atleast_1d(size).tolist())
    if rows not in ((), (1,), shape[-1:]):
        raise ValueError(
            f"size must end with the number of rows, {rows[0]}; got {size}. "
            f"For n draws of every row, pass size=(n, {rows[0]})."
        )
    return evaluate(law, lambda part, x: part.sample(rng, len(x)), np.zeros(shape))
