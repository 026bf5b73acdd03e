"""Time skglz beside its peers, from data frame to standard errors, and print a table of ratios.

    python examples/benchmarks/run.py [--only WORD ...] [--repeats N] [--simulate SCALE]

Each time is the median of several runs, with their range, at the better of one and two threads.
Where two libraries fit the same model, the run stops unless both reach the same deviance.
"""

import argparse
import os
import platform
import resource
import sys
import time
import tracemalloc
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version

import numpy as np
import pandas as pd
import statsmodels.api as sm
import workloads
from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_poisson_deviance, mean_tweedie_deviance
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from skglz import BayesianGLZRegressor, GLZRegressor, GLZRegressorCV, ReserveRegressor
from skglz.constraints import Monotone
from skglz.pricing import Tariff
from skglz.terms import Credibility, Factor, Spline, Surface

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--only", nargs="*", help="run the benchmarks whose names hold these words")
parser.add_argument("--repeats", type=int, default=7, help="the most runs of a workload")
parser.add_argument("--simulate", type=float, help="use simulated data, at this share of the size")
options = parser.parse_args()
if options.simulate is None and "SKGLZ_DATA" not in os.environ:
    options.simulate = 1.0
french, belgian = (
    cache(lambda f=f: f(options.simulate)) for f in (workloads.french, workloads.belgian)
)


@dataclass
class Times:
    """The seconds of some runs."""

    runs: list[float]

    def __truediv__(self, other):
        return np.median(self.runs) / np.median(other.runs)

    def __str__(self):
        spread = f" ({min(self.runs):.3g} to {max(self.runs):.3g})" * (len(self.runs) > 1)
        return f"{np.median(self.runs):.3g} s{spread}"


def timed(*works, once=False):
    """For each piece of work, its times at the better of one and two threads, and its result.

    They take turns, so that a slow spell of the machine meets them all.
    """
    repeats = 1 if once else options.repeats
    runs, results = [{n: [] for n in (2, 1)[:repeats]} for _ in works], {}
    for turn in range(repeats):
        for i, work in enumerate(works):
            best, first = min(runs[i].items(), key=lambda item: item[1][:1])
            if is_long := turn > 0 and first[0] > 2:  # long runs vary less, and cost more
                runs[i] = {best: first}
            for n_threads, seconds in runs[i].items() if turn < 3 or not is_long else ():
                with threadpool_limits(n_threads):
                    start, results[i] = time.perf_counter(), work()
                    seconds.append(time.perf_counter() - start)
    return [(Times(min(own.values(), key=np.median)), results[i]) for i, own in enumerate(runs)]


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


def report(name, times, result):
    print(f"| {name} | {times} | {result} |", flush=True)


def race(name, fit, peers, X, y, weight, power):
    """Time skglz and each of the peers' fits, which are given by name."""
    (times, model), *others = timed(fit, *peers.values())
    deviance = mean_tweedie_deviance(y, model.predict(X), sample_weight=weight, power=power)
    for peer, (other_times, other) in zip(peers, others, strict=True):
        reached = mean_tweedie_deviance(y, other.predict(X), sample_weight=weight, power=power)
        if not np.isclose(deviance, reached, rtol=1e-6, atol=0):
            raise SystemExit(f"{name}: skglz reaches the deviance {deviance}, but {peer} {reached}")
        ratio = f"{other_times / times:.1f} × the speed of {peer}, {other_times}"
        report(f"{name}, deviance {deviance:.10f}", times, ratio)


def relative(name, work, other_work, unit):
    (times, model), (other_times, _) = timed(work, other_work)
    ratio = f"{times / other_times:.2g} × the time of {unit}, {other_times}"
    report(name.format(model=model), times, ratio)


def nested_factors():
    """It runs first, as the peak is that of the whole process so far."""
    X, e, count, truth = workloads.nested(options.simulate)
    terms = ["age", Credibility("postcode", within="district"), Credibility("make")]
    [(times, model)] = timed(ours(X, count / e, e, terms=terms), once=True)
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS counts bytes
    megabytes = most * (1 if sys.platform == "darwin" else 1024) / 1e6
    variances = (f"{model.variances_[column]:.4f} ({true:.4f})" for column, true in truth.items())
    levels = [f"{len(X[column].cat.categories):,}" for column in truth]
    report(
        f"{len(X):,} rows, " + "{} levels nested in {} and crossed with {}".format(*levels),
        times,
        f"the process peaks at {megabytes:.0f} MB; variances (true) {', '.join(variances)}",
    )


