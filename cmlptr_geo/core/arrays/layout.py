"""Which dimension of a user's DataArray is which, and where its pixels lie."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from rioxarray.exceptions import MissingSpatialDimensionError

from cmlptr_geo.core.arrays.times import time_dim
from cmlptr_geo.errors import CmlptrError

_NAMES = {
    "y": ("y", "lat", "latitude", "northing", "row", "rows", "line", "lines"),
    "x": (
        "x",
        "lon",
        "longitude",
        "easting",
        "col",
        "cols",
        "column",
        "columns",
        "sample",
        "samples",
    ),
    "band": ("band", "bands", "wavelength", "wavelengths", "wl", "channel", "variable"),
}
_CF_NAMES = {
    "y": ("y", "latitude", "projection_y_coordinate"),
    "x": ("x", "longitude", "projection_x_coordinate"),
    "band": ("radiation_wavelength",),
}
# Coordinates may stray this far, in pixels, from an even spacing, beyond their own rounding.
_EVEN = 0.02


def in_standard_order(array: xr.DataArray, name: str) -> xr.DataArray:
    """The same array with dimensions (band, y, x)."""
    roles = _roles(array, name)
    if str(roles["x"]).casefold() in ("lon", "longitude") and not array.rio.crs:
        array = array.rio.write_crs(4326)
    array = array.squeeze([dim for dim in array.dims if dim not in roles.values()])
    for role, dim in roles.items():
        if dim != role:
            labels = array[dim].variable if dim in array.coords else None
            array = array.drop_vars([dim, role], errors="ignore").rename({dim: role})
            if labels is not None:
                kept = "wavelength" if role == "band" and _holds_wavelengths(labels) else role
                array = array.assign_coords({kept: (role, labels.values, labels.attrs)})
    if "band" not in array.dims:
        array = array.expand_dims("band")
    if 0 in array.shape:
        raise CmlptrError(
            f"{name} is empty: its sizes are {dict(array.sizes)}; check the selection"
        )
    return array.transpose("band", "y", "x")


def _holds_wavelengths(labels: xr.Variable) -> bool:
    word = str(labels.dims[0]).casefold()
    return word in ("wavelength", "wavelengths", "wl") or (
        labels.attrs.get("standard_name") in _CF_NAMES["band"]
    )


def _roles(array: xr.DataArray, name: str) -> dict[str, Hashable]:
    """Dimensions are known by name or by CF attribute; the rest are taken in the usual order."""
    roles: dict[str, Hashable] = {}
    with suppress(MissingSpatialDimensionError):
        roles.update(y=array.rio.y_dim, x=array.rio.x_dim)  # as .rio.set_spatial_dims chose
    dates = time_dim(array)
    for dim in (dim for dim in array.dims if dim not in (*roles.values(), dates)):
        attrs = array[dim].attrs
        marks = {str(attrs.get(key)).casefold() for key in ("axis", "standard_name")}
        for role, names in _NAMES.items():
            if str(dim).casefold() in names or marks & set(_CF_NAMES[role]):
                roles.setdefault(role, dim)
    if "band" not in roles and "wavelength" in array.coords and array["wavelength"].ndim == 1:
        roles["band"] = array["wavelength"].dims[0]
    rest = [dim for dim in array.dims if dim not in roles.values() and array.sizes[dim] != 1]
    free = [dim for dim in rest if dim != dates]
    for role in ("x", "y", "band"):
        if role not in roles and free:
            roles[role] = free.pop()
            rest.remove(roles[role])
    if rest:
        raise CmlptrError(
            f"{name} has {array.sizes[rest[0]]} steps along {rest[0]!r}, beside its bands, rows "
            f"and columns; choose one, as with .isel({rest[0]}=0)"
        )
    if "x" not in roles or "y" not in roles:
        raise CmlptrError(f"{name} has dimensions {array.dims}; an image needs y and x")
    return roles


def transform_of(array: xr.DataArray, name: str) -> Affine:
    """Where a (band, y, x) array lies. Coordinates count for more than the stored transform,
    which slicing leaves stale. With neither, it is the identity."""
    stored = _stored_transform(array)
    if all(key in array.coords and array[key].ndim == 2 for key in ("xc", "yc")):
        return _from_centres(array, name)
    if stored is not None and (stored.b or stored.d):
        if "row" not in array.coords or "column" not in array.coords:
            return stored
        origin = array["row"].attrs.get("transform")
        return (stored if origin is None else Affine(*origin)) @ _from_axes(
            array["column"] + 0.5, array["row"] + 0.5, Affine.identity(), name
        )
    if "x" in array.coords and "y" in array.coords and not _merely_counts(array):
        found = _from_axes(array["x"], array["y"], stored, name)
        return found @ Affine.translation(0.5, 0.5) if _labels_corners(array, found) else found
    return Affine.identity() if stored is None else stored


def crs_of(array: xr.DataArray) -> CRS | None:
    """As rioxarray reads it, or from stackstac's coordinate."""
    if crs := array.rio.crs:
        return crs
    if "epsg" in array.coords and array["epsg"].size == 1:
        return CRS.from_epsg(int(array["epsg"].item()))
    return None


