"""Fit simulated policies in Parquet on a local Dask cluster that cannot hold them in memory.

python examples/benchmarks/cluster.py [--millions 50] [--memory 900MB]
"""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

from skglz import GLZRegressor
from skglz.datasets import make_portfolio


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=float, default=50, help="the number of policies")
    parser.add_argument("--memory", default="900MB", help="the limit of each of the two workers")
    options = parser.parse_args()
    n_files = max(round(2 * options.millions), 2)
    with tempfile.TemporaryDirectory() as folder:
        in_pandas = 0
        for i in range(n_files):
            book = make_portfolio(round(1e6 * options.millions / n_files), random_state=i)
            used = [*book.features, "Exposure", "ClaimAmount"]
            book.policies.to_parquet(Path(folder) / f"policies-{i:04}.parquet", index=False)
            in_pandas += book.policies[used].memory_usage(deep=True).sum()

        settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": options.memory}
        local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(**settings, **local, silence_logs=40) as cluster,
            Client(cluster) as client,
        ):
            limit = sum(w["memory_limit"] for w in client.scheduler_info()["workers"].values())
            policies = dd.read_parquet(folder, columns=used)
            model = GLZRegressor("tweedie", terms=book.features, exposure_column="Exposure")
            start = time.perf_counter()
            table = model.fit(policies, policies["ClaimAmount"]).coef_table()
            seconds = time.perf_counter() - start

    distance = np.abs((table.coef - book.truth.coef) / table.std_error).max()
    print(f"{model.n_samples_:,.0f} policies, {in_pandas / 1e9:.2f} GB in pandas")
    print(f"Two workers with {limit / 1e9:.2f} GB together fitted them in {seconds:.0f} s")
    print(f"Every coefficient is within {distance:.1f} standard errors of the truth")


if __name__ == "__main__":
    main()
