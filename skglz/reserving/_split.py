"""Cross-validation of a triangle along its diagonals, which are its calendar periods."""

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


def known_from(frame: Frame, grid: Grid, origin_index: Array, lag_index: Array) -> Array:
    """Find the first diagonal on which everything in each row of X was known.

    That is usually the diagonal of the row's cell. But a row may also record a gap, the total of
    some later cells whose increments are unknown. It then counts as known when the gap ends, so
    that no later payment leaks into an earlier fit.
    """
    gaps = locate_gaps(frame, grid, lag_index)
    last_lag = lag_index.copy()
    np.maximum.at(last_lag, gaps.row, gaps.last)
    return grid.diagonals[origin_index, last_lag]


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
        grid, origin_index, lag_index = read_cells(frame)
        if y is None:
            has_payment = np.ones(len(origin_index), dtype=bool)
        else:
            has_payment = read_vector(y, "y", len(origin_index), frame.index) != 0
        # Diagonals without any cell are not counted.
        diagonal = known_from(frame, grid, origin_index, lag_index)
        diagonals, diagonal_rank = np.unique(diagonal, return_inverse=True)

        for splits_left in range(self.get_n_splits(), 0, -1):
            n_held_out = splits_left * self.n_diagonals
            n_training = len(diagonals) - n_held_out
            train = diagonal_rank < n_training
            test = ~train & (diagonal_rank < n_training + self.n_diagonals)

            informative = train & has_payment
            test &= np.isin(origin_index, origin_index[informative])
            test &= np.isin(lag_index, lag_index[informative])
            if not test.any():
                raise ValueError(
                    f"The triangle has {len(diagonals)} diagonals, and without the latest "
                    f"{n_held_out} it can predict no cell. Lower n_splits or n_diagonals."
                )
            yield np.flatnonzero(train), np.flatnonzero(test)
