"""What every fit must satisfy, on seeded books with penalties, rare levels and giant claims."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skglz import GLZRegressor
from skglz._design import _limits
from skglz._design._algebra import block as _block
from skglz._design._algebra import matrix as _matrix
from skglz._design._terms import smooth
from skglz._model._setup import problem as _problem
from skglz._model._setup import start as _start
from skglz.constraints import Bound, Linear, MeanBound, Monotone
from skglz.pricing import rating_table
from skglz.terms import Interaction, Spline

POWERS = {"poisson": 1, "overdispersed_poisson": 1, "tweedie": 1.5, "gamma": 2}
TERMS = {
    "sampled start": ["area", "use", "value"],
    "kept Hessian": ["area", "use", "value"],
    "pooled cells": ["area", "use"],
    "eliminated factor": ["use", "area", "value"],
    "blocks": ["area", "use", "value"],
    "packed codes": ["area", "use", "value"],
    "few-valued smooths": ["area", Spline("age", n_basis=5)],
}


@pytest.fixture
def toggled(monkeypatch):
    """Turns a shortcut on that small data have off, or off that they have on."""
    switches = {
        "sampled start": (_start, "_SAMPLE_ABOVE", 0),
        "kept Hessian": (_problem, "_REUSE_HESSIAN_ABOVE", 0),
        "pooled cells": (_block.Block, "can_pool", lambda block: False),
        "eliminated factor": (_limits, "ELIMINATE_ABOVE", 1),
        "blocks": (_block, "BLOCK_ROWS", 700),
        "packed codes": (_matrix, "PACK_LEVELS", 0),
        "few-valued smooths": (smooth, "FEW_VALUES", 0),
    }

    @contextmanager
    def toggle(name):
        with monkeypatch.context() as patch:
            patch.setattr(*switches[name])
            yield

    return toggle


def hard_book(seed, n=2000):
    """Rows, their claims, and a model's options. A level is rare, and a claim may be giant."""
    rng = np.random.default_rng(seed)
    name = rng.choice(list(POWERS))
    X = pd.DataFrame(
        {
            "area": rng.choice(list("abc"), n, p=[0.6, 0.25, 0.15]),
            "use": rng.choice(["private", "work"], n, p=[0.75, 0.25]),
            "value": rng.lognormal(0, 0.6, n),
            "age": rng.integers(18, 80, n),
            "years": rng.uniform(0.01, 1, n),
        }
    )
    X.loc[: rng.integers(4), "area"] = "rare"
    rate = rng.choice([0.05, 1]) * np.exp(
        0.4 * (X.area == "b") - 0.2 * X.value + np.sin(X.age / 15)
    )
    y = 1.0 * rng.poisson(rate * X.years) if name != "gamma" else (rate * X.years).to_numpy()
    if name != "poisson":
        y = y * rng.gamma(1, rng.choice([1e-3, 1, 1e4]), n)
    if rng.random() < 0.6:
        y[rng.choice([0, 50])] = np.ceil(y.max() * rng.choice([10, 1e4]))
    # A penalty bites in proportion to the information, which depends on the currency.
    alpha = rng.choice([0, 1e-8, 1e-5, 1e-2]) * (y.sum() / X.years.sum()) ** (2 - POWERS[name])
    options = {"alpha": alpha, "l1_ratio": rng.choice([0, 0, 0.5]), "dispersion": "pearson"}
    return X, y, {"distribution": str(name), "exposure_column": "years", **options}


def fit(X, y, **options):
    """The model, which may warn only of a level without claims, and only if it is unpenalised."""
    with warnings.catch_warnings():
        if not options["alpha"] and not y[X.area == "rare"].any():
            warnings.filterwarnings("ignore", r"Every y is 0 in 'area\[rare\]'")
        return GLZRegressor(**options).fit(X, y)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shortcut", TERMS)
