"""From a regressor's parameters and a user's data to a problem for the solver, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skglz._design._frame import Frame, is_dask
from skglz._design._layout import fit_layout, resolve_terms
from skglz._design._values import read_vector
from skglz._estimators._distributed import read_partitions, schema
from skglz._estimators._family import Family
from skglz._estimators._inequalities import snap, translate
from skglz._estimators._inputs import Inputs, Sample, ask, to_blocks
from skglz._estimators._predictors import Predictors
from skglz._estimators._problem import Estimate, Problem
from skglz._estimators._start import find_start, start_from
from skglz._inference._covariance import KINDS
from skglz._messages import check_choice, check_number, warn, which_rows
from skglz._solver._model import Model
from skglz._solver._newton import Control
from skglz._solver._rows import Rows
from skglz._solver._steps import Inequalities
from skglz._solver._totals import Totals
from skglz._typing import Array, Table, Vector
from skglz.terms import Numeric

#: The settings of an estimator that does not have them as parameters.
_DEFAULTS = {
    "terms": None,
    "fit_intercept": True,
    "alpha": 0.0,
    "l1_ratio": 0.0,
    "constraints": None,
    "covariance": "expected",
    "handle_unknown": "error",
    "max_iter": 100,
    "tol": 1e-6,
    "warm_start": False,
    "verbose": False,
}


def read_settings(estimator: Any, **overrides: Any) -> dict[str, Any]:
    """The parameters that all regressors may have, checked."""
    out = {name: getattr(estimator, name, value) for name, value in _DEFAULTS.items()} | overrides
    check_number("alpha", out["alpha"], 0)
    check_number("l1_ratio", out["l1_ratio"], 0, 1)
    check_number("max_iter", out["max_iter"], 1, whole=True)
    check_number("tol", out["tol"], 0)
    check_choice("covariance", out["covariance"], KINDS)
    check_choice("handle_unknown", out["handle_unknown"], ("error", "base", "neutral"))
    for name in ("fit_intercept", "warm_start"):
        if not isinstance(out[name], bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {out[name]!r}.")
    return out


def _check_arguments(family: Family, covariance: str, arguments: dict[str, Vector]) -> None:
    if family.needs_claims and arguments.get("sum_squares") is None:
        raise ValueError(
            f"dispersion={family.dispersion!r} needs each row's sum of squared single claims: pass "
            "fit(..., sum_squares=). skglz.pricing.aggregate_claims computes it from a claims "
            "table."
        )
    if covariance == "cluster" and arguments.get("cluster") is None:
        raise ValueError("covariance='cluster' needs each row's cluster: pass fit(..., cluster=).")
    if covariance != "cluster" and arguments.get("cluster") is not None:
        warn(f"cluster= has no effect under covariance={covariance!r}; set covariance='cluster'.")


def _warn_of_leaks(frame: Frame, terms: list[Any], y: Vector) -> None:
    """Using every column is a trap where the table holds y, which then has its column's name."""
    name = getattr(y, "name", None)
    used = any(isinstance(term, Numeric) and term.col == name for term in terms)
    if used and np.array_equal(frame.numbers(name, allow_missing=True), read_vector(y, "y")):
        warn(
            f"The column {name!r} of X is y itself, and is used as a term. Drop it, or list "
            "the terms."
        )


def read_sample(inputs: Inputs, family: Family, frame: Frame, arguments: dict[str, Any]) -> Sample:
    """One table's rows, checked against the family."""
    sample = inputs.sample(frame, **arguments)
    block, positions = sample.block, sample.frame.positions
    family.check_support(block.y, positions)
    if not family.distribution.uses_weight and (block.weight != block.weight[:1]).any():
        warn(
            f"An average of {family.distribution._label()} claims is not of that family, so prior "
            "weights and exposure do not change its law: each row counts as one claim. Fit single "
            "claims, or use weight_type='frequency' for repeated rows."
        )
    if family.needs_claims and (odd := (block.extras["sum_squares"] == 0) & (block.y != 0)).any():
        raise ValueError(
            f"sum_squares is 0 but y is not in {which_rows(odd, positions)}. It must hold the sum "
            "of the squares of the claims that make up y; see skglz.pricing.aggregate_claims."
        )
    if "sum_reciprocals" in block.extras:
        reciprocal = block.extras.pop("sum_reciprocals") / block.weight
        if (odd := reciprocal * block.y < 1 - 1e-6).any():
            raise ValueError(
                "sum_reciprocals is less than any claims could give in "
                f"{which_rows(odd, positions)}. It must hold the sum of 1 / claim, with the number "
                "of claims as the exposure."
            )
        block.extras["reciprocal"] = reciprocal
    return sample


