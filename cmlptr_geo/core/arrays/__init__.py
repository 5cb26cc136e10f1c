"""Labelled DataArrays: their coordinates, their dimensions, and their scale and nodata."""