def test_a_shortcut_changes_nothing(shortcut, seed, toggled):
    X, y, options = hard_book(seed, 9000 if shortcut == "sampled start" else 2000)
    plain = fit(X, y, terms=TERMS[shortcut], **options)
    with toggled(shortcut):
        other = fit(X, y, terms=TERMS[shortcut], **options)
    assert other.deviance_ == pytest.approx(plain.deviance_, rel=1e-6)
    assert_allclose(other.predict(X), plain.predict(X), rtol=1e-3, atol=1e-9 * y.mean())
    assert_allclose(other.coef_table().std_error, plain.coef_table().std_error, rtol=1e-2)


@pytest.mark.parametrize("seed", range(30))
def test_a_converged_fit_solves_its_score_equations(seed):
    X, y, options = hard_book(seed)
    model = fit(X, y, terms=["area", "use", "value"], **options)
    rate, power = model.predict_rate(X), POWERS[options["distribution"]]
    assert model.converged_ and np.isfinite(rate).all()
    assert model.deviance_ <= model.null_deviance_
    columns = {f"{c}[{level}]": X[c] == level for c in ("area", "use") for level in set(X[c])}
    design = pd.DataFrame(columns | {"value": X.value})[model.coef_names_].assign(intercept=1)
    design, coef = design.to_numpy(float), np.append(model.coef_, 0)
    score = ((y - X.years * rate) * rate ** (1 - power)).to_numpy() @ design
    strength = options["alpha"] * X.years.sum() * np.append(np.ones(len(model.coef_)), 0)
    lasso = strength * options["l1_ratio"]
    score -= (strength - lasso) * coef + lasso * np.sign(coef)
    size = (X.years * rate ** (2 - power)).to_numpy() @ design + strength
    assert (np.abs(score) <= lasso * (coef == 0) + 1e-3 * size + 1e-12 * size[-1]).all()


@pytest.mark.parametrize("seed", range(10))
def test_a_rating_table_multiplies_out_and_shows_its_constraints(seed):
    X, y, options = hard_book(seed)
    risk = {"area": "c", "use": "work", "value": 1.0, "age": 40}
    cap = y.sum() / X.years.sum()
    rules = [
        Bound("use[work]", np.log(1.1), np.log(1.2)),
        Monotone("area", increasing=False, order=list("abc")),
        Linear({"area[rare]": 1, "area[c]": -0.5}, -1, 1),
        Monotone("age"),
        MeanBound(risk, upper=cap),
    ]
    terms = ["area", "use", "value", Spline("age", n_basis=5)]
    if not options["alpha"] and seed % 2:
        X = X.assign(fuel=np.where(np.arange(len(X)) % 3, "petrol", "diesel"))
        terms, risk["fuel"] = [*terms, "fuel", Interaction("use", "fuel")], "diesel"
    model = fit(X, y, terms=terms, constraints=rules, **options)
    lines = dict(list(rating_table(model, X).groupby("term")))
    area, use = (lines[c].set_index("level").relativity for c in ("area", "use"))
    age, value = lines["s(age)"].set_index("value").relativity, lines["value"].iloc[0]
    rate = lines["(base)"].relativity.item() * X.area.map(area) * X.use.map(use) * X.age.map(age)
    rate *= value.relativity ** (X.value - value.value)
    if "fuel" in X:
        pairs = lines["use:fuel"].set_index(["level", "level_2"]).relativity
        rate *= X.fuel.map(lines["fuel"].set_index("level").relativity)
        rate *= pairs[list(zip(X.use, X.fuel, strict=True))].to_numpy()
    assert_allclose(rate * X.years, model.predict(X), rtol=1e-9)
    slack = 1 + 1e-7
    assert 1.1 / slack <= use["work"] <= 1.2 * slack
    assert area["c"] / slack <= area["b"] <= area["a"] * slack
    assert abs(np.log(area["rare"] / area["c"] ** 0.5)) <= slack
    assert (np.diff(np.log(age)) >= -1e-7).all()
    assert model.predict_rate(pd.DataFrame([risk]))[0] <= cap * slack
