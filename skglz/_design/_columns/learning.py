"""Learning levels, bands and knots from data that may come in partitions.

A learner is a generator. It yields a list of questions, each a function of one partition's frame
and weights, and is sent every partition's answer to each question. It may repeat that, and finally
returns what it has learnt. For example:

    def learn_total_weight():
        totals = yield from ask(lambda frame, weight: weight.sum())
        return sum(totals)

`together` combines the learners of all terms, so that they share the passes over the data, and
`learn` runs a learner. The result does not depend on how the rows are partitioned.

A row's ``mass`` is its weight, exposure included, times the number of times that it is repeated.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

from skglz._data._frame import Frame
from skglz._data._outcomes import Sample
from skglz._data._rows import BLOCK_ROWS, Rows
from skglz._data._totals import NO_ROWS
from skglz._typing import Array

T = TypeVar("T")


class Batched(NamedTuple):
    """A question that is cheaper to answer together with others of its kind.

    In each pass, ``function(frame, weight, subjects)`` is called once, with the ``subject`` of
    every question that has this function. It returns an answer for each subject.
    """

    function: Callable[[Frame, Array, list[Any]], list[Any]]
    subject: Any


#: What a learner wants to know of one partition, given its frame and its rows' weights.
Question: TypeAlias = Callable[[Frame, Array], Any] | Batched
#: A learner with a result of type T. It yields the questions of one pass, and is sent, for each
#: question, the answers of all partitions.
Learning: TypeAlias = Generator[list[Question], list[Sequence[Any]], T]


def ask(question: Question) -> Learning[Sequence[Any]]:
    """Ask one question, by ``yield from``, and get the answer of each partition that has rows."""
    (answers,) = yield [question]
    return answers


def together(learners: Iterable[Learning[T]]) -> Learning[list[T]]:
    """Run learners side by side, so that one pass serves the next question of each."""
    learners = list(learners)
    results: list[Any] = [None] * len(learners)
    # What to send to each unfinished learner, by its index. Sending None starts a generator.
    replies: dict[int, Any] = dict.fromkeys(range(len(learners)))
    while True:
        questions_by_learner = {}
        for index, reply in replies.items():
            try:
                questions_by_learner[index] = learners[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
        if not questions_by_learner:
            return results
        all_answers = yield list(chain.from_iterable(questions_by_learner.values()))
        remaining_answers = iter(all_answers)
        replies = {}
        for index, questions in questions_by_learner.items():
            replies[index] = list(islice(remaining_answers, len(questions)))


def _answer_questions(sample: Sample, questions: list[Question]) -> list[Any] | None:
    """Give one partition's answer to each question, or None if it has no rows."""
    frame = sample.frame
    weight = sample.mass
    if len(weight) == 0:
        return None
    subjects_by_function = defaultdict(list)
    single_questions = []
    for question in questions:
        if isinstance(question, Batched):
            subjects_by_function[question.function].append(question.subject)
        else:
            single_questions.append(question)

    batched_answers = {
        function: iter(function(frame, weight, subjects))
        for function, subjects in subjects_by_function.items()
    }
    single_answers = iter(
        map_on_threads(lambda question: question(frame, weight), single_questions, len(weight))
    )

    answers = []
    for question in questions:
        if isinstance(question, Batched):
            answers.append(next(batched_answers[question.function]))
        else:
            answers.append(next(single_answers))
    return answers


def map_on_threads(function: Callable[[Any], T], items: list[Any], n_rows: int) -> list[T]:
    """Apply a function to each item, on threads if it works on enough rows for them to pay."""
    if n_rows >= BLOCK_ROWS:
        return Rows(items).gather(function)
    return [function(item) for item in items]


def learn(learner: Learning[T], samples: Rows) -> T:
    """Put a learner's questions to the samples, one pass at a time, until it has its result."""
    reply: Any = None
    while True:
        try:
            questions = learner.send(reply)
        except StopIteration as finished:
            return finished.value
        gathered = samples.gather(_answer_questions, questions)
        answers_by_partition = [answers for answers in gathered if answers is not None]
        if not answers_by_partition:
            raise ValueError(NO_ROWS)
        # The learner wants the answers by question.
        reply = list(zip(*answers_by_partition, strict=True))
