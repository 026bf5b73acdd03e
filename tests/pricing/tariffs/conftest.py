import pytest

from tests.pricing.tariffs import engines


@pytest.fixture(scope="session", params=["sqlite", "duckdb", "postgresql"])
def database(request):
    """A dialect, and a function that puts rows in a table and runs a query on them."""
    if request.param == "postgresql":
        with engines.postgresql() as ask:
            yield ask, request.param
    else:
        yield getattr(engines, f"in_{request.param}"), request.param
