"""Photographs as a viewer shows them: through their colour table, and upright."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmlptr_geo.core import account
from cmlptr_geo.core.bands import COLOURS
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.readers.masks.codes import in_classes
from cmlptr_geo.readers.product import Image, Mask, Product, Source, make_bands
from cmlptr_geo.readers.storage.files import File

_ORIENTATION_TAG = 274
# For each EXIF orientation: whether stored rows run bottom to top, whether stored columns run
# right to left, and whether the two are then swapped.
_ORIENTATIONS = {
    2: (False, True, False),
    3: (True, True, False),
    4: (True, False, False),
    5: (False, False, True),
    6: (True, False, True),
    7: (True, True, True),
    8: (False, True, True),
}


@dataclass(frozen=True)
class PaletteSource:
    """`table` has, for each band, the level of every stored index."""

    file: File
    shape: tuple[int, int, int]
    indices: Source
    table: tuple[bytes, ...]
    dtype = np.dtype("uint8")

    def read(self, rows: slice, cols: slice, bands: Sequence[int] | None = None) -> np.ndarray:
        table = np.array([np.frombuffer(levels, np.uint8) for levels in self.table])
        wanted = table if bands is None else table[list(bands)]
        return wanted.take(self.indices.read(rows, cols)[0], axis=1, mode="clip")


@dataclass(frozen=True)
class UprightSource:
    """A raster turned and mirrored as its EXIF `orientation` says."""

    file: File
    shape: tuple[int, int, int]
    stored: Source
    orientation: int
    dtype: np.dtype | None
    lossy: bool

    def read(self, rows: slice, cols: slice, bands: Sequence[int] | None = None) -> np.ndarray:
        *reversed_axes, swapped = _ORIENTATIONS[self.orientation]
        spans = (cols, rows) if swapped else (rows, cols)
        window = [
            slice(size - span.stop, size - span.start) if is_reversed else span
            for span, size, is_reversed in zip(
                spans, self.stored.shape[1:], reversed_axes, strict=True
            )
        ]
        values = self.stored.read(window[0], window[1], bands)
        values = np.flip(values, tuple(np.flatnonzero(reversed_axes) + 1))
        return np.ascontiguousarray(values.swapaxes(1, 2) if swapped else values)


def through_palette(product: Product, palette: Mapping[int, Sequence[int]]) -> Product:
    """Red, green and blue in place of the indices, or one band if all the colours are grey."""
    (indexed,) = product.images
    file = indexed.source.file
    *levels, alpha = np.array([palette[index] for index in sorted(palette)], np.uint8).T
    is_grey = bool((levels == levels[0]).all())
    if is_grey and np.array_equal(levels[0], np.arange(len(alpha))):
        return product
    table = tuple(row.tobytes() for row in (levels[:1] if is_grey else levels))
    source = PaletteSource(file, (len(table), *indexed.source.shape[1:]), indexed.source, table)
    bands = make_bands(1) if is_grey else replace(make_bands(3), colours=COLOURS)
    masks = product.masks
    if hidden := tuple(np.flatnonzero(alpha == 0).tolist()):  # GDAL counts nodata among them
        rule = partial(in_classes, hidden)
        masks += (
            Mask("transparent colours", indexed.source, indexed.transform, indexed.crs, rule),
        )
    account.used("file", [file], "its values are read through its colour table")
    image = Image(source, indexed.transform, indexed.crs, bands)
    return replace(product, images=(image,), masks=masks)


def upright(product: Product, tags: Mapping[str, str], driver: str) -> Product:
    """For an image with no map position, which would refer to the pixels as they are stored."""
    (image,) = product.images
    orientation = _orientation(image.source.file, tags, driver)
    if orientation not in _ORIENTATIONS:
        return product

    def turned(source: Source) -> UprightSource:
        count, height, width = source.shape
        shape = (count, width, height) if _ORIENTATIONS[orientation][2] else source.shape
        dtype, lossy = getattr(source, "dtype", None), getattr(source, "lossy", False)
        return UprightSource(source.file, shape, source, orientation, dtype, lossy)

    account.used("file", [image.source.file], "it is turned upright, by its EXIF orientation")
    masks = tuple(replace(mask, source=turned(mask.source)) for mask in product.masks)
    return replace(product, images=(replace(image, source=turned(image.source)),), masks=masks)


def _orientation(file: File, tags: Mapping[str, str], driver: str) -> int:
    """GDAL gives a JPEG's orientation, but not that of a TIFF or a PNG."""
    if (stated := tags.get("EXIF_Orientation", "")).isdecimal():
        return int(stated)
    if driver not in ("GTiff", "PNG") or not file.is_local:
        return 1
    from PIL import Image as pillow

    # Pillow refuses what is no photograph, such as a cube, and those have no orientation.
    with (
        suppress(OSError, ValueError, pillow.DecompressionBombError),
        ignoring(Warning),
        file.open() as stream,
        pillow.open(stream, formats=("TIFF", "PNG")) as picture,
    ):
        if driver == "GTiff" or "exif" in picture.info:  # or a PNG would be decoded for it
            return int(picture.getexif().get(_ORIENTATION_TAG, 1))
    return 1
