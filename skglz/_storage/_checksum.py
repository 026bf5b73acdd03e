"""A checksum that survives other programs' spelling of numbers.

JSON has one kind of number, so jq and JavaScript write 1.0 as 1. Today's files mean nothing by the
difference. The first ones did, and hashed it: their spelling is searched for, and the checksum
confirms it.
"""

from __future__ import annotations

import hashlib
import heapq
import json
import re
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from skglz._schema import EXACT_BELOW

#: The search ends after hashing so many bytes; a try counts as at least 10,000.
_MOST_BYTES = 2 * 10**8
#: Fields that the first files always held as integers, and those that were floats as a rule.
_INTEGERS = re.compile("base|start|dropped|levels|ordinal|state|n_iter_|n_features_in_")
_FLOATS = re.compile(".*_|_outcomes|centre|mean|scalar_errors")
#: Arguments that are as the user wrote them, and more often floats.
_MOSTLY_FLOATS = re.compile("alpha|l1_ratio|penalty|power|tol|smoothing")


def checksum(state: Any) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()


def _plain_number(text: str) -> float:
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < EXACT_BELOW else number


class _Whole(NamedTuple):
    """A whole number's likelier and other spelling, how surprising that is, and its fellows."""

    likely: str
    other: str
    surprise: int
    group: Hashable


def _whole(number: float, owner: str, field: str, dtype: str) -> _Whole | str:
    integer, real = str(int(number)), repr(float(number))
    if re.match("(?i)[<>]f|float", dtype):  # JavaScript drops the sign of a zero
        return _Whole(real, "-0.0", 4, (field, dtype)) if real == "0.0" else real
    if re.match("(?i)[<>|][iu]|u?int", dtype):
        return integer
    if real == "-0.0":
        return real
    if _INTEGERS.fullmatch(field) or dtype:
        return _Whole(integer, real, 3, field)
    if _FLOATS.fullmatch(field) or owner in ("SplineBasis", "Uncertainty"):
        return _Whole(real, integer, 3, field)
    if _MOSTLY_FLOATS.fullmatch(field):
        return _Whole(real, integer, 1 + (number in (0, 1)), (field, number))
    return _Whole(integer, real, 1 + field.startswith(("n_", "max_")), field)


def _pieces(value: Any, owner: str = "", field: str = "", dtype: str = "") -> Iterator[Any]:
    """The text that `checksum` hashes, with a `_Whole` where its spelling is in doubt."""
    if isinstance(value, dict):
        yield "{"
        for i, (key, part) in enumerate(sorted(value.items())):
            yield ", " * (i > 0) + json.dumps(key) + ": "
            if "type" not in value:
                yield from _pieces(part, owner, key)
            elif key == "items" and "dtype" in value:
                yield from _pieces(part, owner, field, str(value["dtype"]))
            else:
                own = key in ("shape", "ordinal", "state")
                yield from _pieces(part, str(value["type"]), key if own else field)
        yield "}"
    elif isinstance(value, list):
        yield "["
        for i, item in enumerate(value):
            yield ", " * (i > 0)
            yield from _pieces(item, owner, field, dtype)
        yield "]"
    elif type(value) is int or (type(value) is float and value.is_integer()):
        yield _whole(value, owner, field, "int" if field == "shape" else dtype)
    else:
        yield repr(value) if type(value) is float else json.dumps(value)


def _cheapest_subsets(costs: list[int]) -> Iterator[tuple[int, ...]]:
    """All sets of indices into ascending costs, by their total."""
    yield ()
    heap: list[tuple[int, tuple[int, ...]]] = [(cost, (0,)) for cost in costs[:1]]
    while heap:
        total, chosen = heapq.heappop(heap)
        yield chosen
        if (last := chosen[-1]) + 1 < len(costs):
            total += costs[last + 1]
            heapq.heappush(heap, (total, (*chosen, last + 1)))
            heapq.heappush(heap, (total - costs[last], (*chosen[:-1], last + 1)))


def _spellings(state: Any) -> Iterator[bytes]:
    """The ways in which a first file may have spelt this state, the likeliest first."""
    texts: list[bytes] = []
    certain: list[str] = []
    others: dict[int, bytes] = {}
    groups: dict[tuple[int, Hashable], list[int]] = {}
    for piece in _pieces(state):
        if isinstance(piece, str):
            certain.append(piece)
            continue
        texts += ["".join(certain).encode(), piece.likely.encode()]
        certain.clear()
        others[len(texts) - 1] = piece.other.encode()
        groups.setdefault((piece.surprise, piece.group), []).append(len(texts) - 1)
    texts.append("".join(certain).encode())
    # A change respells a group of numbers that came from one source or, less likely, one of them.
    changes = [(surprise, group) for (surprise, _), group in groups.items()]
    changes += [(cost + 2, [i]) for cost, group in changes if len(group) > 1 for i in group]
    changes.sort()
    for chosen in _cheapest_subsets([cost for cost, _ in changes]):
        changed = texts.copy()
        for i in (i for change in chosen for i in changes[change][1]):
            changed[i] = others[i] if changed[i] == texts[i] else texts[i]
        yield b"".join(changed)


def as_saved(state: Any, expected: Any, version: int) -> Any:
    """The state with its numbers as they were saved; ValueError if it differs in more than that."""
    if checksum(state) == expected:
        return state
    plain = json.loads(json.dumps(state), parse_int=_plain_number, parse_float=_plain_number)
    if checksum(plain) == expected:
        return plain
    if version > 1:
        raise ValueError("its checksum does not match")
    spent = 0
    for text in _spellings(state):
        if hashlib.sha256(text).hexdigest() == expected:
            return json.loads(text)
        if (spent := spent + max(len(text), 10_000)) > _MOST_BYTES:
            break
    rounded = b'"type": "Generator"' in text
    hint = " (a program such as jq may have rounded the long integers of its random_state)"
    raise ValueError("its checksum does not match" + hint * rounded)
