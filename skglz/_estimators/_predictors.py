"""The linear predictors of a regression: the mean's, and perhaps the log dispersion's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skglz._design._encoders import (
    Encoder,
    FactorEncoder,
    Roughness,
)
from skglz._design._layout import Layout
from skglz._solver._steps import Space
from skglz._storage._state import stored
from skglz._typing import Array

#: What the names of the dispersion's coefficients start with.
DISPERSION = "dispersion:"
#: The first iteration changes a level's predictor by at most this, under a log or logit link.
_LONGEST_STEP = 5.0


@stored
@dataclass(frozen=True)
class Predictors:
    """Layouts that share one vector of coefficients, the mean's first."""

    mean: Layout
    dispersion: Layout | None = None

    @property
    def layouts(self) -> list[Layout]:
        return [self.mean] if self.dispersion is None else [self.mean, self.dispersion]

    def _prefixed(self) -> Iterator[tuple[str, Layout]]:
        return zip(("", DISPERSION), self.layouts, strict=False)

    @cached_property
    def names(self) -> list[str]:
        return [prefix + name for prefix, layout in self._prefixed() for name in layout.names()]

    def __iter__(self) -> Iterator[tuple[str, Encoder, Array]]:
        """Each term, after the prefix of its names and before the indices of its coefficients."""
        return ((prefix, *term) for prefix, layout in self._prefixed() for term in layout)

    def base_names(self) -> list[str]:
        """The names of the base levels that have no coefficient."""
        return [
            prefix + encoder.level_names()[encoder.base]
            for prefix, encoder, _ in self
            if isinstance(encoder, FactorEncoder) and not encoder.full
        ]

    def roughness(self) -> list[Roughness]:
        return [
            replace(penalty, name=prefix + penalty.name)
            for prefix, layout in self._prefixed()
            for penalty in layout.roughness(len(self.names))
        ]

    def uncentre(self, size: int | None = None, sign: float = 1.0) -> Any:
        """The sparse map from the coefficients of centred columns to the user's; -1 maps back."""
        size = size or len(self.names)
        change = sparse.eye_array(size, format="csr")
        for layout in self.layouts:
            centres = layout.centres(size)
            (where,) = np.nonzero(centres)
            entries = sign * centres[where], (np.full(len(where), layout.start), where)
            change = change - sparse.csr_array(entries, shape=(size, size))
        return change

    def indicators(self) -> Array:
        """Which columns hold only 0 and 1 by construction."""
        out = np.zeros(len(self.names), dtype=bool)
        for _, encoder, indices in self:
            out[indices] = encoder.is_indicator()
        out[[layout.start for layout in self.layouts if layout.intercept]] = True
        return out

    def space(self, strength: float, l1_ratio: float, multiplicative: bool) -> Space:
        """The space with an elastic net of this strength, weighted by term."""
        space, weight = Space.open(len(self.names)), np.zeros(len(self.names))
        for prefix, encoder, indices in self:
            weight[indices] = strength * encoder.penalty
            if encoder.is_indicator() and (multiplicative or prefix):
                space.max_step[indices] = _LONGEST_STEP
        if self.dispersion is not None:
            space.max_step[self.dispersion.start] = _LONGEST_STEP
        return replace(space, ridge=weight * (1 - l1_ratio), lasso=weight * l1_ratio)
