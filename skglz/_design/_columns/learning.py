"""Learning levels, bands and knots from data that may come in partitions.

A term is learnt by a generator that yields questions, functions of one partition and its weights,
and is sent every partition's answers. All terms share the passes over the data, and the result does
not depend on how the rows are partitioned.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._rows import BLOCK_ROWS, Rows
from skglz._data._totals import NO_ROWS
from skglz._typing import Array

T = TypeVar("T")


class Batched(NamedTuple):
    """A question about a subject, whose function answers for all subjects of a pass at once."""

    function: Callable[[Frame, Array, list[Any]], list[Any]]
    subject: Any


Question: TypeAlias = Callable[[Frame, Array], Any] | Batched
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
    frame, mass = sample.frame, sample.mass
    if not len(mass):
        return None
    subjects, single = defaultdict(list), [q for q in questions if not isinstance(q, Batched)]
    for question in (q for q in questions if isinstance(q, Batched)):
        subjects[question.function].append(question.subject)
    batches = {function: iter(function(frame, mass, own)) for function, own in subjects.items()}
    others = iter(side_by_side(lambda question: question(frame, mass), single, len(mass)))
    return [next(batches[q.function] if isinstance(q, Batched) else others) for q in questions]


def side_by_side(function: Callable[[Any], T], items: list[Any], n_rows: int) -> list[T]:
    """The function of each item; on threads, if it works on so many rows that they pay."""
    return Rows(items).gather(function) if n_rows >= BLOCK_ROWS else list(map(function, items))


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
