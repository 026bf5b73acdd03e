"""What a report says of the data, the model, its validation and the tariff in force."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from skglz._design._terms.base import FittedTerm
from skglz._evaluation import Evaluation
from skglz._model._display.render import number
from skglz._model._display.summary import fit_facts, scalar_notes
from skglz._model._fitted.base import PredictiveModel
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.frequency_severity import CompoundModel
from skglz._model._methods.parts import regression_parts
from skglz._report._blocks import (
    Format,
    Note,
    Section,
    TextTable,
    amounts,
    changes,
    ratios,
    shares,
    significant,
)
from skglz._typing import Array
from skglz.distributions._variance import PowerVariance
from skglz.plots._canvas import drawable
from skglz.plots._experience import draw_lift, draw_lorenz, draw_rates
from skglz.plots._rivals import draw_change_by_segment, draw_changes, draw_double_lift
from skglz.pricing._exhibits.comparison import (
    dislocation_table,
    double_lift,
    has_layers,
    layer_columns,
)
from skglz.pricing._exhibits.experience import lift
from skglz.pricing._exhibits.segments import Variable
from skglz.pricing._tables.effect_table import EffectTable
from skglz.pricing._tariff.plan import Plan

_EXPERIENCE: dict[str, tuple[str, Format]] = {
    "exposure": ("Exposure", amounts),
    "actual": ("Actual", amounts),
    "expected": ("Expected", amounts),
    "actual_rate": ("Actual rate", significant),
    "expected_rate": ("Expected rate", significant),
    "ratio": ("Actual / expected", ratios),
}
_DISLOCATION: dict[str, tuple[str, Format]] = {
    "rows": ("Rows", amounts),
    "exposure": ("Exposure", amounts),
    "share": ("Share", shares),
    "old": ("Current", amounts),
    "new": ("Proposed", amounts),
    "change": ("Change", changes),
}
_KINDS = {"bins": "bands", "spline": "curve"}
#: The most warnings and edits that are listed, and the most columns whose dislocation is drawn.
_MOST_LISTED, _MOST_COLUMNS = 100, 12


def _parts(model: PredictiveModel) -> dict[str, FittedModel]:
    """The regressions that a model is made of, by their headings in the report."""
    return {name.title() or "Fit": part for name, part in regression_parts(model).items()}


def totals(data: Evaluation) -> tuple[float, float, float]:
    """The exposure, the actual total and the expected one."""
    weight = data.weight
    return weight.sum(), float(weight @ data.actual), float(weight @ data.rate)


def gini(data: Evaluation) -> float:
    return data.gini() if totals(data)[1] > 0 else np.nan


def warnings_section(model: PredictiveModel, own: Sequence[str]) -> Section:
    """Those of the fit, and those that came up on these rows."""
    section = Section("Warnings")
    if model.warnings is None and isinstance(model, Plan):
        section.add(Note("A tariff's files keep no warnings of a fit. See its model's report."))
    elif model.warnings is None:
        section.add(Note("This model was stored without its fit's warnings. Refit to see them."))
    elif not model.warnings:
        section.add(Note("The fit gave no warning."))
    messages = [f"In the fit: {x}" for x in model.warnings or ()]
    messages += [f"On these rows: {x}" for x in own]
    for message in messages[:_MOST_LISTED]:
        section.add(Note(message, is_alert=True))
    if (more := len(messages) - _MOST_LISTED) > 0:
        section.add(Note(f"There are {more:,} more."))
    return section


def data_section(data: Evaluation, n_rows: int, by_period: pd.DataFrame | None) -> Section:
    section, (exposure, actual, _) = Section("Data"), totals(data)
    facts = {"Rows": f"{n_rows:,}"}
    if left_out := n_rows - len(data.sample):
        facts["Rows left out, for no exposure or weight"] = f"{left_out:,}"
    facts["Rows with an outcome other than 0"] = f"{np.count_nonzero(data.actual):,}"
    more = {
        "Exposure": exposure,
        "Actual total": actual,
        "Actual rate": actual / exposure,
        "Largest outcome of a row": data.sample.given.max(),
    }
    section.add_facts(facts | {name: significant([x])[0] for name, x in more.items()})
    if has_layers(data.model):
        note = "Actual and expected losses are as recorded: above the deductible, cut at the limit."
        section.add(Note(f"{note} Relativities are those of losses from the ground up."))
    if by_period is not None:
        section.add(TextTable.of(by_period, _EXPERIENCE, f"By {by_period.index.name}"))
    return section


def _fit_facts(model: FittedModel) -> dict[str, str]:
    shapes = {name.capitalize(): x for name, x in model.scalars.shapes.items()}
    facts = (fit_facts(model) | shapes).items()
    return {name + " in the fit" * (name == "Rows"): number(x) for name, x in facts}


def model_section(
    model: PredictiveModel, base: Mapping[str, str], terms: Sequence[tuple[EffectTable, Array]]
) -> Section:
    """``terms`` has each table with its effect on every row."""
    section, parts, inputs = Section("Model"), _parts(model), model.inputs
    reads = {"Exposure column": inputs.exposure_column, "Offset column": inputs.offset_column}
    reads |= dict(zip(("Deductible column", "Limit column"), layer_columns(model), strict=True))
    facts = {"Kind": inputs.owner, **base} | {k: str(x) for k, x in reads.items() if x is not None}
    section.add_facts(facts | (_fit_facts(model) if isinstance(model, FittedModel) else {}))
    if len(parts) > 1:
        section.add(*(TextTable([], [*_fit_facts(x).items()], name) for name, x in parts.items()))
    for part in parts.values():
        active = "; ".join(part.statistics.active_constraints)
        for note in scalar_notes(part) + [f"Active constraints: {active}."] * bool(active):
            section.add(Note(note))
    if terms:
        section.add(_terms_table(terms, parts))
    if isinstance(model, Plan) and model.edits:
        head, edits = ["Edit", "Term", "Detail", "Note"], model.edits[-_MOST_LISTED:]
        some = f": the last {len(edits)} of {len(model.edits):,}" * (edits != model.edits)
        section.add(TextTable(head, edits, f"Edits since the indicated tariff{some}", n_labels=4))
    return section


def _terms_in(table: EffectTable, part: FittedModel) -> list[FittedTerm]:
    """Not by name: a frequency and a severity may have different terms of the same name."""
    return [
        x for x in part.predictors.mean.terms if tuple(s.key for s in x.sides) == table.term_keys
    ]


def _form(table: EffectTable, parts: Mapping[str, FittedModel]) -> str:
    """What a table is looked up by, and whether it was shrunk by its evidence."""
    kinds = {term.kind for part in parts.values() for term in _terms_in(table, part)}
    shrunk = bool(kinds & {"credibility", "steps", "shrunk_interaction"})
    form = " by ".join(_KINDS.get(side.kind, side.kind) for side in table.sides)
    return form + ", with credibility" * shrunk


def _terms_table(
    terms: Sequence[tuple[EffectTable, Array]], parts: Mapping[str, FittedModel]
) -> TextTable:
    tables = [table for table, _ in terms]
    columns = {"Term": [x.name for x in tables], "Form": [_form(x, parts) for x in tables]}
    columns["Lines"] = [f"{len(x.effect):,}" for x in tables]
    for name, part in parts.items():
        edf = [[part.edf[term.label] for term in _terms_in(x, part)] for x in tables]
        heading = "Effective df" if len(parts) == 1 else f"{name} df"
        columns[heading] = [f"{sum(x):,.1f}" if x else "–" for x in edf]
    is_log = tables[0].link == "log"
    for name, end in (("Lowest", np.min), ("Highest", np.max)):
        values = [table.shown(end(effect)) for table, effect in terms]
        columns[name] = (ratios if is_log else significant)(values)
    caption = (
        f"Terms, with the range of their {'relativities' if is_log else 'effects'} in these rows"
    )
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)), caption, n_labels=2)


def _deviance_power(model: PredictiveModel | None, rivals: Sequence[Evaluation]) -> float:
    """The model's variance power or else Poisson's, if these rows have such a deviance; or 0."""
    own = model.scalars.power if isinstance(model, FittedModel) else None
    lowest = rivals[0].actual.min()
    if lowest < 0 or any(x.rate.min() <= 0 for x in rivals):
        return 0.0
    return own if own is not None and own >= 0 and (own < 2 or lowest > 0) else 1.0


def _scores(rivals: Mapping[str, Evaluation]) -> TextTable:
    first = next(iter(rivals.values()))
    power, (exposure, actual, _) = _deviance_power(first.model, [*rivals.values()]), totals(first)

    def deviance(rate: Array) -> float:
        each = PowerVariance(power).unit_deviance(first.actual, rate)
        return float(first.weight @ each) / exposure

    table = pd.DataFrame(index=pd.Index(list(rivals), name=""))
    table["expected"] = [totals(x)[2] for x in rivals.values()]
    table["ratio"] = actual / table.expected
    table["gini"] = list(map(gini, rivals.values()))
    with np.errstate(all="ignore"):
        table["deviance"] = [deviance(x.rate) for x in rivals.values()]
        null = deviance(np.full(len(first.rate), actual / exposure))
    table["explained"] = 1 - table.deviance / (null if null > 0 else np.nan)
    columns = {name: _EXPERIENCE[name] for name in ("expected", "ratio")}
    columns["gini"] = "Gini index", ratios
    columns["deviance"] = "Mean deviance", lambda x: significant(x, 5)
    columns["explained"] = "Explained", lambda x: [f"{v:.2%}" if v == v else "–" for v in x]
    kind = {0.0: "the squared error", 1.0: "Poisson's", 2.0: "the gamma's"}.get(
        power, f"of power {power:.3g}"
    )
    caption = f"Scores on these rows. The deviance is {kind}, explained against one rate for all"
    return TextTable.of(table, columns, caption)


def _is_training(data: Evaluation) -> bool:
    """Whether the rows have the number and the total of those that the model was fitted to."""
    if not isinstance(data.model, FittedModel | CompoundModel):
        return False
    fit, sample = data.model.likelihood, data.sample
    own = sample.total(1.0), sample.total(sample.given)
    return bool(np.allclose(own, (fit.n_samples, fit.sum_of_y), rtol=1e-9, atol=0))


def validation_section(rivals: Mapping[str, Evaluation], by_period: pd.DataFrame | None) -> Section:
    section, data = Section("Validation"), next(iter(rivals.values()))
    if _is_training(data):
        note = "These are the rows that the model was fitted to, so they flatter it."
        section.add(Note(f"{note} Rows that were held out give a fair test.", is_alert=True))
    section.add(_scores(rivals))

    def draw_curves(ax: Axes) -> None:
        for name, own in rivals.items():
            draw_lorenz(ax, own, name)

    bands = lift(data, 10)
    lorenz = [("Lorenz curve", draw_curves)] * (totals(data)[1] > 0)
    section.draw(("Lift", draw_lift, bands), *lorenz)
    caption = "Ten bands of equal exposure, from the lowest predicted rate up"
    section.add(TextTable.of(bands, _EXPERIENCE, caption))
    if by_period is not None:
        caption = f"Actual and expected rates by {by_period.index.name}"
        section.draw((caption, draw_rates, by_period))
    return section


def comparison_section(new: Evaluation, old: Evaluation, by: Sequence[Variable]) -> Section:
    section, (_, actual, proposed) = Section("Comparison with the current tariff"), totals(new)
    overall, current = dislocation_table(old, new), totals(old)[2]
    more, less = ((overall[x] * overall.share).sum() for x in ("more", "less"))
    before, after = significant([current, proposed])
    change, low, high = changes(
        [proposed / current - 1, overall.lowest.min(), overall.highest.max()]
    )
    section.add(
        Note(
            f"The total goes from {before} to {after}, a change of {change}. Of the exposure "
            f"{more:.1%} pays more and {less:.1%} less; a row's change lies between {low} and "
            f"{high}."
        )
    )
    bands = double_lift(new, old, 10, balance=actual > 0 and proposed > 0)
    section.draw(
        ("Dislocation", draw_changes, overall),
        ("Double lift", draw_double_lift, bands, ("proposed", "current")),
    )
    filled = overall[overall.rows > 0].rename_axis("change")
    section.add(TextTable.of(filled, _DISLOCATION, "Who pays how much more"))
    columns = {name: _EXPERIENCE[name] for name in ("exposure", "actual")}
    columns |= {"lowest": ("From", ratios), "highest": ("To", ratios)}
    columns |= {"ratio_a": ("Actual / proposed", ratios), "ratio_b": ("Actual / current", ratios)}
    caption = "Double lift, in bands of proposed over current, with both scaled to the actual total"
    section.add(TextTable.of(bands, columns, caption))
    tables = {drawable(x.name): dislocation_table(old, new, [x]) for x in by[:_MOST_COLUMNS]}
    section.draw(*((f"Change by {name}", draw_change_by_segment, x) for name, x in tables.items()))
    named = [
        x.rename(lambda level, name=name: f"{name}: {drawable(level)}")
        for name, x in tables.items()
    ]
    if named and len(large := pd.concat(named).query("share >= 0.01").sort_values("change")):
        ends = large if len(large) <= 12 else large.iloc[np.r_[:6, -6:0]]
        caption = "The segments that move most, of those with at least 1% of the exposure"
        section.add(TextTable.of(ends.rename_axis("segment"), _DISLOCATION, caption))
    return section
