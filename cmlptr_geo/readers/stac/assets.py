"""Which of an item's assets are bands and which are masks, from the item's JSON alone.

Bands may be described in the form of STAC 1.1, or of the older eo and raster extensions.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.readers.bands.sensors import (
    SENTINEL2_60M,
    SENTINEL2_BANDS,
    band_key,
    named_bands,
    nominal_bands,
    sentinel2_satellite,
)
from cmlptr_geo.readers.masks.codes import Code, code_of, is_chosen
from cmlptr_geo.readers.product import make_bands
from cmlptr_geo.readers.products.band_files import wanted
from cmlptr_geo.readers.stac.items import Item, Json
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

Entries = list[dict[str, Any]]  # what an asset says of each of its bands

_RASTER = r"(?i)\.(tiff?|jp2|vrt)(\?.*)?$"
_PREVIEWS = {"thumbnail", "overview"}
_NOT_DATA = {"metadata", "temperature", "data-mask", "cloud", "snow-ice", "saturation"}
_NUMERIC_FIELDS = ("center_wavelength", "full_width_half_max", "spatial_resolution", "nodata")
_OLI = ("B1", "B2", "B3", "B4", "B5", "B6", "B7", "B9")
_TM = ("B1", "B2", "B3", "B4", "B5", "B7")
_SENTINEL2_10M = ("B02", "B03", "B04", "B08")
_SAME_BAND_NM = 45  # a stated centre may lie this far from that of the sensor's own curve
_LONGEST_REFLECTIVE_NM = 2600


@dataclass(frozen=True)
class AssetChoice:
    """An item's raster assets, by their keys. `bands` are in the order of their wavelengths.

    `optional` bands are used only if the user names them, and `others` never. `shortfall` says
    what the item lacks, if that makes a much poorer image than its sensor should.
    """

    bands: dict[str, tuple[Entries, Bands]]
    masks: dict[str, Json]
    optional: tuple[str, ...]
    others: tuple[str, ...]
    shortfall: str | None

    @property
    def band_names(self) -> frozenset[str]:
        """Those of the bands that the item describes. Items that differ in them make no mosaic."""
        described = (bands for _, bands in self.bands.values())
        return frozenset(n for b in described if np.isfinite(b.wavelength).any() for n in b.names)


def select(item: Item, settings: ReadSettings) -> AssetChoice:
    sensor, rasters = sensor_of(item), rasters_of(item)
    masks = {k: a for k, a in rasters.items() if mask_code(k, a) or is_chosen(settings, k)}
    labels = {key: _labels(key, asset) for key, asset in rasters.items() if key not in masks}
    data = [key for key, own in labels.items() if not own & _NOT_DATA]
    # A true-colour picture counts only if there is nothing better, as in an aerial survey.
    measured = [key for key in data if "visual" not in labels[key]]
    described = {}
    for key in measured or data:
        entries = _band_entries(item, rasters[key])
        if not entries and len(measured or data) == 1:
            entries = _band_entries(item, item.properties)
        if len(entries) <= 1:
            entries = [{"name": key, **next(iter(entries), {})}]
        described[key] = entries, _bands_in(entries, sensor)

    keys = _first_of_each_band({key: bands for key, (_, bands) in described.items()})
    names = {key: described[key][1].names[0] for key in keys}
    atmospheric = SENTINEL2_60M if is_sentinel2(item) else ("B9",) if sensor else ()
    used = wanted(list(names.values()), atmospheric, settings)
    chosen = [key for key in item.assets if key in keys and names[key] in used]
    chosen.sort(key=lambda key: np.nan_to_num(described[key][1].wavelength[0], nan=np.inf))
    return AssetChoice(
        bands={key: described[key] for key in chosen},
        masks=masks,
        optional=tuple(key for key in keys if key not in chosen),
        others=tuple(key for key in labels if key not in keys),
        shortfall=_shortfall(item, set(used), is_picture=not measured),
    )


def rasters_of(item: Item) -> dict[str, Json]:
    """The assets that GDAL can read, other than previews: the finest first, and COG before JP2."""
    rasters = {
        key: asset
        for key, asset in item.assets.items()
        if re.search(_RASTER, asset["href"]) or re.search("tiff|jp2", str(asset.get("type")))
        if not _labels(key, asset) & _PREVIEWS or _labels(key, asset) >= {"visual", "data"}
    }

    def order(key: str) -> tuple[float, bool]:
        first = next(iter(_band_entries(item, rasters[key])), {})
        in_key = re.search(r"[_-](\d+)m", key)
        stated = first.get("spatial_resolution") or rasters[key].get("gsd")
        metres = stated if isinstance(stated, int | float) else float(in_key[1]) if in_key else 0
        return metres, "jp2" in key

    return {key: rasters[key] for key in sorted(rasters, key=order)}


def mask_code(key: str, asset: Json) -> Code | None:
    return code_of(key) or code_of(File(asset["href"]).stem)


def sensor_of(item: Item) -> str | None:
    """The name of the item's satellite, if its response curves are known."""
    platform = str(item.properties.get("platform") or item.properties.get("constellation") or "")
    platform = re.sub(r"[\W_]", "", platform.lower())
    if item.id.startswith("HLS.L30"):
        return "landsat8"
    if platform.startswith("sentinel2") or re.match(r"S2[A-D]_|HLS\.S30", item.id):
        return sentinel2_satellite(f"{item.id} {platform}")
    return platform if re.fullmatch(r"landsat[45789]", platform) else None


