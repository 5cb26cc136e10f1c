"""Compress blocks as a TIFF holds them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from affine import Affine
from rasterio.io import MemoryFile

from cmlptr_geo.writers.tiff import blocks_of


def compress(blocks: Iterable[np.ndarray | None], options: Mapping[str, str]) -> list[bytes]:
    """The bytes of each block under these creation options, and none for None.

    The blocks may all be one buffer, filled anew for each.
    """
    if codec := _direct_codec(options):
        predictor = options["PREDICTOR"]
        return [b"" if block is None else codec(_predicted(block, predictor)) for block in blocks]
    copies = [None if block is None else block.copy() for block in blocks]
    present = [block for block in copies if block is not None]
    compressed = iter(_through_gdal(present, options) if present else ())
    return [b"" if block is None else next(compressed) for block in copies]


def _direct_codec(options: Mapping[str, str]) -> Callable[[Any], bytes] | None:
    """Compression is most of a run's cost, and these are 1.4 and 3 times as quick as GDAL's."""
    if options["COMPRESS"] == "ZSTD":
        from numcodecs import Zstd

        return Zstd(int(options["ZSTD_LEVEL"])).encode
    if options["COMPRESS"] == "DEFLATE" and options["ZLEVEL"] == "1":
        with suppress(ImportError):  # ISA-L is not built for every processor
            from isal import isal_zlib

            return partial(isal_zlib.compress, level=1)
    return None


def _predicted(block: np.ndarray, predictor: str) -> np.ndarray:
    """TIFF's predictors: 2 differences along rows; 3 first sorts a row's bytes by significance."""
    if predictor == "1":
        return block
    if predictor == "3":
        planes = block.view(np.uint8).reshape(*block.shape, -1)[..., ::-1].transpose(0, 2, 1)
        rows = planes.reshape(len(block), -1)
    else:
        rows = block.view(f"u{block.itemsize}")
    steps = np.empty_like(rows)
    np.subtract(rows.ravel()[1:], rows.ravel()[:-1], out=steps.ravel()[1:])
    steps[:, 0] = rows[:, 0]
    return steps


def _through_gdal(blocks: list[np.ndarray], options: Mapping[str, str]) -> list[bytes]:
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
