"""Pickles that outlast a change in the package's layout.

A new pickle names an object's class by its public address, so the file that defines it may move.
Pickles of skglz 0.1.0 also name private addresses, and `OLD_ADDRESSES` says what stands for each.
"""

from __future__ import annotations

import copyreg
import importlib
import pkgutil
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, SupportsIndex, TypeVar

C = TypeVar("C", bound=type)
#: ``_new(cls, *arguments)`` calls ``cls.__new__``, as pickle does to make an empty instance.
_new = vars(copyreg)["__newobj__"]


@dataclass(frozen=True)
class _Address:
    """A stand-in for a public class or function, named like "skglz:GLZRegressor".

    Calling it calls that object, and it comes out of a pickle as that object.
    """

    name: str

    def __call__(self, *arguments: Any) -> Any:
        return pkgutil.resolve_name(self.name)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


@dataclass(frozen=True)
class _InstanceFactory:
    """A callable for ``__reduce__`` that makes an empty instance of a public class.

    `copy` calls it directly. A pickle stores it as functions of the standard library and the
    class's public address, and so names nothing private.
    """

    cls: type
    address: _Address

    def __call__(self, *arguments: Any) -> Any:
        return _new(self.cls, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_new, self.address)


def _public_address(cls: Callable[..., Any]) -> _Address | None:
    """Find where the package exports a class or function. A user's or a private one has None."""
    module = cls.__module__
    while module.partition(".")[0] == "skglz":
        is_public = "._" not in module
        if is_public and vars(sys.modules[module]).get(cls.__name__) is cls:
            return _Address(f"{module}:{cls.__name__}")
        module = module.rpartition(".")[0]
    return None


