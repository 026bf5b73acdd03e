"""One price from the model, the tariff, its files, its calculator and three databases."""

import pytest
from numpy.testing import assert_allclose

from skglz import GLZRegressor
from skglz.pricing import Tariff
from skglz.terms import Bins, Credibility, Interaction, Spline, Surface
from tests.pricing.tariffs.engines import calculator, fill_in, rates_by, saved_again
from tests.support import real_data

TERMS = [
    *("coverage", "fuel", "sex", "bm"),
    *(Spline("ageph"), Spline("power"), Bins("agec", [1, 4, 8, 14])),
    *(Surface("long", "lat", n_basis=5), Credibility("postcode")),
    *(Interaction("coverage", "fuel"), Interaction("ageph", "sex")),
    Interaction("ageph", "power", shrink=True),
]


@pytest.fixture(scope="module")
def belgian():
    rows = real_data("beMTPL97")
    model = GLZRegressor(terms=TERMS, exposure_column="expo").fit(rows, rows.nclaims)
    return rows, model.predict_rate(rows), Tariff.from_model(model)


@pytest.mark.parametrize("kind", ["xlsx", "csv", "json"])
def test_the_tariff_and_its_files(belgian, kind, tmp_path):
    rows, rates, own = belgian
    own.write(path := tmp_path / f"tariff.{kind}")
    for each in (own, Tariff.read(path)):
        assert_allclose(each.predict_rate(rows), rates, rtol=1e-9)


def test_the_databases(belgian, database):
    rows, rates, own = belgian
    assert_allclose(rates_by(*database, own, rows[::20]), rates[::20], rtol=1e-9)


def test_the_calculator(belgian, tmp_path):
    rows, rates, own = belgian
    own.write(path := tmp_path / "tariff.xlsx")
    (saved,) = saved_again([fill_in(path, rows.iloc[777], path)], tmp_path)
    assert calculator(saved)["Rate"] == pytest.approx(rates[777], rel=1e-9)
