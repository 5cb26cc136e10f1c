"""How good a result is: metrics, simulated pairs, checks and pictures."""
