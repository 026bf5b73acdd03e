"""A fitted regressor with linear predictors: predictions, residuals, tables and summary."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils import Tags

from skglz._design._arrow import Covariance
from skglz._design._frame import Frame
from skglz._design._layout import MAX_COEFFICIENTS, Layout, unseen_pairs
from skglz._design._matrix import Design
from skglz._estimators._family import Family
from skglz._estimators._inputs import Sample
from skglz._estimators._predictors import Predictors
from skglz._estimators._problem import Uncertainty
from skglz._estimators._regressor import Regressor
from skglz._estimators._report import coefficient_table, summarise
from skglz._estimators._summary import Summary
from skglz._inference._statistics import Law
from skglz._messages import check_choice, warn, which_rows
from skglz._typing import Array, Table, Value, Vector
from skglz.distributions import Parameters, PredictiveDistribution

RESIDUALS = ("response", "pearson", "deviance", "standardized", "standardized_deviance", "quantile")


class MeanRegressor(Regressor):
    """A regressor that gives each row the parameters of one distribution."""

    _family: Family
    _uncertainty: Uncertainty
    power_: float | None
    dispersion_: float
    predictive_dispersion_: float
    shape_params_: dict[str, float]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        try:
            family = self._resolve_family()
            tags.target_tags.positive_only = family.support != "real" or family.link.name == "log"
        except (ValueError, TypeError):
            pass  # fit says what is wrong with the parameters
        return tags

    def _resolve_family(self) -> Family:
        names = ("distribution", "power", "dispersion", "link")
        return Family.resolve(
            **{name: getattr(self, name) for name in names if hasattr(self, name)}
        )

    def _dispersions(self, frame: Frame, predictive: bool) -> Value:
        return self.predictive_dispersion_ if predictive else self.dispersion_

    def _mean_variance(self, frame: Frame, mean: Array) -> Array:
        """The model-based variance of each row's fitted rate."""
        raise NotImplementedError

    @property
    def _law(self) -> Law:
        distribution = self._family.distribution
        exponential = distribution._is_exponential(self._family.power)
        return Law(
            distribution,
            distribution._variance_function(self.power_ or 0.0) if exponential else None,
        )

    def _parameters(self, sample: Sample, predictive: bool = True) -> Parameters:
        mean = self._rate(sample.frame, sample.block.offsets[0])
        dispersion = self._dispersions(sample.frame, predictive)
        return Parameters(
            mean, dispersion, self.power_ or 0.0, sample.block.weight, self.shape_params_
        )

    def _check_density(self) -> None:
        distribution = self._family.distribution
        if not distribution._has_density(self.power_ or 0.0):
            raise ValueError(
                f"The {distribution._label()} distribution has no density at power "
                f"{self.power_:g}, so no score and no predictive distribution. Use power 0 or one "
                "of at least 1, or distribution='gamma' or 'normal', which have a density at every "
                "power."
            )

    def _distribution(self, sample: Sample) -> Any:
        self._check_density()
        return PredictiveDistribution(
            self._family.distribution, self._parameters(sample), sample.scale
        )

    def _predictive(self, sample: Sample) -> Any:
        law, distribution = self._distribution(sample), self._family.distribution
        if not (
            distribution.has_dispersion and self.power_ == 1 and distribution._is_exponential(1)
        ):
            return law
        expected = np.abs(self._rate(sample.frame, sample.block.offsets[0])) @ sample.scale
        if (total := np.sum(law.mean())) > 1.1 * expected:
            warn(
                f"These rows expect so little against the dispersion that their distribution, the "
                f"ZMCSP, has {total / expected:.1f} times the predicted mean. Use 'tweedie' with a "
                "power above 1 for amounts, or 'negative_binomial' for counts."
            )
        return law

    def _check_outcomes(self, sample: Sample) -> None:
        family = self._family if self.power_ is None else replace(self._family, power=self.power_)
        family.check_support(sample.block.y, sample.frame.positions)

    def residuals(
        self,
        X: Table,
        y: Vector,
        kind: str = "deviance",
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        random_state: Any = None,
    ) -> Array:
        """Each row's residual; NaN for a row of weight or exposure 0.

        Parameters
        ----------
        X, y, sample_weight, exposure, offset
            As for ``fit``.
        kind : str, default="deviance"
            "response" is y less its prediction. "pearson" and "deviance" are R's, whose squares sum
            to Pearson's statistic and the deviance. "standardized" and "standardized_deviance"
            divide those by ``sqrt(dispersion * (1 - leverage))``, for rows of the training data.
            "quantile" is the normal score of y in its predictive distribution, randomised within a
            point mass; it is standard normal if the model is right.
        random_state : int or Generator, optional
            For the quantile residuals.
        """
        kind = kind.replace("ised", "ized") if isinstance(kind, str) else kind
        check_choice("kind", kind, RESIDUALS)
        sample = self._observed("residuals", X, y, sample_weight, exposure, offset)
        block, law = sample.block, self._law
        if kind != "response":
            self._check_outcomes(sample)
        if kind == "quantile":
            return sample.spread(self._quantile_residuals(sample, random_state))
        at = self._parameters(sample, predictive=False)
        if kind == "response":
            return sample.spread((block.y - at.mean) * sample.scale)
        with np.errstate(all="ignore"):
            mean, variance = law.moments(at)
            if kind.endswith("deviance"):
                out = np.sign(block.y - at.mean) * np.sqrt(law.deviance(block, at).clip(0))
            else:
                out = np.sign(block.y - mean) * np.sqrt(law.pearson(block, at))
            if kind.startswith("standardized"):
                if law.proportional:
                    variance = at.dispersion * law.moments(replace(at, dispersion=1.0))[1]
                room = 1 - self._mean_variance(sample.frame, at.mean) / variance
                room = np.where(room > 1e-9, room, np.nan)
                out = out / np.sqrt(room * (at.dispersion if law.proportional else 1))
        return sample.spread(out)


