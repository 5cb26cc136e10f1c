"""Files that describe an output to other software: an ENVI header and a STAC item."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.enums import WktVersion
from rasterio.warp import transform_geom

from cmlptr_geo.writers.formats import Format
from cmlptr_geo.writers.metadata.tags import display_bands
from cmlptr_geo.writers.quantise import Storage
from cmlptr_geo.writers.raster import Raster

_ENVI_TYPES = {"int16": 2, "float32": 4}
_ENVI_RESERVED = str.maketrans(",{}\r\n", ";()  ")
_STAC_EXTENSIONS = ("projection/v2.0.0", "eo/v2.0.0", "raster/v2.0.0")


def envi_header(raster: Raster, storage: Storage, layout: Mapping[str, str]) -> str:
    """A header with the fields in `layout`, which say how the pixels are stored."""
    count, height, width = raster.data.shape
    bands = raster.bands
    made_by = "cmlptr-geo {cmlptr_version}; format {cmlptr_format}".format_map(raster.tags)
    fields: dict[str, object] = {
        "description": _braced([made_by]),
        "samples": width,
        "lines": height,
        "bands": count,
        "header offset": 0,
        "data type": _ENVI_TYPES[storage.dtype],
        "interleave": "bsq",
        "byte order": 0,
        **layout,
        "data ignore value": storage.nodata,
        "band names": _braced(name.translate(_ENVI_RESERVED) for name in bands.names),
        "bbl": _braced(bands.good.astype(int)),
    }
    if raster.time:
        fields["acquisition time"] = raster.tags["cmlptr_time"]
    if storage.scale != 1:
        # GDAL knows only the first, and Spectral Python only the second.
        fields["data gain values"] = _braced([storage.scale] * count)
        fields["reflectance scale factor"] = f"{1 / storage.scale:.10g}"
    if np.isfinite(bands.wavelength).any():
        fields["wavelength units"] = "Nanometers"
    for name, values in (("wavelength", bands.wavelength), ("fwhm", bands.fwhm)):
        if np.isfinite(values).any():
            fields[name] = _braced(f"{value:.10g}" for value in np.nan_to_num(values))
    if shown := display_bands(bands):
        fields["default bands"] = _braced(band + 1 for band in shown)
    if raster.crs:
        fields["coordinate system string"] = _braced([raster.crs.to_wkt()])
    return "ENVI\n" + "".join(f"{name} = {value}\n" for name, value in fields.items())


def _braced(values: Iterable[object]) -> str:
    # One value a line: GDAL drops a header line of more than 10,000 characters.
    return "{" + ",\n ".join(map(str, values)) + "}"


def stac_item(raster: Raster, storage: Storage, path: Path, kind: Format, is_cog: bool) -> str:
    """An item to lie beside the file `path`. An image with no time gets the present."""
    count, height, width = raster.data.shape
    code = raster.crs.to_authority(confidence_threshold=100) if raster.crs else None
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{extension}/schema.json"
            for extension in _STAC_EXTENSIONS
        ],
        "id": path.stem,
        **_footprint(raster),
        "properties": {
            "datetime": raster.tags.get("cmlptr_time", now),
            "created": now,
            "proj:code": ":".join(code) if code else None,
            "proj:wkt2": raster.crs.to_wkt(version=WktVersion.WKT2_2019) if raster.crs else None,
            "proj:shape": [height, width],
            "proj:transform": raster.transform[:6],
            **{tag.replace("_", ":", 1): text for tag, text in raster.tags.items()},
        },
        "links": [],
        "assets": {
            "data": {
                "href": f"./{path.name}",
                "type": kind.media_type + ("; profile=cloud-optimized" if is_cog else ""),
                "roles": ["data"],
                "bands": [_band(raster, storage, band) for band in range(count)],
            }
        },
    }
    return json.dumps(item, indent=2, allow_nan=False) + "\n"


def _band(raster: Raster, storage: Storage, band: int) -> dict[str, Any]:
    bands = raster.bands
    known = {"center_wavelength": bands.wavelength[band], "full_width_half_max": bands.fwhm[band]}
    return {
        "name": bands.names[band],
        **{f"eo:{key}": round(nm / 1000, 10) for key, nm in known.items() if np.isfinite(nm)},
        "data_type": storage.dtype,
        "nodata": "nan" if np.isnan(storage.fill) else storage.fill,
        "raster:scale": storage.scale,
        "raster:offset": 0,
    }


def _footprint(raster: Raster) -> dict[str, Any]:
    if not raster.crs:
        return {"geometry": None}
    _, height, width = raster.data.shape
    corners = [(0, 0), (0, height), (width, height), (width, 0), (0, 0)]
    ring = [raster.transform @ corner for corner in corners]
    if raster.transform.determinant > 0:  # GeoJSON's rings run anticlockwise
        ring.reverse()
    try:
        outline = transform_geom(raster.crs, 4326, {"type": "Polygon", "coordinates": [ring]})
    except CPLE_BaseError:  # a local grid, or another planet's
        return {"geometry": None}
    split = outline["type"] == "MultiPolygon"  # by the antimeridian
    polygons = outline["coordinates"] if split else [outline["coordinates"]]
    east, north = np.concatenate([polygon[0] for polygon in polygons]).T
    sides = (east[east > 0].min(), east[east < 0].max()) if split else (east.min(), east.max())
    return {"geometry": outline, "bbox": [sides[0], north.min(), sides[1], north.max()]}
