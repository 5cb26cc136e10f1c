"""Images in xarray, from a user or from a netCDF file: which variables are maps, and of what."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from cmlptr_geo.core.arrays.decoding import with_colours
from cmlptr_geo.core.arrays.labelled import bands_of, without_credentials
from cmlptr_geo.core.arrays.layout import crs_of, in_standard_order, transform_of
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.sensors import nominal_bands
from cmlptr_geo.readers.bands.tags import wavelengths_in_names
from cmlptr_geo.readers.masks.codes import coded_layer
from cmlptr_geo.readers.product import make_bands
from cmlptr_geo.readers.stacking.layers import is_spectral
from cmlptr_geo.readers.stacking.placement import (
    Part,
)

_SPATIAL_DIMS = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("northing", "easting"))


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
