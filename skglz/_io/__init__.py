"""Files as grids of cells, for the readers of tariffs and triangles, and the writing of workbooks.

Nothing here knows what the cells mean. Start at `read_cells`; `ledger` records which were used,
and `headings` compares their text with the names that a reader looks for.
"""
