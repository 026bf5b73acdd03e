"""The mean of a triangle's cell: factors for origin, lag and diagonal, their ties, and the drift.

Start at `factors`.
"""
