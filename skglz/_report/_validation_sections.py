"""The sections of a report that judge the prices: against the outcomes, and the current tariff.

An `Evaluation` holds the report's rows, with their outcomes and one model's predicted rates.
*Dislocation* is how far premiums change when the proposed prices replace the current ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from skglz._evaluation import Evaluation
from skglz._model._fitted.regression import FittedModel
from skglz._model._methods.frequency_severity import CompoundModel
from skglz._report._blocks import Note, Section, TextTable
from skglz._report._formats import (
    DASH,
    EXPERIENCE_COLUMNS,
    Columns,
    amounts,
    changes,
    ratios,
    shares,
    significant,
)
from skglz._report._svg import Drawing
from skglz._text import drawable
from skglz._typing import Array, Vector
from skglz.distributions._variance import PowerVariance
from skglz.plots._experience import draw_lift, draw_lorenz, draw_rates
from skglz.plots._rivals import draw_change_by_segment, draw_changes, draw_double_lift
from skglz.pricing._exhibits.comparison import dislocation_table, double_lift
from skglz.pricing._exhibits.experience import lift
from skglz.pricing._exhibits.segments import Variable

#: The number of bands of equal exposure in the lift and the double lift.
_N_LIFT_BANDS = 10
#: The rows count as the training rows if their number and total differ by at most this share.
_SAME_ROWS_TOLERANCE = 1e-9
#: The dislocation is drawn for at most this many columns.
_MAX_DISLOCATION_CHARTS = 12
#: A segment is listed among those that move most only if it has this share of the exposure.
_MIN_SEGMENT_SHARE = 0.01
#: That list has this many segments with the lowest changes, and as many with the highest.
_N_SEGMENTS_AT_EACH_END = 6
#: How a caption names the Tweedie deviances that have names, by their power.
_DEVIANCE_NAMES = {0.0: "the squared error", 1.0: "Poisson's", 2.0: "the gamma's"}

#: The columns of a table of dislocation.
_DISLOCATION_COLUMNS: Columns = {
    "rows": ("Rows", amounts),
    "exposure": ("Exposure", amounts),
    "share": ("Share", shares),
    "old": ("Current", amounts),
    "new": ("Proposed", amounts),
    "change": ("Change", changes),
}
#: The columns of the table of the double lift.
_DOUBLE_LIFT_COLUMNS: Columns = {
    "exposure": EXPERIENCE_COLUMNS["exposure"],
    "actual": EXPERIENCE_COLUMNS["actual"],
    "lowest": ("From", ratios),
    "highest": ("To", ratios),
    "ratio_a": ("Actual / proposed", ratios),
    "ratio_b": ("Actual / current", ratios),
}


def gini_or_nan(evaluation: Evaluation) -> float:
    """Compute the Gini index, or give NaN if there is none because the outcomes total 0 or less."""
    return evaluation.gini() if evaluation.actual_total > 0 else np.nan


def validation_section(
    evaluations: Mapping[str, Evaluation], by_period: pd.DataFrame | None
) -> Section:
    """Judge the model by its scores, lift and Lorenz curve.

    ``evaluations`` has the model's first and then any current tariff's, by their names in the
    report. ``by_period`` has the actual and expected totals of each period, if there is a time.
    """
    section = Section("Validation")
    evaluation = next(iter(evaluations.values()))
    if _has_training_rows(evaluation):
        note = (
            "These are the rows that the model was fitted to, so they flatter it. Rows that were "
            "held out give a fair test."
        )
        section.add(Note(note, is_alert=True))
    section.add(_table_of_scores(evaluations))

    bands = lift(evaluation, _N_LIFT_BANDS)
    charts: dict[str, Drawing] = {"Lift": partial(draw_lift, table=bands)}
    if evaluation.actual_total > 0:
        charts["Lorenz curve"] = partial(_draw_lorenz_curves, evaluations=evaluations)
    section.add_charts(charts)
    caption = "Ten bands of equal exposure, from the lowest predicted rate up"
    section.add(TextTable.of(bands, EXPERIENCE_COLUMNS, caption))

    if by_period is not None:
        caption = f"Actual and expected rates by {by_period.index.name}"
        section.add_charts({caption: partial(draw_rates, table=by_period)})
    return section


def _draw_lorenz_curves(ax: Axes, evaluations: Mapping[str, Evaluation]) -> None:
    for name, evaluation in evaluations.items():
        draw_lorenz(ax, evaluation, name)


def _has_training_rows(evaluation: Evaluation) -> bool:
    """Whether the rows have the number and the total of those that the model was fitted to.

    Only these two sums are compared, since the model does not keep its rows.
    """
    if not isinstance(evaluation.model, FittedModel | CompoundModel):
        return False
    likelihood = evaluation.model.likelihood
    sample = evaluation.sample
    here = (sample.total(1.0), sample.total(sample.given))
    in_fit = (likelihood.n_samples, likelihood.sum_of_y)
    return bool(np.allclose(here, in_fit, rtol=_SAME_ROWS_TOLERANCE, atol=0))


def _deviance_power(evaluations: Sequence[Evaluation]) -> float:
    """Choose the power of the Tweedie deviance by which all these evaluations are scored.

    It is the first model's variance power if these rows have a deviance of that power. Otherwise it
    is 1, for Poisson's, or 0 if an outcome is negative or a prediction is not positive.
    """
    first = evaluations[0]
    lowest_outcome = first.actual.min()
    if lowest_outcome < 0 or any(evaluation.rate.min() <= 0 for evaluation in evaluations):
        return 0.0

    power = first.model.scalars.power if isinstance(first.model, FittedModel) else None
    if power is None or not power >= 0:
        return 1.0
    allows_outcomes = power < 2 or lowest_outcome > 0
    return power if allows_outcomes else 1.0


def _table_of_scores(evaluations_by_name: Mapping[str, Evaluation]) -> TextTable:
    """Tabulate each model's expected total, Gini index and deviance, all on the same rows."""
    evaluations = list(evaluations_by_name.values())
    first = evaluations[0]
    power = _deviance_power(evaluations)

    def mean_deviance(rate: Array) -> float:
        unit_deviances = PowerVariance(power).unit_deviance(first.actual, rate)
        return float(first.weight @ unit_deviances) / first.total_weight

    table = pd.DataFrame(index=pd.Index(list(evaluations_by_name), name=""))
    table["expected"] = [evaluation.expected_total for evaluation in evaluations]
    table["ratio"] = first.actual_total / table.expected
    table["gini"] = [gini_or_nan(evaluation) for evaluation in evaluations]
    with np.errstate(all="ignore"):
        table["deviance"] = [mean_deviance(evaluation.rate) for evaluation in evaluations]
        overall_rate = first.actual_total / first.total_weight
        null_deviance = mean_deviance(np.full(len(first.rate), overall_rate))
    table["explained"] = 1 - table.deviance / (null_deviance if null_deviance > 0 else np.nan)

    columns: Columns = {
        "expected": EXPERIENCE_COLUMNS["expected"],
        "ratio": EXPERIENCE_COLUMNS["ratio"],
        "gini": ("Gini index", ratios),
        "deviance": ("Mean deviance", partial(significant, digits=5)),
        "explained": ("Explained", _format_explained),
    }
    name = _DEVIANCE_NAMES.get(power, f"of power {power:.3g}")
    caption = f"Scores on these rows. The deviance is {name}, explained against one rate for all"
    return TextTable.of(table, columns, caption)


