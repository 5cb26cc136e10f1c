"""Fuse a coarse hyperspectral scene with a sharp multispectral image of the same place."""

from cmlptr_geo._version import __version__
from cmlptr_geo.errors import CmlptrError, CmlptrWarning

__all__ = ["CmlptrError", "CmlptrWarning", "__version__"]
