"""Reading a user's ties into the factors of a triangle.

A cell's mean is the product of a factor for its origin, one for its lag and one for its diagonal.
These three are the *axes*, and their entries are *levels*. By default each origin and lag has a
parameter of its own, and each diagonal is 1. A *tie* makes a level's factor a number, a named
parameter that others may share, or a constant plus multiples of parameters. Each becomes a *rule*:
a dict of multipliers by parameter, with the constant under "const".

The *scale is free* if the data cannot tell the size of the lags' factors from that of the origins',
because multiplying the one and dividing the other changes no mean.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglz._messages import check_number, first_few, is_number, warn
from skglz._typing import Array
from skglz.reserving._model.factors import AXES, Factors, Rule, TiedFactor, multipliers
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.limits import MAX_PARAMETERS, MAX_PERIODS
from skglz.reserving._triangle.periods import as_index, locate, read_times, try_times

#: A factor of at most this size counts as 0, but for rounding.
_ZERO_TOLERANCE = 1e-10


class Ties(NamedTuple):
    """The parameters of `ReserveRegressor` that have these names, as yet unchecked."""

    origin: object
    lag: object
    diagonal: object


def _read_rule(axis: str, level: Any, tie: Any) -> Rule:
    """Check one tie, and make it a rule. ``axis`` and ``level`` are for the message."""
    if is_number(tie):
        return {"const": float(tie)}
    if isinstance(tie, str) and tie != "const":
        return {tie: 1.0}
    if isinstance(tie, Mapping) and tie:
        is_valid = all(isinstance(name, str) and is_number(tie[name]) for name in tie)
        if is_valid:
            return {name: float(multiplier) for name, multiplier in tie.items()}
    raise ValueError(
        f"The tie of {axis} {level!r} must be a parameter's name, a number, or a dict of name to "
        f"multiplier in which 'const' is the constant; got {tie!r}."
    )


def _read_rules(axis: str, ties: Any) -> dict[Any, Rule]:
    """Check the ties of one axis, and give their rules by the user's own labels."""
    if ties is None:
        return {}
    if not isinstance(ties, Mapping | pd.Series):
        raise ValueError(
            f"{axis} must be a dict of ties, such as {{0: 'a', 1: 'a'}}; got {ties!r}."
        )
    if len(ties) > MAX_PERIODS:
        raise ValueError(
            f"{axis} has {len(ties):,} ties, and the limit is {MAX_PERIODS:,}. List only the "
            "triangle's own levels."
        )
    return {label: _read_rule(axis, label, tie) for label, tie in ties.items()}


def _untied_rule(axis: str, label: Any) -> Rule:
    """The rule of a level with a parameter of its own, which is named like "origin[2020]"."""
    text = str(label).removesuffix(" 00:00:00")  # A date needs no time of day.
    return {f"{axis}[{text}]": 1.0}


def _rules_by_level(axis: str, ties: Any, labels: pd.Index) -> tuple[list[Rule], dict[float, Rule]]:
    """A rule for each origin or lag of the triangle, and the rules of any levels after its last.

    The later ones are by their distance from the last level. They are allowed so that the same
    ties serve when the latest diagonals are held out.
    """
    given = _read_rules(axis, ties)
    rules = [_untied_rule(axis, label) for label in labels]
    positions = locate(list(given), labels, axis)  # negative for a label that the triangle lacks
    times = read_times(list(labels), axis)
    matched = positions[positions >= 0]
    if len(set(matched)) < len(matched):
        raise ValueError(f"{axis} lists the same level twice, written in two ways. Remove one.")

    later_rules = {}
    for (label, rule), position in zip(given.items(), positions, strict=True):
        if position >= 0:
            rules[position] = rule
            continue
        time = try_times([label], axis)
        distance = 0.0
        if time and time.unit == times.unit:
            distance = time.values[0] - times.values[-1]
        # A label that is further off than the triangle is long is taken for a mistake.
        if not 0 < distance <= np.ptp(times.values):
            raise ValueError(
                f"{axis} ties the level {label!r}, which the triangle does not have. Its {axis}s "
                f"are {first_few(map(str, labels), 3)}; ties go by these labels, not by position."
            )
        later_rules[distance] = rule
    return rules, later_rules


def _scales_with_lags(rule: Rule, lag: TiedFactor, zero_point: Array) -> bool:
    """Whether a rule gives 0 at the parameters ``zero_point``, where all lags' factors are 0.

    Only then does it change in proportion with those factors, so that their scale does not matter.
    """
    values = dict(zip(lag.parameters, zero_point, strict=True)) | {"const": 1.0}
    factor = sum(multiplier * values.get(name, 0.0) for name, multiplier in rule.items())
    return bool(abs(factor) <= _ZERO_TOLERANCE)


def _tail_rules(
    lag_times: Array, origin: TiedFactor, lag: TiedFactor, later_rules: dict[float, Rule]
) -> dict[float, Rule]:
    """Choose those tied lags after the last whose factors the data determine, by their lag.

    ``lag_times`` are the triangle's lags as numbers, and ``later_rules`` are by their distance from
    the last of them. The tail ends before the first lag that does not qualify.
    """
    last = lag_times[-1]
    known_parameters = {*origin.parameters, *lag.parameters}
    zero_point = lag.zero_point()
    origins_can_scale = origin.zero_point() is not None
    tail = {}
    for n_after, (distance, rule) in enumerate(sorted(later_rules.items()), 1):
        leaves_no_gap = np.isclose(distance, n_after * (last - lag_times[-2]))
        if not leaves_no_gap or multipliers(rule).keys() - known_parameters:
            warn(
                f"The lag {last + distance:g} is left out of the reserve: it has no cell, and "
                f"a tail must follow the last lag, {last:g}, without a gap and be a multiple "
                "of a parameter that the cells determine. Check its tie."
            )
            break
        if origins_can_scale and zero_point is not None:  # The scale is free.
            is_determined = _scales_with_lags(rule, lag, zero_point)
            if not is_determined:
                if not multipliers(rule):
                    warn(
                        f"The lag {last + distance:g} is left out: it has no cell, and a "
                        "number means nothing while the scale of the other lags is free. Give a "
                        "tail as a multiple of another lag's parameter."
                    )
                break
        tail[last + distance] = rule
    return tail


