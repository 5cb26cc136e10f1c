"""Compact output: coefficient maps, and a VRT that sums them to bands."""
