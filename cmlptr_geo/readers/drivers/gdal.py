"""GeoTIFF, and any other raster that GDAL reads."""

from __future__ import annotations

import math
import os
import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.env import set_gdal_config
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetReader

from cmlptr_geo.core.arrays.decoding import with_colours
from cmlptr_geo.core.arrays.times import time_in_tags
from cmlptr_geo.core.bands import COLOURS, Bands
from cmlptr_geo.core.open_files import borrowed
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.tags import bands_from_tags
from cmlptr_geo.readers.drivers.photos import through_palette, upright
from cmlptr_geo.readers.masks.codes import Rule, any_set, code_of, none_set
from cmlptr_geo.readers.product import ALPHA, Image, Mask, Product, swath_error
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import check_shape
from cmlptr_geo.readers.storage.remote import gdal_settings, is_http
from cmlptr_geo.readers.storage.truncation import check_whole
from cmlptr_geo.settings import ReadSettings

T = TypeVar("T")

_CACHE_BYTES = 64 * 2**20  # GDAL's default, 5% of the machine in each process, grows with a scene
_DOWNLOAD_CACHE_BYTES = 256 * 2**20
_PROBE_WHOLE_SIDE = 768  # pixels; Sentinel-2's smallest overviews have up to 687
_PROBE_SIDE, _PROBES_ACROSS = 32, 5
_LEAST_OPAQUE_SHARE = 0.75  # of a true alpha band's non-zero pixels
_MOST_PHOTO_BANDS = 4


@dataclass(frozen=True)
class GdalSource:
    """Some bands of a raster, numbered from 1; with `validity`, GDAL's mask of those bands."""

    file: File
    shape: tuple[int, int, int]
    indexes: tuple[int, ...]
    dtype: np.dtype
    lossy: bool = False
    validity: bool = False

    def read(self, rows: slice, cols: slice, bands: Sequence[int] | None = None) -> np.ndarray:
        indexes = self.indexes if bands is None else [self.indexes[band] for band in bands]
        window = ((rows.start, rows.stop), (cols.start, cols.stop))
        return self._with_dataset(partial(self._read, indexes=indexes, window=window))

    def read_reduced(self, rows: slice, cols: slice, shape: tuple[int, int]) -> np.ndarray:
        """The window at this many rows and columns, from an overview if there is one."""
        window = ((rows.start, rows.stop), (cols.start, cols.stop))
        read = partial(self._read, indexes=self.indexes, window=window, out_shape=shape)
        return self._with_dataset(read)

    def has_overviews(self) -> bool:
        return self._with_dataset(lambda dataset: bool(dataset.overviews(1)))

    def probe(self) -> np.ndarray:
        """A bounded sample of the first band's values, from all over the raster."""
        return self._with_dataset(partial(_probe, index=self.indexes[0]))

    def _with_dataset(self, action: Callable[[DatasetReader], T]) -> T:
        def attempt() -> T:
            with borrowed(
                self.file.key(), lambda: _open(self.file, self.file.seekable())
            ) as dataset:
                return action(dataset)

        return self.file.retried(attempt)

    def _read(self, dataset: DatasetReader, indexes: Sequence[int], **options: Any) -> np.ndarray:
        read = partial(dataset.read_masks if self.validity else dataset.read, **options)
        if len(set(dataset.dtypes)) > 1:
            return np.concatenate([read([index]) for index in indexes], dtype=self.dtype)
        return read(indexes)


