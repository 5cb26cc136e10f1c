"""An output's tags, which GDAL writes into a file that has no pixels yet."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetWriter, MemoryFile

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import Raster

_RED_GREEN_BLUE = (640, 550, 470)
_COLOUR_TOLERANCE = 50
_UNITS = {"wavelength_units": "Nanometers"}


class BandLabel(NamedTuple):
    """What a GIS is told of a band. `imagery` has the tags of GDAL's domain of that name."""

    description: str
    colour: ColorInterp
    tags: dict[str, str]
    imagery: dict[str, str]


def display_bands(bands: Bands) -> list[int]:
    """Positions of the good bands nearest to red, green and blue; none if a colour is missing."""
    centres = np.where(bands.good & np.isfinite(bands.wavelength), bands.wavelength, np.inf)
    distances = np.abs(centres - np.array(_RED_GREEN_BLUE)[:, None])
    nearest = distances.argmin(axis=1).tolist()
    found = len(set(nearest)) == 3 and distances.min(axis=1).max() <= _COLOUR_TOLERANCE
    return nearest if found else []


def skeleton(raster: Raster, storage: Storage, options: Mapping[str, str]) -> bytes:
    """A GeoTIFF with every tag and no block."""
    sparse = {**options, "SPARSE_OK": "YES"}
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), MemoryFile() as file:
        with created(file.name, "GTiff", raster, storage, **sparse) as image:
            _describe(image, raster, storage)
        with ignoring(Warning), file.open() as image:
            if raster.crs and not image.crs:  # GDAL says nothing, and would use a sidecar
                raise CmlptrError(
                    f"GeoTIFF cannot hold the coordinate system {raster.crs.to_proj4()}; "
                    "reproject the image, or write to a .zarr store"
                )
        return file.read()


def created(
    path: str | Path, driver: str, raster: Raster, storage: Storage, **options: Any
) -> DatasetWriter:
    """A new dataset on the raster's grid."""
    count, height, width = raster.data.shape
    profile = {"width": width, "height": height, "count": count, "dtype": storage.dtype}
    profile |= {"nodata": storage.nodata, "crs": raster.crs, "transform": raster.transform}
    with ignoring(NotGeoreferencedWarning):
        return rasterio.open(path, "w", driver, **profile | options)


def _describe(image: DatasetWriter, raster: Raster, storage: Storage) -> None:
    labels = band_labels(raster.bands)
    image.update_tags(**dataset_tags(raster))
    image.scales, image.offsets = [storage.scale] * image.count, [0.0] * image.count
    if any(label.colour for label in labels):
        image.colorinterp = [label.colour for label in labels]
    for number, label in enumerate(labels, 1):
        image.set_band_description(number, label.description)
        image.update_tags(number, **label.tags)
        if label.imagery:
            image.update_tags(number, ns="IMAGERY", **label.imagery)


def dataset_tags(raster: Raster) -> dict[str, str]:
    return raster.tags | (_UNITS if np.isfinite(raster.bands.wavelength).any() else {})


def band_labels(bands: Bands) -> list[BandLabel]:
    rgb = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
    colours = dict(zip(display_bands(bands), rgb, strict=False))
    labels = []
    for band, name in enumerate(bands.names):
        tags, imagery = {"bbl": str(int(bands.good[band]))}, {}
        for tag, imagery_tag, value in (
            ("wavelength", "CENTRAL_WAVELENGTH_UM", bands.wavelength[band]),
            ("fwhm", "FWHM_UM", bands.fwhm[band]),
        ):
            if np.isfinite(value):
                tags |= {tag: f"{value:.10g}", **_UNITS}
                imagery[imagery_tag] = f"{value / 1000:.10g}"
        description = _description(name, bands.wavelength[band])
        labels.append(
            BandLabel(description, colours.get(band, ColorInterp.undefined), tags, imagery)
        )
    return labels


def _description(name: str, wavelength: float) -> str:
    """A GIS lists bands by this alone, so a name that only counts them gets the wavelength too."""
    merely_counts = re.fullmatch(r"band \d+( \(\w+\))?", name)
    return f"{name}, {wavelength:.1f} nm" if merely_counts and np.isfinite(wavelength) else name
