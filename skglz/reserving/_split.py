"""Cross-validation along calendar time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skglz._data._frame import Frame
from skglz._data._values import read_vector
from skglz._messages import check_number
from skglz._storage._values import stored
from skglz._typing import Array, Table, Vector
from skglz.reserving._triangle.grid import Grid, locate_gaps, read_cells
from skglz.reserving._triangle.limits import MAX_PERIODS


def known_from(frame: Frame, grid: Grid, i: Array, j: Array) -> Array:
    """The diagonal from which each row is known: for one that records a gap, where that ends."""
    gaps, reach = locate_gaps(frame, grid, j), j.copy()
    np.maximum.at(reach, gaps.row, gaps.last)
    return grid.diagonals[i, reach]


@stored
class DiagonalSplit(BaseCrossValidator):
    """Train on the triangle as it once stood, and test on the diagonals that followed.

    A cell is tested only if the training part can predict it: both its origin and its lag must
    have a training cell and, if y is given, one that is not zero.

    Parameters
    ----------
    n_splits : int, default=3
        The number of splits. The last one tests the latest diagonals.
    n_diagonals : int, default=1
        The diagonals in each test part.

    Examples
    --------
    >>> from skglz.datasets import load_taylor_ashe
    >>> from skglz.reserving import DiagonalSplit
    >>> X, y = load_taylor_ashe(return_X_y=True)
    >>> [(len(train), len(test)) for train, test in DiagonalSplit(2).split(X)]
    [(36, 7), (45, 8)]
    """

    def __init__(self, n_splits: int = 3, *, n_diagonals: int = 1) -> None:
        check_number("n_splits", n_splits, 1, MAX_PERIODS, whole=True)
        check_number("n_diagonals", n_diagonals, 1, MAX_PERIODS, whole=True)
        self.n_splits = n_splits
        self.n_diagonals = n_diagonals

    def get_n_splits(self, X: Table = None, y: Vector = None, groups: Any = None) -> int:
        """The number of splits."""
        return int(self.n_splits)

    def split(
        self, X: Table, y: Vector = None, groups: Any = None
    ) -> Iterator[tuple[Array, Array]]:
        """The positions in X of each split's training and test cells; ``groups`` is not used."""
        frame = Frame(X)
        grid, i, j = read_cells(frame)
        paid = np.ones(len(i)) if y is None else read_vector(y, "y", len(i), frame.index)
        rank = np.unique(known_from(frame, grid, i, j), return_inverse=True)[1]
        for back in range(self.get_n_splits(), 0, -1):
            cut = rank.max() + 1 - back * self.n_diagonals
            train = rank < cut
            test = ~train & (rank < cut + self.n_diagonals)
            telling = train & (paid != 0)
            test &= np.isin(i, i[telling]) & np.isin(j, j[telling])
            if not test.any():
                raise ValueError(
                    f"The triangle has {rank.max() + 1} diagonals, and without the latest "
                    f"{back * self.n_diagonals} it can predict no cell. Lower n_splits or "
                    "n_diagonals."
                )
            yield np.flatnonzero(train), np.flatnonzero(test)
