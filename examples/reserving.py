"""A quarter-end reserve: from a cumulative triangle to a model, cash flows and percentiles."""

import pandas as pd
from sklearn.model_selection import GridSearchCV

from skglz import ReserveRegressor
from skglz.datasets import load_taylor_ashe
from skglz.reserving import DiagonalSplit, to_cells, to_triangle

pd.options.display.float_format = "{:,.0f}".format

# A triangle as it is usually kept: cumulative, accident years down and months across.
paid = load_taylor_ashe().cumsum(axis=1)
paid.index, paid.columns = range(2016, 2026), range(12, 132, 12)
X, y = to_cells(paid, cumulative=True)

chain_ladder = ReserveRegressor().fit(X, y)
print("The chain ladder, with its errors", chain_ladder.reserves_.to_string(), sep="\n")

residuals = to_triangle(X, chain_ladder.residuals(X, y, kind="standardized"))
print("\nStandardised residuals")
print(residuals.to_string(float_format="{:.1f}".format, na_rep=""))

# Which model would have predicted each of the last three calendar years best?
grid = {
    "distribution": ["overdispersed_poisson", "gamma"],
    "origin": [None, dict.fromkeys(range(2017, 2026), "later years")],
    "lag": [None, dict.fromkeys([24, 36, 48], "early") | dict.fromkeys(range(72, 132, 12), "late")],
}
search = GridSearchCV(ReserveRegressor(), grid, cv=DiagonalSplit(3)).fit(X, y)
model = search.best_estimator_
print(f"\nThe best of {len(search.cv_results_['params'])} models", model.summary(), sep="\n\n")

print("\nExpected payments by calendar year", model.cash_flows_.to_string(), sep="\n")
draws = model.simulate(10_000, random_state=0)
print("\nPercentiles of the run-off")
for level in (0.5, 0.75, 0.95, 0.995):
    print(f"{level:6.1%} {draws['total'].quantile(level):14,.0f}")
