"""The edits of a tariff. Each takes a plan and returns a new one.

Start at `operations`.
"""
