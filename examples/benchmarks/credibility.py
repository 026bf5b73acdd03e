"""Credibility on thin data, against the truth that was simulated.

    python examples/benchmarks/credibility.py [--seeds 20] [--rows 2000] [--only gamma ...]

The first table has a random effect under each distribution. Its estimates are means over the seeds,
as multiples of the truth. The rates' error is the root mean square error of their logarithms, as a
multiple of the error of the same model when it is given the true variance and dispersion.
The second table has `Steps` and a shrunk interaction on one row for each cell.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from skglz import GLZRegressor
from skglz.distributions import ZeroInflated
from skglz.terms import Credibility, Interaction, Steps

VARIANCE = 0.16


def poisson(rng, mean, weight, dispersion):
    return dispersion * rng.poisson(weight * mean / dispersion) / weight


def negative_binomial(rng, mean, weight, dispersion):
    intensity = rng.gamma(1 / dispersion, dispersion * mean)
    return rng.poisson(weight * intensity) / weight


def gamma(rng, mean, weight, dispersion):
    return rng.gamma(weight / dispersion, mean * dispersion / weight)


def lognormal(rng, mean, weight, dispersion):
    log_variance = np.log1p(dispersion / weight)
    return mean * rng.lognormal(-log_variance / 2, np.sqrt(log_variance))


def tweedie(rng, mean, weight, dispersion):
    """A Tweedie of power 1.5 is a Poisson number of exponential claims."""
    n_claims = rng.poisson(2 * weight * np.sqrt(mean) / dispersion)
    return rng.gamma(n_claims, dispersion * np.sqrt(mean) / 2) / weight


def excess_zeros(rng, mean, weight, share):
    return poisson(rng, mean, weight, 1.0) * (rng.random(len(mean)) > share)


class Case(NamedTuple):
    """How to draw rates about ``mean``. For excess zeros, ``dispersion`` is their share."""

    draw: Callable
    mean: float
    dispersion: float


CASES = {
    "poisson": Case(poisson, 1.0, 1.0),
    "negative_binomial": Case(negative_binomial, 2.0, 0.5),
    "gamma": Case(gamma, 1000.0, 0.5),
    "lognormal": Case(lognormal, 1000.0, 0.5),
    "tweedie": Case(tweedie, 100.0, 10.0),
    "overdispersed_poisson": Case(poisson, 5.0, 3.0),
    "excess_zeros": Case(excess_zeros, 3.0, 0.3),
}


def simulate(case, rows_per_level, uneven_weights, n_rows, seed):
    """A table with a level, a number and a weight; the drawn rates; and the true ones."""
    rng = np.random.default_rng(seed)
    if rows_per_level == "uneven":
        n_levels = n_rows // 5
        popularity = rng.lognormal(0, 1.2, n_levels)
        level = rng.choice(n_levels, n_rows, p=popularity / popularity.sum())
    else:
        n_levels = n_rows // rows_per_level
        level = np.arange(n_rows) % n_levels
    weight = rng.lognormal(-0.25, 0.7, n_rows) if uneven_weights else np.ones(n_rows)
    X = pd.DataFrame({"level": level, "x": rng.normal(size=n_rows), "weight": weight})
    effect = rng.normal(0, np.sqrt(VARIANCE), n_levels)
    mean = case.mean * np.exp(0.2 * X.x.to_numpy() + effect[level])
    return X, case.draw(rng, mean, weight, case.dispersion), mean


def estimator(name, knows_truth):
    """The model of a case, which may be given the true variance and dispersion."""
    truth = CASES[name].dispersion
    terms = ["x", Credibility("level", variance=VARIANCE if knows_truth else None)]
    options = {"terms": terms, "exposure_column": "weight"}
    if name == "excess_zeros":
        return GLZRegressor(ZeroInflated("poisson", truth if knows_truth else None), **options)
    return GLZRegressor(name, dispersion=truth if knows_truth else "auto", **options)


def squared_error(model, X, rates):
    return np.mean(np.square(np.log(model.predict_rate(X) / rates)))


def one_run(name, rows_per_level, uneven_weights, n_rows, seed):
    case = CASES[name]
    X, rates, mean = simulate(case, rows_per_level, uneven_weights, n_rows, seed)
    model = estimator(name, knows_truth=False).fit(X, rates * X.weight)
    oracle = estimator(name, knows_truth=True).fit(X, rates * X.weight)
    dispersion = model.dispersion_
    predictive = model.predictive_dispersion_
    if name == "excess_zeros":
        dispersion = predictive = model.shape_params_["zero"]
        mean = mean * (1 - case.dispersion)
    return {
        "variance": model.variances_["level"] / VARIANCE,
        "dispersion": dispersion / case.dispersion,
        "predictive": predictive / case.dispersion,
        "error": squared_error(model, X, mean),
        "oracle": squared_error(oracle, X, mean),
        "converged": model.converged_,
    }


def averaged(runs):
    """The means over the seeds, with the error of the rates as a multiple of the oracle's."""
    means = pd.DataFrame(runs).astype(float).mean()
    means["error"] = np.sqrt(means["error"] / means.pop("oracle"))
    return means


