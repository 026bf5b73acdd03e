"""`Tariff`, the public class. It checks arguments, and leaves the work to its content, a `Plan`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skglz._data._partitions import by_row
from skglz._data._values import kind_of
from skglz._estimators._base.unwrap import Rater
from skglz._io.numerals import MARKS
from skglz._messages import check_choice, check_number, warn
from skglz._pickling import pickled_by_public_name
from skglz._typing import Array, Table, Vector
from skglz.pricing._tables.contrasts import BASE, weighted_rows
from skglz.pricing._tariff import pickles
from skglz.pricing._tariff.edits import operations as edits
from skglz.pricing._tariff.edits.operations import Terms, check_positive
from skglz.pricing._tariff.edits.simplify import simplify
from skglz.pricing._tariff.formats import files, sql
from skglz.pricing._tariff.formats.typed.frames import draft_of_tables, frame_of
from skglz.pricing._tariff.from_model import on_top_of, plan_of
from skglz.pricing._tariff.keys import Risks
from skglz.pricing._tariff.plan import OFFSET, Edit, Plan


@pickled_by_public_name
class Tariff(Rater[Plan]):
    """A base rate and rating tables, which price policies without the model that they came from.

    A policy's rate is the base rate times one relativity from each table.

    Make one with `from_model`, `from_tables` or `read`. It never changes: an edit returns a new
    tariff, which lists it in ``edits``, with the ``note`` that any edit takes. Scorers, exhibits
    and plots of predictions take a tariff in place of a model.

    A column can have several tables. In an edit its name means its whole effect, the product of
    all tables that read it. A table's name means that table alone, and the table that is named as
    its column, such as "age", is then called "age (1)".

    Examples
    --------
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import Tariff
    >>> X = pd.DataFrame({"area": list("aaabbb")})
    >>> tariff = Tariff.from_model(GLZRegressor().fit(X, [1, 2, 3, 2, 4, 6]))
    >>> selected = tariff.with_relativities("area", {"b": 1.5}).balance(X, 18)
    >>> selected.tables["area"][["relativity", "indicated"]].round(2).reset_index()
      level  relativity  indicated
    0     a         1.0        1.0
    1     b         1.5        2.0
    >>> selected.predict(X).round(2).tolist()
    [2.4, 2.4, 2.4, 3.6, 3.6, 3.6]
    """

    def __init__(self, plan: Plan) -> None:
        if not isinstance(plan, Plan):
            raise TypeError(
                "Make a tariff with Tariff.from_model(model), Tariff.from_tables(base_rate, "
                "tables) or Tariff.read(path)."
            )
        super().__init__(plan)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": pickles.to_plain(self._model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state["_model"]
        vars(self).update(state)
        # Pickles of skglz 0.1.0 hold the plan as an object.
        is_object = isinstance(stored, Plan)
        self._model = pickles.renewed(stored) if is_object else pickles.from_plain(stored)

    @classmethod
    def from_model(
        cls,
        model: BaseEstimator,
        X: Table = None,
        *,
        level: float = 0.95,
        max_error: float = 0.001,
        offset: Tariff | None = None,
        sample_weight: Vector = None,
        exposure: Vector = None,
    ) -> Tariff:
        """The tariff that prices as a multiplicative model does.

        Parameters
        ----------
        model : fitted regression of skglz with the log link, or a search that found one
            Also a frequency-severity model or a minimum-bias plan.
        X : table, optional
            Rows whose exposure the tables show, in place of the training data's. Smooths are
            tabulated at their values too, if these are at most 4,096.
        level : float, default=0.95
            The confidence level of the intervals of the indicated relativities.
        max_error : float, default=0.001
            The largest share by which interpolation between a smooth's points may move a rate.
        offset : Tariff, optional
            The tariff whose `offset` the model was fitted with. Its tables join the model's.
        sample_weight, exposure : array of shape (n_samples,), optional
            The weights and exposures of the rows of X, as for ``fit``.
        """
        if offset is not None and not isinstance(offset, Tariff):
            raise TypeError(f"offset must be a Tariff; got {type(offset).__name__}.")
        if isinstance(model, Tariff):
            plan = model._model  # noqa: SLF001
        else:
            plan = plan_of(model, X, level, max_error, sample_weight, exposure)
        return cls(plan if offset is None else on_top_of(plan, offset._model))  # noqa: SLF001

    @classmethod
    def from_tables(
        cls,
        base_rate: float,
        tables: Mapping[Any, Mapping[Any, Any] | pd.Series | pd.DataFrame],
        *,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        kinds: Mapping[Any, str] | None = None,
        decimal: str | None = None,
    ) -> Tariff:
        """Make a tariff from a base rate and tables of relativities.

        Levels and bands are read and checked as those of a typed file are.

        Parameters
        ----------
        base_rate : float
        tables : dict
            A table under the name of each column of X, such as "Area", or of each pair of columns,
            such as "Age:Area" or ("Age", "Area"). A table is a dict or a Series of relativities by
            level, or a DataFrame with a column "relativity", as those of `tables` have. A two-way
            table has pairs for levels, or is a dict of dicts, or a DataFrame with the levels of
            one column down and those of the other across.
        exposure_column, offset_column : str, optional
            The columns of X that hold these. Without the first, `predict` gives rates.
        kinds : dict, optional
            How to read the levels of some tables, in place of what they look like: "text" for
            names, "code" for numbers, "bins" for bands, or "spline" for points to interpolate
            between. A two-way table has two, as in "bins:text".
        decimal : {".", ","}, optional
            The decimal mark of numbers that are text, where they do not show it.

        Examples
        --------
        >>> import pandas as pd
        >>> from skglz.pricing import Tariff
        >>> tables = {"Area": {"A": 0.9, "(other)": 1}, "Age": {"<25": 1.6, "25+": 1}}
        >>> tariff = Tariff.from_tables(250, tables)
        >>> tariff.predict(pd.DataFrame({"Area": ["A", "B"], "Age": [20, 40]})).round(2).tolist()
        [360.0, 250.0]
        """
        if decimal is not None:
            check_choice("decimal", decimal, MARKS)
        draft = draft_of_tables(check_positive("base_rate", base_rate), tables, kinds)
        draft.decimal = decimal
        return cls(files.with_columns(draft.plan(), exposure_column, offset_column))

    @classmethod
    def read(
        cls,
        path: files.PathLike,
        *,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        base_rate: float | None = None,
        sheet: str | int | None = None,
        separator: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Tariff:
        """Open a file of `write` or of `export_rating_tables`, or a table that someone typed.

        A typed table, in a CSV file or a workbook, has the columns factor, level and relativity,
        or a column's name and relativity. The base rate stands beside the words "base rate". Every
        filled cell is used, or is named in a warning. Whatever is unclear is refused with its sheet
        and row. For other layouts there is `from_tables`.

        Parameters
        ----------
        path : str or path
        exposure_column, offset_column : str, optional
            Only files of `write` name these. Without the first, `predict` gives rates.
        base_rate : float, optional
            The base rate to use in place of the file's.
        sheet : str or int, optional
            The one sheet of typed tables to read; by default all that are visible.
        separator, encoding, decimal : str, optional
            How typed text is written, if the file does not show it; such as ";", "cp1252" and ",".
        """
        plan = files.read(
            path, exposure_column, offset_column, base_rate, sheet, separator, encoding, decimal
        )
        return cls(plan)

    def write(self, path: files.PathLike) -> None:
        """Write a ".xlsx", ".csv" or ".json" file, which every later release can `read`.

        The workbook is for people, and has a calculator. If writing fails, a file that is already
        there stays as it was.
        """
        files.write(self._model, path)

    def to_sql(
        self,
        table: str,
        dialect: str = "sqlite",
        *,
        schema: str | None = None,
        rate_column: str = "rate",
    ) -> str:
        """A SELECT of a table's columns and `predict_rate`, which is NULL where that would refuse.

        Parameters
        ----------
        table : str
            The name of a table or view, which is quoted as it is.
        dialect : {"sqlite", "duckdb", "postgresql"}, default="sqlite"
        schema : str, optional
        rate_column : str, default="rate"
        """
        return sql.to_sql(self._model, table, dialect, schema, rate_column)

    # What it holds

    @property
    def base_rate(self) -> float:
        """The rate of a risk whose relativities are all 1."""
        return self._model.base_rate

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A copy of each term's table, indexed by ``level`` and perhaps ``level_2``.

        ``relativity`` is what is charged. ``indicated`` is what it was before any edit, with its
        interval from ``lower`` to ``upper`` and its ``exposure``. A point of a curve has the
        exposure of the values that are nearest to it.
        """
        return {table.name: frame_of(table) for table in self._model.tables}

    @property
    def edits(self) -> pd.DataFrame:
        """Every edit in its order: ``action``, ``term``, ``detail`` and ``note``."""
        return pd.DataFrame(list(self._model.edits), columns=list(Edit._fields), dtype=object)

    @property
    def indicated(self) -> Tariff:
        """The tariff of the indicated base rate and relativities, in this tariff's bands."""
        plan = self._model
        tables = tuple(replace(table, relativity=table.indicated) for table in plan.tables)
        return Tariff(replace(plan, base_rate=plan.indicated_base_rate, tables=tables, edits=()))

    @property
    def n_lines(self) -> int:
        """The number of relativities in all tables."""
        return self._model.n_lines

    @property
    def interpolation_error(self) -> float:
        """The largest share by which a rate between tabulated points missed the model's."""
        return self._model.error

    def __repr__(self) -> str:
        plan = self._model
        sizes = {"table": len(plan.tables), "line": plan.n_lines, "edit": len(plan.edits)}
        counts = [f"1 {noun}" if size == 1 else f"{size:,} {noun}s" for noun, size in sizes.items()]
        return f"<Tariff: base rate {plan.base_rate:.6g}, {', '.join(counts)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tariff) and self._model.same_as(other._model)

    def __hash__(self) -> int:
        return hash((self.base_rate, self.n_lines))

    # Prices

    def predict(self, X: Table, exposure: Vector = None, offset: Vector = None) -> Array:
        """Each row's rate times its exposure, with the arguments of a model's ``predict``."""
        return by_row(self._model.predict, X, exposure=exposure, offset=offset)

    def predict_rate(self, X: Table, offset: Vector = None) -> Array:
        """The price of one unit of exposure, with any offset."""
        return by_row(self._model.predict_rate, X, offset=offset)

    def offset(self, X: Table) -> Array:
        """The logarithm of each row's rate: the offset of a model of what this tariff misses."""
        return np.log(self.predict_rate(X))

    def explain(self, X: Table, offset: Vector = None) -> pd.DataFrame:
        """The factors of each row's rate: "(base)", each term's relativity and any "(offset)"."""
        plan = self._model
        frame = plan.inputs.frame(X)
        risks = Risks(frame)
        columns = {BASE: np.full(frame.n_rows, plan.base_rate)}
        columns |= {table.name: table.relativities(risks) for table in plan.tables}
        offsets = plan.inputs.read(frame, "offset", offset)
        if offsets is not None:
            columns[OFFSET] = np.exp(offsets)
        return pd.DataFrame(columns, frame.index)

    # Edits

    def with_relativities(
        self,
        term: Hashable,
        relativities: Mapping[Hashable, float] | float,
        *,
        add: bool = False,
        note: str = "",
    ) -> Tariff:
        """Select relativities, such as ``with_relativities("Area", {"A": 0.9})``.

        Parameters
        ----------
        term : str
            A column, whose whole effect is set, or the name of a table.
        relativities : dict or Series, or a number for a term with one relativity per unit
            A line is named by its label, a band also by a value in it, and a cell by a pair. On a
            curve, name any value, or a stretch such as "[18, 22]". The edit also holds between
            consecutive whole numbers, and between points that have no exposure between them.
        add : bool, default=False
            Add the levels that a one-way table lacks, also "(other)" and "(missing)", and points
            beyond the ends of a curve.
        """
        return Tariff(edits.with_relativities(self._model, term, relativities, add, str(note)))

    def with_base_rate(self, base_rate: float, *, note: str = "") -> Tariff:
        """Select the base rate."""
        rate = check_positive("The base rate", base_rate)
        return Tariff(edits.with_base_rate(self._model, rate, "set", "", str(note)))

    def rebase(self, term: Hashable, level: object, *, note: str = "") -> Tariff:
        """Give this level of a column or table the relativity 1, without changing any rate."""
        return Tariff(edits.rebase(self._model, term, level, str(note)))

    def cap(
        self,
        low: float | None = None,
        high: float | None = None,
        *,
        terms: Terms = None,
        note: str = "",
    ) -> Tariff:
        """Hold the effects of these columns or tables between ``low`` and ``high``.

        The cap of a column holds for the product of its tables, with its interactions. Without
        ``terms`` every column is capped. A number with a relativity per unit is clipped where it
        reaches the cap.
        """
        return Tariff(edits.cap(self._model, low, high, terms, str(note)))

    def round(self, decimals: int = 2, *, terms: Terms = None, note: str = "") -> Tariff:
        """Round the relativities of these columns or tables, or of every table. Halves go up.

        The one-way tables of a column that is named are first multiplied into one. A relativity
        that is raised to a power keeps three more decimals. The base rate stays as it is.
        """
        return Tariff(edits.rounded(self._model, decimals, terms, str(note)))

    def balance(
        self,
        X: Table,
        total: float,
        *,
        exposure: Vector = None,
        offset: Vector = None,
        note: str = "",
    ) -> Tariff:
        """Move the base rate so that ``predict(X)`` adds up to ``total``.

        A tariff without an exposure column needs each row's ``exposure``, unless it comes from a
        model that had none.
        """
        plan = self._model
        total = check_positive("total", total)
        plan.inputs.require("balance", exposure=exposure, offset=offset)
        current_total = float(self.predict(X, exposure, offset).sum())
        if not 0 < current_total < np.inf:
            raise ValueError(
                f"The premiums of X add up to {current_total:g}. Pass rows with exposure."
            )
        if exposure is None:
            self._warn_if_exposure_is_unknown("balance")
        rate = plan.base_rate * total / current_total
        detail = f", for a total of {total:,.10g}"
        return Tariff(edits.with_base_rate(plan, rate, "balance", detail, str(note)))

    def _warn_if_exposure_is_unknown(self, method: str) -> None:
        """Warn that rows count equally, if nobody said whether risks have an exposure."""
        inputs = self._model.inputs
        if not self._model.exposure_is_known and inputs.exposure_column is None:
            warn(
                f"The tariff names no exposure column, so {method} counted each row of X as one "
                "unit of exposure. Pass exposure= with a number for each row (ones, if that is "
                "right), or give exposure_column= to Tariff.read or Tariff.from_tables."
            )

    def simplify(
        self,
        X: Table,
        tolerance: float = 0.01,
        *,
        sample_weight: Vector = None,
        exposure: Vector = None,
        note: str = "",
    ) -> Tariff:
        """Remove lines, while moving X's rates by at most the share ``tolerance`` on average.

        The average is weighted by exposure.

        Neighbouring bands merge, curves lose points, the levels of a long factor join its line
        "(other)", and tables that hardly matter go. The base rate keeps X's total, before any
        offset. Relativities that were imposed in the model or set by hand stay as they are.
        """
        check_number("tolerance", tolerance, 0, 1)
        if X is None:
            raise TypeError("simplify needs the rows X, whose rates it is to keep.")
        frame, weight = weighted_rows(self, X, sample_weight, exposure)
        # Equal weights only blur the tolerance, so warn only if X may hold an exposure.
        unread = [column for column in frame.columns if column not in self._model.columns]
        may_hold_exposure = any(kind_of(frame.column(column)) == "number" for column in unread)
        if exposure is None and sample_weight is None and may_hold_exposure:
            self._warn_if_exposure_is_unknown("simplify")
        return Tariff(simplify(self._model, Risks(frame), weight, tolerance, str(note)))
