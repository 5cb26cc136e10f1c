"""Images that are already in xarray: DataArrays, and Datasets with a variable a band."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cmlptr_geo.core.arrays.decoding import Decoding, with_colours
from cmlptr_geo.core.arrays.fill import is_clipping_level
from cmlptr_geo.core.arrays.labelled import bands_of, label, relabelled, without_credentials
from cmlptr_geo.core.arrays.layout import crs_of, in_standard_order, transform_of
from cmlptr_geo.core.arrays.times import as_datetime64, time_of
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import nominal_bands
from cmlptr_geo.readers.bands.tags import wavelengths_in_names
from cmlptr_geo.readers.masks.codes import coded_layer, flags
from cmlptr_geo.readers.product import Mask, join_bands, make_bands
from cmlptr_geo.readers.stacking.layers import Layers, is_spectral, log_left_out, sort_layers
from cmlptr_geo.readers.stacking.placement import (
    Part,
    finest,
    nearest,
    own_grids,
    same_grid,
    whole,
    with_own_grids,
)
from cmlptr_geo.readers.stacking.times import time_in_tags
from cmlptr_geo.settings import ReadSettings

_SPATIAL_DIMS = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("northing", "easting"))
_NAN = np.float32("nan")
_META = np.empty((0, 0, 0), np.float32)


def stack(images: Sequence[xr.DataArray], name: str) -> list[xr.DataArray]:
    """The layers of one scene's (band, y, x) images as one array, or one for each date in them.

    Masks among them are applied. A lone image of nothing but bands keeps its values as they are.
    """
    first = images[0]
    time = next(filter(None, (time_of(i) or time_in_tags(i.attrs) for i in images)), None)
    if len(images) == 1 and "input_files" in first.encoding:  # sorted when it was opened
        return [first]
    bands = join_bands(variable_bands(images))
    dates = sort_layers(bands, name, ReadSettings())
    if len(images) == 1 and len(dates[0].indices) == len(bands) and not first.encoding.get("masks"):
        lone = relabelled(first, dates[0].bands)
        return [lone.assign_coords(time=as_datetime64(time)) if time else lone]
    return [_assembled(images, replace(date, time=date.time or time), name) for date in dates]


def _assembled(images: Sequence[xr.DataArray], layers: Layers, name: str) -> xr.DataArray:
    places = [(n, band) for n, image in enumerate(images) for band in range(len(image))]
    kept = [places[index] for index in layers.indices]
    runs = [(n, [band for _, band in run]) for n, run in groupby(kept, itemgetter(0))]
    parts = [part_of(image) for image in images]
    base = finest([parts[n] for n, _ in runs])
    values = da.concatenate(
        [_on_grid(_scaled(images[n], chosen), parts[n], base) for n, chosen in runs]
    ).rechunk({0: -1})
    for index, _, rule in layers.masks:
        n, band = places[index]
        finest([base, parts[n]])
        codes = _on_grid(_lazy(images[n])[[band]].astype("float32"), parts[n], base)
        values = da.where(codes.map_blocks(rule, drop_axis=0, dtype=bool), _NAN, values)
    if masks := [mask for image in images for mask in image.encoding.get("masks", ())]:
        values = values.map_blocks(partial(_masked, masks, base), meta=_META)
    attrs = {"source": name}
    result = label(values, layers.bands, base.transform, base.crs, attrs, time=layers.time)
    grids = [own_grids(image, part.transform) for image, part in zip(images, parts, strict=True)]
    result = with_own_grids(result, [grids[n][band] for n, band in kept], base.transform)
    files = (file for image in images for file in input_files(image))
    result.encoding["input_files"] = tuple(dict.fromkeys(files))
    return result


def layers_of(dataset: xr.Dataset, name: str) -> list[xr.DataArray]:
    """The bands and masks among the variables of a Dataset that holds one date."""
    images = [as_image(variable) for variable in spatial_variables(dataset)]
    spectral = {image.name for image in spectral_variables(images)}
    if not spectral:
        raise CmlptrError(f"{name} has no bands; give it variables with y and x dimensions")
    kept = spectral | {image.name for image in images if coded_layer(str(image.name))}
    log_left_out([str(image.name) for image in images if image.name not in kept], name)
    if time := time_in_tags(dataset.attrs):
        images = [image.assign_attrs(datetime=time.isoformat()) for image in images]
    return [image for image in images if image.name in kept]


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
    """The cubes among a Dataset's images or, failing those, every map that may be a band."""
    images = [image for image in images if not coded_layer(str(image.name))]
    labelled = [image for image in images if np.isfinite(bands_of(image).wavelength).any()]
    cubes = [image for image in labelled if len(image) > 1]
    if not cubes:
        images = [image for image in images if is_spectral(str(image.name))]
        cubes = [image for image in images if len(image) > 1]
    cubes = [cube for cube in cubes if is_spectral(str(cube.name), True)] or cubes
    reflectances = [cube for cube in cubes if re.search("(?i)refl|rfl|rho", str(cube.name))]
    return reflectances or cubes or images


