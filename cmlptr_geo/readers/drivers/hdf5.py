"""Windows of HDF5 datasets, in whatever order their axes are stored."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_TEXT_BYTES, check_shape


@dataclass(frozen=True)
class Hdf5Source:
    """`axes` spells the stored order, such as 'yxb' or 'yx'. `layers` picks and orders bands."""

    file: File
    shape: tuple[int, int, int]
    dataset: str
    axes: str
    layers: tuple[int, ...] | None = None

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        window = {"y": rows, "x": cols, "b": slice(None)}
        with open_hdf5(self.file) as root:
            values = root[self.dataset][tuple(window[axis] for axis in self.axes)]
        if "b" not in self.axes:
            return values[None]
        values = values.transpose([self.axes.index(axis) for axis in "byx"])
        return values if self.layers is None else values[list(self.layers)]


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
    return Hdf5Source(file, shape, dataset.name, axes, chosen)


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
