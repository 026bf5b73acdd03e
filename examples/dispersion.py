"""Test whether claim amounts have one dispersion, and model it where they do not.

It uses the Belgian claims if SKGLZ_DATA names their folder, and simulated ones otherwise.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from skglz import DoubleGLZRegressor, GLZRegressor, inference

if "SKGLZ_DATA" in os.environ:
    claims = pd.read_csv(Path(os.environ["SKGLZ_DATA"]) / "beMTPL97.csv.gz").query("nclaims == 1")
    print(f"{len(claims):,} Belgian motor claims\n")
else:
    rng, n = np.random.default_rng(0), 15_000
    claims = pd.DataFrame(
        {
            "coverage": rng.choice(["TPL", "TPL+", "TPL++"], n),
            "fuel": rng.choice(["diesel", "gasoline"], n),
        }
    )
    mean = claims["coverage"].map({"TPL": 1300, "TPL+": 1000, "TPL++": 1600})
    claims["amount"] = rng.wald(mean, mean / np.where(claims["coverage"] == "TPL", 3, 2))
    print(f"{n:,} simulated claims\n")
terms, amount = ["coverage", "fuel"], claims["amount"]

constant = GLZRegressor("inverse_gaussian", power=2, terms=terms).fit(claims, amount)
print("Koenker's test:", inference.heteroscedasticity_test(constant, claims, amount, ["coverage"]))
double = DoubleGLZRegressor("inverse_gaussian", power=2, terms=terms, dispersion_terms=["coverage"])
print("Likelihood ratio:", inference.likelihood_ratio_test(constant, double.fit(claims, amount)))
print(f"\n{double.summary()}\n")

risks = claims[terms].drop_duplicates().sort_values(terms, ignore_index=True)
tails = {
    name: fit.predict_distribution(risks).ppf(0.99)
    for name, fit in [("constant", constant), ("double", double)]
}
print("The 99th percentile of a claim, under either model")
print(
    risks.assign(dispersion=double.predict_dispersion(risks).round(2), **tails).round(
        dict.fromkeys(tails, 0)
    )
)

# The same fit from six cells: one more total, that of the reciprocals, loses nothing.
cells = (
    claims.assign(n=1, reciprocal=1 / amount)
    .groupby(terms, as_index=False)[["n", "amount", "reciprocal"]]
    .sum()
)
single = double.coef_
double.fit(cells, cells["amount"], exposure=cells["n"], sum_reciprocals=cells["reciprocal"])
print(
    f"\nFrom {len(cells)} cells with reciprocals, coefficients differ by "
    f"{np.abs(double.coef_ - single).max():.0e}"
)
efficiency = inference.aggregation_efficiency(double, cells, exposure=cells["n"])
print(f"Without them the efficiency would be {efficiency.per_coefficient:.0%} for each coefficient")
