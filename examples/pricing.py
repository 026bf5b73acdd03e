"""Price a motor portfolio, choosing the variance power and the dispersion by cross-validation.

It uses the French policies if SKGLZ_DATA names their folder, and a simulated book otherwise.
"""

import os
import warnings

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, KFold

from skglz import GLZRegressor
from skglz.datasets import fetch_french_motor, make_portfolio
from skglz.pricing import aggregate_claims
from skglz.terms import Bins

if "SKGLZ_DATA" in os.environ:
    data, source = fetch_french_motor(), "French motor"
    data.policies["Exposure"] = data.policies["Exposure"].clip(upper=1)
    data.policies["LogDensity"] = np.log(data.policies["Density"])
    terms = [
        "Area",
        "VehBrand",
        "VehGas",
        "Region",
        Bins("VehPower", [4, 5, 6, 7, 9]),
        "LogDensity",
    ]
else:
    data, source = make_portfolio(100_000), "simulated (set SKGLZ_DATA for the French data)"
    terms = ["Area", "VehClass", "Fuel"]
terms += [
    Bins("DrivAge", [20, 25, 30, 40, 50, 60, 70]),
    Bins("VehAge", [0, 2, 5, 10, 15]),
    "BonusMalus",
]
policies = aggregate_claims(
    data.policies, data.claims, on="IDpol", amount="ClaimAmount", cap=100_000
)
print(f"{len(policies):,} policies with {policies['claim_count'].sum():,} claims: {source}\n")

# Rosenlund's eq. 8 is biased on policy-sized cells. It warns of that, and the search shows it.
warnings.filterwarnings("ignore", ".*too thin")
search = GridSearchCV(
    GLZRegressor("tweedie", terms=terms, exposure_column="Exposure"),
    {
        "power": [1.3, 1.5, 1.7],
        "dispersion": ["pearson", "deviance", "mle", "rosenlund", "rosenlund_fitted"],
    },
    cv=KFold(3, shuffle=True, random_state=0),
).fit(policies, policies["claim_amount"], sum_squares=policies["sum_squares"])

scores = pd.DataFrame(search.cv_results_["params"]).assign(
    score=search.cv_results_["mean_test_score"]
)
print("Held-out log-likelihood per policy (higher is better)")
print(scores.pivot(index="dispersion", columns="power", values="score").round(4))
print(f"\nChosen: {search.best_params_}\n")
print(search.best_estimator_.summary())

premium = search.best_estimator_.predict_rate(policies)
low, median, high = np.quantile(premium, [0.05, 0.5, 0.95])
print(f"\nYearly risk premium: median {median:,.0f}, and 90% between {low:,.0f} and {high:,.0f}")
