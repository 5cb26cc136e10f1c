"""Quantise and compress a tile into TIFF blocks. This is the part that runs on the workers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from cmlptr_geo.core.factors import Tile
from cmlptr_geo.writers.computing import Index
from cmlptr_geo.writers.geotiff.compression import compress
from cmlptr_geo.writers.quantise import Storage


class BlockPart(NamedTuple):
    """Some bands of one block, or of a piece of it. A band of size 0 has no data."""

    band: int
    top: int
    left: int
    height: int
    width: int
    sizes: list[int]


@dataclass(frozen=True)
class Packet:
    """Parts, and their bytes in the same order."""

    parts: list[BlockPart]
    payload: list[Any]  # bytes, or an array of them
    checksum: int

    @classmethod
    def of(cls, parts: list[BlockPart], payload: list[bytes]) -> Packet:
        return cls(parts, payload, reduce(google_crc32c.extend, payload, 0))

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as one array, which Dask sends without copying it."""
        joined = np.frombuffer(b"".join(self.payload), np.uint8)
        return Packet, (self.parts, [joined], self.checksum)


@dataclass(frozen=True)
class Encoder:
    """Makes the blocks of a file of `shape` with these creation options."""

    shape: tuple[int, ...]
    storage: Storage
    options: Mapping[str, str]

    @property
    def block(self) -> tuple[int, int]:
        return int(self.options["BLOCKYSIZE"]), int(self.options["BLOCKXSIZE"])

    def encode(self, tiles: Mapping[Index, Tile]) -> tuple[Packet, Packet]:
        """Tiles by their corners, as whole, compressed blocks and as pieces of shared blocks."""
        parts: tuple[list[BlockPart], list[BlockPart]] = [], []
        payloads: tuple[list[bytes], list[bytes]] = [], []
        for (band, top, left), tile in tiles.items():
            for (rows, all_rows), (columns, all_columns) in product(
                _spans(top, tile.shape[1], self.block[0], self.shape[1]),
                _spans(left, tile.shape[2], self.block[1], self.shape[2]),
            ):
                values, shared = tile[:, rows, columns], not (all_rows and all_columns)
                bands = self._bands(values, shared)
                payloads[shared].extend(bands)
                _, height, width = values.shape
                place = (band, top + rows.start, left + columns.start, height, width)
                parts[shared].append(BlockPart(*place, [len(data) for data in bands]))
        return Packet.of(parts[0], payloads[0]), Packet.of(parts[1], payloads[1])

    def _bands(self, values: Tile, shared: bool) -> list[bytes]:
        """Each band's bytes, and none for a band without data."""
        stored = self.storage.stored(values, None if shared else self.block)
        empty = [self.storage.is_empty(band) for band in stored]
        present = [band for band, skip in zip(stored, empty, strict=True) if not skip]
        data = map(np.ndarray.tobytes, present) if shared else compress(present, self.options)
        return [b"" if skip else next(data) for skip in empty]


def _spans(start: int, length: int, block: int, limit: int) -> list[tuple[slice, bool]]:
    """Cut an axis of a tile at the blocks' edges, and say which cuts span their whole block."""
    spans = []
    for edge in range(start - start % block, start + length, block):
        end = min(edge + block, limit)
        first, last = max(edge, start), min(end, start + length)
        spans.append((slice(first - start, last - start), (first, last) == (edge, end)))
    return spans
