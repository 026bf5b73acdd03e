"""An estimator as plain data, for a JSON file or a pickle, and back.

Its *state* has four fields: its parameters, its fitted model, those attributes that do not follow
from the model, and the metadata that it requests from scikit-learn's routing. Attributes such as
``coef_`` are not stored, unless the user changed them: loading derives them from the model again.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from skglz._pickling import pickled_by_public_name
from skglz._schema import Fields, require
from skglz._storage import _format_1
from skglz._storage._records import ESTIMATOR, MODELS
from skglz._storage._values import Reader, Writer, defaults_of, stored, tag_of

#: The format that is written. docs/storage.md says when and how to raise it.
FORMAT_VERSION = 2


def _certainly_equal(a: Any, b: Any) -> bool:
    """Whether two attributes are equal, with NaN equal to NaN. For unknown types it says no."""
    if a is b:
        return True
    if isinstance(a, Real) and isinstance(b, Real):
        both_nan = a != a and b != b
        return bool(a == b or both_nan)
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return _certainly_equal(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_certainly_equal, a, b))
    if isinstance(a, np.ndarray):
        return a.dtype == b.dtype and np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
    if isinstance(a, pd.Series | pd.DataFrame):
        return a.equals(b)
    return isinstance(a, str) and a == b


def _requests_by_method(routing: Any) -> dict[str, Any]:
    """The metadata that each method requests, from an estimator's ``_metadata_request`` or None."""
    if routing is None:
        return {}
    return {
        name: method.requests
        for name, method in vars(routing).items()
        if getattr(method, "requests", None)
    }


