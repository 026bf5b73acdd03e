"""The search for a tariff's terms.

Each round screens the open candidates against the residuals of the last fit, takes the best, fits
all variances by REML, and drops the terms that others have made needless.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import TypeVar

import numpy as np
import pandas as pd

from skglz._data._data import Data
from skglz._data._outcomes import Outcomes, Sample
from skglz._data._rows import threads
from skglz._design._block import Block
from skglz._design._learning import Learning, learn, together
from skglz._design._limits import check_size
from skglz._design._predictors import Predictor
from skglz._design._survey import resolve_terms
from skglz._design._suspects import TextFactor
from skglz._design._terms.base import FittedTerm, Setting, kind_for
from skglz._design._terms.shrunk import Side, as_side, leading, learn_side
from skglz._design._terms.steps import FittedSteps
from skglz._messages import holding_warnings
from skglz._model._candidates import (
    LEAST_GAIN,
    Candidate,
    Posterior,
    parts_of,
    selection_table,
    significant,
)
from skglz._model._columns import MANY_VALUES, Column, survey_columns
from skglz._model._covariance import invert
from skglz._model._encode import encode
from skglz._model._evidence import Scores, screen_pairs, without_giants
from skglz._model._exponential import minimize_deviance, reml_dispersion
from skglz._model._fit import solve
from skglz._model._fitted import FittedModel
from skglz._model._problem import Optimum, Problem
from skglz._model._spec import ModelSpec
from skglz._model._start import find_start, with_imposed_as_offset
from skglz._typing import Array
from skglz.constraints import Monotone
from skglz.distributions._family import Family
from skglz.terms import Bins, Credibility, Factor, Interaction, Numeric, Spline, Steps

#: A number has so many bands in the screen and in a table, and at most so many by itself.
COARSE_BANDS, FINE_BANDS = 32, 100
#: Numbers share about so many coefficients, and get fewer bands if they are many.
_ALL_BANDS = 2_000
#: The most columns and pairs that one round takes, and the most rounds.
_NEW_COLUMNS, NEW_PAIRS, _ROUNDS = 30, 9, 12
#: Chance hardly ever gains this. Most numbers are no codes, so it takes that to treat one as such.
_CLEAR_GAIN = 5.0
#: Pairs are sought among so many columns.
_PAIRED_COLUMNS = 20
#: A table leaves out the directions that would have less credibility than this.
LEAST_CREDIBILITY = 0.05
#: The fits of the search end within so many standard errors.
ROUGH = 2.0
#: A larger term is not weighed again beside the others, which would cost too much.
_MOST_WEIGHED = 1_000

_STAND_IN = "says what other terms say"

T = TypeVar("T")
Report = Callable[[str], None]


def _predictor(mean: Predictor, theta: Array, sample: Sample) -> tuple[Array, float]:
    out = mean.encode(sample.frame).predictor(theta)
    return out if sample.offset is None else out + sample.offset, 1.0


def _tamed(block: Block, theta: Array, family: Family, limit: float) -> list[Outcomes]:
    predictor = block.designs["mean"].predictor(theta)
    predictor = predictor if block.offset is None else predictor + block.offset
    return [without_giants(block, predictor, family, limit)]


def _supported(family: Family, sample: Sample) -> Sample:
    family.check_support(sample.y, sample.positions)
    return sample


@dataclass(frozen=True)
class _Fit:
    """A rough fit, with the degrees of freedom that it has spent."""

    problem: Problem
    optimum: Optimum
    edf: float

    def continued(self, problem: Problem) -> Problem:
        """Another problem, started from here. Its further terms are shrunk, so none is aliased."""
        old, problem = self.problem, with_imposed_as_offset(problem)
        where = {name: i for i, name in enumerate(old.predictors.names)}
        index = np.array([where.get(name, -1) for name in problem.predictors.names])

        def carried(values: Array, otherwise: Array | float) -> Array:
            return np.where(index < 0, otherwise, values[index])

        return problem.with_free(carried(old.space.free, True)).starting_at(
            carried(self.optimum.theta, 0.0),
            divergence=carried(old.start.divergence, 0.0),
            column_scale=carried(old.start.column_scale, 0.0),
        )


class _Search:
    """The state of one search."""

    def __init__(self, spec: ModelSpec, data: Data, max_pairs: int, report: Report) -> None:
        self.spec, self.data, self.max_pairs, self.report = spec, data, max_pairs, report
        self.samples = data.samples(partial(_supported, spec.family)).kept()
        frame, rules = data.frame, spec.constraints
        rules = rules if isinstance(rules, list | tuple) else [rules]
        self.monotone = {frame.resolve(rule.col) for rule in rules if isinstance(rule, Monotone)}
        self.kept, names = self._read_terms()
        #: The user's own terms, as candidates that are taken from the start.
        self.given = [
            Candidate(_columns_of(term), term, "given", taken=True, fixed=True)
            for term in self.kept
        ]
        self._check_monotone()
        names = [name for name in names if not any(x.columns == (name,) for x in self.given)]
        names.sort(key=lambda name: name not in self.monotone)  # of two alike, the first stays
        report("Reading the columns")
        self.columns = {x.name: x for x in survey_columns(names, frame, self.samples)}
        self.mains = [x for column in self.columns.values() for x in self._candidates(column)]
        self.pairs: dict[frozenset[Hashable], Candidate] = {}
        self.sides: dict[Hashable, Side] = {}
        self.coarse: dict[Candidate, FittedTerm] = {}

    def _read_terms(self) -> tuple[list[object], list[Hashable]]:
        """The terms that the user gave, and the columns that are left to the search."""
        terms, frame = self.spec.terms["mean"], self.data.frame
        if terms is None:
            return [], [name for name in frame.columns if name not in self.data.inputs.reserved]
        if isinstance(terms, str | set | dict) or not np.iterable(terms):
            raise ValueError(f"terms must be a list of column names and terms; got {terms!r}.")
        names = dict.fromkeys(frame.resolve(term) for term in terms if kind_for(term) is None)
        kept = resolve_terms([term for term in terms if kind_for(term)], frame)
        return [_public(term) for term in kept], list(names)

    def _check_monotone(self) -> None:
        for own in self.given:
            if len(own.columns) > 1 and (both := self.monotone.intersection(own.columns)):
                raise ValueError(
                    f"Monotone({both.pop()!r}) cannot be made to hold beside the given term "
                    f"{own.label!r}. Leave out one of the two."
                )

    def _candidates(self, column: Column) -> list[Candidate]:
        name, out = column.name, []
        if name in self.monotone and column.reason:
            raise ValueError(
                f"Monotone({name!r}) names a column that is left out: it is {column.reason}. "
                "Remove the constraint, or give the column a term."
            )
        if column.nominal and not (column.ordered and name in self.monotone):
            term = Credibility(name, missing="level")  # type: ignore[arg-type]
            out.append(Candidate((name,), term, size=column.n_values + 1, open=True))
        if column.ordered:
            size = min(column.n_values, FINE_BANDS)
            out.append(Candidate((name,), _steps(name, FINE_BANDS), size=size, open=True))
        if name in self.monotone:
            out[0].settle(True, "constrained")
            out[0].fixed = True
        return out or [Candidate((name,), reason=column.reason)]

    @property
    def chosen(self) -> list[Candidate]:
        return [x for x in (*self.mains, *self.pairs.values()) if x.taken]

    def _problem(self, terms: Sequence[object]) -> Problem:
        return encode(replace(self.spec, terms={"mean": (*self.kept, *terms)}), self.data)

    def run(self) -> FittedModel:
        first = holding_warnings(self._problem, [x.term for x in self.chosen])[0]
        fit = holding_warnings(self._rounds, find_start(first))[0]  # the last fit warns of the rest
        self.report(f"Fitting the {len(self.kept) + len(self.chosen)} terms")
        return solve(fit.continued(self._problem([x.with_variances() for x in self.chosen])))

    def _rounds(self, first: Problem) -> _Fit:
        fit, dropped = self._fit(first)
        self._learn_coarse()
        for round_ in range(_ROUNDS):
            mean, theta = fit.problem.predictors.mean, fit.optimum.theta
            at = partial(_predictor, mean, theta)
            scores = Scores.of(self.samples, at, self.spec.family, fit.edf)
            n_new = self._take_columns(scores, codes_too=round_ > 0)
            if round_ > 0 and n_new < _NEW_COLUMNS:
                n_new += self._take_pairs(scores)
            if n_new or dropped:
                self.report(f"Round {round_ + 1}: {len(self.kept) + len(self.chosen)} terms")
                problem = fit.continued(self._problem([x.term for x in self.chosen]))
                fit, dropped = self._fit(problem, scores.limit)
            elif round_ > 0:
                break
        return fit

    # Screening

    def _learn(self, learners: Sequence[Learning[T]]) -> list[T]:
        return learn(together(learners), self.samples)

    def _learn_coarse(self) -> None:
        """The bands and levels by which the open columns are screened."""
        own = [x for x in self.mains if x.open]
        terms = [x.term if x.is_indicator else _steps(x.columns[0], COARSE_BANDS) for x in own]
        learners = [FittedTerm.kind_of(x).learn(x, Setting([x], True, False)) for x in terms]
        self.coarse = dict(zip(own, self._learn(learners), strict=True))

    def _take_columns(self, scores: Scores, codes_too: bool) -> int:
        """Take the best open columns. Numbers are tried as codes once they had their steps."""
        own = [x for x in self.mains if x.open and (codes_too or not self._is_code(x))]
        terms = [self.coarse[x] for x in own]
        factors = [term.bands if isinstance(term, FittedSteps) else term for term in terms]
        tables = scores.tables(factors, [(i,) for i in range(len(own))])  # type: ignore[arg-type]
        for x, term, table in zip(own, terms, tables, strict=True):
            found = table.of_steps(term) if isinstance(term, FittedSteps) else table.of_levels()
            x.gain, x.reason = found.gain, "gains no more than chance"
            x.variances = {"": found.variance} if x.is_indicator and found.variance else {}
        taken = [x for x in self.mains if x.taken]
        best = significant(own, len(taken))
        best = [x for x in best if not self._is_code(x) or x.gain > _CLEAR_GAIN]
        n_steps = sum(isinstance(x.term, Steps) for x in (*taken, *best))
        bands = int(np.clip(_ALL_BANDS / max(n_steps, 1), 8, FINE_BANDS))
        for x in best[:_NEW_COLUMNS]:
            if isinstance(x.term, Steps):
                x.term, x.size = replace(x.term, max_bands=bands), min(x.size, bands)
        return sum(self._take(x) for x in best[:_NEW_COLUMNS])

    def _side_terms(self) -> dict[Hashable, Factor | Bins | Steps]:
        """The columns that may be paired, the most promising first, and how each enters a table."""
        out: dict[Hashable, Factor | Bins | Steps] = {}
        ranked = sorted(self.mains, key=lambda x: (not x.taken, -np.nan_to_num(x.gain)))
        for x in (*self.given, *(x for x in ranked if x.reason != _STAND_IN)):
            one = isinstance(x.term, Credibility | Factor | Bins | Steps | Numeric | Spline)
            if not one or getattr(x.term, "fixed", None) or x.columns[0] in self.monotone:
                continue
            if isinstance(x.term, Steps):
                side = replace(x.term, max_bands=min(x.term.max_bands, COARSE_BANDS), variance=None)
                out.setdefault(x.columns[0], side)
            elif x.size <= MANY_VALUES + 1:
                out.setdefault(x.columns[0], as_side(x.term))
        return dict(list(out.items())[:_PAIRED_COLUMNS])

    def _take_pairs(self, scores: Scores) -> int:
        n_taken = sum(x.taken for x in self.pairs.values())
        if n_taken >= self.max_pairs:
            return 0
        terms = self._side_terms()
        new = [name for name in terms if name not in self.sides]
        self.sides |= zip(new, self._learn([learn_side(terms[x]) for x in new]), strict=True)
        names = [name for name in self.data.frame.columns if name in terms]
        given, places = [set(x.columns) for x in self.given], dict[Candidate, tuple[int, int]]()
        for (i, a), (j, b) in combinations(enumerate(names), 2):
            if {a, b} not in given:
                new_pair = Candidate(
                    (a, b), Interaction(terms[a], terms[b], shrink=True), open=True
                )
                if (pair := self.pairs.setdefault(frozenset((a, b)), new_pair)).open:
                    places[pair] = i, j
        own, sides = list(places), [self.sides[name] for name in names]
        for x, found in zip(own, screen_pairs(scores, sides, list(places.values())), strict=True):
            x.gain, x.variances = found.gain, {"": found.variance}
            x.reason = "gains no more than chance"
        used = {name for x in (*self.given, *self.chosen) for name in x.columns}
        likely = [x for x in own if used.issuperset(x.columns)]
        passed = {*significant(own, n_taken), *significant(likely, n_taken, likely=True)}
        best = sorted((x for x in own if x in passed), key=lambda x: -x.gain)
        room = min(NEW_PAIRS, self.max_pairs - n_taken)
        for x in best[room:]:
            x.reason = "max_interactions is reached"
        return sum(self._take_pair(x, scores.information) for x in best[:room])

    def _take_pair(self, pair: Candidate, information: float) -> bool:
        """Take a pair with as many directions as its evidence can fill, and its main effects."""
        a, b = (self.sides[name] for name in pair.columns)
        odds = pair.variances[""] * information * leading(a, b, 250)[2]
        pair.size = min(max(int((odds > LEAST_CREDIBILITY).sum()), 20), len(odds))
        assert isinstance(pair.term, Interaction)
        pair.term = replace(pair.term, n_basis=pair.size)
        if not self._take(pair):
            return False
        for name in pair.columns:
            own = [x for x in self.mains if x.columns == (name,)]
            if own and not own[-1].taken:
                self._take(own[-1])
        return True

    def _take(self, candidate: Candidate) -> bool:
        try:
            check_size([*self.given, *self.chosen, candidate])
            candidate.settle(True, "gains more than chance")
        except ValueError:
            candidate.settle(False, "would make the model too large")
        return candidate.taken

    # Fitting

    def _fit(self, problem: Problem, limit: float = np.inf) -> tuple[_Fit, bool]:
        """Fit roughly, with no score above the limit; and whether dropped terms had mattered."""
        placed = list(problem.predictors.mean)
        for x, (term, _) in zip(self.given, placed, strict=False):
            x.size = term.size
        terms = dict(zip(self.chosen, placed[len(self.kept) :], strict=True))
        names = {x: parts_of(term) for x, (term, _) in terms.items()}
        guesses = {names[x][k]: v for x in terms for k, v in x.variances.items() if k in names[x]}
        problem = problem.starting_at(problem.start.theta, problem.start.point, variances=guesses)
        if limit < np.inf:
            rows = problem.rows.map(_tamed, problem.start.theta, problem.family, limit)
            problem = replace(problem, rows=rows.kept())
        optimum = minimize_deviance(problem, replace(problem.control, tol=ROUGH))
        if not terms:
            return _Fit(problem, optimum, float(problem.space.free.sum())), False
        for x in terms:
            x.variances = {part: optimum.variances[name] for part, name in names[x].items()}
        hessian = optimum.solution.working or optimum.objective.hessian(optimum.theta, "expected")
        inverse = invert(hessian, replace(optimum.space, inequalities=None), optimum.theta)
        edf = {x: float(inverse.edf[at].sum()) for x, (_, at) in terms.items()}
        weighed = {x: at for x, (_, at) in terms.items() if len(at) <= _MOST_WEIGHED}
        indices = np.concatenate([np.arange(0), *weighed.values()])
        root = np.sqrt(optimum.space.ridge[indices])
        unit = np.sqrt(reml_dispersion(problem, optimum.theta, sum(edf.values())))
        posterior = Posterior(
            optimum.theta[indices] * root / unit,
            inverse.matrix.block(indices) * root * root[:, None],
            {x: np.searchsorted(indices, at) for x, at in weighed.items()},
        )
        dropped = self._prune(posterior, edf)
        fit = _Fit(problem, optimum, float(inverse.edf.sum()))
        return fit, any(edf[x] > 0.5 for x in dropped)

    def _prune(self, posterior: Posterior, edf: dict[Candidate, float]) -> list[Candidate]:
        """Drop, the weakest first, the terms that gain too little beside the others."""
        dropped: list[Candidate] = []
        doubtful, alone = self.chosen, {x: x.gain for x in self.chosen}
        while True:
            for x in doubtful:
                x.gain = posterior.gain(x) if x in posterior.places else x.gain * (edf[x] > 0.5)
            doubtful = [x for x in doubtful if x.gain < LEAST_GAIN and not x.fixed]
            paired = {(name,) for x in self.chosen if x.is_pair for name in x.columns}
            needed = [x for x in doubtful if x.columns in paired and not self._is_code(x)]
            if not (weak := [x for x in reversed(doubtful) if x not in needed]):
                for x in needed:
                    x.reason = "the main effect of an interaction"
                return dropped
            dropped.append(worst := min(weak, key=lambda x: round(x.gain, 3)))
            worst.settle(False, _STAND_IN if alone[worst] > _CLEAR_GAIN else "adds too little")
            doubtful.remove(worst)
            posterior = posterior.without(worst) if worst in posterior.places else posterior

    def _is_code(self, x: Candidate) -> bool:
        """Whether it is a random effect of a column of numbers."""
        return x.is_indicator and self.columns[x.columns[0]].ordered


def _steps(column: Hashable, bands: int) -> Steps:
    return Steps(column, bands, missing="level", unknown="base")  # type: ignore[arg-type]


def _columns_of(term: object) -> tuple[Hashable, ...]:
    if isinstance(term, Interaction):
        return *_columns_of(term.a), *_columns_of(term.b)
    return tuple(getattr(term, name) for name in ("col", "col1", "col2") if hasattr(term, name))


def _public(term: object) -> object:
    """A resolved term in the classes that users know."""
    if isinstance(term, Interaction):
        return replace(term, a=_public(term.a), b=_public(term.b))
    return Factor(**vars(term)) if isinstance(term, TextFactor) else term


def search(
    spec: ModelSpec, data: Data, max_pairs: int, report: Report
) -> tuple[FittedModel, pd.DataFrame]:
    """The model of the terms that the data bear out, and what became of each candidate.

    The spec's term objects are kept, and its plain names, or all columns, are left to the search.
    """
    with threads():
        own = _Search(spec, data, max_pairs, report)
        model = own.run()
    return model, selection_table([*own.given, *own.mains, *own.pairs.values()])
