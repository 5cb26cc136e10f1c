"""Windows of HDF5 datasets, in whatever order their axes are stored."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_TEXT_BYTES, check_shape

_BANDS_READ_THROUGH = 4  # a gap of so few unwanted bands costs less than a second read


@dataclass(frozen=True)
class Hdf5Source:
    """`axes` spells the stored order, such as 'yxb' or 'yx'. `layers` picks and orders bands."""

    file: File
    shape: tuple[int, int, int]
    dataset: str
    axes: str
    dtype: np.dtype
    layers: tuple[int, ...] | None = None

    def read(self, rows: slice, cols: slice, bands: Sequence[int] | None = None) -> np.ndarray:
        layers = self.layers or range(self.shape[0])
        wanted = layers if bands is None else [layers[band] for band in bands]
        with open_hdf5(self.file) as root:
            values = read_window(root[self.dataset], self.axes, rows, cols, wanted)
        return values.astype(self.dtype, copy=False)


def read_window(
    stored: Any, axes: str, rows: slice, cols: slice, bands: Sequence[int], step: int = 0
) -> np.ndarray:
    """The (band, y, x) values of an HDF5, netCDF or Zarr array.

    `axes` spells the array's own: 'y', 'x', 'b' for bands, 't' for dates, of which `step` is read,
    and '-' for any other, which has a length of 1.
    """
    kept = re.sub("[t-]", "", axes)
    order = [kept.index(axis) for axis in "byx" if axis in kept]

    def read(span: slice) -> np.ndarray:
        window = {"y": rows, "x": cols, "b": span, "t": step, "-": 0}
        values = np.array(stored[tuple(window[axis] for axis in axes)], copy=None)
        values = values.transpose(order)
        return values if "b" in axes else values[None]

    distinct = np.unique(bands)
    # Bands that share chunks are read together, or the chunks would be unpacked for each.
    chunks = getattr(stored, "chunks", None)
    per_chunk = chunks[axes.index("b")] if chunks and "b" in axes else 1
    gap = max(per_chunk, _BANDS_READ_THROUGH) if kept.startswith("b") else np.inf
    runs = np.split(distinct, np.flatnonzero(np.diff(distinct) > gap) + 1)
    spans = [range(run[0], run[-1] + 1) for run in runs]
    parts = [read(slice(span.start, span.stop)) for span in spans]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    held = np.concatenate(spans)
    return values if np.array_equal(held, bands) else values[np.searchsorted(held, bands)]


def open_hdf5(file: File) -> Any:
    import h5py

    return h5py.File(file.on_disk(), "r")


def source_of(file: File, root: Any, name: str, axes: str, layers: Any = None) -> Hdf5Source:
    dataset = member(file, root, name)
    if len(getattr(dataset, "shape", ())) != len(axes):
        raise CmlptrError(f"{file} does not hold {len(axes)} axes in {name}; get the original file")
    sizes = {"b": 1, **dict(zip(axes, dataset.shape, strict=True))}
    check_shape(file, (sizes["b"], sizes["y"], sizes["x"]))
    chosen = None if layers is None else tuple(int(layer) for layer in layers)
    count = sizes["b"] if chosen is None else len(chosen)
    shape = (count, sizes["y"], sizes["x"])
    return Hdf5Source(file, shape, dataset.name, axes, dataset.dtype.newbyteorder("="), chosen)


def has_dimension_scales(root: Any, names: Iterable[str]) -> bool:
    """Whether any of these datasets names its axes, as those of netCDF do."""
    return any("DIMENSION_LIST" in root[name].attrs for name in names)


def member(file: File, container: Any, name: str) -> Any:
    """A dataset, group or attribute that the product must have."""
    if name not in container:
        raise CmlptrError(f"{file} has no {name!r}; get the original file")
    return container[name]


def values_of(file: File, container: Any, name: str) -> np.ndarray:
    """A small dataset or an attribute, flattened."""
    found = member(file, container, name)
    if getattr(found, "nbytes", 0) > MAX_TEXT_BYTES:
        raise CmlptrError(f"{file} has {found.nbytes} bytes in {name!r}; get the original file")
    values = np.ravel(found[()] if hasattr(found, "id") else found)
    if not values.size:
        raise CmlptrError(f"{file} has nothing in {name!r}; get the original file")
    return values


def optional_values(file: File, container: Any, name: str) -> np.ndarray | None:
    return values_of(file, container, name) if name in container else None


def text_of(file: File, container: Any, name: str) -> str:
    return as_text(values_of(file, container, name)[0])


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