def french_poisson():
    X, e, count, _ = french()
    data = X, count / e, e
    peers = {"glum": glum(*data, 1), "scikit-learn": scikit_learn(*data, 1)}
    race("French Poisson", ours(*data), peers, *data, 1)


def french_tweedie():
    X, e, _, amount = french()
    data = X, amount / e, e
    peers = {"glum": glum(*data, 1.5), "scikit-learn": scikit_learn(*data, 1.5)}
    race("French Tweedie 1.5", ours(*data, distribution="tweedie"), peers, *data, 1.5)


def french_power():
    X, e, _, amount = french()
    fit = ours(X, amount / e, e, distribution="tweedie", power="mle")
    name = "French Tweedie, power {model.power_:.4f} estimated"
    relative(name, fit, glum(X, amount / e, e, 1.5), "glum at a fixed power")


def french_lasso():
    """glum gets the same folds, and the alphas that skglz chose to try."""
    X, e, count, _ = french()
    data, same = (X, count / e, e), {"l1_ratio": 1.0, "cv": KFold(3, shuffle=True, random_state=0)}
    model = GLZRegressorCV(alphas=20, **same)

    def peer():
        other = GeneralizedLinearRegressorCV(family="poisson", alphas=model.alphas_, **same)
        return other.fit(*data)

    name = "French lasso path, 20 alphas by 3 folds"
    race(name, lambda: model.fit(*data), {"glum": peer}, *data, 1)


def french_predictions():
    X, e, _, amount = french()
    fit = ours(X, amount / e, e, distribution="tweedie")
    model = fit()
    name = "Each French policy's 99.5% Tweedie quantile"
    relative(name, lambda: model.predict_distribution(X).ppf(0.995), fit, "the fit")
    name = "Each French policy's interval for the mean"
    relative(name, lambda: model.predict_interval(X), fit, "the fit")


def wide():
    data = belgian()
    factors = data[["coverage", "sex", "fuel", "use", "postcode", "bm", "ageph"]].astype("category")
    X = factors.assign(power=data.power.astype(float), agec=data.agec.astype(float))
    data = X, data.nclaims / data.expo, data.expo
    race("Wide", ours(*data, alpha=1e-4), {"glum": glum(*data, 1, 1e-4)}, *data, 1)


def dense():
    X, y = workloads.dense(options.simulate)
    peers = {"scikit-learn": scikit_learn(X, y, None, 2)}
    race("Dense", ours(X, y, distribution="gamma"), peers, X, y, None, 2)


def text_columns():
    X, e, count, _ = french()
    text = X.astype(dict.fromkeys(X.select_dtypes("category"), str))
    relative("Text columns", ours(text, count / e, e), ours(X, count / e, e), "categories")


def tenfold():
    X, e, count, _ = french()
    small = X, count / e, e
    large = [pd.concat([part] * 10, ignore_index=True) for part in small]
    relative("Ten times the rows", ours(*large), ours(*small), "French Poisson")
    once, tenfold = peak(ours(*small)), peak(ours(*large))
    report("Peak memory beyond the input, French", "", f"{once:.0f} MB")
    report("The same, ten times the rows", "", f"{tenfold / once:.1f} × that")


def negative_binomial():
    X, e, count, _ = french()
    fit = ours(X, count / e, e, distribution="negative_binomial")
    relative("French negative binomial", fit, ours(X, count / e, e), "Poisson")


def free_power_gamma():
    claims = belgian().query("nclaims > 0")
    X = claims[["coverage", "sex", "fuel", "use", "ageph", "bm", "power", "agec"]]
    data = X, claims.amount / claims.nclaims, claims.nclaims
    fits = (ours(*data, distribution="gamma", power=power) for power in ("mle", 2))
    relative("Belgian gamma, free power", *fits, "the ordinary gamma")


