"""Wavelengths and spectral responses, from tags, tables and known sensors."""
