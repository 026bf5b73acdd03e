"""Pickles that name a class by its public address, so that the file which defines it may move."""

from __future__ import annotations

import copyreg
import pkgutil
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any, SupportsIndex, TypeVar

C = TypeVar("C", bound=type)
_new = vars(copyreg)["__newobj__"]


@dataclass(frozen=True)
class _Address:
    """Is unpickled as what it names, such as "skglz:GLZRegressor"."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


@dataclass(frozen=True)
class _Maker:
    """Makes an empty instance: itself for `copy`, and in a pickle by the standard library alone."""

    cls: type
    address: _Address

    def __call__(self, *arguments: Any) -> Any:
        return _new(self.cls, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_new, self.address)


def _public_address(cls: type) -> _Address | None:
    """Where the package exports a class; None for a user's class or a private one."""
    module = cls.__module__
    while module.startswith("skglz."):
        module = module.rpartition(".")[0]
        if "._" not in module and vars(sys.modules[module]).get(cls.__name__) is cls:
            return _Address(f"{module}:{cls.__name__}")
    return None


def _reduce(self: object, protocol: SupportsIndex) -> Any:
    if (address := _public_address(type(self))) is None:
        return object.__reduce_ex__(self, protocol)
    usual: Any = object.__reduce_ex__(self, 2)
    return _Maker(type(self), address), usual[1][1:], *usual[2:]


def pickled_by_public_name(cls: C) -> C:
    """Decorate a class whose instances, and those of its subclasses, are to last in pickles."""
    cls.__reduce_ex__ = _reduce  # type: ignore[method-assign, assignment]
    return cls
