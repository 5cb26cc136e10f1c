"""Quantise and compress a tile into TIFF blocks. This is the part that runs on the workers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import google_crc32c
import numpy as np

from cmlptr_geo.writers.compression import compress
from cmlptr_geo.writers.quantise import Storage, is_blank
from cmlptr_geo.writers.schedule import Index


class Part(NamedTuple):
    """Some bands of one block, or of a piece of it. A band of size 0 has no data."""

    band: int
    top: int
    left: int
    height: int
    width: int
    sizes: list[int]


@dataclass(frozen=True)
class Packet:
    """Parts, and their bytes end to end."""

    parts: list[Part]
    payload: np.ndarray  # an array, which Dask sends without copying it
    checksum: int

    @classmethod
    def of(cls, parts: list[Part], bands: list[bytes]) -> Packet:
        payload = b"".join(bands)
        return cls(parts, np.frombuffer(payload, np.uint8), google_crc32c.value(payload))


@dataclass(frozen=True)
class Encoder:
    """Makes the blocks of a file of `shape` with these creation options."""

    shape: tuple[int, ...]
    storage: Storage
    options: Mapping[str, str]

    @property
    def block(self) -> tuple[int, int]:
        return int(self.options["BLOCKYSIZE"]), int(self.options["BLOCKXSIZE"])

    def encode_tile(self, corner: Index, tile: np.ndarray) -> tuple[Packet, Packet]:
        """The tile's whole blocks, compressed, and its pieces of blocks shared with other tiles."""
        parts: tuple[list[Part], list[Part]] = [], []
        payloads: tuple[list[bytes], list[bytes]] = [], []
        band, top, left = corner
        if is_blank(tile):
            return Packet.of([], []), Packet.of([], [])
        for (rows, all_rows), (columns, all_columns) in product(
            _spans(top, tile.shape[1], self.block[0], self.shape[1]),
            _spans(left, tile.shape[2], self.block[1], self.shape[2]),
        ):
            values = tile[:, rows, columns]
            shared = not (all_rows and all_columns)
            _, height, width = values.shape
            if shared:
                pieces = self._quantised(values, (height, width))
                bands = [b"" if piece is None else piece.tobytes() for piece in pieces]
            else:
                bands = compress(self._quantised(values, self.block), self.options)
            place = (band, top + rows.start, left + columns.start, height, width)
            parts[shared].append(Part(*place, [len(data) for data in bands]))
            payloads[shared].extend(bands)
        return Packet.of(parts[0], payloads[0]), Packet.of(parts[1], payloads[1])

    def _quantised(self, values: np.ndarray, size: tuple[int, ...]) -> Iterator[np.ndarray | None]:
        """Each band in turn, padded to `size` in one buffer; None for a band without data."""
        stored = np.full(size, self.storage.nodata, self.storage.dtype)
        inside = stored[: values.shape[1], : values.shape[2]]
        for band in values:
            yield stored if self.storage.store(band, inside) else None


def _spans(start: int, length: int, block: int, limit: int) -> list[tuple[slice, bool]]:
    """Cut an axis of a tile at the blocks' edges, and say which cuts span their whole block."""
    spans = []
    for edge in range(start - start % block, start + length, block):
        end = min(edge + block, limit)
        first, last = max(edge, start), min(end, start + length)
        spans.append((slice(first - start, last - start), (first, last) == (edge, end)))
    return spans
