"""The numeric variables of a MATLAB 5 file, found in place. SciPy can only load one whole.

Such a file is a header and a list of elements, each perhaps compressed with zlib. An array's
element holds four more: its flags, its shape, its name, and its values with the first axis fastest.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import check_members

_HEADER_BYTES = 128
_TAG_BYTES = 8
_START_BYTES = 4096  # of an element, which reach its values
_BLOCK_BYTES = 2**16
_COMPRESSED = 15
_COMPLEX_FLAG = 0x800
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_TYPES |= {12: "i8", 13: "u8"}


@dataclass(frozen=True)
class MatlabVariable:
    """Values start `offset` bytes into the file, or into the zlib stream at `compressed_at`.

    MATLAB may store the values of a `dtype` in a smaller `stored_dtype`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    stored_dtype: np.dtype
    offset: int
    compressed_at: int | None
    is_complex: bool


class _Inflating:
    """A zlib stream, read like a file."""

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed, self._inflater = packed, zlib.decompressobj()

    def read(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count and not self._inflater.eof:
            block = self._inflater.unconsumed_tail or self._packed.read(_BLOCK_BYTES)
            piece = self._inflater.decompress(block, count - len(data))
            if not (block or piece):
                raise EOFError("a compressed variable ends early")
            data += piece
        return bytes(data)


@contextmanager
def inflated(file: File, position: int) -> Iterator[Any]:
    with file.open() as stream:
        stream.seek(position)
        yield _Inflating(stream)


def variables_of(file: File) -> dict[str, MatlabVariable]:
    """Text, structs, cells and sparse matrices are passed over."""
    variables: dict[str, MatlabVariable] = {}
    count = 0
    with file.open() as stream:
        order = "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := stream.read(_TAG_BYTES)) == _TAG_BYTES:
            check_members(file, count := count + 1)
            (kind, length), position = struct.unpack(f"{order}II", tag), stream.tell()
            if position + length > file.size():
                raise CmlptrError(f"{file} is truncated; copy or download it again")
            compressed = kind == _COMPRESSED
            if compressed:
                start = _Inflating(stream).read(_START_BYTES)
            else:
                start = tag + stream.read(min(length, _START_BYTES))
            try:
                variables |= _described(start, order, position, compressed)
            except (struct.error, KeyError, ValueError) as error:
                raise CmlptrError(f"{file} has a damaged variable; save it again") from error
            stream.seek(position + length)
    return variables


def values_of(file: File, variable: MatlabVariable) -> np.ndarray:
    """A small variable, flattened."""
    size = variable.offset + math.prod(variable.shape) * variable.stored_dtype.itemsize
    if variable.compressed_at is None:
        with file.open() as stream:
            stream.seek(variable.offset)
            data = stream.read(size - variable.offset)
    else:
        with inflated(file, variable.compressed_at) as stream:
            data = stream.read(size)[variable.offset :]
    return np.frombuffer(data, variable.stored_dtype).astype(variable.dtype)


def _described(
    start: bytes, order: str, position: int, compressed: bool
) -> dict[str, MatlabVariable]:
    """The variable whose element begins with these bytes, by its name, if it is numeric."""
    parts = _parts(start, order)
    (flags,) = struct.unpack_from(f"{order}I", start, next(parts)[1])
    if flags & 0xFF not in _CLASSES:
        return {}
    _, first, length = next(parts)
    shape = struct.unpack_from(f"{order}{length // 4}i", start, first)
    _, first, length = next(parts)
    name = start[first : first + length].decode("latin-1")
    kind, first, length = next(parts)
    stored = np.dtype(order + _STORED_TYPES[kind])
    if length != math.prod(shape) * stored.itemsize:
        raise ValueError(f"{name} has {length} bytes for a shape of {shape}")
    dtype, is_complex = np.dtype(_CLASSES[flags & 0xFF]), bool(flags & _COMPLEX_FLAG)
    offset, stream = (first, position) if compressed else (position - _TAG_BYTES + first, None)
    return {name: MatlabVariable(shape, dtype, stored, offset, stream, is_complex)} if name else {}


def _parts(start: bytes, order: str) -> Iterator[tuple[int, int, int]]:
    """The type, first byte and length of each element inside an array's."""
    at = _TAG_BYTES
    while True:
        kind, length = struct.unpack_from(f"{order}II", start, at)
        if kind >> 16:  # up to four bytes of data share the tag
            yield kind & 0xFFFF, at + 4, kind >> 16
            at += _TAG_BYTES
        else:
            yield kind, at + _TAG_BYTES, length
            at += _TAG_BYTES + math.ceil(length / 8) * 8
