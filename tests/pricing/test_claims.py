import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skglz.pricing import aggregate_claims, unmatched_claims
from tests.support import real_data

SUMS = ["claim_count", "claim_amount", "sum_squares", "sum_reciprocals"]
POLICIES = pd.DataFrame(
    {"id": [30, 10, 20, 40], "area": ["b", None, "b", "a"], "years": [1, 0.5, 0.25, 2]},
    index=list("zyxz"),
)
CLAIMS = pd.DataFrame(
    {"id": [20, 30, 20, 10, 20], "paid": [10, 20, 40, 5, 50], "storm": ["s", "s", "s", None, None]}
)


def aggregate(policies=POLICIES, claims=CLAIMS, on="id", **options):
    return aggregate_claims(policies, claims, on, "paid", **options)


def test_by_policy_keeps_the_table_and_changes_no_input():
    policies, claims = POLICIES.copy(), CLAIMS.copy()
    out = aggregate(policies, claims)
    pd.testing.assert_frame_equal(out.drop(columns=SUMS), POLICIES)
    expected = [[1, 20, 400, 0.05], [1, 5, 25, 0.2], [3, 100, 4200, 0.145], [0, 0, 0, 0]]
    np.testing.assert_allclose(out[SUMS], expected)
    out.iloc[0, 0] = -1
    pd.testing.assert_frame_equal(policies, POLICIES)
    pd.testing.assert_frame_equal(claims, CLAIMS)


@pytest.mark.parametrize("convert", [lambda x: x, pl.from_pandas, pa.Table.from_pandas])
def test_by_cell_keeps_missing_values(convert):
    out = aggregate(convert(POLICIES), convert(CLAIMS), by="area", exposure="years")
    assert list(out) == ["area", "years", *SUMS]
    assert out["area"].fillna("?").tolist() == ["a", "b", "?"]
    np.testing.assert_allclose(
        out.iloc[:, 1:5], [[2, 0, 0, 0], [1.25, 4, 120, 4600], [0.5, 1, 5, 25]]
    )


def test_events_merge_within_a_row_of_the_result_and_before_the_cap():
    out = aggregate(event="storm", cap=45)
    assert out["claim_count"].tolist() == [1, 1, 2, 0]
    assert out["claim_amount"].tolist() == [20, 5, 90, 0]
    assert out["excess_amount"].tolist() == [0, 0, 10, 0]
    assert aggregate(event="storm", by="area")["sum_squares"].tolist() == [0, 70**2 + 50**2, 25]
    assert aggregate(claims=CLAIMS.assign(storm=None), event="storm")["claim_count"].sum() == 5


def test_claims_without_a_policy_are_reported():
    policies = POLICIES.assign(id=[30, None, 20, None])
    claims = CLAIMS.assign(id=[20, 30, None, 10, 20])
    with pytest.warns(UserWarning, match=r"2 of 5 claims, with an amount of 45\.00 out of 125\.00"):
        assert aggregate(policies, claims)["claim_amount"].tolist() == [20, 0, 60, 0]
    pd.testing.assert_frame_equal(unmatched_claims(policies, claims, "id"), claims.iloc[2:4])
    assert aggregate(policies, claims, unmatched="ignore")["claim_count"].sum() == 3
    with pytest.raises(ValueError, match="match no policy"):
        aggregate(policies, claims, unmatched="error")


@pytest.mark.parametrize("dtype", [float, "float32", "Int64", "uint8", "category", object, Decimal])
def test_numeric_keys_match_by_value(dtype):
    keys = CLAIMS["id"].map(Decimal) if dtype is Decimal else CLAIMS["id"].astype(dtype)
    pd.testing.assert_frame_equal(aggregate(claims=CLAIMS.assign(id=keys)), aggregate())


def test_long_keys_stay_exact():
    policies, claims = (x.assign(id=x["id"] + 2**60) for x in (POLICIES, CLAIMS))
    assert aggregate(policies, claims)["claim_count"].tolist() == [1, 1, 3, 0]
    with pytest.raises(ValueError, match="too long for the floats"):
        aggregate(policies, claims.astype({"id": float}))


