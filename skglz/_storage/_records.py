"""The schema of format 2: the fields in which an estimator and its fitted model are stored.

Each `Record` lists the fields of one class, with their types. A function ``_check_...`` gets a
record's values by name, on writing and on reading, and refuses those that do not go together. Terms
declare their records themselves, and `TERMS` has them all. docs/storage.md says what each field
means, and how to add one.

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


def _check_family(values: Fields) -> None:
    is_distribution = isinstance(values["distribution"], Distribution)
    require(is_distribution, "distribution", "be a distribution")


def _check_predictors(values: Fields) -> None:
    """Each predictor's coefficients must follow those of the one before it."""
    require(set(values["factors"]) <= set(values["by_name"]), "factors", "name predictors")
    start = 0
    for name, predictor in values["by_name"].items():
        require(predictor.start == start, f"by_name.{name}.start", f"be {start}")
        start += len(predictor.indices)


def _check_covariance(values: Fields) -> None:
    """A covariance matrix is ``core`` itself, or diag(own) + left @ core @ left.T."""
    rank = len(values["core"])
    require_shape("core", values["core"], rank, rank)
    left = values["left"]
    diagonal = values["own"]
    require((left is None) == (diagonal is None), "own", "be null if and only if left is")
    if left is not None:
        require_shape("left", left, len(diagonal), rank)


#: Each record below says how one class is stored: the record's name, the class, and its fields.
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
    {
        "core": MATRIX,
        "left": Maybe(ArrayOf(float, ndim=2, may_be_sparse=True)),
        "own": Maybe(VECTOR),
    },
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
    "recorded", Recorded, {"deductibles": FLOAT, "n_censored": FLOAT, "n_claims": FLOAT}
)
LIKELIHOOD = Record(
    "likelihood",
    Likelihood,
    {
        "value": FLOAT,
        "n_parameters": FLOAT,
        "n_samples": FLOAT,
        "n_masses": FLOAT,
        "sum_of_y": FLOAT,
        "sum_of_squares": FLOAT,
        "recorded": Field(RECORDED, default=Recorded()),
    },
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


def _check_regression(values: Fields) -> None:
    """The estimates and their uncertainty must have as many entries as the predictors ask for."""
    size = values["predictors"].size
    uncertainty = UNCERTAINTY.values(values["uncertainty"])
    require_shape("coef", values["coef"], size)
    for name in ("fixed", "divergence", "edf"):
        require_shape(f"uncertainty.{name}", uncertainty[name], size)
    for name in ("covariance", "model_based"):
        covariance = uncertainty[name]
        # It may be larger, as scalars such as the power can follow the coefficients.
        is_large_enough = covariance is None or covariance.size >= size
        require(is_large_enough, f"uncertainty.{name}", f"cover {size} coefficients")


def _check_posterior(values: Fields) -> None:
    """Every parameter must have equally many draws, and each coefficient an effective size."""
    n_draws = len(values["draws"])
    n_coefficients = len(values["coef"])
    require_shape("draws", values["draws"], n_draws, n_coefficients)
    require_shape("effective_sizes", values["effective_sizes"], n_coefficients)
    for name, draws in values["scalar_draws"].items():
        require_shape(f"scalar_draws.{name}", draws, n_draws)


def _check_minimum_bias(values: Fields) -> None:
    """Each level of each term must have one relativity."""
    require_length("factors", values["factors"], len(values["terms"]))
    for i, term in enumerate(values["terms"]):
        require_shape(f"factors[{i}]", values["factors"][i], len(term.levels))


#: What the fit warned of. A model from a file without this field has None.
WARNINGS = Field(Maybe(ListOf(TEXT, tuple)), default=None)
#: The records of the kinds of fitted model follow, each registered in `MODELS` under its name.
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
