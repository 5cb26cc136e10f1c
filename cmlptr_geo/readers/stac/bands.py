"""What a STAC asset says of its bands, in the form of STAC 1.1 or of the older extensions."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.readers.bands.sensors import (
    SENTINEL2_BANDS,
    band_key,
    named_bands,
    nominal_bands,
    sentinel2_satellite,
)
from cmlptr_geo.readers.product import make_bands

Json = Mapping[str, Any]
Entries = list[dict[str, Any]]
_OLI, _TM = ("B1", "B2", "B3", "B4", "B5", "B6", "B7", "B9"), ("B1", "B2", "B3", "B4", "B5", "B7")
_NEAR_NM = 45


def sensor_of(item: Json) -> str | None:
    """The name of the item's satellite, if its response curves are known."""
    properties = item.get("properties") or {}
    platform = str(properties.get("platform") or properties.get("constellation") or "")
    platform = re.sub(r"[\W_]", "", platform.lower())
    name = str(item.get("id"))
    if name.startswith("HLS.L30"):
        return "landsat8"
    if platform.startswith("sentinel2") or re.match(r"S2[A-D]_|HLS\.S30", name):
        return sentinel2_satellite(f"{name} {platform}")
    return platform if re.fullmatch(r"landsat[45789]", platform) else None


def band_entries(holder: Json) -> Entries:
    """One mapping a band, without prefixes. An asset's own fields hold for all its bands."""

    def plain(fields: Json) -> dict[str, Any]:
        return {key.rpartition(":")[2]: value for key, value in fields.items()}

    shared = plain({k: v for k, v in holder.items() if re.match("nodata|raster:|eo:", k)})
    shared.pop("bands", None)
    lists = [holder.get(key) or [] for key in ("raster:bands", "eo:bands", "bands")]
    entries = [
        dict(shared) for _ in range(max(*map(len, lists), "href" in holder and bool(shared)))
    ]
    for listed in lists:
        for entry, fields in zip(entries, listed, strict=False):
            entry.update(plain(fields))
    return entries


def bands_in(entries: Entries, sensor: str | None) -> Bands:
    """Catalogues round centres and give widths that are far too wide, so curves come first."""
    bands = make_bands(
        len(entries),
        names=[entry.get("name") and str(entry["name"]) for entry in entries],
        wavelength=[entry.get("center_wavelength") for entry in entries],
        fwhm=[entry.get("full_width_half_max") for entry in entries],
        units="um",
    )
    if np.isnan(bands.wavelength).all():
        common = [str(entry.get("common_name") or entry.get("name")) for entry in entries]
        bands = nominal_bands(common) or bands
    if sensor is None:
        return bands
    names = SENTINEL2_BANDS if "sentinel" in sensor else _OLI if sensor[-1] in "89" else _TM
    known, keys = named_bands(sensor, names), [band_key(name) for name in names]
    chosen = []
    for entry, centre in zip(entries, bands.wavelength, strict=True):
        key, distance = band_key(str(entry.get("name"))), np.abs(known.wavelength - centre)
        if key in keys and not distance[keys.index(key)] > _NEAR_NM:
            chosen.append(keys.index(key))
        elif distance.min() < _NEAR_NM and entry.get("common_name") != "pan":
            chosen.append(int(distance.argmin()))
    return known.take(chosen) if len(chosen) == len(entries) else bands
