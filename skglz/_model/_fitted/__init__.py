"""The result of a fit, from which every prediction, interval and residual follows.

Start at `regression`. Its base class in `base` is all that scorers and exhibits need.
"""
