"""Pickles of summaries, predictive distributions and scorers: new ones, and released ones.

The files in released_pickles were written by the releases that stored models in format 1 and in
format 2. Each distribution in them had been used, so it holds its cached law.
"""

import copy
import io
import pickle
import pkgutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import skglz
from skglz import BayesianGLZRegressor, FrequencySeverityRegressor, GLZRegressor, metrics
from skglz._pickling import OLD_ADDRESSES, _Discarded, serve_old_addresses
from skglz.distributions import (
    Free,
    Parameters,
    PosteriorPredictive,
    PredictiveDistribution,
    Shifted,
    ZeroInflated,
)
from tests.storage.models import policies
from tests.test_docstrings import PUBLIC

SAMPLES = sorted((Path(__file__).parent / "released_pickles").glob("*.pickle"))
X, COUNT, AMOUNT, SIZE = policies()


class Recorder(pickle.Unpickler):
    """Loads a pickle, and lists the addresses in skglz that it names."""

    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.addresses = []

    def find_class(self, module, name):
        found = super().find_class(module, name)
        if found is pkgutil.resolve_name:
            return lambda address: self.find_class(*address.split(":"))
        if module.startswith("skglz"):
            self.addresses.append((module, name.partition(".")[0]))
        return found


def through_public_names(thing, protocol=pickle.DEFAULT_PROTOCOL):
    recorder = Recorder(pickle.dumps(thing, protocol))
    loaded = recorder.load()
    assert recorder.addresses
    assert {".".join(address) for address in recorder.addresses} <= set(PUBLIC)
    return loaded


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GLZRegressor("tweedie"), AMOUNT),
        (GLZRegressor(ZeroInflated("poisson", zero=0.2)), COUNT),
        (GLZRegressor(Shifted("gamma", shift=-1)), SIZE),
        (GLZRegressor("lognormal", limit_column="limit"), SIZE),
        (FrequencySeverityRegressor(), AMOUNT),
        (BayesianGLZRegressor(n_draws=400, random_state=0), COUNT),
    ],
    ids=["plain", "zero-inflated", "shifted", "limited", "compound", "mixture"],
)
@pytest.mark.filterwarnings("ignore:The effective sample size")
def test_a_prediction_and_a_summary(model, y):
    rows = X.assign(limit=np.quantile(SIZE, 0.9))
    model.set_params(terms=["area"]).fit(rows, y)
    distribution = model.predict_distribution(rows[:2])
    layer = distribution.layer(1, 5)
    for other in (through_public_names(distribution), copy.deepcopy(distribution)):
        assert type(other) is type(distribution)
        assert_array_equal(other.layer(1, 5), layer)
    summary = model.summary()
    for other in (through_public_names(summary, 0), copy.copy(summary)):
        assert type(other) is skglz.Summary
        assert (other, other._repr_html_()) == (summary, summary._repr_html_())


def test_scorers():
    for name in metrics.__all__:
        if name.endswith("_scorer") and not name.startswith("make"):
            assert repr(through_public_names(getattr(metrics, name))) == repr(vars(metrics)[name])
    model = GLZRegressor("gamma", terms=["area"]).fit(X, SIZE)
    for make in (metrics.make_d2_scorer, metrics.make_deviance_scorer):
        scorer = make(1.23456789)
        assert through_public_names(scorer)(model, X, SIZE) == scorer(model, X, SIZE)


def test_no_public_class_is_pickled_under_a_private_module():
    for module, name in PUBLIC.values():
        cls = getattr(module, name)
        if isinstance(cls, type) and "._" in cls.__module__:
            assert cls.__reduce_ex__ is GLZRegressor.__reduce_ex__, name


def test_a_mixture_refuses_members_of_other_rows():
    members = [PredictiveDistribution("poisson", Parameters([1.0]), scale) for scale in (1, 2)]
    with pytest.raises(ValueError, match="same family, rows, weights and scale"):
        PosteriorPredictive(members)


def check_sample(things):
    counts = np.array([0.5, 2.0])
    assert_allclose(things["count"].cdf(1), stats.poisson.cdf(1, counts))
    assert_allclose(things["claim"].sf(200), stats.gamma.sf(200, 2, scale=[50, 150]))
    assert_allclose(things["tweedie"].mass(0), np.exp([-1, -2]))
    assert_allclose(things["shifted"].mean(), [3, 5])
    assert_allclose(things["compound"].mean(), [50, 600])
    assert_allclose(things["mixture"].mass(0), (np.exp(-counts) + np.exp(-counts - 1)) / 2)
    if "zero_inflated" in things:
        assert_allclose(things["zero_inflated"].mass(0), 0.25 + 0.75 * np.exp(-counts))
    assert things["summary"].startswith("GLZRegressor")
    assert "<table" in things["summary"]._repr_html_()
    assert things["free"] == Free(1.0, 2.0)
    model = GLZRegressor().fit([[0], [0], [1]], [1, 3, 5])
    assert things["d2_scorer"](model, [[0], [0], [1]], [1, 3, 5]) == pytest.approx(0.75)
    assert through_public_names(things)["gini_scorer"] is metrics.gini_scorer


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_released_pickles_load_and_name_only_listed_addresses(path):
    recorder = Recorder(path.read_bytes())
    check_sample(recorder.load())
    for module, name in recorder.addresses:
        assert f"{module}.{name}" in PUBLIC or name in OLD_ADDRESSES[module]


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_released_pickles_load_from_the_present_addresses_alone(path):
    class AfterEveryMove(pickle.Unpickler):
        def find_class(self, module, name):
            first, dot, rest = name.partition(".")
            if first in OLD_ADDRESSES.get(module, ()):
                return pkgutil.resolve_name(OLD_ADDRESSES[module][first] + dot + rest)
            return super().find_class(module, name)

    check_sample(AfterEveryMove(io.BytesIO(path.read_bytes())).load())


def test_released_pickles_of_public_functions_and_classes_load():
    # skglz 0.1.0 wrote this file, with every function and class that it exported, by address.
    path = Path(__file__).parent / "released_pickles" / "public_names" / "0.1.0.pickle"
    recorder = Recorder(path.read_bytes())
    loaded = recorder.load()
    assert loaded["partial"].func is skglz.pricing.rating_table
    assert loaded["names"]["skglz.reserving:to_cells"] is skglz.reserving.to_cells
    for address, exported in loaded["names"].items():
        assert exported is pkgutil.resolve_name(address), address
    for module, name in recorder.addresses:
        assert f"{module}.{name}" in PUBLIC or name in OLD_ADDRESSES[module]


def test_every_old_address_is_served_and_has_a_present_one():
    for module, addresses in OLD_ADDRESSES.items():
        for name, address in addresses.items():
            present = pkgutil.resolve_name(address)
            served = pickle.loads(f"c{module}\n{name}\n.".encode())
            assert served is present or present is _Discarded


def test_a_package_that_is_gone_and_a_name_that_is_gone(monkeypatch):
    monkeypatch.setitem(vars(skglz._random), "__getattr__", None)  # This undoes the change below.
    table = dict.fromkeys(["skglz._gone.text", "skglz._random"], {"Old": "skglz:Summary"})
    try:
        serve_old_addresses(table)
        for module in table:
            assert pickle.loads(f"c{module}\nOld\n.".encode()) is skglz.Summary
            assert not hasattr(sys.modules[module], "Other")
    finally:
        del sys.modules["skglz._gone.text"], sys.modules["skglz._gone"]


def test_a_summary_of_plain_text():
    assert through_public_names(skglz.Summary("a < b"))._repr_html_() == "<pre>a &lt; b</pre>"
