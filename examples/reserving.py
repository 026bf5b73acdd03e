"""A year-end reserve: from an untidy workbook to a reserve, its range and a back-test.

It writes the workbook and two pictures to the folder given, or else to a temporary one. It needs
the extras "excel" and "plot".
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from openpyxl import Workbook

from skglz import ReserveRegressor, plots
from skglz.datasets import load_taylor_ashe
from skglz.reserving import backtest, mack, read_triangle

pd.options.display.float_format = "{:,.0f}".format
folder = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp())

# Taylor and Ashe's payments as a team might keep them: a title, the newest year first, a premium
# column, amounts typed as text, dashes, totals and a footnote.
paid = load_taylor_ashe().cumsum(axis=1)
book = Workbook()
sheet = book.active
sheet.append(["Motor liability: cumulative paid claims at 31 December 2025"])
sheet.append([])
sheet.append([None, None, "Months of development"])
sheet.append(["Accident year", "Earned premium", *(f"{12 * k}m" for k in range(1, 11))])
for k, row in reversed(list(enumerate(paid.to_numpy()))):
    amounts = ["-" if pd.isna(x) else f"{x:,.0f}" if k == 0 else x for x in row]
    sheet.append([f"AY{2016 + k}", 10_000_000 + 400_000 * k, *amounts])
sheet.append(["Total", 118_000_000, *paid.sum()])
sheet.append([])
sheet.append(["Source: claims ledger, gross of reinsurance"])
book.save(folder / "motor.xlsx")

X, y = read_triangle(folder / "motor.xlsx", cumulative=True)


def fit(**options):
    return ReserveRegressor(exposure_column="exposure", **options).fit(X, y)


# The methods that any reserve is checked against
chain_ladder, model = fit(), fit(drift=True)
print("Development", chain_ladder.development_.to_string(float_format="{:.3f}".format), sep="\n")
tables = {
    "chain ladder, Mack's error": mack(X, y),
    "chain ladder": chain_ladder.reserves_,
    "with a fitted tail": fit(tail="exponential").reserves_,
    "Bornhuetter-Ferguson at 45%": fit(prior=0.45).reserves_,
    "Cape Cod": fit(prior="cape_cod").reserves_,
    "drift": model.reserves_,
}
totals = {name: table.loc["total", ["reserve", "total_sd"]] for name, table in tables.items()}
print("\nThe total by method", pd.DataFrame(totals).T.to_string(), sep="\n")

# The reserve with drift, and its range
print("\nWith drift", model.reserves_.to_string(), sep="\n")
print("\nExpected payments by calendar year", model.cash_flows_.to_string(), sep="\n")
draws = model.simulate(10_000, random_state=0)
print("\nPercentiles of the run-off")
for level in (0.05, 0.5, 0.75, 0.95):
    print(f"{level:6.0%} {draws['total'].quantile(level):14,.0f}")
plots.plot_reserve_distribution(draws).figure.savefig(folder / "reserve.png")

# Would its ranges have held at the last five year-ends?
past = backtest(model, X, y)
print("\nBack-test", past.to_string(formatters={"percentile": "{:.0%}".format}), sep="\n")
plots.plot_backtest(past).figure.savefig(folder / "backtest.png")
print(f"\nThe workbook and the pictures are in {folder}")
