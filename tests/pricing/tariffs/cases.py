"""A portfolio, and a model of it with each kind of term and option."""

from functools import cache

import numpy as np
import pandas as pd

from skglz import FrequencySeverityRegressor, GLZRegressor, MinimumBiasRegressor
from skglz.pricing import Tariff
from skglz.terms import Bins, Credibility, Factor, Interaction, Numeric, Spline, Steps, Surface

ODD = ["=1+1", "<b>", "01", "1", "a*", "-5", "'q", "#N/A", "NA", "Liège", 'a,"b"\nc', " pad ", ""]
ODD += ["(other)", "(missing)", '"q"', "back\\", "x'); DROP TABLE p; --", "TRUE", "_x0041_", "?"]


def simulate(n=1200):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "area": rng.choice(list("abc"), n, p=[0.25, 0.6, 0.15]),
            "use": rng.choice(["home", "work", None], n),
            "o\"d'd": rng.choice(ODD, n),
            "age": rng.integers(18, 60, n),
            "size": np.where(rng.random(n) < 0.1, np.nan, rng.integers(1, 90, n) / 10),
            "year": rng.integers(2020, 2024, n),
            "sum": rng.integers(1, 50, n) * 1e6,
            "zip": rng.integers(1000, 1080, n),
            "fleet": rng.random(n) < 0.3,
            "east": rng.integers(0, 8, n) / 3,
            "north": rng.integers(0, 8, n) / 8,
            "shift": rng.normal(0, 0.1, n),
            "years": rng.uniform(0.5, 2, n),
        }
    )
    X["district"] = X.zip // 20
    risk = 0.3 * (X.area == "c") + np.sin(X.age / 9) / 3 + 0.2 * (X.year - 2021)
    risk += np.sin(X.east) * X.north / 2 + np.sin(X.zip) / 4 + 0.3 * X.fleet * (X.age < 30)
    count = rng.poisson(2 * X.years * np.exp(risk))
    return X, count, rng.gamma(2 * count, 50 + X.age + 20 * (X.area == "a"))


X, COUNT, AMOUNT = simulate()
USE, SIZE = Factor("use", missing="level"), Bins("size", [2, 5.5, 20], missing="level")
AGE, LOGGED = Spline("age", n_basis=6), Numeric("size", clip=(1, 8), log=True, missing="level")
OPTIONS = {
    "plain": {"terms": ["area", USE, "o\"d'd", SIZE, "age", "sum", "fleet", Factor("year")]},
    "options": {
        "terms": [
            Factor("area", groups={"ac": ["a", "c"]}, unknown="base", missing="level"),
            Bins("age", [25, 40], fixed={20: 1.3}),
            LOGGED,
            Interaction("area", "size"),
        ],
        "offset_column": "shift",
    },
    "smooth": {
        "terms": [
            AGE,
            Spline("size", n_basis=5, clip=(0.5, 8), log=True, missing="level"),
            Surface("east", "north", n_basis=4),
        ]
    },
    "crossed": {
        "terms": ["area", "year", AGE, Interaction("age", "area"), Interaction("year", "age")]
    },
    "two splines": {"terms": [Interaction(AGE, Spline("size", n_basis=4, missing="level"))]},
    "no main effects": {"terms": [Interaction("area", SIZE), Interaction("east", "north")]},
    "shrunk": {
        "terms": [
            Steps("age"),
            "fleet",
            Credibility("zip", within="district"),
            Interaction("age", "fleet", shrink=True),
            Interaction("zip", "fleet", shrink=True, n_basis=20, variance=0.01),
        ]
    },
    "penalised": {
        "terms": ["area", USE, SIZE, Interaction("area", "use")],
        "alpha": 0.01,
        "handle_unknown": "neutral",
    },
    "base alone": {"terms": []},
}
NAMES = [*OPTIONS, "compound", "minimum bias"]


@cache
def model(name):
    if name == "minimum bias":
        own = MinimumBiasRegressor(exposure_column="years", handle_unknown="base")
        return own.fit(X[["area", "year", "years"]], COUNT)
    if name == "compound":
        terms = [Factor("area", "a"), Bins("age", [30]), AGE]
        severity = GLZRegressor("gamma", terms=terms, offset_column="shift")
        own = FrequencySeverityRegressor(
            severity=severity, terms=["area", AGE, USE], exposure_column="years"
        )
        return own.fit(X, AMOUNT, claim_count=COUNT)
    return GLZRegressor(exposure_column="years", **OPTIONS[name]).fit(X, COUNT)


@cache
def tariff(name):
    return Tariff.from_model(model(name), max_error=0.01)  # coarse, so that files are small


def between(n=4000):
    """Rows between and beyond the values that the smooths were fitted to."""
    rng = np.random.default_rng(1)
    rows = X.sample(n, replace=True, random_state=0).reset_index(drop=True)
    ranges = {"age": (15, 65), "east": (-0.2, 2.5), "north": (-0.1, 1), "size": (0.05, 10)}
    moved = {column: rng.uniform(*ends, n) for column, ends in ranges.items()}
    return rows.assign(**moved).assign(size=lambda new: new["size"].mask(rows["size"].isna()))


def typed(folder, text, name="typed.csv", **options):
    """The tariff of these lines of factor, level and relativity, with a base rate of 100."""
    head = "factor;level;relativity\nbase rate;;100\n"
    (folder / name).write_text(head + text, encoding="utf-8")
    return Tariff.read(folder / name, **options)
