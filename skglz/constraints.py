"""What the actuary already knows, as linear inequalities on the coefficients.

Pass a list of these as an estimator's ``constraints``. Coefficients are named as in
``coef_table()``; the name of a base level stands for 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

__all__ = ["Bound", "Linear", "MeanBound", "Monotone"]


class _Constraint:
    def __repr__(self) -> str:
        first, *others = fields(self)  # type: ignore[arg-type]
        changed = [f for f in others if getattr(self, f.name) is not f.default]
        rest = "".join(f", {f.name}={getattr(self, f.name)!r}" for f in changed)
        subject = getattr(self, first.name)
        subject = subject.to_dict() if hasattr(subject, "to_dict") else subject
        return f"{type(self).__name__}({subject!r}{rest})"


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
    """

    row: Any
    lower: float | None = None
    upper: float | None = None
