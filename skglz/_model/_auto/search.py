"""The search for a tariff's terms.

Each round screens the open candidates against the residuals of the last "trial", which is a rough
fit of the terms taken so far. It takes the best, fits all variances by REML in a new trial, and
drops the terms that others have made needless.

A candidate's "gain" is how far it would raise the restricted log-likelihood. A "pair" is a shrunk
interaction of two columns, and its "sides" are the levels or bands by which each enters it.

A candidate is "open" while the search has yet to decide on it. One that merely fails a screen stays
open for the next round. Its ``variances`` are those of its term's priors, by name, and the name ""
stands for a term's only prior. A trial's ``theta`` holds its coefficients.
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
from skglz._design._terms.base import FittedTerm, PredictorContext
from skglz._design._terms.credibility import FittedCredibility
from skglz._design._terms.shrunk import BANDS, USUAL_SIZE, InteractionMargin, leading, learn_side
from skglz._design._terms.steps import FittedSteps
from skglz._messages import holding_warnings, warn
from skglz._model._auto.candidates import (
    BY_CHANCE,
    MAX_BANDS,
    REDUNDANT,
    Candidate,
    by_falling_gain,
    candidates_of,
    lenient_steps,
    read_terms,
    selection_table,
    significant,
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
from skglz.terms import Bins, Factor, Interaction, Steps

#: The search ends after this many rounds, even if it still takes terms.
_MAX_ROUNDS = 12
#: One round takes at most this many single columns from the screen. A round that takes this many
#: seeks no pairs.
_MAX_NEW_COLUMNS = 30
#: One round takes at most this many pairs.
_MAX_NEW_PAIRS = 9
#: Pairs are sought among this many of the most promising columns.
_MAX_PAIRED_COLUMNS = 20
#: All numeric columns together get about this many bands, so the more they are, the fewer each.
#: Beside a very large factor they get fewer.
_TOTAL_BANDS = 2_000
#: A numeric column may have this many bands, however many such columns there are.
_MIN_BANDS = 8
#: A pair leaves out the directions whose credibility would be below about this.
_MIN_CREDIBILITY = 0.05
#: A pair keeps at least this many directions, whatever their credibility.
_MIN_DIRECTIONS = 20
#: A Poisson fit warns if its deviance is more than this many times its degrees of freedom.
_MAX_POISSON_DEVIANCE_RATIO = 3

#: Is told of each step of the search, in words for the user.
Report = Callable[[str], None]
#: For each candidate of a single column, the levels or the few bands by which it is screened.
_ScreeningTerms = dict[Candidate, FittedCredibility | FittedSteps]


def search(
    spec: ModelSpec, data: Data, max_pairs: int, report: Report
) -> tuple[FittedModel, pd.DataFrame]:
    """The model of the terms that the data bear out, and a table of what became of each candidate.

    The spec's term objects are kept, and its plain names, or all columns, are left to the search.
    """
    with threads():
        report("Reading the columns")
        state = _Search(spec, data, max_pairs, report)
        # The trials are quiet, since the final fit gives the same warnings.
        first_problem, _ = holding_warnings(state.current_problem)
        trial, _ = holding_warnings(state.run_rounds, find_start(first_problem))
        report(f"Fitting the {state.n_terms} terms")
        final_terms = [candidate.with_variances() for candidate in state.chosen]
        model = solve(trial.continued(state.problem_with(final_terms)))
    _warn_of_overdispersion(model)
    return model, selection_table([*state.given, *state.main_effects, *state.pairs.values()])


def _warn_of_overdispersion(model: FittedModel) -> None:
    """Warn if a Poisson model was given amounts, or counts that vary far too much.

    The deviance is the judge, since rows of short exposure can inflate Pearson's statistic.
    """
    distribution = model.family.distribution
    if not isinstance(distribution, Poisson) or distribution.has_dispersion:
        return
    deviance = model.statistics.deviance
    df_resid = model.statistics.df_resid
    if df_resid > 0 and deviance > _MAX_POISSON_DEVIANCE_RATIO * df_resid:
        warn(
            f"y varies far more than Poisson counts do (the deviance is "
            f"{deviance / df_resid:,.0f} times its degrees of freedom), so noise was taken "
            "for effects. Use 'tweedie' for amounts, or 'overdispersed_poisson' for counts."
        )


def _checked_sample(family: Family, sample: Sample) -> Sample:
    """The sample, after a check that the distribution allows its values of y."""
    family.check_support(sample.y, sample.positions)
    return sample


def _monotone_columns(spec: ModelSpec, data: Data) -> set[Name]:
    """The columns that a `Monotone` constraint names."""
    constraints = spec.constraints
    if not isinstance(constraints, list | tuple):
        constraints = [constraints]
    return {
        data.frame.resolve(constraint.col)
        for constraint in constraints
        if isinstance(constraint, Monotone)
    }


def _promise(candidate: Candidate) -> tuple[bool, float]:
    """A sort key that puts the taken candidates first, and then orders by falling gain."""
    return not candidate.is_taken, -np.nan_to_num(candidate.gain)


class _Search:
    """The state of a search, which is that of its candidates.

    They are the terms that the user has ``given``, the ``main_effects`` of the other columns, and
    the ``pairs`` that have been screened so far.
    """

    def __init__(self, spec: ModelSpec, data: Data, max_pairs: int, report: Report) -> None:
        self.spec = spec
        self.data = data
        self.max_pairs = max_pairs
        self.report = report
        self.samples = data.samples(partial(_checked_sample, spec.family)).kept()
        self.monotone = _monotone_columns(spec, data)
        self.given, names = read_terms(spec.terms["mean"], data.frame, data.inputs.reserved)
        self._check_monotone_can_hold()

        # Of two columns that are alike the first is kept, so the monotone ones go first.
        names.sort(key=lambda name: name not in self.monotone)
        self.main_effects: list[Candidate] = []
        for column in survey_columns(names, data.frame, self.samples):
            self.main_effects += candidates_of(column, column.name in self.monotone)
        self.pairs: dict[tuple[Name, Name], Candidate] = {}
        #: The side of each column that has been screened in a pair.
        self.sides: dict[Name, InteractionMargin] = {}

    def _check_monotone_can_hold(self) -> None:
        """Refuse a given term of several columns, if one of them is to be monotone."""
        for candidate in self.given:
            conflicts = self.monotone.intersection(candidate.columns)
            if conflicts and len(candidate.columns) > 1:
                raise ValueError(
                    f"Monotone({conflicts.pop()!r}) cannot be made to hold beside the given term "
                    f"{candidate.label!r}. Leave out one of the two."
                )

    @property
    def chosen(self) -> list[Candidate]:
        """The candidates that the search has taken, without the given terms."""
        candidates = (*self.main_effects, *self.pairs.values())
        return [candidate for candidate in candidates if candidate.is_taken]

    @property
    def n_terms(self) -> int:
        return len(self.given) + len(self.chosen)

    def problem_with(self, further_terms: Iterable[object]) -> Problem:
        """The data encoded for the given terms, followed by these."""
        given_terms = [candidate.term for candidate in self.given]
        return encode(replace(self.spec, terms={"mean": (*given_terms, *further_terms)}), self.data)

    def current_problem(self) -> Problem:
        """The data encoded for the given and the chosen terms."""
        return self.problem_with([candidate.term for candidate in self.chosen])

    def run_rounds(self, first_problem: Problem) -> Trial:
        """Search until a round changes nothing, and return the last trial."""
        for candidate, term in zip(self.given, first_problem.predictors.mean.terms, strict=False):
            candidate.size = term.size
        trial = Trial.of(first_problem, self.chosen)
        screening_terms = self._learn_screening_terms()
        for round_ in range(_MAX_ROUNDS):
            fit = partial(linear_predictor, trial.problem.predictors.mean, trial.theta)
            scores = Scores.of(self.samples, fit, self.spec.family, trial.edf)

            # Numbers as codes, and pairs, wait until the columns have had their own effects.
            is_first_round = round_ == 0
            to_screen = {
                candidate: term
                for candidate, term in screening_terms.items()
                if candidate.is_open and not (is_first_round and candidate.is_code)
            }
            n_new = self._take_columns(scores, to_screen)
            if not is_first_round and n_new < _MAX_NEW_COLUMNS:
                n_new += self._take_pairs(scores)

            if n_new or trial.is_stale:
                self.report(f"Round {round_ + 1}: {self.n_terms} terms")
                trial = Trial.of(trial.continued(self.current_problem()), self.chosen, scores.limit)
            elif not is_first_round:
                break
        return trial

    def _take(self, candidate: Candidate) -> bool:
        """Take a candidate unless the model would grow too large. Returns whether it was taken."""
        try:
            check_size([*self.given, *self.chosen, candidate])
        except ValueError:
            candidate.settle(is_taken=False, reason="would make the model too large")
            return False
        candidate.settle(is_taken=True, reason="")
        return True

    # Single columns

    def _learn_screening_terms(self) -> _ScreeningTerms:
        """Find, in shared passes, the levels and the bands by which open columns are screened."""
        candidates = [candidate for candidate in self.main_effects if candidate.is_open]
        context = PredictorContext(terms=[], intercept=True, penalised=False)
        learners = (
            FittedCredibility.learn(candidate.term, context)
            if candidate.is_indicator
            else FittedSteps.learn(lenient_steps(candidate.columns[0], BANDS), context)
            for candidate in candidates
        )
        return dict(zip(candidates, learn(together(learners), self.samples), strict=True))

    def _screen_columns(self, scores: Scores, terms: _ScreeningTerms) -> None:
        """Give each of these candidates its gain and, if it is a factor, a first variance."""
        factors = [term.bands if isinstance(term, FittedSteps) else term for term in terms.values()]
        tables = scores.tables(factors, [(i,) for i in range(len(factors))])
        for (candidate, term), table in zip(terms.items(), tables, strict=True):
            evidence = table.of_steps(term) if isinstance(term, FittedSteps) else table.of_levels()
            candidate.gain = evidence.gain
            candidate.reason = BY_CHANCE  # It stands unless the candidate is taken.
            candidate.variances = {}
            if candidate.is_indicator and evidence.variance:
                # A factor has only one prior, whose name is "".
                candidate.variances[""] = evidence.variance

    def _bands_per_number(self, main_effects: list[Candidate]) -> int:
        """How many bands a numeric column may have, in a model with these main effects."""
        largest = max((candidate.size for candidate in (*self.given, *main_effects)), default=1)
        # The fit holds a block of the largest term's size times all other coefficients. The bands
        # may use up half of the limit on that block.
        total_bands = min(_TOTAL_BANDS, MAX_BORDER // max(2 * largest, 1))
        numbers = [candidate for candidate in main_effects if isinstance(candidate.term, Steps)]
        bands = total_bands // max(len(numbers), 1)
        return min(max(bands, _MIN_BANDS), MAX_BANDS)

    def _take_columns(self, scores: Scores, terms: _ScreeningTerms) -> int:
        """Screen these candidates, and take the best. Returns how many were taken."""
        self._screen_columns(scores, terms)
        taken = [candidate for candidate in self.main_effects if candidate.is_taken]
        best = significant(list(terms), len(taken))
        max_bands = self._bands_per_number([*taken, *best])
        n_new = 0
        for candidate in best[:_MAX_NEW_COLUMNS]:
            if isinstance(candidate.term, Steps) and candidate.size > max_bands:
                candidate.term = replace(candidate.term, max_bands=max_bands)
                candidate.size = max_bands
            if self._take(candidate):
                n_new += 1
        return n_new

    # Pairs

    def _side_of(self, candidate: Candidate) -> Factor | Bins | Steps | None:
        """How a candidate's column would enter a pair; None if it must not."""
        term = candidate.term
        if term is None or len(candidate.columns) > 1:
            return None
        if candidate.is_code or candidate.reason == REDUNDANT:
            return None
        # An interaction would undo a monotone effect, or relativities that the user has fixed.
        if candidate.columns[0] in self.monotone or getattr(term, "fixed", None):
            return None
        side = FittedTerm.kind_of(term).table_side(term, BANDS)
        # Steps are cut down to few bands, but any other side keeps all its levels.
        if candidate.size > MANY_VALUES + 1 and not isinstance(side, Steps):
            return None
        return side

    def _pairable_columns(self) -> dict[Name, Factor | Bins | Steps]:
        """The most promising columns that may be paired, in the order of X, with their sides."""
        sides: dict[Name, Factor | Bins | Steps] = {}
        for candidate in (*self.given, *sorted(self.main_effects, key=_promise)):
            if len(sides) == _MAX_PAIRED_COLUMNS:
                break
            side = self._side_of(candidate)
            if side is not None:
                sides.setdefault(candidate.columns[0], side)
        return {name: sides[name] for name in self.data.frame.columns if name in sides}

    def _screen_pairs(self, scores: Scores) -> list[Candidate]:
        """Give each open pair of the pairable columns its gain, and return those pairs.

        A pair is open until the search has decided on it. Each also gets a first estimate of the
        variance of its prior.
        """
        terms = self._pairable_columns()
        new_names = [name for name in terms if name not in self.sides]
        new_sides = learn(together(learn_side(terms[name]) for name in new_names), self.samples)
        self.sides.update(zip(new_names, new_sides, strict=True))

        columns_of_given = [set(candidate.columns) for candidate in self.given]
        open_pairs = []
        positions = []
        for (i, first), (j, second) in combinations(enumerate(terms), 2):
            if {first, second} in columns_of_given:
                continue
            columns = (first, second)
            if columns not in self.pairs:
                interaction = Interaction(terms[first], terms[second], shrink=True)
                self.pairs[columns] = Candidate(columns, interaction, is_open=True)
            if self.pairs[columns].is_open:
                open_pairs.append(self.pairs[columns])
                positions.append((i, j))

        sides = [self.sides[name] for name in terms]
        for pair, evidence in zip(open_pairs, screen_pairs(scores, sides, positions), strict=True):
            pair.gain = evidence.gain
            pair.variances = {"": evidence.variance}  # "" names a term's only prior.
            pair.reason = BY_CHANCE  # It stands unless the pair passes the screen.
        return open_pairs

    def _take_pairs(self, scores: Scores) -> int:
        """Screen the open pairs, and take the best. Returns how many were taken."""
        n_taken = len([pair for pair in self.pairs.values() if pair.is_taken])
        if n_taken >= self.max_pairs:
            return 0
        open_pairs = self._screen_pairs(scores)
        used_columns: set[Name] = set()
        for candidate in (*self.given, *self.chosen):
            used_columns.update(candidate.columns)
        likely = [pair for pair in open_pairs if used_columns.issuperset(pair.columns)]
        passed = {*significant(open_pairs, n_taken), *significant(likely, n_taken, likely=True)}
        best = by_falling_gain([pair for pair in open_pairs if pair in passed])
        for pair in best:
            pair.reason = "beyond max_interactions"  # It stands unless there is room for the pair.
        n_new = 0
        for pair in best[: min(_MAX_NEW_PAIRS, self.max_pairs - n_taken)]:
            if self._take_pair(pair, scores.information):
                n_new += 1
        return n_new

    def _take_pair(self, pair: Candidate, information: float) -> bool:
        """Take a pair, with as many directions as its evidence can fill, and its main effects.

        ``information`` is that of all rows. Returns whether the pair was taken.
        """
        first, second = (self.sides[name] for name in pair.columns)
        _, _, relative_variances = leading(first, second, USUAL_SIZE)
        # A direction's credibility is k / (1 + k), where k is its variance times its information.
        signal_to_noise = pair.variances[""] * information * relative_variances
        n_credible = int(np.count_nonzero(signal_to_noise > _MIN_CREDIBILITY))
        pair.size = min(max(n_credible, _MIN_DIRECTIONS), len(signal_to_noise))
        assert isinstance(pair.term, Interaction)
        pair.term = replace(pair.term, n_basis=pair.size)
        if not self._take(pair):
            return False
        for candidate in self.main_effects:
            is_in_pair = candidate.columns[0] in pair.columns
            if is_in_pair and not (candidate.is_taken or candidate.is_code):
                self._take(candidate)
        return True
