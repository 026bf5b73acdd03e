"""The options of a term give the model that is built by hand from prepared columns."""

import math

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from openpyxl import load_workbook

from skglz import (
    BayesianGLZRegressor,
    DoubleGLZRegressor,
    FrequencySeverityRegressor,
    GLZRegressor,
    GLZRegressorCV,
    LogLeastSquaresRegressor,
    load,
    save,
)
from skglz._data._frame import Frame
from skglz.constraints import MeanBound, Monotone
from skglz.inference import outlier_test
from skglz.plots import plot_relativities, plot_surface
from skglz.pricing import export_rating_tables, rating_table
from skglz.pricing._tables.contrasts import tabulate
from skglz.terms import Bins, Factor, Interaction, Numeric, Spline

N, RNG = 2000, np.random.default_rng(0)
X = pd.DataFrame(
    {
        "area": RNG.choice(list("ABCDEFG"), N, p=[0.3, 0.25, 0.2, 0.12, 0.11, 0.01, 0.01]),
        "fuel": RNG.choice(["diesel", "petrol"], N, p=[0.6, 0.4]),
        "age": RNG.integers(18, 80, N).astype(float),
        "value": np.where(RNG.random(N) < 0.1, np.nan, RNG.lognormal(3, 0.7, N).round()),
    }
)
MEAN = np.exp(0.3 * (X.area == "B") + 0.4 * np.log(X.value.fillna(60) / 20) - X.age / 100)
COUNT, SIZE = RNG.poisson(2 * MEAN), RNG.gamma(3, MEAN)
LOGGED = np.log(X.value.clip(8, 60))
BY_HAND = X.assign(
    zone=X.area.replace({"D": "DE", "E": "DE", "F": "thin", "G": "thin"}),
    merged=X.area.replace({"A": "B", "D": "B"}),
    band=np.where(X.age > 60, 40, X.age),
    logged=LOGGED.fillna(LOGGED.mean()),
    gap=X.value.isna().astype(float),
    capped=np.log(X.age.clip(25, 70)),
)
GROUPED = Factor("area", groups={"DE": ["D", "E"]}, min_exposure=50)
FIXED = Factor("area", fixed={"A": 1.2, "D": 0.7})
OFFSET = np.log(X.area.map(FIXED.fixed).fillna(1))
NUMBER = Numeric("value", clip=(8, 60), log=True, missing="level")
CURVE = Spline("value", clip=(8, 60), log=True, missing="level", n_basis=6)
SOME = [
    Factor("area", groups={"DE": ["D", "E"]}, min_exposure=50, fixed={"C": 1.1}, unknown="base"),
    Bins("age", [30, 60], fixed={70: 0.8}),
    Numeric("age", clip=(None, 40)),
    "fuel",
    Interaction("area", "fuel"),
]


def assert_same(ours, theirs, offset=None):
    for name in ("coef", "std_error"):
        both = (np.sort(model.coef_table()[name]) for model in (ours, theirs))
        assert_allclose(*both, rtol=1e-5, atol=1e-8)
    given = {} if offset is None else {"offset": offset}
    assert_allclose(ours.predict(X), theirs.predict(BY_HAND, **given), rtol=1e-6)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    assert ours.null_deviance_ == pytest.approx(theirs.null_deviance_)


CASES = {
    "groups": ([GROUPED, "age"], ["zone", "age"], None),
    "groups crossed": ([Interaction(GROUPED, "fuel")], [Interaction("zone", "fuel")], None),
    "fixed": ([FIXED, "fuel"], [Factor("merged", "B"), "fuel"], OFFSET),
    "fixed crossed": (
        [FIXED, "fuel", Interaction("area", "fuel")],
        ["merged", "fuel", Interaction("merged", "fuel")],
        OFFSET,
    ),
    "fixed band": (
        [Bins("age", [30, 60], fixed={70: 0.8})],
        [Bins("band", [30])],
        np.log(0.8) * (X.age > 60),
    ),
    "number": ([NUMBER, "age"], ["logged", "gap", "age"], None),
    "number crossed": (
        [NUMBER, "fuel", Interaction("fuel", "value")],
        ["logged", "gap", "fuel", Interaction("fuel", "logged"), Interaction("fuel", "gap")],
        None,
    ),
    "spline": ([Spline("age", clip=(25, 70), log=True)], [Spline("capped")], None),
}


