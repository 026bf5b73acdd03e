"""Anderson's acceleration of an iteration that seeks a fixed point, x = F(x).

The last few rounds show how the residual F(x) - x changes with x. The next x is the combination of
their results whose residual should be least (Walker and Ni 2011, SIAM J. Numer. Anal. 49,
1715-1735). That lengthens steps which creep along a ridge, and shortens those that go to and fro.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from skglz._typing import Array

#: This many earlier rounds are combined. Older ones describe a place that the search has left.
_MEMORY = 4
#: A correction to the plain step is at most this many times as long as that step or the one before,
#: whichever is longer, since F is linear only nearby. On a steady way out from a repelling fixed
#: point, the correction is this many times the last advance, within that limit.
_GROWTH = 3.0
#: If the residual grows by more than this factor, the earlier rounds have misled and are forgotten.
_SETBACK = 2.0
#: Two directions count as the same if the cosine between them is above this.
_ALIGNED = 0.9
#: The least squares for the combination ignores eigenvalues below this share of the largest.
_RANK_TOLERANCE = 1e-6
#: Stands for 0 in a divisor.
_TINY = 1e-300


class Acceleration:
    """Remembers the rounds of one iteration, and proposes where the next should start."""

    def __init__(self) -> None:
        self._results: list[Array] = []
        self._residuals: list[Array] = []
        self._last_step: Array | None = None

    def forget(self) -> None:
        """Drop the earlier rounds, so that the next step is a plain one."""
        self._results.clear()
        self._residuals.clear()

    def step(self, start: Array, result: Array, metric: Callable[[Array], Array]) -> Array:
        """The step from ``start``, where a round led to ``result``.

        ``metric`` multiplies by the positive semidefinite matrix in which lengths are measured.
        """

        def length(vector: Array) -> float:
            return float(np.sqrt(max(float(vector @ metric(vector)), 0.0)))

        residual = result - start
        residual_length = length(residual)
        if self._residuals and residual_length > _SETBACK * length(self._residuals[-1]):
            self.forget()
        self._results = [*self._results[-_MEMORY:], result]
        self._residuals = [*self._residuals[-_MEMORY:], residual]

        step = residual
        if len(self._results) > 1 and self._last_step is not None and residual_length > 0:
            correction = self._correction(metric)
            weighted_residual = metric(residual)
            if (residual + correction) @ weighted_residual <= 0:
                # The residual grows on the way, so the fixed point that the rounds suggest lies
                # behind, and repels. The way out is forwards, ever faster.
                advance = self._results[-1] - self._results[-2]
                is_steady = (
                    advance @ weighted_residual > _ALIGNED * length(advance) * residual_length
                )
                correction = advance * _GROWTH if is_steady else np.zeros(len(advance))
            longest = _GROWTH * max(length(self._last_step), residual_length)
            step = residual + correction * longest / max(length(correction), longest)
        self._last_step = step
        return step

    def _correction(self, metric: Callable[[Array], Array]) -> Array:
        """What to add to the latest result, to reach the combination of the least residual."""
        residual_changes = np.diff(self._residuals, axis=0).T
        result_changes = np.diff(self._results, axis=0).T
        weighted = np.column_stack([metric(change) for change in residual_changes.T])
        gram = residual_changes.T @ weighted
        # The changes shrink by orders from round to round, so each is scaled to length 1.
        scale = np.sqrt(gram.diagonal().clip(_TINY))
        inverse = linalg.pinvh(gram / scale / scale[:, None], rtol=_RANK_TOLERANCE)
        shares = inverse @ (weighted.T @ self._residuals[-1] / scale) / scale
        return -result_changes @ shares
