"""The schema of format 2. docs/storage.md says what each field means, and how to add one.

The names here are the format. If the code renames a member, say so with ``Field(member=)``.
"""

from __future__ import annotations

from skglz._data._inputs import Inputs
from skglz._design._algebra.covariance import Covariance
from skglz._design._predictors import Predictor, Predictors
from skglz._design._terms.base import TERMS
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Likelihood, Scalars, Statistics, Uncertainty
from skglz._model._likelihood.observations import Observation, Recorded, WithCounts, WithReciprocals
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._likelihood.truncation import InLayer
from skglz._model._methods.frequency_severity import CompoundModel
from skglz._model._methods.minimum_bias import MinimumBiasModel
from skglz._schema import (
    FLAG,
    FLOAT,
    INTEGER,
    MATRIX,
    TEXT,
    VALUE,
    VECTOR,
    ArrayOf,
    Converted,
    Field,
    Fields,
    ListOf,
    MapOf,
    Maybe,
    ObjectOf,
    OneOf,
    Record,
    require,
    require_length,
    require_shape,
)
from skglz.distributions import Distribution
from skglz.distributions._family import Family
from skglz.distributions._links import get_link

#: The ways in which y may be observed.
OBSERVATIONS = OneOf()
#: The kinds of fitted model. A higher layer adds its own.
MODELS = OneOf()


# The parts of a model


def _check_family(x: Fields) -> None:
    require(isinstance(x["distribution"], Distribution), "distribution", "be a distribution")


def _check_predictors(x: Fields) -> None:
    require(set(x["factors"]) <= set(x["by_name"]), "factors", "name predictors")
    start = 0
    for name, own in x["by_name"].items():
        require(own.start == start, f"by_name.{name}.start", f"be {start}")
        start += len(own.indices)


def _check_covariance(x: Fields) -> None:
    rank = len(x["core"])
    require_shape("core", x["core"], rank, rank)
    require((x["left"] is None) == (x["own"] is None), "own", "be null if and only if left is")
    if x["left"] is not None:
        require_shape("left", x["left"], len(x["own"]), rank)


INPUTS = Record(
    "inputs",
    Inputs,
    {
        "owner": TEXT,
        "columns": ListOf(VALUE),
        "named": FLAG,
        "exposure_column": VALUE,
        "offset_column": VALUE,
        "weight_type": TEXT,
        "arguments": ListOf(TEXT),
        "weighted": FLAG,
        "deductible_column": Field(VALUE, default=None),
        "limit_column": Field(VALUE, default=None),
    },
)
FAMILY = Record(
    "family",
    Family,
    {
        "distribution": VALUE,
        "link": Converted(TEXT, lambda link: link.name, get_link),
        "power": Maybe(FLOAT),
        "dispersion": VALUE,
    },
    check=_check_family,
)
OBSERVATIONS.add("exact", Observation, {})
OBSERVATIONS.add("with_reciprocals", WithReciprocals, {})
OBSERVATIONS.add("with_counts", WithCounts, {})
OBSERVATIONS.add("in_layer", InLayer, {})
SPEC = Record(
    "spec",
    ModelSpec,
    {
        "family": FAMILY,
        "terms": MapOf(VALUE),
        "observation": OBSERVATIONS,
        "fit_intercept": FLAG,
        "alpha": FLOAT,
        "l1_ratio": FLOAT,
        "constraints": VALUE,
        "covariance": TEXT,
        "handle_unknown": TEXT,
        "max_iter": INTEGER,
        "tol": FLOAT,
        "verbose": FLAG,
    },
)
PREDICTOR = Record(
    "predictor",
    Predictor,
    {"terms": ListOf(TERMS), "intercept": FLAG, "start": INTEGER, "prefix": TEXT},
)
PREDICTORS = Record(
    "predictors",
    Predictors,
    {"by_name": MapOf(PREDICTOR), "factors": ListOf(TEXT, tuple)},
    check=_check_predictors,
)
SCALARS = Record(
    "scalars",
    Scalars,
    {
        "power": Maybe(FLOAT),
        "dispersion": FLOAT,
        "predictive_dispersion": FLOAT,
        "shapes": MapOf(FLOAT),
    },
)
COVARIANCE = Record(
    "covariance",
    Covariance,
    {"core": MATRIX, "left": Maybe(ArrayOf(float, 2, may_be_sparse=True)), "own": Maybe(VECTOR)},
    check=_check_covariance,
)
UNCERTAINTY = Record(
    "uncertainty",
    Uncertainty,
    {
        "kind": TEXT,
        "covariance": COVARIANCE,
        "model_based": Maybe(COVARIANCE),
        "fixed": ArrayOf(bool),
        "divergence": VECTOR,
        "edf": VECTOR,
        "df": FLOAT,
        "scalar_errors": MapOf(FLOAT),
        "power_interval": Maybe(ListOf(FLOAT, tuple)),
    },
)
RECORDED = Record(
    "recorded", Recorded, dict.fromkeys(("deductibles", "n_censored", "n_claims"), FLOAT)
)
LIKELIHOOD = Record(
    "likelihood",
    Likelihood,
    dict.fromkeys(
        ("value", "n_parameters", "n_samples", "n_masses", "sum_of_y", "sum_of_squares"), FLOAT
    )
    | {"recorded": Field(RECORDED, default=Recorded())},
)
STATISTICS = Record(
    "statistics",
    Statistics,
    {
        "deviance": FLOAT,
        "null_deviance": FLOAT,
        "df_resid": FLOAT,
        "n_iter": INTEGER,
        "converged": FLAG,
        "smoothing": MapOf(FLOAT),
        "active_constraints": ListOf(TEXT),
        "pearson": FLOAT,
        "variances": Field(MapOf(FLOAT), default={}),
        "experience": Field(MapOf(MATRIX), default={}),
    },
    held=("fitted_over_actual",),
)


