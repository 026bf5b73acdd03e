"""The workbook of a tariff with its calculator: writing it, and reading it after people changed it.

Start at `workbook_writer`.
"""
