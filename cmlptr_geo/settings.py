"""Every setting, defined once for Python keywords, command-line flags and job files."""
# ruff: noqa: RUF009 (`_setting` returns a dataclass field)

from __future__ import annotations

import difflib
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from dask.utils import parse_bytes

from cmlptr_geo.errors import CmlptrError

_Class = TypeVar("_Class", bound="Settings")


def _setting(default: Any, text: str, metavar: str | None = None, **rules: Any) -> Any:
    """A field with its help text and rules.

    Numbers take limits named `above`, `least` or `most`, and `finite=False`. A type that is no
    number, flag or choice names its `check`.
    """
    return field(default=default, metadata={"help": text, "metavar": metavar, **rules})


class _Wanted(Exception):
    """A check failed; the message says what the value must be."""


def _number(value: Any, rules: Mapping[str, Any], whole: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise _Wanted("a whole number" if whole else "a number")
    try:
        number = float(value)
    except OverflowError:
        raise _Wanted("a finite number") from None
    if rules.get("finite", True) and not math.isfinite(number):
        raise _Wanted("a finite number")
    if whole and not number.is_integer():
        raise _Wanted("a whole number")
    if "above" in rules and number <= rules["above"]:
        raise _Wanted(f"above {rules['above']}")
    if "least" in rules and number < rules["least"]:
        raise _Wanted(f"at least {rules['least']}")
    if "most" in rules and number > rules["most"]:
        raise _Wanted(f"at most {rules['most']}")
    return int(number) if whole else number


def _numbers(value: Any, wanted: str, **rules: Any) -> tuple[float, ...]:
    if isinstance(value, str | bytes | Mapping):
        raise _Wanted(wanted)
    try:
        return tuple(_number(item, rules) for item in np.asarray(value, dtype=object).tolist())
    except (_Wanted, TypeError, ValueError):
        raise _Wanted(wanted) from None


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise _Wanted("text that is not empty")
    return value


def _name_or_path(value: Any) -> str | Path:
    if isinstance(value, os.PathLike):
        return Path(value)
    if not isinstance(value, str) or not value.strip():
        raise _Wanted("a name or a path")
    return value


def _wavelengths(value: Any) -> str | Path | tuple[float, ...]:
    if isinstance(value, str | os.PathLike):
        return _name_or_path(value)
    return _numbers(value, "a list of positive numbers or the path of a table", above=0)


def _crs(value: Any) -> str:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return f"EPSG:{value}"
    return _text(value.to_wkt() if hasattr(value, "to_wkt") else value)


def _box(value: Any) -> tuple[float, ...]:
    wanted = "four finite numbers: left, bottom, right, top"
    box = _numbers(value, wanted)
    if len(box) != 4:
        raise _Wanted(wanted)
    if box[0] >= box[2] or box[1] >= box[3]:
        raise _Wanted("left, bottom, right, top, with left below right and bottom below top")
    return box


def _creation_options(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(
        isinstance(name, str) and name.strip() and isinstance(item, str | numbers.Real)
        for name, item in value.items()
    ):
        raise _Wanted("a table of names and values")
    return {
        name.strip().upper(): ("YES" if item else "NO") if isinstance(item, bool) else str(item)
        for name, item in value.items()
    }


def _byte_count(value: Any) -> int:
    try:
        count = parse_bytes(value) if isinstance(value, str) else value
        return int(_number(count, {"least": 256e6}))
    except (_Wanted, ValueError, OverflowError):
        raise _Wanted("a size of at least 256MB, such as 2GB") from None


def _checked(value: Any, hint: Any, rules: Mapping[str, Any]) -> Any:
    """The value in its plain Python form, whatever NumPy or a job file made of it."""
    kinds = get_args(hint) or (hint,)
    if value is None and type(None) in kinds:
        return None
    if "check" in rules:
        return rules["check"](value)
    if get_origin(hint) is Literal:
        if not isinstance(value, str) or value.lower() not in kinds:
            raise _Wanted(" or ".join(map(repr, kinds)))
        return value.lower()
    if hint is bool:
        if not isinstance(value, bool | np.bool_):
            raise _Wanted("true or false")
        return bool(value)
    return _number(value, rules, whole=int in kinds)


def _checked_values(
    cls: type[Settings], values: Mapping[str, Any], spell: Callable[[str], str]
) -> dict[str, Any]:
    hints = get_type_hints(cls)
    rules = {item.name: item.metadata for item in fields(cls)}
    checked = {}
    for name, value in values.items():
        try:
            checked[name] = _checked(value, hints[name], rules[name])
        except _Wanted as wanted:
            found = " ".join(reprlib.repr(value).split())
            raise CmlptrError(f"{spell(name)} must be {wanted}, not {found}") from None
    return checked


def refuse_unknown(names: Iterable[str], known: Sequence[str], kind: str = "setting") -> None:
    """Raise for the first name that is not known, with the nearest one that is."""
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(name.lower().replace("-", "_"), known, n=1)
            remedy = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(known)}"
            raise CmlptrError(f"unknown {kind} {name!r}; {remedy}")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A group of settings that checks itself when it is made."""

    def __post_init__(self) -> None:
        for name, value in _checked_values(type(self), vars(self), str).items():
            object.__setattr__(self, name, value)

    @classmethod
    def names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def from_keywords(
        cls: type[_Class], keywords: Mapping[str, Any], spell: Callable[[str], str] = str
    ) -> _Class:
        """Refuse unknown keys too. `spell` gives a setting's name as the user typed it."""
        refuse_unknown(keywords, cls.names())
        return cls(**_checked_values(cls, keywords, spell))


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Settings):
    """What to assume about one input, in place of what its files say."""

    wavelengths: str | Path | Sequence[float] | None = _setting(
        None,
        "Band centres: a comma list in nm, or a table of centres and widths.",
        "LIST|FILE",
        check=_wavelengths,
    )
    crs: str | None = _setting(None, "Coordinate system, such as EPSG:32633.", "CRS", check=_crs)
    nodata: float | None = _setting(None, "Stored value that means no data.", "VALUE", finite=False)
    scale: float | None = _setting(None, "Multiply stored values by this.", "FACTOR", above=0)
    offset: float | None = _setting(None, "Add this after scaling.", "VALUE")
    mask: str | Path | None = _setting(
        None,
        "A raster whose non-zero pixels are left out, or 'none' to ignore the product's masks.",
        "FILE|none",
        check=_name_or_path,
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
        check=_name_or_path,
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
        None, "Fuse only this box, in the fine image's coordinates.", "L B R T", check=_box
    )


@dataclass(frozen=True, kw_only=True)
class WriteSettings(Settings):
    """How a result is stored."""

    dtype: Literal["float32", "int16"] = _setting("float32", "Stored type; int16 has a scale.")
    co: Mapping[str, str] | None = _setting(
        None, "A GeoTIFF creation option.", "NAME=VALUE", check=_creation_options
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
        None, "Join this Dask scheduler, and start no workers.", "ADDRESS", check=_text
    )
    memory_limit: str | int | None = _setting(
        None,
        "Memory for each worker, such as 2GB. By default the workers share the machine's.",
        "SIZE",
        check=_byte_count,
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
