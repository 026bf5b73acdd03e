"""The mean of a triangle's cell: factors for origin, lag and diagonal, their ties, and the drift.

Start at `factors`, which `ties` makes from a user's parameters, and to which `drift` adds.
`quasi` and `negative_means` let cells and their means be negative.

A *tie* is a user's rule that fixes the factor of an origin, lag or diagonal, or makes it share
parameters with others.
"""
