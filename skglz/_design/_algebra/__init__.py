"""The linear algebra of a design matrix X, whose factors are integer codes and not dummy columns.

Start at `matrix`, which has X itself, and then `arrow`, which has X'WX and its inverse.
"""
