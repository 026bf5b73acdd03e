"""A tariff as plain tables: how it prices, is edited, and goes to files and databases."""
