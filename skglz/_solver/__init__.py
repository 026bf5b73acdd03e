"""From an objective to its optimum, or to draws from its posterior. Nothing here knows a table.

There is one Newton method, and penalties and constraints change only its step. Start at `_newton`.
`_reml` chooses the weights of the penalties around it.
"""
