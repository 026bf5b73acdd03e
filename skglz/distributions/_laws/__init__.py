"""What the laws of all families share. A law is a distribution with its parameters filled in.

Start at `base`; `evaluation` calls a law with a user's arguments. The other files compute
numerically what a family has no formula for.
"""
