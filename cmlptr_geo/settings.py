"""Every setting, defined once for Python keywords, command-line flags and job files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal


def _setting(default: Any, text: str, metavar: str | None = None, **limits: float) -> Any:
    """A field with its help text, and limits named `above`, `least` or `most`."""
    return field(default=default, metadata={"help": text, "metavar": metavar, **limits})


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """What to assume about one input, in place of what its files say."""

    wavelengths: str | Path | Sequence[float] | None = _setting(
        None, "Band centres: a comma list in nm, or a table of centres and widths.", "LIST|FILE"
    )
    crs: str | None = _setting(None, "Coordinate system, such as EPSG:32633.", "CRS")
    nodata: float | None = _setting(None, "Stored value that means no data.", "VALUE")
    scale: float | None = _setting(None, "Multiply stored values by this.", "FACTOR", above=0)
    offset: float | None = _setting(None, "Add this after scaling.", "VALUE")
    mask: str | Path | None = _setting(
        None,
        "A raster whose non-zero pixels are left out, or 'none' to ignore the product's masks.",
        "FILE|none",
    )


@dataclass(frozen=True, kw_only=True)
class FuseSettings:
    """How a pair is fused. What is left at None is estimated from the pair."""

    method: Literal["guided", "paper"] = _setting(
        "guided", "The guided model, or the paper's Algorithm 1."
    )
    rank: int | None = _setting(None, "Spectral components to solve for.", "N", least=1)
    gamma: float = _setting(0.1, "Curvature of the prior's log surrogate.", "G", above=0)
    srf: str | Path | None = _setting(
        None, "Responses of the fine bands: a sensor's name or a table.", "SENSOR|FILE.csv"
    )
    psf_fwhm: float | None = _setting(
        None, "Width of the cube's Gaussian blur.", "COARSE_PIXELS", above=0, most=8
    )
    register: bool = _setting(True, "Estimate the shift between the two images.")
    tile: int | None = _setting(
        None, "Side of a tile. By default it follows the memory limit.", "FINE_PIXELS", least=16
    )
    overlap: int | None = _setting(
        None, "Margin solved around each tile, then trimmed.", "FINE_PIXELS", least=0
    )
    bounds: tuple[float, float, float, float] | None = _setting(
        None, "Fuse only this box, in the fine image's coordinates.", "L B R T"
    )


@dataclass(frozen=True, kw_only=True)
class WriteSettings:
    """How a result is stored."""

    dtype: Literal["float32", "int16"] = _setting("float32", "Stored type; int16 has a scale.")
    co: Mapping[str, str] | None = _setting(None, "A GeoTIFF creation option.", "NAME=VALUE")
    overviews: bool = _setting(False, "Add overviews, for quick display.")
    cog: bool = _setting(False, "Write a Cloud Optimized GeoTIFF.")
    envi_header: bool = _setting(False, "Write an ENVI header beside the output.")
    stac: bool = _setting(False, "Write a STAC item beside the output.")
    overwrite: bool = _setting(False, "Replace the output if it exists.")
    resume: bool = _setting(False, "Keep the finished tiles of an interrupted run.")
