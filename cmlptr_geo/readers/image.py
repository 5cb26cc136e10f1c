"""One date of an input, whatever form it came in, and the lazy DataArray that stands for it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr
from affine import Affine

from cmlptr_geo.core.account import Account, Entry
from cmlptr_geo.core.arrays.labelled import bands_of, label
from cmlptr_geo.core.arrays.times import time_of
from cmlptr_geo.core.attachment import attach, attached
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import Grid, Window, is_empty
from cmlptr_geo.core.stamps import FileStamps
from cmlptr_geo.readers.arrays import name_of, part_of
from cmlptr_geo.readers.lazy import Reader
from cmlptr_geo.readers.stacking.placement import native_transforms, with_native_grids


@dataclass(frozen=True, eq=False)
class InputImage:
    """What is known about an image, and a reader of its scaled and masked pixels.

    `natives` has the grid that each band was measured on, and `numbers` each band's place among
    the input's layers, from 1. `entries` account for what was left out when it was opened, and
    `stamps` are those of its files then. A mosaic has its `tiles`, in the order in which they give
    a pixel.
    """

    name: str
    reader: Reader
    grid: Grid
    bands: Bands
    natives: tuple[Affine, ...]
    time: datetime | None
    numbers: tuple[int, ...] = ()
    tags: Mapping[str, str] = field(default_factory=dict)
    entries: Account = ()
    tiles: tuple[InputImage, ...] = ()
    stamps: FileStamps = field(default_factory=FileStamps)

    @property
    def files(self) -> tuple[Path, ...]:
        return self.reader.files

    def read(self, windows: Sequence[Window]) -> list[np.ndarray | None]:
        """The values of each window, now; None for an empty one."""
        found = iter(self.reader.read_many([w for w in windows if not is_empty(w)]))
        return [None if is_empty(window) else next(found) for window in windows]

    def with_entries(self, entries: Iterable[Entry]) -> InputImage:
        return replace(self, entries=(*self.entries, *entries))

    def to_array(self) -> xr.DataArray:
        """The lazy (band, y, x) array, which carries this object while its pixels are the same."""
        attrs = {"source": self.name, **self.tags, **files_attribute(self.files)}
        transform = self.grid.transform
        array = label(
            self.reader.lazy(), self.bands, transform, self.grid.crs, attrs, time=self.time
        )
        return attach(with_native_grids(array, self.natives, transform), self)

    @classmethod
    def behind(cls, array: xr.DataArray, role: str = "an array") -> InputImage | None:
        """The image that `to_array` gave this array for, with whatever the user has changed in its
        coordinates since. None for any other array, and once the pixels have been touched."""
        image = attached(array, cls)
        if image is None or array.dims != ("band", "y", "x"):
            return None
        grid = part_of(array, role).grid
        return replace(
            image,
            name=name_of(array, role),
            grid=grid,
            bands=bands_of(array),
            natives=tuple(native_transforms(array, grid.transform)),
            time=time_of(array),
            tiles=image.tiles if grid == image.grid else (),
        )

    def __dask_tokenize__(self) -> str:
        return self.reader.token


def window_reader(array: xr.DataArray) -> Reader | None:
    """The reader behind an array from `open_raster`, or None once its pixels have been touched."""
    image = attached(array, InputImage)
    return image.reader if image else None


def files_attribute(files: Iterable[Path]) -> dict[str, str]:
    """No writer replaces an input. They are listed in an attribute, as that outlasts arithmetic."""
    listed = "\n".join(map(str, files))
    return {"input_files": listed} if listed else {}


def input_files(array: xr.DataArray) -> tuple[Path, ...]:
    """The local files that an array is known to come from."""
    if image := attached(array, InputImage):
        return image.files
    if listed := array.attrs.get("input_files"):
        return tuple(map(Path, str(listed).splitlines()))
    source = array.encoding.get("source")  # set by xarray's and rioxarray's own readers
    return (Path(source).absolute(),) if source and os.path.lexists(source) else ()
