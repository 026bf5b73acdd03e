"""The tables of Venter (2007), as printed and as recomputed.

"Generalized Linear Models Beyond the Exponential Family with Loss Reserve Applications",
CAS E-Forum, Summer 2007.
"""

import numpy as np
import pandas as pd

from skglz import GLZRegressor, MinimumBiasRegressor, ReserveRegressor
from skglz.datasets import load_taylor_ashe, load_venter_triangle
from skglz.distributions import Parameters, PredictiveDistribution
from skglz.reserving import development_design, future_cells


def show(title, columns, rows):
    """Print rows of (printed, recomputed) figures, each pair one above the other."""
    lines = {
        (name, source): [f"{x:,.0f}" if abs(x) >= 1e4 else f"{x:,.6g}" for x in figures]
        for name, pair in rows.items()
        for source, figures in zip(("printed", "recomputed"), pair, strict=True)
    }
    print(f"\n{title}\n{pd.DataFrame(lines, columns).T.to_string()}")


def show_triangle(title, triangle):
    print(f"\n{title}\n{triangle.to_string(float_format='{:,.0f}'.format, na_rep='')}")


def half_aicc(model, n_parameters):
    """Venter halves the AICc, and does not always count the dispersion."""
    n = model.n_samples_
    return -model.log_likelihood_ + n * n_parameters / (n - n_parameters - 1)


def zmcsp_moments(rate):
    law = PredictiveDistribution("zmcsp", Parameters(rate, dispersion=1, power=1))
    mean, variance = law.mean(), law.var()
    second = (variance + mean**2) / (rate * (rate + 1))
    return [law.mass(0), mean / rate - 1, second - 1, variance / rate - 1]


printed = {
    0.2: [0.48628, 0.33861, 0.03976, -0.11066],
    1: [0.16619, 0.03291, -8.73e-4, -0.06865],
    5: [0.00216, 9.43e-5, -3.75e-6, -0.00097],
    25: [3.19e-12, 1.96e-14, -7.00e-13, -1.9e-11],
}
show(
    "Table 1: the ZMCSP's mass at zero, and how far its moments are from the Poisson's\n"
    "(a ratio less 1 is good to about 2e-16, the precision of a float)",
    ["mass at 0", "mean", "second moment", "variance"],
    {f"lambda {rate}": (row, zmcsp_moments(rate)) for rate, row in printed.items()},
)

show_triangle("Table 2: cumulative losses", load_venter_triangle())

effects = {"diag3": 3, "4+-10": {4: 1, 7: 1, 9: 1, 10: -1}}
X, y = development_design(load_venter_triangle(), lags=range(5), diagonals=effects)
zmcsp = GLZRegressor("zmcsp", link="identity").fit(X, y)
gamma = GLZRegressor("gamma", power="mle", link="identity").fit(X, y)
normal = GLZRegressor("normal", link="identity").fit(X, y)


def table_3(model, scale, n_parameters):
    fit = -model.log_likelihood_, half_aicc(model, n_parameters)
    return [*model.coef_, model.intercept_, scale, *fit]


show(
    f"Table 3: development factors (gamma p: printed -0.29, recomputed {gamma.power_ - 1:.4f})",
    [*X.columns, "const", "scale", "-lnL", "AICc/2"],
    {
        "ZMCSP": (
            [1.618, 0.508, 0.223, 0.103, 0.026, -2072, 107.1, 487.9, 306.1, 637.8, 646.9],
            table_3(zmcsp, zmcsp.dispersion_, 8),
        ),
        "gamma p": (
            [1.624, 0.504, 0.217, 0.102, 0.027, -1922, 132.0, 499.8, 3969.0, 630.3, 642.0],
            table_3(gamma, gamma.dispersion_, 10),
        ),
        "normal": (
            [1.601, 0.499, 0.211, 0.102, 0.021, -1832, 801.6, 527.8, 1387.7, 662.2, 671.2],
            table_3(normal, np.sqrt(normal.dispersion_), 8),
        ),
    },
)

