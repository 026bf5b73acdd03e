"""The checksum of a stored model, which must survive other programs' spelling of numbers.

JSON has one kind of number, so jq and JavaScript write 1.0 as 1. Format 2 means nothing by the
difference. Format 1 did, and its checksum covers it. If such a file has been respelt, this module
guesses for each whole number whether it was 1 or 1.0, and tries the guesses, the likeliest first,
until the checksum confirms one. The *surprise* of a guess is a small whole number that says how
unlikely it is; the surprises of several guesses add up.
"""

from __future__ import annotations

import hashlib
import heapq
import json
import re
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from skglz._schema import EXACT_BELOW

#: The search for the original spelling gives up after hashing this many bytes.
_MAX_HASHED_BYTES = 2 * 10**8
#: One try counts as at least this many bytes, so a small file gets at most 20,000 tries.
_MIN_BYTES_PER_TRY = 10_000

#: The fields of format 1 that held integers.
_INTEGER_FIELDS = re.compile("base|start|dropped|levels|ordinal|state|n_iter_|n_features_in_")
#: The fields that held floats as a rule. Among them are the other fitted attributes.
_FLOAT_FIELDS = re.compile(".*_|_outcomes|centre|mean|scalar_errors")
#: The parameters that are spelt as the user wrote them, which is more often as a float.
_MOSTLY_FLOAT_FIELDS = re.compile("alpha|l1_ratio|penalty|power|tol|smoothing")
#: The names of NumPy's and pandas' types of floats, such as "<f8" and "Float64".
_FLOAT_DTYPE = re.compile("(?i)[<>]f|float")
#: The names of their types of integers, such as "<i8", "|u1" and "Int64".
_INTEGER_DTYPE = re.compile("(?i)[<>|][iu]|u?int")

#: The surprise of the other spelling where the user may well have written either.
_PLAUSIBLE = 1
#: The surprise where habit favours one spelling, as in ``max_iter=100`` or ``alpha=1.0``.
_UNUSUAL = 2
#: The surprise in a field whose type the package itself chose.
_RARE = 3
#: The surprise that a 0 in an array of floats was -0.0.
_VERY_RARE = 4
#: The further surprise that one number of a group is spelt differently from the others.
_LONE_CHANGE = 2


def checksum(state: Any) -> str:
    """The SHA-256 of plain data, whatever the order of their keys."""
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()


def _parse_as_format_2(text: str) -> float:
    """Parse a number as format 2 spells it: a whole one as an integer, if that is exact."""
    number = float(text)
    if number.is_integer() and abs(number) < EXACT_BELOW:
        return int(number)
    return number


class _DoubtfulNumber(NamedTuple):
    """A whole number that format 1 may have spelt in two ways."""

    likely: str
    other: str
    #: How unlikely the other spelling is.
    surprise: int
    #: Equal for numbers that came from one source, and so were probably all spelt alike.
    group: Hashable


def _guess_spelling(number: float, owner: str, field: str, dtype: str) -> _DoubtfulNumber | str:
    """How format 1 spelt a whole number: as text if that is certain, and else both ways.

    The number is in the ``field`` of an object with the tag ``owner``. ``dtype`` is that of the
    array that holds it, or empty.
    """
    as_integer = str(int(number))
    as_float = repr(float(number))
    if _FLOAT_DTYPE.match(dtype):
        if as_float == "0.0":  # JavaScript drops the sign of a zero.
            return _DoubtfulNumber(as_float, "-0.0", _VERY_RARE, (field, dtype))
        return as_float
    if _INTEGER_DTYPE.match(dtype):
        return as_integer
    if as_float == "-0.0":
        return as_float
    if _INTEGER_FIELDS.fullmatch(field) or dtype:
        return _DoubtfulNumber(as_integer, as_float, _RARE, field)
    if _FLOAT_FIELDS.fullmatch(field) or owner in ("SplineBasis", "Uncertainty"):
        return _DoubtfulNumber(as_float, as_integer, _RARE, field)
    if _MOSTLY_FLOAT_FIELDS.fullmatch(field):
        surprise = _UNUSUAL if number in (0, 1) else _PLAUSIBLE
        return _DoubtfulNumber(as_float, as_integer, surprise, (field, number))
    surprise = _UNUSUAL if field.startswith(("n_", "max_")) else _PLAUSIBLE
    return _DoubtfulNumber(as_integer, as_float, surprise, field)


def _json_pieces(
    value: Any, owner: str = "", field: str = "", dtype: str = ""
) -> Iterator[_DoubtfulNumber | str]:
    """The text that `checksum` hashes, in pieces, with each doubtful number as a piece of its own.

    ``owner``, ``field`` and ``dtype`` say where the value is, as `_guess_spelling` needs them.
    """
    if isinstance(value, dict):
        yield from _object_pieces(value, owner, field)
    elif isinstance(value, list):
        yield "["
        for i, item in enumerate(value):
            if i > 0:
                yield ", "
            yield from _json_pieces(item, owner, field, dtype)
        yield "]"
    elif type(value) is int or (type(value) is float and value.is_integer()):
        yield _guess_spelling(value, owner, field, "int" if field == "shape" else dtype)
    elif type(value) is float:
        yield repr(value)
    else:
        yield json.dumps(value)


