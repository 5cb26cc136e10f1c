"""Store any labelled array, tile by tile: as a GeoTIFF, a compact VRT, in Zarr or for ENVI."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from cmlptr_geo.core.open_files import close_idle
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.commit.locks import reserved
from cmlptr_geo.writers.commit.target import check_target, local_path, replacing
from cmlptr_geo.writers.compact.writer import write_compact
from cmlptr_geo.writers.envi import write_envi
from cmlptr_geo.writers.formats import COMPACT, ENVI, GEOTIFF, ZARR, Format, check_format, format_of
from cmlptr_geo.writers.geotiff.options import bytes_needed
from cmlptr_geo.writers.geotiff.writer import write_geotiff
from cmlptr_geo.writers.metadata.stored import stored_tag
from cmlptr_geo.writers.raster import as_raster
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
]

_WRITERS = {GEOTIFF: write_geotiff, ZARR: write_zarr, COMPACT: write_compact, ENVI: write_envi}


def write(
    array: xr.DataArray,
    path: str | Path,
    settings: WriteSettings,
    progress: Progress | None = None,
    *,
    kind: Format | None = None,
    scheduler: Any = None,
    peak: float | None = None,
) -> Path:
    """Compute `array` into the format `kind`, or else the one that the name asks for.

    `scheduler` is as in `dask.compute`. A `peak` near the largest magnitude spares int16 a pass
    over the data.
    """
    raster, path = as_raster(array, settings.bands), local_path(path)
    raster = replace(raster, scheduler=scheduler, peak=peak or raster.peak)
    kind = kind or format_of(path)
    check_format(path, settings, kind)
    close_idle()  # Windows replaces no open file, and the old output may have been read just now.
    check_target(path, settings, raster.inputs, kind)
    try:
        _WRITERS[kind](raster, path, settings, progress)
    finally:
        close_idle()
    return path
