"""Bare arrays with no map position, as research data come: MATLAB, NumPy and plain HDF5 files."""

from __future__ import annotations

import io
import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from affine import Affine

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.wavelengths import given_bands
from cmlptr_geo.readers.drivers.envi import RawSource
from cmlptr_geo.readers.drivers.groups import array_shapes
from cmlptr_geo.readers.drivers.hdf5 import open_hdf5, source_of, values_of
from cmlptr_geo.readers.product import Image, Product, Source, make_bands, swath_error
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.readers.storage.limits import (
    MAX_BANDS,
    MAX_LOADED_BYTES,
    check_members,
    check_shape,
)
from cmlptr_geo.readers.storage.scratch import unpacked
from cmlptr_geo.settings import ReadSettings

logger = logging.getLogger(__name__)

_WAVELENGTHS = r"(?i)(.*/)?(wave\w*|wv?ls?|lambdas?|bands?|cent(er|re)s?)"
_MATLAB_TYPES = {
    "double": "f8",
    "single": "f4",
    "logical": "?",
    **{f"{u}int{bits}": f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)},
}
_FEW_BANDS = 16  # no image is this narrow


@dataclass(frozen=True)
class MatSource(RawSource):
    """A version 5 variable can only be loaded whole, so that is done once, into a scratch file."""

    variable: str

    def plain_file(self) -> Path:
        key = File(self.file.path, f"{self.file.member}#{self.variable}").key()
        return unpacked(key, self._loaded, self.size, self.file)

    def _loaded(self) -> io.BytesIO:
        values = _load_mat(self.file, self.variable)
        return io.BytesIO(values.astype(self.dtype, copy=False).tobytes("F"))


@dataclass(frozen=True)
class _Matrix:
    """`shape` is as the array's author sees it. `source` takes those axes spelled, as in 'yxb'."""

    shape: tuple[int, ...]
    source: Callable[[str], Source]
    values: Callable[[], np.ndarray]


def is_matrix(file: File) -> bool:
    return file.is_local and file.suffix in (".mat", ".npy", ".npz")


def open_matrix(file: File, settings: ReadSettings) -> Product:
    kind, matrices = _contents(file)
    name = _chosen(file, matrices)
    matrix = matrices[name]
    listed = [
        other.values().ravel()
        for key, other in matrices.items()
        if re.fullmatch(_WAVELENGTHS, key)
        and math.prod(other.shape) == max(other.shape, default=0) <= MAX_BANDS
    ]
    listed = [values for values in listed if (np.diff(values) != 1).any()]  # not band numbers
    counts = [len(values) for values in listed]
    if settings.wavelengths is not None:
        counts = [len(given_bands(settings.wavelengths)[0])]
    source = matrix.source("yx" if len(matrix.shape) == 2 else _axes(matrix, counts))
    count, height, width = source.shape
    logger.info("%s: %s is read as %d bands of %d x %d pixels", file, name, count, width, height)
    centres = next((values for values in listed if len(values) == count), None)
    bands = make_bands(count, wavelength=centres)
    return Product(kind, (Image(source, Affine.identity(), None, bands),))


def _chosen(file: File, matrices: dict[str, _Matrix]) -> str:
    images = {
        k: m.shape for k, m in matrices.items() if len(m.shape) in (2, 3) and min(m.shape) > 1
    }
    images.update({k: m.shape for k, m in matrices.items() if m.shape[2:] == (1,)})
    cubes = [name for name, shape in images.items() if len(shape) == 3]
    if not images:
        raise CmlptrError(
            f"{file} holds no array of numbers with two or three axes, outside structs and cells;"
            " save the image as a variable of its own"
        )
    if not file.part and any(re.search(r"(?i)(^|/)lat(itude)?$", name) for name in images):
        raise swath_error(file, "placed by arrays of latitude and longitude", "a gridded level")
    found = [name for name in images if name == file.part.strip("/")] if file.part else cubes
    found = found or ([] if file.part else list(images))
    if len(found) != 1:
        held = (f"{name} ({' x '.join(map(str, images[name]))})" for name in list(images)[:30])
        raise CmlptrError(f"{file} holds {', '.join(held)}; choose one, as in {file.name}#NAME")
    return found[0]


