"""One versioned state of plain data, for JSON files and pickles alike.

`_records` is the schema of a fitted model, in the types of `_schema`. `_values` writes whatever a
user may pass, `_storable` an estimator, and `_files` a file. `_format_1` reads the first format.
Start at `_storable`.
"""
