"""Numbers that carry their first and second derivatives through NumPy formulas.

A log-density is written once, as an ordinary formula. Called on jets, the same formula gives the
exact gradient and Hessian of each row with respect to the model's few predictors.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from skglz._typing import Array, Value


class Jet(NDArrayOperatorsMixin):
    """A value with its derivatives; those that are absent are zero.

    ``first[i]`` is the derivative with respect to variable i, and ``second[i, j]``, i <= j, the
    second derivative. Each is a number or an array that broadcasts against ``value``.
    """

    __slots__ = ("first", "logarithm", "second", "value")

    def __init__(
        self,
        value: Value,
        first: dict[int, Value] | None = None,
        second: dict[tuple[int, int], Value] | None = None,
    ) -> None:
        self.value = value
        self.first = first or {}
        self.second = second or {}
        #: Set by ``exp``, so that taking the logarithm again is free and exact.
        self.logarithm: Jet | None = None

    @classmethod
    def variable(cls, value: Value, index: int) -> Jet:
        """Independent variable number ``index``."""
        return cls(value, {index: 1.0})

    def __getitem__(self, rows: Any) -> Jet:
        part = Jet(
            subset(self.value, rows),
            {i: subset(d, rows) for i, d in self.first.items()},
            {ij: subset(d, rows) for ij, d in self.second.items()},
        )
        if self.logarithm is not None:
            part.logarithm = self.logarithm[rows]
        return part

    def __iter__(self) -> NoReturn:
        raise TypeError("A jet cannot be iterated over.")

    def __array__(self, *args: Any, **kwargs: Any) -> Array:
        raise TypeError("A jet cannot become an array: that would drop its derivatives.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        # `a += b` arrives with out=(a,); jets are immutable, so it rebinds the name instead.
        in_place = kwargs.keys() == {"out"} and isinstance(kwargs["out"][0], Jet)
        if method != "__call__" or (kwargs and not in_place) or ufunc not in RULES:
            return NotImplemented
        return RULES[ufunc](*inputs)


def value_of(x: Value) -> Value:
    """The value of a jet, or ``x`` itself."""
    return x.value if isinstance(x, Jet) else x


def subset(x: Value, rows: Any) -> Value:
    """Some rows of an array or jet; a number stands for every row."""
    return x[rows] if isinstance(x, Jet) or np.ndim(x) else x


def _times(a: Value, b: Value) -> Value:
    if isinstance(a, float) and a == 1.0:
        return b
    return a if isinstance(b, float) and b == 1.0 else a * b


def _accumulate(into: dict[Any, Value], key: Any, term: Value) -> None:
    into[key] = into[key] + term if key in into else term


def lift(
    arguments: Sequence[Value],
    value: Value,
    first: Sequence[Value],
    second: Mapping[tuple[int, int], Value],
) -> Jet:
    """The chain rule: f(arguments) as a jet, from f's value and its partial derivatives.

    ``first[a]`` is the partial derivative in argument a, and ``second[a, b]``, a <= b, the second.
    """
    out = Jet(value)
    for argument, slope in zip(arguments, first, strict=True):
        if isinstance(argument, Jet):
            for i, d in argument.first.items():
                _accumulate(out.first, i, _times(slope, d))
            for ij, d in argument.second.items():
                _accumulate(out.second, ij, _times(slope, d))
    for (a, b), curvature in second.items():
        left, right = arguments[a], arguments[b]
        if not (isinstance(left, Jet) and isinstance(right, Jet)):
            continue
        for i, di in left.first.items():
            scaled = _times(curvature, di)
            for j, dj in right.first.items():
                if a != b or i <= j:
                    term = _times(scaled, dj)
                    twice = a != b and i == j
                    _accumulate(out.second, (min(i, j), max(i, j)), 2 * term if twice else term)
    return out


def unary(x: Jet, value: Value, slope: Value, curvature: Value) -> Jet:
    """``lift`` for a function of one argument."""
    return lift([x], value, [slope], {(0, 0): curvature})


def _exp(x: Jet) -> Jet:
    value = np.exp(x.value)
    out = unary(x, value, value, value)
    out.logarithm = x
    return out


def _expm1(x: Jet) -> Jet:
    slope = np.exp(x.value)
    return unary(x, np.expm1(x.value), slope, slope)


def _log(x: Jet) -> Jet:
    if x.logarithm is not None:
        return x.logarithm
    slope = np.divide(1.0, x.value)
    return unary(x, np.log(x.value), slope, -slope * slope)


def _log1p(x: Jet) -> Jet:
    slope = np.divide(1.0, 1 + x.value)
    return unary(x, np.log1p(x.value), slope, -slope * slope)


def _arcsinh(x: Jet) -> Jet:
    slope = 1 / np.hypot(1.0, x.value)
    return unary(x, np.arcsinh(x.value), slope, -x.value * slope**3)


def _reciprocal(x: Value) -> Value:
    value = np.divide(1.0, value_of(x))
    if not isinstance(x, Jet):
        return value
    square = value * value
    return unary(x, value, -square, 2 * square * value)


def _power(x: Value, exponent: Value) -> Jet:
    if isinstance(exponent, Jet) or x.logarithm is not None:
        return _exp(exponent * np.log(x))
    if np.ndim(exponent) == 0 and exponent in (0, 1):
        return x if exponent else Jet(1.0)
    lower = np.power(x.value, exponent - 1.0)
    curvature = exponent * (exponent - 1.0) * np.power(x.value, exponent - 2.0)
    return unary(x, lower * x.value, exponent * lower, curvature)


def _absolute(x: Jet) -> Jet:
    if x.logarithm is not None:
        return x
    return lift([x], np.abs(x.value), [np.sign(x.value)], {})


def _logaddexp(a: Value, b: Value) -> Jet:
    gap = value_of(a) - value_of(b)
    p, q = special.expit(gap), special.expit(-gap)
    pq = p * q
    value = np.logaddexp(value_of(a), value_of(b))
    return lift([a, b], value, [p, q], {(0, 0): pq, (0, 1): -pq, (1, 1): pq})


def _multiply(a: Value, b: Value) -> Jet:
    u, v = value_of(a), value_of(b)
    return lift([a, b], u * v, [v, u], {(0, 1): 1.0})


def trigamma(x: Value) -> Value:
    """The trigamma function of x > 0, many times faster than ``scipy.special.polygamma``."""
    total = sum(1.0 / np.square(x + k) for k in range(10))
    r = 1.0 / (x + 10.0)
    bernoulli = [7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6]
    return total + r * (1 + r * (0.5 + r * np.polyval(bernoulli, r * r)))


RULES: dict[Any, Callable[..., Value]] = {
    np.add: lambda a, b: lift([a, b], value_of(a) + value_of(b), [1.0, 1.0], {}),
    np.subtract: lambda a, b: lift([a, b], value_of(a) - value_of(b), [1.0, -1.0], {}),
    np.negative: lambda x: lift([x], -x.value, [-1.0], {}),
    np.multiply: _multiply,
    np.divide: lambda a, b: a * _reciprocal(b),
    np.square: lambda x: unary(x, np.square(x.value), 2 * x.value, 2.0),
    np.sqrt: lambda x: _power(x, 0.5),
    np.power: _power,
    np.absolute: _absolute,
    np.exp: _exp,
    np.expm1: _expm1,
    np.log: _log,
    np.log1p: _log1p,
    np.logaddexp: _logaddexp,
    np.arcsinh: _arcsinh,
    special.gammaln: lambda x: unary(
        x, special.gammaln(x.value), special.digamma(x.value), trigamma(x.value)
    ),
}


def merge(size: int, *pieces: tuple[Any, Value]) -> Value:
    """Assemble ``size`` rows from (rows, values) pieces, adding where they overlap.

    With ``subset``, this evaluates each branch of a formula only on the rows that take it.
    """

    def gather(parts: list[tuple[Any, Value]]) -> Array:
        out = np.zeros(size)
        for rows, values in parts:
            out[rows] += values
        return out

    value = gather([(rows, value_of(x)) for rows, x in pieces])
    jets = [(rows, x) for rows, x in pieces if isinstance(x, Jet)]
    if not jets:
        return value
    firsts = {i for _, x in jets for i in x.first}
    seconds = {ij for _, x in jets for ij in x.second}
    return Jet(
        value,
        {i: gather([(r, x.first[i]) for r, x in jets if i in x.first]) for i in firsts},
        {k: gather([(r, x.second[k]) for r, x in jets if k in x.second]) for k in seconds},
    )


def overwrite(size: int, base: Value, rows: Any, part: Value) -> Value:
    """``size`` rows of ``base``, with ``part`` in place of some of them.

    Cheaper than ``merge`` when nearly every row takes the same simple branch.
    """

    def put(everywhere: Value, here: Value) -> Array:
        out = np.full(size, everywhere, dtype=float)
        out[rows] = here
        return out

    def put_each(everywhere: dict[Any, Value], here: dict[Any, Value]) -> dict[Any, Value]:
        return {k: put(everywhere.get(k, 0.0), here.get(k, 0.0)) for k in everywhere | here}

    value = put(value_of(base), value_of(part))
    if not (isinstance(base, Jet) or isinstance(part, Jet)):
        return value
    a, b = (x if isinstance(x, Jet) else Jet(x) for x in (base, part))
    return Jet(value, put_each(a.first, b.first), put_each(a.second, b.second))
