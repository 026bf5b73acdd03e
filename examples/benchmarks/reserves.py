"""How often the ranges of the plain model, of Mack and of the drift held the known outcome.

It uses the Schedule P squares if SKGLZ_DATA names their folder, and simulated ones otherwise.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from skglz import ReserveRegressor
from skglz.reserving import mack, to_cells

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--years", type=int, nargs="+", default=[10], help="years known, up to 10")
parser.add_argument("--draws", type=int, default=10_000)
parser.add_argument("--squares", type=int, default=200, help="the most squares to use")
options = parser.parse_args()


def real_squares(path):
    for _, rows in pd.read_csv(path).groupby(["line", "company"]):
        yield rows.pivot(index="origin", columns="lag", values="paid").to_numpy(float)


def simulated_squares():
    """Cumulative payments whose calendar years wander, and whose settlement changes its speed."""
    rng, (origin, lag) = np.random.default_rng(0), np.indices((10, 10))
    for _ in range(options.squares):
        share = (1 - 0.65 ** (lag + 1)) ** np.exp(-rng.normal(0, 0.05) * origin)
        calendar = np.exp(rng.normal(0, 0.1, 19).cumsum())[origin + lag]
        yield rng.gamma(500 * np.diff(share, prepend=0) * calendar, 20).cumsum(axis=1)


def by_draws(**parameters):
    def method(X, y, actual):
        model = ReserveRegressor(**parameters).fit(X, y)
        draws = model.simulate(options.draws, random_state=0)["total"]
        return model.reserves_.loc["total", "reserve"], (draws <= actual).mean()

    return method


def by_mack(X, y, actual):
    """Mack gives two moments; the ultimate is taken as lognormal."""
    total = mack(X, y).loc["total"]
    variance = np.log1p((total.total_sd / total.ultimate) ** 2)
    law = stats.lognorm(variance**0.5, scale=total.ultimate * np.exp(-variance / 2))
    return total.reserve, law.cdf(total.latest + actual)


def trial(method, squares, n):
    """Fit the first n years of each square, and compare with what those origins paid to lag n."""
    rows, start, known = [], time.process_time(), np.add.outer(range(n), range(n)) < n
    for square in squares:
        X, y = to_cells(np.where(known, square[:n, :n], np.nan), cumulative=True)
        actual = square[:n, n - 1].sum() - y.sum()
        try:
            rows.append((actual, *method(X, y, actual)))
        except ValueError:
            continue
    actual, reserve, p = np.array([row for row in rows if np.isfinite(row).all()]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.nanmedian(np.abs(reserve / actual - 1))
    return {
        "failed": len(squares) - len(p),
        "in 90%": 100 * np.mean((p >= 0.05) & (p <= 0.95)),
        "below": 100 * np.mean(p < 0.05),
        "above": 100 * np.mean(p > 0.95),
        "in 50%": 100 * np.mean((p >= 0.25) & (p <= 0.75)),
        "over 99.5%": 100 * np.mean(p > 0.995),
        "KS": 100 * stats.kstest(p, "uniform").statistic,
        "median error": 100 * error,
        "CPU ms": 1000 * (time.process_time() - start) / len(squares),
    }


real = "SKGLZ_DATA" in os.environ
path = Path(os.environ.get("SKGLZ_DATA", "")) / "schedule_p_squares.csv.gz"
squares = list(real_squares(path) if real else simulated_squares())[: options.squares]
methods = {"plain": by_draws(), "Mack": by_mack, "drift": by_draws(drift=True)}
print(f"{len(squares)} {'Schedule P' if real else 'simulated'} squares; shares and errors in %")
print(f"A KS distance above {136 / len(squares) ** 0.5:.1f} rejects the ranges at the 5% level.")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", UserWarning)  # many real triangles have a lag without payments
    for n in options.years:
        table = pd.DataFrame([trial(x, squares, n) for x in methods.values()], list(methods))
        print(f"\n{n} years known", table.round(1).to_string(), sep="\n")