# Models


def _check_regression(x: Fields) -> None:
    size, uncertainty = x["predictors"].size, UNCERTAINTY.values(x["uncertainty"])
    require_shape("coef", x["coef"], size)
    for name in ("fixed", "divergence", "edf"):
        require_shape(f"uncertainty.{name}", uncertainty[name], size)
    for name in ("covariance", "model_based"):
        covers = uncertainty[name] is None or uncertainty[name].size >= size
        require(covers, f"uncertainty.{name}", f"cover {size} coefficients")


def _check_posterior(x: Fields) -> None:
    n_draws, size = len(x["draws"]), len(x["coef"])
    require_shape("draws", x["draws"], n_draws, size)
    require_shape("effective_sizes", x["effective_sizes"], size)
    for name, draws in x["scalar_draws"].items():
        require_shape(f"scalar_draws.{name}", draws, n_draws)


def _check_minimum_bias(x: Fields) -> None:
    require_length("factors", x["factors"], len(x["terms"]))
    for i, term in enumerate(x["terms"]):
        require_shape(f"factors[{i}]", x["factors"][i], len(term.levels))


WARNINGS = Field(Maybe(ListOf(TEXT, tuple)), default=None)
REGRESSION = MODELS.add(
    "regression",
    FittedModel,
    {
        "inputs": INPUTS,
        "spec": SPEC,
        "predictors": PREDICTORS,
        "coef": VECTOR,
        "scalars": SCALARS,
        "uncertainty": UNCERTAINTY,
        "likelihood": LIKELIHOOD,
        "statistics": STATISTICS,
        "warnings": WARNINGS,
    },
    check=_check_regression,
)
POSTERIOR = MODELS.add(
    "posterior",
    PosteriorModel,
    {
        "draws": MATRIX,
        "scalar_draws": MapOf(VECTOR),
        "effective_sizes": VECTOR,
        "effective_size": FLOAT,
    },
    extends=REGRESSION,
    check=_check_posterior,
)
COMPOUND = MODELS.add(
    "compound",
    CompoundModel,
    {"inputs": INPUTS, "likelihood": LIKELIHOOD, "warnings": WARNINGS},
    held=("frequency", "severity"),
)
MINIMUM_BIAS = MODELS.add(
    "minimum_bias",
    MinimumBiasModel,
    {
        "inputs": INPUTS,
        "terms": ListOf(TERMS),
        "factors": ListOf(VECTOR),
        "base_rate": FLOAT,
        "handle_unknown": TEXT,
        "n_iter": INTEGER,
        "converged": FLAG,
        "warnings": WARNINGS,
    },
    check=_check_minimum_bias,
)
ESTIMATOR = Record(
    "estimator",
    dict,
    {
        "parameters": ObjectOf(VALUE),
        "model": Maybe(MODELS),
        "attributes": ObjectOf(VALUE),
        "requests": ObjectOf(ObjectOf(VALUE)),
    },
)
