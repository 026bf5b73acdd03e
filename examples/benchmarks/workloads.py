"""The data of the benchmarks. The real portfolios come from the folder that SKGLZ_DATA names."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from skglz.datasets import fetch_french_motor, make_portfolio


def read(name):
    return pd.read_csv(Path(os.environ["SKGLZ_DATA"]) / f"{name}.csv.gz")


def french(scale):
    """Seven factors and two numbers; the exposure, the claim counts and the claim amounts."""
    if scale is not None:
        book = make_portfolio(int(678_013 * scale))
        policies = book.policies
        return policies[book.features], policies.Exposure, policies.ClaimNb, policies.ClaimAmount
    data = fetch_french_motor()
    policies, claims = data.policies, data.claims
    X = policies[["Area", "VehBrand", "VehGas", "Region"]].assign(
        VehPower=policies.VehPower.clip(upper=12).astype("category"),
        VehAge=band(policies.VehAge, [0, 2, 5, 10, 15]),
        DrivAge=band(policies.DrivAge, [20, 25, 30, 40, 50, 60, 70]),
        BonusMalus=policies.BonusMalus.clip(upper=150).astype(float),
        LogDensity=np.log(policies.Density),
    )
    totals = claims.ClaimAmount.clip(upper=100_000).groupby(claims.IDpol).sum()
    amount = policies.IDpol.map(totals).fillna(0.0)
    return X, policies.Exposure.clip(upper=1), policies.ClaimNb.clip(upper=4), amount


def french_with_test_rows():
    """The policies as Wüthrich and Merz (2023) clean them, with their test rows marked."""
    data = fetch_french_motor()
    ids = data.policies.IDpol
    return data.policies.assign(
        ClaimNb=ids.map(data.claims.IDpol.value_counts()).fillna(0),
        Exposure=data.policies.Exposure.clip(upper=1),
        test=ids.isin(read("freMTPL2test").IDpol),
    ).query("ClaimNb <= 5")


def band(values, edges):
    return pd.Series(np.searchsorted(edges, values)).astype("category")


def belgian(scale):
    """The Belgian policies, or simulated ones under the same column names."""
    if scale is None:
        return read("beMTPL97")
    policies = make_portfolio(int(163_212 * scale), spatial=True).policies
    rng, n = np.random.default_rng(0), len(policies)
    names = {"IDpol": "id", "Exposure": "expo", "ClaimNb": "nclaims", "ClaimAmount": "amount"}
    names |= {"VehClass": "coverage", "Fuel": "fuel", "Area": "use", "Postcode": "postcode"}
    names |= {"DrivAge": "ageph", "VehAge": "agec", "Longitude": "long", "Latitude": "lat"}
    return policies.rename(columns=names).assign(
        sex=rng.choice(["female", "male"], n),
        bm=(policies.BonusMalus.clip(upper=110) - 50) // 10,
        power=rng.integers(30, 150, n),
    )


def dense(scale):
    """Gamma claims on 40 normal columns."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((int(500_000 * (scale or 1)), 40))
    return X, rng.gamma(2, np.exp(1 + X @ rng.normal(0, 0.1, 40)) / 2)


def postcodes(scale):
    """A million policies with a factor of 35,000 levels beside the usual columns."""
    book, rng = make_portfolio(int(1_000_000 * (scale or 1))), np.random.default_rng(1)
    policies, n_levels = book.policies, int(35_000 * (scale or 1))
    code = rng.integers(n_levels, size=len(policies))
    mean = 10 * book.truth.frequency * policies.Exposure * rng.lognormal(0, 0.3, n_levels)[code]
    X = policies[book.features].assign(Postcode=pd.Categorical(code))
    return X, policies.Exposure, rng.poisson(mean)


def portfolio(scale):
    """A million policies with the usual columns; the exposure and the claim counts."""
    book = make_portfolio(int(1_000_000 * (scale or 1)))
    return book.policies[book.features], book.policies.Exposure, book.policies.ClaimNb


def nested(scale):
    """A million policies of 30,000 postcodes in 300 districts, and 600 makes of car.

    After the exposure and the claim counts come the variances of the effects that were drawn.
    """
    rng = np.random.default_rng(0)
    n, n_districts, n_makes = (int(size * (scale or 1)) for size in (1_000_000, 300, 600))
    postcode, age = rng.integers(100 * n_districts, size=n), rng.uniform(18, 80, n)
    factors = {
        "postcode": (postcode, rng.normal(0, 0.2, 100 * n_districts)),
        "district": (postcode // 100, rng.normal(0, 0.3, n_districts)),
        "make": (rng.integers(n_makes, size=n), rng.normal(0, 0.15, n_makes)),
    }
    X, exposure, predictor = pd.DataFrame({"age": age}), rng.uniform(0.2, 1, n), -1.2 - 0.01 * age
    for name, (code, effect) in factors.items():
        X[name] = pd.Categorical.from_codes(code, range(len(effect)))
        predictor += effect[code]
    truth = {name: effect.var(ddof=1) for name, (_, effect) in factors.items()}
    return X, exposure, rng.poisson(exposure * np.exp(predictor)), truth


def monthly_triangle(scale):
    """The cells of a 120 by 120 triangle of over-dispersed Poisson payments."""
    rng, n = np.random.default_rng(0), 120 if scale is None else 24
    origin, lag = np.nonzero(np.add.outer(np.arange(n), np.arange(n)) < n)
    mean = 1e5 * rng.lognormal(0, 0.1, n)[origin] * (lag + 1) * np.exp(-lag / 20)
    return pd.DataFrame({"origin": origin, "lag": lag}), 500.0 * rng.poisson(mean / 500)


def layered_claims(share=None):
    """200,000 lognormal claims: the two thirds that pass a deductible, a tenth at their limit."""
    rng, n = np.random.default_rng(0), int(200_000 * (share or 1))
    area, age = rng.integers(10, size=2 * n), rng.uniform(18, 80, 2 * n)
    y = rng.lognormal(7.3 + 0.05 * area - 0.01 * age, 1.2)
    X = pd.DataFrame({"area": pd.Categorical(area), "age": age})
    X["deductible"] = rng.choice([250.0, 500.0, 1500.0], 2 * n)
    X["limit"] = rng.choice([5000.0, 10_000.0], 2 * n)
    seen = np.flatnonzero(y > X.deductible)[:n]
    return X.iloc[seen], np.minimum(y, X.limit).iloc[seen]
