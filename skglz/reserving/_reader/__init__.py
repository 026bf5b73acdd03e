"""Triangles in CSV files and workbooks, as people keep them.

Start at `read_triangle`.
"""
