"""Grids, the maps between them, and tiles. Nothing here sees a pixel's value."""
