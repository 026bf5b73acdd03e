"""Models that are not one plain fit: closed forms, paths of penalties, posteriors and products.

Each file serves one estimator, and can be read alone. `closed_form` is the shortest.
"""
