"""Plain values that every layer shares: bands, pieces of a pair, and a factored result."""
