"""What the estimators share that fit claims as they are recorded."""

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
        given, family = self.shape_terms, self._resolve_family()
        if given is None:
            return {}
        if not isinstance(given, Mapping):
            raise ValueError(
                f"shape_terms must be a dict such as {{'zero': ['Area']}}; got {given!r}."
            )
        shapes = family.distribution.shapes()
        for name in given:
            if name not in shapes:
                cure = " Use DoubleGLZRegressor's dispersion_terms." if name == "dispersion" else ""
                raise ValueError(
                    f"shape_terms names {name!r}, but the shapes of the {family.label} "
                    f"distribution are {list(shapes)}.{cure}"
                )
            if shapes[name] is not None:
                raise ValueError(
                    f"{name} is fixed at {shapes[name]:g}, so it cannot have shape_terms. Leave "
                    f"{name}=None in the distribution."
                )
        return {name: given[name] for name in shapes if name in given}

    def _spec(self, **terms: Any) -> ModelSpec:
        return super()._spec(**terms, **self._shape_terms())

    def _observation(self, arguments: Mapping[str, Vector]) -> Observation:
        kinds = {"claim_count": WithCounts(), "sum_reciprocals": WithReciprocals()}
        given = {name: kind for name, kind in kinds.items() if arguments.get(name) is not None}
        if self.deductible_column is None and self.limit_column is None:
            if len(given) > 1:
                raise ValueError("claim_count and sum_reciprocals suit different distributions.")
            return next(iter(given.values()), Observation())
        if given:
            raise ValueError(
                f"A deductible or a limit applies to a single loss, and {next(iter(given))}= to a "
                "total of several claims. Give each claim a row of its own, and leave it out."
            )
        return InLayer()

    def _fit(self, spec: ModelSpec, X: Table, **arguments: Vector) -> Self:
        spec = replace(spec, observation=self._observation(arguments))
        spec.observation.check(spec.family)
        return self._adopt(fit(spec, self._data(X, **arguments), self._previous()))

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
