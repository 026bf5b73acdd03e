"""The lines of a simplified AutoGLZRegressor tariff against its deviance on the French test rows.

    python examples/benchmarks/simplify.py [--model FILE] [--picture FILE] [--simulate SCALE]

The data are cleaned and split as by Wüthrich and Merz (2023). --model keeps the fit for a next run.
"""

import argparse
import os
from pathlib import Path

import workloads

import skglz
from skglz.datasets import make_portfolio
from skglz.pricing import Tariff

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--model", type=Path, help="a JSON file that holds the fit")
parser.add_argument("--picture", type=Path, help="draw the curve to this file")
parser.add_argument("--simulate", type=float, help="use simulated data, at this share of the size")
options = parser.parse_args()

if options.simulate is None and "SKGLZ_DATA" in os.environ:
    policies = workloads.french_with_test_rows()
    columns = "Area VehPower VehAge DrivAge BonusMalus VehBrand VehGas Density Region"
    features, test = columns.split(), policies.test
else:
    print("The data are simulated. Set SKGLZ_DATA for the real ones.\n")
    book = make_portfolio(int(100_000 * (options.simulate or 1)))
    policies, features, test = book.policies, book.features, book.policies.index % 10 == 0
X, y = policies[[*features, "Exposure"]], policies.ClaimNb

if options.model and options.model.exists():
    model = skglz.load(options.model)
else:
    model = skglz.AutoGLZRegressor(exposure_column="Exposure").fit(X[~test], y[~test])
    if options.model:
        skglz.save(model, options.model)

whole, curve = Tariff.from_model(model), {}
print("| tolerance | tables | lines | 100 × test deviance per policy |\n| --- | --- | --- | --- |")
for tolerance in (0, 0.005, 0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2):
    tariff = whole.simplify(X[~test], tolerance) if tolerance else whole
    per_year = -skglz.metrics.poisson_deviance_scorer(tariff, X[test], y[test])
    curve[tolerance] = tariff.n_lines, 100 * per_year * X.Exposure[test].mean()
    name = f"{100 * tolerance:g}%" if tolerance else "as fitted"
    print(f"| {name} | {len(tariff.tables)} | {tariff.n_lines:,} | {curve[tolerance][1]:.3f} |")

if options.picture:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(5.6, 3.4), layout="constrained")
    ax.semilogx(*zip(*curve.values(), strict=True), "o-", markersize=4)
    for tolerance, point in curve.items():
        name = f"{100 * tolerance:g}%" if tolerance else "fitted"
        ax.annotate(name, point, (2, 5), textcoords="offset points", fontsize=8)
    ax.set(xlabel="lines in all tables", ylabel="100 × test deviance per policy")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.margins(0.08)
    figure.savefig(options.picture, dpi=90)
