"""From policies and claims to a workbook, SQL and a report.

    python examples/tariff.py [folder for the three files; by default "tariff"]

It uses the French motor data (freMTPL2 of CASdatasets) if the folder that SKGLZ_DATA names has
them, and a simulated portfolio otherwise.
"""

import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pandas as pd

from skglz import FrequencySeverityRegressor, GLZRegressor, pricing
from skglz.datasets import fetch_french_motor, make_portfolio
from skglz.terms import Bins, Credibility, Steps


def load():
    """The name of a portfolio, its policies and claims, and the terms of its claim frequency."""
    folder = os.environ.get("SKGLZ_DATA")
    terms = ["Area", Steps("DrivAge"), Steps("BonusMalus")]
    if folder and all(any(Path(folder).glob(f"freMTPL2{x}.csv*")) for x in ("freq", "sev")):
        more = ["VehGas", Bins("VehAge", [0, 5, 10, 15]), Credibility("Region")]
        return "French motor liability", fetch_french_motor(folder), terms + more
    return "Simulated motor portfolio", make_portfolio(40_000), [*terms, "VehClass"]


def main(folder="tariff"):
    name, book, terms = load()
    policies = pricing.aggregate_claims(
        book.policies, book.claims, on="IDpol", amount="ClaimAmount", cap=50_000
    )
    train, test = policies[policies.IDpol % 4 != 0], policies[policies.IDpol % 4 == 0]
    print(f"{name}: {len(train):,} policies to fit, {len(test):,} held out.")

    model = FrequencySeverityRegressor(
        GLZRegressor("poisson", terms=terms),
        GLZRegressor("gamma", terms=["Area"]),
        exposure_column="Exposure",
    ).fit(train, train.claim_amount, claim_count=train.claim_count)

    # A coarse tariff stands in for the one in force, which Tariff.read would take from its file.
    coarse = ["Area", Bins("BonusMalus", [50, 75, 100])]
    before = GLZRegressor("tweedie", power=1.5, terms=coarse, exposure_column="Exposure")
    current = pricing.Tariff.from_model(before.fit(train, train.claim_amount))

    tariff = (
        pricing.Tariff.from_model(model)
        .cap(high=4, terms="BonusMalus", note="The most that the market bears")
        .round(2)
        .balance(train, current.predict(train).sum(), note="The same income as today")
    )
    print(f"\n{tariff}\n\nWho pays how much more, among the policies held out:")
    moves = pricing.dislocation(current, tariff, test, changes=[-0.2, -0.05, 0.05, 0.2])
    print(moves[["rows", "share", "change"]].round(3))

    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    tariff.write(folder / "tariff.xlsx")
    query = tariff.to_sql("policies", dialect="sqlite")
    (folder / "tariff.sql").write_text(query, encoding="utf-8")
    title = f"{name}: risk premium"
    pricing.report(tariff, test, test.claim_amount, folder / "report.html", current, title=title)

    with closing(sqlite3.connect(":memory:")) as database:
        test.to_sql("policies", database, index=False)
        priced = pd.read_sql(query, database)
    read = pricing.Tariff.read(folder / "tariff.xlsx")
    gap = abs(priced.rate / read.predict_rate(priced) - 1).max(skipna=False)
    print(
        f"\nSQLite and the workbook {'agree' if gap < 1e-9 else 'DIFFER'}: at most {gap:.0e} apart."
    )
    print(f"Wrote tariff.xlsx, tariff.sql and report.html to {folder}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
