"""Fuse a coarse hyperspectral scene with a sharp multispectral image of the same place.

    import cmlptr_geo as cg

    fused = cg.fuse(cg.open_raster("enmap.tif"), cg.open_raster("sentinel2.tif"))
    fused.cmlptr.to_geotiff("fused.tif")

The names listed in `__all__`, the `.cmlptr` accessor and the `cmlptr` command are public. The
modules behind them are not.
"""

from cmlptr_geo import accessor as _accessor  # noqa: F401  (registers .cmlptr)
from cmlptr_geo._version import __version__
from cmlptr_geo.api import fuse, self_check, uncertainty
from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.method.solver.arrays import solve
from cmlptr_geo.quality.self_check import SelfCheck
from cmlptr_geo.readers import open_raster

__all__ = [
    "CmlptrError",
    "CmlptrWarning",
    "SelfCheck",
    "__version__",
    "fuse",
    "open_raster",
    "self_check",
    "solve",
    "uncertainty",
]


def __dir__() -> list[str]:
    """Keeps the private modules out of tab completion."""
    return __all__