@pickled_by_public_name
class Storable:
    """The mixin by which an estimator is saved and pickled.

    The package's own subclasses are stored under the name of their class.
    """

    # The estimator provides these.
    #: The model as it was fitted. An estimator that is not fitted lacks this attribute.
    _model: Any
    #: Returns the model with any changes that the user has made to attributes such as ``coef_``.
    _fitted: Callable[[], Any]
    #: Returns the public attributes that follow from a model, by name.
    _attributes: Callable[..., dict[str, Any]]
    #: Makes a model the estimator's own, and sets those attributes.
    _adopt: Callable[..., Any]
    #: Returns scikit-learn's record of the metadata that the estimator requests.
    _get_metadata_request: Callable[[], Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("skglz."):
            stored(cls)

    def __getstate__(self) -> dict[str, Any]:
        state = self._write(EstimatorWriter(for_json=False))
        return {"format_version": FORMAT_VERSION, **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A user's subclass may have added keys of its own. Format 1 has only the key "fields".
        known_keys = (*ESTIMATOR.fields, "fields")
        data = {key: value for key, value in state.items() if key in known_keys}
        self._restore(reader_for(state["format_version"]).estimator(data))

    def _write(self, writer: Writer) -> dict[str, Any]:
        """The estimator's state as plain data."""
        if "_model" not in vars(self):
            return self._write_with(model=None, writer=writer)
        try:
            return self._write_with(self._fitted(), writer)
        except (ValueError, TypeError, LookupError):
            # Edits that make no model, such as too few coefficients, are kept as attributes.
            return self._write_with(self._model, writer)

    def _write_with(self, model: Any, writer: Writer) -> dict[str, Any]:
        """The state with this model, or None, and the attributes that do not follow from it."""
        attributes = dict(vars(self))
        attributes.pop("_model", None)
        routing = attributes.pop("_metadata_request", None)
        parameter_names = inspect.signature(type(self)).parameters
        parameters = {name: attributes.pop(name) for name in parameter_names if name in attributes}

        derived = {} if model is None else self._attributes(model)
        for name, value in derived.items():
            if name in attributes and _certainly_equal(attributes[name], value):
                del attributes[name]
        state = {
            "parameters": parameters,
            "model": model,
            "attributes": attributes,
            "requests": _requests_by_method(routing),
        }
        return ESTIMATOR.write(state, writer, "estimator")

    def _restore(self, state: Fields) -> Self:
        """Fill an empty estimator from a state whose values have been read."""
        # A parameter that is newer than the state takes its default.
        for cls in reversed(type(self).__mro__):
            if issubclass(cls, Storable) and "__init__" in vars(cls):
                vars(self).update(defaults_of(cls))
        vars(self).update(state["parameters"] | state["attributes"])
        if state["model"] is not None:
            self._adopt(self._with_held_parts(state["model"]))
            # Adopting has overwritten any attributes that the user had changed.
            vars(self).update(state["attributes"])
        if any(state["requests"].values()):
            self._restore_requests(state["requests"])
        return self

    def _with_held_parts(self, model: Any) -> Any:
        """The model with the members that are stored only in the estimator's attributes.

        The member ``frequency`` of a frequency-severity model, for one, is the model of the
        estimator in the attribute ``frequency_``.
        """
        parts = {}
        for name in MODELS.record_of(model).held:
            estimator = vars(self).get(f"{name}_")
            is_fitted = isinstance(estimator, Storable) and "_model" in vars(estimator)
            require(is_fitted, f"estimator.attributes.{name}_", "be a fitted estimator")
            parts[name] = vars(estimator)["_model"]
        return replace(model, **parts)

    def _restore_requests(self, requests_by_method: Fields) -> None:
        """Request the same metadata as the estimator that was stored."""
        # In scikit-learn 1.8 set_fit_request copies the estimator, which would lead back here.
        routing = self._get_metadata_request()
        for method, requests in requests_by_method.items():
            for name, alias in requests.items():
                getattr(routing, method).add_request(param=name, alias=alias)
        self._metadata_request = routing


class EstimatorWriter(Writer):
    """A writer of values that also writes estimators, at any depth."""

    def instance(self, value: Any) -> dict[str, Any]:
        """Write an object with its tag. Outside JSON, an estimator is left for pickle to write."""
        if not isinstance(value, Storable):
            return super().instance(value)
        if not self.for_json:  # It pickles itself, and only once however often it occurs.
            return {"type": "object", "value": value}
        return tag_of(type(value)) | value._write(self)  # noqa: SLF001 - private to this file


class _EstimatorReader(Reader):
    """A reader of values that also reads estimators, in the present format."""

    def instance(self, data: dict[str, Any]) -> Any:
        """Build the object that tagged data stand for; an estimator without its ``__init__``."""
        cls = self.class_of(data)
        if not issubclass(cls, Storable):
            return super().instance(data)
        without_tag = {key: value for key, value in data.items() if key not in ("type", "name")}
        estimator = object.__new__(cls)
        return estimator._restore(self.estimator(without_tag))  # noqa: SLF001 - private to this file

    def estimator(self, data: dict[str, Any]) -> Fields:
        """Read the four fields of an estimator's state."""
        return ESTIMATOR.read(data, self, "estimator")


class _Format1Reader(_EstimatorReader):
    """A reader of format 1, which stored all of an estimator's attributes under "fields"."""

    def instance(self, data: dict[str, Any]) -> Any:
        """Build a tagged object, and convert it if only format 1 has its type."""
        if data["type"] not in _format_1.TAGS:
            return super().instance(data)
        convert = _format_1.TAGS[data["type"]]
        return convert(self.named(data.get("fields", data)))

    def estimator(self, data: dict[str, Any]) -> Fields:
        """Turn an estimator's stored attributes into the state that the present format has."""
        attributes = self.named(data["fields"])
        model = _format_1.take_model(attributes)
        requests = attributes.pop("_requests", {})
        return {"parameters": {}, "model": model, "attributes": attributes, "requests": requests}


def reader_for(version: int, custom: Sequence[type] = ()) -> _EstimatorReader:
    """The reader of a version of the format. It may build the user's classes in ``custom``."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model is stored in format {version}, which is newer than this skglz can read "
            f"({FORMAT_VERSION}). Upgrade skglz."
        )
    readers = {1: _Format1Reader, 2: _EstimatorReader}
    return readers[version](custom)
