"""What the actuary already knows, as linear inequalities on the coefficients.

Pass a list of these as an estimator's ``constraints``. Coefficients are named as in
``coef_table()``; the name of a base level stands for 0. A level is measured from its base level, as
in a rating table, also where a penalty gives that a coefficient.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

__all__ = ["Bound", "Linear", "MeanBound", "Monotone"]


def _plain(value: Any) -> Any:
    """The value with Python's numbers and text in place of NumPy's, which print their type."""
    if hasattr(value, "to_dict"):  # a Series or a table
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, np.floating):
        return float(str(value))  # By way of its text, a float32 keeps its few digits.
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return value


class _Constraint:
    """The base of all constraints. It gives them the short ``repr`` by which messages name them."""

    def __repr__(self) -> str:
        """The first argument, and by name those others that are not at their default."""
        first, *others = fields(self)  # type: ignore[arg-type]
        arguments = [repr(_plain(getattr(self, first.name)))]
        for field in others:
            value = getattr(self, field.name)
            if value is not field.default:
                arguments.append(f"{field.name}={_plain(value)!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"


@dataclass(frozen=True, repr=False)
class Monotone(_Constraint):
    """The mean never falls, or never rises, along a factor, bins, spline or number.

    Parameters
    ----------
    col : str or int
        The column of the term.
    increasing : bool, default=True
        The direction.
    order : sequence, optional
        For a factor, the levels to rank, in order. By default all, in the order of their categories
        or else sorted; the level of missing values is not ranked.

    Examples
    --------
    The two areas that are out of order share a rate.

    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.constraints import Monotone
    >>> X, y = pd.DataFrame({"area": list("abc")}), [10, 30, 20]
    >>> GLZRegressor(constraints=[Monotone("area")]).fit(X, y).predict(X).round(3)
    array([10., 25., 25.])
    """

    col: str | int
    increasing: bool = True
    _: KW_ONLY
    order: Sequence[Any] | None = None


@dataclass(frozen=True, repr=False)
class Bound(_Constraint):
    """``lower <= coefficient <= upper``, on the scale of the link.

    Parameters
    ----------
    name : str
        The coefficient, such as ``"Area[B]"``.
    lower, upper : float, optional
        Equal bounds fix the coefficient.

    Examples
    --------
    Area b may cost at most twice as much as the base, area a.

    >>> import numpy as np, pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.constraints import Bound
    >>> X, y = pd.DataFrame({"area": list("abc")}), [10, 30, 20]
    >>> cap = Bound("area[b]", upper=np.log(2))
    >>> GLZRegressor(constraints=[cap]).fit(X, y).predict(X).round(2)
    array([13.33, 26.67, 20.  ])
    """

    name: str
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, repr=False)
class Linear(_Constraint):
    """``lower <= sum(multiplier * coefficient) <= upper``.

    Parameters
    ----------
    multipliers : dict
        From coefficient names to numbers.
    lower, upper : float, optional
        Equal bounds make an equation.

    Examples
    --------
    Areas b and c get the same relativity.

    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.constraints import Linear
    >>> X, y = pd.DataFrame({"area": list("abc")}), [10, 30, 20]
    >>> same = Linear({"area[b]": 1, "area[c]": -1}, lower=0, upper=0)
    >>> GLZRegressor(constraints=[same]).fit(X, y).predict(X).round(3)
    array([10., 25., 25.])
    """

    multipliers: Mapping[str, float]
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, repr=False)
class MeanBound(_Constraint):
    """``lower <= rate of one risk <= upper``, per unit of exposure.

    Parameters
    ----------
    row : dict, Series or one-row table
        The risk's value in every column that the model uses. Its offset is 0 unless it has the
        model's ``offset_column``.
    lower, upper : float, optional
        The floor and the cap.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.constraints import MeanBound
    >>> X, y = pd.DataFrame({"area": list("abc")}), [10, 30, 20]
    >>> floor = MeanBound({"area": "a"}, lower=15)
    >>> GLZRegressor(constraints=[floor]).fit(X, y).predict(X).round(3)
    array([15., 30., 20.])
    """

    row: Any
    lower: float | None = None
    upper: float | None = None
