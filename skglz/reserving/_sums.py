"""Gaps as observations: cells whose lag factor is a sum of others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from skglz._messages import first_few, warn
from skglz._typing import Array
from skglz.reserving._fit import Triangle
from skglz.reserving._gaps import Gaps, spanned


def _cells(triangle: Triangle, origins: Array, gaps: Gaps) -> tuple[Array, Array]:
    """For each cell in a gap, the number of that gap and the cell's three levels."""
    gap, j = spanned(gaps.first, gaps.last)
    return gap, triangle.structure.codes(triangle.grid, origins[gap], j)


def _usable(triangle: Triangle, origins: Array, gaps: Gaps, merged: Array) -> Array:
    """Which gaps the model can be fitted to, with a warning about the others."""
    gap, codes = _cells(triangle, origins, gaps)
    support = triangle.family.support
    estimated = np.isin(codes[2], triangle.structure.rows)
    reasons = {
        "X does not say how much of them was paid before the origin's first cell. Pass all the "
        "rows and columns that to_cells returns": merged,
        "they cross a diagonal that has a parameter. Fix its factor at a number, or fill in the "
        "cells": np.bincount(gap, estimated) > 0,
        "the distribution cannot have such amounts. Use 'overdispersed_poisson' or 'normal'": (
            gaps.amount <= 0 if support == "positive" else (gaps.amount < 0) & (support != "real")
        ),
    }
    for reason, which in reasons.items():
        if which.any():
            names = first_few(map(str, triangle.grid.origins[np.unique(origins[which])]))
            warn(
                f"Known sums of unknown increments of the origins {names} count towards latest "
                f"but not towards the fit: {reason}."
            )
    return ~np.any(list(reasons.values()), axis=0)


def with_gaps(triangle: Triangle, gaps: Gaps, merged: Array) -> Triangle:
    """The triangle with one more cell for each gap, which has the weight of the gap's row."""
    counts = np.isin(gaps.row, triangle.positions)
    if not counts.any():
        return triangle
    gaps = gaps.keep(counts)
    beside = np.searchsorted(triangle.positions, gaps.row)
    usable = _usable(triangle, triangle.codes[0, beside], gaps, merged[counts])
    if not usable.any():
        return triangle
    gaps, beside, structure = gaps.keep(usable), beside[usable], triangle.structure
    origins, levels, n = triangle.codes[0, beside], len(structure.constant), len(beside)
    # The diagonals' factors are numbers here, so they can go into the sum of the lags.
    gap, (_, lags, diagonals) = _cells(triangle, origins, gaps)
    sums = sparse.csr_array((structure.constant[diagonals], (gap, lags)), shape=(n, levels))
    codes = np.array([origins, levels + np.arange(n), np.full(n, levels + n)])

    rows = np.append(np.arange(len(triangle.positions)), beside)
    block = triangle.block[rows]
    rates = gaps.amount if block.exposure is None else gaps.amount / block.exposure[-n:]
    return replace(
        triangle,
        structure=structure.with_sums(sums),
        codes=np.hstack([triangle.codes, codes]),
        block=replace(block, y=np.append(triangle.block.y, rates)),
        positions=triangle.positions[rows],
        sums=sums,
    )
