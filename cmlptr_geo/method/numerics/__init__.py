"""Filters, statistics and the tuned constants that the numerics share."""
