"""Store any labelled array, tile by tile: as a GeoTIFF, a compact VRT, in Zarr or for ENVI."""

from __future__ import annotations

from pathlib import Path

import xarray as xr

from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.locks import reserved
from cmlptr_geo.writers.commit.target import check_target, replacing
from cmlptr_geo.writers.compact.writer import write_compact
from cmlptr_geo.writers.envi import write_envi
from cmlptr_geo.writers.formats import COMPACT, ENVI, GEOTIFF, ZARR, format_of
from cmlptr_geo.writers.geotiff.options import bytes_needed
from cmlptr_geo.writers.geotiff.writer import write_geotiff
from cmlptr_geo.writers.metadata.stored import stored_tag
from cmlptr_geo.writers.streaming import Progress
from cmlptr_geo.writers.zarr_store import write_zarr

__all__ = [
    "Progress",
    "bytes_needed",
    "check_target",
    "replacing",
    "reserved",
    "stored_tag",
    "write",
    "write_compact",
    "write_envi",
    "write_geotiff",
    "write_zarr",
]

_WRITERS = {GEOTIFF: write_geotiff, ZARR: write_zarr, COMPACT: write_compact, ENVI: write_envi}


def write(
    array: xr.DataArray, path: Path, settings: WriteSettings, progress: Progress | None = None
) -> Path:
    """In the format that the name asks for."""
    return _WRITERS[format_of(path)](array, path, settings, progress)