class LinearRegressor(MeanRegressor):
    """A regressor whose mean is a link's inverse of a sum of terms."""

    _predictors: Predictors
    coef_: Array
    intercept_: float

    def _coefficients(self) -> Array:
        """All coefficients in the order of ``coef_table``."""
        return np.append([self.intercept_] * self._predictors.mean.intercept, self.coef_)

    def _design(self, frame: Frame, layout: Layout | None = None, centred: bool = False) -> Design:
        unknown = getattr(self, "handle_unknown", "error")
        return (layout or self._predictors.mean).encode(frame, unknown, centred)

    def _predictor(self, frame: Frame, offset: Array | None) -> Array:
        predictor = self._design(frame).matvec(self._coefficients())
        for label, rows in unseen_pairs(self._predictors.mean, frame):
            warn(
                f"The levels of {label!r} in {which_rows(rows, frame.positions)} never occurred "
                "together in fit, so this term is 0 there and the interval too narrow. List both "
                "main effects, merge levels, or set alpha > 0."
            )
        return predictor if offset is None else predictor + offset

    def _rate(self, frame: Frame, offset: Array | None) -> Array:
        family = self._family
        with np.errstate(all="ignore"):
            rate = family.link.inverse(self._predictor(frame, offset))
        invalid = ~np.isfinite(rate)
        if family.distribution.support != "real" and family.first_power != 0:
            invalid |= rate < 0
        if family.support == "unit":
            invalid |= (rate < 0) | (rate > 1)
        if invalid.any():
            warn(
                f"The prediction is no valid mean in {which_rows(invalid, frame.positions)}, which "
                f"lie too far from the training data for link={family.link.name!r}. Check these "
                "rows."
            )
        return rate

    def _mean_variance(self, frame: Frame, mean: Array) -> Array:
        covariance = self._uncertainty.model_based or self._uncertainty.covariance
        variance = self._design(frame, centred=True).quadratic(covariance)
        return variance * np.square(self._family.link.slope(mean))

    def _mean_interval(self, frame: Frame, offset: Array | None, level: float) -> Array:
        uncertainty, link = self._uncertainty, self._family.link
        design = self._design(frame, centred=True)
        error = np.sqrt(design.quadratic(uncertainty.covariance).clip(0))
        error[np.abs(design.matvec(uncertainty.escape)) > 0.01] = np.inf
        reach = stats.t.isf((1 - level) / 2, uncertainty.df) * error
        centre = self._predictor(frame, offset)[:, None]
        ends = centre + np.c_[-reach, reach]
        if link.name in ("sqrt", "inverse"):  # the interval stops where the link does
            ends = np.where(ends * centre > 0, ends, np.copysign(0.0, centre))
        with np.errstate(all="ignore"):
            return np.sort(link.inverse(ends), axis=1)

    def _uncentred(self) -> tuple[Covariance, Array]:
        """The covariance of the coefficients that the user sees, and which of them diverge."""
        self._check_fitted()
        covariance, predictors = self._uncertainty.covariance, self._predictors
        change = predictors.uncentre(covariance.size)
        escape, back = self._uncertainty.escape, predictors.uncentre()
        diverging = np.abs(back @ escape) > 0.01 * (abs(back) @ np.abs(escape))  # unless it cancels
        return covariance.transformed(change), diverging

    def _errors(self) -> Array:
        """Standard errors: NaN for a coefficient that was not free, infinite if it diverges."""
        covariance, diverging = self._uncentred()
        errors = np.sqrt(covariance.diagonal()[: len(diverging)].clip(0))
        return np.where(diverging, np.inf, np.where(self._uncertainty.fixed, np.nan, errors))

    def __dir__(self) -> list[str]:
        # A notebook's display reads every attribute listed, and this one can take gigabytes.
        large = self.__sklearn_is_fitted__() and len(self.coef_) > MAX_COEFFICIENTS
        return (
            [name for name in object.__dir__(self) if name != "covariance_"]
            if large
            else super().__dir__()
        )

    @property
    def covariance_(self) -> Array:
        """The covariance of the coefficients, the intercept first; built each time it is read."""
        covariance, diverging = self._uncentred()
        out = covariance.block(np.arange(len(diverging)))
        unknown = diverging | self._uncertainty.fixed
        out[unknown] = out[:, unknown] = np.nan
        out[diverging, diverging] = np.inf
        return out

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient with its standard error, Wald test and confidence interval.

        As in R, the statistic follows Student's t if the dispersion is Pearson's or the deviance's
        and the covariance is not robust, and else the normal distribution.

        Returns
        -------
        DataFrame
            With the columns ``coef``, ``std_error``, ``statistic``, ``p_value``, ``lower`` and
            ``upper``.
        """
        errors = self._errors()
        names, df = self._predictors.names, self._uncertainty.df
        return coefficient_table(names, self._coefficients(), errors, df, level)

    def summary(self) -> Summary:
        """The model, its fit and its coefficients: text in a terminal, HTML in a notebook."""
        return summarise(self, self.coef_table())
