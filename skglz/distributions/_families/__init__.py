"""The built-in families. Each file has their densities, and their laws for prediction.

A law is a distribution with its parameters filled in (`_laws.base`). Start at `gamma`, which is a
typical file. The formulas use these symbols:

    μ  the mean per unit, ``at.mean``         φ  the dispersion
    w  prior weight times exposure            p  the variance power
    y  the outcome per unit of weight         v  the usual variance of y, φ |μ|^p / w
"""
