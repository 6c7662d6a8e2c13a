"""People's scores: collecting them, scaling them, and checking or fitting metrics against them."""
