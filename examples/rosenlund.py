"""Rosenlund's six simulation cases: Pearson's dispersion against his estimator from single claims.

    python examples/rosenlund.py [--replications N] [--cases 1 4] [--full]

Claims are exponential and frequencies multiplicative. Cases 1 and 4 have 13**4 cells unless --full
asks for his 13**6 = 4,826,809.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

from skglz import GLZRegressor

DISPERSION = 2.0
ESTIMATORS = ["pearson", "rosenlund", "rosenlund_fitted"]
#: The power, the levels of each factor, the number of factors, and the claims in an average cell.
CASES = {
    1: (1.0, 13, 6, 2_400_000 / 13**6),
    2: (1.0, 6, 3, 20_000 / 216),
    3: (1.0, 3, 3, 8_000 / 27),
    4: (1.5, 13, 6, 550_000 / 13**6),
    5: (1.5, 6, 3, 74_000 / 216),
    6: (1.5, 3, 3, 8_000 / 27),
}


def run(power, n_levels, n_factors, claims_per_cell, replications, rng):
    """Each estimator's ratio to the true dispersion, in each replication."""
    codes = np.indices([n_levels] * n_factors, dtype=np.int8).reshape(n_factors, -1)
    cells = pd.DataFrame({f"factor{j}": pd.Categorical(code) for j, code in enumerate(codes)})
    frequency = 0.1 * np.exp(codes.sum(axis=0) / (n_levels - 1) * 0.4 - 0.2 * n_factors)
    exposure = claims_per_cell / frequency.mean()
    # These mean claims make the variance of a cell's rate DISPERSION * rate**power / exposure.
    mean_claim = DISPERSION / 2 + 0 * frequency if power == 1 else (DISPERSION / 2) ** 2 * frequency
    ratios = []
    for _ in range(replications):
        cell = np.repeat(np.arange(len(cells)), rng.poisson(exposure * frequency))
        claims = rng.exponential(mean_claim[cell])
        total, squares = (np.bincount(cell, x, len(cells)) for x in (claims, claims**2))
        model = GLZRegressor("tweedie", power=power, warm_start=True)
        fits = (
            model.set_params(dispersion=name).fit(
                cells, total, exposure=exposure, sum_squares=squares
            )
            for name in ESTIMATORS
        )
        ratios.append([fit.dispersion_ / DISPERSION for fit in fits])
    return np.array(ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=200, help="a tenth for cases 1 and 4")
    parser.add_argument("--cases", type=int, nargs="*", default=list(CASES), choices=list(CASES))
    parser.add_argument("--full", action="store_true", help="run cases 1 and 4 once, at full size")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*too thin")  # case 4 is there to show just that
    print("Mean and root mean squared error, in % of the true dispersion")
    print(f"case power      cells  runs{''.join(f'{name:>18}' for name in ESTIMATORS)}  seconds")
    for case in options.cases:
        power, n_levels, n_factors, claims_per_cell = CASES[case]
        runs, start = options.replications, time.perf_counter()
        if n_factors == 6:
            n_factors, runs = (6, 1) if options.full else (4, max(runs // 10, 1))
        ratios = 100 * run(
            power, n_levels, n_factors, claims_per_cell, runs, np.random.default_rng(case)
        )
        errors = np.sqrt(np.square(ratios - 100).mean(axis=0))
        results = "".join(
            f"{mean:>12.1f}{error:>6.1f}"
            for mean, error in zip(ratios.mean(axis=0), errors, strict=True)
        )
        size, seconds = n_levels**n_factors, time.perf_counter() - start
        print(f"{case:>4}{power:>6}{size:>11,}{runs:>6}{results}{seconds:>9.1f}")


if __name__ == "__main__":
    main()
