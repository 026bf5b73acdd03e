"""Pickles and copies, which name classes only by their public address."""

import copy
import pickle

import joblib
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV

import skglz
from skglz import GLZRegressor, inference
from skglz.constraints import Monotone
from skglz.distributions import Gamma, Shifted, StudentT
from skglz.terms import Factor, Interaction
from tests.storage.models import policies
from tests.storage.test_storage import through_json

X, COUNT, _, SIZE = policies()
THINGS = [
    Shifted(Gamma(), shift=-1),
    GLZRegressor(StudentT(5), terms=[Interaction(Factor("a"), "b")], constraints=[Monotone("a")]),
    inference.TestResult(1.0, 2, 0.5),
]


@pytest.mark.parametrize("thing", THINGS, ids=lambda thing: type(thing).__name__)
def test_no_private_module_is_named(thing):
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        pickled = pickle.dumps(thing, protocol)
        assert b"._" not in pickled
        assert repr(pickle.loads(pickled)) == repr(thing)
    for other in (copy.copy(thing), copy.deepcopy(thing)):
        assert (type(other), repr(other)) == (type(thing), repr(thing))


def test_a_search_over_distributions(tmp_path):
    grid = {"distribution": [Gamma(), StudentT(5)]}
    search = GridSearchCV(GLZRegressor(terms=["age"]), grid, cv=2).fit(X, SIZE)
    joblib.dump(search, tmp_path / "search")
    content = (tmp_path / "search").read_bytes()
    assert b"skglz._" not in content
    assert b"distributions._" not in content
    assert_array_equal(
        joblib.load(tmp_path / "search", mmap_mode="r").predict(X), search.predict(X)
    )


def test_a_deep_copy_shares_nothing():
    model = GLZRegressor(terms=["area"]).fit(X, COUNT)
    before, other = model.predict(X), copy.deepcopy(model)
    other.coef_[:] = 1
    other.terms.append("age")
    assert model.terms == ["area"]
    assert_array_equal(model.predict(X), before)


class Loaded(GLZRegressor):
    def __init__(self, loading=1.0):
        super().__init__("gamma", terms=["area"])
        self.loading = loading

    def fit(self, X, y):
        super().fit(X, y)
        self._largest, self.total_ = max(y), sum(y)
        return self


def test_a_users_own_estimator(tmp_path):
    model = Loaded(1.2).fit(X, SIZE)
    with pytest.raises(ValueError, match=r"custom=\[Loaded\]"):
        through_json(model, tmp_path)
    for other in (through_json(model, tmp_path, custom=[Loaded]), copy.deepcopy(model)):
        assert type(other) is Loaded
        assert vars(other).keys() == vars(model).keys()
        assert (other.loading, other.distribution, other._largest) == (1.2, "gamma", max(SIZE))
        assert_array_equal(other.predict(X), model.predict(X))


def test_the_addresses_that_the_first_release_wrote():
    for address in (b"skglz\nGLZRegressor", b"skglz._estimators._summary\nSummary"):
        assert pickle.loads(b"c" + address + b"\n.").__name__.encode() == address.split()[1]
    assert pickle.loads(b"cskglz.metrics\n_Scorer\n.") is type(skglz.metrics.gini_scorer)
