"""Tell from a TIFF's or JPEG 2000's own index that it was cut short.

GDAL opens such files, drops the tags that it cannot reach, and fails only at a missing block.
"""

from __future__ import annotations

import struct
from typing import IO

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File

_TIFF_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
_BLOCK_TAGS = ((273, 279), (324, 325))  # offsets and lengths of strips, and of tiles
_MAX_BLOCKS = 2**22  # the last ones of a larger file say enough


def check_whole(file: File) -> None:
    size = file.size()
    if not size:
        raise CmlptrError(f"{file} is empty; download it again")
    if file.member:  # its checksum is tested as it unpacks
        return
    with file.open() as stream:
        start = stream.read(16)
        if len(start) == 16 and start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            needed = _tiff_length(stream, start, size)
        elif start[4:8] == b"jP  ":
            needed = _jp2_length(stream, size)
        else:
            return
    if needed > size:
        raise CmlptrError(
            f"{file} is truncated: it has {size} bytes and needs at least {needed};"
            " copy or download it again"
        )


def _tiff_length(stream: IO[bytes], start: bytes, size: int) -> int:
    order, big = "<" if start[:1] == b"I" else ">", b"+" in start[:4]
    word, counter = ("Q", "Q") if big else ("I", "H")
    width = struct.calcsize(order + word)
    entry = struct.Struct(f"{order}HH{word}{word}")
    (position,) = struct.unpack_from(order + word, start, width)
    first = position + struct.calcsize(order + counter)
    if first > size:
        return first
    stream.seek(position)
    (count,) = struct.unpack(order + counter, stream.read(first - position))
    needed = first + count * entry.size
    if needed > size or count > 2**16:
        return needed
    lists = {}
    for i, (tag, kind, length, value) in enumerate(entry.iter_unpack(stream.read(needed - first))):
        item = _TIFF_TYPE_BYTES.get(kind, 1)
        at = value if length * item > width else first + (i + 1) * entry.size - width
        needed = max(needed, at + length * item)
        lists[tag] = (at + max(length - _MAX_BLOCKS, 0) * item, min(length, _MAX_BLOCKS), item)
    for tags in _BLOCK_TAGS:
        if needed <= size and all(tag in lists for tag in tags):
            columns = []
            for at, length, item in (lists[tag] for tag in tags):
                stream.seek(at)
                columns.append(np.frombuffer(stream.read(length * item), f"{order}u{item}"))
            needed = max(needed, int(np.add(*columns, dtype=np.uint64).max(initial=0)))
    return needed


def _jp2_length(stream: IO[bytes], size: int) -> int:
    position = 0
    while position + 16 <= size:
        stream.seek(position)
        length, kind, long_length = struct.unpack(">I4sQ", stream.read(16))
        length = long_length if length == 1 else length
        if length < 8:  # the box runs to the end, where a code stream has its closing marker
            stream.seek(size - 2)
            return size if kind != b"jp2c" or stream.read() == b"\xff\xd9" else size + 1
        position += length
        if kind == b"jp2c":
            break
    return position