def random_effects(names, n_rows, n_seeds):
    results = {}
    for name, rows, uneven in itertools.product(names, (2, 10, "uneven"), (False, True)):
        runs = [one_run(name, rows, uneven, n_rows, seed) for seed in range(n_seeds)]
        results[name, rows, "uneven" if uneven else "equal"] = averaged(runs)
    return pd.DataFrame(results).T.rename_axis(["distribution", "rows", "weights"])


def tariff_cells(case, with_areas, seed):
    """One row for each age, or for each band of age and area, with uneven exposure."""
    rng = np.random.default_rng(seed)
    ages = np.arange(18, 89, 3 if with_areas else 1)
    cells = itertools.product(ages, "abcdef" if with_areas else "a")
    X = pd.DataFrame(cells, columns=["age", "area"])
    age = X.age.to_numpy()
    X["weight"] = 60 * np.exp(-0.5 * ((age - 45) / 15) ** 2) * rng.lognormal(0, 0.3, len(X))
    effect = 0.8 * np.exp(-(age - 18) / 6) + 0.3 * ((age - 50) / 30) ** 2
    effect += 0.4 * (age < 30) * X.area.isin(["b", "c"]).to_numpy()
    mean = case.mean * np.exp(effect)
    return X, case.draw(rng, mean, X.weight.to_numpy(), case.dispersion), mean


def one_table(name, with_areas, seed):
    case = CASES[name]
    X, rates, mean = tariff_cells(case, with_areas, seed)
    terms = [Steps("age")]
    if with_areas:
        terms += ["area", Interaction("age", "area", shrink=True)]
    model = GLZRegressor(name, terms=terms, exposure_column="weight")
    oracle = GLZRegressor(name, terms=terms, exposure_column="weight", dispersion=case.dispersion)
    return {
        "error": squared_error(model.fit(X, rates * X.weight), X, mean),
        "oracle": squared_error(oracle.fit(X, rates * X.weight), X, mean),
        "dispersion": model.dispersion_ / case.dispersion,
        "converged": model.converged_,
    }


def one_row_for_each_cell(names, n_seeds):
    results = {}
    scaled = [x for x in ("gamma", "lognormal", "tweedie", "overdispersed_poisson") if x in names]
    for name, with_areas in itertools.product(scaled, (False, True)):
        runs = [one_table(name, with_areas, seed) for seed in range(n_seeds)]
        results[name, "age by area" if with_areas else "age"] = averaged(runs)
    return pd.DataFrame(results).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # The column "converged" says what they would.
    print(random_effects(options.only, options.rows, options.seeds).round(2).to_string())
    print()
    print(one_row_for_each_cell(options.only, options.seeds).round(2).to_string())
