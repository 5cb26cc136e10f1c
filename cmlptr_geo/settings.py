"""Every setting, defined once for Python keywords, command-line flags and job files."""
# ruff: noqa: RUF009 (`_setting` returns a dataclass field)

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

from cmlptr_geo import checks
from cmlptr_geo.errors import CmlptrError

_Class = TypeVar("_Class", bound="Settings")


def _setting(default: Any, text: str, metavar: str | None = None, **rules: Any) -> Any:
    """A field with its help text and rules.

    Numbers take limits named `above`, `least` or `most`, and `finite=False`. A type that is no
    number, flag or choice names its `check`.
    """
    return field(default=default, metadata={"help": text, "metavar": metavar, **rules})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A group of settings that checks itself when it is made."""

    def __post_init__(self) -> None:
        for name, value in checks.checked_values(type(self), vars(self), str).items():
            object.__setattr__(self, name, value)

    @classmethod
    def names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def from_keywords(
        cls: type[_Class], keywords: Mapping[str, Any], spell: Callable[[str], str] = str
    ) -> _Class:
        """Refuse unknown keys too. `spell` gives a setting's name as the user typed it."""
        for name in keywords:
            if name not in cls.names() and (remedy := _proper_place(name)):
                raise CmlptrError(f"unknown setting {name!r}; {remedy}")
        checks.refuse_unknown(keywords, cls.names())
        return cls(**checks.checked_values(cls, keywords, spell))


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Settings):
    """What to assume about one input, in place of what its files say."""

    wavelengths: str | Path | Sequence[float] | None = _setting(
        None,
        "Band centres: a comma list in nm, or a table of centres and widths.",
        "LIST|FILE",
        check=checks.wavelengths,
    )
    crs: str | None = _setting(
        None, "Coordinate system, such as EPSG:32633.", "CRS", check=checks.crs
    )
    nodata: float | None = _setting(None, "Stored value that means no data.", "VALUE", finite=False)
    scale: float | None = _setting(None, "Multiply stored values by this.", "FACTOR", above=0)
    offset: float | None = _setting(None, "Add this after scaling.", "VALUE")
    mask: str | Path | None = _setting(
        None,
        "A raster whose non-zero pixels are left out, or 'none' to ignore the product's masks.",
        "FILE|none",
        check=checks.name_or_path,
    )


@dataclass(frozen=True, kw_only=True)
class FuseSettings(Settings):
    """How a pair is fused. What is left at None is estimated from the pair."""

    method: Literal["guided", "paper"] = _setting(
        "guided", "The guided model, or the paper's Algorithm 1."
    )
    rank: int | None = _setting(None, "Spectral components to solve for.", "N", least=1)
    gamma: float = _setting(0.1, "Curvature of the prior's log surrogate.", "G", above=0)
    srf: str | Path | None = _setting(
        None,
        "Responses of the fine bands: a sensor's name or a table.",
        "SENSOR|FILE.csv",
        check=checks.name_or_path,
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
        None, "Fuse only this box, in the fine image's coordinates.", "L B R T", check=checks.box
    )


@dataclass(frozen=True, kw_only=True)
class WriteSettings(Settings):
    """How a result is stored."""

    dtype: Literal["float32", "int16"] = _setting("float32", "Stored type; int16 has a scale.")
    co: Mapping[str, str] | None = _setting(
        None, "A GeoTIFF creation option.", "NAME=VALUE", check=checks.creation_options
    )
    overviews: bool = _setting(False, "Add overviews, for quick display.")
    cog: bool = _setting(False, "Write a Cloud Optimized GeoTIFF.")
    envi_header: bool = _setting(False, "Write an ENVI header beside the output.")
    stac: bool = _setting(False, "Write a STAC item beside the output.")
    overwrite: bool = _setting(False, "Replace the output if it exists.")
    resume: bool = _setting(False, "Keep the finished tiles of an interrupted run.")


@dataclass(frozen=True, kw_only=True)
class ClusterSettings(Settings):
    """Where the command line runs its tiles."""

    workers: int | None = _setting(
        None,
        "Worker processes to start; 0 works in this process. By default it follows the cores,"
        " the memory and the size of the job.",
        "N",
        least=0,
        most=1024,
    )
    scheduler: str | None = _setting(
        None, "Join this Dask scheduler, and start no workers.", "ADDRESS", check=checks.text
    )
    memory_limit: str | int | None = _setting(
        None,
        "Memory for each worker, such as 2GB. By default the workers share the machine's.",
        "SIZE",
        check=checks.byte_count,
    )
    wait: float = _setting(
        30.0, "How long to wait for the first worker of a joined scheduler.", "SECONDS", above=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.workers is not None and self.scheduler is not None:
            raise CmlptrError(
                "--workers starts a cluster and --scheduler joins one; give only one of them"
            )


@dataclass(frozen=True, kw_only=True)
class BatchSettings(Settings):
    """How a batch takes its scenes."""

    in_flight: int = _setting(2, "Scenes under way at once.", "N", least=1, most=64)


def _proper_place(name: str) -> str | None:
    """Where Python takes a setting that the command line takes together with all the others."""
    own = name.removeprefix("hsi_").removeprefix("msi_")
    if own in ReadSettings.names():
        return f"give it when you open that input, as in open_raster(path, {own}=...)"
    if name in FuseSettings.names():
        return "give it to fuse()"
    if name in WriteSettings.names():
        return "give it to .cmlptr.to_geotiff() or .cmlptr.to_zarr()"
    if name in ClusterSettings.names():
        return "start a distributed.Client first, and tiles run on its workers"
    return None
