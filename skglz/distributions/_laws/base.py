"""Laws: distributions with each row's parameters filled in, which is what predictions work with.

A subclass of `Law` gives its moments, its tail probabilities and its stop-loss premium
E max(Y - x, 0). Quantiles, draws, layers and the continuous ranked probability score (CRPS) follow
from those here, unless it has formulas for them too.

Throughout, the flag ``upper`` chooses the upper tail P(Y > x) over the lower tail P(Y <= x).
Searches and integrals run in a "coordinate" t, a transform of x in which the bulk of any law lies
within about 1 of 0, and its whole support within about 10.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import elementwise

from skglz._typing import Array, Value
from skglz.distributions._laws.panels import MIN_POINTS_TO_INTERPOLATE, by_panels
from skglz.distributions._laws.quadrature import Integrand, integrate, interpolate
from skglz.distributions._parameters import Parameters

#: A quantile is found once it is known this closely in t, or its tail is this close in logs.
_QUANTILE_TOLERANCES = {"xatol": 1e-14, "fatol": 1e-13}
#: The bracket of a quantile, at first t from -1 to 1, is widened at most this many times.
_MAX_WIDENINGS = 10
#: A tail counts as at least this share of its target, so that its logarithm is finite.
_SMALLEST_TAIL_RATIO = 1e-300
#: Uniform draws start here and not at 0, whose quantile may be infinite.
_SMALLEST_UNIFORM = 2.0**-54
#: To judge whether a CRPS is finite, the tail is probed at this multiple of the law's width.
_FAR_AWAY = 1e100
#: A tail above this there falls about as slowly as x^(-1/2), so its square has no finite integral.
_HEAVIEST_INTEGRABLE_TAIL = 1e-53
#: The coordinate keeps x within a factor exp(650) of its scale; floats end near exp(709).
_LARGEST_LOG = 650
#: A rescaled value this near a whole count, relatively, is that count but for rounding.
_COUNT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Law:
    """A law for each row. Fields are numbers, or arrays with one entry for each row.

    Every argument has one entry for each row too. A public method such as `tail` handles the ends
    of the support, and calls its namesake with an underscore for the points inside it.
    """

    # What a subclass supplies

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
        """E (Y - centre)³."""
        offset = self.mean() - centre
        variance = self.variance()
        return self.skewness() * variance**1.5 + 3 * offset * variance + offset**3

    def centre_and_width(self) -> tuple[Value, Value]:
        """A finite centre and width, to guide searches; NaN for invalid parameters."""
        return self.mean(), np.sqrt(self.variance())

    def is_valid(self) -> Value:
        """Which rows have valid parameters."""
        centre, width = self.centre_and_width()
        return np.isfinite(centre + width) & (width >= 0)

    def zero_mass(self) -> Value:
        """P(Y = 0)."""
        return 0.0

    def _tail(self, x: Array, upper: bool) -> Array:
        """P(Y > x) or P(Y <= x), for x inside the support or on a point mass at its start, 0."""
        raise NotImplementedError

    def _stop_loss(self, x: Array) -> Array:
        """E max(Y - x, 0), for x strictly inside the support."""
        raise NotImplementedError

    # Rows

    def map(self, function: Callable[[Array], Value]) -> Self:
        """This law, with ``function`` applied to each parameter that varies by row."""

        def apply(value: Value) -> Value:
            if isinstance(value, Law | Parameters):
                return value.map(function)
            return function(value) if isinstance(value, np.ndarray) and value.ndim else value

        changes = {field.name: apply(getattr(self, field.name)) for field in fields(self)}
        return replace(self, **changes)

    def __getitem__(self, rows: Array) -> Self:
        return self.map(lambda parameter: parameter[rows])

    def varying(self) -> list[Array]:
        """The parameters that vary by row."""
        parameters: list[Array] = []

        def collect(parameter: Array) -> Array:
            parameters.append(parameter)
            return parameter

        self.map(collect)
        return parameters

    def _with_varying(self, values: Array) -> Self:
        """This law, with new values for the one parameter that varies by row."""
        return self.map(lambda _: values)

    def shape(self) -> tuple[int, ...]:
        """(n_rows,), or () when every parameter is a number."""
        return np.broadcast_shapes(*(parameter.shape for parameter in self.varying()))

    def full(self, value: Value) -> Array:
        """``value`` on each row; a law whose parameters are all numbers has one row."""
        return np.full(self.shape() or 1, value)

    def scaled(self, scale: Value) -> Law:
        """The law of ``scale`` times the variable."""
        return Affine(self, scale)

    def fill(self, result: Array, where: Array, function: Callable[[Self, Array], Value]) -> Array:
        """Write ``function(law, rows)`` into ``result`` where a mask holds, and return ``result``.

        ``rows`` are the positions of the mask, and ``law`` is this law on just those rows. So each
        branch of a formula is computed only for the rows that take it.
        """
        rows = np.flatnonzero(where)
        if len(rows):
            law = self if len(rows) == len(result) else self[rows]
            result[rows] = function(law, rows)
        return result

    # Probabilities

    def mass(self, x: Array) -> Array:
        """P(Y = x)."""
        return np.where(x == 0, self.zero_mass(), 0.0)

    def tail(self, x: Array, upper: bool) -> Array:
        """P(Y > x) if ``upper``, and P(Y <= x) otherwise."""
        tail = np.where((x >= self.upper) == upper, 0.0, 1.0)  # This holds outside the support.
        is_inside = (x > self.lower) & (x < self.upper)
        # A support that starts at 0 includes it if it has a probability of its own.
        is_on_edge = (x == 0) & (self.lower == 0)
        if np.any(is_on_edge):
            is_inside |= is_on_edge & (isinstance(self, DiscreteLaw) or self.zero_mass() > 0)
        self.fill(tail, is_inside, lambda law, rows: law._tail(x[rows], upper))
        return np.clip(tail, 0, 1)

    def quantile(self, q: Array, upper: bool) -> Array:
        """The least x whose lower tail is at least q, or whose ``upper`` tail is at most q."""
        q_at_lower_end = 1.0 if upper else 0.0
        ends = np.where(q == q_at_lower_end, self.lower, self.upper)
        quantile = np.full(len(q), ends, dtype=float)
        quantile[(q < 0) | (q > 1)] = np.nan
        is_inside = (q > 0) & (q < 1)
        return self.fill(quantile, is_inside, lambda law, rows: law._quantile(q[rows], upper))

    def _quantile(self, q: Array, upper: bool) -> Array:
        """The quantile for 0 < q < 1: 0 within a mass at zero, and else the root of a tail."""
        quantile = np.zeros(len(q))
        is_nonzero = np.full(len(q), fill_value=True)
        zero_mass = self.zero_mass()
        if np.any(zero_mass > 0):
            tail_at_zero = self.tail(np.zeros(len(q)), upper)
            if upper:
                is_nonzero = (q < tail_at_zero) | (q >= tail_at_zero + zero_mass)
            else:
                is_nonzero = (q > tail_at_zero) | (q <= tail_at_zero - zero_mass)

        # The smaller tail is the one that is known to full relative accuracy.
        smaller_tail = np.minimum(q, 1 - q)
        is_above_median = (q <= 0.5) == upper
        self.fill(
            quantile,
            is_nonzero & is_above_median,
            lambda law, rows: law._invert_tail(smaller_tail[rows], upper=True),
        )
        return self.fill(
            quantile,
            is_nonzero & ~is_above_median,
            lambda law, rows: law._invert_tail(smaller_tail[rows], upper=False),
        )

    def _invert_tail(self, q: Array, upper: bool) -> Array:
        """Find the x at which a tail is q.

        If many rows differ in one parameter only, each level q has its quantiles on a curve in that
        parameter, which is interpolated. Otherwise each row has a search of its own.
        """
        varying = self.varying()
        levels = np.unique(q)
        one_parameter_varies = len(varying) == 1 and varying[0].shape == q.shape
        if not one_parameter_varies or len(q) < MIN_POINTS_TO_INTERPOLATE * len(levels):
            return self._search_tail(q, upper)

        def curve(level: float, parameter: Array) -> Array:
            return self._with_varying(parameter)._search_tail(np.full(len(parameter), level), upper)

        quantile = np.empty(len(q))
        for level in levels:
            quantile[q == level] = by_panels(partial(curve, level), varying[0][q == level])
        return quantile

    def _search_tail(self, q: Array, upper: bool) -> Array:
        """Solve ln(tail / q) = 0 for each row's x, by bracketing in t; NaN if that fails."""

        def log_ratio(t: Array, rows: Array) -> Array:
            rows = rows.astype(np.intp).ravel()  # SciPy hands them back as floats.
            law = self[rows]
            x, _ = law.position(t.ravel())
            ratio = law.tail(x, upper) / q[rows]
            return np.log(np.maximum(ratio, _SMALLEST_TAIL_RATIO)).reshape(t.shape)

        args = (np.arange(len(q)),)
        bounds = elementwise.bracket_root(log_ratio, -1.0, 1.0, args=args, maxiter=_MAX_WIDENINGS)
        root = elementwise.find_root(
            log_ratio, bounds.bracket, args=args, tolerances=_QUANTILE_TOLERANCES
        )
        x, _ = self.position(np.where(root.success, root.x, np.nan))
        return x

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """One draw for each row, as the quantile of a uniform draw."""
        return self.quantile(rng.uniform(_SMALLEST_UNIFORM, 1.0, size), upper=False)

    # Expected payments

    def stop_loss(self, x: Array) -> Array:
        """The stop-loss premium E max(Y - x, 0), for a law whose mean is finite."""
        premium = np.where(x <= self.lower, self.mean() - x, 0.0)
        is_inside = (x > self.lower) & (x < self.upper)
        self.fill(premium, is_inside, lambda law, rows: law._stop_loss(x[rows]))
        return np.maximum(premium, 0)

    def layer(self, bottom: Array, top: Array) -> Array:
        """The expected part of Y between ``bottom`` and ``top``: the integral of the upper tail."""

        def by_stop_loss(law: Law, rows: Array) -> Array:
            return law.stop_loss(bottom[rows]) - law.stop_loss(top[rows])

        def by_integration(law: Law, rows: Array) -> Array:
            return law._tail_integral(bottom[rows], top[rows], upper=True, power=1)

        payment = np.full(len(top), np.inf)
        has_mean = np.broadcast_to(np.isfinite(self.mean()), top.shape)
        self.fill(payment, has_mean, by_stop_loss)
        self.fill(payment, ~has_mean & np.isfinite(top - bottom), by_integration)
        return np.where(bottom == top, 0.0, np.clip(payment, 0, top - bottom))

    def limited_mean(self, x: Array) -> Array:
        """E min(Y, x)."""
        if np.all(self.lower == 0):  # As a layer from 0, it exists even if the mean does not.
            return np.minimum(x, 0) + self.layer(np.zeros(len(x)), np.maximum(x, 0))
        return np.where(x == -np.inf, x, np.minimum(self.mean() - self.stop_loss(x), x))

    # The continuous ranked probability score

    def crps(self, y: Array) -> Array:
        """The CRPS of y: the integral over x of F(x)² below y, and of (1 - F(x))² above it."""
        score = np.full(len(y), np.inf)
        has_mean = np.isfinite(self.mean())
        is_finite = np.isfinite(y)
        self.fill(score, has_mean & is_finite, lambda law, rows: law._crps_by_moments(y[rows]))
        self.fill(score, ~has_mean & is_finite, lambda law, rows: law._crps_by_integration(y[rows]))
        return score

    def _crps_by_moments(self, y: Array) -> Array:
        """The CRPS as E|Y - y| - E|Y - Y'| / 2, where Y and Y' are independent draws."""
        mean_distance = 2 * self.stop_loss(y) + (y - self.mean())
        return np.maximum(mean_distance - self.half_mean_difference(), 0)

    def _crps_by_integration(self, y: Array) -> Array:
        """The CRPS from its definition, which needs no mean; infinite if the tail is too heavy."""
        _, width = self.centre_and_width()
        far_away = np.full(len(y), _FAR_AWAY) * width
        below = self._tail_integral(np.minimum(self.lower, y), y, upper=False, power=2)
        above = self._tail_integral(y, np.full(len(y), np.inf), upper=True, power=2)
        diverges = self.tail(far_away, upper=True) > _HEAVIEST_INTEGRABLE_TAIL
        return np.where(diverges, np.inf, below + above)

    def half_mean_difference(self) -> Value:
        """E|Y - Y'| / 2 for two independent draws: half of Gini's mean difference."""
        varying = self.varying()
        if len(varying) == 1 and np.all(varying[0] > 0):
            return interpolate(
                lambda parameter: self._with_varying(parameter)._half_mean_difference(), varying[0]
            )
        return self._half_mean_difference()

    def _half_mean_difference(self) -> Array:
        """Compute E|Y - Y'| / 2 as the integral of F(x) (1 - F(x))."""

        def product_of_tails(law: Law, x: Array) -> Array:
            # The tail that leads away from the centre is the small one, and so the accurate one.
            centre, _ = law.centre_and_width()
            is_right = x > centre
            outer_tail = np.empty(len(x))
            law.fill(outer_tail, is_right, lambda part, rows: part.tail(x[rows], upper=True))
            law.fill(outer_tail, ~is_right, lambda part, rows: part.tail(x[rows], upper=False))
            return outer_tail * (1 - outer_tail)

        return self.integral(product_of_tails)

    # The coordinate t

    def position(self, t: Array) -> tuple[Array, Array]:
        """Return x and dx/dt at the coordinate t.

        On x > 0,          x = centre exp(spread sinh t), where spread = min(width / centre, 1).
        On the whole line, x = centre + width sinh(sinh t).

        Both grow doubly exponentially, so that even a power tail dies away quickly in t.
        """
        centre, width = self.centre_and_width()
        if np.all(self.lower == 0):
            spread = np.minimum(width / centre, 1.0)
            x = centre * np.exp(spread * np.sinh(t))
            return x, x * spread * np.cosh(t)
        x = centre + width * np.sinh(np.sinh(t))
        return x, width * np.cosh(np.sinh(t)) * np.cosh(t)

    def coordinate(self, x: Array) -> Array:
        """Invert `position`. The result is finite even at the ends of the support."""
        centre, width = self.centre_and_width()
        x = np.clip(x, self.lower, self.upper)
        if np.all(self.lower == 0):
            spread = np.minimum(width / centre, 1.0)
            return np.arcsinh(np.clip(np.log(x / centre), -_LARGEST_LOG, _LARGEST_LOG) / spread)
        return np.arcsinh(np.clip(np.arcsinh((x - centre) / width), -_LARGEST_LOG, _LARGEST_LOG))

    def integrand(self, function: Callable[[Self, Array], Array]) -> Integrand:
        """Change the variable of ``function(law, x)`` to t, which multiplies it by dx/dt."""

        def in_t(t: Array, rows: Array) -> Array:
            law = self[rows]
            x, slope = law.position(t)
            return function(law, x) * slope

        return in_t

    def integral(self, function: Callable[[Self, Array], Array], *limits: Array) -> Array:
        """Integrate ``function(law, x)`` over the support, or over its part between two limits."""
        bottom, top = limits or (self.full(-np.inf), self.full(np.inf))
        return integrate(self.integrand(function), self.coordinate(bottom), self.coordinate(top))

    def _tail_integral(self, bottom: Array, top: Array, upper: bool, power: int) -> Array:
        """Integrate a power of a tail probability from ``bottom`` to ``top``."""
        within_support = self.integral(lambda law, x: law.tail(x, upper) ** power, bottom, top)
        if upper and np.all(self.lower == 0):  # Below 0 the upper tail is 1.
            return within_support + np.minimum(top, 0) - np.minimum(bottom, 0)
        return within_support


