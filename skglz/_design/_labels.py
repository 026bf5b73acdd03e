"""Names that tell apart the terms of one column."""

from dataclasses import replace
from itertools import count

from skglz._design._encoders import (
    BinsEncoder,
    Encoder,
    FactorEncoder,
    InteractionEncoder,
    NumericEncoder,
)

#: Of several terms of a column, the first kind here keeps the column's name.
_KINDS = {NumericEncoder: "", FactorEncoder: "factor", BinsEncoder: "bins"}


def _key(encoder: Encoder) -> tuple[object, ...]:
    return type(encoder), *encoder.columns, *getattr(encoder, "edges", ())


def with_distinct_labels(encoders: list[Encoder]) -> list[Encoder]:
    """The terms, with titles such as ``bins(age)`` if two would have one name."""
    if len({encoder.label for encoder in encoders}) == len(encoders):
        return encoders
    pairs = [e for e in encoders if isinstance(e, InteractionEncoder)]
    sides = [*encoders, *(side for pair in pairs for side in (pair.a, pair.b))]
    titles: dict[tuple[object, ...], str] = {}
    for kind, word in _KINDS.items():
        for side in sides:
            if type(side) is kind and _key(side) not in titles:
                titles[_key(side)] = _first_free(side.label, word, set(titles.values()))

    def titled(encoder: Encoder) -> Encoder:
        if isinstance(encoder, InteractionEncoder):
            return replace(encoder, a=titled(encoder.a), b=titled(encoder.b))
        if isinstance(encoder, FactorEncoder):
            return replace(encoder, title=titles[_key(encoder)])
        return encoder

    return [titled(encoder) for encoder in encoders]


def _first_free(label: str, word: str, taken: set[str]) -> str:
    names = (f"{word}({label})" + f" ({n})" * (n > 1) for n in count(1))
    return label if label not in taken else next(name for name in names if name not in taken)
