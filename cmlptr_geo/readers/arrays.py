"""Bands that are already in xarray: several DataArrays, or a Dataset with a variable a band."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from cmlptr_geo.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.labelled import bands_of, label
from cmlptr_geo.readers.masks import coded_layer
from cmlptr_geo.readers.placement import (
    Part,
    finest,
    is_rotated,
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
    if isinstance(bands, xr.Dataset):
        arrays = [as_image(array) for array in spatial_variables(bands)]
    else:
        arrays = [as_image(array) for array in bands]
    coded = [(array, coded_layer(str(array.name))) for array in arrays]
    if isinstance(bands, xr.Dataset):
        arrays = spectral_variables(arrays)
    else:
        arrays = [array for array, layer in coded if layer is None]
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
            left_out = codes.rechunk({0: -1}).map_blocks(layer[1], drop_axis=0, dtype=bool)
            values = da.where(left_out, np.float32("nan"), values)
    names = ", ".join(dict.fromkeys(part.name for part in parts))
    described = join_bands(variable_bands(arrays))
    result = label(values.rechunk({0: -1}), described, base.transform, base.crs, {"source": names})
    own = [single for array, part in pairs for single in _own_grids(array, part)]
    result = with_own_grids(result, own, base)
    files = (file for array in arrays for file in array.encoding.get("input_files", ()))
    result.encoding["input_files"] = tuple(dict.fromkeys(files))
    return result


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
    """The array with dimensions (band, y, x), whatever they were called."""
    name = array.attrs.get("source") or array.name or "an array"
    dims = spatial_dims(array)
    if dims is None:
        raise CmlptrError(f"{name} has the dimensions {array.dims}; name the spatial ones y and x")
    others = [dim for dim in array.dims if dim not in dims]
    long = [dim for dim in others if array.sizes[dim] > 1]
    if len(long) > 1 or "time" in long:
        extra = "time" if "time" in long else long[0]
        raise CmlptrError(
            f"{name} has {array.sizes[extra]} steps along {extra!r}; choose one, as with"
            f" .isel({extra}=0)"
        )
    spectral = long or [dim for dim in others if dim != "time"][:1]
    array = array.squeeze([dim for dim in others if dim not in spectral], drop=True)
    array = array.rename({old: new for old, new in zip(dims, "yx", strict=True) if old != new})
    if not spectral:
        array = array.drop_vars("band", errors="ignore").expand_dims("band")
    elif spectral[0] != "band":
        array = array.drop_vars("band", errors="ignore").swap_dims({spectral[0]: "band"})
    return array.transpose("band", "y", "x")


def part_of(image: xr.DataArray) -> Part:
    """The grid of a (band, y, x) array. Coordinates outrank a transform that slicing left stale."""
    name = str(image.attrs.get("source") or image.name or "an array")
    plain = image.drop_vars(["x", "y"], errors="ignore")
    stored = plain.rio._cached_transform() or Affine.identity()
    axes = []
    for dim, index, step in (("x", "column", stored.a), ("y", "row", stored.e)):
        key = index if is_rotated(stored) else dim
        if key not in image.coords:
            axes.append(None)
            continue
        centres = np.asarray(image[key], float)
        if len(centres) > 1:
            step = (centres[-1] - centres[0]) / (len(centres) - 1)
        elif key == index:
            step = 1
        rounding = np.spacing(
            np.abs(image[key].values).max().astype(np.result_type(image[key], "f4"))
        )
        if not step or np.abs(np.diff(centres) - step).max(initial=0) > 0.01 * abs(step) + rounding:
            raise CmlptrError(f"{name} has unevenly spaced {dim} coordinates; put it on a grid")
        axes.append((step, centres[0] - step / 2))
    transform = stored
    if axes[0] and axes[1]:
        (width, left), (height, top) = axes
        transform = Affine(width, 0, left, 0, height, top)
        if is_rotated(stored):
            transform = stored @ Affine.translation(0.5, 0.5) @ transform
    crs = image.rio.crs or None
    return Part(name, image.shape, transform, crs)


def variable_bands(images: Sequence[xr.DataArray]) -> list[Bands]:
    """The bands of each image. Single bands may be known by their attributes or their names."""
    found = []
    for image in images:
        bands = bands_of(image)
        if len(bands) == 1 and "band_name" not in image.coords:
            centre = image.attrs.get("wavelength", image.attrs.get("center_wavelength"))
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


def declared_scaling(image: xr.DataArray) -> tuple[Any, Any, Any]:
    """Scale, offset and nodata that the attributes declare, and that have not been applied."""
    attrs = image.attrs
    declared = (attrs[key] for key in ("_FillValue", "nodata", "missing_value") if key in attrs)
    scale, offset = attrs.get("scale_factor", 1.0), attrs.get("add_offset", 0.0)
    if image.dtype.kind in "iu" and len(attrs.get("scales", ())) == image.sizes["band"]:
        scale, offset = np.array(attrs["scales"]), np.array(attrs.get("offsets", 0.0))
    return scale, offset, next(declared, None)


def _lazy(image: xr.DataArray) -> da.Array:
    return image.data if image.chunks else image.variable.chunk({"y": 1024, "x": 1024}).data


def _scaled(image: xr.DataArray) -> da.Array:
    scale, offset, nodata = declared_scaling(image)
    stored = _lazy(image)
    values = stored.astype("float32")
    if np.any(scale != 1) or np.any(offset):
        scale, offset = (np.asarray(v, "float32").reshape(-1, 1, 1) for v in (scale, offset))
        values = values * scale + offset
    if nodata is None or np.isnan(nodata):
        return values
    return da.where(stored == nodata, np.float32("nan"), values)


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
