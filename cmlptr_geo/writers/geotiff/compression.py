"""Compress blocks as a TIFF holds them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from affine import Affine
from rasterio.io import MemoryFile

from cmlptr_geo.writers.geotiff.float_deflate import deflate_floats, is_noisy
from cmlptr_geo.writers.geotiff.tiff import blocks_of


def compress(blocks: Sequence[np.ndarray], options: Mapping[str, str]) -> Iterator[bytes]:
    """The bytes of each block under these creation options."""
    if options["COMPRESS"] == "NONE":
        return map(np.ndarray.tobytes, blocks)
    if codec := _direct_codec(options):
        return (codec(_predicted(block, options["PREDICTOR"])) for block in blocks)
    return iter(_through_gdal(blocks, options) if blocks else ())


def _direct_codec(options: Mapping[str, str]) -> Callable[[np.ndarray], bytes] | None:
    """Compression is much of a run's cost, and these are 1.4 to 10 times as quick as GDAL's."""
    if options["COMPRESS"] == "ZSTD":
        from numcodecs import Zstd

        return Zstd(int(options["ZSTD_LEVEL"])).encode
    if options["COMPRESS"] != "DEFLATE" or options["ZLEVEL"] != "1":
        return None
    zlib: Any
    try:
        from isal import isal_zlib as zlib
    except ImportError:  # ISA-L is not built for every processor
        import zlib

    def deflate(steps: np.ndarray) -> bytes:
        if options["PREDICTOR"] == "3" and is_noisy(steps):
            return deflate_floats(steps, zlib.adler32(steps))
        return zlib.compress(steps, 1)

    return deflate


def _predicted(block: np.ndarray, predictor: str) -> np.ndarray:
    """TIFF's predictors: 2 differences along rows; 3 first sorts a row's bytes by significance."""
    if predictor == "1":
        return block
    rows = block.view(f"u{block.itemsize}")
    if predictor == "3":
        from cmlptr_geo.writers.kernels import difference_planes

        steps = np.empty_like(rows).view(np.uint8)
        difference_planes(rows, steps)
        return steps
    steps = np.empty_like(rows)
    np.subtract(rows.ravel()[1:], rows.ravel()[:-1], out=steps.ravel()[1:])
    steps[:, 0] = rows[:, 0]
    return steps


def _through_gdal(blocks: Sequence[np.ndarray], options: Mapping[str, str]) -> list[bytes]:
    """As one tall image in memory, since opening a file costs more than compressing a block."""
    height, width = blocks[0].shape
    with MemoryFile() as file:
        with file.open(
            driver="GTiff",
            width=width,
            height=height * len(blocks),
            count=1,
            dtype=blocks[0].dtype,
            transform=Affine.scale(2, -2),  # any will do; rasterio warns without one
            **{**options, "SPARSE_OK": "NO"},
        ) as image:
            for i, block in enumerate(blocks):
                image.write(block[None], window=((i * height, (i + 1) * height), (0, width)))
        return blocks_of(file.read())