def _format_explained(values: Vector) -> list[str]:
    """Format shares of the deviance as percentages with two decimals, and NaN as a dash."""
    return [DASH if np.isnan(value) else f"{value:.2%}" for value in values]


def comparison_section(
    proposed: Evaluation, current: Evaluation, variables: Sequence[Variable]
) -> Section:
    """Compare the proposed prices with the current ones, overall and by each variable."""
    section = Section("Comparison with the current tariff")
    by_change = dislocation_table(current, proposed)
    section.add(_note_on_overall_change(proposed, current, by_change))

    can_balance = proposed.actual_total > 0 and proposed.expected_total > 0
    bands = double_lift(proposed, current, _N_LIFT_BANDS, balance=can_balance)
    section.add_charts(
        {
            "Dislocation": partial(draw_changes, table=by_change),
            "Double lift": partial(draw_double_lift, table=bands, names=("proposed", "current")),
        }
    )
    filled_bands = by_change[by_change.rows > 0].rename_axis("change")
    section.add(TextTable.of(filled_bands, _DISLOCATION_COLUMNS, "Who pays how much more"))
    caption = "Double lift, in bands of proposed over current, with both scaled to the actual total"
    section.add(TextTable.of(bands, _DOUBLE_LIFT_COLUMNS, caption))

    by_variable = {
        drawable(variable.name): dislocation_table(current, proposed, [variable])
        for variable in variables[:_MAX_DISLOCATION_CHARTS]
    }
    if by_variable:
        _add_changes_by_segment(section, by_variable)
    return section


def _note_on_overall_change(
    proposed: Evaluation, current: Evaluation, by_change: pd.DataFrame
) -> Note:
    """Say how the total changes and who pays more. ``by_change`` is the dislocation in bands."""
    share_paying_more = (by_change["more"] * by_change.share).sum()
    share_paying_less = (by_change["less"] * by_change.share).sum()
    before, after = significant([current.expected_total, proposed.expected_total])
    overall_change = proposed.expected_total / current.expected_total - 1
    overall, lowest, highest = changes(
        [overall_change, by_change.lowest.min(), by_change.highest.max()]
    )
    return Note(
        f"The total goes from {before} to {after}, a change of {overall}. Of the exposure "
        f"{share_paying_more:.1%} pays more and {share_paying_less:.1%} less; a row's change lies "
        f"between {lowest} and {highest}."
    )


def _add_changes_by_segment(section: Section, by_variable: Mapping[str, pd.DataFrame]) -> None:
    """Add a chart of each variable's dislocation, and a table of the segments that move most.

    ``by_variable`` has the dislocation by level for each variable. A segment is one such level.
    """
    charts: dict[str, Drawing] = {}
    labelled_tables = []
    for name, table in by_variable.items():
        charts[f"Change by {name}"] = partial(draw_change_by_segment, table=table)
        labelled_tables.append(table.rename(partial(_segment_label, name)))
    section.add_charts(charts)

    segments = pd.concat(labelled_tables)
    segments = segments[segments.share >= _MIN_SEGMENT_SHARE].sort_values("change")
    if not len(segments):
        return
    if len(segments) > 2 * _N_SEGMENTS_AT_EACH_END:
        lowest = segments.head(_N_SEGMENTS_AT_EACH_END)
        highest = segments.tail(_N_SEGMENTS_AT_EACH_END)
        segments = pd.concat([lowest, highest])
    caption = (
        f"The segments that move most, of those with at least {_MIN_SEGMENT_SHARE:.0%} of the "
        "exposure"
    )
    section.add(TextTable.of(segments.rename_axis("segment"), _DISLOCATION_COLUMNS, caption))


def _segment_label(variable_name: str, level: object) -> str:
    return f"{variable_name}: {drawable(level)}"
