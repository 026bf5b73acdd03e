"""Reference values, real data and small simulations that many tests share."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

REFERENCE = Path(__file__).parent / "reference"
R_FITS = json.loads((REFERENCE / "r_fits.json").read_text())
PAPERS = json.loads((REFERENCE / "papers.json").read_text())


@cache
def real_data(name):
    path = Path(os.environ.get("SKGLZ_DATA", "")) / f"{name.removesuffix('.csv.gz')}.csv.gz"
    if "SKGLZ_DATA" not in os.environ or not path.is_file():
        pytest.skip(f"needs {path.name} of CASdatasets in the folder that SKGLZ_DATA names")
    return pd.read_csv(path)


def r_case(place, name):
    """An R fit, and the arguments that ask for the same: X, y and the estimator's keywords."""
    from skglz.terms import Factor

    case = R_FITS[place][name]
    data = real_data(case["file"])
    data = data if case["rows"] == "all" else data.query(case["rows"])
    terms = [Factor(column, base=data[column].min()) for column in case["factors"]]
    options = {"terms": terms + case["numeric"], "exposure_column": case["exposure"]}
    return case, data, data[case["y"]], options


def in_r_order(column, reference):
    """A column of a coefficient table, in the order of R's names."""
    renamed = column.rename(lambda x: x.replace("[", "").replace("]", ""))
    return renamed.rename({"intercept": "(Intercept)"})[list(reference)].to_numpy()


def table(n=400, seed=0):
    """Two factors and a number, their design with the first levels as base, and a generator."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "area": rng.choice(list("abc"), n, p=[0.6, 0.25, 0.15]),
            "use": rng.choice(["private", "work"], n, p=[0.75, 0.25]),
            "value": rng.uniform(0, 2, n),
        }
    )
    columns = [np.ones(n), X.area == "b", X.area == "c", X.use == "work", X.value]
    return X, np.column_stack(columns).astype(float), rng


def tweedie_draws(rng, mean, dispersion, power, weight=1.0):
    """Averages over ``weight`` units, as a Poisson number of gamma claims."""
    counts = rng.poisson(weight * mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion * (power - 1) * mean ** (power - 1) / weight
    return rng.gamma(counts * (2 - power) / (power - 1), scale)
