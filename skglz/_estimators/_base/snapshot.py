"""Copies of an estimator's arguments, so that no later change to them reaches the fitted model."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, MappingView
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np


def snapshot(value: Any) -> Any:
    """Make a deep copy, also of the views of a dict, which `copy.deepcopy` refuses."""
    if is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in fields(value) if field.init]
        return replace(value, **{name: snapshot(getattr(value, name)) for name in names})
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(snapshot(item) for item in value)
    if isinstance(value, list | MappingView | Iterator):
        return [snapshot(item) for item in value]  # type: ignore[union-attr]
    return copy.deepcopy(value)


def _snapshot_as_tuple(name: str, items: Any) -> tuple[Any, ...]:
    """Copy the items of the parameter ``name``. An iterator may be used up by an earlier fit."""
    listed = tuple(items)
    if isinstance(items, Iterator) and not listed:
        raise ValueError(f"{name} is an iterator that is empty or used up. Pass a list.")
    return tuple(snapshot(item) for item in listed)


def snapshot_of_terms(terms: Any) -> Any:
    """Copy terms into a tuple. What is no sequence of terms is left for the fit to refuse."""
    if isinstance(terms, str | set | dict) or not np.iterable(terms):
        return terms
    if hasattr(terms, "to_pylist"):  # The items of an Arrow array are not plain names.
        terms = terms.to_pylist()
    return _snapshot_as_tuple("terms", terms)


def snapshot_of_constraints(constraints: Any) -> Any:
    """Copy constraints into a tuple, also a single one that was given without a list."""
    if constraints is None:
        return None
    if isinstance(constraints, str | Mapping) or not np.iterable(constraints):
        constraints = [constraints]
    return _snapshot_as_tuple("constraints", constraints)
