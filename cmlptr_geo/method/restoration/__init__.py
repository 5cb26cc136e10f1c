"""Removes the spectrometer's flaws from the cube, so that one operator D describes all bands."""
