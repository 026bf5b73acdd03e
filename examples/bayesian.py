"""Bonus-malus relativities that must not fall: free, constrained, and as posterior means.

It uses the Belgian policies if SKGLZ_DATA names their folder, and simulated ones otherwise.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from skglz import BayesianGLZRegressor, GLZRegressor
from skglz.constraints import Monotone
from skglz.terms import Factor

if "SKGLZ_DATA" in os.environ:
    policies = pd.read_csv(Path(os.environ["SKGLZ_DATA"]) / "beMTPL97.csv.gz")
    print(f"{len(policies):,} Belgian motor policies\n")
else:
    rng, n = np.random.default_rng(0), 100_000
    policies = pd.DataFrame(
        {"bm": rng.geometric(0.2, n).clip(max=23) - 1, "expo": rng.uniform(0.5, 1, n)}
    )
    policies["fuel"] = rng.choice(["diesel", "gasoline"], n)
    policies["nclaims"] = rng.poisson(0.1 * policies["expo"] * np.exp(0.06 * policies["bm"]))
    print(f"{n:,} simulated policies\n")

common = {"terms": ["fuel", Factor("bm", base=0)], "exposure_column": "expo"}
models = {
    "free": GLZRegressor(**common),
    "constrained": GLZRegressor(constraints=[Monotone("bm")], **common),
    "posterior": BayesianGLZRegressor(constraints=[Monotone("bm")], random_state=0, **common),
}
tables = {
    name: model.fit(policies, policies["nclaims"]).coef_table() for name, model in models.items()
}
relativities = pd.DataFrame({name: table["coef"] for name, table in tables.items()})
print(
    np.exp(relativities.join(tables["posterior"][["hdi_lower", "hdi_upper"]]))
    .filter(like="bm", axis=0)
    .round(2)
)
print(
    "\nMaximum likelihood ties these levels:",
    *models["constrained"].active_constraints_,
    sep="\n  ",
)
print(
    f"The posterior keeps them apart, from {models['posterior'].effective_sample_size_:,.0f} "
    "effective draws."
)
