"""The search for a tariff's terms.

Each round screens the open candidates against the residuals of the last trial, takes the best, fits
all variances by REML, and drops the terms that others have made needless.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from skglz._data._data import Data
from skglz._data._outcomes import Sample
from skglz._data._rows import threads
from skglz._design._columns.learning import learn, together
from skglz._design._limits import MAX_BORDER, check_size
from skglz._design._terms.base import PredictorContext
from skglz._design._terms.credibility import FittedCredibility
from skglz._design._terms.shrunk import (
    BANDS,
    USUAL_SIZE,
    InteractionMargin,
    as_side,
    leading,
    learn_side,
)
from skglz._design._terms.steps import FittedSteps
from skglz._messages import holding_warnings, warn
from skglz._model._auto.candidates import (
    BY_CHANCE,
    FINE_BANDS,
    STAND_IN,
    Candidate,
    candidates_of,
    read_terms,
    selection_table,
    significant,
    steps_of,
)
from skglz._model._auto.columns import MANY_VALUES, Name, survey_columns
from skglz._model._auto.trial import Trial, linear_predictor
from skglz._model._fit.fit import solve
from skglz._model._fitted.regression import FittedModel
from skglz._model._likelihood.spec import ModelSpec
from skglz._model._setup.encode import encode
from skglz._model._setup.problem import Problem
from skglz._model._setup.start import find_start
from skglz._model._significance.screening import Scores, screen_pairs
from skglz.constraints import Monotone
from skglz.distributions import Poisson
from skglz.distributions._family import Family
from skglz.terms import Bins, Credibility, Factor, Interaction, Steps

#: Numbers share about so many coefficients: if they are many they get fewer bands, but at least so.
_ALL_BANDS, _FEWEST_BANDS = 2_000, 8
#: The most columns and pairs that one round takes, and the most rounds.
_NEW_COLUMNS, _NEW_PAIRS, _ROUNDS = 30, 9, 12
#: Pairs are sought among so many columns.
_PAIRED_COLUMNS = 20
#: A table leaves out the directions that would have less credibility than this, but keeps so many.
_LEAST_CREDIBILITY, _FEWEST_DIRECTIONS = 0.05, 20

Report = Callable[[str], None]


def search(
    spec: ModelSpec, data: Data, max_pairs: int, report: Report
) -> tuple[FittedModel, pd.DataFrame]:
    """The model of the terms that the data bear out, and what became of each candidate.

    The spec's term objects are kept, and its plain names, or all columns, are left to the search.
    """
    with threads():
        report("Reading the columns")
        own = _Search(spec, data, max_pairs, report)
        # What the trials would warn of, the last fit does too.
        first = holding_warnings(own.problem, [x.term for x in own.chosen])[0]
        trial = holding_warnings(own.rounds, find_start(first))[0]
        report(f"Fitting the {len(own.given) + len(own.chosen)} terms")
        model = solve(trial.continued(own.problem([x.with_variances() for x in own.chosen])))
    _warn_of_overdispersion(model)
    return model, selection_table([*own.given, *own.mains, *own.pairs.values()])


def _warn_of_overdispersion(model: FittedModel) -> None:
    """The deviance tells amounts from counts, where Pearson's statistic heeds short exposures."""
    fit, law = model.statistics, model.family.distribution
    if isinstance(law, Poisson) and not law.has_dispersion and fit.deviance > 3 * fit.df_resid > 0:
        warn(
            f"y varies far more than Poisson counts do (the deviance is "
            f"{fit.deviance / fit.df_resid:,.0f} times its degrees of freedom), so noise was taken "
            "for effects. Use 'tweedie' for amounts, or 'overdispersed_poisson' for counts."
        )


def _supported(family: Family, sample: Sample) -> Sample:
    family.check_support(sample.y, sample.positions)
    return sample


