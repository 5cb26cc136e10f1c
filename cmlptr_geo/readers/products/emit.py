"""EMIT Level 2A: a swath, placed on its map grid by the lookup table (GLT) in the file."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo.core.arrays.times import time_in_tags
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.hdf5 import (
    Hdf5Source,
    as_text,
    member,
    open_hdf5,
    optional_values,
    source_of,
    text_of,
    values_of,
)
from cmlptr_geo.readers.lazy import BandIndices
from cmlptr_geo.readers.masks.codes import chosen_layers, in_classes
from cmlptr_geo.readers.product import Image, Mask, Product, listed_bands, uses_masks, warn_unmasked
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.settings import ReadSettings

MASK = r"EMIT_L2A_MASK_.*\.nc"
_FILL = -9999
_BAD_BAND_VALUE = -0.01
# Layers are found by name: their order varies, and two of them are amounts, not flags.
_FLAGS = r"(dilated |spectf-)?cloud flag|cirrus flag|spacecraft flag"


@dataclass(frozen=True)
class LookupSource:
    """Each map cell takes the swath pixel that the table names, from 1; 0 means none."""

    file: File
    shape: tuple[int, int, int]
    swath: Hdf5Source
    table: tuple[Hdf5Source, Hdf5Source]

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        y, x = (np.nan_to_num(axis.read(rows, cols)[0]).astype(int) - 1 for axis in self.table)
        values = np.full(
            (self.shape[0] if bands is None else len(bands), *y.shape), _FILL, np.float32
        )
        seen = (y >= 0) & (x >= 0)
        if seen.any():
            y, x = y[seen], x[seen]
            if y.max() >= self.swath.shape[1] or x.max() >= self.swath.shape[2]:
                raise CmlptrError(
                    f"the lookup table of {self.file} points outside its swath; download it again"
                )
            block = self.swath.read(slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1), bands)
            values[:, seen] = block[:, y - y.min(), x - x.min()]
        return values


def recognises(root: Any) -> bool:
    return "sensor_band_parameters" in root and "location" in root


def open_scene(file: File, root: Any, settings: ReadSettings) -> Product:
    if "reflectance" not in root:
        held = "masks" if "mask" in root else "no reflectance"
        raise CmlptrError(f"{file} is an EMIT file with {held}; give the EMIT_L2A_RFL file")
    source, transform, crs = _placed(file, root, "reflectance")
    group = root["sensor_band_parameters"]
    listed = (optional_values(file, group, k) for k in ("wavelengths", "fwhm", "good_wavelengths"))
    bands = listed_bands(file, source.shape[0], settings, *listed)
    if "good_wavelengths" not in group:
        middle = source.swath.shape[1] // 2
        line = source.swath.read(slice(middle, middle + 1), slice(0, 2048))[:, 0]
        marked = np.isclose(line, _BAD_BAND_VALUE, rtol=0, atol=1e-6)
        bad = marked.any(axis=1) & (marked | (line == _FILL)).all(axis=1)
        bands = replace(bands, good=~bad)
    image = Image(source, transform, crs, bands, np.where(bands.good, 1, np.nan), nodata=_FILL)
    # A mask may be of another version than its cube: only the time stamp is shared.
    stamp = re.search(r"\d{8}T\d{6}", file.name)
    same = re.escape(re.sub("(?i)_RFL_", "_MASK_", file.name))
    fitting = matching(file.siblings(), rf"EMIT_L2A_MASK_\d+_{stamp[0]}.*\.nc" if stamp else same)
    found = [mask for mask in fitting if mask.name != file.name]
    if not found:
        warn_unmasked("EMIT_L2A_MASK", f"missing beside {file}", settings)
    masks = tuple(open_mask(mask) for mask in found[-1:] if uses_masks(settings))
    return Product("EMIT L2A", (image,), masks, time=time_in_tags(root.attrs))


def open_mask(file: File, settings: ReadSettings | None = None) -> Mask:
    """The flags of cloud, or the layer that the user's settings choose."""
    with open_hdf5(file) as root:
        names = [as_text(n) for n in values_of(file, root, "sensor_band_parameters/mask_bands")]
        layers = [i for i, name in enumerate(names) if re.fullmatch(_FLAGS, name.lower())]
        if settings and settings.mask_layer is not None:
            layers = chosen_layers(file, names, settings)
        if not layers or member(file, root, "mask").shape[-1] != len(names):
            raise CmlptrError(f"{file} names no cloud flag among its layers; download it again")
        description = ", ".join(names[layer].lower() for layer in layers)
        return Mask(description, *_placed(file, root, "mask", layers), partial(in_classes, (1,)))


def _placed(
    file: File, root: Any, name: str, layers: list[int] | None = None
) -> tuple[LookupSource, Affine, CRS]:
    swath = source_of(file, root, name, "yxb", layers)
    rows, cols = (source_of(file, root, f"location/glt_{axis}", "yx") for axis in "yx")
    numbers = values_of(file, root.attrs, "geotransform")
    if rows.shape != cols.shape or len(numbers) != 6:
        raise CmlptrError(f"{file} has a damaged lookup table or geotransform; download it again")
    crs = CRS.from_wkt(text_of(file, root.attrs, "spatial_ref"))
    source = LookupSource(file, (swath.shape[0], *rows.shape[1:]), swath, (rows, cols))
    return source, Affine.from_gdal(*numbers.astype(float).tolist()), crs
