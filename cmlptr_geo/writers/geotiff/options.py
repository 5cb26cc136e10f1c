"""GeoTIFF creation options: which are allowed, their defaults, and the space a file takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import WriteSettings

DEFAULT_BLOCK = 256

_YES, _NO = ("YES", "TRUE", "ON", "1"), ("NO", "FALSE", "OFF", "0")
_PREDICTING = ("DEFLATE", "ZSTD", "LZW")
_LOSSLESS = (*_PREDICTING, "LZMA", "PACKBITS", "LERC", "LERC_DEFLATE", "LERC_ZSTD", "NONE")
_CHOICES: dict[str, Sequence[str] | range] = {
    "COMPRESS": _LOSSLESS,
    "PREDICTOR": range(1, 4),
    "ZLEVEL": range(1, 13),
    "ZSTD_LEVEL": range(1, 23),
    "LZMA_PRESET": range(10),
    "MAX_Z_ERROR": ("0",),
    "BLOCKXSIZE": range(16, 4097, 16),
    "BLOCKYSIZE": range(16, 4097, 16),
    "BIGTIFF": (*_YES, *_NO, "IF_NEEDED", "IF_SAFER"),
    "SPARSE_OK": (*_YES, *_NO),
    "GEOTIFF_VERSION": ("AUTO", "1.0", "1.1"),
    "TILED": _YES,
    "INTERLEAVE": ("BAND",),
}
_CLASSIC_LIMIT = 2**32


def checked_options(settings: WriteSettings) -> dict[str, str]:
    """The user's options over the defaults, in upper case. Lossy or unknown ones are refused."""
    options = {
        str(name).strip().upper(): str(value).strip().upper()
        for name, value in (settings.co or {}).items()
    }
    options.pop("NUM_THREADS", None)  # a habit from GDAL; the workers compress in parallel anyway
    for name, value in options.items():
        _check_choice(name, value)
    codec = options.setdefault("COMPRESS", "DEFLATE")
    floats = settings.dtype == "float32"
    if codec in _PREDICTING:
        options.setdefault("PREDICTOR", "3" if floats else "2")
    elif options.get("PREDICTOR", "1") != "1":
        raise CmlptrError(
            f"--co PREDICTOR does not go with COMPRESS={codec}; use {', '.join(_PREDICTING)}"
        )
    if options.get("PREDICTOR") == "3" and not floats:
        raise CmlptrError("--co PREDICTOR=3 is for floats; use PREDICTOR=2 with --dtype int16")
    # Higher levels take several times as long, and gain little on noisy measurements.
    if codec == "DEFLATE":
        options.setdefault("ZLEVEL", "1")
    if codec == "ZSTD":
        options.setdefault("ZSTD_LEVEL", "1")
    return options


def _check_choice(name: str, value: str) -> None:
    if name not in _CHOICES:
        raise CmlptrError(
            f"--co {name} is not an option that the output can take; use {', '.join(_CHOICES)}"
        )
    choices = _CHOICES[name]
    if value in map(str, choices):
        return
    if isinstance(choices, range):
        allowed = f"{choices[0]} to {choices[-1]}"
        allowed += f" in steps of {choices.step}" if choices.step > 1 else ""
    else:
        allowed = ", ".join(choices)
    raise CmlptrError(
        f"--co {name}={value} is not possible in a lossless, tiled, band-interleaved output; "
        f"use {allowed}"
    )


def creation_options(
    settings: WriteSettings, shape: Sequence[int], edges: Sequence[int]
) -> dict[str, str]:
    """All options for an array of `shape`, whose tiles meet at the rows and columns in `edges`."""
    options = checked_options(settings)
    side = options.get("BLOCKXSIZE") or options.get("BLOCKYSIZE") or str(_block_side(shape, edges))
    block = [int(options.setdefault(name, side)) for name in ("BLOCKYSIZE", "BLOCKXSIZE")]
    padded = [-(-size // step) * step for size, step in zip(shape[1:], block, strict=True)]
    size = math.prod((shape[0], *padded)) * np.dtype(settings.dtype).itemsize
    # LZW can grow noise by half, and overviews add a third.
    may_overflow = 2 * size >= _CLASSIC_LIMIT
    asked = options.get("BIGTIFF", "IF_SAFER")
    if asked in _NO and size >= _CLASSIC_LIMIT:
        raise CmlptrError(
            f"--co BIGTIFF={asked} limits the file to 4 GB, but the output holds "
            f"{size / 1e9:.1f} GB; leave the option out"
        )
    big = asked in _YES or (may_overflow and asked not in _NO)
    return options | {
        "BIGTIFF": "YES" if big else "NO",
        "SPARSE_OK": "YES" if options.get("SPARSE_OK") in _YES else "NO",
        "TILED": "YES",
        "INTERLEAVE": "BAND",
        "PHOTOMETRIC": "MINISBLACK",
        "ENDIANNESS": "LITTLE",
    }


def _block_side(shape: Sequence[int], edges: Sequence[int]) -> int:
    """A side that keeps every block within one tile, where a reasonable one exists."""
    usual = min(DEFAULT_BLOCK, -(-max(shape[1:]) // 16) * 16)
    spacing = math.gcd(*edges)
    return next((side for side in (usual, *range(512, 63, -16)) if spacing % side == 0), usual)


def bytes_needed(shape: Sequence[int], settings: WriteSettings) -> int:
    """Disk space taken while an array of `shape` is written, if nothing compresses."""
    size = math.prod(shape) * np.dtype(settings.dtype).itemsize
    if settings.overviews or settings.cog:
        size += size // 3
    return 2 * size if settings.cog else size
