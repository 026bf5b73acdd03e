"""What the estimators share: checking arguments, predicting, and exposing a fitted model.

Start at `regressor`, the base class of them all.
"""
