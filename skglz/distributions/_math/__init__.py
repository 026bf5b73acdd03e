"""Automatic derivatives, and special functions that keep their digits in the tails.

Start at `jet`, whose numbers carry their first two derivatives through any density.
"""
