"""Reading ties: each origin, lag and diagonal as an affine function of named parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglz._messages import check_number, first_few, is_number, warn
from skglz.reserving._model.factors import AXES, Factors, Rule, TiedFactor, multipliers
from skglz.reserving._triangle.grid import Grid
from skglz.reserving._triangle.limits import MAX_PARAMETERS, MAX_PERIODS
from skglz.reserving._triangle.periods import as_index, locate, read_times, try_times


class Ties(NamedTuple):
    """The parameters of `ReserveRegressor` of these names, as yet unchecked."""

    origin: object
    lag: object
    diagonal: object


def _rule(axis: str, level: Any, tie: Any) -> Rule:
    if is_number(tie):
        return {"const": float(tie)}
    if isinstance(tie, str) and tie != "const":
        return {tie: 1.0}
    valid = isinstance(tie, Mapping) and all(isinstance(k, str) and is_number(tie[k]) for k in tie)
    if valid and tie:
        return {name: float(x) for name, x in tie.items()}
    raise ValueError(
        f"The tie of {axis} {level!r} must be a parameter's name, a number, or a dict of name to "
        f"multiplier in which 'const' is the constant; got {tie!r}."
    )


def _listed(axis: str, ties: Any) -> dict[Any, Rule]:
    if not isinstance(ties, Mapping | pd.Series | None):
        raise ValueError(
            f"{axis} must be a dict of ties, such as {{0: 'a', 1: 'a'}}; got {ties!r}."
        )
    if ties is not None and len(ties) > MAX_PERIODS:
        raise ValueError(
            f"{axis} has {len(ties):,} ties, and the limit is {MAX_PERIODS:,}. List only the "
            "triangle's own levels."
        )
    return {} if ties is None else {key: _rule(axis, key, tie) for key, tie in ties.items()}


def _place(axis: str, ties: Any, labels: pd.Index) -> tuple[list[Rule], dict[float, Rule]]:
    """A rule for each level, and those of later levels by their distance from the last.

    Later ones are allowed so that the same ties serve when the latest diagonals are held out.
    """
    listed, later = _listed(axis, ties), {}
    rules: list[Rule] = [{f"{axis}[{str(x).removesuffix(' 00:00:00')}]": 1.0} for x in labels]
    where, own = locate(list(listed), labels, axis), read_times(list(labels), axis)
    if len(set(where[where >= 0])) < (where >= 0).sum():
        raise ValueError(f"{axis} lists the same level twice, written in two ways. Remove one.")
    for (key, rule), k in zip(listed.items(), where, strict=True):
        if k >= 0:
            rules[k] = rule
            continue
        new = try_times([key], axis)
        beyond = new.values[0] - own.values[-1] if new and new.unit == own.unit else 0
        if not 0 < beyond <= np.ptp(own.values):
            raise ValueError(
                f"{axis} ties the level {key!r}, which the triangle does not have. Its {axis}s "
                f"are {first_few(map(str, labels), 3)}; ties go by these labels, not by position."
            )
        later[beyond] = rule
    return rules, later


def _with_later_lags(grid: Grid, axes: list[list[Rule]], later: dict[float, Rule]) -> Grid:
    """Append the tied lags that follow the last, as far as the data can tell their factors."""
    origin, lag = map(TiedFactor.of, AXES, axes)
    values, zero_point = read_times(list(grid.lags), "lag").values, lag.zero_point()
    numbers, free_origins = list(values), origin.zero_point() is not None
    for count, (beyond, rule) in enumerate(sorted(later.items()), 1):
        follows = np.isclose(beyond, count * (values[-1] - values[-2]))
        if not follows or multipliers(rule).keys() - {*origin.parameters, *lag.parameters}:
            warn(
                f"The lag {values[-1] + beyond:g} is left out of the reserve: it has no cell, and "
                f"a tail must follow the last lag, {values[-1]:g}, without a gap and be a multiple "
                "of a parameter that the cells determine. Check its tie."
            )
            break
        if free_origins and zero_point is not None:
            at = dict(zip(lag.parameters, zero_point, strict=True)) | {"const": 1.0}
            if abs(sum(x * at.get(name, 0.0) for name, x in rule.items())) > 1e-10:
                if not multipliers(rule):
                    warn(
                        f"The lag {values[-1] + beyond:g} is left out: it has no cell, and a "
                        "number means nothing while the scale of the other lags is free. Give a "
                        "tail as a multiple of another lag's parameter."
                    )
                break
        axes[1].append(rule)
        across = np.append(grid.across, 2 * grid.across[-1] - grid.across[-2])
        numbers.append(values[-1] + beyond)
        grid = grid._replace(lags=as_index(numbers, "lag"), across=across)
    return grid


def _diagonals(grid: Grid, ties: Any) -> list[Rule]:
    listed, count = _listed("diagonal", ties), grid.down[-1] + grid.across[-1] + 1
    for key in listed:
        check_number("A diagonal, which counts from 0,", key, 0, 2 * count, whole=True)
    seen = {name for key, rule in listed.items() if key <= grid.latest for name in rule}
    unknown = [
        key for key, rule in listed.items() if key < count and multipliers(rule).keys() - seen
    ]
    if unknown:
        warn(
            f"The diagonals {first_few(unknown)} lie in the future and no past one has their "
            "parameters, so their factor is 1. Give it as a number, or tie it to a past diagonal."
        )
    return [listed[k] if k in listed and k not in unknown else {"const": 1.0} for k in range(count)]


def read_ties(grid: Grid, ties: Ties) -> tuple[Grid, Factors]:
    """The factors that the ties describe, and the grid with any tail that they add."""
    origins, _ = _place("origin", ties.origin, grid.origins)
    lags, later = _place("lag", ties.lag, grid.lags)
    if later:
        grid = _with_later_lags(grid, [origins, lags], later)
    axes = [origins, lags, _diagonals(grid, ties.diagonal)]
    by_axis = ({name for rule in rules for name in multipliers(rule)} for rules in axes)
    names = Counter(chain(*by_axis))
    if shared := [name for name, count in names.items() if count > 1]:
        raise ValueError(
            f"The parameters {first_few(sorted(shared))} appear in more than one of origin, lag "
            "and diagonal. Give each of these its own names."
        )
    if not names:
        raise ValueError("Every factor is a number, so nothing is left to fit. Name a parameter.")
    if len(names) > MAX_PARAMETERS:
        raise ValueError(
            f"The model has {len(names):,} parameters, and the limit is {MAX_PARAMETERS:,}. "
            "Tie more origins, lags or diagonals together."
        )
    return grid, Factors.of(*map(TiedFactor.of, AXES, axes))


def check_numbers_of_origins(factors: Factors, exposed: bool) -> None:
    """Warn of numbers that seem to fix ultimates or loss ratios, which free lags make up for."""
    origin, lag, _ = factors.terms
    given = origin.constant != 0
    if given.sum() > 1:
        given &= ~origin.is_estimated
    numbers = origin.constant[given]
    # A 1 is how a base is chosen, unless it stands among loss ratios.
    base = 1 in numbers and (len(numbers) == 1 or not exposed)
    if base or not len(numbers) or lag.zero_point() is None:
        return
    distinct = list(dict.fromkeys(numbers))
    what = f"The number {distinct[0]:g} in origin= only sets the scale of the factors"
    if len(distinct) > 1:
        what = (
            f"Of the numbers {first_few(distinct, 3)} in origin= only the ratios count: their size "
            "only sets the scale of the factors"
        )
    warn(
        f"{what}; it fixes no ultimate and no loss ratio. To fix them, also tie the lags so that "
        "they add up to 1."
    )
