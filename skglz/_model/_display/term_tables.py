"""The tables of a summary that go by term: each term's test, and the estimates of its levels.

A *line* is a row of such a table, for a level, a band, a cell of an interaction or a slope. While a
table of levels is being built, its column ``remark`` marks the lines that need a word of
explanation: "base" for a base level, "fixed" for a relativity that the user imposed, and
"per unit" for a slope.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from skglz._design._predictors import Predictor
from skglz._design._terms.base import FittedTerm
from skglz._design._terms.factor import FittedFactor
from skglz._design._terms.interaction import FittedInteraction
from skglz._messages import first_few
from skglz._model._display.render import number
from skglz._model._fitted.regression import FittedModel
from skglz._model._significance.wald import term_test
from skglz._typing import Array

#: The summary lists a term in full if it has at most this many lines.
_MAX_LINES_IN_FULL = 60
#: For a longer term, it lists this many lines: those with the most exposure, or else the first.
_N_LINES_IN_EXTRACT = 10
#: The notes name the members of at most this many groups of merged levels, for each term.
_MAX_GROUP_NOTES = 10
#: Such a note names at most this many of the group's levels.
_MAX_MEMBERS_IN_NOTE = 8
#: How the name of a coefficient marks it as the one for missing values.
_MISSING_MARK = "[(missing)]"


def term_table(model: FittedModel, has_tests: bool) -> pd.DataFrame:
    """Tabulate each term's size, effective degrees of freedom, shrinkage and, if asked, test."""
    edf_by_term = model.edf
    lines = {}
    for label, term, indices in model.predictors:
        edf = round(edf_by_term[label], 2) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
        line: dict[str, float | str] = {"size": len(indices), "edf": edf}
        if has_tests:
            line |= _test_cells(model, term, indices)
        line["shrinkage"] = _describe_shrinkage(model, term, indices)
        lines[label] = line
    return pd.DataFrame.from_dict(lines, orient="index", dtype=object).rename_axis("term")


def _test_cells(model: FittedModel, term: FittedTerm, indices: Array) -> dict[str, float | str]:
    """Give the statistic and p-value of a term's Wald test, or blanks if it has no test."""
    try:
        chi2, _, p_value = term_test(model, term, indices)
    except ValueError:  # No coefficient was free, or one is infinite. The summary's notes say so.
        return {"chi2": "", "p_value": ""}
    return {"chi2": chi2, "p_value": p_value}


def _describe_shrinkage(model: FittedModel, term: FittedTerm, indices: Array) -> str:
    """Describe a term's penalties: a smooth's weights, or the variance of a random effect.

    For a term with several variances, this names the parts whose variance is not 0. ``indices``
    are the positions of the term's coefficients among the model's.
    """
    smoothing = model.statistics.smoothing
    variances = model.statistics.variances
    prefix = model.predictors.prefix_at(indices)
    names = [prefix + penalty.name for penalty in term.penalties()]
    if not names:
        return ""
    if names[0] in smoothing:
        return "smoothing " + ", ".join(number(smoothing[name], digits=3) for name in names)
    if len(names) == 1:
        return f"variance {number(variances[names[0]], digits=4)}"

    # Each of several penalties is named "label[part]".
    nonzero = [name for name in names if variances[name]]
    parts = [name.removeprefix(prefix + term.label).strip("[]") for name in nonzero]
    return f"variance in {', '.join(parts)}" if parts else "variance 0"


