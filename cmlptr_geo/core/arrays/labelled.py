"""The labelled DataArray that readers and fusion return: how it is built, and read back."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from xarray.indexes import PandasIndex

from cmlptr_geo.core.arrays.times import as_datetime64
from cmlptr_geo.core.bands import COLOURS, Bands, Curve
from cmlptr_geo.errors import CmlptrError

_WAVELENGTH_NAMES = ("wavelength", "wavelengths", "center_wavelength", "radiation_wavelength")
_GOOD_NAMES = ("good", "good_wavelengths", "bbl")
_NANOMETRES_PER_UNIT = {
    r"nm|nanomet(er|re)s?": 1.0,
    r"[uμ]m|micromet(er|re)s?|microns?": 1e3,
    r"mm|millimet(er|re)s?": 1e6,
    r"m|met(er|re)s?": 1e9,
    r"å|angstroms?": 0.1,
}


class _UnsortedIndex(PandasIndex):
    """Selects by wavelength where detectors overlap; pandas wants sorted labels for that."""

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        (wanted,) = labels.values()
        if method is None and not isinstance(wanted, slice):
            return super().sel(labels)
        values = self.index.to_numpy()
        distinct, first = np.unique(values, return_index=True)
        known = np.isfinite(distinct)
        found = PandasIndex(distinct[known], self.dim).sel(labels, method, tolerance)
        position = found.dim_indexers[self.dim]
        if isinstance(position, slice):
            position = np.flatnonzero(np.isin(values, distinct[known][position]))
        elif isinstance(position, xr.DataArray | xr.Variable):
            position = position.copy(data=first[position.values])
        else:
            position = first[position]
        found.dim_indexers[self.dim] = position
        return found


def label(
    data: Any,
    bands: Bands,
    transform: Affine,
    crs: Any,
    attrs: Mapping[str, Any] | None = None,
    *,
    name: str | None = None,
    time: datetime | None = None,
) -> xr.DataArray:
    """Wrap (band, y, x) values, without touching them. `crs` may be None."""
    count, height, width = data.shape
    coords: dict[str, Any] = {"band": np.arange(1, count + 1), **band_coords(bands)}
    if time is not None:
        coords["time"] = as_datetime64(time)
    if transform.b == 0 and transform.d == 0:
        coords["y"] = transform.f + transform.e * (np.arange(height) + 0.5)
        coords["x"] = transform.c + transform.a * (np.arange(width) + 0.5)
    else:
        # rioxarray keeps a rotated grid's old origin after slicing; these say where a slice lies.
        coords["row"] = ("y", np.arange(height), {"transform": list(transform[:6])})
        coords["column"] = ("x", np.arange(width))
    array = xr.DataArray(data, coords, ("band", "y", "x"), attrs=dict(attrs or {}))
    array.name = name
    _note_curves(array, bands)
    if crs is not None:
        array.rio.write_crs(crs, inplace=True)
    array.rio.write_transform(transform, inplace=True)
    array.rio.write_nodata(np.nan, encoded=True, inplace=True)
    rising = (np.diff(bands.wavelength) > 0).all()
    # An index gets in the way of swap_dims, so it is set only where selection needs one.
    if not np.isfinite(bands.wavelength).any() or (rising and _selects_without_index()):
        return array
    return array.set_xindex("wavelength", PandasIndex if rising else _UnsortedIndex)


def relabelled(array: xr.DataArray, bands: Bands) -> xr.DataArray:
    """A (band, y, x) array with other facts about its bands, and all else as it is."""
    coords = band_coords(bands)
    array = array.drop_vars(list(coords), errors="ignore").assign_coords(coords)
    _note_curves(array, bands)
    return array


def band_coords(bands: Bands) -> dict[str, Any]:
    centres = {"units": "nm", "standard_name": "radiation_wavelength"}
    coords: dict[str, Any] = {
        "wavelength": ("band", np.array(bands.wavelength, float), centres),
        "fwhm": ("band", np.array(bands.fwhm, float), {"units": "nm"}),
        "good": ("band", np.array(bands.good, bool)),
        "band_name": ("band", np.array(bands.names, str)),
    }
    if any(bands.colours):
        coords["colour"] = ("band", np.array([colour or "" for colour in bands.colours]))
    return coords


def _note_curves(array: xr.DataArray, bands: Bands) -> None:
    curves = {
        name: {"wavelength": curve.wavelength.tolist(), "response": curve.response.tolist()}
        for name, curve in zip(bands.names, bands.curves, strict=True)
        if curve is not None
    }
    array.attrs = {key: value for key, value in array.attrs.items() if key != "responses"}
    if curves:
        array.attrs["responses"] = json.dumps(curves)  # text survives netCDF and Zarr


@cache
def _selects_without_index() -> bool:
    try:
        xr.DataArray([0], {"label": ("band", [1])}, ["band"]).sel(label=1)
    except KeyError:
        return False
    return True


def bands_of(array: xr.DataArray) -> Bands:
    """What the coordinates of any DataArray with a `band` dimension say about its bands."""
    count = array.sizes["band"]
    centres = _on_band(array, _WAVELENGTH_NAMES)
    if centres is None and "band" in array.coords and _are_wavelengths(array["band"]):
        centres = array["band"]
    widths = _on_band(array, ("fwhm", "full_width_half_max"))
    wavelength, fwhm = np.full(count, np.nan), np.full(count, np.nan)
    if centres is not None:
        units = _units(centres) or array.attrs.get("wavelength_units")
        factor = nanometres_per_unit(_numbers(centres), units)
        wavelength = _numbers(centres) * factor
        if widths is not None:
            fwhm = _numbers(widths) * (_unit_factor(_units(widths)) or factor)
    flags = _on_band(array, _GOOD_NAMES)
    good = np.ones(count, bool) if flags is None else np.isfinite(_numbers(flags))
    names = _band_names(array)
    stored = array.attrs.get("responses", {})
    curves = json.loads(stored) if isinstance(stored, str) else stored
    colours = _on_band(array, ("colour",))
    return Bands(
        names,
        wavelength,
        fwhm,
        good,
        tuple(_curve(curves.get(name)) for name in names),
        () if colours is None else tuple(c if c in COLOURS else None for c in _texts(colours)),
    )


def of_bands(array: xr.DataArray, listed: Sequence[Any]) -> list[Any]:
    """The entries of an attribute's list that belong to an array's bands.

    After bands are selected or reordered the list is as it was; their numbers say which is whose.
    """
    if "band" in array.coords and array["band"].dtype.kind in "iu":
        numbers = array["band"].values.ravel()
        if numbers.min() >= 1 and numbers.max() <= len(listed):
            return [listed[number - 1] for number in numbers]
    return list(listed)


def nanometres_per_unit(centres: np.ndarray, units: str | None = None) -> float:
    """The factor that turns band centres into nm: by their unit, or else by their size.

    No optical band lies below 100 nm or above 100 µm, so the size also overrules a wrong unit.
    """
    known = centres[np.isfinite(centres) & (centres > 0)]
    factor = _unit_factor(units)
    if not known.size:
        return factor or 1.0
    typical = float(np.median(known))
    if factor and 100 <= typical * factor < 1e5:
        return factor
    return 1e9 if typical < 1e-4 else 1e3 if typical < 100 else 1.0


def without_credentials(location: str | os.PathLike[str]) -> str:
    """Text with every URL in it stripped of its user, password, query and fragment."""
    text = os.fspath(location)
    text = re.sub(r"(/vsi\w+)\?\S*", r"\1", text)
    text = re.sub(r"(://|\b(?:https?|ftps?|s3):/)[^/\s]*@", r"\1", text)
    return re.sub(r"((?:://|\bhttps?:/|/vsi(?!zip)\w+/)[^?#\s]*)[?#]\S*", r"\1", text)


def _unit_factor(units: str | None) -> float | None:
    word = str(units).strip().casefold()
    return next((f for key, f in _NANOMETRES_PER_UNIT.items() if re.fullmatch(key, word)), None)


def _are_wavelengths(labels: xr.DataArray) -> bool:
    """Whether band labels have a unit of length, or are numbers that cannot be counting bands."""
    if _unit_factor(_units(labels)):
        return True
    if labels.dtype.kind not in "iuf":
        return False
    low, high = labels.values.min(), labels.values.max()
    return bool((low >= 300 and high > 600) or (0.3 <= low < 1 and high < 3))


def _units(coordinate: xr.DataArray) -> str | None:
    return coordinate.attrs.get("units") or coordinate.attrs.get("unit")


def _on_band(array: xr.DataArray, names: tuple[str, ...]) -> xr.DataArray | None:
    for name in names:
        if name in array.coords and array[name].size == array.sizes["band"]:
            return array[name]
    return None


def _numbers(coordinate: xr.DataArray) -> np.ndarray:
    """Positive values as floats, and NaN for the rest: products mark unused slots with 0."""
    try:
        values = np.asarray(coordinate.values, float).ravel()
    except (TypeError, ValueError):
        raise CmlptrError(
            f"the coordinate {coordinate.name!r} holds {coordinate.values.flat[0]!r}; give numbers"
        ) from None
    return np.where(values > 0, values, np.nan)


def _texts(coordinate: xr.DataArray) -> tuple[str, ...]:
    items = coordinate.values.ravel().tolist()
    return tuple(item.decode() if isinstance(item, bytes) else str(item) for item in items)


def _band_names(array: xr.DataArray) -> tuple[str, ...]:
    count = array.sizes["band"]
    for coordinate in (_on_band(array, ("band_name",)), _on_band(array, ("band",))):
        if coordinate is not None and coordinate.dtype.kind in "UOST":
            return _texts(coordinate)
    described = array.attrs.get("long_name")
    if isinstance(described, tuple | list) and len(found := of_bands(array, described)) == count:
        return tuple(str(name or f"band {i}") for i, name in enumerate(found, 1))
    return tuple(f"band {i}" for i in range(1, count + 1))


def _curve(stored: Mapping[str, Any] | None) -> Curve | None:
    if stored is None:
        return None
    return Curve(np.asarray(stored["wavelength"], float), np.asarray(stored["response"], float))
