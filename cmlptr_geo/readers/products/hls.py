"""Harmonized Landsat and Sentinel-2 (HLS), version 2: the S30 and L30 granules."""

from __future__ import annotations

from cmlptr_geo.readers.bands.sensors import SENTINEL2_60M, SENTINEL2_BANDS, named_bands
from cmlptr_geo.readers.products.band_files import Family, Scene
from cmlptr_geo.readers.storage.files import File

SCALING, NODATA = (1e-4, 0.0), -9999
# L30 numbers its bands as Landsat does: B05 is near infrared, B09 cirrus, B10 and B11 thermal.
_KINDS = {
    "S30": ("sentinel2a", SENTINEL2_BANDS, SENTINEL2_60M),
    "L30": ("landsat8", ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B09"), ("B09",)),
}


def _describe(file: File, scene: str) -> Scene:
    kind = scene.replace(".", "")[3:6]
    sensor, names, optional = _KINDS[kind]
    scaling = dict.fromkeys(names, SCALING)
    return Scene(f"HLS {kind}", named_bands(sensor, names), scaling, NODATA, optional=optional)


FAMILY = Family(
    # As NASA's archive names them, or as its AppEEARS service does, with the date after the layer.
    r"(?P<scene>HLS\.?[SL]30\..*)[._](?P<layer>B\d[\dA]|Fmask|[SV][AZ]A)(?P<tail>[._]\w+)?\.tiff?",
    _describe,
    cloud_mask="Fmask",
)