@dataclass(frozen=True)
class Training:
    """Training data, encoded once; ``rules`` are on the coefficients that the user sees."""

    inputs: Inputs
    family: Family
    predictors: Predictors
    rows: Rows
    totals: Totals
    rules: Inequalities | None
    settings: dict[str, Any]

    @classmethod
    def prepare(
        cls,
        estimator: Any,
        family: Family,
        settings: dict[str, Any],
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        **extras: Vector,
    ) -> Training:
        """Check and encode the arguments of ``fit``."""
        arguments = dict(extras, y=y, sample_weight=sample_weight, exposure=exposure, offset=offset)
        _check_arguments(family, settings["covariance"], arguments)
        distributed = is_dask(X) and estimator._fits_dask
        if distributed and (
            family.dispersion == "rosenlund" or settings["covariance"] == "cluster"
        ):
            raise ValueError(
                "dispersion='rosenlund' and covariance='cluster' group rows across partitions, so "
                "they cannot run on a Dask DataFrame. Use 'rosenlund_fitted' or 'hc1'."
            )
        frame = schema(X) if distributed else Frame(X)
        inputs = Inputs.of(estimator, frame, **arguments)
        read = partial(read_sample, inputs, family)
        samples = (
            read_partitions(read, X, arguments) if distributed else Rows([read(frame, arguments)])
        )
        survey, penalised = partial(ask, samples), settings["alpha"] > 0
        terms = resolve_terms(settings["terms"], frame, inputs.reserved)
        if settings["terms"] is None and not distributed:
            _warn_of_leaks(frame, terms, y)
        mean = fit_layout(terms, survey, bool(settings["fit_intercept"]), penalised)
        if not len(mean.indices):
            raise ValueError("The model has no coefficients. Add terms, or set fit_intercept=True.")
        predictors = Predictors(mean)
        if "dispersion_terms" in settings:
            terms = resolve_terms(settings["dispersion_terms"], frame, inputs.reserved)
            layout = fit_layout(terms, survey, True, penalised, start=len(mean.indices))
            predictors = Predictors(mean, layout)
        rules = translate(
            settings["constraints"], predictors, frame, family.link, inputs.offset_column
        )
        rows = samples.map(to_blocks, predictors.layouts, family.dispersion == "rosenlund").kept()
        return cls(inputs, family, predictors, rows, Totals.of(rows), rules, settings)

    def unstarted(self, alpha: float | None = None) -> Problem:
        """The problem at this penalty, by default the estimator's, without starting values."""
        predictors, settings, link = self.predictors, self.settings, self.family.link
        size = len(predictors.names)
        strength = (settings["alpha"] if alpha is None else alpha) * self.totals.weight
        space = predictors.space(strength, settings["l1_ratio"], link.name in ("log", "logit"))
        if self.rules is not None:
            rules = replace(self.rules, matrix=self.rules.matrix @ predictors.uncentre())
            space = replace(space, inequalities=rules)
        thrifty = self.totals.n_rows > 20_000
        control = Control(
            int(settings["max_iter"]), settings["tol"], bool(settings["verbose"]), thrifty
        )
        return Problem(
            self.rows,
            self.totals,
            self.family,
            Model(self.family.distribution, link, size, predictors.mean.lone()),
            predictors.names,
            space,
            start=np.zeros(size),
            spread=predictors.indicators().astype(float),
            escape=np.zeros(size),
            control=control,
            covariance=settings["covariance"],
            roughness=predictors.roughness(),
            dispersion=np.arange(len(predictors.mean.indices), size),
            has_intercept=predictors.mean.intercept,
        )

    def problem(self, previous: Any = None, alpha: float | None = None) -> Problem:
        """The problem, ready to solve; it starts from a ``previous`` fit of the same terms."""
        problem = find_start(self.unstarted(alpha), self.predictors.mean)
        if not hasattr(previous, "coef_") or previous._predictors.names != problem.names:
            return problem
        if not np.array_equal(previous._uncertainty.escape, problem.escape):
            return problem
        values = {"power": previous.power_ or 0.0, **previous.shape_params_}
        if not len(problem.dispersion):
            values["dispersion"] = previous.predictive_dispersion_
        theta = self.predictors.uncentre(sign=-1) @ previous._coefficients()
        return start_from(replace(problem, warm=values), theta)

    def coefficients(self, theta: Array, active: list[str]) -> Array:
        """The coefficients that the user sees."""
        coef = self.predictors.uncentre() @ theta
        return coef if self.rules is None else snap(coef, self.rules, active)

    def state(self, result: Estimate) -> dict[str, Any]:
        """Everything that a fit sets on its estimator."""
        attributes: dict[str, Any] = dict(result.attributes)
        coef = self.coefficients(result.theta, attributes["active_constraints_"])
        for prefix, layout in zip(("", "dispersion_"), self.predictors.layouts, strict=False):
            own = layout.indices[int(layout.intercept) :]
            attributes[f"{prefix}intercept_"] = (
                float(coef[layout.start]) if layout.intercept else 0.0
            )
            attributes[f"{prefix}coef_"] = coef[own]
            attributes[f"{prefix}coef_names_"] = np.array(layout.names(), dtype=object)[
                own - layout.start
            ]
        edf = result.uncertainty.edf
        attributes["edf_"] = {p + e.label: float(edf[at].sum()) for p, e, at in self.predictors}
        private = {
            "_inputs": self.inputs,
            "_family": self.family,
            "_predictors": self.predictors,
            "_uncertainty": result.uncertainty,
        }
        return attributes | self.inputs.attributes() | private
