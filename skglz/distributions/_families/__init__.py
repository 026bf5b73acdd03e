"""The built-in families. Each file has their densities, and their laws for prediction."""
