"""Pickles of skglz 0.1.0 look for a summary's class here."""

from skglz._model._summary import Summary

__all__ = ["Summary"]
