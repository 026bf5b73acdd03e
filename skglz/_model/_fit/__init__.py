"""From a problem to its optimum, and on to the dispersion, the covariance and the fitted model.

Start at `fit`, which chooses between `quasi_likelihood` and `max_likelihood`.
"""
