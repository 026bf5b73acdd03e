"""Orders and bases that stay the same when their input changes by rounding.

Where several answers are equally right, as among tied values or the eigenvectors of a repeated
eigenvalue, a sort or LAPACK lets the last digits choose, and those differ between processors.
The "steady" functions here choose by position instead.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from skglz._typing import Array

#: Eigenvalues count as repeated if they differ by less than this share. Treating them as equal
#: errs by that share, and rounding turns two eigenvectors by its own size over their gap.
_REPEATED = 1e-6
#: Values to be sorted count as tied if they differ by less than this share.
_TIED = 1e-9
#: In a choice of pivots the last column counts at this share of its length, and the first in full.
_LAST_COLUMN_WEIGHT = 0.99


def _tie_groups(ordered: Array, tolerance: float) -> Array:
    """A rising number for each of some sorted values, which is the same for those that tie."""
    gaps = np.abs(np.diff(ordered, prepend=ordered[:1]))
    return np.cumsum(gaps > tolerance * np.abs(ordered))


def steady_argsort(values: Array) -> Array:
    """The indices that sort the values. Those that are equal but for rounding keep their order."""
    order = np.argsort(values)
    group = np.empty(len(values), dtype=np.intp)
    group[order] = _tie_groups(values[order], _TIED)
    return np.argsort(group, kind="stable")


def steady_qr(columns: Array) -> tuple[Array, Array, Array]:
    """Make columns orthonormal, the longest first, and the earlier of two that are equally long.

    Returns the orthonormal columns, the length that each had beyond the span of those before it,
    and the indices of the columns in the order in which they were taken.
    """
    preference = np.geomspace(1, _LAST_COLUMN_WEIGHT, columns.shape[1])
    q, r, pivots = linalg.qr(columns * preference, mode="economic", pivoting=True)
    signs = np.where(r.diagonal() < 0, -1.0, 1.0)
    return q * signs, np.abs(r.diagonal()), pivots


def steady_rotation(vectors: Array) -> Array:
    """The rotation R for which ``vectors @ R`` is the same however the vectors were rotated."""
    return steady_qr(vectors.T)[0]


def span_and_complement(rows: Array, tolerance: float) -> tuple[Array, Array]:
    """Orthonormal columns that span some rows of length 1, and those that span the rest.

    A row adds a dimension if it is further than ``tolerance`` from the span of the others.
    """
    directions, lengths, _ = steady_qr(rows.T)
    span = directions[:, lengths > tolerance]
    complement = linalg.qr(span)[0][:, span.shape[1] :]
    if complement.size:
        complement = complement @ steady_rotation(complement)
    return span, complement


def settle_repeated(values: Array, vectors: Array) -> tuple[Array, Array]:
    """Sorted eigenvalues and their vectors, with one fixed basis for each repeated eigenvalue.

    The sign of a single eigenvalue's vector is left to the caller.
    """
    values = values.copy()
    vectors = vectors.copy()
    group = _tie_groups(values, _REPEATED)
    for repeated in np.flatnonzero(np.bincount(group) > 1):
        members = group == repeated
        values[members] = values[members].mean()
        vectors[:, members] = vectors[:, members] @ steady_rotation(vectors[:, members])
    return values, vectors