def _object_pieces(
    value: dict[str, Any], owner: str, field: str
) -> Iterator[_DoubtfulNumber | str]:
    """The `_json_pieces` of a dict, whose keys are sorted."""
    yield "{"
    for i, (key, part) in enumerate(sorted(value.items())):
        if i > 0:
            yield ", "
        yield f"{json.dumps(key)}: "
        if "type" not in value:  # It has no tag, so its keys are the names of fields.
            yield from _json_pieces(part, owner, key)
        elif key == "items" and "dtype" in value:
            yield from _json_pieces(part, owner, field, str(value["dtype"]))
        elif key in ("shape", "ordinal", "state"):  # These hold integers in whatever field.
            yield from _json_pieces(part, str(value["type"]), key)
        else:
            yield from _json_pieces(part, str(value["type"]), field)
    yield "}"


def _cheapest_subsets(costs: list[int]) -> Iterator[tuple[int, ...]]:
    """All sets of indices into a rising list of costs, in the order of their total cost.

    Each set leads to two dearer ones: with the next index added, and with that in place of its
    last index. This reaches every set exactly once.
    """
    yield ()
    heap: list[tuple[int, tuple[int, ...]]] = [(costs[0], (0,))] if costs else []
    while heap:
        total, subset = heapq.heappop(heap)
        yield subset
        last = subset[-1]
        if last + 1 < len(costs):
            total += costs[last + 1]
            heapq.heappush(heap, (total, (*subset, last + 1)))
            heapq.heappush(heap, (total - costs[last], (*subset[:-1], last + 1)))


def _likeliest_spelling(state: Any) -> tuple[list[bytes], dict[int, _DoubtfulNumber]]:
    """The likeliest text of a state in chunks, and the doubtful numbers by their chunk's index."""
    chunks: list[bytes] = []
    doubtful: dict[int, _DoubtfulNumber] = {}
    certain_text: list[str] = []
    for piece in _json_pieces(state):
        if isinstance(piece, str):
            certain_text.append(piece)
            continue
        chunks.append("".join(certain_text).encode())
        certain_text.clear()
        doubtful[len(chunks)] = piece
        chunks.append(piece.likely.encode())
    chunks.append("".join(certain_text).encode())
    return chunks, doubtful


def _possible_changes(doubtful: dict[int, _DoubtfulNumber]) -> list[tuple[int, list[int]]]:
    """Each change of spelling, as its surprise and the chunks that it respells, likeliest first.

    A change respells a whole group of numbers or, less likely, one number of a group.
    """
    groups: dict[tuple[int, Hashable], list[int]] = {}
    for index, number in doubtful.items():
        groups.setdefault((number.surprise, number.group), []).append(index)
    changes = []
    for (surprise, _), indices in groups.items():
        changes.append((surprise, indices))
        if len(indices) > 1:
            changes += [(surprise + _LONE_CHANGE, [index]) for index in indices]
    return sorted(changes)


def _spellings(state: Any) -> Iterator[bytes]:
    """The texts that format 1 may have hashed for this state, the likeliest first."""
    likely, doubtful = _likeliest_spelling(state)
    other = {index: number.other.encode() for index, number in doubtful.items()}
    changes = _possible_changes(doubtful)
    for subset in _cheapest_subsets([surprise for surprise, _ in changes]):
        chunks = likely.copy()
        for change in subset:
            _, indices = changes[change]
            for i in indices:
                # A number that is respelt with its group and also alone is back as it was.
                chunks[i] = other[i] if chunks[i] == likely[i] else likely[i]
        yield b"".join(chunks)


def as_saved(state: Any, expected: Any, version: int) -> Any:
    """The state with its numbers spelt as they were saved, which the ``expected`` checksum shows.

    It raises a ValueError if the state differs from the saved one in more than that spelling.
    """
    if checksum(state) == expected:
        return state
    normalised = json.loads(
        json.dumps(state), parse_int=_parse_as_format_2, parse_float=_parse_as_format_2
    )
    if checksum(normalised) == expected:
        return normalised
    problem = "its checksum does not match"
    if version > 1:
        raise ValueError(problem)

    hashed_bytes = 0
    for text in _spellings(state):
        if hashlib.sha256(text).hexdigest() == expected:
            return json.loads(text)
        hashed_bytes += max(len(text), _MIN_BYTES_PER_TRY)
        if hashed_bytes > _MAX_HASHED_BYTES:
            break
    if b'"type": "Generator"' in text:
        problem += " (a program such as jq may have rounded the long integers of its random_state)"
    raise ValueError(problem)
