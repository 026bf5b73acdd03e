"""A tariff as plain tables: how it prices, is edited, and goes to files and databases.

Start at `tariff`, the class that users hold, and then `plan`, which is its content.
"""
