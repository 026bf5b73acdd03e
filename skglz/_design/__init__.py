"""Tables become designs with matvec, rmatvec and gram. Nothing here knows a distribution."""
