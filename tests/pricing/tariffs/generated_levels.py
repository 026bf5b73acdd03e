"""Generated factors, columns of every type, and the rule of docs/lookup.md written once more."""

import datetime as dt
import random
import re
import warnings
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd

from skglz import GLZRegressor
from skglz.pricing import Tariff
from skglz.terms import Factor

NEW_YEAR = dt.datetime(2024, 1, 1)
MOMENTS = [NEW_YEAR, dt.datetime(2024, 2, 1), dt.datetime(2024, 1, 1, 9, 30, 0, 250000)]
#: The values in a column of each type.
COLUMNS = {
    "whole": [0, 1, 2, 4, 75, -3, 1067, 2**53 + 1],
    "double": [0.0, 1.0, 2.0, 0.5, 0.1, 1 / 3, 1e-5, -2.5, 1067.0, 2.0**53, 1e22],
    "float32": [np.float32(x) for x in (1, 2, 0.5, 0.1, 1 / 3, 1e-5, 1e22)],
    "decimal": [Decimal(x) for x in ("1.00", "0.50", "0.10", "75.00", f"{2**53 + 1}.00")],
    "boolean": [True, False],
    "date": [dt.date(2024, 1, 1), dt.date(2024, 2, 1), dt.date(2024, 1, 2)],
    "timestamp": MOMENTS,
    "zoned": [x.replace(tzinfo=dt.timezone(dt.timedelta(hours=2))) for x in MOMENTS[::2]],
    "text": [
        *("1", "01", "1.0", "2A", "2a", "0.5", "0.50", "1e-05", "01067", "unknown", "True", "true"),
        *("ab", "ab  ", " ab", "a*", "a%", "a_", "a?", "a.", "~", "NaN", "é", "É"),
        *("2024-01-01", "2024-02-01T00:00:00", "01/02/2024"),
    ],
}
SQL_TYPES = {
    "whole": "BIGINT",
    "double": "DOUBLE PRECISION",
    "float32": "REAL",
    "decimal": "DECIMAL(20, 2)",
    "boolean": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
    "zoned": "TIMESTAMPTZ",
    "text": "TEXT",
}
#: The types from which each generated factor draws its levels.
FACTORS = [
    ("whole", "double"),
    ("text",),
    ("boolean",),
    ("date",),
    ("timestamp", "zoned"),
    ("whole", "decimal", "double", "text", "date"),
]
#: One seed for each kind of factor. Those from 6 on give a factor with a level for missing values.
SEEDS = (0, 7, 8, 3, 10, 5)


def meaning(value):
    """What the rule takes a value for. It shares no code with the package."""
    if isinstance(value, str):
        if re.fullmatch(r"0|-?[1-9]\d*", value):
            return int(value)
        if value in ("0.5", "1e-05"):
            return float(value)
        if value == "True":
            return 1
        return dt.datetime.fromisoformat(value) if value.startswith("2024-") else value
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if type(value) is dt.date:
        return dt.datetime.combine(value, dt.time())
    return value


def level_of(value, levels):
    """The position of the level that the rule gives a value, or None."""
    meanings = list(map(meaning, levels))
    if isinstance(value, np.float32):
        numbers = (np.float32(x) if isinstance(x, int | float) else None for x in meanings)
        matches = [i for i, number in enumerate(numbers) if number == value]
        return matches[0] if len(matches) == 1 else None
    return meanings.index(meaning(value)) if meaning(value) in meanings else None


@cache
def generated(seed):
    """Levels, and a model in which their rates are 2, 3 and so on. Any other level's is 1."""
    pool = [value for kind in FACTORS[seed % len(FACTORS)] for value in COLUMNS[kind]]
    drawn = random.Random(seed).sample(pool, max(2, 2 * len(pool) // 3))
    levels = list({meaning(value): value for value in drawn}.values())
    has_missing = seed >= len(FACTORS)
    rows = pd.DataFrame({"z": pd.Series([*levels, *[None] * has_missing] * 2, dtype=object)})
    rates = np.tile(np.arange(2, 2 + len(rows) // 2), 2)
    term = Factor("z", missing="level" if has_missing else "error")
    model = GLZRegressor(terms=[term], handle_unknown="neutral", fit_intercept=False, tol=1e-12)
    with warnings.catch_warnings(action="ignore"):  # some levels look alike
        model.fit(rows, rates)
    return levels, has_missing, model


def expected(seed, values):
    """The rate of each value by the rule; NaN where it is refused."""
    levels, has_missing, _ = generated(seed)
    rates = []
    for value in values:
        if value is None:
            rates.append(2 + len(levels) if has_missing else np.nan)
        else:
            position = level_of(value, levels)
            rates.append(1 if position is None else 2 + position)
    return np.array(rates, dtype=float)


def tariff_of(seed):
    return Tariff.from_model(generated(seed)[2])


def values_but(*kinds):
    return [x for kind, values in COLUMNS.items() if kind not in kinds for x in values] + [None]
