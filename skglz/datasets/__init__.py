"""Data to try the models on.

`_portfolio` simulates a motor book, and is the place to start reading.
"""

from skglz.datasets._french import fetch_french_motor
from skglz.datasets._portfolio import make_portfolio
from skglz.datasets._triangles import load_taylor_ashe, load_venter_triangle

__all__ = ["fetch_french_motor", "load_taylor_ashe", "load_venter_triangle", "make_portfolio"]
