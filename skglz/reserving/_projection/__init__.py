"""From a fitted triangle to its future cells, its reserve, and their errors and draws.

Start at `fitted`.
"""
