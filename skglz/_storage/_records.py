"""The schema of format 2. docs/storage.md says what each field means, and how to add one.

The names here are the format. If the code renames a member, say so with ``Field(member=)``.
"""

from __future__ import annotations

from skglz._data._inputs import Inputs
from skglz._design._algebra.covariance import Covariance
from skglz._design._columns.levels import UNKNOWN_LEVELS
from skglz._design._predictors import Predictor, Predictors
from skglz._design._terms.base import FittedTerm
from skglz._model._fitted.posterior import PosteriorModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._fitted.results import Likelihood, Scalars, Statistics, Uncertainty
from skglz._model._likelihood.observations import Observation, Recorded, WithCounts, WithReciprocals
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._likelihood.truncation import InLayer
from skglz._model._methods.frequency_severity import CompoundModel
from skglz._model._methods.minimum_bias import MinimumBiasModel
from skglz._storage._schema import (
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

#: Higher layers add their own kinds to these.
TERMS, OBSERVATIONS, MODELS = OneOf(), OneOf(), OneOf()


# Terms, as `FittedTerm.record` gives them


def _check_term(x: Fields) -> None:
    require_length("clip", x["clip"], 2)
    require(None in x["clip"] or x["clip"][0] < x["clip"][1], "clip", "rise")


def _check_grouping(x: Fields) -> None:
    size = len(x["names"])
    require_shape("fixed", x["fixed"], size)
    require(not (x["fixed"] <= 0).any(), "fixed", "be positive or NaN")
    require(set(x["of_level"].tolist()) == set(range(size)), "of_level", "index every group")


def _check_factor(x: Fields) -> None:
    require_shape("exposure", x["exposure"], len(x["levels"]))
    require(0 <= x["base"] < len(x["levels"]), "base", "be the index of a level")
    require(x["unknown"] in (None, *UNKNOWN_LEVELS), "unknown", "be a rule for unseen levels")
    if x["grouping"] is not None:
        require_shape("grouping.of_level", x["grouping"]["of_level"], len(x["levels"]))


def _check_basis(x: Fields) -> None:
    size = len(x["roughness"])
    require_shape("knots", x["knots"], size + 4)
    require_shape("transform", x["transform"], size, size)


def _check_smooth(x: Fields) -> None:
    n_axes = len(x["columns"])
    require_length("bases", x["bases"], n_axes)
    require_length("smoothing", x["smoothing"], n_axes)
    require_shape("points", x["points"], len(x["exposure"]), n_axes)


def _check_interaction(x: Fields) -> None:
    require_length("sides", x["sides"], 2)
    lines = (1 if side.get("exposure") is None else len(side["exposure"]) for side in x["sides"])
    require_shape("exposure", x["exposure"], *lines)


def _check_credibility(x: Fields) -> None:
    require_length("parents", x["parents"], 0 if x["within"] is None else len(x["levels"]))


def _check_steps(x: Fields) -> None:
    require("levels" in x["bands"], "bands", "be bins or a factor")
    require_shape("line", x["line"], sum(level is not None for level in x["bands"]["levels"]))


def _check_shrunk(x: Fields) -> None:
    _check_interaction(x)
    for name, side in zip(("first", "second"), x["sides"], strict=True):
        require("levels" in side, "sides", "be bins or factors")
        require_shape(name, x[name], FittedTerm.from_record(side).size, len(x["shares"]))


ANY_TERM = Record(
    "term",
    dict,
    {
        "kind": TEXT,
        "penalty": FLOAT,
        "title": Maybe(TEXT),
        "clip": Field(ListOf(Maybe(FLOAT)), default=(None, None)),
        "log": Field(FLAG, default=False),
    },
    check=_check_term,
)
TERMS.add(
    "number",
    dict,
    {
        "column": VALUE,
        "centre": FLOAT,
        "mean": FLOAT,
        "missing": Field(TEXT, default="error"),
        "exposure": Field(Maybe(VECTOR), default=None),
    },
    extends=ANY_TERM,
)
GROUPING = Record(
    "grouping",
    dict,
    {"names": ListOf(VALUE), "of_level": ArrayOf(int), "fixed": VECTOR},
    check=_check_grouping,
)
FACTOR = TERMS.add(
    "factor",
    dict,
    {
        "column": VALUE,
        "levels": ListOf(VALUE),
        "exposure": VECTOR,
        "base": INTEGER,
        "all_levels": FLAG,
        "missing": TEXT,
        "grouping": Field(Maybe(GROUPING), default=None),
        "unknown": Field(Maybe(TEXT), default=None),
    },
    extends=ANY_TERM,
    check=_check_factor,
)
TERMS.add("bins", dict, {"edges": VECTOR}, extends=FACTOR)
BASIS = Record(
    "basis",
    dict,
    {"lower": FLOAT, "upper": FLOAT, "knots": VECTOR, "transform": MATRIX, "roughness": VECTOR},
    check=_check_basis,
)
SPLINE = TERMS.add(
    "spline",
    dict,
    {
        "columns": ListOf(VALUE),
        "bases": ListOf(BASIS),
        "smoothing": ListOf(Maybe(FLOAT)),
        "points": MATRIX,
        "exposure": VECTOR,
        "missing": Field(TEXT, default="error"),
    },
    extends=ANY_TERM,
    check=_check_smooth,
)
TERMS.add("surface", dict, {}, extends=SPLINE)
TERMS.add(
    "interaction",
    dict,
    {"sides": ListOf(TERMS), "dropped": Maybe(INTEGER), "exposure": MATRIX},
    extends=ANY_TERM,
    check=_check_interaction,
)
TERMS.add(
    "credibility",
    dict,
    {"variance": Maybe(FLOAT), "within": VALUE, "parents": ListOf(VALUE)},
    extends=FACTOR,
    check=_check_credibility,
)
TERMS.add(
    "steps",
    dict,
    {"bands": TERMS, "line": VECTOR, "variances": MapOf(FLOAT)},
    extends=ANY_TERM,
    check=_check_steps,
)
TERMS.add(
    "shrunk_interaction",
    dict,
    {
        "sides": ListOf(TERMS),
        "first": MATRIX,
        "second": MATRIX,
        "shares": VECTOR,
        "variance": Maybe(FLOAT),
        "exposure": MATRIX,
    },
    extends=ANY_TERM,
    check=_check_shrunk,
)
TERM = Converted(TERMS, lambda term: term.record(), FittedTerm.from_record)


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
    {"terms": ListOf(TERM), "intercept": FLAG, "start": INTEGER, "prefix": TEXT},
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
        "terms": ListOf(TERM),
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
