"""A GeoTIFF that grows by appending compressed blocks, in whatever order they arrive.

Room is left at its start for the tags and block tables, which are written last. Pieces of blocks
that several tiles share wait in a second file, so that memory stays flat for any tiling.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path

import google_crc32c
import numpy as np
from dask.system import CPU_COUNT

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.writers.commit.journal import Record
from cmlptr_geo.writers.geotiff.blocks import BlockPart, Encoder, Packet
from cmlptr_geo.writers.geotiff.compression import compress
from cmlptr_geo.writers.geotiff.tiff import with_blocks


class PartialTiff:
    """A tile's record names its extent in each of the two files."""

    def __init__(self, path: Path, skeleton: bytes, encoder: Encoder) -> None:
        self.encoder = encoder
        self.path = path
        self._files = {"blocks": path, "pieces": path.with_suffix(".pieces")}
        self._skeleton = skeleton
        (count, height, width), (down, across) = encoder.shape, encoder.block
        self._offsets = np.zeros((count, -(-height // down), -(-width // across)), np.int64)
        self._sizes = np.zeros_like(self._offsets)

    def restore(self, records: list[Record]) -> list[Record]:
        for path in self._files.values():
            path.touch()
        first = {"blocks": len(self._head()), "pieces": 0}
        intact = [
            record
            for record in records
            if all(_holds(path, record[name], first[name]) for name, path in self._files.items())
        ]
        for name, path in self._files.items():
            os.truncate(path, max((record[name]["end"] for record in intact), default=first[name]))
        return intact

    def store(self, result: tuple[Packet, Packet]) -> Record:
        return {
            name: _append(path, packet)
            for (name, path), packet in zip(self._files.items(), result, strict=True)
        }

    def complete(self, records: list[Record]) -> None:
        """Make `path` a whole GeoTIFF."""
        down, across = self.encoder.block
        shared = defaultdict(list)
        for record in records:
            for start, part in _placed(record["pieces"]):
                shared[part.top // down, part.left // across].append((start, part))
            self._index_blocks(record["blocks"])
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            for pieces in shared.values():
                self._index_blocks(_append(self.path, self._joined(pieces, pool)))
        if self.encoder.options["SPARSE_OK"] == "NO":
            self._fill_empty_blocks()
        if self.encoder.options["BIGTIFF"] == "NO" and self.path.stat().st_size >= 2**32:
            raise CmlptrError(
                "the output outgrew the 4 GB of --co BIGTIFF=NO; leave the option out"
            )
        with self.path.open("r+b") as file:
            file.write(self._head())

    def _head(self) -> bytes:
        return with_blocks(self._skeleton, self._offsets, self._sizes)

    def _index_blocks(self, extent: Record) -> None:
        down, across = self.encoder.block
        for start, part in _placed(extent):
            sizes = np.array(part.sizes)
            place = np.s_[part.band : part.band + len(sizes), part.top // down, part.left // across]
            self._sizes[place] = sizes
            self._offsets[place] = np.where(sizes, start + sizes.cumsum() - sizes, 0)

    def _blank(self, count: int) -> np.ndarray:
        storage = self.encoder.storage
        return np.full((count, *self.encoder.block), storage.fill, storage.dtype)

    def _joined(self, pieces: list[tuple[int, BlockPart]], pool: ThreadPoolExecutor) -> Packet:
        """All bands of one block, put together from its pieces."""
        first = min(part.band for _, part in pieces)
        block = self._blank(max(part.band + len(part.sizes) for _, part in pieces) - first)
        down, across = self.encoder.block
        with self._files["pieces"].open("rb") as file:
            for start, part in pieces:
                file.seek(start)
                area = block[part.band - first :, part.top % down :, part.left % across :]
                for band in np.flatnonzero(part.sizes):
                    values = np.frombuffer(file.read(part.sizes[band]), block.dtype)
                    area[band, : part.height, : part.width] = values.reshape(-1, part.width)
        options, shares = self.encoder.options, np.array_split(block, CPU_COUNT)
        bands = list(chain(*pool.map(lambda share: [*compress([*share], options)], shares)))
        whole = part._replace(band=first, sizes=[len(data) for data in bands])
        return Packet.of([whole], bands)

    def _fill_empty_blocks(self) -> None:
        # Few readers but GDAL take a missing block for nodata. Each gets a copy of its own,
        # since an edit in place would otherwise change them all.
        (blank,) = compress([*self._blank(1)], self.encoder.options)
        empty = self._sizes == 0
        count = int(empty.sum())
        self._offsets[empty] = self.path.stat().st_size + len(blank) * np.arange(count)
        self._sizes[empty] = len(blank)
        with self.path.open("ab") as file:
            file.writelines([blank] * count)


def _append(path: Path, packet: Packet) -> Record:
    with path.open("ab") as file:
        start = file.tell()
        file.writelines(packet.payload)
        end = file.tell()
        if hasattr(os, "posix_fadvise"):
            # Starts writing to disk, and frees what is written: the last flush is then quick.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return {"start": start, "end": end, "checksum": packet.checksum, "parts": packet.parts}


def _holds(path: Path, extent: Record, first: int) -> bool:
    size = extent["end"] - extent["start"]
    with path.open("rb") as file:
        file.seek(extent["start"])
        data = file.read(size)
    found = (len(data), google_crc32c.value(data))
    return extent["start"] >= first and found == (size, extent["checksum"])


def _placed(extent: Record) -> Iterator[tuple[int, BlockPart]]:
    """Each part of an extent, with the offset of its bytes."""
    start = extent["start"]
    for fields in extent["parts"]:
        part = BlockPart(*fields)
        yield start, part
        start += sum(part.sizes)
