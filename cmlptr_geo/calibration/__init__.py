"""Estimates a scene model from a bounded sample of the pair."""