def as_image(array: xr.DataArray, name: str = "an array") -> xr.DataArray:
    image = in_standard_order(array, name := name_of(array, name))
    if image.dtype.kind not in "iufb":
        raise CmlptrError(f"{name} holds values of type {image.dtype}; give real numbers")
    return image


def name_of(array: xr.DataArray | xr.Dataset, otherwise: str) -> str:
    source = array.attrs.get("source") or array.encoding.get("source")
    return without_credentials(str(source or otherwise))


def part_of(image: xr.DataArray, name: str = "") -> Part:
    name = name_of(image, name or str(image.name or "an array"))
    return Part(name, image.shape, transform_of(image, name), crs_of(image))


def decoding_of(image: xr.DataArray, good: np.ndarray | None = None, name: str = "") -> Decoding:
    good = np.ones(len(image), bool) if good is None else good
    decoding = Decoding.of(image, good, name or name_of(image, str(image.name or "an array")))
    offset = max(map(abs, decoding.offsets))
    if any(is_clipping_level(image.dtype, len(image), fill, offset) for fill in decoding.fills):
        return replace(decoding, live=decoding.good)
    return decoding


def variable_bands(images: Sequence[xr.DataArray]) -> list[Bands]:
    """The bands of each image. Single bands may be known by their attributes or their names."""
    centres = [i.attrs.get("wavelength", i.attrs.get("center_wavelength")) for i in images]
    if len(images) > 1 and len(set(map(str, centres))) == 1:
        centres = [None] * len(images)  # rioxarray leaves a file's first tags on all its bands
    found = []
    for image, centre in zip(images, centres, strict=True):
        bands = named_bands(image)
        if len(bands) == 1 and centre is not None and np.isnan(bands.wavelength[0]):
            width = image.attrs.get("fwhm", image.attrs.get("full_width_half_max"))
            units = image.attrs.get("wavelength_units")
            tagged = make_bands(1, wavelength=centre, fwhm=width, units=units)
            bands = replace(bands, wavelength=tagged.wavelength, fwhm=tagged.fwhm)
        found.append(bands)
    return found


def named_bands(image: xr.DataArray) -> Bands:
    """What an image's coordinates, names and type say about its bands."""
    bands = bands_of(image)
    if bands.names == ("band 1",) and image.name is not None and "band_name" not in image.coords:
        bands = replace(bands, names=(str(image.name),))
    if np.isnan(bands.wavelength).all():
        bands = replace(bands, wavelength=wavelengths_in_names(bands.names))
    elif "center_wavelength" in image.coords:
        bands = _with_sensor_widths(bands)
    return with_colours(bands, bands.colours, image.dtype)


def _with_sensor_widths(bands: Bands) -> Bands:
    """Catalogues give Sentinel-2's bands far more than their widths."""
    known = np.flatnonzero(np.isfinite(bands.wavelength))
    nominal = nominal_bands([bands.names[i] for i in known])
    if nominal is None or np.abs(nominal.wavelength / bands.wavelength[known] - 1).max() > 0.02:
        return bands
    centres, widths = bands.wavelength.copy(), bands.fwhm.copy()
    centres[known], widths[known] = nominal.wavelength, nominal.fwhm
    return replace(bands, wavelength=centres, fwhm=widths)


def _lazy(image: xr.DataArray) -> da.Array:
    return image.data if image.chunks else image.variable.chunk({"y": 1024, "x": 1024}).data


def _scaled(image: xr.DataArray, chosen: list[int]) -> da.Array:
    """Bands are chosen first, so that the others are not read."""
    decoding = decoding_of(image)
    values = _lazy(image) if len(chosen) == len(image) else _lazy(image)[chosen]
    return values.rechunk({0: -1}).map_blocks(decoding.take(chosen), meta=_META)


def _masked(
    masks: Sequence[Mask], base: Part, values: np.ndarray, block_info: dict[Any, Any]
) -> np.ndarray:
    window = [slice(*span) for span in block_info[0]["array-location"][1:]]
    return np.where(np.any([flags(mask, base, *window) for mask in masks], 0), _NAN, values)


def _on_grid(values: da.Array, part: Part, base: Part) -> da.Array:
    if same_grid(part, base):
        return values
    rows, cols = nearest(part, base.transform, *whole(base))
    repeated = values[:, rows[rows >= 0]][:, :, cols[cols >= 0]]
    margins = [((index >= 0).argmax(), (index[::-1] >= 0).argmax()) for index in (rows, cols)]
    if not np.any(margins):
        return repeated
    return da.pad(repeated, [(0, 0), *margins], constant_values=np.nan)
