"""Choose a distribution and a variance power for claim amounts, and price a layer with it.

It uses the Australian claims if SKGLZ_DATA names their folder, and simulated ones otherwise.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

from skglz import GLZRegressor
from skglz.datasets import make_portfolio
from skglz.inference import compare_models

if "SKGLZ_DATA" in os.environ:
    policies = pd.read_csv(Path(os.environ["SKGLZ_DATA"]) / "ausprivauto0405.csv.gz")
    terms, source = ["VehAge", "Gender", "DrivAge", "VehValue"], "Australian private motor"
else:
    book = make_portfolio(60_000, power=1.25)
    policies, terms, source = book.policies, book.features, "simulated"
claims = policies[policies["ClaimNb"] > 0]
amount = claims["ClaimAmount"]
print(f"{len(claims):,} policies with claims: {source}\n")

# The exposure of a severity model is the number of claims.
model = GLZRegressor(terms=terms, exposure_column="ClaimNb")
grid = {
    "distribution": ["gamma", "inverse_gaussian", "lognormal"],
    "power": [1, 2, 3, "mle"],
}
search = GridSearchCV(model, grid, cv=KFold(3, shuffle=True, random_state=0)).fit(claims, amount)
scores = (
    pd.DataFrame(search.cv_results_["params"])
    .astype(str)
    .assign(score=search.cv_results_["mean_test_score"])
)
print("Held-out log-likelihood per policy (higher is better)")
print(scores.pivot(index="distribution", columns="power", values="score").round(4))
print(f"\nChosen: {search.best_params_}\n\n{search.best_estimator_.summary()}\n")

fits = {
    name: clone(model).set_params(distribution=name, power="mle").fit(claims, amount)
    for name in grid["distribution"]
}
print(compare_models(fits).round(1).to_string(), "\n")

attachment, limit = 5_000, 20_000
single = claims[claims["ClaimNb"] == 1]
print(f"The layer of {limit:,} in excess of {attachment:,}, per claim")
for name, fit in {**fits, "chosen": search.best_estimator_}.items():
    print(f"{name:>18}{fit.predict_distribution(single).layer(attachment, limit).mean():>8.1f}")
print(f"{'observed':>18}{np.clip(single['ClaimAmount'] - attachment, 0, limit).mean():>8.1f}")
