"""Wording shared by errors and warnings."""

import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from sklearn import exceptions

from skglz._typing import Array

#: scikit-learn's, so that the filters that users have for it apply.
ConvergenceWarning = exceptions.ConvergenceWarning
_PACKAGE = os.path.dirname(__file__) + os.sep
#: Half of a character, as text gets when it is read in the wrong encoding. UTF-8 cannot hold it.
SURROGATE = re.compile(r"[\ud800-\udfff]")
#: Warnings that are yet to be given, each as its message and category.
Held = list[tuple[str, type[Warning]]]
_held: ContextVar[Held | None] = ContextVar("held", default=None)
_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())
_caller_arguments: ContextVar[Collection[str] | None] = ContextVar("caller", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    for record in _records.get():
        record.append(message)
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """The warnings of a block, which are given all the same. One that is held back is not there."""
    record: list[str] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


def holding_warnings(function: Callable[..., Any], *args: Any) -> tuple[Any, Held]:
    """A function's result, and what it would have warned of. Other threads are not affected."""
    held: Held = []
    token, records = _held.set(held), _records.set(())
    try:
        return function(*args), held
    finally:
        _held.reset(token)
        _records.reset(records)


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


def shortened(text: str, most: int = 200) -> str:
    """Text of at most so many characters, without its middle if need be."""
    tail = 3 * most // 8
    return text if len(text) <= most else f"{text[: most - tail - 1]}…{text[-tail:]}"


def first_few(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, quoted, and how many more there are."""
    items = list(items)
    plain = (x.item() if isinstance(x, np.generic) else x for x in items[:most])
    shown = ", ".join(shortened(repr(x)) for x in plain)
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def which_rows(mask: Array, positions: Array | None = None) -> str:
    """Such as "2 rows (at positions 4, 7)"; ``positions`` are those of a subset of the rows."""
    rows = np.flatnonzero(mask) if positions is None else positions[mask]
    plural = "" if len(rows) == 1 else "s"
    shown = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
    return f"{len(rows):,} row{plural} (at position{plural} {shown})"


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
    """Refuse a value that is not a number from ``lower`` to ``upper``."""
    if not (is_number(value) and lower <= value <= upper and (not whole or value == int(value))):
        kind = "a whole number" if whole else "a number"
        limits = f" from {lower:g} to {upper:g}" if upper < np.inf else f" of at least {lower:g}"
        raise ValueError(f"{name} must be {kind}{limits * (lower > -np.inf)}; got {value!r}.")


def check_limit(what: str, size: int, limit: int) -> None:
    """Refuse a number of things that is too large."""
    if size > limit:
        raise ValueError(f"There are {size:,} {what}, and the limit is {limit:,}. Ask for fewer.")


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not strictly between 0 and 1."""
    if not (is_number(level) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def unique_name(name: str, taken: list[str], most: int | None = None) -> str:
    """The name, numbered if it is taken. Cut to so many characters, as a sheet's, in any case."""
    fold = str if most is None else str.casefold
    used, out, number = {fold(x) for x in taken}, name[:most], 1
    while fold(out) in used:
        number += 1
        suffix = f" ({number})"
        out = name[: None if most is None else most - len(suffix)] + suffix
    return out
