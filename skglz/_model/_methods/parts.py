"""The regressions that a model is made of: one, or a frequency and a severity."""

from __future__ import annotations

from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.frequency_severity import CompoundModel


def regression_parts(model: PredictiveModel | None) -> dict[str, FittedModel]:
    """The regressions whose rates multiply to the model's rate, by name.

    A frequency-severity model has the parts "frequency" and "severity", in that order. A single
    regression is its own only part, and has the name "". Anything else, such as a tariff or a
    minimum-bias plan, has no parts.
    """
    if isinstance(model, CompoundModel):
        return {"frequency": model.frequency, "severity": model.severity}
    if isinstance(model, FittedModel):
        return {"": model}
    return {}
