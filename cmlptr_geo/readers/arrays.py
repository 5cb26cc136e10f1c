"""Bands that are already in xarray: several DataArrays, or a Dataset with a variable a band."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from cmlptr_geo.arrays.decoding import Decoding
from cmlptr_geo.arrays.labelled import bands_of, label
from cmlptr_geo.arrays.layout import in_standard_order, transform_of
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.readers.masks import coded_layer
from cmlptr_geo.readers.placement import (
    Part,
    finest,
    nearest,
    same_grid,
    whole,
    with_own_grids,
)
from cmlptr_geo.readers.product import join_bands, make_bands
from cmlptr_geo.readers.sensors import nominal_bands

_SPATIAL_DIMS = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("northing", "easting"))
_NOT_SPECTRAL = r"aot|wvp|tci\w*|visual|cld|snw|qa\w*|\w*_qa|msk_\w+|lwir\w*|st_\w+|\w*mask"


def stack(bands: xr.Dataset | Sequence[xr.DataArray]) -> xr.DataArray:
    """One labelled array from bands of any resolutions, with their nodata and scales applied."""
    is_dataset = isinstance(bands, xr.Dataset)
    given = spatial_variables(bands) if isinstance(bands, xr.Dataset) else bands
    coded = [(image, coded_layer(str(image.name))) for image in map(as_image, given)]
    arrays = [image for image, layer in coded if layer is None]
    arrays = spectral_variables(arrays) if is_dataset else arrays
    if not arrays:
        raise CmlptrError("there are no bands to stack; give arrays with y and x dimensions")
    parts = [part_of(array) for array in arrays]
    base = finest(parts)
    pairs = list(zip(arrays, parts, strict=True))
    values = da.concatenate([_on_grid(_scaled(array), part, base) for array, part in pairs])
    for array, layer in coded:
        if layer:
            finest([base, part_of(array)])
            codes = _on_grid(_lazy(array).astype("float32"), part_of(array), base)
            left_out = codes.map_blocks(layer[1], drop_axis=0, dtype=bool)
            values = da.where(left_out, np.float32("nan"), values)
    names = parts[0].name + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
    described = join_bands(variable_bands(arrays))
    result = label(values.rechunk({0: -1}), described, base.transform, base.crs, {"source": names})
    own = [single for array, part in pairs for single in _own_grids(array, part)]
    result = with_own_grids(result, own, base)
    files = (file for array in arrays for file in input_files(array))
    result.encoding["input_files"] = tuple(dict.fromkeys(files))
    return result


def input_files(array: xr.DataArray) -> tuple[Path, ...]:
    """The local files that an array is known to come from."""
    if "input_files" in array.encoding:
        return tuple(array.encoding["input_files"])
    source = array.encoding.get("source")  # set by xarray's and rioxarray's own readers
    return (Path(source).absolute(),) if source and os.path.lexists(source) else ()


def spatial_dims(array: xr.DataArray) -> tuple[str, str] | None:
    folded = {str(dim).lower(): str(dim) for dim in array.dims}
    for y, x in _SPATIAL_DIMS:
        if y in folded and x in folded:
            return folded[y], folded[x]
    marked = {array[dim].attrs.get("axis"): str(dim) for dim in array.dims}
    return (marked["Y"], marked["X"]) if "Y" in marked and "X" in marked else None


def spatial_variables(dataset: xr.Dataset) -> list[xr.DataArray]:
    """The variables that are maps, with those that hold a fact for each band as coordinates."""
    small = [name for name, item in dataset.data_vars.items() if item.ndim <= 1]
    return [item for item in dataset.set_coords(small).data_vars.values() if spatial_dims(item)]


def spectral_variables(images: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """The cubes among a Dataset's images or, failing those, every map that is no quality layer."""
    images = [
        image
        for image in images
        if not coded_layer(str(image.name))
        and not re.fullmatch(_NOT_SPECTRAL, str(image.name), re.IGNORECASE)
    ]
    cubes = [image for image in images if image.sizes["band"] > 1]
    with_wavelengths = [cube for cube in cubes if np.isfinite(bands_of(cube).wavelength).any()]
    found = with_wavelengths or cubes or images
    return [image for image in found if "uncertainty" not in str(image.name)] or found


def as_image(array: xr.DataArray) -> xr.DataArray:
    return in_standard_order(array, _name(array))


def part_of(image: xr.DataArray) -> Part:
    name = _name(image)
    return Part(name, image.shape, transform_of(image, name), image.rio.crs or None)


def decoding_of(image: xr.DataArray) -> Decoding:
    every_band = np.ones(image.sizes["band"], bool)
    return Decoding.of(image, every_band, _name(image))


def variable_bands(images: Sequence[xr.DataArray]) -> list[Bands]:
    """The bands of each image. Single bands may be known by their attributes or their names."""
    centres = [i.attrs.get("wavelength", i.attrs.get("center_wavelength")) for i in images]
    if len(images) > 1 and len(set(map(str, centres))) == 1:
        centres = [None] * len(images)  # rioxarray leaves a file's first tags on all its bands
    found = []
    for image, centre in zip(images, centres, strict=True):
        bands = bands_of(image)
        if len(bands) == 1 and "band_name" not in image.coords:
            if centre is not None and np.isnan(bands.wavelength[0]):
                width = image.attrs.get("fwhm", image.attrs.get("full_width_half_max"))
                units = image.attrs.get("wavelength_units")
                bands = make_bands(1, wavelength=centre, fwhm=width, units=units)
            if image.name is not None:
                bands = replace(bands, names=(str(image.name),))
        found.append(bands)
    if all(len(bands) == 1 and np.isnan(bands.wavelength[0]) for bands in found):
        names = [bands.names[0] for bands in found]
        padded = all(re.fullmatch(r"B\d[\dA]", name) for name in names)  # Landsat's are not
        if nominal := nominal_bands(names, numbered=padded):
            return [nominal.take([i]) for i in range(len(found))]
    return found


def _name(array: xr.DataArray) -> str:
    return str(array.attrs.get("source") or array.name or "an array")


def _lazy(image: xr.DataArray) -> da.Array:
    values = image.data if image.chunks else image.variable.chunk({"y": 1024, "x": 1024}).data
    return values.rechunk({0: -1})


def _scaled(image: xr.DataArray) -> da.Array:
    return _lazy(image).map_blocks(decoding_of(image), meta=np.empty((0, 0, 0), np.float32))


def _on_grid(values: da.Array, part: Part, base: Part) -> da.Array:
    if same_grid(part, base):
        return values
    rows, cols = nearest(part, base.transform, *whole(base))
    repeated = values[:, rows[rows >= 0]][:, :, cols[cols >= 0]]
    margins = [((index >= 0).argmax(), (index[::-1] >= 0).argmax()) for index in (rows, cols)]
    if not np.any(margins):
        return repeated
    return da.pad(repeated, [(0, 0), *margins], constant_values=np.nan)


def _own_grids(image: xr.DataArray, part: Part) -> list[Part]:
    """The array's grid or, if it already holds bands of mixed resolution, that of each band."""
    if "pixel_width" not in image.coords:
        return [part]
    keys = ("pixel_width", "origin_x", "pixel_height", "origin_y")
    return [
        replace(part, shape=(1, *part.shape[1:]), transform=Affine(a, 0, c, 0, e, f))
        for a, c, e, f in zip(*(np.atleast_1d(image[key]) for key in keys), strict=True)
    ]
