"""Time skglz beside its peers, from data frame to standard errors, and print a table of ratios.

    python examples/benchmarks/run.py [--only WORD ...] [--repeats N] [--simulate SCALE]

Each time is the best of several runs at the better of one and two threads. Where two libraries fit
the same model, the run stops unless both reach the same deviance.
"""

import argparse
import os
import platform
import time
import tracemalloc
import warnings
from contextlib import suppress
from functools import cache
from importlib.metadata import version

import numpy as np
import pandas as pd
import statsmodels.api as sm
import workloads
from glum import GeneralizedLinearRegressor
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_poisson_deviance, mean_tweedie_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from skglz import BayesianGLZRegressor, GLZRegressor, ReserveRegressor
from skglz.constraints import Monotone
from skglz.terms import Factor, Spline, Surface

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--only", nargs="*", help="run the benchmarks whose names hold these words")
parser.add_argument("--repeats", type=int, default=5, help="runs at each number of threads")
parser.add_argument("--simulate", type=float, help="use simulated data, at this share of the size")
options = parser.parse_args()
if options.simulate is None and "SKGLZ_DATA" not in os.environ:
    options.simulate = 1.0
french, belgian = (
    cache(lambda f=f: f(options.simulate)) for f in (workloads.french, workloads.belgian)
)


def timed(fit, repeats=None):
    """The least time of a fit, and the model that it returns."""
    best = np.inf
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            for _ in range(min(repeats or options.repeats, options.repeats)):
                start = time.perf_counter()
                model = fit()
                best = min(best, time.perf_counter() - start)
    return best, model


def peak(fit):
    """The most megabytes that a fit allocates."""
    tracemalloc.start()
    fit()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def ours(X, y, weight=None, **parameters):
    def fit():
        model = GLZRegressor(**parameters).fit(X, y, weight)
        model.coef_table()
        return model

    return fit


def glum(X, y, weight, power, alpha=0):
    def fit():
        family = "poisson" if power == 1 else f"tweedie ({power})"
        model = GeneralizedLinearRegressor(family=family, alpha=alpha, drop_first=not alpha)
        model.fit(X, y, sample_weight=weight)
        with suppress(np.linalg.LinAlgError):  # it ignores a penalty, so its matrix is singular
            model.std_errors(X, y, sample_weight=weight, robust=False, expected_information=True)
        return model

    return fit


def scikit_learn(X, y, weight, power):
    """It has no standard errors, so its time is that of the fit alone."""
    model = TweedieRegressor(power=power, alpha=0, link="log", solver="newton-cholesky", tol=1e-6)
    if isinstance(X, np.ndarray):
        return lambda: model.fit(X, y)
    factors = OneHotEncoder(drop="first"), make_column_selector(dtype_include="category")
    steps = make_pipeline(make_column_transformer(factors, remainder=StandardScaler()), model)
    return lambda: steps.fit(X, y, tweedieregressor__sample_weight=weight)


def report(name, seconds, result, target=""):
    print(f"| {name} | {seconds:.3g} s | {result} | {target} |", flush=True)


def race(name, fit, peers, X, y, weight, power):
    """Time skglz and each peer, given as its name, its fit and the target."""
    seconds, model = timed(fit)
    deviance = mean_tweedie_deviance(y, model.predict(X), sample_weight=weight, power=power)
    for peer, other_fit, target in peers:
        other_seconds, other = timed(other_fit)
        reached = mean_tweedie_deviance(y, other.predict(X), sample_weight=weight, power=power)
        if not np.isclose(deviance, reached, rtol=1e-6, atol=0):
            raise SystemExit(f"{name}: skglz reaches the deviance {deviance}, but {peer} {reached}")
        ratio = f"{other_seconds / seconds:.1f} × the speed of {peer} ({other_seconds:.3g} s)"
        report(f"{name}, deviance {deviance:.10f}", seconds, ratio, target)


def relative(name, fit, other_fit, unit, target):
    (seconds, model), (other_seconds, _) = timed(fit), timed(other_fit)
    name = name.format(model=model)
    report(
        name,
        seconds,
        f"{seconds / other_seconds:.1f} × the time of {unit} ({other_seconds:.3g} s)",
        target,
    )


def french_poisson():
    X, e, count, _ = french()
    data = X, count / e, e
    peers = [("glum", glum(*data, 1), "6 ×"), ("scikit-learn", scikit_learn(*data, 1), "")]
    race("French Poisson", ours(*data), peers, *data, 1)


def french_tweedie():
    X, e, _, amount = french()
    data = X, amount / e, e
    peers = [("glum", glum(*data, 1.5), "4 ×"), ("scikit-learn", scikit_learn(*data, 1.5), "")]
    race("French Tweedie 1.5", ours(*data, distribution="tweedie"), peers, *data, 1.5)


def french_power():
    X, e, _, amount = french()
    fit, name = (
        ours(X, amount / e, e, distribution="tweedie", power="mle"),
        "French Tweedie, power {model.power_:.4f} estimated",
    )
    relative(name, fit, glum(X, amount / e, e, 1.5), "glum at a fixed power", "at most 2 ×")


def wide():
    data = belgian()
    factors = data[["coverage", "sex", "fuel", "use", "postcode", "bm", "ageph"]].astype("category")
    X = factors.assign(power=data.power.astype(float), agec=data.agec.astype(float))
    data = X, data.nclaims / data.expo, data.expo
    race("Wide", ours(*data, alpha=1e-4), [("glum", glum(*data, 1, 1e-4), "3 ×")], *data, 1)


