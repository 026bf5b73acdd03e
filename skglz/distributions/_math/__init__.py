"""Automatic derivatives, special functions that keep their digits, and the Tweedie's density.

Start at `jet`, whose numbers carry their first two derivatives through any density.
"""
