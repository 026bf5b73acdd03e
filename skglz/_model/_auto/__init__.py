"""The search behind `AutoGLZRegressor`; `search` is the place to start reading."""