def _labels_corners(array: xr.DataArray, centred: Affine) -> bool:
    """Whether the coordinates are those of pixels' corners, as stackstac's are by default.

    They then lie on the edges of its transform's pixels. A reduction drops that attribute, but
    stackstac snaps those edges to multiples of the pixel size.
    """
    given = getattr(array.attrs.get("spec"), "transform", array.attrs.get("transform"))
    if given is not None:
        edges = Affine(*tuple(given)[:6])
    elif "epsg" in array.coords:
        edges = Affine.scale(centred.a, centred.e)
    else:
        return False
    if edges.is_degenerate:
        return False
    t = ~edges @ centred
    return np.allclose((t.a, t.e, t.c % 1, t.f % 1), (1, 1, 0.5, 0.5), rtol=0, atol=1e-3)


def _stored_transform(array: xr.DataArray) -> Affine | None:
    mapping = array.coords.get(array.rio.grid_mapping)
    if mapping is not None and "GeoTransform" in mapping.attrs:
        text = mapping.attrs["GeoTransform"]
        stored = Affine.from_gdal(*map(float, text.split() if isinstance(text, str) else text))
    elif "transform" in array.attrs:
        stored = Affine(*tuple(array.attrs["transform"])[:6])
    else:
        return None
    return None if stored.is_identity or stored.is_degenerate else stored


def _merely_counts(array: xr.DataArray) -> bool:
    return all(np.array_equal(array[dim], np.arange(array.sizes[dim])) for dim in "yx")


def _from_axes(x: xr.DataArray, y: xr.DataArray, stored: Affine | None, name: str) -> Affine:
    left, width = _spacing(x, None if stored is None else (stored.c, stored.a), name)
    top, height = _spacing(y, None if stored is None else (stored.f, stored.e), name)
    return Affine(width, 0, left, 0, height, top)


def _spacing(
    coordinate: xr.DataArray, stored: tuple[float, float] | None, name: str
) -> tuple[float, float]:
    """The first edge and the step of evenly spaced centres."""
    centres = coordinate.values.astype(float)
    count = np.arange(centres.size)
    rounding = np.spacing(np.abs(coordinate.values).max()) if coordinate.dtype.kind == "f" else 0
    if centres.size == 1 and stored is None:
        raise CmlptrError(f"{name} is one pixel across and has no geotransform to give its size")
    step = (centres[-1] - centres[0]) / count[-1] if centres.size > 1 else (stored or (0, 0))[1]
    straying = np.abs(centres - centres[0] - step * count).max()
    if not (step and straying <= _EVEN * abs(step) + rounding):
        raise CmlptrError(
            f"{name} is not evenly spaced along {coordinate.dims[0]}; slice it with a constant "
            "step, or resample it to a regular grid"
        )
    first = centres[0]
    if stored is not None:
        # The stored numbers are the exact ones, where the coordinates still lie on their grid.
        edge, size = stored
        exact = edge + size * (round((first - edge) / size - 0.5) + 0.5), size * round(step / size)
        if np.abs(centres - exact[0] - exact[1] * count).max() <= 1e-4 * abs(step) + rounding:
            first, step = exact
    return float(first - step / 2), float(step)


def _from_centres(array: xr.DataArray, name: str) -> Affine:
    """The transform behind the two-dimensional coordinates that rioxarray gives a rotated grid."""
    if 1 in array.shape[1:]:
        raise CmlptrError(f"{name} is rotated and one pixel across; select at least two")
    rows, cols = (np.array([0, size // 2, size - 1]) for size in array.shape[1:])
    x, y = (array[key].isel(y=rows, x=cols).transpose("y", "x").values for key in ("xc", "yc"))
    a, d = ((v[0, -1] - v[0, 0]) / cols[-1] for v in (x, y))
    b, e = ((v[-1, 0] - v[0, 0]) / rows[-1] for v in (x, y))
    centred = Affine(a, b, x[0, 0], d, e, y[0, 0])
    if centred.is_degenerate or not np.allclose(
        ~centred @ (x, y), np.meshgrid(cols, rows), rtol=0, atol=_EVEN
    ):
        raise CmlptrError(f"{name}: xc and yc are no regular grid; resample it to one")
    return centred @ Affine.translation(-0.5, -0.5)
