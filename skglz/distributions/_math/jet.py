"""Jets: numbers that carry their first and second derivatives through NumPy formulas.

This is automatic differentiation in forward mode. A log-density is written once, as an ordinary
formula. Called on jets, the same formula gives the exact gradient and Hessian of each row with
respect to the model's few predictors. `RULES` lists the functions that can take a jet.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from skglz._typing import Array, Value

#: `trigamma` moves its argument up by this much, to where the asymptotic series is accurate.
_TRIGAMMA_SHIFT = 10
#: The Bernoulli numbers B14, B12, ..., B2: the coefficients of that series, the highest first.
_BERNOULLI_NUMBERS = [7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6]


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
        """Make the independent variable with this index, whose derivative in itself is 1."""
        return cls(value, {index: 1.0})

    def __getitem__(self, rows: Any) -> Jet:
        selected = Jet(
            subset(self.value, rows),
            {index: subset(derivative, rows) for index, derivative in self.first.items()},
            {pair: subset(derivative, rows) for pair, derivative in self.second.items()},
        )
        if self.logarithm is not None:
            selected.logarithm = self.logarithm[rows]
        return selected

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


def as_jet(x: Value) -> Jet:
    """``x`` if it is a jet, or else a jet of that value whose derivatives are zero."""
    return x if isinstance(x, Jet) else Jet(x)


def subset(x: Value, rows: Any) -> Value:
    """Select rows of an array or jet. A number stands for every row, and is returned as it is."""
    return x[rows] if isinstance(x, Jet) or np.ndim(x) else x


def _times(a: Value, b: Value) -> Value:
    """Multiply, without copying an array whose factor is the plain number 1."""
    if isinstance(a, float) and a == 1.0:
        return b
    if isinstance(b, float) and b == 1.0:
        return a
    return a * b


def _accumulate(derivatives: dict[Any, Value], key: Any, term: Value) -> None:
    """Add a term to a derivative, never in place, because jets share their arrays."""
    if key in derivatives:
        derivatives[key] = derivatives[key] + term
    else:
        derivatives[key] = term


def lift(
    arguments: Sequence[Value],
    value: Value,
    first: Sequence[Value],
    second: Mapping[tuple[int, int], Value],
) -> Jet:
    """Apply the chain rule: make f(arguments) a jet, from f's value and partial derivatives.

    ``first[a]`` is f_a, the partial derivative in argument a, and ``second[a, b]`` is f_ab, for
    a <= b. With the arguments u_a, and ∂i for the derivative in variable i,

        ∂i f    = Σ_a f_a ∂i u_a
        ∂i ∂j f = Σ_a f_a ∂i ∂j u_a + Σ_a Σ_b f_ab ∂i u_a ∂j u_b.

    Arguments that are not jets are constants.
    """
    result = Jet(value)
    for argument, slope in zip(arguments, first, strict=True):
        if not isinstance(argument, Jet):
            continue
        for i, derivative in argument.first.items():
            _accumulate(result.first, i, _times(slope, derivative))
        for pair, derivative in argument.second.items():
            _accumulate(result.second, pair, _times(slope, derivative))

    for (a, b), curvature in second.items():
        left = arguments[a]
        right = arguments[b]
        if not (isinstance(left, Jet) and isinstance(right, Jet)):
            continue
        for i, left_slope in left.first.items():
            scaled = _times(curvature, left_slope)
            for j, right_slope in right.first.items():
                if a == b and i > j:
                    continue  # Only one triangle of the symmetric Hessian is stored.
                term = _times(scaled, right_slope)
                if a != b and i == j:
                    term = 2 * term  # f_ab also stands for f_ba.
                _accumulate(result.second, (min(i, j), max(i, j)), term)
    return result


def unary(x: Jet, value: Value, slope: Value, curvature: Value) -> Jet:
    """Make f(x) a jet, from the value and the first two derivatives of f."""
    return lift([x], value, [slope], {(0, 0): curvature})


def _add(a: Value, b: Value) -> Jet:
    return lift([a, b], value_of(a) + value_of(b), [1.0, 1.0], {})


def _subtract(a: Value, b: Value) -> Jet:
    return lift([a, b], value_of(a) - value_of(b), [1.0, -1.0], {})


def _multiply(a: Value, b: Value) -> Jet:
    a_value = value_of(a)
    b_value = value_of(b)
    return lift([a, b], a_value * b_value, [b_value, a_value], {(0, 1): 1.0})


def _reciprocal(x: Value) -> Value:
    value = np.divide(1.0, value_of(x))
    if not isinstance(x, Jet):
        return value
    square = value * value
    return unary(x, value, -square, 2 * square * value)


def _exp(x: Jet) -> Jet:
    """exp(x), which remembers x as its logarithm."""
    value = np.exp(x.value)
    result = unary(x, value, value, value)
    result.logarithm = x
    return result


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


def _power(x: Value, exponent: Value) -> Jet:
    """Raise to a power, where the base, the exponent or both are jets."""
    if isinstance(exponent, Jet) or x.logarithm is not None:
        return _exp(exponent * np.log(x))
    if np.ndim(exponent) == 0 and exponent in (0, 1):
        return x if exponent == 1 else Jet(1.0)
    one_power_lower = np.power(x.value, exponent - 1.0)
    curvature = exponent * (exponent - 1.0) * np.power(x.value, exponent - 2.0)
    return unary(x, one_power_lower * x.value, exponent * one_power_lower, curvature)


def _absolute(x: Jet) -> Jet:
    if x.logarithm is not None:  # An exponential is positive already.
        return x
    return lift([x], np.abs(x.value), [np.sign(x.value)], {})


def _logaddexp(a: Value, b: Value) -> Jet:
    """ln(exp(a) + exp(b)), whose slopes are the two terms' shares of the sum."""
    difference = value_of(a) - value_of(b)
    share_of_a = special.expit(difference)
    share_of_b = special.expit(-difference)
    curvature = share_of_a * share_of_b
    value = np.logaddexp(value_of(a), value_of(b))
    second = {(0, 0): curvature, (0, 1): -curvature, (1, 1): curvature}
    return lift([a, b], value, [share_of_a, share_of_b], second)