@pytest.mark.parametrize("settings", [{}, {"alpha": 0.01}, {"fit_intercept": False}], ids=str)
@pytest.mark.parametrize("case", CASES)
def test_an_option_equals_prepared_columns(case, settings):
    terms, by_hand, offset = CASES[case]
    theirs = GLZRegressor(terms=by_hand, **settings).fit(BY_HAND, COUNT, offset=offset)
    assert_same(GLZRegressor(terms=terms, **settings).fit(X, COUNT), theirs, offset)


@pytest.mark.parametrize(
    ("make", "y"),
    [
        (lambda terms: BayesianGLZRegressor(terms=terms, n_draws=800, random_state=0), COUNT),
        (lambda terms: GLZRegressorCV(terms=terms, alphas=3, cv=2), COUNT),
        (lambda terms: LogLeastSquaresRegressor("gamma", terms=terms), SIZE),
        (lambda terms: LogLeastSquaresRegressor("lognormal", terms=terms), SIZE),
        (lambda terms: GLZRegressor("lognormal", terms=terms), SIZE),
    ],
)
def test_fixed_relativities_are_an_offset_to_every_estimator(make, y):
    assert_same(make([FIXED]).fit(X, y), make(["merged"]).fit(BY_HAND, y, offset=OFFSET), OFFSET)


def test_the_outlier_test_counts_fixed_relativities_in():
    ours = GLZRegressor("lognormal", terms=[FIXED]).fit(X, SIZE)
    theirs = GLZRegressor("lognormal", terms=["merged"]).fit(BY_HAND, SIZE, offset=OFFSET)
    assert_allclose(outlier_test(ours, X, SIZE), outlier_test(theirs, BY_HAND, SIZE, offset=OFFSET))


def test_a_fixed_dispersion_is_a_weight():
    ours = DoubleGLZRegressor("gamma", terms=["age"], dispersion_terms=[FIXED]).fit(X, SIZE)
    theirs = DoubleGLZRegressor("gamma", terms=["age"], dispersion_terms=["merged"])
    theirs.fit(BY_HAND, SIZE, sample_weight=np.exp(-OFFSET))
    assert_allclose(ours.coef_table()["coef"], theirs.coef_table()["coef"], atol=1e-5)
    table = rating_table(ours, predictor="dispersion").set_index("level")
    assert_allclose(table.relativity[["A", "B", "D"]], [1.2, 1, 0.7])


def test_a_factor_may_have_nothing_left_to_estimate():
    terms = [Factor("fuel", fixed={"diesel": 1.1}), "age", Interaction("fuel", "age")]
    ours, offset = GLZRegressor(terms=terms).fit(X, COUNT), np.log(1.1) * (X.fuel == "diesel")
    assert_same(ours, GLZRegressor(terms=["age"]).fit(BY_HAND, COUNT, offset=offset), offset)
    assert_allclose(rating_table(ours).query("term == 'fuel'").relativity, [1.1, 1])
    assert "fuel[petrol]" in str(ours.summary())


def test_missing_values_of_a_spline_are_a_level_beside_it():
    curve = Spline("value", log=True, missing="level", smoothing=1.0)
    ours, known = GLZRegressor(terms=[curve]).fit(X, COUNT), X.value.notna()
    theirs = GLZRegressor(terms=[Spline("x", smoothing=1.0)])
    theirs.fit(logged := pd.DataFrame({"x": np.log(X.value[known])}), COUNT[known])
    assert_allclose(ours.predict(X[known]), theirs.predict(logged), rtol=1e-6)
    assert_allclose(ours.predict(X[~known]), COUNT[~known].mean(), rtol=1e-6)
    line = rating_table(ours).iloc[-1]
    assert (line.level, line.exposure) == ("(missing)", (~known).sum())


