"""One model of every estimator, term, constraint and distribution, with data to fit and predict.

``python -m tests.storage.models FOLDER`` stores them as the samples of a new format version. The
samples of a released format are never written again.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

import skglz
from skglz import distributions as d
from skglz.constraints import Bound, Linear, MeanBound, Monotone
from skglz.datasets import load_taylor_ashe
from skglz.terms import Bins, Credibility, Factor, Interaction, Numeric, Spline, Steps, Surface


def policies(n=300):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "area": rng.choice(["=1+1", "<b>", "Zürich"], n),
            "kind": rng.choice([1.0, 2.5, np.nan], n),
            "new": rng.random(n) < 0.3,
            "age": rng.integers(18, 30, n),
            "east": rng.integers(5, size=n) / 3,
            "north": rng.integers(5, size=n) / 7,
            "e": rng.uniform(0.5, 1, n).round(2),
        }
    )
    count = rng.poisson(2 * X.e * np.exp(0.4 * X.east))
    return X, count, rng.gamma(2 * count, 50), rng.gamma(3, 30 * np.exp(0.05 * X.age))


def fitted_models():
    """By name: a fitted model and rows to predict."""
    X, count, amount, size = policies()
    few = {"terms": ["area", "age"]}
    exposed = few | {"exposure_column": "e"}
    terms = [
        Factor("area", base="<b>"),
        Factor("kind", missing="level", penalty=2),
        "new",
        Bins("age", np.array([20, 25])),
        Numeric("east"),
        Spline("age", n_basis=5),
        Surface("east", "north", n_basis=4, smoothing=(1.0, 2.0)),
        Interaction("area", Numeric("north")),
    ]
    rules = [
        Monotone("area", order=("<b>", "Zürich")),
        Bound("age", upper=np.inf),
        Linear({"age": 1}, lower=0),
        MeanBound(pd.Series({"area": "<b>", "age": 20}), upper=2),
    ]
    own = {"terms": ["area"], "exposure_column": "e"}
    fits = {
        "terms": (skglz.GLZRegressor(terms=terms, exposure_column="e", alpha=0.1), count),
        "constraints": (skglz.GLZRegressor(constraints=rules, covariance="hc1", **exposed), count),
        "tweedie": (skglz.GLZRegressor("tweedie", power="mle", **exposed), amount),
        "shifted": (skglz.GLZRegressor(d.Shifted(d.Gamma(), shift=-1), **few), size),
        "double": (skglz.DoubleGLZRegressor(d.StudentT(5), dispersion_terms=["new"], **few), size),
        "closed_form": (skglz.LogLeastSquaresRegressor("lognormal", **few), size),
        "frequency_severity": (skglz.FrequencySeverityRegressor(**exposed), amount),
        "cv": (skglz.GLZRegressorCV(alphas=[0.1, 1], cv=KFold(2), l1_ratio=1, **exposed), count),
        "bayes": (
            skglz.BayesianGLZRegressor(n_draws=800, random_state=np.random.default_rng(0), **own),
            count,
        ),
    }
    options = [
        Factor("area", groups={"odd": ["=1+1", "<b>"]}, unknown="base"),
        Factor("north", min_exposure=44),
        Factor("new", fixed={True: 1.1}),
        Bins("age", [20, 25], fixed={19: 1.3}),
        Numeric("kind", clip=(None, 2), log=True, missing="level"),
        Spline("east", n_basis=4, clip=(0.2, None), log=True, missing="level"),
        Interaction("area", "kind"),
    ]
    out = {name: (model.fit(X, y), X[:8]) for name, (model, y) in fits.items()}
    gaps = X.assign(east=X.east.mask(X.index % 7 == 0), kind=X.kind * X.e)
    model = skglz.FrequencySeverityRegressor(terms=options, exposure_column="e")
    out["options"] = model.fit(gaps, amount, claim_count=count), gaps[:8]
    shrunk = [
        Credibility("age", within="young"),
        Steps("east", variance={"spike": 0}),
        Steps("kind", missing="level"),
        Interaction("east", "area", shrink=True, variance=0.01),
    ]
    nested = X.assign(young=X.age < 24)
    model = skglz.GLZRegressor(terms=shrunk, exposure_column="e")
    out["shrunk"] = model.fit(nested, count + X.age % 3), nested[:8]
    layers = X.assign(deductible=40.0 * X.new, limit=np.where(X.east > 0.5, 500.0, np.nan))
    layer = {"deductible_column": "deductible", "limit_column": "limit"}
    seen = size > layers.deductible
    layered = skglz.GLZRegressor("gamma", **few, **layer).fit(layers[seen], size[seen])
    counted = skglz.GLZRegressor("tweedie", power="mle", **exposed)
    zeros, some = d.ZeroInflated("poisson"), count * (np.arange(len(X)) % 3 > 0)
    varying = skglz.GLZRegressor(zeros, shape_terms={"zero": ["new"]}, **exposed)
    out |= {
        "layered": (layered, layers[:8]),
        "claim_counts": (counted.fit(X, amount, claim_count=count), X[:8]),
        "zero_inflated": (skglz.GLZRegressor(zeros, **exposed).fit(X, some), X[:8]),
        "shape_terms": (varying.fit(X, some), X[:8]),
    }
    model = skglz.AutoGLZRegressor(terms=["area", "east", "new", "e"], exposure_column="e")
    out["auto"] = model.fit(X, count * (1 + 2 * (X.new & (X.east > 0.5)))), X[:8]
    factors = X[["area", "new"]]
    out["minimum_bias"] = skglz.MinimumBiasRegressor(r=0.5).fit(factors, size), factors[:8]
    cells, paid = load_taylor_ashe(return_X_y=True)
    out["reserve"] = skglz.ReserveRegressor(diagonal={4: "h", 6: "h"}).fit(cells, paid), cells[:8]
    priced = cells.assign(premium=1e7 + 4e5 * cells.origin)
    outlooks = {
        "reserve_drift": {"drift": {"calendar": 0.1}, "prior": "cape_cod", "tail": "exponential"},
        "reserve_prior": {"prior": {8: 0.45, 9: 0.5}, "tail": 1.05},
    }
    for name, outlook in outlooks.items():
        model = skglz.ReserveRegressor(exposure_column="premium", **outlook)
        out[name] = model.fit(priced, paid), priced[:8]
    return out


def results(model, X):
    """What a stored model must still give."""
    out = {"predict": model.predict(X)}
    if hasattr(model, "coef_table"):
        out |= {"table": model.coef_table(), "summary": model.summary()}
    if not isinstance(model, skglz.MinimumBiasRegressor):
        out |= {
            "interval": model.predict_interval(X),
            "quantile": model.predict_distribution(X).ppf(0.9),
        }
    if getattr(model, "limit_column", None):
        out |= {"payment": model.predict_payment(X), "score": model.score(X, np.full(len(X), 600))}
    if hasattr(model, "reserves_"):
        out |= {"reserves": model.reserves_, "draws": model.simulate(2000, random_state=0)[:3]}
    return out


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for name, (model, X) in fitted_models().items():
        skglz.save(model, folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        found = {
            k: np.asarray(x).tolist()
            for k, x in results(model, X).items()
            if k not in ("summary", "draws")
        }
        expected[name] = {
            "X": X.to_dict("list"),
            "attributes": [k for k in vars(model) if k[0] != "_"],
            "results": found,
        }
    (folder / "expected.txt").write_text(json.dumps(expected) + "\n")
