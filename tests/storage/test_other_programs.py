"""Stored models that another program has rewritten, or that were never written by ``save``."""

import copy
import hashlib
import inspect
import json
import shutil
import subprocess
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn import model_selection

import skglz
from skglz import GLZRegressor, GLZRegressorCV
from skglz.constraints import Bound, Monotone

FIRST, SECOND = (Path(__file__).parent / f"format_{n}" for n in (1, 2))
SAMPLES = sorted(FIRST.glob("*.json"))


def numbers_as(spell):
    return lambda text: json.dumps(
        json.loads(text, parse_int=spell, parse_float=spell), sort_keys=True, indent=1
    )


def through(*command):
    def run(text):
        if shutil.which(command[0]) is None:
            pytest.skip(f"needs {command[0]}")
        return subprocess.check_output(command, input=text, encoding="utf-8")

    return run


def without_points(text):
    """1.0 as 1, and long integers as they are."""
    number = json.loads(text)
    return int(number) if number == int(number) else number


PROGRAMS = {
    "no points": numbers_as(without_points),
    "all floats": numbers_as(float),
    "jq": through("jq", "-S", "."),
    "node": through("node", "-p", "JSON.stringify(JSON.parse(fs.readFileSync(0, 'utf8')))"),
}


def saved(model, path):
    """The file's text, which shows every value with its type."""
    skglz.save(model, path)
    return json.dumps(json.loads(path.read_text()), sort_keys=True)


def rewritten(text, program, path):
    path.write_text(PROGRAMS[program](text), encoding="utf-8")
    return skglz.load(path)


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_respelt_numbers_give_the_same_model(sample, program, tmp_path):
    path = tmp_path / "model.json"
    today = saved(skglz.load(sample), path)
    assert saved(rewritten(today, program, path), path) == today
    if sample.stem != "bayes" or program == "no points":
        assert saved(rewritten(sample.read_text(), program, path), path) == today


def test_a_first_file_whose_generator_was_rounded_says_so(tmp_path):
    with pytest.raises(ValueError, match="checksum.*rounded the long integers of its random_state"):
        rewritten((FIRST / "bayes.json").read_text(), "all floats", tmp_path / "model.json")


@pytest.mark.parametrize("program", PROGRAMS)
def test_values_that_other_programs_would_change(program, tmp_path):
    values = [1, 1.0, -0.0, 0.0, 1e17, 1e22, 2**53 + 1, -(10**30), 5e-324, True]
    values += ["\ud800", "\ud83d\ude00", "\0\x1f", "é" * 40_000, np.array(["é" * 20_000, "a"])]
    values += [np.array([-0.0, 0, 1, 0.5, 1e17, np.nan]), np.array([2**63 - 1, 1]), np.float32([1])]
    path = tmp_path / "model.json"
    found = rewritten(saved(GLZRegressor(terms=values), path), program, path).terms
    assert list(map(repr, found)) == list(map(repr, values))


@pytest.mark.parametrize("program", ["no points", "all floats"])
def test_a_first_file_keeps_the_types_that_its_user_chose(program, tmp_path):
    document = json.loads((FIRST / "constraints.json").read_text())
    fields = document["model"]["fields"]
    fields |= {"alpha": 2, "power": 1, "max_iter": 50.0}
    fields["constraints"][1]["fields"] |= {"lower": 0.0, "upper": 3}
    model = rewritten(sealed(document), program, tmp_path / "model.json")
    assert repr([model.alpha, model.l1_ratio, model.power, model.max_iter]) == "[2, 0.0, 1, 50.0]"
    assert repr(model.constraints[1]) == repr(Bound("age", 0.0, 3))


@pytest.mark.parametrize(
    ("old", "new"), [('"base": 2', '"base": 1'), ('"power_": 1,', '"power_": 2,'), ("68.95", "69")]
)
def test_damage_is_found_in_a_respelt_file(old, new, tmp_path):
    text = PROGRAMS["no points"]((FIRST / "constraints.json").read_text())
    assert old in text
    (tmp_path / "model.json").write_text(text.replace(old, new))
    with pytest.raises(ValueError, match="damaged.*checksum does not match"):
        skglz.load(tmp_path / "model.json")


def splitters():
    for name, cls in vars(model_selection).items():
        if hasattr(cls, "split") and inspect.isclass(cls) and not name.startswith("Base"):
            wanted = {"n_splits": 3, "n_repeats": 2, "p": 2, "n_groups": 2, "random_state": 1}
            wanted |= {"shuffle": True, "test_fold": np.arange(20) % 3}
            yield cls(**{k: x for k, x in wanted.items() if k in inspect.signature(cls).parameters})


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@pytest.mark.parametrize("cv", list(splitters()), ids=lambda cv: type(cv).__name__)
def test_every_splitter_of_scikit_learn(cv, tmp_path):
    skglz.save(GLZRegressorCV(cv=cv), tmp_path / "model.json")
    found, rows = skglz.load(tmp_path / "model.json").cv, np.arange(20)
    assert repr(found) == repr(cv)
    for a, b in zip(*(x.split(rows, rows % 2, rows % 5) for x in (found, cv)), strict=True):
        assert_array_equal(np.concatenate(a), np.concatenate(b))


