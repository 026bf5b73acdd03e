"""Issuing warnings, checking simple arguments, and the wording that messages share."""

import inspect
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from sklearn import exceptions

from skglz._text import shortened
from skglz._typing import Array

#: scikit-learn's, so that the filters that users have for it apply.
ConvergenceWarning = exceptions.ConvergenceWarning
#: The path of every source file of this package starts with this.
_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
#: Warnings that are yet to be given, each as its message and category.
Held = list[tuple[str, type[Warning]]]
#: A message lists the positions of at most this many rows.
_MAX_ROWS_LISTED = 5

#: Within `holding_warnings`, the list that takes the warnings instead of the user.
_held_warnings: ContextVar[Held | None] = ContextVar("held", default=None)
#: The list of each open `recording_warnings` block. Every message is copied to all of them.
_open_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())
#: Within `advising`, the names of the arguments of the estimator that the user called.
_caller_arguments: ContextVar[Collection[str] | None] = ContextVar("caller", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    for record in _open_records.get():
        record.append(message)
    held = _held_warnings.get()
    if held is not None:
        held.append((message, category))
        return
    frame = inspect.currentframe()
    stack_level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, category, stacklevel=stack_level)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Collect the messages of the warnings in a block, without stopping them.

    A warning that `holding_warnings` holds back within the block is not collected.
    """
    record: list[str] = []
    token = _open_records.set((*_open_records.get(), record))
    try:
        yield record
    finally:
        _open_records.reset(token)


def holding_warnings(function: Callable[..., Any], *args: Any) -> tuple[Any, Held]:
    """Call a function, and return its result and its warnings instead of issuing them.

    This concerns the warnings of `warn` only, and other threads are not affected.
    """
    held: Held = []
    held_token = _held_warnings.set(held)
    records_token = _open_records.set(())
    try:
        return function(*args), held
    finally:
        _held_warnings.reset(held_token)
        _open_records.reset(records_token)


@cache
def _arguments_of_class(cls: Any) -> frozenset[str]:
    return frozenset([*inspect.signature(cls).parameters, *inspect.signature(cls.fit).parameters])


def arguments_of(estimator: Any) -> frozenset[str]:
    """List the arguments of an estimator's constructor and of its ``fit``."""
    return _arguments_of_class(estimator.__class__)


@contextmanager
def advising(estimator: Any) -> Iterator[None]:
    """Within this block, messages are for the user of this estimator; see `caller_takes`."""
    token = _caller_arguments.set(arguments_of(estimator))
    try:
        yield
    finally:
        _caller_arguments.reset(token)


def caller_takes(argument: str) -> bool:
    """Say whether a message may advise this argument: whether the estimator at work has it.

    That estimator is known in ``fit``, ``predict`` and ``predict_rate``. Elsewhere, and on the
    threads that work on blocks of rows, every argument counts as taken.
    """
    arguments = _caller_arguments.get()
    return arguments is None or argument in arguments


def first_few(items: Iterable[Any], most: int = 5) -> str:
    """List the first ``most`` items for a message, as in "'a', 'b' and 3 more"."""
    items = list(items)
    # The repr of a NumPy scalar would show its type.
    plain_items = (item.item() if isinstance(item, np.generic) else item for item in items[:most])
    text = ", ".join(shortened(repr(item)) for item in plain_items)
    if len(items) > most:
        text += f" and {len(items) - most:,} more"
    return text


def which_rows(mask: Array, positions: Array | None = None) -> str:
    """Describe the rows that a mask selects, as in "2 rows (at positions 4, 7)".

    If the mask covers only some rows of the user's data, ``positions`` says which those are.
    """
    rows = np.flatnonzero(mask) if positions is None else positions[mask]
    plural = "" if len(rows) == 1 else "s"
    listed = ", ".join(map(str, rows[:_MAX_ROWS_LISTED]))
    if len(rows) > _MAX_ROWS_LISTED:
        listed += ", ..."
    return f"{len(rows):,} row{plural} (at position{plural} {listed})"


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {list(choices)}; got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def is_number(value: Any) -> bool:
    """Whether this is one finite real number, and no boolean."""
    if isinstance(value, int):  # NumPy cannot take one of more than 64 bits
        return not isinstance(value, bool) and abs(value) <= sys.float_info.max
    return isinstance(value, float | np.integer | np.floating) and bool(np.isfinite(value))


def check_number(
    name: str, value: Any, lower: float = -np.inf, upper: float = np.inf, *, whole: bool = False
) -> None:
    """Refuse a value that is not a number from ``lower`` to ``upper``, and whole if asked."""
    is_in_range = is_number(value) and lower <= value <= upper
    if is_in_range and (not whole or value == int(value)):
        return
    expected = "a whole number" if whole else "a number"
    if lower > -np.inf and upper < np.inf:
        expected += f" from {lower:g} to {upper:g}"
    elif lower > -np.inf:
        expected += f" of at least {lower:g}"
    raise ValueError(f"{name} must be {expected}; got {value!r}.")


def check_limit(what: str, size: int, limit: int) -> None:
    """Refuse a count above its limit. ``what`` is a plural, such as "alphas"."""
    if size > limit:
        raise ValueError(f"There are {size:,} {what}, and the limit is {limit:,}. Ask for fewer.")


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not strictly between 0 and 1."""
    if not (is_number(level) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def unique_name(name: str, taken: list[str], most: int | None = None) -> str:
    """Make a name differ from those taken, by a suffix such as " (2)" if need be.

    ``most`` is for names like those of a workbook's sheets: the result has at most that many
    characters, and names that differ only in case count as equal.
    """
    normalize = str if most is None else str.casefold
    used = {normalize(other) for other in taken}
    candidate = name[:most]
    number = 1
    while normalize(candidate) in used:
        number += 1
        suffix = f" ({number})"
        stem = name if most is None else name[: most - len(suffix)]
        candidate = stem + suffix
    return candidate
