"""Rating by area with a bivariate spline of the coordinates: Renshaw's application.

    python examples/geographic.py [folder for the map]

It uses the Belgian motor data (beMTPL97.csv.gz of CASdatasets) if the folder that SKGLZ_DATA names
has it, and a simulated portfolio otherwise.
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd
from sklearn.metrics import mean_poisson_deviance

from skglz import GLZRegressor
from skglz.datasets import make_portfolio
from skglz.metrics import gini_scorer
from skglz.plots import plot_surface
from skglz.pricing import rating_table
from skglz.terms import Spline, Surface


def main(folder=None):
    path = Path(os.environ.get("SKGLZ_DATA", "")) / "beMTPL97.csv.gz"
    if "SKGLZ_DATA" in os.environ and path.is_file():
        source, policies = "Belgian motor liability", pd.read_csv(path)
        key, exposure, claims = "id", "expo", "nclaims"
        factors, numbers, place = ["coverage", "fuel"], ["ageph", "bm", "power"], ["long", "lat"]
    else:
        source = "Simulated (SKGLZ_DATA names no folder with beMTPL97.csv.gz)"
        policies = make_portfolio(150_000, spatial=True).policies
        key, exposure, claims = "IDpol", "Exposure", "ClaimNb"
        factors, numbers = ["Area", "VehClass", "Fuel"], ["DrivAge", "VehAge", "BonusMalus"]
        place = ["Longitude", "Latitude"]
    train, test = policies[policies[key] % 5 != 0], policies[policies[key] % 5 == 0]
    print(f"{source}: {len(train):,} policies to fit, {len(test):,} held out.\n")

    splines = [Spline(column) for column in numbers]
    candidates = {
        "straight lines": factors + numbers + place,
        "splines, without the area": factors + splines,
        "splines and a surface": [*factors, *splines, Surface(*place)],
    }
    print(f"{'':26}{'deviance':>10}{'Gini':>8}{'parameters':>12}{'seconds':>9}")
    for name, terms in candidates.items():
        start = time.perf_counter()
        model = GLZRegressor(terms=terms, exposure_column=exposure).fit(train, train[claims])
        seconds = time.perf_counter() - start
        deviance = mean_poisson_deviance(test[claims], model.predict(test))
        gini = gini_scorer(model, test, test[claims])
        print(f"{name:26}{deviance:10.6f}{gini:8.3f}{model.n_parameters_:12.1f}{seconds:9.2f}")
    print("The deviance, a mean per policy, and the Gini index are those of the held-out policies.")

    area = rating_table(model).query("kind == 'surface'").sort_values("relativity")
    area = area.rename(columns={"value": place[0], "value_2": place[1]})
    print(f"\nThe cheapest and dearest of {len(area)} places, against the one with most exposure:")
    shown = area.iloc[[0, 1, -2, -1]][[*place, "relativity", "lower", "upper", "exposure"]]
    print(shown.round(2).to_string(index=False))

    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        ax = plot_surface(model)
        ax.set_title("Claim frequency by area")
        ax.figure.savefig(Path(folder) / "area.png", dpi=150)
        print(f"\nWrote {Path(folder) / 'area.png'}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
