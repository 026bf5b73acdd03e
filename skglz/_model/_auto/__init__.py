"""The search behind `AutoGLZRegressor`, which chooses a model's terms from a raw table.

Start at `search`. `columns` says what each column is, `candidates` which terms it may become, and
`trial` fits the terms that were taken and drops the needless ones.
"""
