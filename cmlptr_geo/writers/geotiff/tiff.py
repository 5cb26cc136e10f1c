"""The little of TIFF's structure that is needed to place compressed blocks in a file."""

from __future__ import annotations

import struct

import numpy as np

_OFFSETS, _BYTE_COUNTS = 324, 325
_TYPES = {3: "<u2", 4: "<u4", 16: "<u8"}
_TYPE_CODES = {name: code for code, name in _TYPES.items()}


def _directory(tiff: bytes) -> tuple[struct.Struct, dict[int, int]]:
    """The form of an entry (tag, type, count, value or offset), and where each tag's entry is."""
    big = tiff[2] == 43
    (start,) = struct.unpack_from("<Q", tiff, 8) if big else struct.unpack_from("<I", tiff, 4)
    counter, entry = map(struct.Struct, ("<Q", "<HHQQ") if big else ("<H", "<HHII"))
    (count,) = counter.unpack_from(tiff, start)
    places = [start + counter.size + i * entry.size for i in range(count)]
    return entry, {entry.unpack_from(tiff, place)[0]: place for place in places}


def blocks_of(tiff: bytes) -> list[bytes]:
    """The compressed blocks of a tiled, little-endian file."""
    entry, places = _directory(tiff)
    word = (entry.size - 4) // 2
    tables = []
    for tag in (_OFFSETS, _BYTE_COUNTS):
        _, code, count, offset = entry.unpack_from(tiff, places[tag])
        inline = count * np.dtype(_TYPES[code]).itemsize <= word
        start = places[tag] + 4 + word if inline else offset
        tables.append(np.frombuffer(tiff, _TYPES[code], count, start).tolist())
    return [tiff[offset : offset + size] for offset, size in zip(*tables, strict=True)]


def with_blocks(skeleton: bytes, offsets: np.ndarray, sizes: np.ndarray) -> bytes:
    """The head of a file: a `skeleton` without pixels, then tables that say where its blocks are.

    The tables are new, because libtiff picks the type of the skeleton's own for the values in them.
    The head's length depends only on the number of blocks.
    """
    entry, places = _directory(skeleton)
    kind = f"<u{(entry.size - 4) // 2}"
    head = bytearray(skeleton + bytes(-len(skeleton) % 8))
    for tag, table in ((_OFFSETS, offsets), (_BYTE_COUNTS, sizes)):
        value = int(table.flat[0]) if table.size == 1 else len(head)
        entry.pack_into(head, places[tag], tag, _TYPE_CODES[kind], table.size, value)
        head += table.astype(kind).tobytes()
    return bytes(head)
