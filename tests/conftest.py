import os
from contextlib import suppress

import psutil
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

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
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)  # the workers share the cores


@pytest.fixture(scope="session")
def book():
    return make_portfolio(20_000)


@pytest.fixture
def listening():
    """A function: the addresses on which this process and its children accept connections."""

    def addresses():
        sockets = []
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                sockets += process.net_connections()
        return {x.laddr.ip for x in sockets if x.status == psutil.CONN_LISTEN}

    return addresses
