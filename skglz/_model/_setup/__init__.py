"""From a specification and data to a problem that the solver can start on.

Start at `problem`, which holds the result, and then `encode` and `start`, which make it.
"""
