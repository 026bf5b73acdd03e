"""What the laws of all families share. A law is a distribution with its parameters filled in."""
