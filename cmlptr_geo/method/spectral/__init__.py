"""How the values of the two images relate: scaling, tone, noise, responses and subspace."""
