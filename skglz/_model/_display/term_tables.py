"""The tables of a summary that go by term: each one's test, and its levels' relativities."""

from __future__ import annotations

import numpy as np
import pandas as pd

from skglz._design._predictors import Predictor
from skglz._design._terms.base import FittedTerm
from skglz._design._terms.factor import FittedFactor
from skglz._design._terms.interaction import FittedInteraction
from skglz._design._terms.numeric import FittedNumeric
from skglz._messages import first_few
from skglz._model._display.render import number
from skglz._model._fitted.regression import FittedModel
from skglz._model._significance.wald import term_test
from skglz._typing import Array

#: Of a term with more lines than the first, a summary lists the second so many.
_MOST_LINES, _FEW_LINES = 60, 10


def _shrinkage(model: FittedModel, term: FittedTerm, indices: Array) -> str:
    """Its smoothing or its variance; of several variances, the parts that have any."""
    fit, prefix = model.statistics, model.predictors.prefix_at(indices)
    names = [prefix + penalty.name for penalty in term.penalties()]
    if not names:
        return ""
    if names[0] in fit.smoothing:
        return "smoothing " + ", ".join(number(fit.smoothing[name], 3) for name in names)
    if len(names) == 1:
        return f"variance {number(fit.variances[names[0]], 4)}"
    parts = [
        name.removeprefix(prefix + term.label).strip("[]") for name in names if fit.variances[name]
    ]
    return f"variance in {', '.join(parts)}" if parts else "variance 0"


def term_table(model: FittedModel, tested: bool) -> pd.DataFrame:
    """One line for each term."""
    lines, edf = {}, model.edf
    for label, term, indices in model.predictors:
        line: dict[str, float | str] = {"size": len(indices), "edf": round(edf[label], 2) + 0.0}
        if tested:
            try:
                line["chi2"], _, line["p_value"] = term_test(model, term, indices)
            except ValueError:  # no coefficient was free, or one is infinite, as the notes say
                line["chi2"] = line["p_value"] = ""
        lines[label] = line | {"shrinkage": _shrinkage(model, term, indices)}
    return pd.DataFrame.from_dict(lines, orient="index", dtype=object).rename_axis("term")


def _exposures(term: FittedTerm) -> Array:
    """The exposure behind each coefficient of a level or a cell; NaN for any other."""
    out = np.full(term.size, np.nan)
    if isinstance(term, FittedInteraction):
        if isinstance(term.a, FittedFactor) and isinstance(term.b, FittedFactor):
            a, b = (side.basis(np.arange(len(side.levels))) for side in (term.a, term.b))
            cells = (b.T @ (a.T @ term.exposure).T).T.ravel()
            return cells if term.dropped is None else np.delete(cells, term.dropped)
    elif term.exposure_by_line is not None and _has_missing_line(term):
        out[-1] = term.exposure_by_line[-1]
    return out


def _has_missing_line(term: FittedTerm) -> bool:
    return len(term.sides) == 1 and term.size > 1 and term.names()[-1].endswith("[(missing)]")


def _factor_lines(term: FittedFactor, estimates: pd.DataFrame) -> pd.DataFrame:
    """A line for each level or group, also for the base and for those that are fixed."""
    names = np.array(term.level_names(), dtype=object)
    exposure = pd.Series(term.exposure).groupby(names, sort=False).sum()
    lines = estimates[~estimates.index.duplicated()].reindex(exposure.index)
    lines = lines.assign(exposure=exposure, remark="")
    if term.base_name is not None:
        lines.loc[term.base_name, ["coef", "remark"]] = 0.0, "base"
    if term.imposes:
        axis = term.axis(None, "error", 0.0, False)
        fixed = term.imposed_along(axis)[term.places(axis)]
        for i in term.fixed_levels:
            lines.loc[names[i], ["coef", "remark"]] = fixed[i], "fixed"
    return lines


def _lines(term: FittedTerm, estimates: pd.DataFrame) -> pd.DataFrame:
    if isinstance(term, FittedFactor) and not term.penalties():
        return _factor_lines(term, estimates)
    if term.penalties():  # its line among the terms stands for its coefficients
        if term.is_indicator or not _has_missing_line(term):
            return estimates[:0]
        return estimates.assign(exposure=_exposures(term), remark="")[-1:]
    per_unit = any(isinstance(side, FittedNumeric) for side in term.sides)
    remarks = ["per unit" * (per_unit and "[(missing)]" not in x) for x in estimates.index]
    return estimates.assign(exposure=_exposures(term), remark=remarks)


def _group_notes(term: FittedTerm, prefix: str) -> list[str]:
    if not isinstance(term, FittedFactor) or term.grouping is None:
        return []
    members: dict[str, list[object]] = {}
    for name, level in zip(term.level_names(), term.levels, strict=True):
        members.setdefault(name, []).append(level)
    notes = [f"{prefix}{k} is {first_few(x, 8)}." for k, x in members.items() if len(x) > 1]
    return notes[:_FEW_LINES]


def level_table(
    predictor: Predictor, coefficients: pd.DataFrame, is_log: bool
) -> tuple[pd.DataFrame, list[str]]:
    """A predictor's lines from the table of all coefficients, and notes on them."""
    prefix, notes = predictor.prefix, []
    own = coefficients.iloc[predictor.indices].set_axis(predictor.names())
    blocks = [own[: int(predictor.intercept)].assign(exposure=np.nan, remark="")]
    for term, indices in predictor:
        lines = _lines(term, own.iloc[indices - predictor.start])
        if len(lines) > _MOST_LINES:
            shown = np.argsort(-lines.exposure.fillna(0).to_numpy(), kind="stable")[:_FEW_LINES]
            which = "heaviest" if lines.exposure.notna().any() else "first"
            notes.append(
                f"{prefix}{term.label} has {len(indices):,} coefficients, of which the {which} are "
                "shown; coef_table() lists them all."
            )
            lines = lines.iloc[np.sort(shown)]
        blocks.append(lines)
        notes += _group_notes(term, prefix)
    table = pd.concat([block for block in blocks if len(block)] or blocks[:1])
    columns = ["coef", "std_error", "lower", "upper"]
    if is_log:
        with np.errstate(over="ignore"):
            table[["relativity", "lower", "upper"]] = np.exp(table[["coef", "lower", "upper"]])
        columns = ["relativity", "lower", "upper", "coef", "std_error"]
    last = "ess" if "ess" in table else "p_value"
    remarks, table = table.remark.to_numpy(), table[["exposure", *columns, last]].astype(object)
    # A blank is a figure that does not apply, and a NaN one that is not known.
    given = np.isin(remarks, ["base", "fixed"])
    table = table.mask(table.isna() & (given[:, None] | (table.columns == "exposure")), "")
    table.loc[given, "lower" if is_log else "std_error"] = remarks[given]
    table.loc[remarks == "per unit", "exposure"] = "per unit"
    return table.rename(index=lambda name: prefix + name), notes
