"""Tanager's orthorectified HDF5 products."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.hdf5 import member, optional_values, source_of, text_of, values_of
from cmlptr_geo.readers.masks.codes import in_classes
from cmlptr_geo.readers.product import (
    Image,
    Mask,
    Product,
    listed_bands,
    swath_error,
    warn_unmasked,
)
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

_GRID = "HDFEOS/GRIDS/HYP"
# The masks hold 255 outside the scene.
_MASKS = {"nodata_pixels": (1, 255), "beta_cloud_mask": (1,), "beta_cirrus_mask": (1,)}


def recognises(root: Any) -> bool:
    return _GRID in root or "HDFEOS/SWATHS/HYP" in root


def open_scene(file: File, root: Any, settings: ReadSettings) -> Product:
    if _GRID not in root:
        raise swath_error(file, "a Tanager Basic product", "Ortho surface reflectance")
    fields = member(file, root, f"{_GRID}/Data Fields")
    name = "toa_radiance" if "toa_radiance" in fields else "surface_reflectance"
    source = source_of(file, fields, name, "byx")
    attrs = fields[name].attrs
    listed = (optional_values(file, attrs, k) for k in ("wavelengths", "fwhm", "good_wavelengths"))
    bands = listed_bands(file, source.shape[0], settings, *listed)
    transform = _transform(file, root, source.shape)
    crs = CRS.from_epsg(int(values_of(file, root[_GRID].attrs, "epsg_code")[0]))
    fill = optional_values(file, attrs, "_FillValue")
    scale = np.where(bands.good, 1, np.nan)  # flagged bands hold finite rubbish
    image = Image(source, transform, crs, bands, scale, nodata=-9999 if fill is None else fill[0])
    masks = tuple(
        Mask(key, source_of(file, fields, key, "yx"), transform, crs, partial(in_classes, classes))
        for key, classes in _MASKS.items()
        if key in fields
    )
    if "beta_cloud_mask" not in fields:
        warn_unmasked("beta_cloud_mask", f"missing from {file}", settings)
    return Product(f"Tanager {name.replace('_', ' ')}", (image,), masks)


def _transform(file: File, root: Any, shape: tuple[int, int, int]) -> Affine:
    """The corners in the structural metadata are outer edges."""
    text = text_of(file, root, "HDFEOS INFORMATION/StructMetadata.0")
    corners: list[float] = []
    for key in ("UpperLeftPointMtrs", "LowerRightMtrs"):
        if found := re.search(rf"{key}\s*=\s*\(([^,()]+),([^,()]+)\)", text):
            corners += map(float, found.groups())
    if len(corners) != 4 or corners[0] == corners[2] or corners[1] == corners[3]:
        raise CmlptrError(f"{file} has no corners in its StructMetadata.0; get the original file")
    left, top, right, bottom = corners
    return Affine((right - left) / shape[2], 0, left, 0, (bottom - top) / shape[1], top)
