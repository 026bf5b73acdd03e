"""What the laws of all families share. A law is a distribution with its parameters filled in.

Start at `base`. The other files compute numerically what a family has no formula for.
"""
