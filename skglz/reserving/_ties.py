"""The factors of origins, lags and diagonals as affine functions of named parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skglz._messages import check_number, first_few, is_number, warn
from skglz._typing import Array
from skglz.reserving._grid import Grid
from skglz.reserving._labels import as_index, locate, read_times, try_times
from skglz.reserving._limits import MAX_PARAMETERS, MAX_PERIODS

AXES = ("origin", "lag", "diagonal")
#: A factor as multipliers by parameter; "const" is its constant.
Rule = dict[str, float]


class Structure(NamedTuple):
    """The factors ``basis @ theta + constant`` of all origins, then all lags, then all diagonals.

    Axis a has the levels from ``ends[a]`` to ``ends[a + 1]``. The basis is kept as its entries.
    """

    names: list[str]
    entries: Array
    rows: Array
    columns: Array
    constant: Array
    ends: Array

    @classmethod
    def of(cls, axes: list[list[Rule]]) -> Structure:
        rules = [rule for axis in axes for rule in axis]
        terms = [(k, *term) for k, rule in enumerate(rules) for term in _terms(rule).items()]
        where = {name: k for k, name in enumerate(dict.fromkeys(name for _, name, _ in terms))}
        return cls(
            list(where),
            np.array([x for _, _, x in terms], dtype=float),
            np.array([k for k, _, _ in terms], dtype=int),
            np.array([where[name] for _, name, _ in terms], dtype=int),
            np.array([rule.get("const", 0.0) for rule in rules]),
            np.cumsum([0, *map(len, axes)]),
        )

    @property
    def basis(self) -> Any:
        shape = len(self.constant), len(self.names)
        return sparse.csr_array((self.entries, (self.rows, self.columns)), shape=shape)

    @property
    def is_plain(self) -> bool:
        """Whether each origin and lag has a parameter of its own, and each diagonal is 1."""
        own = np.arange(self.ends[2])
        rows, columns, entries = (
            x[self.rows < self.ends[3]] for x in (self.rows, self.columns, self.entries)
        )
        same = np.array_equal(rows, own) and np.array_equal(columns, own)
        ones = (entries == 1).all() and (self.constant[self.levels(2)] == 1).all()
        return bool(same and ones and not self.constant[own].any())

    def levels(self, axis: int) -> Array:
        return np.arange(self.ends[axis], self.ends[axis + 1])

    def parameters(self, levels: Array) -> Array:
        """The indices of the parameters that these levels depend on."""
        return np.unique(self.columns[np.isin(self.rows, levels)])

    def block(self, levels: Array) -> tuple[Array, Array]:
        """The dense basis of some levels, and the parameters that are its columns."""
        columns = self.parameters(levels)
        return self.basis[levels].toarray()[:, columns], columns

    def codes(self, grid: Grid, i: Array, j: Array) -> Array:
        """The three levels of each cell, which are the columns of the result."""
        return np.array([i, j, grid.down[i] + grid.across[j]]) + self.ends[:3, None]

    def with_sums(self, sums: sparse.csr_array) -> Structure:
        """With further levels that are these sums of others, and a last one that is 1."""
        basis = sparse.vstack([self.basis, sums @ self.basis], format="coo")
        constant = np.r_[self.constant, sums @ self.constant, 1.0]
        return self._replace(
            entries=basis.data, rows=basis.row, columns=basis.col, constant=constant
        )

    def factors(self, theta: Array) -> Array:
        return self.basis @ theta + self.constant

    def means(self, theta: Array, codes: Array) -> Array:
        return self.factors(theta)[codes].prod(axis=0)

    def jacobian(self, theta: Array, codes: Array) -> Any:
        """The derivatives of the cells' means in the parameters, as a sparse matrix."""
        u, g, h = self.factors(theta)[codes]
        entries = np.c_[g * h, u * h, u * g].ravel(), codes.T.ravel(), 3 * np.arange(len(u) + 1)
        return sparse.csr_array(entries, shape=(len(u), len(self.constant))) @ self.basis

    def root(self, levels: Array) -> Array | None:
        """Parameters at which these factors are all 0, if any: then their scale is free."""
        (basis, columns), constant = self.block(levels), self.constant[levels]
        out = np.zeros(len(self.names))
        if constant.any():
            out[columns] = np.linalg.lstsq(basis, -constant)[0]
        misfit = np.abs(basis @ out[columns] + constant).max(initial=0)
        return out if misfit <= 1e-10 * np.abs(constant).max(initial=0) else None


def _terms(rule: Rule) -> Rule:
    return {name: x for name, x in rule.items() if name != "const" and x}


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


def _with_tail(grid: Grid, axes: list[list[Rule]], later: dict[float, Rule]) -> Grid:
    """Append the tied lags that follow the last, as far as the data can tell their factors."""
    values, known = read_times(list(grid.lags), "lag").values, Structure.of(axes)
    roots = [known.root(known.levels(axis)) for axis in (0, 1)]
    numbers = list(values)
    for count, (beyond, rule) in enumerate(sorted(later.items()), 1):
        follows = np.isclose(beyond, count * (values[-1] - values[-2]))
        if not follows or _terms(rule).keys() - known.names:
            warn(
                f"The lag {values[-1] + beyond:g} is left out of the reserve: it has no cell, and "
                f"a tail must follow the last lag, {values[-1]:g}, without a gap and be a multiple "
                "of a parameter that the cells determine. Check its tie."
            )
            break
        if roots[0] is not None and roots[1] is not None:
            at = dict(zip(known.names, roots[1], strict=True)) | {"const": 1.0}
            if abs(sum(x * at.get(name, 0.0) for name, x in rule.items())) > 1e-10:
                if not _terms(rule):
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
    unknown = [key for key, rule in listed.items() if key < count and _terms(rule).keys() - seen]
    if unknown:
        warn(
            f"The diagonals {first_few(unknown)} lie in the future and no past one has their "
            "parameters, so their factor is 1. Give it as a number, or tie it to a past diagonal."
        )
    return [listed[k] if k in listed and k not in unknown else {"const": 1.0} for k in range(count)]


def read_ties(grid: Grid, origin: Any, lag: Any, diagonal: Any) -> tuple[Grid, Structure]:
    """The structure that the ties describe, and the grid with any tail that they add."""
    origins, _ = _place("origin", origin, grid.origins)
    lags, later = _place("lag", lag, grid.lags)
    if later:
        grid = _with_tail(grid, [origins, lags], later)
    axes = [origins, lags, _diagonals(grid, diagonal)]
    u, g, h = ({name for rule in rules for name in _terms(rule)} for rules in axes)
    if shared := u & g | u & h | g & h:
        raise ValueError(
            f"The parameters {first_few(sorted(shared))} appear in more than one of origin, lag "
            "and diagonal. Give each of these its own names."
        )
    if not u | g | h:
        raise ValueError("Every factor is a number, so nothing is left to fit. Name a parameter.")
    if len(u | g | h) > MAX_PARAMETERS:
        raise ValueError(
            f"The model has {len(u | g | h):,} parameters, and the limit is {MAX_PARAMETERS:,}. "
            "Tie more origins, lags or diagonals together."
        )
    return grid, Structure.of(axes)