def open_gdal(file: File, settings: ReadSettings) -> Product:
    with _checked(file) as dataset:
        indexes = list(dataset.indexes)
        masks = []
        if _has_true_alpha(dataset):
            masks.append(_mask(file, dataset, ALPHA, none_set, [indexes.pop()]))
        elif dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]:
            own = _mask(file, dataset, "the raster's own mask", none_set, [1], validity=True)
            masks.append(own)
        chosen = np.array(indexes, int) - 1
        nodata = np.array(dataset.nodatavals, float)[chosen]
        image = Image(
            _source(file, dataset, indexes),
            dataset.transform,
            dataset.crs or None,
            _with_colours(bands_from_tags(file, dataset, settings), dataset).take(chosen),
            np.array(dataset.scales)[chosen],
            np.array(dataset.offsets)[chosen],
            None if set(dataset.nodatavals) == {None} else nodata,
        )
        product = Product(
            "GeoTIFF" if dataset.driver == "GTiff" else f"{dataset.driver} raster",
            (image,),
            tuple(masks),
            tuple(File.at(name) for name in dataset.files if file.is_local and not file.member),
            {k.lower(): v for k, v in dataset.tags().items() if k.lower().startswith("cmlptr_")},
            time_in_tags({**dataset.tags(), **dataset.tags(ns="IMAGERY")}),
        )
        if _is_paletted_photo(dataset, image):
            product = through_palette(product, dataset.colormap(1))
        if dataset.transform.is_identity and dataset.count <= _MOST_PHOTO_BANDS:
            product = upright(product, dataset.tags(), dataset.driver)
        return product


def open_mask(
    file: File, description: str, rule: Rule = any_set, layers: Sequence[int] | None = None
) -> Mask:
    """A raster of flags. `layers` are numbered from 1; by default all count."""
    with _checked(file) as dataset:
        if layers and max(layers) > dataset.count:
            raise CmlptrError(
                f"{file} has {dataset.count} layers where {max(layers)} are expected;"
                " get the original file"
            )
        return _mask(file, dataset, description, rule, layers or dataset.indexes)


def holds_counts(image: Image) -> bool:
    """Whether integers are stored with no scale declared, so that a product's own one applies."""
    if np.any(image.scale != 1) or np.any(image.offset):
        return False
    return isinstance(image.source, GdalSource) and image.source.dtype.kind in "iu"


def with_image(product: Product, kind: str, **changes: Any) -> Product:
    """A one-image product, corrected by what is known about its kind."""
    return replace(product, kind=kind, images=(replace(product.images[0], **changes),))


def _mask(
    file: File,
    dataset: DatasetReader,
    description: str,
    rule: Rule,
    layers: Sequence[int],
    validity: bool = False,
) -> Mask:
    source = replace(_source(file, dataset, layers), validity=validity)
    return Mask(description, source, dataset.transform, dataset.crs or None, rule)


def _source(file: File, dataset: DatasetReader, indexes: Sequence[int]) -> GdalSource:
    shape = len(indexes), dataset.height, dataset.width
    dtype = np.result_type(*dataset.dtypes)
    return GdalSource(file, shape, tuple(indexes), dtype, _is_lossy(dataset))


def _open(file: File, path: str) -> DatasetReader:
    _set_caches()
    if file.drivers and not is_http(file.path):
        return _open_without_sidecars(file, path)
    with gdal_settings(), ignoring(NotGeoreferencedWarning):
        if file.is_local:
            return rasterio.open(path)
        return DatasetReader(path, driver=list(file.drivers) or None)