@pytest.mark.parametrize("form", ["{}", "00{}", " {}", "{}.0"])
def test_keys_in_another_spelling_are_refused(form):
    with pytest.raises(ValueError, match="in claims and 30 in policies"):
        aggregate(claims=CLAIMS.assign(id=CLAIMS["id"].map(form.format)))


def test_a_repeated_key_needs_its_period():
    policies = pd.DataFrame({"id": [1, 1, 2], "year": [2020, 2021, 2020]})
    claims = pd.DataFrame({"id": [1, 2], "year": [2021, 2021], "paid": [7, 9]})
    with pytest.raises(ValueError, match=r"repeats an earlier one in 1 row \(at position 1\)"):
        aggregate(policies, claims)
    with pytest.warns(UserWarning, match="1 of 2 claims"):
        assert aggregate(policies, claims, ["id", "year"])["claim_amount"].tolist() == [0, 7, 0]


def test_zero_and_negative_claims():
    claims = CLAIMS.assign(paid=[10, 0, 40, 5, 50])
    with pytest.warns(UserWarning, match="is 0 in 1 of 5 claims"):
        assert aggregate(claims=claims)[SUMS].iloc[0].tolist() == [0, 0, 0, 0]
    np.testing.assert_equal(
        aggregate(claims=claims, zeros="count")[SUMS].values[0], [1, 0, 0, np.nan]
    )
    claims = pd.DataFrame({"id": 30, "paid": [100.1, 200.2, -300.3], "number": 1})
    with pytest.warns(UserWarning, match="negative in 1 of 3"):
        assert np.isnan(aggregate(claims=claims)["sum_reciprocals"].iloc[0])
    assert aggregate(claims=claims, event="number", zeros="ignore")["claim_count"].sum() == 0


def test_no_claims_at_all():
    out = aggregate(claims=pd.read_csv(io.StringIO("id,paid,storm\n")), event="storm")
    assert len(out) == 4 and not out[SUMS].to_numpy().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"claims": CLAIMS.assign(paid="1,234.50")}, "'paid' of claims must be numeric"),
        ({"claims": CLAIMS.assign(paid=[1, None, 1, 1, 1])}, "missing .*at position 1"),
        ({"on": "area"}, "claims has no column 'area'"),
        ({"cap": 0}, "cap must be a positive"),
        ({"by": []}, "at least one column"),
        ({"by": "years", "exposure": "years"}, "cannot be in `by`"),
        ({"policies": POLICIES.assign(years=-1), "exposure": "years"}, "negative in 4 rows"),
        ({"policies": POLICIES.assign(claim_count=1)}, "already has the columns 'claim_count'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        aggregate(**options)


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2), st.integers(1, 99)), min_size=1),
    st.integers(1, 200),
)
def test_agrees_with_a_pandas_groupby(rows, cap):
    claims = pd.DataFrame(rows, columns=["id", "day", "paid"])
    policies = pd.DataFrame({"id": range(6), "a": [1, 0] * 3, "b": list("yyyxxx")})
    out = aggregate(policies, claims, by=["a", "b"], event="day", cap=cap).set_index(["a", "b"])
    events = claims.merge(policies).groupby(["a", "b", "day"])["paid"].sum().clip(upper=cap)
    assert out.index.is_monotonic_increasing
    for name, power in zip(SUMS, (0, 1, 2, -1.0), strict=True):
        expected = (events**power).groupby(["a", "b"]).sum().reindex(out.index, fill_value=0)
        np.testing.assert_allclose(out[name], expected)


def test_french_claims_all_find_a_policy_or_are_listed():
    policies, claims = real_data("freMTPL2freq").iloc[:100_000], real_data("freMTPL2sev")
    out = aggregate_claims(policies, claims, "IDpol", "ClaimAmount", unmatched="ignore")
    known = claims["IDpol"].isin(policies["IDpol"])
    assert out["claim_amount"].sum() == pytest.approx(claims["ClaimAmount"][known].sum())
    assert unmatched_claims(policies, claims, "IDpol").index.equals(claims.index[~known])