class _Search:
    """The candidates: the terms that were ``given``, the columns' own, and pairs."""

    def __init__(self, spec: ModelSpec, data: Data, max_pairs: int, report: Report) -> None:
        self.spec, self.data, self.max_pairs, self.report = spec, data, max_pairs, report
        self.samples = data.samples(partial(_supported, spec.family)).kept()
        frame, rules = data.frame, spec.constraints
        rules = rules if isinstance(rules, list | tuple) else [rules]
        self.monotone = {frame.resolve(rule.col) for rule in rules if isinstance(rule, Monotone)}
        self.given, names = read_terms(spec.terms["mean"], frame, data.inputs.reserved)
        for own in self.given:
            if len(own.columns) > 1 and (both := self.monotone.intersection(own.columns)):
                raise ValueError(
                    f"Monotone({both.pop()!r}) cannot be made to hold beside the given term "
                    f"{own.label!r}. Leave out one of the two."
                )
        names.sort(key=lambda name: name not in self.monotone)  # of two alike, the first stays
        columns = survey_columns(names, frame, self.samples)
        self.mains = [x for c in columns for x in candidates_of(c, c.name in self.monotone)]
        self.pairs: dict[tuple[Name, Name], Candidate] = {}
        self.sides: dict[Name, InteractionMargin] = {}

    @property
    def chosen(self) -> list[Candidate]:
        return [x for x in (*self.mains, *self.pairs.values()) if x.taken]

    def problem(self, chosen: Iterable[object]) -> Problem:
        terms = *(x.term for x in self.given), *chosen
        return encode(replace(self.spec, terms={"mean": terms}), self.data)

    def rounds(self, first: Problem) -> Trial:
        """Search until a round takes nothing."""
        for x, term in zip(self.given, first.predictors.mean.terms, strict=False):
            x.size = term.size
        trial, coarse = Trial.of(first, self.chosen), self._learn_coarse()
        for round_ in range(_ROUNDS):
            fit = partial(linear_predictor, trial.problem.predictors.mean, trial.theta)
            scores = Scores.of(self.samples, fit, self.spec.family, trial.edf)
            # Numbers as codes, and pairs, wait until the columns have had their own effects.
            open_ = {x: t for x, t in coarse.items() if x.open and (round_ or not x.is_code)}
            n_new = self._take_columns(scores, open_)
            if round_ and n_new < _NEW_COLUMNS:
                n_new += self._take_pairs(scores)
            if n_new or trial.stale:
                self.report(f"Round {round_ + 1}: {len(self.given) + len(self.chosen)} terms")
                problem = trial.continued(self.problem([x.term for x in self.chosen]))
                trial = Trial.of(problem, self.chosen, scores.limit)
            elif round_:
                break
        return trial

    def _take(self, candidate: Candidate) -> bool:
        try:
            check_size([*self.given, *self.chosen, candidate])
            candidate.settle(True, "")
        except ValueError:
            candidate.settle(False, "would make the model too large")
        return candidate.taken

    # Columns

    def _learn_coarse(self) -> dict[Candidate, FittedCredibility | FittedSteps]:
        """The levels and the bands by which the open columns are screened."""
        own, setting = [x for x in self.mains if x.open], PredictorContext([], True, False)
        learners = (
            FittedCredibility.learn(x.term, setting)
            if x.is_indicator
            else FittedSteps.learn(steps_of(x.columns[0], BANDS), setting)
            for x in own
        )
        return dict(zip(own, learn(together(learners), self.samples), strict=True))

    def _take_columns(
        self, scores: Scores, coarse: dict[Candidate, FittedCredibility | FittedSteps]
    ) -> int:
        factors = [x.bands if isinstance(x, FittedSteps) else x for x in coarse.values()]
        tables = scores.tables(factors, [(i,) for i in range(len(factors))])
        for (x, term), table in zip(coarse.items(), tables, strict=True):
            found = table.of_steps(term) if isinstance(term, FittedSteps) else table.of_levels()
            x.gain, x.reason = found.gain, BY_CHANCE
            x.variances = {"": found.variance} if x.is_indicator and found.variance else {}
        taken = [x for x in self.mains if x.taken]
        best = significant(list(coarse), len(taken))
        largest = max((x.size for x in (*self.given, *taken, *best)), default=1)
        n_numbers = max(sum(isinstance(x.term, Steps) for x in (*taken, *best)), 1)
        share = min(_ALL_BANDS, MAX_BORDER // max(2 * largest, 1)) // n_numbers
        bands = min(max(share, _FEWEST_BANDS), FINE_BANDS)
        for x in best[:_NEW_COLUMNS]:
            if isinstance(x.term, Steps) and x.size > bands:
                x.term, x.size = replace(x.term, max_bands=bands), bands
        return sum(map(self._take, best[:_NEW_COLUMNS]))

    # Pairs

    def _pairable(self) -> dict[Name, Factor | Bins | Steps]:
        """The most promising columns that may be paired, and how each enters a table."""
        out: dict[Name, Factor | Bins | Steps] = {}
        ranked = sorted(self.mains, key=lambda x: (not x.taken, -np.nan_to_num(x.gain)))
        for x in (*self.given, *ranked):
            name, *others = x.columns
            unfit = x.term is None or others or x.is_code or x.reason == STAND_IN
            ruled = name in self.monotone or getattr(x.term, "fixed", None)
            large = x.size > MANY_VALUES + 1 and isinstance(x.term, Bins | Factor | Credibility)
            if not (unfit or ruled or large) and len(out) < _PAIRED_COLUMNS:
                out.setdefault(name, as_side(x.term))
        return {name: out[name] for name in self.data.frame.columns if name in out}

    def _screen_pairs(self, scores: Scores) -> list[Candidate]:
        """The open pairs, with their gains."""
        terms, given = self._pairable(), [set(x.columns) for x in self.given]
        new = [name for name in terms if name not in self.sides]
        learnt = learn(together(learn_side(terms[name]) for name in new), self.samples)
        self.sides |= zip(new, learnt, strict=True)
        places: dict[Candidate, tuple[int, int]] = {}
        for (i, a), (j, b) in combinations(enumerate(terms), 2):
            pair = Candidate((a, b), Interaction(terms[a], terms[b], shrink=True), open=True)
            if {a, b} not in given and self.pairs.setdefault((a, b), pair).open:
                places[self.pairs[a, b]] = i, j
        sides = [self.sides[name] for name in terms]
        for x, found in zip(places, screen_pairs(scores, sides, [*places.values()]), strict=True):
            x.gain, x.variances, x.reason = found.gain, {"": found.variance}, BY_CHANCE
        return list(places)

    def _take_pairs(self, scores: Scores) -> int:
        n_taken = sum(x.taken for x in self.pairs.values())
        if n_taken >= self.max_pairs:
            return 0
        own = self._screen_pairs(scores)
        used = {name for x in (*self.given, *self.chosen) for name in x.columns}
        likely = [x for x in own if used.issuperset(x.columns)]
        passed = {*significant(own, n_taken), *significant(likely, n_taken, likely=True)}
        best = sorted((x for x in own if x in passed), key=lambda x: -x.gain)
        for x in best:
            x.reason = "beyond max_interactions"
        room = min(_NEW_PAIRS, self.max_pairs - n_taken)
        return sum(self._take_pair(x, scores.information) for x in best[:room])

    def _take_pair(self, pair: Candidate, information: float) -> bool:
        """Take a pair with as many directions as its evidence can fill, and its main effects."""
        a, b = (self.sides[name] for name in pair.columns)
        odds = pair.variances[""] * information * leading(a, b, USUAL_SIZE)[2]
        pair.size = min(max(int((odds > _LEAST_CREDIBILITY).sum()), _FEWEST_DIRECTIONS), len(odds))
        assert isinstance(pair.term, Interaction)
        pair.term = replace(pair.term, n_basis=pair.size)
        if self._take(pair):
            for x in self.mains:
                if x.columns[0] in pair.columns and not (x.taken or x.is_code):
                    self._take(x)
        return pair.taken