class DiscreteLaw(Law):
    """A law on the counts 0, 1, 2, ..."""

    def log_probability(self, n: Array) -> Array:
        raise NotImplementedError

    def zero_mass(self) -> Value:
        return np.exp(self.log_probability(self.full(0.0)))

    def mass(self, x: Array) -> Array:
        is_count = (x == np.round(x)) & (x >= 0) & np.isfinite(x)
        return self.fill(
            np.zeros(len(x)), is_count, lambda law, rows: np.exp(law.log_probability(x[rows]))
        )

    def _quantile(self, q: Array, upper: bool) -> Array:
        """Find the least count that reaches q, by bisection: ``high`` reaches it, ``low`` not."""

        def reaches(n: Array, rows: Array) -> Array:
            # The comparisons are negated so that a NaN ends the search.
            tail = self[rows].tail(n, upper)
            return ~(tail > q[rows]) if upper else ~(tail < q[rows])

        centre, _ = self.centre_and_width()
        low = np.full(len(q), -1.0)
        high = np.floor(np.full(len(q), centre))
        rows = np.arange(len(q))
        while len(rows):
            rows = rows[~reaches(high[rows], rows)]
            low[rows] = high[rows]
            high[rows] = 2 * high[rows] + 1

        while True:
            middle = np.floor((low + high) / 2)
            rows = np.flatnonzero((low < middle) & (middle < high))
            if not len(rows):
                return high
            is_reached = reaches(middle[rows], rows)
            high[rows[is_reached]] = middle[rows[is_reached]]
            low[rows[~is_reached]] = middle[rows[~is_reached]]


@dataclass(frozen=True)
class Affine(Law):
    """The law of ``shift + scale / per * X``, where X has the law ``law``.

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
        """Convert x to the scale of X. If X is a count, undo any rounding that this causes."""
        inner = (x - self.shift) / self.factor
        if not isinstance(self.law, DiscreteLaw):
            return inner
        nearest = np.round(inner)
        return np.where(np.abs(inner - nearest) <= _COUNT_TOLERANCE * nearest, nearest, inner)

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
