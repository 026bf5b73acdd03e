"""An estimator as its parameters, its fitted model, and whatever does not follow from those."""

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

FORMAT_VERSION = 2


def _same(a: Any, b: Any) -> bool:
    """Whether two attributes are certainly equal."""
    if a is b:
        return True
    if isinstance(a, Real) and isinstance(b, Real):
        return bool(a == b or (a != a and b != b))
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return _same(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray):
        return a.dtype == b.dtype and np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
    if isinstance(a, pd.Series | pd.DataFrame):
        return a.equals(b)
    return isinstance(a, str) and a == b


@pickled_by_public_name
class Storable:
    """A mixin for `Regressor`. The package's own estimators are stored under their class name."""

    _model: Any
    _fitted: Callable[[], Any]
    _attributes: Callable[..., dict[str, Any]]
    _adopt: Callable[..., Any]
    _get_metadata_request: Callable[[], Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("skglz."):
            stored(cls)

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **self._write(EstimatorWriter(for_json=False))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A user's subclass may have added keys of its own.
        own = {name: x for name, x in state.items() if name in (*ESTIMATOR.fields, "fields")}
        self._restore(reader_for(state["format_version"]).estimator(own))

    def _write(self, writer: Writer) -> dict[str, Any]:
        if "_model" not in vars(self):
            return self._write_with(None, writer)
        try:
            return self._write_with(self._fitted(), writer)
        except (ValueError, TypeError, LookupError):
            # Edits that make no model, such as too few coefficients, are kept as attributes.
            return self._write_with(self._model, writer)

    def _write_with(self, model: Any, writer: Writer) -> dict[str, Any]:
        own = {name: x for name, x in vars(self).items() if name != "_model"}
        routing = own.pop("_metadata_request", None)
        methods = {} if routing is None else vars(routing)
        names = inspect.signature(type(self)).parameters
        parameters = {name: own.pop(name) for name in names if name in own}
        derived = {} if model is None else self._attributes(model)
        fields = {
            "parameters": parameters,
            "model": model,
            "attributes": {
                k: x for k, x in own.items() if k not in derived or not _same(x, derived[k])
            },
            "requests": {k: x.requests for k, x in methods.items() if getattr(x, "requests", None)},
        }
        return ESTIMATOR.write(fields, writer, "estimator")

    def _restore(self, fields: Fields) -> Self:
        for cls in reversed(type(self).__mro__):
            if issubclass(cls, Storable) and "__init__" in vars(cls):
                vars(self).update(defaults_of(cls))
        vars(self).update(fields["parameters"] | fields["attributes"])
        if (model := fields["model"]) is not None:
            parts = {name: vars(self).get(f"{name}_") for name in MODELS.record_of(model).held}
            for name, part in parts.items():
                fitted = isinstance(part, Storable) and "_model" in vars(part)
                require(fitted, f"estimator.attributes.{name}_", "be a fitted estimator")
            self._adopt(replace(model, **{name: vars(x)["_model"] for name, x in parts.items()}))
            vars(self).update(fields["attributes"])
        if any(fields["requests"].values()):
            # In scikit-learn 1.8 set_fit_request copies the estimator, which would lead back here.
            routing = self._get_metadata_request()
            for method, requests in fields["requests"].items():
                for name, alias in requests.items():
                    getattr(routing, method).add_request(param=name, alias=alias)
            self._metadata_request = routing
        return self


class EstimatorWriter(Writer):
    """Writes estimators too."""

    def instance(self, value: Any) -> dict[str, Any]:
        if not isinstance(value, Storable):
            return super().instance(value)
        if not self.for_json:  # it pickles itself, and only once however often it occurs
            return {"type": "object", "value": value}
        return tag_of(type(value)) | value._write(self)  # noqa: SLF001 - the way out


class _EstimatorReader(Reader):
    """Reads estimators too."""

    def instance(self, data: dict[str, Any]) -> Any:
        if not issubclass(cls := self.class_of(data), Storable):
            return super().instance(data)
        own = {name: x for name, x in data.items() if name not in ("type", "name")}
        return object.__new__(cls)._restore(self.estimator(own))  # noqa: SLF001 - the way in

    def estimator(self, data: dict[str, Any]) -> Fields:
        """The fields of the record "estimator"."""
        return ESTIMATOR.read(data, self, "estimator")


class _FirstReader(_EstimatorReader):
    """Reads format 1."""

    def instance(self, data: dict[str, Any]) -> Any:
        if data["type"] not in _format_1.TAGS:
            return super().instance(data)
        return _format_1.TAGS[data["type"]](self.named(data.get("fields", data)))

    def estimator(self, data: dict[str, Any]) -> Fields:
        old = self.named(data["fields"])
        model, requests = _format_1.take_model(old), old.pop("_requests", {})
        return {"parameters": {}, "model": model, "attributes": old, "requests": requests}


def reader_for(version: int, custom: Sequence[type] = ()) -> _EstimatorReader:
    """What reads a state of that format."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model is stored in format {version}, which is newer than this skglz can read "
            f"({FORMAT_VERSION}). Upgrade skglz."
        )
    return {1: _FirstReader, 2: _EstimatorReader}[version](custom)
