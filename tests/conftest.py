import pytest
from hypothesis import HealthCheck, settings

from skglz.datasets import make_portfolio

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def book():
    return make_portfolio(20_000)
