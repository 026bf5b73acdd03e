"""Terms: how columns of X enter a linear predictor.

Pass a list of these and of plain column names as an estimator's ``terms``. ``penalty`` multiplies
the estimator's ``alpha`` for one term, and 0 exempts it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

__all__ = ["Bins", "Credibility", "Factor", "Interaction", "Numeric", "Spline", "Steps", "Surface"]


class TermDescription:
    """The base of every class here. It says what to fit, and holds nothing learnt from data."""


@dataclass(frozen=True)
class Numeric(TermDescription):
    """A straight line in a numeric column.

    Parameters
    ----------
    col : str or int
        The column, by name or position.
    penalty : float, default=1
        This term's multiple of ``alpha``.
    clip : (low, high), optional
        A value below ``low`` counts as ``low``, and one above ``high`` as ``high``. Either may be
        None.
    log : bool, default=False
        Use the natural logarithm, after the clip. Tables and plots stay in the column's units.
    missing : {"error", "level"}, default="error"
        Whether missing values are refused or get a relativity of their own.

    Examples
    --------
    The rate goes with the square root of the sum insured, up to 400.

    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.terms import Numeric
    >>> X, y = pd.DataFrame({"insured": [25, 100, 400]}), [5, 10, 20]
    >>> model = GLZRegressor(terms=[Numeric("insured", log=True, clip=(None, 400))]).fit(X, y)
    >>> model.predict(pd.DataFrame({"insured": [225, 900]})).round(3)
    array([15., 20.])
    """

    col: str | int
    _: KW_ONLY
    penalty: float = 1.0
    clip: tuple[float | None, float | None] | None = None
    log: bool = False
    missing: str = "error"


@dataclass(frozen=True)
class Factor(TermDescription):
    """One coefficient for each level but the base; under a penalty, for every level.

    Parameters
    ----------
    col : str or int
        The column, of any type.
    base : optional
        The level or group that the others are compared with; by default the one with most exposure
        that is not fixed.
    missing : {"error", "level"}, default="error"
        Whether missing values are refused or form a level of their own.
    penalty : float, default=1
        This term's multiple of ``alpha``.
    groups : dict, optional
        Lists of levels that share a relativity, by the name of the group. Others stay on their own.
    min_exposure : float, optional
        Levels and groups with less exposure than this form one group, "(pooled)".
    fixed : dict, optional
        Relativities to the base, by level or group, that are imposed and not estimated. They need
        the log link.
    unknown : {"error", "base", "neutral"}, optional
        Takes the place of the estimator's ``handle_unknown`` for this term.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.terms import Factor
    >>> X, y = pd.DataFrame({"zone": [1, 2, 3]}), [10, 30, 20]
    >>> zone = Factor("zone", base=1, groups={"town": [2, 3]})
    >>> model = GLZRegressor(terms=[zone]).fit(X, y)
    >>> model.coef_table().index.tolist()
    ['intercept', 'zone[town]']
    >>> model.predict(X).round(3)
    array([10., 25., 25.])
    """

    col: str | int
    base: Any = None
    _: KW_ONLY
    missing: str = "error"
    penalty: float = 1.0
    groups: Mapping[Any, Collection[Any]] | None = None
    min_exposure: float | None = None
    fixed: Mapping[Any, float] | None = None
    unknown: str | None = None


@dataclass(frozen=True)
class Bins(TermDescription):
    """A numeric column cut into bands, which then act as the levels of a factor.

    A band includes its upper edge, and the first and last are open-ended.

    Parameters
    ----------
    col : str or int
        The column.
    bins : int or sequence of float, default=10
        The points to cut after, or the number of bands of about equal exposure; at most 100,000.
        There are fewer bands only if the column has fewer values.
    base : float, optional
        Any value in the base band; by default the band with most exposure that is not fixed.
    missing : {"error", "level"}, default="error"
        Whether missing values are refused or form a band of their own.
    penalty : float, default=1
        This term's multiple of ``alpha``.
    fixed : dict, optional
        Relativities to the base that are imposed and not estimated, each by any value in its band.
        They need the log link. Here and in ``base``, NaN stands for the band of missing values.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.terms import Bins
    >>> X, y = pd.DataFrame({"age": [20, 25, 40, 60, 75]}), [32, 28, 9, 11, 15]
    >>> model = GLZRegressor(terms=[Bins("age", [25, 60])]).fit(X, y)
    >>> model.predict(X).round(3)
    array([30., 30., 10., 10., 15.])
    """

    col: str | int
    bins: int | Sequence[float] = 10
    _: KW_ONLY
    base: float | None = None
    missing: str = "error"
    penalty: float = 1.0
    fixed: Mapping[float, float] | None = None


@dataclass(frozen=True)
class Spline(TermDescription):
    """A cubic spline, penalised by its squared second derivative and level outside its range.

    Parameters
    ----------
    col : str or int
        The column.
    n_basis : int, default=12
        The number of B-splines, from 4 to 200. The penalty chooses the flexibility within that.
    smoothing : float, optional
        The weight of the penalty, as in ``smoothing_``. By default it is chosen by REML.
    clip : (low, high), optional
        A value below ``low`` counts as ``low``, and one above ``high`` as ``high``. Either may be
        None.
    log : bool, default=False
        Use the natural logarithm, after the clip. Tables and plots stay in the column's units.
    missing : {"error", "level"}, default="error"
        Whether missing values are refused or get a relativity of their own.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.terms import Spline
    >>> X = pd.DataFrame({"age": np.arange(18, 80)})
    >>> y = np.random.default_rng(0).poisson(100 + (X["age"] - 50) ** 2 / 10)
    >>> model = GLZRegressor(terms=[Spline("age")]).fit(X, y)
    >>> model.predict(pd.DataFrame({"age": [20, 50, 70]})).round(-1)
    array([190., 100., 150.])
    """

    col: str | int
    _: KW_ONLY
    n_basis: int = 12
    smoothing: float | None = None
    clip: tuple[float | None, float | None] | None = None
    log: bool = False
    missing: str = "error"


@dataclass(frozen=True)
class Surface(TermDescription):
    """A penalised tensor-product cubic spline of two columns, such as map coordinates.

    Parameters
    ----------
    col1, col2 : str or int
        The columns.
    n_basis : int, default=15
        The number of B-splines along each axis, from 4 to 70.
    smoothing : float or pair of float, optional
        The weights of the penalties along the two axes. By default they are chosen by REML.

    Examples
    --------
    The rate is 200 in the middle of the map, and falls to 100 far from there.

    >>> import numpy as np, pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.terms import Surface
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(-2, 2, (1000, 2)), columns=["east", "north"])
    >>> y = rng.poisson(100 + 100 * np.exp(-X["east"] ** 2 - X["north"] ** 2))
    >>> model = GLZRegressor(terms=[Surface("east", "north", n_basis=8)]).fit(X, y)
    >>> model.predict(pd.DataFrame({"east": [0, 1.5], "north": [0, 1.5]})).round(-1)
    array([200., 100.])
    """

    col1: str | int
    col2: str | int
    _: KW_ONLY
    n_basis: int = 15
    smoothing: float | Sequence[float] | None = None


@dataclass(frozen=True)
class Interaction(TermDescription):
    """The products of two terms' columns: R's ``a:b``. List the main effects beside it.

    Parameters
    ----------
    a, b : str, int, Numeric, Factor, Bins or Spline
        A plain name stands for the model's own term of that column, if it has one.
    penalty : float, default=1
        This term's multiple of ``alpha``, unless it is shrunk.
    shrink : bool, default=False
        Make it a table of the two columns that is shrunk to their main effects by REML. A number is
        cut into 24 bands, or into those of a `Steps` or `Bins` that is given here, and neighbouring
        bands are shrunk to each other.
    variance : float, optional
        With ``shrink``, roughly the variance of a cell's effect. By default it is chosen by REML.
    n_basis : int, optional
        With ``shrink``, the maximum number of coefficients, up to 2,000. The table's finest
        details, and those with least exposure, are left out. By default 250, or 2,000 for two
        factors.

    Examples
    --------
    Diesel doubles the rate in area a, and triples it in area b.

    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.terms import Interaction
    >>> X = pd.DataFrame({"area": list("aabb"), "fuel": ["petrol", "diesel"] * 2})
    >>> model = GLZRegressor(terms=["area", "fuel", Interaction("area", "fuel")])
    >>> model.fit(X, [10, 20, 15, 45]).predict(X).round(3)
    array([10., 20., 15., 45.])
    """

    a: Any
    b: Any
    _: KW_ONLY
    penalty: float = 1.0
    shrink: bool = False
    variance: float | None = None
    n_basis: int | None = None


@dataclass(frozen=True)
class Credibility(TermDescription):
    """A random effect: each level is shrunk to the portfolio, the more the less data it has.

    It suits a factor of many levels, such as postcodes or makes of car. A level that the fit never
    met is priced at its parent, or at the portfolio, whatever ``handle_unknown`` says.

    Parameters
    ----------
    col : str or int
        The column, of any type.
    within : str or int, optional
        A column of parents, such as districts: each level is then shrunk to its parent. The parents
        get a random effect too, unless they are listed as a `Credibility` or a `Factor`.
    variance : float, optional
        The variance of the levels' effects, on the scale of the linear predictor. By default it is
        chosen by REML.
    missing : {"error", "level"}, default="error"
        Whether missing values are refused or form a level of their own.

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.terms import Credibility
    >>> X, y = pd.DataFrame({"town": list("aabbcc")}), [8, 12, 18, 22, 28, 32]
    >>> model = GLZRegressor("normal", terms=[Credibility("town")]).fit(X, y)
    >>> round(model.variances_["town"], 3)
    96.0
    >>> model.predict(pd.DataFrame({"town": ["a", "new"]})).round(3)
    array([10.4, 20. ])
    """

    col: str | int
    within: str | int | None = None
    variance: float | None = None
    _: KW_ONLY
    missing: str = "error"


@dataclass(frozen=True)
class Steps(TermDescription):
    """A number or an ordered factor in fine bands, each shrunk to its neighbours by REML.

    Its effect is a sum of parts with a variance each, so the data choose between a straight line
    ("slope"), a smooth curve ("bend"), jumps ("step"), single bands that stand out ("spike"), and
    nothing at all. It can jump where a spline would swing.

    Parameters
    ----------
    col : str or int
        The column. Each level of an ordered factor is a band.
    max_bands : int, default=100
        The most bands of a number, up to 1,000. If it has more values than this, the bands have
        about equal exposure; otherwise each value is a band.
    variance : dict, optional
        The variances of any of those parts, and of "missing". The others are chosen by REML.
    base : optional
        A value in the band whose relativity is 1; by default the median.
    clip : (low, high), optional
        A value below ``low`` counts as ``low``, and one above ``high`` as ``high``. Either may be
        None.
    log : bool, default=False
        Make the straight line one in the natural logarithm. Bands stay in the column's units.
    missing : {"error", "level"}, default="error"
        Whether missing values are refused or get a relativity of their own, which is shrunk too.
    unknown : {"error", "base"}, optional
        Takes the place of the estimator's ``handle_unknown`` for a new level and, with
        ``missing="level"``, for a missing value that the fit never met.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.terms import Steps
    >>> X = pd.DataFrame({"age": np.arange(18, 80), "years": 10_000})
    >>> claims = np.where(X.age < 25, 2000, 1000)
    >>> model = GLZRegressor(terms=[Steps("age")], exposure_column="years").fit(X, claims)
    >>> model.predict_rate(pd.DataFrame({"age": [22, 28, 60]})).round(2)
    array([0.2, 0.1, 0.1])
    """

    col: str | int
    max_bands: int = 100
    _: KW_ONLY
    variance: Mapping[str, float] | None = None
    base: Any = None
    clip: tuple[float | None, float | None] | None = None
    log: bool = False
    missing: str = "error"
    unknown: str | None = None
