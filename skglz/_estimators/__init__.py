"""Thin scikit-learn classes, and the steps that they share: validate, encode, solve, store."""
