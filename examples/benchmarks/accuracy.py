"""Set AutoGLZRegressor beside LightGBM on held-out policies, and print a table.

    python examples/benchmarks/accuracy.py [--only WORD ...] [--simulate SCALE]

Everything runs on one thread, and times are CPU seconds. The Explainable Boosting Machine joins
in on the French and Belgian counts if the package interpret-core is installed.
"""

import argparse
import os
import resource
import sys
import time
import warnings
from importlib.util import find_spec

import lightgbm
import numpy as np
import pandas as pd
import workloads
from scipy.special import xlogy
from threadpoolctl import threadpool_limits

from skglz import AutoGLZRegressor, GLZRegressor
from skglz.datasets import make_portfolio

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--only", nargs="*", help="run the rows whose names hold these words")
parser.add_argument("--simulate", type=float, help="use simulated data, at this share of the size")
options = parser.parse_args()
if options.simulate is None and "SKGLZ_DATA" not in os.environ:
    options.simulate = 1.0

#: Each portfolio's file, rating columns, and columns of exposure, claim counts and amounts.
PORTFOLIOS = {
    "French": (
        None,
        "Area VehPower VehAge DrivAge BonusMalus VehBrand VehGas Density Region",
        "Exposure ClaimNb ClaimAmount",
    ),
    "Belgian": (
        "beMTPL97",
        "coverage ageph sex bm power agec fuel use fleet long lat",
        "expo nclaims amount",
    ),
    "Australian": (
        "ausprivauto0405",
        "VehValue VehAge VehBody Gender DrivAge",
        "Exposure ClaimNb ClaimAmount",
    ),
    "Norwegian": ("norauto", "Male Young DistLimit GeoRegion", "Expo NbClaim ClaimAmount"),
    "Swedish motorcycle": (
        "swmotorcycle",
        "OwnerAge Gender Area RiskClass VehAge BonusClass",
        "Exposure ClaimNb ClaimAmount",
    ),
}
POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}
N_FOLDS = 5 if options.simulate is None else 2


def portfolio(name):
    """The rating columns, the exposure, the counts, the amounts, and which rows are for testing."""
    file, columns, outcomes = PORTFOLIOS[name]
    if options.simulate is None:
        table = workloads.read(file) if file else workloads.french_with_test_rows()
        columns = columns.split()
    else:
        book = make_portfolio(int(100_000 * options.simulate), random_state=len(name))
        table, columns, outcomes = book.policies, book.features, "Exposure ClaimNb ClaimAmount"
    if "test" not in table:
        table["test"] = np.random.default_rng(0).random(len(table)) < 0.2
    table = table[table[outcomes.split()[0]] > 0]
    X = table[columns].apply(lambda x: x if x.dtype.kind in "if" else x.astype("category"))
    return X, *(table[column].to_numpy() for column in [*outcomes.split(), "test"])


def deviances(y, mean, exposure, power):
    """Each row's deviance, from its total and the prediction of that."""
    y, mean, p = y / exposure, mean / exposure, power
    if p == 1:
        return 2 * exposure * (xlogy(y, y / mean) - y + mean)
    if p == 2:
        return 2 * exposure * (y / mean - np.log(y / mean) - 1)
    loss = y ** (2 - p) / (1 - p) / (2 - p) - y * mean ** (1 - p) / (1 - p)
    return 2 * exposure * (loss + mean ** (2 - p) / (2 - p))


# Each fit returns the function that predicts a rate, and its CPU seconds.


def fit_skglz(model, X, y, exposure):
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Every y is 0")  # the plain GLM's thin levels
        model.fit(X, y, exposure=exposure)
    return model.predict_rate, time.process_time() - start


