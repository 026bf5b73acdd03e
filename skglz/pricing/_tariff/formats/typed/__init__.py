"""Tariffs that someone typed, in a file or in Python.

Start at `typed_reader`.
"""
