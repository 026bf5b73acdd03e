"""The model, the tariff and three databases against the rule of docs/lookup.md.

The calculator is held to it in test_calculator.py.
"""

import datetime as dt
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skglz import GLZRegressor
from skglz.pricing import Tariff
from tests.pricing.tariffs.generated_levels import (
    COLUMNS,
    SEEDS,
    SQL_TYPES,
    expected,
    generated,
    tariff_of,
    values_but,
)


def frames(values):
    """The same column in pandas, as a category, in polars and in Arrow."""
    column = pa.array(values, pa.float32() if isinstance(values[0], np.float32) else None)
    table = pa.table({"z": column})
    in_pandas = table.to_pandas(integer_object_nulls=True)
    return in_pandas, in_pandas.astype("category"), pl.from_arrow(table), table


@pytest.mark.filterwarnings("ignore:.*[Cc]olumn 'z':UserWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_model_and_its_tariff_follow_the_rule(seed):
    _, has_missing, model = generated(seed)
    tariff = tariff_of(seed)
    for kind, column in COLUMNS.items():
        values = [*column, None] if has_missing else column
        rates = expected(seed, values)
        for rows in frames(values):
            assert_allclose(model.predict(rows), rates, rtol=1e-7, err_msg=kind)
            assert_allclose(tariff.predict(rows), rates, rtol=1e-7, err_msg=kind)


def in_typed_columns(ask, dialect, tariff, columns):
    """The rates of columns of values by their SQL types, one after the other, from one query."""
    cells = [(kind, x) for kind, values in columns.items() for x in values]
    given = pd.DataFrame([(kind, x if x is None else str(x)) for kind, x in cells], dtype=object)
    given = given.set_axis(["kind", "z"], axis=1).assign(n=range(len(cells)))
    queries = [
        f"SELECT * FROM (WITH policies AS MATERIALIZED (SELECT n, CAST(z AS {kind}) AS z "
        f"FROM cells WHERE kind = '{kind}') "
        f"SELECT n, rate FROM ({tariff.to_sql('policies', dialect)}) q) r"
        for kind in columns
    ]
    found = ask(given, "cells", " UNION ALL ".join(queries)).sort_values("n")
    assert found.n.tolist() == given.n.tolist()
    return found.rate.to_numpy(dtype=float, na_value=np.nan)


def in_sqlite_as_they_are(tariff, values):
    """SQLite keeps the type of each value, and has dates as text."""
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute("CREATE TABLE policies (n, z COLLATE NOCASE)")
        stored = (str(x) if isinstance(x, dt.date) else x for x in values)
        connection.executemany("INSERT INTO policies VALUES (?, ?)", enumerate(stored))
        found = connection.execute(tariff.to_sql("policies") + " ORDER BY n").fetchall()
    return np.array([rate for _, _, rate in found], dtype=float)


@pytest.mark.filterwarnings("ignore:.*[Cc]olumn 'z':UserWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_database_follows_the_rule(database, seed):
    if database[1] == "sqlite":
        values = values_but("float32", "decimal")
        found = in_sqlite_as_they_are(tariff_of(seed), values)
    else:
        columns = {SQL_TYPES[kind]: [*values, None] for kind, values in COLUMNS.items()}
        values = [value for column in columns.values() for value in column]
        found = in_typed_columns(*database, tariff_of(seed), columns)
    assert_allclose(found, expected(seed, values), rtol=1e-7)


@pytest.mark.parametrize("levels", [["ab", "abcd", "c"], ["ab  ", "abcd", "c   "]])
def test_a_level_may_have_the_padding_of_its_column_or_lack_it(database, levels):
    if database[1] != "postgresql":
        pytest.skip("only PostgreSQL pads text")
    rows = pd.DataFrame({"z": levels * 2})
    tariff = Tariff.from_model(GLZRegressor().fit(rows, [2, 3, 4] * 2))
    found = in_typed_columns(*database, tariff, {"CHAR(4)": ["ab", "abcd", "c", " c", "a"]})
    assert_allclose(found, [2, 3, 4, np.nan, np.nan])