def by_public_name(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a class or function for ``__reduce__``, so that a pickle names its public address."""
    return _public_address(function) or function


def _reduce_by_public_name(self: object, protocol: SupportsIndex) -> Any:
    """A ``__reduce_ex__`` that names the object's class by its public address, if it has one."""
    address = _public_address(type(self))
    if address is None:
        return object.__reduce_ex__(self, protocol)
    # Protocol 2 always gives (_new, (cls, *arguments), state, ...).
    default: Any = object.__reduce_ex__(self, 2)
    _, (_, *arguments), *state = default
    return _InstanceFactory(type(self), address), tuple(arguments), *state


def pickled_by_public_name(cls: C) -> C:
    """Decorate a class whose instances, and those of its subclasses, are to last in pickles."""
    cls.__reduce_ex__ = _reduce_by_public_name  # type: ignore[method-assign, assignment]
    return cls


class _Discarded:
    """Stands in for a cached object in an old pickle. Its owner drops it and computes it anew."""


def _cached(*names: str) -> dict[str, str]:
    """Make entries of `OLD_ADDRESSES` for classes that old pickles hold only as a cache."""
    return dict.fromkeys(names, f"{__name__}:_Discarded")


def _now_in(module: str, *names: str) -> dict[str, str]:
    """Make entries of `OLD_ADDRESSES` for names that are to be found in this module."""
    return {name: f"{module}:{name}" for name in names}


#: The private module that defined each public class and function in skglz 0.1.0. A pickle of the
#: class or function itself, as in a `functools.partial`, names that module.
_PUBLIC_NAMES: dict[str, dict[str, str]] = {
    "skglz._estimators._auto": _now_in("skglz", "AutoGLZRegressor"),
    "skglz._estimators._bayes": _now_in("skglz", "BayesianGLZRegressor"),
    "skglz._estimators._closed_form": _now_in("skglz", "LogLeastSquaresRegressor"),
    "skglz._estimators._cv": _now_in("skglz", "GLZRegressorCV"),
    "skglz._estimators._double": _now_in("skglz", "DoubleGLZRegressor"),
    "skglz._estimators._frequency_severity": _now_in("skglz", "FrequencySeverityRegressor"),
    "skglz._estimators._glz": _now_in("skglz", "GLZRegressor"),
    "skglz._estimators._minimum_bias": _now_in("skglz", "MinimumBiasRegressor"),
    "skglz._storage._files": _now_in("skglz", "load", "save"),
    "skglz.datasets._french": _now_in("skglz.datasets", "fetch_french_motor"),
    "skglz.datasets._portfolio": _now_in("skglz.datasets", "make_portfolio"),
    "skglz.datasets._triangles": _now_in(
        "skglz.datasets", "load_taylor_ashe", "load_venter_triangle"
    ),
    "skglz.distributions._base": _now_in("skglz.distributions", "Distribution"),
    "skglz.distributions._families.counts": _now_in(
        "skglz.distributions", "Binomial", "NegativeBinomial", "Poisson"
    ),
    "skglz.distributions._families.gamma": _now_in(
        "skglz.distributions", "Gamma", "InverseGaussian"
    ),
    "skglz.distributions._families.geometric_exponential": _now_in(
        "skglz.distributions", "GeometricExponential"
    ),
    "skglz.distributions._families.lognormal": _now_in(
        "skglz.distributions", "LogScaleNormal", "Lognormal"
    ),
    "skglz.distributions._families.pareto": _now_in("skglz.distributions", "Pareto"),
    "skglz.distributions._families.poisson_gamma": _now_in("skglz.distributions", "PoissonGamma"),
    "skglz.distributions._families.poisson_normal": _now_in("skglz.distributions", "PoissonNormal"),
    "skglz.distributions._families.symmetric": _now_in(
        "skglz.distributions", "Laplace", "Logistic", "Normal", "StudentT"
    ),
    "skglz.distributions._families.tweedie": _now_in("skglz.distributions", "Tweedie"),
    "skglz.distributions._families.zmcsp": _now_in(
        "skglz.distributions", "OverdispersedPoisson", "ZMCSP"
    ),
    "skglz.distributions._parameters": _now_in(
        "skglz.distributions", "Free", "Parameters", "Pilot"
    ),
    "skglz.distributions._predictive": _now_in(
        "skglz.distributions", "CompoundDistribution", "PredictiveDistribution"
    ),
    "skglz.distributions._shifted": _now_in("skglz.distributions", "Shifted"),
    "skglz.distributions._zero_inflated": _now_in("skglz.distributions", "ZeroInflated"),
    "skglz.inference._cells": _now_in("skglz.inference", "cell_dispersions"),
    "skglz.inference._comparison": _now_in(
        "skglz.inference", "compare_models", "likelihood_ratio_test"
    ),
    "skglz.inference._diagnostics": _now_in(
        "skglz.inference",
        "AggregationEfficiency",
        "aggregation_efficiency",
        "heteroscedasticity_test",
        "outlier_test",
    ),
    "skglz.inference._drop": _now_in("skglz.inference", "drop1"),
    "skglz.inference._power": _now_in("skglz.inference", "PowerProfile", "profile_power"),
    "skglz.inference._screen": _now_in("skglz.inference", "screen_interactions"),
    "skglz.inference._wald": _now_in("skglz.inference", "TestResult", "wald_test"),
    "skglz.plots._diagnostics": _now_in(
        "skglz.plots", "plot_power_profile", "plot_pp", "plot_residuals"
    ),
    "skglz.plots._experience": _now_in(
        "skglz.plots",
        "plot_actual_vs_expected",
        "plot_lift",
        "plot_lorenz",
        "plot_one_way",
        "plot_term_experience",
    ),
    "skglz.plots._maps": _now_in("skglz.plots", "plot_surface"),
    "skglz.plots._relativities": _now_in("skglz.plots", "plot_relativities"),
    "skglz.plots._reserves": _now_in(
        "skglz.plots", "plot_backtest", "plot_reserve_distribution", "plot_triangle_residuals"
    ),
    "skglz.plots._rivals": _now_in("skglz.plots", "plot_dislocation", "plot_double_lift"),
    "skglz.pricing._claims": _now_in("skglz.pricing", "aggregate_claims", "unmatched_claims"),
    "skglz.pricing._credibility": _now_in("skglz.pricing", "credibility_table"),
    "skglz.pricing._experience": _now_in(
        "skglz.pricing", "actual_vs_expected", "lift_table", "one_way"
    ),
    "skglz.pricing._export": _now_in("skglz.pricing", "export_rating_tables"),
    "skglz.pricing._layers": _now_in("skglz.pricing", "layer_factors"),
    "skglz.pricing._rating.tariff": _now_in("skglz.pricing", "Tariff"),
    "skglz.pricing._rating_table": _now_in("skglz.pricing", "rating_table"),
    "skglz.pricing._report": _now_in("skglz.pricing", "report"),
    "skglz.pricing._rivals": _now_in("skglz.pricing", "dislocation", "double_lift_table"),
    "skglz.pricing._term_exhibits": _now_in("skglz.pricing", "rating_grid", "term_experience"),
    "skglz.reserving._backtest": _now_in("skglz.reserving", "backtest"),
    "skglz.reserving._cells": _now_in("skglz.reserving", "future_cells", "to_cells", "to_triangle"),
    "skglz.reserving._development": _now_in("skglz.reserving", "development_design"),
    "skglz.reserving._files": _now_in("skglz.reserving", "read_triangle"),
    "skglz.reserving._mack": _now_in("skglz.reserving", "mack"),
    "skglz.reserving._quasi": _now_in("skglz.reserving", "Quasi"),
    "skglz.reserving._regressor": _now_in("skglz", "ReserveRegressor"),
    "skglz.reserving._split": _now_in("skglz.reserving", "DiagonalSplit"),
    "skglz.reserving._transactions": _now_in("skglz.reserving", "from_transactions"),
}

#: The further names that released pickles of objects look up, by module.
_NAMES_WITHIN_OBJECTS: dict[str, dict[str, str]] = {
    # Summaries
    "skglz._estimators._summary": _now_in("skglz", "Summary"),
    "skglz._model._summary": _now_in("skglz", "Summary"),
    # Scorers
    "skglz._evaluation": _now_in("skglz._evaluation", "Evaluation"),
    "skglz.metrics": _now_in(
        "skglz.metrics",
        *("_Scorer", "_LikelihoodScorer", "_d2", "_log_score", "_minus_crps", "_minus_deviance"),
    ),
    # Tariffs
    "skglz._data._inputs": _now_in("skglz._data._inputs", "Inputs"),
    "skglz._design._scale": _now_in("skglz._design._columns.scale", "Scale"),
    "skglz.pricing._rating.keys": _now_in(
        "skglz.pricing._tariff.keys", "Band", "Bands", "Levels", "PerUnit", "Places", "Points"
    ),
    "skglz.pricing._rating.plan": _now_in(
        "skglz.pricing._tariff.plan", "Edit", "Plan", "RatingTable"
    ),
    # Predictive distributions
    "skglz.distributions._predictive": _cached("_UserLaw"),
    "skglz.distributions._ensemble": (
        _now_in("skglz.distributions", "PosteriorPredictive")
        | _cached("_CountEnsemble", "_Ensemble")
    ),
    # The laws that a predictive distribution had cached
    "skglz.distributions._compound": _cached("CompoundLaw"),
    "skglz.distributions._families.counts": _cached("CountLaw", "_BinomialLaw"),
    "skglz.distributions._families.gamma": _cached("_GammaLaw", "_InverseGaussianLaw"),
    "skglz.distributions._families.geometric_exponential": _cached("_ZeroOrExponentialLaw"),
    "skglz.distributions._families.lognormal": _cached("_LognormalLaw"),
    "skglz.distributions._families.pareto": _cached("_ParetoLaw"),
    "skglz.distributions._families.symmetric": _cached(
        "NormalLaw", "_LaplaceLaw", "_LogisticLaw", "_StudentLaw"
    ),
    "skglz.distributions._families.tweedie": _cached("_TiltedStableLaw"),
    "skglz.distributions._families.zmcsp": _cached("_ContinuousPoissonLaw"),
    "skglz.distributions._laws.base": _cached("Affine"),
    "skglz.distributions._laws.continuous": _cached(
        *("GammaLaw", "InverseGaussianLaw", "LaplaceLaw", "LogisticLaw", "LognormalLaw"),
        *("NormalLaw", "ParetoLaw", "StudentLaw", "ZeroExponentialLaw"),
    ),
    "skglz.distributions._laws.counts": _cached("BinomialLaw", "CountLaw"),
    "skglz.distributions._laws.mixture": _cached("Mixture"),
    "skglz.distributions._laws.numeric": _cached("IntegratedLaw", "MomentsLaw", "SummedLaw"),
    "skglz.distributions._laws.own": _cached("OwnLaw"),
    "skglz.distributions._laws.zmcsp": _cached("ContinuousPoissonLaw"),
    "skglz.distributions._tweedie": _cached("_TiltedStableLaw"),
    "skglz.distributions._zero_inflated": _cached("_InflatedLaw"),
}

#: For each module that released pickles name, the present address of each name that they look up.
#: The keys never change. After moving or renaming a class, correct its present address above.
OLD_ADDRESSES: dict[str, dict[str, str]] = {
    module: _PUBLIC_NAMES.get(module, {}) | _NAMES_WITHIN_OBJECTS.get(module, {})
    for module in _PUBLIC_NAMES | _NAMES_WITHIN_OBJECTS
}


def _module_or_stand_in(name: str) -> ModuleType:
    """Import a module. If it is gone, register an empty one, as also for any package above it."""
    package = name.rpartition(".")[0]
    if package:
        _module_or_stand_in(package)
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
    stand_in = ModuleType(name, "This module is gone, but old pickles still name it.")
    sys.modules[name] = stand_in
    return stand_in


def _look_up(module: str, addresses: Mapping[str, str], name: str) -> Any:
    """Find what an old name stands for. This serves as the ``__getattr__`` of an old module."""
    if name not in addresses:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return pkgutil.resolve_name(addresses[name])


def serve_old_addresses(table: Mapping[str, Mapping[str, str]] = OLD_ADDRESSES) -> None:
    """Let pickles find each name at its old address, even if the module or the name is gone.

    Loading a pickle imports ``skglz`` before any of its modules, and that import ends with this.
    """
    for name, addresses in table.items():
        namespace = vars(_module_or_stand_in(name))
        if not addresses.keys() <= namespace.keys():
            namespace["__getattr__"] = partial(_look_up, name, addresses)
