"""Saving estimators: one versioned state of plain data, for JSON files and pickles alike.

Start at `_storable`, which turns an estimator into that state and back. `_records` is the schema of
a fitted model, in the types of `skglz._schema`; each kind of term declares its own part. `_values`
writes and reads whatever a user may pass, and `_foreign` has the objects of NumPy, SciPy and pandas
among those. `_files` writes the JSON file, with a `_checksum`. `_format_1` reads the first format.
"""
