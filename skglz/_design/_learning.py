"""Learning levels, bands and knots from data that may come in partitions.

A term is learnt by a generator that yields questions, functions of one partition and its weights,
and is sent every partition's answers. All terms share the passes over the data, and the result does
not depend on how the rows are partitioned.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._rows import BLOCK_ROWS, Rows
from skglz._data._totals import NO_ROWS
from skglz._typing import Array

T = TypeVar("T")
Question: TypeAlias = Callable[[Frame, Array], Any]
#: Yields the questions of one pass, and is sent for each the answers of all partitions.
Learning: TypeAlias = Generator[list[Question], list[Sequence[Any]], T]


def ask(question: Question) -> Learning[Sequence[Any]]:
    """The answers of all partitions that have rows."""
    (answers,) = yield [question]
    return answers


def together(learners: Iterable[Learning[T]]) -> Learning[list[T]]:
    """Run learners side by side, so that one pass serves the next question of each."""
    learners = list(learners)
    results: list[Any] = [None] * len(learners)
    replies: dict[int, Any] = dict.fromkeys(range(len(learners)))
    while replies:
        asked = {}
        for i, reply in replies.items():
            try:
                asked[i] = learners[i].send(reply)
            except StopIteration as done:
                results[i] = done.value
        answers = iter((yield [q for own in asked.values() for q in own]) if asked else ())
        replies = {i: list(islice(answers, len(own))) for i, own in asked.items()}
    return results


def _answer(sample: Sample, questions: list[Question]) -> list[Any] | None:
    mass = sample.mass
    if len(mass) < BLOCK_ROWS:
        return [question(sample.frame, mass) for question in questions] if len(mass) else None
    return Rows(questions).gather(operator.call, sample.frame, mass)  # side by side, on threads


def learn(learner: Learning[T], samples: Rows) -> T:
    """Put a learner's questions to the samples, until it has its result."""
    reply: Any = None
    while True:
        try:
            questions = learner.send(reply)
        except StopIteration as done:
            return done.value
        answers = [own for own in samples.gather(_answer, questions) if own is not None]
        if not answers:
            raise ValueError(NO_ROWS)
        reply = list(zip(*answers, strict=True))
