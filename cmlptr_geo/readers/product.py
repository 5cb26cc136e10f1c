"""What a reader learns from a product's metadata. No pixel is held here."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import reduce
from typing import Any, Protocol

import dask.array as da
import numpy as np
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo.core.account import warn
from cmlptr_geo.core.arrays.labelled import nanometres_per_unit
from cmlptr_geo.core.bands import Bands, Curve
from cmlptr_geo.core.grid import Window, is_empty
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.lazy import ArrayReader, BandIndices, Reader, is_every_band
from cmlptr_geo.readers.stacking.placement import Part, finest
from cmlptr_geo.readers.storage.failures import failures_named
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

ALPHA = "alpha band"


class Source(Protocol):
    """Picklable access to values as they are stored."""

    @property
    def file(self) -> File: ...

    @property
    def shape(self) -> tuple[int, int, int]: ...

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        """(band, y, x) values."""


@dataclass(frozen=True)
class ReaderSource:
    """Some bands of a user's array, or of an image that is open already. `file` only names it.

    `natives` has the grid that each of these bands was measured on.
    """

    file: File
    reader: Reader
    bands: tuple[int, ...]
    natives: tuple[Affine, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.bands), self.reader.shape[1], self.reader.shape[2]

    @property
    def dtype(self) -> np.dtype:
        return self.reader.dtype

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        return self.reader.read(rows, cols, self._among_all(bands))

    def read_many(self, windows: Sequence[Window], bands: BandIndices) -> list[np.ndarray]:
        chosen = self._among_all(bands)
        found = self.reader.read_many(windows)
        return found if chosen is None else [values[chosen] for values in found]

    def take(self, chosen: Sequence[int]) -> ReaderSource:
        bands = tuple(self.bands[i] for i in chosen)
        natives = tuple(self.natives[i] for i in chosen)
        reader = self.reader
        if isinstance(reader, ArrayReader) and isinstance(reader.data, da.Array):
            reader = ArrayReader(reader.data[list(bands)], reader.files)  # no other is computed
            bands = tuple(range(len(bands)))
        return ReaderSource(self.file, reader, bands, natives)

    def _among_all(self, bands: BandIndices) -> list[int] | None:
        chosen = list(self.bands) if bands is None else [self.bands[band] for band in bands]
        return None if is_every_band(chosen, self.reader.shape) else chosen


@dataclass(frozen=True)
class Image:
    """Bands that are stored together. Their value is stored * scale + offset.

    `scale`, `offset` and `nodata` are one number, or one a band. A scale of NaN blanks its band.
    `other_fills` are further stored values that mean no data, such as saturation.
    """

    source: Source
    transform: Affine
    crs: CRS | None
    bands: Bands
    scale: float | np.ndarray = 1.0
    offset: float | np.ndarray = 0.0
    nodata: float | np.ndarray | None = None
    other_fills: tuple[float, ...] = ()

    @property
    def part(self) -> Part:
        return Part(str(self.source.file), self.source.shape, self.transform, self.crs)

    @property
    def natives(self) -> tuple[Affine, ...]:
        """The grid that each band was measured on."""
        return getattr(self.source, "natives", (self.transform,) * len(self.bands))


@dataclass(frozen=True)
class Mask:
    """Pixels to leave out: `rule` turns stored (layer, y, x) values into (y, x) flags."""

    description: str
    source: Source
    transform: Affine
    crs: CRS | None
    rule: Callable[[np.ndarray], np.ndarray]

    @property
    def part(self) -> Part:
        return Part(str(self.source.file), self.source.shape, self.transform, self.crs)

    @property
    def is_outline(self) -> bool:
        """Whether it is a raster's own statement of where it has data."""
        return self.description == ALPHA or getattr(self.source, "validity", False)


@dataclass(frozen=True)
class Product:
    """Images whose bands follow one another. `sidecars` are the metadata files that were read.

    `time` is when the scene was acquired, in UTC, and `dated_by_name` says that only a file's name
    tells it.
    """

    kind: str
    images: tuple[Image, ...]
    masks: tuple[Mask, ...] = ()
    sidecars: tuple[File, ...] = ()
    tags: Mapping[str, str] = field(default_factory=dict)
    time: datetime | None = None
    dated_by_name: bool = False

    @property
    def base(self) -> Part:
        """The finest grid among the images."""
        return finest([image.part for image in self.images])

    @property
    def bands(self) -> Bands:
        return join_bands([image.bands for image in self.images])

    @property
    def layers(self) -> list[Image | Mask]:
        return [*self.images, *self.masks]

    @property
    def file(self) -> File:
        return self.images[0].source.file


