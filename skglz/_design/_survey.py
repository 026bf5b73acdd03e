"""From a user's lists of terms to fitted predictors.

A list holds columns' names and *descriptions*, which are objects of `skglz.terms`. It is first
*resolved* into descriptions alone, whose columns are named as X names them. Each of those then
*learns* from the rows what it needs, such as its levels or knots, and becomes a fitted term.

The *eliminated* coefficients are those of one large factor, whose block of the Hessian is diagonal
and is solved for separately.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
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
    """Turn a user's ``terms`` into descriptions, and add any that they imply.

    None stands for every column that is not ``reserved``, as the exposure's is.
    """
    if terms is None:
        terms = [column for column in frame.columns if column not in reserved]
        warn_of_row_labels(terms)
    if isinstance(terms, str | set | dict) or not np.iterable(terms):
        raise ValueError(f"terms must be a list of column names and terms; got {terms!r}.")

    def resolve(term: Any, mains: Sequence[Any] = ()) -> Any:
        """A column's name stands for its first term among ``mains``, or else for its default."""
        kind = kind_for(term)
        if kind is not None:
            check_number("A term's penalty", getattr(term, "penalty", 0), lower=0)
            return kind.resolve(term, frame)
        column = frame.resolve(term)
        for main in mains:
            if getattr(main, "col", None) == column:
                return main
        return default_term(frame, column)

    mains = [resolve(term) for term in terms]
    completed = []
    for term in mains:
        completed += FittedTerm.kind_of(term).complete(term, mains, resolve)
    return completed


def _learn_terms(context: PredictorContext) -> Learning[list[FittedTerm]]:
    """Learn a predictor's terms, those of each kind together, and return them in their order."""
    positions_by_kind = by_kind(map(FittedTerm.kind_of, context.terms))
    terms_by_kind = yield from together(
        kind.learn_all([context.terms[i] for i in positions], context)
        for kind, positions in positions_by_kind.items()
    )
    by_position: dict[int, FittedTerm] = {}
    for positions, terms in zip(positions_by_kind.values(), terms_by_kind, strict=True):
        by_position.update(zip(positions, terms, strict=True))
    return [by_position[i] for i in range(len(context.terms))]


def _free_title(term: FittedTerm, taken: Collection[str]) -> str:
    """The first name that is not taken, in the series "age", "bins(age)", "bins(age) (2)", ..."""
    if term.label not in taken:
        return term.label
    with_kind = f"{term.kind}({term.label})"
    title = with_kind
    number = 1
    while title in taken:
        number += 1
        title = f"{with_kind} ({number})"
    return title


def _with_distinct_labels(terms: list[FittedTerm]) -> list[FittedTerm]:
    """The terms, with titles such as "bins(age)" where two would have the same name."""
    if len({term.label for term in terms}) == len(terms):
        return terms
    # The first to come keeps the plain name: by precedence, and then main effects before sides.
    main_effects_first = sorted(terms, key=lambda term: len(term.sides))
    parts = [part for term in main_effects_first for part in term.named_parts]
    titles: dict[tuple[object, ...], str] = {}
    for part in sorted(parts, key=lambda part: part.precedence):
        if part.key not in titles:
            titles[part.key] = _free_title(part, titles.values())
    return [term.titled(titles) for term in terms]


def learn_predictor(
    terms: list[Any], samples: Rows, intercept: bool = True, penalised: bool = False, start: int = 0
) -> list[FittedTerm]:
    """Learn the resolved terms of one predictor from the samples.

    ``penalised`` says that the elastic net's ``alpha`` is positive, and ``start`` is the index of
    the predictor's first coefficient.
    """
    fitted = learn(_learn_terms(PredictorContext(terms, intercept, penalised)), samples)
    if not intercept:
        # As in R, the first factor then has a coefficient for its base level too.
        for i, term in enumerate(fitted):
            if term.has_levels:
                fitted[i] = term.with_all_levels(full=True)
                break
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
    """Learn the predictors of a regression, from the user's terms for each by its name.

    ``intercept`` says whether the mean has one. Every other predictor always has.
    """
    predictors = {}
    start = 0
    for name, given in terms.items():
        is_mean = name == "mean"
        has_intercept = bool(intercept) if is_mean else True
        prefix = "" if is_mean else f"{name}:"
        resolved = resolve_terms(given, frame, reserved)
        fitted = learn_predictor(resolved, samples, has_intercept, penalised, start)
        predictors[name] = Predictor(fitted, has_intercept, start, prefix)
        start += len(predictors[name].indices)
        if start == 0:
            raise ValueError("The model has no coefficients. Add terms, or set fit_intercept=True.")
    return Predictors(predictors)
