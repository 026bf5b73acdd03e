"""Price a motor portfolio: choose the variance power, and let the tariff build itself.

It uses the French policies if SKGLZ_DATA names their folder, and a simulated book otherwise.
"""

import os

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, KFold

from skglz import AutoGLZRegressor, GLZRegressor
from skglz.datasets import fetch_french_motor, make_portfolio
from skglz.pricing import aggregate_claims, rating_table

if "SKGLZ_DATA" in os.environ:
    data, source = fetch_french_motor(), "French motor"
    data.policies["Exposure"] = data.policies["Exposure"].clip(upper=1)
else:
    data, source = make_portfolio(100_000), "simulated (set SKGLZ_DATA for the French data)"
policies = aggregate_claims(
    data.policies, data.claims, on="IDpol", amount="ClaimAmount", cap=100_000
)
print(f"{len(policies):,} policies with {policies['claim_count'].sum():,} claims: {source}\n")
X = policies[data.policies.columns].drop(columns=["ClaimNb", "ClaimAmount"])
y = policies["claim_amount"]

# A plain GLM is enough to choose the power. The dispersion is left at "auto": the likelihood's then
# serves the score, and Pearson's the standard errors.
search = GridSearchCV(
    GLZRegressor("tweedie", exposure_column="Exposure"),
    {"power": [1.3, 1.4, 1.5, 1.6, 1.7]},
    cv=KFold(3, shuffle=True, random_state=0),
    refit=False,
).fit(X.drop(columns="IDpol"), y)

scores = pd.DataFrame(search.cv_results_["params"]).assign(
    score=search.cv_results_["mean_test_score"]
)
print("Held-out log-likelihood per policy (higher is better)")
print(scores.round(4).to_string(index=False))
print(f"\nChosen: {search.best_params_}\n")

model = AutoGLZRegressor("tweedie", exposure_column="Exposure", **search.best_params_).fit(X, y)
selection = model.selection_
shown = selection["taken"] | (selection["term"] != "Interaction")
print(selection[shown].round(1).to_string(index=False), end="\n\n")
print(model.summary())

print("\nThe rating tables, each in at most eight of its lines")
tables = rating_table(model)[["term", "level", "relativity", "lower", "upper", "exposure"]]
for _, table in tables.groupby("term", sort=False):
    lines = np.unique(np.linspace(0, len(table) - 1, 8).round().astype(int))
    print(table.iloc[lines].round(3).to_string(index=False), end="\n\n")

low, median, high = np.quantile(model.predict_rate(X), [0.05, 0.5, 0.95])
print(f"Yearly risk premium: median {median:,.0f}, and 90% between {low:,.0f} and {high:,.0f}")
