"""Reading format 1, in which an estimator was stored as all its attributes, private ones too."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from skglz._design._columns.splines import SplineBasis
from skglz._design._predictors import Predictor, Predictors
from skglz._design._terms.base import TERMS, FittedTerm
from skglz._design._terms.smooth import STORED_BASIS
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.results import Likelihood
from skglz._model._likelihood.observations import Observation
from skglz._model._likelihood.spec import ModelSpec
from skglz._schema import Fields
from skglz._storage import _records as records
from skglz._storage._values import Writer
from skglz._typing import Array
from skglz.distributions._links import get_link

F = TypeVar("F", bound=Callable[[Fields], PredictiveModel])

_MIGRATIONS: dict[str, Callable[[Fields], PredictiveModel]] = {}
#: The parameters that are part of a spec.
_SETTINGS = ("alpha", "l1_ratio", "covariance", "handle_unknown", "max_iter", "tol")


def _term(kind: str, old: Fields, **renamed: str) -> FittedTerm:
    """Make a term from its old fields. ``renamed`` gives format 2's name for an old one."""
    values = {renamed.get(name, name): value for name, value in old.items()}
    # Format 1 kept a number as the user wrote it, and so perhaps as an integer.
    for name in values.keys() & {"penalty", "centre", "mean"}:
        values[name] = float(values[name])
    if "smoothing" in values:
        weights = values["smoothing"]
        values["smoothing"] = [None if weight is None else float(weight) for weight in weights]
    return TERMS.kinds[kind].build({"kind": kind, "title": None} | values)


def _spline_basis(old: Fields) -> SplineBasis:
    basis = STORED_BASIS.build(old)
    return replace(basis, lower=float(basis.lower), upper=float(basis.upper))


def _interaction(old: Fields) -> FittedTerm:
    sides = [old.pop("a"), old.pop("b")]
    return _term("interaction", old | {"sides": sides})


def _predictor(old: Fields) -> Predictor:
    terms = list(old.pop("encoders"))
    return records.PREDICTOR.build(old | {"terms": terms, "prefix": ""})


def _predictors(old: Fields) -> Predictors:
    by_name = {"mean": old["mean"]}
    if old["dispersion"] is not None:
        by_name["dispersion"] = replace(old["dispersion"], prefix="dispersion:")
    return records.PREDICTORS.build({"by_name": by_name, "factors": ("mean",)})


#: For each tag that only format 1 has, what its fields become.
TAGS: dict[str, Callable[[Fields], Any]] = {
    "FittedNumeric": lambda old: _term("number", old),
    "FittedFactor": lambda old: _term("factor", old, full="all_levels"),
    "FittedBins": lambda old: _term("bins", old, full="all_levels"),
    "FittedSmooth": lambda old: _term(
        "spline" if len(old["axes"]) == 1 else "surface", old, axes="columns"
    ),
    "FittedInteraction": _interaction,
    "SplineBasis": _spline_basis,
    "Layout": _predictor,
    "Predictors": _predictors,
    "Inputs": records.INPUTS.build,
    "Family": records.FAMILY.build,
    "Link": lambda old: get_link(old["name"]),
    "Covariance": records.COVARIANCE.build,
    "Uncertainty": dict,
}


def migration(marker: str) -> Callable[[F], F]:
    """Decorate the function that makes the model of an estimator with the attribute ``marker``.

    It gets all attributes by name, and pops the private ones that it uses; the others stay on the
    estimator. Of two functions that apply, the later one counts.
    """

    def register(function: F) -> F:
        _MIGRATIONS[marker] = function
        return function

    return register


def take_model(old: Fields) -> PredictiveModel | None:
    """The model among an estimator's attributes, if it was fitted."""
    if "_inputs" not in old:
        return None
    for marker, migrate in reversed(_MIGRATIONS.items()):
        if marker in old:
            model = migrate(old)
            records.MODELS.write(model, Writer(for_json=False), "model")  # checks every field
            return model
    raise ValueError("a fitted estimator lacks its model")