def make_bands(
    count: int,
    *,
    names: Sequence[str | None] | None = None,
    wavelength: Any = None,
    fwhm: Any = None,
    units: str | None = None,
    good: Any = None,
    curves: Sequence[Curve | None] | None = None,
) -> Bands:
    """Bands from whatever is known. Centres and widths share one unit, and 0 means unknown."""
    centres, widths = (_positive(values, count) for values in (wavelength, fwhm))
    factor = nanometres_per_unit(centres, units)
    with np.errstate(over="ignore", invalid="ignore"):
        # A width above its centre can only be nm beside micrometres.
        widths = np.where(widths > centres, widths, widths * factor).round(6)
        centres = (centres * factor).round(6)
    return Bands(
        tuple(name or f"band {i}" for i, name in enumerate(names or [None] * count, 1)),
        centres,
        widths,
        np.ones(count, bool) if good is None else np.asarray(good, float) != 0,
        tuple(curves or [None] * count),
    )


def listed_bands(
    file: File, count: int, settings: ReadSettings, centres: Any, widths: Any, good: Any = None
) -> Bands:
    """Bands from a product's lists, any of which may be None. The user's list excuses a bad one."""
    if settings.wavelengths is not None:
        centres, widths = (x if np.size(x) == count else None for x in (centres, widths))
    for what, listed in (("wavelengths", centres), ("widths", widths), ("band flags", good)):
        if listed is not None:
            check_length(file, what, len(listed), count)
    return make_bands(count, wavelength=centres, fwhm=widths, good=good)


def join_bands(parts: Sequence[Bands]) -> Bands:
    """The bands one after another, with default names numbered afresh and no name twice."""
    given = [
        None if name == f"band {i}" else name
        for part in parts
        for i, name in enumerate(part.names, 1)
    ]
    joined = reduce(Bands.joined, parts)
    names: list[str] = []
    for number, (name, curve) in enumerate(zip(given, joined.curves, strict=True), 1):
        name = name or f"band {number}"
        names.append(f"{name} ({number})" if curve and name in names else name)
    return replace(joined, names=tuple(names))


def join_products(products: Sequence[Product]) -> Product:
    masks = {(m.source.file, m.description): m for product in products for m in product.masks}
    return Product(
        " + ".join(dict.fromkeys(product.kind for product in products)),
        tuple(image for product in products for image in product.images),
        tuple(masks.values()),
        tuple(file for product in products for file in product.sidecars),
        products[0].tags if len(products) == 1 else {},
        next((product.time for product in products if product.time), None),
        all(product.dated_by_name for product in products if product.time),
    )


def option(name: str) -> str:
    """How a message names one of the ReadSettings, for both inputs."""
    flag = name.replace("_", "-")
    return f"--hsi-{flag} or --msi-{flag}"


def uses_masks(settings: ReadSettings) -> bool:
    return str(settings.mask).lower() != "none" or settings.mask is None


def check_length(file: object, what: str, found: int, count: int) -> None:
    if found != count:
        remedy = f"give {option('wavelengths')}" if what == "wavelengths" else "correct that list"
        raise CmlptrError(f"{file} lists {found} {what} for {count} bands; {remedy}")


class SwathError(CmlptrError):
    """A product has no map grid."""


def swath_error(file: File, what: str, level: str) -> SwathError:
    return SwathError(f"{file} is {what}, a swath with no map grid; order {level}")


def warn_unmasked(mask: object, fault: str, settings: ReadSettings) -> None:
    """Say that a product's cloud mask cannot be used, unless the user has seen to clouds."""
    if settings.mask is None and settings.mask_layer is None:
        warn(
            f"the mask {mask} is {fault}, so clouds may stay in; download it, or give another"
            f" mask, or 'none', to {option('mask')}"
        )


def _positive(values: Any, count: int) -> np.ndarray:
    numbers = np.full(count, np.nan) if values is None else np.asarray(values, float).ravel()
    return np.where(np.isfinite(numbers) & (numbers > 0), numbers, np.nan)


def read_windows(
    source: Source, windows: Sequence[Window], bands: list[int]
) -> list[np.ndarray | None]:
    """Some bands in each window; None for an empty one."""
    wanted = [window for window in windows if not is_empty(window)]
    chosen = None if bands == list(range(source.shape[0])) else bands
    if isinstance(source, ReaderSource) and len(wanted) > 1:
        found = source.read_many(wanted, chosen)
    else:
        found = []
        for window in wanted:
            with naming_failures(source, window):
                found.append(source.read(*window, chosen))
    pieces = iter(found)
    return [None if is_empty(window) else next(pieces) for window in windows]


def naming_failures(source: Source, window: Window) -> Any:
    """A context in which errors of reading name the file and the place."""
    if isinstance(source, ReaderSource):
        return nullcontext()
    rows, cols = (f"{span.start}:{span.stop}" for span in window)
    return failures_named(f"rows {rows}, columns {cols} of {source.file}")
