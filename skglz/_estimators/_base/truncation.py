"""The base class of the estimators that fit claims as an insurer records them.

A recorded loss may be truncated by a deductible and censored at a limit, and a recorded total may
come with its number of claims. A shape is a distribution's parameter beside mean and dispersion.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from skglz._data._partitions import by_row
from skglz._estimators._base.linear import LinearRegressor
from skglz._messages import check_choice
from skglz._model._fit.fit import fit
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.observations import Observation, WithCounts, WithReciprocals
from skglz._model._likelihood.spec import ModelSpec, Term
from skglz._model._likelihood.truncation import InLayer
from skglz._typing import Array, Table, Vector


class RecordedRegressor(LinearRegressor[FittedModel]):
    """A regression that allows for deductibles, limits and claim counts, with terms for shapes."""

    # Models that were pickled before these parameters existed have none of their own.
    deductible_column: str | int | None = None
    limit_column: str | int | None = None
    shape_terms: Mapping[str, Sequence[Term] | None] | None = None

    def _shape_terms(self) -> dict[str, Any]:
        """Check ``shape_terms``, and give them in the order of the distribution's shapes."""
        family = self._resolve_family()
        shape_terms = self.shape_terms
        if shape_terms is None:
            return {}
        if not isinstance(shape_terms, Mapping):
            raise ValueError(
                f"shape_terms must be a dict such as {{'zero': ['Area']}}; got {shape_terms!r}."
            )
        # A shape's value is None if it is to be estimated.
        shapes = family.distribution.shapes()
        for name in shape_terms:
            if name not in shapes:
                message = (
                    f"shape_terms names {name!r}, but the shapes of the {family.label} "
                    f"distribution are {list(shapes)}."
                )
                if name == "dispersion":
                    message += " Use DoubleGLZRegressor's dispersion_terms."
                raise ValueError(message)
            if shapes[name] is not None:
                raise ValueError(
                    f"{name} is fixed at {shapes[name]:g}, so it cannot have shape_terms. Leave "
                    f"{name}=None in the distribution."
                )
        return {name: shape_terms[name] for name in shapes if name in shape_terms}

    def _spec(self, **terms: Any) -> ModelSpec:
        """Make the model's specification from these predictors' terms and those of the shapes."""
        return super()._spec(**terms, **self._shape_terms())

    def _observation(self, arguments: Mapping[str, Vector]) -> Observation:
        """Decide what was observed of each y, from the parameters and the arguments of ``fit``."""
        has_counts = arguments.get("claim_count") is not None
        has_reciprocals = arguments.get("sum_reciprocals") is not None
        if self.deductible_column is not None or self.limit_column is not None:
            if has_counts or has_reciprocals:
                argument = "claim_count" if has_counts else "sum_reciprocals"
                raise ValueError(
                    f"A deductible or a limit applies to a single loss, and {argument}= to a "
                    "total of several claims. Give each claim a row of its own, and leave it out."
                )
            return InLayer()
        if has_counts and has_reciprocals:
            raise ValueError("claim_count and sum_reciprocals suit different distributions.")
        if has_counts:
            return WithCounts()
        if has_reciprocals:
            return WithReciprocals()
        return Observation()

    def _fit(self, spec: ModelSpec, X: Table, **arguments: Vector) -> Self:
        """Fit the specified model to X and the other arguments of ``fit``, and adopt the result."""
        spec = replace(spec, observation=self._observation(arguments))
        spec.observation.check(spec.family)
        data = self._data(X, **arguments)
        return self._adopt(fit(spec, data, self._previous()))

    def predict_payment(
        self, X: Table, deductible: Vector = None, limit: Vector = None, offset: Vector = None
    ) -> Array:
        """The expected payment for one loss that passes its deductible.

        That is the mean of ``min(y, limit) - deductible``, given ``y > deductible``.

        Parameters
        ----------
        X, offset
            As for ``predict``.
        deductible, limit : array of shape (n_samples,) or float, optional
            Both from the ground up. They take the place of the model's columns, if it has any. A
            missing or infinite limit is none.
        """
        arguments = {"deductible": deductible, "limit": limit, "offset": offset}
        return by_row(self._fitted().predict_payment, X, **arguments)

    def predict_shape(self, X: Table, name: str) -> Array:
        """Each row's value of a further parameter of the distribution, such as "zero"."""
        model = self._fitted()
        check_choice("name", name, list(model.family.distribution.shapes()))
        return by_row(partial(model.predict_parameter, name), X)