def priced(table, risk):
    """A risk's rate, by the documented rules of a rating table."""
    rate = table.relativity[0]
    for _, lines in table[1:].groupby("term"):
        power = 1.0
        for kind, end in zip(lines.kind.iloc[0].split(":"), ("", "_2"), strict=False):
            first, value = lines.iloc[0], lines[f"value{end}"]
            x = risk[first[f"column{end}"]]
            if kind == "factor" or pd.isna(x):
                lines = lines[lines[f"level{end}"] == ("(missing)" if pd.isna(x) else x)]
                continue
            x = np.fmin(np.fmax(x, first.get(f"clip_low{end}", x)), first.get(f"clip_high{end}", x))
            if kind.endswith("number"):
                power *= np.log(x / value.max()) if kind == "log_number" else x - value.max()
            wanted = value.max() if kind.endswith("number") else value[value >= x].min()
            lines = lines[value == wanted]
        rate *= lines.relativity.item() ** power
    return rate


@pytest.mark.parametrize("rows", [None, X], ids=["kept", "given"])
@pytest.mark.parametrize("term", [NUMBER, CURVE], ids=["number", "spline"])
def test_tables_multiply_out_to_the_prediction(term, rows):
    terms, amount = [*SOME, term, Interaction("value", "fuel")], COUNT * SIZE
    for model in (
        GLZRegressor(terms=terms, alpha=0.001).fit(X, COUNT),
        FrequencySeverityRegressor(terms=terms).fit(X, amount, claim_count=COUNT),
    ):
        table = rating_table(model, rows)
        risks = pd.concat(
            [X.loc[[X.value.idxmin(), X.value.idxmax()]], X[X.value.isna()][:2], X[:6]]
        )
        assert_allclose([priced(table, x) for _, x in risks.iterrows()], model.predict(risks))
        assert_allclose(table.groupby("term").exposure.sum(), N)
        area = table[table.term == "area"].set_index("level")
        assert list(area.group) == ["A", "B", "C", "DE", "DE", "(pooled)", "(pooled)", ""]
        assert_allclose(area.exposure[:7], X.area.value_counts().sort_index())
        assert (area.relativity["C"], area.std_error["C"]) == (pytest.approx(1.1), 0)


def test_axes_price_rows_without_the_model():
    terms = [*SOME, NUMBER, Interaction("fuel", "value"), Interaction("value", Bins("age", 3))]
    model, total = GLZRegressor(terms=terms, alpha=0.001).fit(X, COUNT), 0.0
    for table in tabulate(model, None, 0.95, "mean", None, None).tables:
        lines = tuple(axis.locate(Frame(X), "error") for axis in table.axes)
        effect = table.effect.reshape([len(axis) for axis in table.axes])[lines]
        total = total + math.prod([effect, *(axis.multiplier(Frame(X)) for axis in table.axes)])
    assert_allclose(np.exp(total), model.predict(X))


def test_a_workbook_states_clip_logarithm_and_groups(tmp_path):
    model = GLZRegressor(terms=[GROUPED, NUMBER]).fit(X, COUNT)
    export_rating_tables(model, tmp_path / "t.csv")
    assert pd.read_csv(tmp_path / "t.csv").clip_high.max() == 60
    export_rating_tables(model, tmp_path / "t.xlsx")
    book = load_workbook(tmp_path / "t.xlsx")
    rule = book["Base"]["C6"].value
    assert "at least 8; take value as at most 60" in rule
    assert "to the power ln(value / 21)" in rule
    assert (book["area"]["B5"].value, book["log(value)"]["A3"].value) == ("DE", "(missing)")


def test_a_stored_model_keeps_its_options(tmp_path):
    terms = [*SOME, CURVE, Interaction("fuel", "value"), Numeric("age", log=True)]
    model, new = GLZRegressor(terms=terms).fit(X, COUNT), X.assign(area=X.area.replace("A", "Z"))
    save(model, tmp_path / "model.json")
    copy = load(tmp_path / "model.json")
    assert copy.terms == terms
    assert (copy.predict(new) == model.predict(new)).all()
    pd.testing.assert_frame_equal(rating_table(copy), rating_table(model))


