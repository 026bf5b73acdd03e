"""Reading format 1, in which an estimator was stored as all its attributes, private ones too.

Throughout, ``old`` is a dict of an object's attributes as format 1 named them, with their values
already read. A *migration* makes today's fitted model from an estimator's old attributes. It builds
each part with the record of format 2, so the same checks and defaults apply.

``is_product`` marks a loss triangle's model, whose mean is a product of several predictors.
"""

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

#: Each migration, by the attribute that shows an estimator to need it.
_MIGRATIONS: dict[str, Callable[[Fields], PredictiveModel]] = {}
#: The estimator's parameters that a `ModelSpec` has under the same name.
_SPEC_PARAMETERS = ("alpha", "l1_ratio", "covariance", "handle_unknown", "max_iter", "tol")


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
    """Convert a stored spline basis, whose ends may be integers, to one with floats as ends."""
    basis = STORED_BASIS.build(old)
    return replace(basis, lower=float(basis.lower), upper=float(basis.upper))


def _smooth(old: Fields) -> FittedTerm:
    """Format 1 had one class for splines and surfaces, with their columns as "axes"."""
    kind = "spline" if len(old["axes"]) == 1 else "surface"
    return _term(kind, old, axes="columns")


def _interaction(old: Fields) -> FittedTerm:
    """Format 1 stored the two sides of an interaction as "a" and "b"."""
    sides = [old.pop("a"), old.pop("b")]
    return _term("interaction", old | {"sides": sides})


def _predictor(old: Fields) -> Predictor:
    """Format 1 called a predictor's terms "encoders", and had no prefix for their names."""
    terms = list(old.pop("encoders"))
    return records.PREDICTOR.build(old | {"terms": terms, "prefix": ""})


def _predictors(old: Fields) -> Predictors:
    """Format 1 had a predictor for the mean, and one or None for the dispersion."""
    by_name = {"mean": old["mean"]}
    if old["dispersion"] is not None:
        by_name["dispersion"] = replace(old["dispersion"], prefix="dispersion:")
    return records.PREDICTORS.build({"by_name": by_name, "factors": ("mean",)})


#: For each type of object that only format 1 has, the function that turns its attributes into
#: today's object.
TAGS: dict[str, Callable[[Fields], Any]] = {
    "FittedNumeric": lambda old: _term("number", old),
    "FittedFactor": lambda old: _term("factor", old, full="all_levels"),
    "FittedBins": lambda old: _term("bins", old, full="all_levels"),
    "FittedSmooth": _smooth,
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
    """Decorate the migration for estimators that have the attribute named ``marker``.

    The function gets all attributes by name, and pops the private ones that it uses; the others
    stay on the estimator. If two migrations apply, the one that was registered later is used.
    """

    def register(function: F) -> F:
        _MIGRATIONS[marker] = function
        return function

    return register


def take_model(old: Fields) -> PredictiveModel | None:
    """Take the fitted model out of an estimator's attributes; None if it was not fitted."""
    if "_inputs" not in old:
        return None
    for marker, migrate in reversed(_MIGRATIONS.items()):
        if marker in old:
            model = migrate(old)
            # Writing it checks the type of every field.
            records.MODELS.write(model, Writer(for_json=False), "model")
            return model
    raise ValueError("a fitted estimator lacks its model")


def _list_as_tuple(value: Any) -> Any:
    """A list as a tuple, which is how a spec holds it, and any other value as it is."""
    return tuple(value) if isinstance(value, list) else value


def _spec(old: Fields, predictors: Predictors) -> ModelSpec:
    """What was fitted, as far as the parameters still tell: they may have been changed since."""
    terms = {"mean": _list_as_tuple(old.get("terms", ()))}
    if "dispersion" in predictors.others:
        given = old.get("dispersion_terms")
        terms["dispersion"] = terms["mean"] if given is None else _list_as_tuple(given)
    spec = ModelSpec(
        old.pop("_family"),
        terms,
        Observation(),
        fit_intercept=predictors.is_product or predictors.has_intercept,
        constraints=_list_as_tuple(old.get("constraints")),
        verbose=old.get("verbose") in (True,),  # Anything but True or 1 counts as False.
    )

    parameters = {name: old[name] for name in _SPEC_PARAMETERS if name in old}
    if "alpha_" in old:  # chosen by cross-validation
        parameters["alpha"] = old["alpha_"]
    for name, value in parameters.items():
        # A parameter that was made invalid after the fit keeps the spec's default.
        with suppress(ValueError, TypeError):
            spec = replace(spec, **{name: value})
    return spec


def _likelihood(old: Fields) -> Likelihood:
    """Make the likelihood's record from an estimator's attributes, and pop "_outcomes"."""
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
    """The fields of the record "regression", for a model with these predictors and coefficients."""
    uncertainty = old.pop("_uncertainty")
    uncertainty["divergence"] = uncertainty.pop("escape")
    uncertainty["power_interval"] = old.get("power_interval_")
    scalars = {
        "dispersion": old.get("dispersion_", 1.0),
        "predictive_dispersion": old.get("predictive_dispersion_", 1.0),
        "power": old["power_"],
        "shapes": dict(old["shape_params_"]),
    }
    statistics = {
        "deviance": old["deviance_"],
        "null_deviance": old["null_deviance_"],
        "df_resid": old["df_resid_"],
        "n_iter": old["n_iter_"],
        "converged": old["converged_"],
        "smoothing": dict(old.get("smoothing_", {})),
        "active_constraints": list(old.get("active_constraints_", [])),
        "pearson": np.nan,  # Format 1 did not keep it.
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
    """The `regression_fields` of an estimator with attributes like ``intercept_`` and ``coef_``."""
    predictors = old.pop("_predictors")
    blocks = []
    for name, predictor in predictors.by_name.items():
        prefix = "" if name == "mean" else f"{name}_"
        intercept = old[f"{prefix}intercept_"]
        if predictor.intercept:
            blocks.append([intercept])
        blocks.append(old[f"{prefix}coef_"])
    return regression_fields(old, predictors, np.concatenate(blocks, dtype=float))


# An estimator may have several of these markers, so the more specific migrations come later.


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
    """Frequency times severity. Its two parts are estimators, and are migrated on their own."""
    return records.COMPOUND.build({"inputs": old.pop("_inputs"), "likelihood": _likelihood(old)})


@migration("_family")
def _regression(old: Fields) -> PredictiveModel:
    """A GLM or a double GLM with point estimates of its coefficients."""
    return records.REGRESSION.build(_linear_fields(old))


@migration("_effective_sizes")
def _posterior(old: Fields) -> PredictiveModel:
    """A Bayesian GLM: the fields of a regression, and the posterior draws."""
    draws = {
        "draws": old["draws_"],
        "scalar_draws": dict(old["parameter_draws_"]),
        "effective_sizes": old.pop("_effective_sizes"),
        "effective_size": old["effective_sample_size_"],
    }
    return records.POSTERIOR.build(_linear_fields(old) | draws)
