"""A plan as plain data, so that the pickle of a tariff names no private class."""

from __future__ import annotations

import dataclasses
from typing import Any

from skglz._data._inputs import Inputs
from skglz._design._columns.scale import Scale
from skglz.pricing._tariff.formats.settings import shows_exposure
from skglz.pricing._tariff.keys import Band, Bands, Levels, PerUnit, Places, Points
from skglz.pricing._tariff.plan import Edit, Plan, RatingTable

#: The classes that a plan is made of. Pickles hold these tags and the names of the classes' fields,
#: so neither may change, and a new field needs a default.
_CLASSES: dict[str, type] = {
    "plan": Plan,
    "inputs": Inputs,
    "edit": Edit,
    "table": RatingTable,
    "levels": Levels,
    "bands": Bands,
    "band": Band,
    "per unit": PerUnit,
    "scale": Scale,
    "points": Points,
    "places": Places,
}
#: The tag of each of those classes.
_TAGS = {cls: tag for tag, cls in _CLASSES.items()}
#: The key under which a dict holds its tag.
_TAG = "(class)"


def _field_names(cls: Any) -> list[str]:
    """The names of the fields of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(cls._fields)


def to_plain(value: Any) -> Any:
    """A plan, or a part of one, with a tagged dict for each object. What is cached is left out."""
    cls = type(value)
    if cls in _TAGS:
        names = [name for name in _field_names(cls) if hasattr(value, name)]
        return {_TAG: _TAGS[cls]} | {name: to_plain(getattr(value, name)) for name in names}
    if cls in (tuple, list):
        return cls(map(to_plain, value))
    # A subclass of text would name its own module.
    return str(value) if isinstance(value, str) else value


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`."""
    if type(value) in (tuple, list):
        return type(value)(map(from_plain, value))
    if not (isinstance(value, dict) and _TAG in value):
        return value
    fields = {name: from_plain(field) for name, field in value.items() if name != _TAG}
    cls = _CLASSES.get(value[_TAG])
    if cls is None or not fields.keys() <= set(_field_names(cls)):
        raise ValueError("This tariff was pickled by a later version of skglz. Upgrade skglz.")
    return cls(**fields)


def renewed(plan: Plan) -> Plan:
    """Rebuild a plan that an old pickle held as an object, dropping whatever it had cached."""
    plain = to_plain(plan)
    if "exposure_is_known" not in vars(plan):
        plain["exposure_is_known"] = shows_exposure(plan)
    return from_plain(plain)