def _open_without_sidecars(file: File, path: str) -> DatasetReader:
    """An asset in a bucket, whose listing is slow and may be billed."""
    if threading.current_thread() is threading.main_thread():
        with ThreadPoolExecutor(1) as other:  # here rasterio would set the option for every thread
            return other.submit(_open_without_sidecars, file, path).result()
    with gdal_settings(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"), ignoring(NotGeoreferencedWarning):
        return DatasetReader(path, driver=list(file.drivers))


def _checked(file: File) -> DatasetReader:
    if re.match(r"SENTINEL2_L\w+:", file.path):
        raise CmlptrError(
            f"GDAL gives {file} without its offset and nodata; give the SAFE folder or ZIP itself"
        )
    if file.is_local and not file.is_folder:
        check_whole(file)
    dataset = file.retried(lambda: _open(file, file.gdal_path))
    try:
        if not dataset.count and dataset.subdatasets:
            raise CmlptrError(f"{file} holds several rasters; give one: {dataset.subdatasets[0]}")
        check_shape(file, (dataset.count, *dataset.shape))
        if "complex" in dataset.dtypes[0]:
            raise CmlptrError(f"{file} holds complex numbers; give reflectance or radiance")
        if dataset.transform.is_identity and (dataset.gcps[0] or dataset.rpcs):
            raise swath_error(file, "not rectified", "an orthorectified level, or run gdalwarp")
        if dataset.transform.is_degenerate or not np.isfinite(dataset.transform[:6]).all():
            raise CmlptrError(f"{file} has pixels of no size; correct its geotransform")
    except CmlptrError:
        dataset.close()
        raise
    return dataset


def _with_colours(bands: Bands, dataset: DatasetReader) -> Bands:
    """GDAL marks any three 8-bit bands as red, green and blue, so other labels overrule it."""
    marked = [item.name if item.name in COLOURS else None for item in dataset.colorinterp]
    return with_colours(bands, marked, np.dtype(dataset.dtypes[0]))


def _is_lossy(dataset: DatasetReader) -> bool:
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    method = f"{dataset.driver} {structure.get('COMPRESSION')}"
    exact = structure.get("COMPRESSION_REVERSIBILITY") == "LOSSLESS"
    return not exact and bool(re.search("JPEG|WEBP|JXL|ECW|MrSID", method))


def _has_true_alpha(dataset: DatasetReader) -> bool:
    """GDAL marks the fourth of any four 8-bit bands as alpha, so let its values decide."""
    if dataset.count < 2 or dataset.colorinterp[-1] != ColorInterp.alpha:
        return False
    if any("wavelength" in key.lower() for key in dataset.tags(dataset.count)):
        return False
    sample = _probe(dataset, dataset.count)
    shown = sample[sample != 0]
    return not shown.size or bool(np.isin(shown, (255, 65535)).mean() > _LEAST_OPAQUE_SHARE)


def _is_paletted_photo(dataset: DatasetReader, image: Image) -> bool:
    """The colour table of a measured band, or of a producer's mask, is only for display."""
    if dataset.colorinterp != (ColorInterp.palette,) or not holds_counts(image):
        return False
    is_named = dataset.descriptions[0] or code_of(image.source.file.stem)
    return not is_named and bool(np.isnan(image.bands.wavelength).all())


def _probe(dataset: DatasetReader, index: int) -> np.ndarray:
    """A band's smallest overview if that is small, or else some windows of it; flattened."""
    factor = max(dataset.overviews(index), default=1)
    shape = tuple(math.ceil(size / factor) for size in dataset.shape)
    if max(shape) <= _PROBE_WHOLE_SIDE:
        return dataset.read(index, out_shape=shape).ravel()
    # A PNG is decoded from its first row to the last that is asked for.
    height = min(dataset.height, _PROBE_WHOLE_SIDE) if dataset.driver == "PNG" else dataset.height
    ends = (max(size - _PROBE_SIDE, 0) for size in (height, dataset.width))
    tops, lefts = (np.unique(np.linspace(0, end, _PROBES_ACROSS, dtype=int)) for end in ends)
    windows = [((y, y + _PROBE_SIDE), (x, x + _PROBE_SIDE)) for y in tops for x in lefts]
    return np.concatenate([dataset.read(index, window=window).ravel() for window in windows])


@cache
def _set_caches() -> None:
    if "GDAL_CACHEMAX" not in os.environ:
        set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
    # Neighbouring tiles share a remote file's blocks, and GDAL keeps only those of serial reads.
    # These go to the environment, since rasterio would set them for one thread.
    os.environ.setdefault("GDAL_HTTP_MULTIRANGE", "SERIAL")
    os.environ.setdefault("CPL_VSIL_CURL_CACHE_SIZE", str(_DOWNLOAD_CACHE_BYTES))