def sealed(document):
    """With the checksum that the manual describes."""
    text = json.dumps(document.get("model"), sort_keys=True)
    return json.dumps(document | {"sha256": hashlib.sha256(text.encode()).hexdigest()})


@pytest.fixture(scope="module")
def attempt(tmp_path_factory):
    """Load some content in bounded memory. It gives a model, or the message of the refusal."""
    path = tmp_path_factory.mktemp("fuzz") / "model.json"

    def load(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        tracemalloc.start()
        try:
            assert hasattr(model := skglz.load(path), "fit")
            return model
        except ValueError as error:
            message = str(error)
            assert "model.json' is damaged" in message or "newer" in message or "custom=" in message
            assert len(message) < 1000
            return message
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 20e6

    return load


@cache
def varied():
    """A state with every kind of value in it."""
    index = pd.MultiIndex.from_tuples([(1, "a"), (2, "b")])
    table = pd.DataFrame({"a": pd.Categorical(["x", "y"]), "b": [1.0, np.nan]}, index)
    times = [pd.Period("2020Q1"), pd.Timestamp("2020"), pd.Timedelta(1), pd.Interval(0, 1)]
    others = [np.random.default_rng(0), model_selection.RepeatedKFold(), Monotone("a"), {1: (2,)}]
    others.append(sparse.csr_array(np.eye(3)))
    return GLZRegressor(terms=[table, *times, *others, np.array(["a"]), np.eye(2), 2**70, "\ud800"])


@pytest.fixture(scope="module")
def documents(tmp_path_factory):
    own = saved(varied(), tmp_path_factory.mktemp("varied") / "model.json")
    samples = [FIRST / "cv.json", SECOND / "terms.json", SECOND / "frequency_severity.json"]
    return [json.loads(text) for text in (own, *(path.read_text() for path in samples))]


def places(value):
    keys = list(value) if isinstance(value, dict) else range(min(len(value), 20))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


WORDS = ["array", "column", "tuple", "dict", "custom", "object", "Index", "Series", "DataFrame"]
WORDS += ["float", "int", "str", "Timestamp", "Layout", "KFold", "GLZRegressor", "MT19937"]
WORDS += ["<U99999999", "S999999999", "(99999999,)f8", "|O", "<M8[ns]", "category", "x" * 5000]
ATOMS = st.sampled_from([None, True, -1, 0, 2, 10**9, 10**400, 1e308, np.nan, "", *WORDS])
VALUES = ATOMS | st.lists(ATOMS, max_size=3) | st.dictionaries(st.just("type"), ATOMS)


@settings(max_examples=200)
@given(st.data())
def test_a_mutated_state_with_a_right_checksum(attempt, documents, data):
    document = copy.deepcopy(documents[data.draw(st.integers(0, len(documents) - 1))])
    for _ in range(data.draw(st.integers(1, 3))):
        spots = list(places(document))
        anywhere = st.integers(0, 10**6).map(lambda i, spots=spots: spots[i % len(spots)])
        (owner, key), (source, other) = data.draw(anywhere), data.draw(anywhere)
        change = data.draw(st.sampled_from(["replace", "copy", "delete"]))
        if change == "delete":
            del owner[key]
        else:
            owner[key] = data.draw(VALUES) if change == "replace" else copy.deepcopy(source[other])
    attempt(sealed(document))


@given(st.integers(0, 1700), st.integers(0, 9), st.binary(max_size=4))
def test_mutated_bytes_give_the_same_model_or_none(attempt, start, length, new):
    content = (FIRST / "minimum_bias.json").read_bytes()
    found = attempt(content[:start] + new + content[start + length :])
    assert isinstance(found, str) or repr(vars(found)) == repr(vars(attempt(content)))


def array(dtype, shape, items):
    return {"type": "array", "dtype": dtype, "shape": shape, "items": items}


def test_a_small_file_cannot_fill_the_memory(attempt, documents):
    def holding(value):
        model = documents[0]["model"] | {"parameters": value}
        return attempt(sealed(documents[0] | {"model": model}))

    labels = [{"type": "tuple", "items": [0] * n} for n in [5000] + [1] * 5000]
    for value, cause in [
        ({"type": "tuple", "items": array("<f8", [1000, 0], [])}, "must be a list"),
        (array("<f8", [10**9, 0], []), "has the shape"),
        (array("(99999999,)f8", [1], [0]), "unknown array type"),
        ({"type": "column", "dtype": "S999999999", "items": ["a"]}, "unknown column type"),
        ({"type": "MultiIndex", "items": labels, "names": [None]}, "differ in length"),
    ]:
        assert cause in holding({"terms": value})
    assert list(holding({"terms": array("<U16000", [9999], ["a"] * 9999)}).terms) == ["a"] * 9999
    for depth in (400, 900, 100_000):
        head = '{"format": "skglz-model", "format_version": 1, "model": '
        assert "damaged" in attempt(head + "[" * depth + "]" * depth + "}")
