"""The scikit-learn estimators, one to a file.

Each turns its parameters into a `ModelSpec`, and the fitted model into attributes. Start at `_glz`.
"""