def _gammaln(x: Jet) -> Jet:
    return unary(x, special.gammaln(x.value), special.digamma(x.value), trigamma(x.value))


def trigamma(x: Value) -> Value:
    """The trigamma function ψ' of x > 0, many times faster than ``scipy.special.polygamma``.

    The recurrence ψ'(x) = 1/x² + ψ'(x + 1) leads to a large argument 1/r. There the asymptotic
    series ψ' = r + r²/2 + Σ_k B_2k r^(2k+1) holds, with the Bernoulli numbers B.
    """
    recurrence = sum(1.0 / np.square(x + k) for k in range(_TRIGAMMA_SHIFT))
    r = 1.0 / (x + float(_TRIGAMMA_SHIFT))
    return recurrence + r * (1 + r * (0.5 + r * np.polyval(_BERNOULLI_NUMBERS, r * r)))


#: For each NumPy or SciPy function that can take jets, the function that computes it on them.
RULES: dict[Any, Callable[..., Value]] = {
    np.add: _add,
    np.subtract: _subtract,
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
    special.gammaln: _gammaln,
}


def merge(size: int, *pieces: tuple[Any, Value]) -> Value:
    """Assemble an array or jet of ``size`` rows from pieces, each a pair (rows, values).

    Pieces are added where they overlap, and rows that no piece covers are 0. With `subset`, this
    evaluates each branch of a formula only on the rows that take it.
    """

    def assemble(parts: list[tuple[Any, Value]]) -> Array:
        total = np.zeros(size)
        for rows, values in parts:
            total[rows] += values
        return total

    value = assemble([(rows, value_of(piece)) for rows, piece in pieces])
    jets = [(rows, piece) for rows, piece in pieces if isinstance(piece, Jet)]
    if not jets:
        return value

    variables = {index for _, jet in jets for index in jet.first}
    first = {}
    for index in variables:
        first[index] = assemble(
            [(rows, jet.first[index]) for rows, jet in jets if index in jet.first]
        )
    pairs = {pair for _, jet in jets for pair in jet.second}
    second = {}
    for pair in pairs:
        second[pair] = assemble(
            [(rows, jet.second[pair]) for rows, jet in jets if pair in jet.second]
        )
    return Jet(value, first, second)


def overwrite(size: int, base: Value, rows: Any, part: Value) -> Value:
    """Make an array or jet of ``size`` rows that is ``part`` on ``rows``, and ``base`` elsewhere.

    This is cheaper than `merge` when nearly every row takes the same simple branch.
    """

    def combine(default: Value, replacement: Value) -> Array:
        combined = np.full(size, default, dtype=float)
        combined[rows] = replacement
        return combined

    def combine_derivatives(
        defaults: dict[Any, Value], replacements: dict[Any, Value]
    ) -> dict[Any, Value]:
        keys = defaults | replacements
        return {key: combine(defaults.get(key, 0.0), replacements.get(key, 0.0)) for key in keys}

    value = combine(value_of(base), value_of(part))
    if not (isinstance(base, Jet) or isinstance(part, Jet)):
        return value
    base = as_jet(base)
    part = as_jet(part)
    first = combine_derivatives(base.first, part.first)
    second = combine_derivatives(base.second, part.second)
    return Jet(value, first, second)