def _with_tail(
    grid: Grid, origin_rules: list[Rule], lag_rules: list[Rule], later_rules: dict[float, Rule]
) -> tuple[Grid, list[Rule]]:
    """Extend the grid and the lags' rules by the usable ones among the rules of later lags."""
    origin = TiedFactor.of("origin", origin_rules)
    lag = TiedFactor.of("lag", lag_rules)
    lag_times = read_times(list(grid.lags), "lag").values
    tail = _tail_rules(lag_times, origin, lag, later_rules)
    if not tail:
        return grid, lag_rules
    across = grid.across
    for _ in tail:  # Each new lag is as many diagonals long as the last.
        across = np.append(across, 2 * across[-1] - across[-2])
    grid = grid._replace(lags=as_index([*lag_times, *tail], "lag"), across=across)
    return grid, [*lag_rules, *tail.values()]


def _diagonal_rules(grid: Grid, ties: Any) -> list[Rule]:
    """A rule for each diagonal, past and future. Without a usable tie, its factor is 1."""
    given = _read_rules("diagonal", ties)
    n_diagonals = grid.down[-1] + grid.across[-1] + 1
    for diagonal in given:
        check_number("A diagonal, which counts from 0,", diagonal, 0, 2 * n_diagonals, whole=True)

    past_parameters: set[str] = set()
    for diagonal, rule in given.items():
        if diagonal <= grid.latest:
            past_parameters.update(rule)
    undetermined = [
        diagonal
        for diagonal, rule in given.items()
        if diagonal < n_diagonals and multipliers(rule).keys() - past_parameters
    ]
    if undetermined:
        warn(
            f"The diagonals {first_few(undetermined)} lie in the future and no past one has their "
            "parameters, so their factor is 1. Give it as a number, or tie it to a past diagonal."
        )
    for diagonal in undetermined:
        del given[diagonal]
    return [given.get(diagonal, {"const": 1.0}) for diagonal in range(n_diagonals)]


def _check_parameters(rules_by_axis: list[list[Rule]]) -> None:
    """Refuse parameters that several axes share, and a model with none or with too many."""
    n_axes_using: Counter[str] = Counter()
    for rules in rules_by_axis:
        n_axes_using.update({name for rule in rules for name in multipliers(rule)})
    shared = [name for name, n_axes in n_axes_using.items() if n_axes > 1]
    if shared:
        raise ValueError(
            f"The parameters {first_few(sorted(shared))} appear in more than one of origin, lag "
            "and diagonal. Give each of these its own names."
        )
    n_parameters = len(n_axes_using)
    if n_parameters == 0:
        raise ValueError("Every factor is a number, so nothing is left to fit. Name a parameter.")
    if n_parameters > MAX_PARAMETERS:
        raise ValueError(
            f"The model has {n_parameters:,} parameters, and the limit is {MAX_PARAMETERS:,}. "
            "Tie more origins, lags or diagonals together."
        )


def read_ties(grid: Grid, ties: Ties) -> tuple[Grid, Factors]:
    """The grid with any tail that the ties add, and the factors that they describe."""
    origin_rules, _ = _rules_by_level("origin", ties.origin, grid.origins)
    lag_rules, later_rules = _rules_by_level("lag", ties.lag, grid.lags)
    if later_rules:
        grid, lag_rules = _with_tail(grid, origin_rules, lag_rules, later_rules)
    rules_by_axis = [origin_rules, lag_rules, _diagonal_rules(grid, ties.diagonal)]
    _check_parameters(rules_by_axis)
    return grid, Factors.of(*map(TiedFactor.of, AXES, rules_by_axis))


def check_numbers_of_origins(factors: Factors, exposed: bool) -> None:
    """Warn of numbers in the origins' ties that seem meant to fix ultimates or loss ratios.

    They do not if the lags' factors can all be scaled, and so make up for them. ``exposed`` says
    that the fit has an exposure, so that an origin's factor reads as a loss ratio.
    """
    origin, lag, _ = factors.terms
    has_number = origin.constant != 0
    if has_number.sum() > 1:
        has_number &= ~origin.is_estimated
    numbers = origin.constant[has_number]
    # A 1 is how a base is chosen, unless it stands among loss ratios.
    chooses_base = 1 in numbers and (len(numbers) == 1 or not exposed)
    if chooses_base or not len(numbers) or lag.zero_point() is None:
        return

    distinct = list(dict.fromkeys(numbers))
    if len(distinct) == 1:
        problem = f"The number {distinct[0]:g} in origin= only sets the scale of the factors"
    else:
        problem = (
            f"Of the numbers {first_few(distinct, 3)} in origin= only the ratios count: their size "
            "only sets the scale of the factors"
        )
    warn(
        f"{problem}; it fixes no ultimate and no loss ratio. To fix them, also tie the lags so "
        "that they add up to 1."
    )