def _spec(old: Fields, predictors: Predictors) -> ModelSpec:
    """What was fitted, as far as the parameters still tell: they may have been changed since."""
    terms = {"mean": old.get("terms", ())}
    if "dispersion" in predictors.others:
        own = old.get("dispersion_terms")
        terms["dispersion"] = terms["mean"] if own is None else own
    rules = old.get("constraints")
    spec = ModelSpec(
        old.pop("_family"),
        {name: tuple(x) if isinstance(x, list) else x for name, x in terms.items()},
        Observation(),
        fit_intercept=predictors.is_product or predictors.has_intercept,
        constraints=tuple(rules) if isinstance(rules, list) else rules,
        verbose=old.get("verbose") in (True,),
    )
    given = old | ({"alpha": old["alpha_"]} if "alpha_" in old else {})
    for name in given.keys() & _SETTINGS:
        with suppress(ValueError, TypeError):
            spec = replace(spec, **{name: given[name]})
    return spec


def _likelihood(old: Fields) -> Likelihood:
    outcomes = old.pop("_outcomes")
    return records.LIKELIHOOD.build(
        {
            "value": old["log_likelihood_"],
            "n_parameters": old["n_parameters_"],
            "n_samples": outcomes["rows"],
            "n_masses": outcomes["masses"],
            "sum_of_y": outcomes["sum"],
            "sum_of_squares": outcomes["squares"],
        }
    )


def regression_fields(old: Fields, predictors: Predictors, coef: Array) -> Fields:
    """The fields of the record "regression", for a model with these coefficients."""
    uncertainty = old.pop("_uncertainty")
    uncertainty["divergence"] = uncertainty.pop("escape")
    uncertainty["power_interval"] = old.get("power_interval_")
    scalars = {name: old.get(f"{name}_", 1.0) for name in ("dispersion", "predictive_dispersion")}
    scalars |= {"power": old["power_"], "shapes": dict(old["shape_params_"])}
    names = ("deviance", "null_deviance", "df_resid", "n_iter", "converged")
    statistics = {name: old[f"{name}_"] for name in names} | {
        "smoothing": dict(old.get("smoothing_", {})),
        "active_constraints": list(old.get("active_constraints_", [])),
        "pearson": np.nan,
    }
    return {
        "inputs": old.pop("_inputs"),
        "spec": _spec(old, predictors),
        "predictors": predictors,
        "coef": coef,
        "scalars": records.SCALARS.build(scalars),
        "uncertainty": records.UNCERTAINTY.build(uncertainty),
        "likelihood": _likelihood(old),
        "statistics": records.STATISTICS.build(statistics),
    }


def _linear_fields(old: Fields) -> Fields:
    predictors, coef = old.pop("_predictors"), []
    for name, own in predictors.by_name.items():
        prefix = "" if name == "mean" else f"{name}_"
        coef += [[old[f"{prefix}intercept_"]] * own.intercept, old[f"{prefix}coef_"]]
    return regression_fields(old, predictors, np.concatenate(coef, dtype=float))


@migration("_predictors")
def _minimum_bias(old: Fields) -> PredictiveModel:
    return records.MINIMUM_BIAS.build(
        {
            "inputs": old.pop("_inputs"),
            "terms": old.pop("_predictors").mean.terms,
            "factors": [factor.to_numpy(copy=True) for factor in old["factors_"].values()],
            "base_rate": old["base_rate_"],
            "handle_unknown": old["handle_unknown"],
            "n_iter": old["n_iter_"],
            "converged": old["converged_"],
        }
    )


@migration("_outcomes")
def _compound(old: Fields) -> PredictiveModel:
    return records.COMPOUND.build({"inputs": old.pop("_inputs"), "likelihood": _likelihood(old)})


@migration("_family")
def _regression(old: Fields) -> PredictiveModel:
    return records.REGRESSION.build(_linear_fields(old))


@migration("_effective_sizes")
def _posterior(old: Fields) -> PredictiveModel:
    draws = {
        "draws": old["draws_"],
        "scalar_draws": dict(old["parameter_draws_"]),
        "effective_sizes": old.pop("_effective_sizes"),
        "effective_size": old["effective_sample_size_"],
    }
    return records.POSTERIOR.build(_linear_fields(old) | draws)
