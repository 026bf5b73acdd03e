"""One Newton method. Penalties and constraints change its step only."""
