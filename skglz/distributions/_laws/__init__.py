"""Probability laws with their parameters filled in: tails, quantiles, layers and draws."""
