"""Choosing the penalty by cross-validation along a warm-started path."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace
from itertools import chain, islice
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object
from tqdm import tqdm

from skglz._design._frame import Frame
from skglz._design._values import read_vector
from skglz._estimators._estimate import minimize_deviance
from skglz._estimators._fit import estimate
from skglz._estimators._linear import LinearRegressor
from skglz._estimators._problem import Problem
from skglz._estimators._start import find_start
from skglz._estimators._training import Training, read_settings
from skglz._inference._statistics import Fitted, Law
from skglz._messages import check_number, warn
from skglz._solver._rows import Block, Rows, threads
from skglz._solver._totals import Totals
from skglz._typing import Array, Table, Vector

#: The most alphas, the most folds, and the most numbers in ``coef_path_``.
_MOST_ALPHAS, _MOST_FOLDS, _MOST_NUMBERS = 10_000, 10_000, 50_000_000


def _check_limit(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"There are {size:,} {what}, and the limit is {limit:,}. Ask for fewer.")


def _select(block: Block, chosen: Array) -> list[Block]:
    rows = np.flatnonzero(chosen[block.extras["position"].astype(np.intp)])
    return [block[rows]] if len(rows) else []


def _grid(training: Training, n: int) -> Array:
    """From a penalty that leaves nothing of the penalised terms to one that hardly bites."""
    problem = find_start(training.unstarted(alpha=1.0), training.predictors.mean)
    space = problem.space
    penalised = (space.ridge > 0) | (space.lasso > 0)
    if not penalised.any():
        raise ValueError("No term is penalised, so there is no alpha to choose. Use GLZRegressor.")
    held = replace(space, free=space.free & ~penalised, inequalities=None)
    null = minimize_deviance(replace(problem, space=held, first=None))
    point = null.objective(null.theta, "expected")
    assert point.hessian is not None
    # The alpha at which each coefficient is shrunk by half, or set to zero.
    halved = point.hessian.diagonal()[penalised] / (space.ridge + space.lasso)[penalised]
    halved = halved[halved > 0] if halved.any() else np.ones(1)
    top, bottom = 30 * halved.max(), np.quantile(halved, 0.1) / 300
    if space.lasso.any():
        pull = np.abs(point.gradient[penalised]) / space.lasso[penalised]
        top = pull.max() or top
        bottom = min(top / 1e3, np.quantile(pull[pull > 0], 0.1) / 10 if pull.any() else top)
    return np.geomspace(top, bottom, n)


def _path(
    training: Training, alphas: Array
) -> Iterator[tuple[Problem, Array, dict[str, float], bool]]:
    """For each alpha the problem, its coefficients and scalars, and whether it converged."""
    family = training.family
    problem = find_start(training.unstarted(alphas[0]), training.predictors.mean)
    for alpha in alphas:
        penalties = training.unstarted(alpha).space
        space = replace(problem.space, ridge=penalties.ridge, lasso=penalties.lasso)
        problem = replace(problem, space=space, covariance="expected")
        if family.by_deviance:
            solution = minimize_deviance(problem).solution
            theta, values, converged = (
                solution.theta,
                {"power": family.first_power},
                not solution.failure,
            )
        else:
            result = estimate(problem)
            fit = result.attributes
            values = {"power": fit["power_"] or 0.0, "dispersion": fit["predictive_dispersion_"]}
            theta, values, converged = (
                result.theta,
                values | fit["shape_params_"],
                fit["converged_"],
            )
        yield problem, theta, values, converged
        problem = replace(problem, start=theta, first=None, warm=values)


def _mass(block: Block) -> float:
    return block.mass.sum()


def _held_out_loss(rows: Rows, problem: Problem, theta: Array, values: dict[str, float]) -> float:
    family = problem.family
    law = Law(family.distribution, family.variance if family.by_deviance else None)
    (total,) = Fitted.of(rows, problem.model, theta, law, **values).sum(
        law.deviance if family.by_deviance else law.log_likelihood
    )
    return total if family.by_deviance else -total


class GLZRegressorCV(LinearRegressor):
    """A `GLZRegressor` whose ``alpha`` is chosen by cross-validation.

    The data are encoded once, and each fit starts from that at the next larger alpha. A level that
    a fold's training part lacks is priced at the portfolio's mean.

    Parameters
    ----------
    distribution : str or skglz.distributions.Distribution, default="poisson"
    alphas : int or sequence of float, default=20
        The positive values to try, or how many to spread over the range in which they matter.
        At most 10,000, and 50 million over all coefficients.
    cv : int, splitter or iterable of (train, test), default=5
        A number asks for that many shuffled folds, always the same ones. At most 10,000 folds.
    progress : bool, default=False
        Show a progress bar.
    power, dispersion, link, terms, exposure_column, offset_column, fit_intercept, l1_ratio
        As for `GLZRegressor`.
    constraints, covariance, weight_type, handle_unknown, max_iter, tol
        As for `GLZRegressor`.

    Attributes
    ----------
    alpha_ : float
        The alpha with the least loss, averaged over the folds by ``fold_weights_``. The model is
        refitted to all rows with it.
    alphas_ : ndarray of shape (n_alphas,)
        In falling order.
    loss_path_ : ndarray of shape (n_alphas, n_folds)
        The held-out deviance per unit of weight for an exponential family of fixed power, and else
        minus the mean log-likelihood. NaN for a fold that is skipped, as a part has no weight.
    fold_weights_ : ndarray of shape (n_folds,)
        What each fold's loss is a mean over: its held-out weight, or else its rows.
    coef_path_ : ndarray of shape (n_alphas, n_coefficients)
        ``coef_`` on all rows, for each alpha.

    The other attributes are those of `GLZRegressor`.

    Examples
    --------
    >>> from skglz import GLZRegressorCV
    >>> from skglz.datasets import make_portfolio
    >>> policies = make_portfolio(20_000, spatial=True).policies
    >>> model = GLZRegressorCV(terms=["Postcode"], exposure_column="Exposure", alphas=8)
    >>> model.fit(policies, policies["ClaimNb"]).loss_path_.shape
    (8, 5)
    """

    def __init__(
        self,
        distribution: Any = "poisson",
        *,
        alphas: Any = 20,
        l1_ratio: float = 0.0,
        cv: Any = 5,
        progress: bool = False,
        power: float | str | None = None,
        dispersion: float | str = "auto",
        link: str = "auto",
        terms: list[Any] | None = None,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
        fit_intercept: bool = True,
        constraints: list[Any] | None = None,
        covariance: str = "expected",
        weight_type: str = "prior",
        handle_unknown: str = "error",
        max_iter: int = 100,
        tol: float = 1e-6,
    ) -> None:
        self.distribution = distribution
        self.alphas = alphas
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.progress = progress
        self.power = power
        self.dispersion = dispersion
        self.link = link
        self.terms = terms
        self.exposure_column = exposure_column
        self.offset_column = offset_column
        self.fit_intercept = fit_intercept
        self.constraints = constraints
        self.covariance = covariance
        self.weight_type = weight_type
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol

    def get_metadata_routing(self) -> Any:
        """The metadata that the model asks for: ``groups`` too, if its splitter uses them."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            wanted = get_routing_for_object(self.cv).consumes("split", ["groups"])
            request.fit.add_request(param="groups", alias=bool(wanted))
        return request

    def _count_alphas(self) -> int:
        if isinstance(self.alphas, Sized) and getattr(self.alphas, "shape", None) != ():
            return len(self.alphas)
        check_number("alphas", self.alphas, 1, whole=True)
        return int(self.alphas)

    def _alphas(self, training: Training) -> Array:
        if np.ndim(self.alphas) == 0:
            check_number("alphas", self.alphas, 1, whole=True)
            return _grid(training, int(self.alphas))
        alphas = np.unique(read_vector(self.alphas, "alphas"))[::-1].copy()
        if not len(alphas) or alphas[-1] <= 0:
            raise ValueError(f"alphas must be positive; got {self.alphas!r}. Try 1e-10 for 0.")
        return alphas

    def fit(
        self,
        X: Table,
        y: Vector,
        sample_weight: Vector = None,
        exposure: Vector = None,
        offset: Vector = None,
        sum_squares: Vector = None,
        cluster: Vector = None,
        groups: Vector = None,
    ) -> Self:
        """Choose alpha and fit, as `GLZRegressor.fit` does; ``groups`` go to the splitter."""
        family, settings = self._resolve_family(), read_settings(self, alpha=1.0)
        n, n_alphas = Frame(X).n_rows, self._count_alphas()
        _check_limit("alphas", n_alphas, _MOST_ALPHAS)
        extras = {"sum_squares": sum_squares, "cluster": cluster, "position": np.arange(n)}
        whole = isinstance(self.cv, int | np.integer)
        splitter = KFold(self.cv, shuffle=True, random_state=0) if whole else check_cv(self.cv)
        split = np.empty((n, 0)), np.asarray(y), groups
        count = getattr(splitter, "get_n_splits", lambda *x: sum(1 for _ in splitter.split(*x)))
        _check_limit("folds in cv", n_folds := count(*split), _MOST_FOLDS)
        with threads():
            training = Training.prepare(
                self, family, settings, X, y, sample_weight, exposure, offset, **extras
            )
            size = n_alphas * len(training.predictors.names)
            _check_limit("alphas times coefficients", size, _MOST_NUMBERS)
            folds = splitter.split(*split)  # one at a time, as each is as long as the data
            folds = chain(
                list(islice(folds, 1)), folds
            )  # a splitter's warnings come with the first
            with warnings.catch_warnings():  # the last fit warns of what is amiss in the data
                warnings.simplefilter("ignore", UserWarning)
                alphas = self._alphas(training)
                losses, weights, path, n_failed = self._cross_validate(
                    training, alphas, folds, n_folds, n
                )
            if n_failed:
                warn(
                    f"{n_failed} fits along the path did not converge; raise max_iter.",
                    ConvergenceWarning,
                )
            if not weights.any():
                raise ValueError("No fold has weight in both of its parts. Choose another cv.")
            mean = losses[:, weights > 0] @ weights[weights > 0]
            if not np.isfinite(mean).any():
                raise ValueError("The held-out loss is not finite at any alpha. Try link='log'.")
            best = int(np.argmin(np.where(np.isfinite(mean), mean, np.inf)))
            state = training.state(estimate(training.problem(alpha=alphas[best])))
        coef = np.array(
            [training.coefficients(theta, [])[int(self.fit_intercept) :] for theta in path]
        )
        state |= {
            "alpha_": float(alphas[best]),
            "alphas_": alphas,
            "loss_path_": losses,
            "fold_weights_": weights,
            "coef_path_": coef,
        }
        return self._adopt(state)

    def _cross_validate(
        self,
        training: Training,
        alphas: Array,
        folds: Iterable[tuple[Array, Array]],
        n_folds: int,
        n: int,
    ) -> tuple[Array, Array, list[Array], int]:
        losses, weights = np.full((len(alphas), n_folds), np.nan), np.zeros(n_folds)
        total, path, n_failed = len(alphas) * (n_folds + 1), [], 0
        with tqdm(
            total=total, desc="Cross-validating alpha", unit="fit", disable=not self.progress
        ) as bar:
            for j, fold in enumerate(folds):
                masks = (np.bincount(np.arange(n)[rows], minlength=n) > 0 for rows in fold)
                train, test = (training.rows.map(_select, mask) for mask in masks)
                if not (train.gather(_mass) and test.gather(_mass)):
                    bar.update(len(alphas))
                    continue
                held = Totals.of(test)
                weights[j] = held.weight if training.family.by_deviance else held.n_rows
                part = replace(training, rows=train, totals=Totals.of(train))
                for i, (problem, theta, values, converged) in enumerate(_path(part, alphas)):
                    losses[i, j] = _held_out_loss(test, problem, theta, values) / weights[j]
                    n_failed += not converged
                    bar.update()
            for _, theta, _, converged in _path(training, alphas):
                path.append(theta)
                n_failed += not converged
                bar.update()
        return losses, weights, path, n_failed
