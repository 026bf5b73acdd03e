"""The surroundings of the docstrings' examples. The fixtures of the tests are in tests/."""

import os
from pathlib import Path

import pytest


def _has_french_data():
    folder = os.environ.get("SKGLZ_DATA")
    names = "freMTPL2freq.csv*", "freMTPL2sev.csv*"
    return bool(folder) and all(any(Path(folder).glob(name)) for name in names)


@pytest.fixture(autouse=True)
def _example(request):
    """An example runs as if pasted. It downloads nothing, and leaves no window or figure."""
    if not isinstance(request.node, pytest.DoctestItem):
        return
    name, request.node.dtest.globs = request.node.name, {"__name__": "__main__"}
    if name.endswith("fetch_french_motor") and not _has_french_data():
        pytest.skip("needs the French motor data in the folder that SKGLZ_DATA names")
    if "plot_" in name:
        from matplotlib import pyplot

        pyplot.switch_backend("Agg")
        request.addfinalizer(lambda: pyplot.close("all"))
