"""The tags of a GeoTIFF, which GDAL writes into a file that has no pixels yet."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.io import MemoryFile

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import Raster

_RED_GREEN_BLUE = (640, 550, 470)
_COLOUR_TOLERANCE = 50


def display_bands(bands: Bands) -> list[int]:
    """Positions of the good bands nearest to red, green and blue; none if a colour is missing."""
    centres = np.where(bands.good & np.isfinite(bands.wavelength), bands.wavelength, np.inf)
    distances = np.abs(centres - np.array(_RED_GREEN_BLUE)[:, None])
    nearest = distances.argmin(axis=1).tolist()
    found = len(set(nearest)) == 3 and distances.min(axis=1).max() <= _COLOUR_TOLERANCE
    return nearest if found else []


def skeleton(raster: Raster, storage: Storage, options: Mapping[str, str]) -> bytes:
    """A file with every tag and no block."""
    count, height, width = raster.data.shape
    colours = dict.fromkeys(range(count), ColorInterp.undefined)
    rgb = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
    colours.update(zip(display_bands(raster.bands), rgb, strict=False))
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), MemoryFile() as file:
        with file.open(
            driver="GTiff",
            width=width,
            height=height,
            count=count,
            dtype=storage.dtype,
            nodata=storage.nodata,
            crs=raster.crs,
            transform=raster.transform,
            **{**options, "SPARSE_OK": "YES"},
        ) as image:
            image.update_tags(**raster.tags)
            if np.isfinite(raster.bands.wavelength).any():
                image.update_tags(wavelength_units="Nanometers")
            image.scales, image.offsets = [storage.scale] * count, [0.0] * count
            if ColorInterp.red in colours.values():
                image.colorinterp = list(colours.values())
            for band in range(count):
                _describe(image, raster.bands, band)
        with file.open() as image:
            if raster.crs and not image.crs:  # GDAL says nothing, and would use a sidecar
                raise CmlptrError(
                    f"GeoTIFF cannot hold the coordinate system {raster.crs.to_proj4()}; "
                    "reproject the image, or write to a .zarr store"
                )
        return file.read()


def _describe(image: rasterio.io.DatasetWriter, bands: Bands, band: int) -> None:
    number = band + 1
    image.set_band_description(number, _description(bands.names[band], bands.wavelength[band]))
    image.update_tags(number, bbl=int(bands.good[band]))
    for tag, imagery_tag, value in (
        ("wavelength", "CENTRAL_WAVELENGTH_UM", bands.wavelength[band]),
        ("fwhm", "FWHM_UM", bands.fwhm[band]),
    ):
        if np.isfinite(value):
            image.update_tags(number, **{tag: f"{value:.10g}"}, wavelength_units="Nanometers")
            image.update_tags(number, ns="IMAGERY", **{imagery_tag: f"{value / 1000:.10g}"})


def _description(name: str, wavelength: float) -> str:
    """A GIS lists bands by this alone, so a name that only counts them gets the wavelength too."""
    merely_counts = re.fullmatch(r"band \d+( \(\w+\))?", name)
    return f"{name}, {wavelength:.1f} nm" if merely_counts and np.isfinite(wavelength) else name
