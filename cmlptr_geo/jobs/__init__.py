"""Whole jobs, from files to files: one pair or a batch, in this process or on a cluster."""
