"""Overviews and the cloud-optimised layout, which GDAL adds to a whole file in bounded memory."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from cmlptr_geo.core.factors import Tile
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.writers.computing import Index
from cmlptr_geo.writers.geotiff.options import DEFAULT_BLOCK

_CACHE_BYTES = 128 * 2**20


def reductions(shape: Sequence[int]) -> list[int]:
    """An image is halved until it fits one block; at least once."""
    factors = [2]
    while max(shape) > DEFAULT_BLOCK * factors[-1]:
        factors.append(2 * factors[-1])
    return factors


def reduced(tile: np.ndarray, corner: Index, factor: int) -> dict[Index, Tile]:
    """The pixels of an overview that start in a tile, by their corner. Bands share gaps."""
    band, top, left = corner
    tile = tile[:, -top % factor :, -left % factor :]
    if not tile.size:
        return {}

    def summed(values: np.ndarray) -> np.ndarray:
        for _ in "yx":
            total = values[:, ::factor].astype(np.float32)
            for part in (values[:, first::factor] for first in range(1, factor)):
                total[:, : part.shape[1]] += part
            values = total.swapaxes(1, 2)
        return values

    valid = np.isfinite(tile[:1])
    with np.errstate(invalid="ignore"):
        means = summed(tile if valid.all() else np.where(valid, tile, 0)) / summed(valid)
    return {(band, -(-top // factor), -(-left // factor)): means}


def add_overviews(path: Path, options: Mapping[str, str]) -> None:
    """Each pixel of an overview is the mean of the valid ones under it."""
    levels = {
        f"{name}_OVERVIEW": options[name] for name in ("ZLEVEL", "ZSTD_LEVEL") if name in options
    }
    with (
        _gdal_writing(path, path.stat().st_size // 2, GDAL_NUM_THREADS="ALL_CPUS", **levels),
        ignoring(NotGeoreferencedWarning),
        rasterio.open(path, "r+") as image,
    ):
        image.build_overviews(reductions(image.shape), Resampling.average)
    _check_whole(path)


def copy_as_cog(path: Path, cog: Path, options: Mapping[str, str]) -> None:
    """Copy a file with overviews. GDAL's own COG driver interleaves by pixel before 3.11."""
    cog.unlink(missing_ok=True)  # an interrupted run's
    with _gdal_writing(path, path.stat().st_size):
        rasterio.shutil.copy(
            path, cog, driver="GTiff", COPY_SRC_OVERVIEWS="YES", NUM_THREADS="ALL_CPUS", **options
        )
    _check_whole(cog)


@contextmanager
def _gdal_writing(path: Path, size: int, **config: str) -> Iterator[None]:
    """For work that writes up to `size` bytes beside `path`."""
    # On a full disk libtiff prints a line for every block, so look first.
    _check_room(path, size)
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, **config):
            yield
    except (CPLE_BaseError, RasterioError) as error:
        # GDAL's errors carry no errno, so the disk is asked whether it is to blame.
        _check_room(path, size)
        _check_whole(path)
        raise OSError(f"GDAL failed while making the overviews ({error})") from error


def _check_room(path: Path, size: int) -> None:
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _check_whole(path: Path) -> None:
    """GDAL does not raise what fails as a file is closed. After that, the file cannot grow."""
    size = path.stat().st_size
    with path.open("ab", buffering=0) as file:
        for _ in range(2):  # the first write may be cut short without an error
            file.write(bytes(1 << 16))
        file.truncate(size)