def test_partitions_give_the_same_fit():
    table = X.assign(y=COUNT).sort_values("value", ignore_index=True)
    parts = dd.from_pandas(table, npartitions=3)
    terms = [*SOME, CURVE, Numeric("age", log=True, missing="level")]
    ours = GLZRegressor(terms=terms).fit(parts, parts.y)
    assert_allclose(ours.coef_, GLZRegressor(terms=terms).fit(X, COUNT).coef_, atol=1e-7)


@pytest.mark.parametrize("unknown", ["error", "base", "neutral"])
def test_a_term_has_its_own_rule_for_unknown_levels(unknown):
    new, other = X[:1].assign(area="Z"), "base" if unknown == "error" else "error"
    ours = GLZRegressor(terms=[Factor("area", unknown=unknown)], alpha=0.1, handle_unknown=other)
    theirs = GLZRegressor(terms=["area"], alpha=0.1, handle_unknown=unknown).fit(X, COUNT)
    pd.testing.assert_frame_equal(rating_table(ours.fit(X, COUNT)), rating_table(theirs))
    count = COUNT * (X.area != "G")
    both = FrequencySeverityRegressor(
        GLZRegressor(alpha=0.01), terms=ours.terms, handle_unknown=other
    ).fit(X, count * SIZE, claim_count=count)
    claim_free, *others = both.severity_.predict(pd.DataFrame({"area": list("GAB")}))
    assert claim_free in others  # the severity of its base level
    if unknown != "error":
        assert_allclose(ours.predict(new), theirs.predict(new))
        assert_allclose(both.predict(new), both.frequency_.predict(new) * claim_free)
        return
    for model in (ours, both):
        with pytest.raises(ValueError, match="'Z'.* unknown='base'"):
            model.predict(new)


def test_a_shared_fixed_relativity_holds_for_a_claim_free_level():
    count, terms = COUNT * (X.area != "G"), [Factor("area", fixed={"G": 1.5})]
    model = FrequencySeverityRegressor(severity=GLZRegressor("gamma", alpha=0.01), terms=terms)
    model.fit(X, count * SIZE, claim_count=count)
    fixed, base = model.predict(pd.DataFrame({"area": ["G", "A"]}))
    assert fixed / base == pytest.approx(1.5)


def test_a_listed_level_without_rows_is_priced_as_its_group():
    term = Factor("area", "south", groups={"north": list("ABC"), "south": list("DEFGH")})
    model = GLZRegressor(terms=[term]).fit(X, COUNT)
    assert list(model.coef_table().index) == ["intercept", "area[north]"]
    assert_allclose(model.predict(pd.DataFrame({"area": ["H"]})), COUNT[X.area > "C"].mean())


@pytest.mark.parametrize("kind", [Numeric, Spline])
def test_missing_values_that_the_fit_never_met_are_an_unseen_level(kind):
    model, new = (
        GLZRegressor(terms=[kind("age", missing="level")]).fit(X, COUNT),
        X[:1].assign(age=np.nan),
    )
    with pytest.raises(ValueError, match="'age' is missing"):
        model.predict(new)
    table = rating_table(model.set_params(handle_unknown="base"))
    assert_allclose(priced(table, new.iloc[0]), model.predict(new))


def test_constraints_see_groups_fixed_levels_and_scales():
    area = Factor("area", "A", groups={"DE": ["D", "E"]}, min_exposure=50, fixed={"C": 1.1})
    risk = {"area": "C", "value": None}
    rules = [Monotone("area", order=["A", "B", "C", "E"]), MeanBound(risk, upper=1.5)]
    for term in (NUMBER, CURVE):
        model = GLZRegressor(terms=[area, term], constraints=[*rules, Monotone("value", False)])
        table = rating_table(model.fit(X, COUNT)).set_index("level")
        assert_allclose(table.relativity[list("ABCDE")], [1, 1.1, 1.1, 1.1, 1.1])
        assert_allclose(model.predict(pd.DataFrame([risk])), 1.5)
        assert np.ptp(model.predict(pd.DataFrame({"area": "A", "value": [5, 20, 90]}))) < 1e-8


