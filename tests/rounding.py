"""Input that differs by rounding, as the results of another processor do."""

import numpy as np


def nudged(values, seed=0):
    """The values, each changed by about one part in 1e13."""
    noise = np.random.default_rng(seed).normal(size=np.shape(values))
    return values * (1 + 1e-13 * noise)