def layered_lognormal():
    X, y = workloads.layered_claims(options.simulate)
    plain = {"distribution": "lognormal", "terms": list(X.columns.drop(["deductible", "limit"]))}
    fit = ours(X, y, **plain, deductible_column="deductible", limit_column="limit")
    name = f"Truncated and censored lognormal of {len(y):,} claims"
    relative(name, fit, ours(X, y, **plain), "the plain one")


def smooths():
    data = belgian()
    train, test = data[data.id % 5 != 0], data[data.id % 5 == 0]
    terms = ["coverage", "fuel", *map(Spline, ("ageph", "bm", "power")), Surface("long", "lat")]
    [(times, model)] = timed(ours(train, train.nclaims, terms=terms, exposure_column="expo"))
    deviance = mean_poisson_deviance(test.nclaims, model.predict(test))
    report("Belgian splines and surface", times, f"held-out deviance {deviance:.6f}")


def credibility():
    data, plain = belgian(), ["coverage", "fuel", "bm", "ageph"]
    fits = (
        ours(data, data.nclaims, terms=terms, exposure_column="expo")
        for terms in ([*plain, Credibility("postcode")], plain)
    )
    relative("Belgian postcodes by credibility", *fits, "the Poisson without them")


def posterior():
    data, terms = belgian(), ["coverage", "fuel", "ageph", Factor("bm")]
    model = BayesianGLZRegressor(
        terms=terms, exposure_column="expo", constraints=[Monotone("bm")], random_state=0
    )
    [(times, _)] = timed(lambda: model.fit(data, data.nclaims), once=True)
    result = f"{model.effective_sample_size_:,.0f} effective draws"
    report("Belgian posterior, monotone bonus-malus", times, result)


def large_factor():
    X, e, count = workloads.postcodes(options.simulate)
    [(times, model)] = timed(ours(X, count / e, e))
    name = f"{len(X):,} rows, {len(model.coef_):,} coefficients"
    report(name, times, f"peak memory {peak(ours(X, count / e, e)):.0f} MB")


def tariff():
    X, e, count = workloads.portfolio(options.simulate)
    model = GLZRegressor().fit(X, count / e, e)
    tables = Tariff.from_model(model)
    if not np.allclose(tables.predict(X), model.predict(X), rtol=1e-9, atol=0):
        raise SystemExit("The tariff does not price as its model does.")
    name = f"{len(X):,} policies priced by a tariff"
    relative(name, lambda: tables.predict(X), lambda: model.predict(X), "its model")


def triangle():
    X, y = workloads.monthly_triangle(options.simulate if options.simulate != 1 else None)

    def peer():
        design = sm.add_constant(pd.get_dummies(X.astype("category"), drop_first=True, dtype=float))
        return sm.GLM(y, design, sm.families.Poisson()).fit(scale="X2")

    (times, model), (other_times, other) = timed(lambda: ReserveRegressor().fit(X, y), peer)
    if not np.isclose(model.deviance_, other.deviance, rtol=1e-6):
        raise SystemExit(f"Triangle: deviance {model.deviance_}, but statsmodels {other.deviance}")
    result = f"{other_times / times:.1f} × the speed of statsmodels, {other_times}"
    report(f"Monthly triangle of {len(y):,} cells, with reserve errors", times, result)


BENCHMARKS = [
    nested_factors,
    french_poisson,
    french_tweedie,
    french_power,
    french_lasso,
    french_predictions,
    wide,
    dense,
    text_columns,
    tenfold,
    negative_binomial,
    free_power_gamma,
    layered_lognormal,
    smooths,
    credibility,
    posterior,
    large_factor,
    tariff,
    triangle,
]

warnings.filterwarnings("ignore", "Every y is 0")  # postcodes without a claim
warnings.filterwarnings("ignore", module="glum")  # of its standard errors under a penalty
warnings.filterwarnings("ignore", "The counts vary no more")  # simulated counts are Poisson
libraries = ", ".join(f"{n} {version(n)}" for n in ("numpy", "glum", "scikit-learn", "statsmodels"))
print("Simulated data" if options.simulate else "Real data", f"on {os.cpu_count()} cores;", end=" ")
print(f"Python {platform.python_version()}, {libraries}\n")
print("| workload | skglz | result |\n| --- | --- | --- |")
for benchmark in BENCHMARKS:
    if not options.only or any(word in benchmark.__name__ for word in options.only):
        benchmark()