def _axes(matrix: _Matrix, counts: list[int]) -> str:
    """Whether the bands come last or first: by the wavelengths' count, the shape, or the values."""
    first, middle, last = matrix.shape
    for fits in (
        lambda size: size <= _FEW_BANDS < max(first, last),
        lambda size: size in counts,
        lambda size: size <= _FEW_BANDS and size == min(first, last),
        lambda size: size <= MAX_BANDS,
    ):
        if fits(first) != fits(last):
            return "byx" if fits(first) else "yxb"
    if middle in counts and first not in counts:
        return "ybx"
    top, left = max(first // 2 - 32, 0), max(middle // 2 - 32, 0)
    window = slice(top, min(top + 64, first)), slice(left, min(left + 64, middle))
    block = np.nan_to_num(matrix.source("yxb").read(*window).astype(float))
    # Neighbouring bands are far more alike than neighbouring rows. In doubt, bands come last.
    return "byx" if 1.5 * _roughness(block.swapaxes(0, 1)) < _roughness(block) else "yxb"


def _roughness(block: np.ndarray) -> float:
    """How much slices along the first axis differ from the next, apart from their means."""
    steps = np.diff(block, axis=0).reshape(len(block) - 1, block[0].size)
    return float(np.median(steps.std(axis=1))) if steps.size else 0.0


def _contents(file: File) -> tuple[str, dict[str, _Matrix]]:
    start = file.head(128)
    if start.startswith(b"\x93NUMPY"):
        return "NumPy array", {file.stem: _npy(file)}
    if start.startswith(b"PK") and not file.member:
        inner = matching(File(file.path).contents(), r".*\.npy")
        return "NumPy archive", {member.stem: _npy(member) for member in inner}
    if start.startswith(b"\x89HDF"):
        return "HDF5 array", _in_hdf5(file, reverse=False)
    if start[124:] in (b"\0\2IM", b"\2\0MI"):
        return "MATLAB 7.3 array", _in_hdf5(file, reverse=True)
    if start[124:] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB array", _in_mat(file)
    raise CmlptrError(f"{file} is no NumPy file, nor one of MATLAB 5 or later; save it again")


def _raw(
    make: Callable[..., Source], file: File, shape: tuple[int, ...], reverse: bool, axes: str
) -> Source:
    """`reverse` says that the first axis runs fastest, as in Fortran and MATLAB."""
    sizes = {"b": 1, **dict(zip(axes, shape, strict=True))}
    stored = (axes[::-1] if reverse else axes).rjust(3, "b")
    ordered = (sizes["b"], sizes["y"], sizes["x"])
    check_shape(file, ordered)
    return make(file, ordered, axes=tuple(map("byx".index, stored)), gzipped=False)


def _without_batch_axis(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1) if len(shape) > 3 else shape


def _npy(file: File) -> _Matrix:
    formats = np.lib.format
    with file.open() as stream:
        old = formats.read_magic(stream) == (1, 0)
        header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, reverse, dtype = header(stream)
        offset = stream.tell()
    if dtype.kind not in "biuf":
        shape = ()  # text or objects, which are never unpickled
    elif file.size() < (size := offset + math.prod(shape) * dtype.itemsize):
        raise CmlptrError(f"{file} is truncated: it needs {size} bytes; copy it again")
    shape = _without_batch_axis(shape)
    source = partial(_raw, partial(RawSource, dtype=dtype, offset=offset), file, shape, reverse)
    return _Matrix(shape, source, lambda: np.load(file.on_disk()))


def _in_hdf5(file: File, reverse: bool) -> dict[str, _Matrix]:
    def source(name: str, axes: str) -> Source:
        with open_hdf5(file) as root:
            if root[name].dtype.kind not in "biuf":
                raise CmlptrError(f"{file} holds no real numbers in {name}; give an image")
            return source_of(file, root, name, axes[::-1] if reverse else axes)

    def values(name: str) -> np.ndarray:
        with open_hdf5(file) as root:
            return values_of(file, root, name)

    return {
        name: _Matrix(shape[:: -1 if reverse else 1], partial(source, name), partial(values, name))
        for name, shape in array_shapes(file, "h5netcdf").items()
        if not name.startswith("#")  # MATLAB's own bookkeeping
    }


def _in_mat(file: File) -> dict[str, _Matrix]:
    from scipy.io import whosmat

    listed = whosmat(file.on_disk(), appendmat=False)
    check_members(file, len(listed))
    numeric = {
        name: (_without_batch_axis(shape), kind)
        for name, shape, kind in listed
        if kind in _MATLAB_TYPES
    }
    # Unmixing data come as bands by pixels, with the image's size beside them.
    sides = [key for key in ("nRow", "nCol") if key in numeric and numeric[key][0] == (1, 1)]
    size = tuple(int(_load_mat(file, key).item()) for key in sides)
    largest = max(numeric, key=lambda name: math.prod(numeric[name][0]), default=None)

    def source(name: str, shape: tuple[int, ...], dtype: np.dtype, axes: str) -> Source:
        if math.prod(shape) * dtype.itemsize > MAX_LOADED_BYTES:
            raise CmlptrError(
                f"{file} has over {MAX_LOADED_BYTES // 2**30} GB in {name}, which would be loaded"
                " whole; save it with -v7.3"
            )
        make = partial(MatSource, dtype=dtype, offset=0, variable=name)
        return _raw(make, file, shape, True, axes if len(shape) == len(numeric[name][0]) else "byx")

    matrices = {}
    for name, (shape, kind) in numeric.items():
        flat = name == largest and len(size) == 2 and shape[1:] == (math.prod(size),)
        whole = (shape[0], *size) if flat else shape
        make = partial(source, name, whole, np.dtype(_MATLAB_TYPES[kind]))
        matrices[name] = _Matrix(whole, make, partial(_load_mat, file, name))
    return matrices


def _load_mat(file: File, name: str) -> np.ndarray:
    from scipy.io import loadmat

    values = loadmat(file.on_disk(), appendmat=False, variable_names=[name])[name]
    if values.dtype.kind == "c":
        raise CmlptrError(f"{file} holds complex numbers in {name}; give reflectance or radiance")
    return values
