"""Wavelengths in a raster's tags and band descriptions, wherever each program puts them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np
import xarray as xr
from rasterio.io import DatasetReader

from cmlptr_geo.core.arrays.labelled import nanometres_per_unit
from cmlptr_geo.core.arrays.times import decoded_time, time_in_tags
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.tables import quantity
from cmlptr_geo.readers.product import check_length, make_bands, option
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

_CENTRE_KEYS = ("wavelength", "wavelengths", "center_wavelength", "central_wavelength")
_WIDTH_KEYS = ("fwhm", "full_width_half_max", "bandwidth")
_UNIT_KEYS = ("wavelength_units", "wavelength_unit")
_IN_NAME = re.compile(
    r"(?<![\d.,])(?<!\d-)(\d+(?:[.,]\d+)?)[ _]*(nm|nanomet\w+|[uμ]m|micromet\w+|microns?)\b"
)


def bands_from_tags(file: File, dataset: DatasetReader, settings: ReadSettings) -> Bands:
    """Band tags come first, since GDAL rounds the IMAGERY domain to whole nanometres."""
    count = dataset.count
    shared = _folded({**dataset.tags(ns="ENVI"), **dataset.tags()})
    tags = [_folded(dataset.tags(index)) for index in dataset.indexes]
    strict = settings.wavelengths is None
    for keys, what in ((_CENTRE_KEYS, "wavelengths"), (_WIDTH_KEYS, "widths"), (("bbl",), "flags")):
        listed = _first(shared, keys)
        if listed is None or any(_first(own, keys) for own in tags):
            continue
        items = re.findall(r"[^\s,;{}\[\]()]+", listed)
        if len(items) == count:
            for own, item in zip(tags, items, strict=True):
                own[keys[0]] = item
        elif strict and len(items) > 1:  # rioxarray copies band 1's lone value to the dataset
            check_length(file, what, len(items), count)
    centres, widths = wavelengths_in_names(dataset.descriptions), np.full(count, np.nan)
    for i, own in enumerate(tags):
        imagery = _folded(dataset.tags(i + 1, ns="IMAGERY"))
        (centre, unit), (width, width_unit) = (
            _tagged(file, _first(own, keys), strict) for keys in (_CENTRE_KEYS, _WIDTH_KEYS)
        )
        if np.isnan(centre):
            centre, unit = _tagged(file, imagery.get("central_wavelength_um"), strict)[0], "um"
            width_unit = width_unit or ("nm" if width >= 1 else "um")
        unit = unit or _first(own, _UNIT_KEYS) or _first(shared, _UNIT_KEYS)
        factor = nanometres_per_unit(np.array([centre]), unit)
        if np.isnan(width):
            width, width_unit = _tagged(file, imagery.get("fwhm_um"), strict)[0], "um"
        if width_unit:
            widths[i] = width * nanometres_per_unit(np.empty(0), width_unit)
        else:
            widths[i] = width if width > centre else width * factor
        if np.isfinite(centre):
            centres[i] = centre * factor
    good = [own.get("bbl", "1").strip().lower() not in ("0", "0.0", "false") for own in tags]
    return make_bands(
        count,
        names=_dated(dataset.descriptions, tags, shared),
        wavelength=centres,
        fwhm=widths,
        units="nm",
        good=good,
    )


def wavelengths_in_names(names: Sequence[str | None]) -> np.ndarray:
    """Centres in nm from names such as 'band 1 (0.4554 Micrometers)', or NaN."""
    centres = np.full(len(names), np.nan)
    for i, name in enumerate(names):
        if found := _IN_NAME.search((name or "")[:200].casefold()):
            value = float(found[1].replace(",", "."))
            centres[i] = value * nanometres_per_unit(np.array([value]), found[2])
    if np.isnan(centres).all():
        # Bare numbers, or Wyvern's 'Band_503', unless they merely count the bands.
        bare = [re.fullmatch(r"(?:band[ _]?)?(\d+\.?\d*)", (n or "").lower()) for n in names]
        values = np.array([float(match[1]) if match else np.nan for match in bare])
        if len(values) > 1 and not (np.diff(values) == 1).all():
            if ((values >= 350) & (values <= 2600)).all():
                return values
            if ((values >= 0.35) & (values <= 2.6)).all():
                return values * 1000
    return centres


def _dated(
    names: Sequence[str | None], tags: Sequence[Mapping[str, str]], shared: Mapping[str, str]
) -> Sequence[str | None]:
    """Where tags give the bands several times, each name starts with its own."""

    def time_of(own: Mapping[str, str]) -> datetime | None:
        for axis in ("time", "t"):  # as GDAL flattens a netCDF file
            if step := quantity(own.get(f"netcdf_dim_{axis}", "")):
                return decoded_time(
                    xr.Variable((), step[0], {"units": shared.get(f"{axis}#units")})
                )
        return time_in_tags({"datetime": _first(own, ("date", "time", "start_time")), **own})

    times = [time_of(own) for own in tags]
    if not all(times) or len({time.date() for time in times if time}) < 2:
        return names
    return [f"{time:%Y%m%dT%H%M%S}_{name or ''}" for time, name in zip(times, names, strict=True)]


def _folded(tags: Mapping[str, str]) -> dict[str, str]:
    return {key.lower().replace(" ", "_"): value for key, value in tags.items()}


def _first(tags: Mapping[str, str], keys: Sequence[str]) -> str | None:
    return next((tags[key] for key in keys if tags.get(key)), None)


def _tagged(file: File, text: str | None, strict: bool) -> tuple[float, str | None]:
    found = quantity(text or "")
    if found is None and strict and (text or "nan").lower() not in ("nan", "none", "unknown"):
        raise CmlptrError(
            f"{file} has {str(text)[:40]!r} as a band's wavelength or width;"
            f" give {option('wavelengths')}"
        )
    return found or (np.nan, None)