def dense():
    X, y = workloads.dense(options.simulate)
    peers = [("scikit-learn", scikit_learn(X, y, None, 2), "above 1 ×")]
    race("Dense", ours(X, y, distribution="gamma"), peers, X, y, None, 2)


def text_columns():
    X, e, count, _ = french()
    text = X.astype(dict.fromkeys(X.select_dtypes("category"), str))
    relative(
        "Text columns", ours(text, count / e, e), ours(X, count / e, e), "categories", "at most 2 ×"
    )


def tenfold():
    X, e, count, _ = french()
    small = X, count / e, e
    large = [pd.concat([part] * 10, ignore_index=True) for part in small]
    relative("Ten times the rows", ours(*large), ours(*small), "French Poisson", "at most 12 ×")
    once, tenfold = peak(ours(*small)), peak(ours(*large))
    print(f"| Peak memory beyond the input, French | | {once:.0f} MB | under 100 MB |")
    print(f"| The same, ten times the rows | | {tenfold / once:.1f} × that | at most 10 × |")


def negative_binomial():
    X, e, count, _ = french()
    fit = ours(X, count / e, e, distribution="negative_binomial")
    relative("French negative binomial", fit, ours(X, count / e, e), "Poisson", "at most 5 ×")


def free_power_gamma():
    claims = belgian().query("nclaims > 0")
    X = claims[["coverage", "sex", "fuel", "use", "ageph", "bm", "power", "agec"]]
    data = X, claims.amount / claims.nclaims, claims.nclaims
    fits = (ours(*data, distribution="gamma", power=power) for power in ("mle", 2))
    relative("Belgian gamma, free power", *fits, "the ordinary gamma", "at most 10 ×")


def layered_lognormal():
    X, y = workloads.layered_claims(options.simulate)
    plain = {"distribution": "lognormal", "terms": list(X.columns.drop(["deductible", "limit"]))}
    fit = ours(X, y, **plain, deductible_column="deductible", limit_column="limit")
    name = f"Truncated and censored lognormal of {len(y):,} claims"
    relative(name, fit, ours(X, y, **plain), "the plain one", "at most 5 ×")


def smooths():
    data = belgian()
    train, test = data[data.id % 5 != 0], data[data.id % 5 == 0]
    terms = ["coverage", "fuel", *map(Spline, ("ageph", "bm", "power")), Surface("long", "lat")]
    seconds, model = timed(ours(train, train.nclaims, terms=terms, exposure_column="expo"))
    deviance = mean_poisson_deviance(test.nclaims, model.predict(test))
    report(
        "Belgian splines and surface",
        seconds,
        f"held-out deviance {deviance:.6f}",
        "2 s; mgcv reaches 0.537064",
    )


def posterior():
    data, terms = belgian(), ["coverage", "fuel", "ageph", Factor("bm")]
    model = BayesianGLZRegressor(
        terms=terms, exposure_column="expo", constraints=[Monotone("bm")], random_state=0
    )
    seconds, _ = timed(lambda: model.fit(data, data.nclaims), repeats=1)
    result = f"{model.effective_sample_size_:,.0f} effective draws"
    report("Belgian posterior, monotone bonus-malus", seconds, result, "1,000 in a minute")


def large_factor():
    X, e, count = workloads.postcodes(options.simulate)
    seconds, model = timed(ours(X, count / e, e), repeats=2)
    name = f"{len(X):,} rows, {len(model.coef_):,} coefficients"
    report(name, seconds, f"peak memory {peak(ours(X, count / e, e)):.0f} MB", "seconds")


def triangle():
    X, y = workloads.monthly_triangle(options.simulate if options.simulate != 1 else None)
    seconds, model = timed(lambda: ReserveRegressor().fit(X, y))

    def peer():
        design = sm.add_constant(pd.get_dummies(X.astype("category"), drop_first=True, dtype=float))
        return sm.GLM(y, design, sm.families.Poisson()).fit(scale="X2")

    other_seconds, other = timed(peer, repeats=2)
    if not np.isclose(model.deviance_, other.deviance, rtol=1e-6):
        raise SystemExit(f"Triangle: deviance {model.deviance_}, but statsmodels {other.deviance}")
    result = f"{other_seconds / seconds:.1f} × the speed of statsmodels ({other_seconds:.3g} s)"
    report(
        f"Monthly triangle of {len(y):,} cells, with reserve errors", seconds, result, "above 1 ×"
    )


BENCHMARKS = [
    french_poisson,
    french_tweedie,
    french_power,
    wide,
    dense,
    text_columns,
    tenfold,
    negative_binomial,
    free_power_gamma,
    layered_lognormal,
    smooths,
    posterior,
    large_factor,
    triangle,
]

warnings.filterwarnings("ignore", "Every y is 0")  # postcodes without a claim
warnings.filterwarnings("ignore", module="glum")  # of its standard errors under a penalty
warnings.filterwarnings("ignore", "The counts vary no more")  # simulated counts are Poisson
libraries = ", ".join(f"{n} {version(n)}" for n in ("numpy", "glum", "scikit-learn", "statsmodels"))
print("Simulated data" if options.simulate else "Real data", f"on {os.cpu_count()} cores;", end=" ")
print(f"Python {platform.python_version()}, {libraries}\n")
print("| workload | skglz | result | target |\n| --- | --- | --- | --- |")
for benchmark in BENCHMARKS:
    if not options.only or any(word in benchmark.__name__ for word in options.only):
        benchmark()
