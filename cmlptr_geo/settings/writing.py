"""The settings of an output."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from cmlptr_geo.settings import checks
from cmlptr_geo.settings.base import Settings, setting


@dataclass(frozen=True, kw_only=True)
class WriteSettings(Settings):
    """How a result is stored."""

    title = "Storing the result"
    python_place = "give it when you write the result, as in .cmlptr.to_geotiff(path, {name}=...)"

    bands: str | Sequence[str | int] | None = setting(
        None,
        "Write only these bands: wavelengths such as 400-1000nm, numbers or names.",
        "LIST",
        check=checks.band_choice,
    )
    dtype: Literal["float32", "int16"] = setting(
        "float32", "Data type; int16 has a scale, and half the size."
    )
    co: Mapping[str, str] | None = setting(
        None,
        "GeoTIFF creation option: such as COMPRESS=ZSTD.",
        "NAME=VALUE",
        check=checks.creation_options,
    )
    overviews: bool = setting(False, "Add overviews, for quick display.")
    cog: bool = setting(False, "Write a Cloud Optimized GeoTIFF.")
    envi_header: bool = setting(False, "Write an ENVI header beside the output.")
    stac: bool = setting(False, "Write a STAC item beside the output.")
    overwrite: bool = setting(False, "Replace the output if it exists.")
    resume: bool = setting(False, "Keep the finished tiles of an interrupted run.")
