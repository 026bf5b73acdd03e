"""Reading the columns of different kinds of tables."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skglz import GLZRegressor
from skglz.pricing import aggregate_claims

X = pd.DataFrame({"area": list("aabb"), "years": [1.0, 1.0, 0.5, 0.5]})
Y = [1, 3, 2, 4]
REVERSED = X[["years", "area"]]


@pytest.mark.parametrize(
    "table", [pa.RecordBatch.from_pandas(REVERSED), REVERSED.to_records(index=False)], ids=type
)
def test_columns_are_matched_by_name(table):
    for train, test in ((X, table), (table, X)):
        model = GLZRegressor(exposure_column="years").fit(train, Y)
        assert_allclose(model.predict(test), [2, 2, 3, 3])


def test_claims_in_record_batches():
    policies = pa.record_batch({"id": [1, 2]})
    claims = pa.record_batch({"id": [2, 2], "amount": [10.0, 5.0]})
    totals = aggregate_claims(policies, claims, on="id", amount="amount")
    assert list(totals["claim_amount"]) == [0, 15]


@pytest.mark.parametrize(
    ("holder", "advice", "cure"),
    [
        (X.to_dict("list"), r"pandas\.DataFrame\(X\)", pd.DataFrame),
        (X.to_dict("records"), r"pandas\.DataFrame\(X\)", pd.DataFrame),
        (pa.table(X).to_reader(), r"\.read_all\(\)", lambda reader: reader.read_all()),
        (pyarrow.dataset.dataset(pa.table(X)), r"\.to_table\(\)", lambda data: data.to_table()),
    ],
)
def test_what_is_no_table_yet_is_refused_with_a_cure(holder, advice, cure):
    model = GLZRegressor(exposure_column="years")
    with pytest.raises(TypeError, match=advice):
        model.fit(holder, Y)
    assert_allclose(model.fit(cure(holder), Y).predict_rate(X), [2, 2, 6, 6])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_fits_to_polars_text_repeat_to_the_last_bit(dtype):
    rng = np.random.default_rng(0)
    n_rows = 3000
    columns = {name: rng.choice(list("abcdefghijkl"), n_rows) for name in ("area", "brand", "use")}
    table = pl.DataFrame(columns).cast(dtype)
    exposure = rng.uniform(0.1, 1, n_rows)
    claims = rng.poisson(exposure)
    first, *others = (GLZRegressor().fit(table, claims, exposure=exposure) for _ in range(4))
    for other in others:
        assert_array_equal(other.coef_, first.coef_)