@pytest.mark.parametrize("term", [NUMBER, CURVE, Bins("value", 4, missing="level")])
def test_no_line_runs_through_missing_values(term):
    model, ax = GLZRegressor(terms=[term]).fit(X, COUNT), Figure().subplots()
    curve, dot, _ = plot_relativities(model, "value", X, ax=ax).lines
    assert ax.get_xticklabels()[-1].get_text() == "(missing)"
    assert curve.get_xdata().max() < dot.get_xdata().item() == ax.get_xticks()[-1]
    assert_allclose(dot.get_ydata(), rating_table(model).relativity.iloc[-1])
    if term in (NUMBER, CURVE):
        assert (curve.get_xdata().min(), curve.get_xdata().max()) == (8, 60)


def test_a_map_leaves_missing_values_out():
    terms = [Interaction(CURVE, Spline("age", n_basis=4))]
    model = GLZRegressor(terms=terms).fit(X, COUNT)
    assert plot_surface(model, ax=Figure().subplots()).dataLim.x1 == 60


@pytest.mark.parametrize("codes", [[-999], [999], [-999, -998, 9999]])
def test_a_spline_warns_of_a_code_for_unknown(codes):
    coded = X.assign(age=np.r_[codes, X.age[len(codes) :]])
    with pytest.warns(UserWarning, match=f"'age' has {codes[0]}.*missing=.*clip="):
        GLZRegressor(terms=[Spline("age")]).fit(coded, COUNT)
    GLZRegressor(terms=[Spline("age", clip=(18, 80))]).fit(coded, COUNT)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Factor("area", groups={"x": ["A"], "y": ["B", "A"]}), "'A' is in two groups"),
        (Factor("area", groups={"A": ["B", "C"]}), "group named 'A', and a level"),
        (Factor("area", groups={"x": "AB"}), "must be a list of levels"),
        (Factor("area", min_exposure=-1), "min_exposure of Factor"),
        (Factor("area", fixed={"Z": 1.1}), "fixes 'Z', but the column has no such level"),
        (Factor("area", fixed={"A": 0}), "of 'A' in Factor.* positive number"),
        (Factor("area", fixed={"A": "1.1"}), "positive number"),
        (Factor("area", "A", fixed={"A": 1.1}), "that is its base"),
        (Factor("area", groups={"x": ["A", "B"]}, fixed={"A": 2}), "in the group 'x'"),
        (Factor("fuel", fixed={"diesel": 2, "petrol": 3}), "fixes every level"),
        (Factor("area", unknown="ignore"), "unknown of Factor"),
        (Interaction(FIXED, "fuel"), "Interaction imposes no relativities"),
        (Bins("age", [30], fixed={20: 2, 21: 3}), "band of 21 twice"),
        (Bins("age", [30], fixed={"old": 2}), "'old', which is in no band"),
        (Numeric("age", clip=(60, 30)), "low below high"),
        (Spline("age", clip=30), r"must be \(low, high\)"),
        (Numeric("age", clip=(None, 0), log=True), "'age' is 0 in 2,000 rows"),
        (Spline("age", clip=(90, None)), "constant.*clip"),
        (Numeric("value", log=True), "'value'.*NaN"),
    ],
)
def test_bad_options_are_named(term, message):
    with pytest.raises(ValueError, match=message):
        GLZRegressor(terms=[term]).fit(X, COUNT)


def test_options_that_do_not_suit_the_model_are_named():
    with pytest.raises(ValueError, match="'area' has fixed=.*link='identity'"):
        GLZRegressor("normal", terms=[FIXED]).fit(X, SIZE)
    with pytest.raises(ValueError, match="cannot hold: the term's fixed"):
        GLZRegressor(terms=[FIXED], constraints=[Monotone("area")]).fit(X, COUNT)
    split = Factor("area", groups={"x": ["A", "C"]})
    with pytest.raises(ValueError, match="group 'x' are not next to each other"):
        GLZRegressor(terms=[split], constraints=[Monotone("area")]).fit(X, COUNT)
    with pytest.warns(UserWarning, match="list 'b', which the column does not have"):
        GLZRegressor(terms=[Factor("area", groups={"x": ["A", "b"]})]).fit(X, COUNT)
