"""Data to try the models on."""

from skglz.datasets._french import fetch_french_motor
from skglz.datasets._portfolio import make_portfolio

__all__ = ["fetch_french_motor", "make_portfolio"]