def is_sentinel2(item: Item) -> bool:
    return "sentinel" in (sensor_of(item) or "")


def _labels(key: str, asset: Json) -> set[str]:
    """An asset's key and its roles."""
    roles = asset.get("roles")
    return {key, *map(str, roles if isinstance(roles, list | tuple) else [roles])}


def _shortfall(item: Item, names: set[str], is_picture: bool) -> str | None:
    if sensor_of(item) and is_picture:
        return "has only its true-colour picture, and none of its bands"
    lacking = [name for name in _SENTINEL2_10M if name not in names]
    if not (is_sentinel2(item) and lacking and names - {*_SENTINEL2_10M}):
        return None
    if len(lacking) == len(_SENTINEL2_10M):
        return "lacks all its 10 m bands, so it gives only 20 m detail"
    return f"lacks its 10 m {', '.join(lacking)}"


def _first_of_each_band(described: Mapping[str, Bands]) -> list[str]:
    """The keys of the reflective bands. Catalogues offer one band in several formats and sizes."""
    reflective = [
        key for key, bands in described.items() if (bands.wavelength < _LONGEST_REFLECTIVE_NM).any()
    ]
    with_curves = [key for key in reflective if any(described[key].curves)]
    first: dict[tuple[str, ...], str] = {}
    for key in with_curves or reflective or described:
        first.setdefault(described[key].names, key)
    return list(first.values())


def _band_entries(item: Item, holder: Json) -> Entries:
    """One mapping a band, without prefixes. An asset's own fields hold for all its bands."""

    def plain(fields: Json) -> dict[str, Any]:
        entry = {key.rpartition(":")[2]: value for key, value in fields.items()}
        for key in _NUMERIC_FIELDS:
            if isinstance(entry.get(key), Mapping | list):
                raise item.invalid(entry[key], key)
        return entry

    shared = plain({k: v for k, v in holder.items() if re.match("nodata|raster:|eo:", k)})
    shared.pop("bands", None)
    lists = [holder.get(key) or [] for key in ("raster:bands", "eo:bands", "bands")]
    for listed in lists:
        if not isinstance(listed, list | tuple):
            raise item.invalid(listed, "list of bands")
    least = 1 if "href" in holder and shared else 0
    entries = [dict(shared) for _ in range(max(least, *map(len, lists)))]
    for listed in lists:
        for entry, fields in zip(entries, listed, strict=False):
            entry.update(plain(item.mapping(fields, "band")))
    return entries


def _bands_in(entries: Entries, sensor: str | None) -> Bands:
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
        if key in keys and not distance[keys.index(key)] > _SAME_BAND_NM:
            chosen.append(keys.index(key))
        elif distance.min() < _SAME_BAND_NM and entry.get("common_name") != "pan":
            chosen.append(int(distance.argmin()))
    return known.take(chosen) if len(chosen) == len(entries) else bands
