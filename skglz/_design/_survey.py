"""From a user's lists of terms to fitted predictors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np

from skglz._data._frame import Frame
from skglz._data._rows import Rows
from skglz._design._columns.learning import Learning, learn, together
from skglz._design._default_terms import default_term, warn_of_row_labels
from skglz._design._limits import check_size
from skglz._design._predictors import Predictor, Predictors
from skglz._design._terms.base import FittedTerm, PredictorContext, by_kind, kind_for
from skglz._messages import check_number


def resolve_terms(terms: Any, frame: Frame, reserved: Sequence[Any] = ()) -> list[Any]:
    """Descriptions with proper column names; None stands for every column not ``reserved``."""
    if terms is None:
        terms = [column for column in frame.columns if column not in reserved]
        warn_of_row_labels(terms)
    if isinstance(terms, str | set | dict) or not np.iterable(terms):
        raise ValueError(f"terms must be a list of column names and terms; got {terms!r}.")

    def resolve(term: Any, mains: Sequence[Any] = ()) -> Any:
        if (kind := kind_for(term)) is not None:
            check_number("A term's penalty", getattr(term, "penalty", 0), 0)
            return kind.resolve(term, frame)
        column = frame.resolve(term)
        own = next((main for main in mains if getattr(main, "col", None) == column), None)
        return own or default_term(frame, column)

    mains = [resolve(term) for term in terms]
    return [
        completed
        for term in mains
        for completed in FittedTerm.kind_of(term).complete(term, mains, resolve)
    ]


def _learn_terms(setting: PredictorContext) -> Learning[list[FittedTerm]]:
    kinds = by_kind(map(FittedTerm.kind_of, setting.terms))
    found = yield from together(
        kind.learn_all([setting.terms[i] for i in own], setting) for kind, own in kinds.items()
    )
    placed = zip(sum(kinds.values(), []), sum(found, []), strict=True)
    return [term for _, term in sorted(placed, key=lambda item: item[0])]


def _with_distinct_labels(terms: list[FittedTerm]) -> list[FittedTerm]:
    """The terms, with titles such as ``bins(age)`` if two would have one name."""
    if len({term.label for term in terms}) == len(terms):
        return terms
    sides = [
        side for term in sorted(terms, key=lambda x: len(x.sides)) for side in term.named_parts
    ]
    titles: dict[tuple[object, ...], str] = {}
    for side in sorted(sides, key=lambda side: side.precedence):
        numbered = (f"{side.kind}({side.label})" + f" ({n})" * (n > 1) for n in count(1))
        if side.key not in titles:
            free = side.label not in titles.values()
            titles[side.key] = (
                side.label if free else next(x for x in numbered if x not in titles.values())
            )
    return [term.titled(titles) for term in terms]


def learn_predictor(
    terms: list[Any], samples: Rows, intercept: bool = True, penalised: bool = False, start: int = 0
) -> list[FittedTerm]:
    """Learn the resolved terms of one predictor from the samples."""
    fitted = learn(_learn_terms(PredictorContext(terms, intercept, penalised)), samples)
    first = next((i for i, term in enumerate(fitted) if term.has_levels), None)
    if not intercept and first is not None:  # as in R, the first factor stands in for it
        fitted[first] = fitted[first].with_all_levels(True)
    check_size(fitted, can_eliminate=start == 0)
    return _with_distinct_labels(fitted)


def learn_predictors(
    terms: Mapping[str, Any],
    frame: Frame,
    samples: Rows,
    reserved: Sequence[Any],
    intercept: bool,
    penalised: bool,
) -> Predictors:
    """The predictors of a regression, from their terms by name. ``intercept`` is the mean's."""
    predictors, start = {}, 0
    for name, own in terms.items():
        constant, prefix = (bool(intercept), "") if name == "mean" else (True, f"{name}:")
        resolved = resolve_terms(own, frame, reserved)
        fitted = learn_predictor(resolved, samples, constant, penalised, start)
        predictors[name] = Predictor(fitted, constant, start, prefix)
        if not (start := start + len(predictors[name].indices)):
            raise ValueError("The model has no coefficients. Add terms, or set fit_intercept=True.")
    return Predictors(predictors)