def fit_lightgbm(X, y, exposure):
    """The better of two sizes of tree on a tenth of the rows; the time is the quicker one's."""
    rate, stop = y.sum() / exposure.sum(), np.random.default_rng(1).random(len(y)) < 0.1
    common = {"objective": "poisson", "learning_rate": 0.05, "feature_fraction": 0.8}
    common |= {"num_threads": 1, "verbose": -1}
    fits = []
    for leaves, least in ((31, 1000), (8, 500)):
        start = time.process_time()
        learn, check = (
            lightgbm.Dataset(X[rows], y[rows], init_score=np.log(exposure[rows] * rate))
            for rows in (~stop, stop)
        )
        trees = lightgbm.train(
            common | {"num_leaves": leaves, "min_data_in_leaf": least},
            learn,
            10_000,
            valid_sets=[check],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        fits.append((trees, time.process_time() - start))
    trees, _ = min(fits, key=lambda fit: fit[0].best_score["valid_0"]["poisson"])
    return lambda X: rate * trees.predict(X, num_threads=1), min(seconds for _, seconds in fits)


def fit_ebm(X, y, exposure):
    from interpret.glassbox import ExplainableBoostingRegressor

    start = time.process_time()
    model = ExplainableBoostingRegressor(
        objective="poisson_deviance", interactions=10, outer_bags=2, n_jobs=1
    )
    return model.fit(X, y / exposure, exposure).predict, time.process_time() - start


def peak_gigabytes():
    """The most that this process has held, data and libraries included."""
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def held_out(fit, X, y, exposure, tests, power):
    """The deviances of the test rows, each from a fit to the other rows; and the fits' time."""
    out, total = [], 0.0
    for test in tests:
        predict, seconds = fit(X[~test], y[~test], exposure[~test])
        out.append(deviances(y[test], predict(X[test]) * exposure[test], exposure[test], power))
        total += seconds
    return np.concatenate(out), total


def folds(n):
    return list(np.random.default_rng(2).integers(N_FOLDS, size=n) == np.arange(N_FOLDS)[:, None])


def show(name, own, peer, other):
    """A row of mean deviances, with the paired difference and its standard error."""
    change, error = np.mean(own - other), np.std(own - other) / np.sqrt(len(own))
    cells = f"{own.mean():.3f} | {peer} {other.mean():.3f} | {change:+.3f} ± {error:.3f}"
    print(f"| {name} | {cells} |", flush=True)


def counts(name, country, by_folds=True):
    """100 times the deviance per policy: of all rows by folds, or else of the test rows."""
    X, exposure, y, _, test = portfolio(country)
    rows = X, y, exposure, folds(len(y)) if by_folds else [test], 1
    own, seconds = held_out(lambda *data: fit_skglz(AutoGLZRegressor(), *data), *rows)
    memory = peak_gigabytes()
    boosted, others = held_out(fit_lightgbm, *rows)
    show(name, 100 * own, "LightGBM", 100 * boosted)
    if not by_folds and find_spec("interpret"):
        show(name, 100 * own, "EBM", 100 * held_out(fit_ebm, *rows)[0])
    if country == "French":
        times = f"{seconds:.1f} s | LightGBM {others:.1f} s | {seconds / others:.2f} times"
        print(f"| French time | {times} |")
        print(f"| French peak memory | {memory:.2f} GB | | |")


def amounts(name, country, distribution):
    """The deviance with four columns of noise added, where one rate for all has 100."""
    X, exposure, count, y, _ = portfolio(country)
    rng, n = np.random.default_rng(3), len(y)
    X = X.assign(noise1=rng.normal(size=n), noise2=rng.integers(20, size=n))
    X = X.assign(**{f"noise{k}": pd.Categorical(rng.integers(k, size=n)) for k in (5, 50)})
    if distribution == "gamma":
        X, exposure, y = X[y > 0], count[y > 0], y[y > 0]
    rows = X, y, exposure, folds(len(y)), POWERS[distribution]
    own, flat, plain = (
        held_out(lambda *data, model=model: fit_skglz(model, *data), *rows)[0]
        for model in (
            AutoGLZRegressor(distribution),
            GLZRegressor(distribution, terms=[]),
            GLZRegressor(distribution, handle_unknown="base"),
        )
    )
    peer, best = ("one rate", flat) if flat.sum() < plain.sum() else ("plain GLM", plain)
    show(name, 100 * own / flat.mean(), peer, 100 * best / flat.mean())


ROWS = {
    "French counts": (counts, "French", False),
    "Belgian counts": (counts, "Belgian", False),
    **{f"{country} counts": (counts, country) for country in list(PORTFOLIOS)[2:]},
    **{
        f"{country} {kind}": (amounts, country, distribution)
        for country in ("Belgian", "Australian")
        for kind, distribution in (("severities", "gamma"), ("Tweedie amounts", "tweedie"))
    },
}

if options.simulate is not None:
    print("The data are simulated. Set SKGLZ_DATA for the real ones.\n")
print("| held-out deviance | AutoGLZRegressor | peer | difference |")
print("| --- | --- | --- | --- |")
with threadpool_limits(1):
    for name, (run, *arguments) in ROWS.items():
        if not options.only or any(word.lower() in name.lower() for word in options.only):
            run(name, *arguments)
