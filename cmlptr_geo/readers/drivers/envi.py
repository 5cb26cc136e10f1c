"""ENVI images: raw values, perhaps gzipped, beside a text header."""

from __future__ import annotations

import gzip
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from affine import Affine

from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.times import time_in_tags
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.envi_header import (
    Header,
    header_bands,
    header_crs,
    header_scaling,
    map_transform,
    read_header,
)
from cmlptr_geo.readers.drivers.gdal import open_gdal, with_image
from cmlptr_geo.readers.product import Image, Product, option
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import check_shape
from cmlptr_geo.readers.storage.scratch import unpacked
from cmlptr_geo.readers.storage.text import decode
from cmlptr_geo.settings import ReadSettings

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}
_DATA_SUFFIXES = ("", ".bsq", ".bil", ".bip", ".img", ".dat", ".raw", ".bin", ".envi", ".rfl")
_AVIRIS_FILL = -50  # of the classic instrument's radiance, which no header declares


@dataclass(frozen=True)
class RawSource:
    """`axes` says which of (band, y, x) each stored axis is."""

    file: File
    shape: tuple[int, int, int]
    stored_dtype: np.dtype
    axes: tuple[int, int, int]
    offset: int
    gzipped: bool

    @property
    def dtype(self) -> np.dtype:
        return self.stored_dtype.newbyteorder("=")

    @property
    def size(self) -> int:
        return self.offset + math.prod(self.shape) * self.stored_dtype.itemsize

    @property
    def is_packed(self) -> bool:
        """Whether all of it is unpacked before any window can be read."""
        return self.gzipped or bool(self.file.member)

    def start(self, most_bytes: int) -> np.ndarray:
        """The first whole slices of the slowest axis, as (band, y, x), without unpacking more."""
        slices, *rest = (self.shape[axis] for axis in self.axes)
        slice_bytes = math.prod(rest) * self.stored_dtype.itemsize
        count = min(most_bytes // slice_bytes, slices)
        with self.stream() as stream:
            data = stream.read(self.offset + count * slice_bytes)[self.offset :]
        if len(data) < count * slice_bytes:
            raise CmlptrError(f"{self.file} is truncated; copy or download it again")
        values = np.frombuffer(data, self.stored_dtype).reshape(count, *rest)
        return values.transpose(np.argsort(self.axes))

    def plain_file(self) -> Path:
        if not self.gzipped:
            return self.file.on_disk()
        return unpacked(f"{self.file.key()}-{self.size}", self.stream, self.size, self.file)

    def read(self, rows: slice, cols: slice, bands: Sequence[int] | None = None) -> np.ndarray:
        stored = tuple(self.shape[axis] for axis in self.axes)
        # Mapped afresh each time, so that the pages of past windows do not count as our memory.
        mapped = np.memmap(self.plain_file(), self.stored_dtype, "r", self.offset, stored)
        window = mapped.transpose(np.argsort(self.axes))[:, rows, cols]
        if bands is not None:
            window = window[list(bands)]
        return np.array(window, self.dtype, order="C")

    def stream(self) -> AbstractContextManager[Any]:
        """The plain bytes, from the first."""
        return _gunzipped(self.file) if self.gzipped else self.file.open()


@contextmanager
def _gunzipped(file: File) -> Iterator[gzip.GzipFile]:
    with file.open() as packed, gzip.GzipFile(fileobj=packed) as stream:
        yield stream


def find_header(file: File) -> File | None:
    """The ENVI header of a data file. ESRI's headers share the extension, and go to GDAL."""
    name = file.name[:-3] if file.suffix == ".gz" else file.name
    header = file.sibling(f"{file.name}.hdr", f"{name}.hdr", f"{name.rpartition('.')[0]}.hdr")
    return header if header and "ENVI" in decode(header.head(512)).upper() else None


def find_data(header: File) -> File:
    data = _raw_file_of(header) or header.sibling(f"{header.stem}.tif", f"{header.stem}.tiff")
    if data is None:
        raise CmlptrError(
            f"{header} has no data file beside it, such as {header.stem}.img; give that file"
        )
    return data


def _raw_file_of(header: File) -> File | None:
    names = (header.stem + suffix + packed for packed in ("", ".gz") for suffix in _DATA_SUFFIXES)
    return header.sibling(*names)


def open_envi(file: File, header_file: File, settings: ReadSettings) -> Product:
    header = read_header(header_file)
    source = _source(file, header)
    count = source.shape[0]
    bands, sidecars = header_bands(header, count, settings), [header_file]
    scale, offset = header_scaling(header, count)
    if np.isnan(bands.wavelength).all() and (extra := file.sibling(f"{file.name}.aux.xml")):
        with suppress(OSError):  # GDAL keeps the band tags that it is given there
            tagged = open_gdal(file, settings).images[0].bands
            bands = replace(tagged, good=tagged.good & bands.good)
            sidecars.append(extra)
    nodata = header.number("data ignore value") if header.fields.get("data ignore value") else None
    if nodata is None and "AVIRIS orthocorrected" in header.fields.get("description", ""):
        nodata = _AVIRIS_FILL
    map_info = header.fields.get("map info")
    image = Image(
        source,
        map_transform(map_info, header_file) if map_info else Affine.identity(),
        header_crs(header) if map_info else None,
        bands,
        scale,
        offset,
        nodata,
    )
    tags = {
        key.replace(" ", "_"): value
        for key, value in header.fields.items()
        if key.startswith("cmlptr ") and key != "cmlptr data file"
    }
    return Product("ENVI", (image,), (), tuple(sidecars), tags, time_in_tags(header.fields))


def with_header(product: Product, header_file: File, settings: ReadSettings) -> Product:
    """Fill in what a TIFF leaves to the ENVI header beside it."""
    (image,) = product.images
    header, count = read_header(header_file), len(image.bands)
    if other := _other_owner(header, image):
        account.left_out(
            "file", [header_file], f"it describes {other}, not {image.source.file.name}"
        )
        return product
    changes: dict[str, object] = {"bands": header_bands(header, count, settings)}
    # A copy in another data type has been rescaled, whatever the old header says.
    stated = _TYPES.get(header.whole_number("data type", 0))
    if stated is None or np.dtype(stated) == getattr(image.source, "dtype", None):
        if np.all(image.scale == 1) and not np.any(image.offset):
            changes["scale"], changes["offset"] = header_scaling(header, count)
        if image.nodata is None and header.fields.get("data ignore value"):
            changes["nodata"] = header.number("data ignore value")
    elif np.any(np.not_equal(header_scaling(header, count), [[1], [0]])):
        account.warn(
            f"{header_file} is for another data type than {image.source.file.name} has, so its"
            f" scale is not applied; if it still holds, give it to {option('scale')}"
        )
    product = replace(product, sidecars=(*product.sidecars, header_file))
    product = replace(product, time=product.time or time_in_tags(header.fields))
    return with_image(product, product.kind, **changes)


def _other_owner(header: Header, image: Image) -> str | None:
    """What a header with a TIFF's stem belongs to, if not to that TIFF."""
    file, count = image.source.file, image.source.shape[0]
    if header.whole_number("bands", count) != count:
        return "an image with another number of bands"
    named = header.file.sibling(unquote(header.fields.get("cmlptr data file", "")))
    is_for_tiff = "tiff" in header.fields.get("file type", "").lower()
    owner = named or (None if is_for_tiff else _raw_file_of(header.file))
    return owner.name if owner and owner.name != file.name else None


def _source(file: File, header: Header) -> RawSource:
    count, height, width = (header.whole_number(key) for key in ("bands", "lines", "samples"))
    check_shape(header.file, (count, height, width))
    code, order = header.whole_number("data type"), header.whole_number("byte order", 0)
    interleave = header.fields.get("interleave", "bsq" if count == 1 else "").lower()
    for key, value, allowed in (
        ("data type", code, _TYPES),
        ("byte order", order, (0, 1)),
        ("interleave", interleave, _AXES),
    ):
        if value not in allowed:
            raise CmlptrError(
                f"{header.file} has '{key} = {str(value)[:40]}'; it must be one of"
                f" {', '.join(map(str, allowed))}"
            )
    source = RawSource(
        file,
        (count, height, width),
        np.dtype("<>"[order] + _TYPES[code]),
        _AXES[interleave],
        header.whole_number("header offset", 0),
        gzipped=False,
    )
    found = file.size()
    # People unpack a file and leave 'file compression = 1' behind, so the bytes decide.
    declared = header.whole_number("file compression", 0) or file.suffix == ".gz"
    if file.head(3) == b"\x1f\x8b\x08" and (declared or found != source.size):
        source = replace(source, gzipped=True)
        found = _inflated_size(source)
    if found != source.size:
        held = "more" if source.gzipped and found > source.size else f"{found}"
        raise CmlptrError(
            f"{header.file} describes {source.size} bytes ({width} x {height} x {count} of"
            f" {source.dtype.name}), but {file.name} holds {held}; the file is truncated or the"
            " header is wrong: copy both again"
        )
    return source


def _inflated_size(source: RawSource) -> int:
    """gzip ends with its length. Only if that disagrees is the file unpacked now, to be sure."""
    with source.file.open() as stream:
        stream.seek(-4, 2)
        if int.from_bytes(stream.read(), "little") == source.size % 2**32:
            return source.size
    try:
        return source.plain_file().stat().st_size
    except EOFError:
        raise CmlptrError(f"{source.file} is truncated; copy or download it again") from None