show_triangle("Table 4: Taylor and Ashe's increments", load_taylor_ashe())

X, y = load_taylor_ashe(return_X_y=True)
high, low = {"const": 1, "c": 1}, {"const": 1, "c": -1}
ties = {
    "origin": dict.fromkeys(range(10), "Ua") | {0: "U0", 6: {"Ua": 0.5, "U7": 0.5}, 7: "U7"},
    "lag": dict.fromkeys([0, 5, 6, 7, 8], "ga")
    | dict.fromkeys([1, 2, 3], "gb")
    | {4: {"ga": 0.5, "gb": 0.5}, 9: {"const": 1, "ga": -5.5, "gb": -3.5}},
    "diagonal": {4: high, 6: high, 7: low},
}
moment = ReserveRegressor(dispersion="pearson", **ties).fit(X, y)
mle = ReserveRegressor(dispersion="mle", **ties).fit(X, y)
names = ["U0", "U7", "Ua", "ga", "gb", "c"]
show(
    "Table 5: the six parameters and their standard errors",
    names,
    {
        "estimate": (
            [3_810_000, 7_113_775, 5_151_180, 0.067875, 0.173958, 0.198533],
            mle.params_[names],
        ),
        "se, moment": (
            [372_849, 698_091, 220_508, 0.003431, 0.005641, 0.056896],
            moment.coef_table()["std_error"][names],
        ),
        "se, MLE": (
            [339_846, 636_298, 200_989, 0.003127, 0.005142, 0.051860],
            mle.coef_table()["std_error"][names],
        ),
    },
)


def table_6(model):
    errors = model.reserves_.loc["total", ["parameter_sd", "process_sd", "total_sd"]]
    return [model.dispersion_, *errors**2, *errors]


show(
    "Table 6: the variance of the run-off",
    [
        "theta",
        *(f"{x} {kind}" for kind in ("var", "sd") for x in ("parameter", "process", "total")),
    ],
    {
        "moment": (
            [37_184, 1_103_569_529_544, 718_924_545_072, 1_822_494_074_616]
            + [1_050_509, 847_894, 1_349_998],
            table_6(moment),
        ),
        "MLE": (
            [30_892, 916_846_252_340, 597_282_959_722, 1_514_129_212_061]
            + [957_521, 772_841, 1_230_500],
            table_6(mle),
        ),
    },
)

gamma = ReserveRegressor("gamma", power="mle", **ties).fit(X, y)
compound = ReserveRegressor("poisson_normal", **ties).fit(X, y)
cv = compound.shape_params_["cv"]
claim = compound.dispersion_ / (1 + cv**2)
show(
    "Section 8: other distributions for the six parameters",
    ["-lnL", "AICc/2"],
    {
        "ZMCSP": ([725.00, 733.2], [-mle.log_likelihood_, mle.aicc_ / 2]),
        "gamma p": ([723.06, 732.6], [-gamma.log_likelihood_, gamma.aicc_ / 2]),
        "Poisson-normal": ([722.4, 732.0], [-compound.log_likelihood_, compound.aicc_ / 2]),
    },
)
show(
    "Section 8: further figures",
    ["reserve", "gamma p", "claim mean", "claim sd"],
    {
        "": (
            [19_334_000, -0.136, 35_242, 3_081],
            [mle.reserves_.loc["total", "reserve"], gamma.power_ - 1, claim, claim * cv],
        )
    },
)

print("\nSection 7: Taylor and Ashe's reserve by minimum bias (the paper prints none)")
for r in (-1, 0, 0.5, 1, 1.5, 2):
    reserve = MinimumBiasRegressor(r=r).fit(X, y).predict(future_cells(X)).sum()
    print(f"r = {r:4}, s = 1: {reserve:,.0f}")
