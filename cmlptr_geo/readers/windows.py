"""Read any window of a product as scaled float32, with NaN where there are no data."""

from __future__ import annotations

import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize
from rasterio.errors import RasterioError

from cmlptr_geo._version import __version__
from cmlptr_geo.arrays.decoding import may_be_black, padding
from cmlptr_geo.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.files import File, stamp
from cmlptr_geo.readers.masks import flags
from cmlptr_geo.readers.placement import Part, finest, nearest, same_grid
from cmlptr_geo.readers.product import Image, Product
from cmlptr_geo.settings import ReadSettings

# What GDAL, HDF5, Zarr and the archive modules raise for a damaged or unexpected file.
_FAILURES = (
    OSError,
    EOFError,
    KeyError,
    ValueError,
    RuntimeError,
    RasterioError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
)


@contextmanager
def failures_named(subject: object) -> Iterator[None]:
    """Turn a library's complaint about a file into one line that names it."""
    try:
        yield
    except CmlptrError:
        raise
    except _FAILURES as error:
        reason = without_credentials(" ".join(str(error.__cause__ or error).split()))[:400]
        named = CmlptrError(
            f"cannot read {subject}: {reason.rstrip('.')}; check that the file is whole"
        )
        try:
            raise named from None
        finally:
            # Dask would send the library's error along; it may hold credentials, or not unpickle.
            named.__context__ = None


class WindowReader:
    """A product on its finest grid. It holds paths and metadata, so it can be sent to workers."""

    dtype = np.dtype("float32")
    ndim = 3

    def __init__(self, product: Product, settings: ReadSettings) -> None:
        self.product = product
        self._nodata_given = settings.nodata is not None
        self.parts = [
            Part(str(image.source.file), image.source.shape, image.transform, image.crs)
            for image in product.images
        ]
        self.grid = finest(self.parts)
        self.shape = (sum(part.shape[0] for part in self.parts), *self.grid.shape[1:])
        self._on_grid = [same_grid(part, self.grid) for part in self.parts]
        used: list[File] = [image.source.file for image in product.images]
        used += [*(mask.source.file for mask in product.masks), *product.sidecars]
        self.files = tuple(dict.fromkeys(Path(file.path) for file in used if file.is_local))
        self._token = tokenize(
            __version__,
            repr(used),
            [stamp(path) for path in self.files],
            repr(settings),
        )

    @property
    def may_keep_padding(self) -> bool:
        """Whether a border may be left in what is read, as the file declares another nodata value.

        That value is trusted if the user gave it, or if it is the white of a photograph.
        """
        declared = [image.nodata for image in self.product.images if image.nodata is not None]
        trusted = self._nodata_given or all(np.all(value == 255) for value in declared)
        return self.shape[0] > 1 and not trusted

    def __dask_tokenize__(self) -> str:
        return self._token

    def __deepcopy__(self, memo: object) -> WindowReader:
        return self  # never changed, and xarray copies encodings at most steps

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Slices and integers, as Dask asks for them."""
        bands, *axes = (*key, slice(None), slice(None))[:3]
        windows: list[slice] = []
        picks: list[int | slice] = []
        for item, size in zip(axes, self.shape[1:], strict=True):
            chosen = range(size)[item]
            if isinstance(chosen, int):
                windows.append(slice(chosen, chosen + 1))
                picks.append(0)
            else:
                windows.append(slice(min(chosen, default=0), max(chosen, default=-1) + 1))
                picks.append(slice(None, None, chosen.step))
        return self.read(*windows)[(bands, *picks)]

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """float32 (band, y, x) values of a window that lies within the grid."""
        rows, cols = (
            slice(*window.indices(size)[:2])
            for window, size in zip((rows, cols), self.shape[1:], strict=True)
        )
        shape = (max(rows.stop - rows.start, 0), max(cols.stop - cols.start, 0))
        values = np.empty((self.shape[0], *shape), np.float32)
        if not values.size:
            return values
        place = f"rows {rows.start}:{rows.stop}, columns {cols.start}:{cols.stop} of"
        borders, first = [], 0
        for image, part, on_grid in zip(
            self.product.images, self.parts, self._on_grid, strict=True
        ):
            out = values[first : first + part.shape[0]]
            first += len(out)
            with failures_named(f"{place} {part.name}"):
                if on_grid:
                    border = _convert(image, image.source.read(rows, cols), out, len(values))
                else:
                    under = nearest(part, self.grid.transform, rows, cols)
                    border = _repeat(image, *under, out, len(values))
            if border is not None:
                borders.append(border)
        left_out = np.all(borders, axis=0) if borders else np.zeros(shape, bool)
        for mask in self.product.masks:
            with failures_named(f"{place} {mask.source.file}"):
                left_out |= flags(mask, self.grid, rows, cols)
        if left_out.any():
            np.copyto(values, np.nan, where=left_out)
        return values


def _convert(image: Image, stored: np.ndarray, out: np.ndarray, count: int) -> np.ndarray | None:
    """Scale into `out`. For an image that declares no nodata, return where it is padded.

    `count` is the number of bands in the whole product.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        np.multiply(stored, _per_band(image.scale, np.float32), out=out, casting="unsafe")
        if np.any(image.offset):
            out += _per_band(image.offset, np.float32)
        missing = [np.isinf(out)] if stored.dtype.kind == "f" else []
        for value in (image.nodata, *image.other_fills):
            if value is not None and not np.isnan(value).all():
                missing.append(stored == _comparable(value, stored.dtype))
    for where in missing:
        if where.any():
            np.copyto(out, np.nan, where=where)
    if image.nodata is not None or not image.bands.good.any():
        return None
    border = padding(stored, image.bands.good)
    return border & (border.any() and _has_border(image, stored.dtype, count))


def _has_border(image: Image, dtype: np.dtype, count: int) -> bool:
    if not may_be_black(dtype, count):
        return True
    rows, cols = ((slice(0, 1), slice(size - 1, size)) for size in image.source.shape[1:])
    corners = (image.source.read(row, col) for row in rows for col in cols)
    return any(padding(corner, image.bands.good).any() for corner in corners)


def _repeat(
    image: Image, rows: np.ndarray, cols: np.ndarray, out: np.ndarray, count: int
) -> np.ndarray | None:
    """As `_convert`, for an image on another grid: each pixel takes the one under its centre."""
    outside = (rows < 0)[:, None] | (cols < 0)
    if outside.all():
        out[:] = np.nan
        return None
    top, left = int(rows[rows >= 0].min()), int(cols[cols >= 0].min())
    stored = image.source.read(slice(top, int(rows.max()) + 1), slice(left, int(cols.max()) + 1))
    stored = stored.take(rows - top, axis=1, mode="clip").take(cols - left, axis=2, mode="clip")
    border = _convert(image, stored, out, count)
    np.copyto(out, np.nan, where=outside)
    return None if border is None else border | outside


def _per_band(value: float | np.ndarray, dtype: Any) -> np.ndarray:
    return np.asarray(value, dtype).reshape(-1, 1, 1)


def _comparable(value: float | np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A nodata value in the stored type, which is quick, unless that type cannot hold it."""
    exact = _per_band(value, float)
    cast = exact.astype(dtype)
    return cast if dtype.kind == "f" or (cast == exact).all() else exact
