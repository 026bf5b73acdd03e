"""The fit of a triangle, and the warnings about it.

Start at `fit`, and then read `problem`, which holds the cells that are being fitted. A plain model
is solved by `chain_ladder`. Any other is solved by Newton's method from the values of `start`.
"""
