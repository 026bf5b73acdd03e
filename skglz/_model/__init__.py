"""A fit is a function of a `ModelSpec` and data, and its result a value. Start at `_fit`."""
