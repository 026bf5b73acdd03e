"""The built-in families. Each file has their densities, and their laws for prediction.

Start at `gamma`, which is a typical one.
"""
