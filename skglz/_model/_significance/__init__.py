"""How much a term matters: Wald tests, score tests, refits without it, and screening before a fit.

Start at `wald`.
"""
