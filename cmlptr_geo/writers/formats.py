"""The kinds of output: the names that ask for each, and the settings that each takes."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers.geotiff.options import checked_options


@dataclass(frozen=True)
class Format:
    """`refused` are the settings that only GeoTIFF can follow. `has_style` is for QGIS."""

    title: str
    suffixes: tuple[str, ...]
    refused: tuple[str, ...] = ()
    media_type: str = "application/octet-stream"
    has_style: bool = True

    @property
    def settings(self) -> list[str]:
        return [name for name in WriteSettings.names() if name not in self.refused]


GEOTIFF = Format("a GeoTIFF", (".tif",), (), "image/tiff; application=geotiff")
ZARR = Format(
    "a Zarr store", (".zarr",), ("co", "overviews", "cog", "envi_header", "stac"), has_style=False
)
COMPACT = Format("a compact output", (".vrt",), ("cog", "envi_header"), "application/xml")
ENVI = Format(
    "an ENVI file", (".bsq", ".bil", ".bip", ".img", ".dat", ".envi"), ("co", "overviews", "cog")
)

# An output under one of these names would mislead whoever opens it.
_FOREIGN = r"\.(nc4?|h5|he5|hdf5?|hdr|jp2|jpe?g|png|gpkg|mat|np[yz]|zip|html?|json|csv)"


def format_of(path: Path) -> Format:
    """The format that a name asks for; GeoTIFF unless it is another's."""
    suffix = path.suffix.lower()
    return next((kind for kind in (ZARR, COMPACT, ENVI) if suffix in kind.suffixes), GEOTIFF)


def check_format(path: Path, settings: WriteSettings, kind: Format) -> None:
    """Refuse a name or settings that do not suit the format. The disk is not asked."""
    check_settings(path, settings, kind)
    named = format_of(path)
    if kind is not ZARR and (
        named not in (kind, GEOTIFF) or re.fullmatch(_FOREIGN, path.suffix.lower())
    ):
        raise CmlptrError(
            f"{path} would be {kind.title}, whatever its name; end it in .tif, .vrt, .zarr or,"
            " for ENVI, .bsq (in Python: to_geotiff, to_vrt, to_zarr or to_envi)"
        )


def check_settings(path: Path, settings: WriteSettings, kind: Format) -> None:
    for name in kind.refused:
        if getattr(settings, name):
            flag = name.replace("_", "-")
            raise CmlptrError(f"--{flag} is for GeoTIFF, but {path} is {kind.title}; leave it out")
    checked_options(replace(settings, dtype="int16") if kind is COMPACT else settings)