def level_table(
    predictor: Predictor, coefficients: pd.DataFrame, is_log: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Build the summary's table of one predictor's levels and slopes, and the notes on it.

    ``coefficients`` is the table of all the model's coefficients. ``is_log`` says that the
    predictor has a log link, so that the table shows relativities.
    """
    prefix = predictor.prefix
    estimates = coefficients.iloc[predictor.indices].set_axis(predictor.names())
    n_intercepts = 1 if predictor.intercept else 0
    intercept_line = estimates[:n_intercepts].assign(exposure=np.nan, remark="")

    blocks = [intercept_line]
    notes = []
    for term, indices in predictor:
        lines = _term_lines(term, estimates.iloc[indices - predictor.start])
        if len(lines) > _MAX_LINES_IN_FULL:
            which = "heaviest" if lines.exposure.notna().any() else "first"
            notes.append(
                f"{prefix}{term.label} has {len(indices):,} coefficients, of which the {which} are "
                "shown; coef_table() lists them all."
            )
            lines = _lines_with_most_exposure(lines)
        blocks.append(lines)
        notes += _group_notes(term, prefix)

    filled_blocks = [block for block in blocks if len(block)]
    table = _for_printing(pd.concat(filled_blocks or [intercept_line]), is_log)
    return table.rename(index=lambda name: prefix + name), notes


def _lines_with_most_exposure(lines: pd.DataFrame) -> pd.DataFrame:
    """Keep a few lines with the most exposure, in their order. Without exposures, the first few."""
    exposure = lines.exposure.fillna(0).to_numpy()
    largest = np.argsort(-exposure, kind="stable")[:_N_LINES_IN_EXTRACT]
    return lines.iloc[np.sort(largest)]


def _for_printing(lines: pd.DataFrame, is_log: bool) -> pd.DataFrame:
    """Choose the columns to print, with relativities if ``is_log``, and put the remarks in them."""
    if is_log:
        with np.errstate(over="ignore"):
            lines[["relativity", "lower", "upper"]] = np.exp(lines[["coef", "lower", "upper"]])
        estimate_columns = ["relativity", "lower", "upper", "coef", "std_error"]
    else:
        estimate_columns = ["coef", "std_error", "lower", "upper"]
    # Only a posterior has effective sample sizes, which it shows in place of p-values.
    last_column = "ess" if "ess" in lines else "p_value"
    table = lines[["exposure", *estimate_columns, last_column]].astype(object)

    # A blank is a figure that does not apply, and a NaN one that is not known.
    remarks = lines.remark.to_numpy()
    is_not_estimated = np.isin(remarks, ["base", "fixed"])
    may_not_apply = is_not_estimated[:, None] | (table.columns == "exposure")
    table = table.mask(table.isna() & may_not_apply, "")

    column_after_estimate = estimate_columns[1]
    table.loc[is_not_estimated, column_after_estimate] = remarks[is_not_estimated]
    table.loc[remarks == "per unit", "exposure"] = "per unit"
    return table


def _term_lines(term: FittedTerm, estimates: pd.DataFrame) -> pd.DataFrame:
    """Make a term's lines from its rows of the coefficient table, with exposures and remarks."""
    if term.penalties():
        # The table of terms stands for a penalised term's many coefficients. Only a separate
        # coefficient for missing values is listed.
        if term.is_indicator or not _has_missing_line(term):
            return estimates[:0]
        return estimates.assign(exposure=_exposures(term), remark="")[-1:]

    if isinstance(term, FittedFactor):
        return _factor_lines(term, estimates)

    has_slopes = any(side.is_per_unit for side in term.sides)
    remarks = [
        "per unit" if has_slopes and _MISSING_MARK not in name else "" for name in estimates.index
    ]
    return estimates.assign(exposure=_exposures(term), remark=remarks)


def _factor_lines(term: FittedFactor, estimates: pd.DataFrame) -> pd.DataFrame:
    """Make a line for each level or group of a factor, also for those that were not estimated."""
    # Levels that were merged into a group share its name.
    names = np.array(term.level_names(), dtype=object)
    exposure = pd.Series(term.exposure).groupby(names, sort=False).sum()
    lines = estimates[~estimates.index.duplicated()].reindex(exposure.index)
    lines = lines.assign(exposure=exposure, remark="")

    if term.base_name is not None:
        lines.loc[term.base_name, ["coef", "remark"]] = (0.0, "base")
    if term.imposes:
        axis = term.axis(frame=None, unknown="error", slope=0.0, crossed=False)
        imposed_coef = term.imposed_along(axis)[term.places(axis)]
        for level in term.fixed_levels:
            lines.loc[names[level], ["coef", "remark"]] = (imposed_coef[level], "fixed")
    return lines


def _exposures(term: FittedTerm) -> Array:
    """Give the training exposure behind each coefficient of a term that is not a plain factor.

    That is known for the cells of an interaction of two factors, and for a coefficient of missing
    values. Any other coefficient gets NaN.
    """
    exposures = np.full(term.size, np.nan)
    if isinstance(term, FittedInteraction):
        if isinstance(term.a, FittedFactor) and isinstance(term.b, FittedFactor):
            # With E the exposure by pair of levels, and A and B mapping each factor's levels to
            # its coefficients, the exposure by pair of coefficients is A'EB.
            a_basis = term.a.basis(np.arange(len(term.a.levels)))
            b_basis = term.b.basis(np.arange(len(term.b.levels)))
            by_cell = (b_basis.T @ (a_basis.T @ term.exposure).T).T.ravel()
            return by_cell if term.dropped is None else np.delete(by_cell, term.dropped)
    elif term.exposure_by_line is not None and _has_missing_line(term):
        exposures[-1] = term.exposure_by_line[-1]
    return exposures


def _has_missing_line(term: FittedTerm) -> bool:
    """Whether a term that is no interaction ends with an extra coefficient for missing values."""
    return len(term.sides) == 1 and term.size > 1 and term.names()[-1].endswith(_MISSING_MARK)


def _group_notes(term: FittedTerm, prefix: str) -> list[str]:
    """Write a note for each group of a factor's merged levels, which names the levels in it."""
    if not isinstance(term, FittedFactor) or term.grouping is None:
        return []
    levels_by_group: dict[str, list[object]] = {}
    for group, level in zip(term.level_names(), term.levels, strict=True):
        levels_by_group.setdefault(group, []).append(level)
    notes = [
        f"{prefix}{group} is {first_few(levels, _MAX_MEMBERS_IN_NOTE)}."
        for group, levels in levels_by_group.items()
        if len(levels) > 1
    ]
    return notes[:_MAX_GROUP_NOTES]
