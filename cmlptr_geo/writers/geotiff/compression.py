"""Compress blocks as a TIFF holds them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from affine import Affine
from rasterio.io import MemoryFile

from cmlptr_geo.writers.geotiff.tiff import blocks_of
from cmlptr_geo.writers.kernels import LONGEST_RUN, deflate_exponents, difference_planes

_ZLIB_HEADER = b"\x78\x01"
_MOST_REPEATS = 1 / 8  # the share of a noisy block's lowest bytes that may repeat
_SHORTEST_MATCH = 3  # bytes, in DEFLATE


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
        if options["PREDICTOR"] == "3" and _is_noisy(steps):
            return _deflate_floats(steps, zlib.adler32(steps))
        return zlib.compress(steps, 1)

    return deflate


def _predicted(block: np.ndarray, predictor: str) -> np.ndarray:
    """TIFF's predictors: 2 differences along rows; 3 first sorts a row's bytes by significance."""
    if predictor == "1":
        return block
    rows = block.view(f"u{block.itemsize}")
    if predictor == "3":
        steps = np.empty_like(rows).view(np.uint8)
        difference_planes(rows, steps)
        return steps
    steps = np.empty_like(rows)
    np.subtract(rows.ravel()[1:], rows.ravel()[:-1], out=steps.ravel()[1:])
    steps[:, 0] = rows[:, 0]
    return steps


def _is_noisy(steps: np.ndarray) -> bool:
    """Whether the lowest bytes of a predicted block seldom repeat, as they do in a fill."""
    lowest = steps[::16, 3 * steps.shape[1] // 4 :]
    return bool(np.count_nonzero(lowest) > (1 - _MOST_REPEATS) * lowest.size)


def _deflate_floats(steps: np.ndarray, adler32: int) -> bytes:
    """A zlib stream (RFC 1950) of a block under predictor 3, given its checksum.

    A library searches the mantissas for repeats and finds none. Coding only the exponents is
    several times as quick, for a file about 5% larger.
    """
    out = np.empty(steps.size + steps.size // 32 + 16 * len(steps), np.uint8)  # 9 bits at worst
    length = deflate_exponents(steps, _run_codes(), out)
    return b"".join((_ZLIB_HEADER, out[:length].data, adler32.to_bytes(4, "big")))


@cache
def _run_codes() -> np.ndarray:
    """The table of `deflate_exponents`: a run is its byte, then more of it or a match."""
    literal, literal_count = np.array([_fixed_code(byte) for byte in range(256)]).T
    codes = np.zeros((256, LONGEST_RUN + 1), np.uint64)
    for repeats in range(LONGEST_RUN):
        if repeats < _SHORTEST_MATCH:
            rest = sum(literal << literal_count * i for i in range(repeats))
            count = literal_count * repeats
        else:
            rest, count = _match_code(repeats)
        codes[:, 1 + repeats] = (literal | rest << literal_count) << 8 | literal_count + count
    return codes


def _match_code(length: int) -> tuple[Any, Any]:
    """The bits that repeat the previous byte `length` times, and their count (RFC 1951, 3.2.5)."""
    spare = max((length - _SHORTEST_MATCH).bit_length() - 3, 0)
    group, rest = divmod(length - _SHORTEST_MATCH, 1 << spare)
    bits, count = _fixed_code(257 + 4 * spare + group)
    return bits | rest << count, count + spare + 5  # 5 zeros mean a distance of 1


def _fixed_code(symbol: int) -> tuple[int, int]:
    """RFC 1951, 3.2.6. Codes are packed from their highest bit, and so are reversed here."""
    first, code, count = next(
        entry
        for entry in ((280, 0xC0, 8), (256, 0, 7), (144, 0x190, 9), (0, 0x30, 8))
        if symbol >= entry[0]
    )
    return int(f"{code + symbol - first:0{count}b}"[::-1], 2), count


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
