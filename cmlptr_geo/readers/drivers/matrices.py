"""Bare arrays with no map position, as research data come: MATLAB, NumPy and plain HDF5 files."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from cmlptr_geo.core import account
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.bands.wavelengths import given_bands
from cmlptr_geo.readers.drivers import matlab
from cmlptr_geo.readers.drivers.envi import RawSource
from cmlptr_geo.readers.drivers.groups import array_shapes
from cmlptr_geo.readers.drivers.hdf5 import open_hdf5, source_of, values_of
from cmlptr_geo.readers.product import Image, Product, Source, make_bands, swath_error
from cmlptr_geo.readers.storage.files import File, matching
from cmlptr_geo.readers.storage.limits import MAX_BANDS, MAX_PROBE_BYTES, check_shape
from cmlptr_geo.readers.storage.scratch import unpacked
from cmlptr_geo.settings import ReadSettings

_WAVELENGTHS = r"(?i)(.*/)?(wave\w*|wv?ls?|lambdas?|bands?|cent(er|re)s?)"
_HEIGHT = r"(?i)n?_?(rows?|lines?)|nl|h|height"
_WIDTH = r"(?i)n?_?(col(umn)?s?|samples?)|nc|w|width"
_FEW_BANDS = 16  # no image is this narrow
_PROBE_SIDE = 64
_SMOOTHER = 1.5  # how much more alike the first axis's slices must be, to be taken for bands


@dataclass(frozen=True)
class MatlabSource(RawSource):
    """A variable of a MATLAB 5 file. A compressed one is inflated once, into a scratch file."""

    variable: matlab.MatlabVariable

    @property
    def dtype(self) -> np.dtype:
        return self.variable.dtype

    @property
    def is_packed(self) -> bool:
        return self.variable.compressed_at is not None or super().is_packed

    def stream(self) -> AbstractContextManager[Any]:
        position = self.variable.compressed_at
        return self.file.open() if position is None else matlab.inflated(self.file, position)

    def plain_file(self) -> Path:
        if self.variable.compressed_at is None:
            return self.file.on_disk()
        key = f"{self.file.key()}-at-{self.variable.compressed_at}"
        return unpacked(key, self.stream, self.size, self.file)


@dataclass(frozen=True)
class _Matrix:
    """`shape` is as the array's author sees it. `source` takes those axes spelled, as in 'yxb'.

    `axes` is that spelling, where the file settles it.
    """

    shape: tuple[int, ...]
    source: Callable[[str], Source]
    values: Callable[[], np.ndarray]
    axes: str | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def is_matrix(file: File) -> bool:
    return file.is_local and file.suffix in (".mat", ".npy", ".npz")


def open_matrix(file: File, settings: ReadSettings) -> Product:
    kind, matrices = _contents(file)
    images = {
        name: matrix
        for name, matrix in matrices.items()
        if (len(matrix.shape) in (2, 3) and min(matrix.shape) > 1) or matrix.shape[2:] == (1,)
    }
    name = _chosen(file, images)
    matrix = images.pop(name)
    listed = [
        other.values().ravel()
        for key, other in matrices.items()
        if re.fullmatch(_WAVELENGTHS, key)
        and other.size == max(other.shape, default=0) <= MAX_BANDS
    ]
    listed = [values for values in listed if (np.diff(values) != 1).any()]  # not band numbers
    counts = [len(values) for values in listed]
    if settings.wavelengths is not None:
        counts = [len(given_bands(settings.wavelengths)[0])]
    source = matrix.source(matrix.axes or _axes(matrix, counts))
    count, height, width = source.shape
    reading = f"it is read as {count} bands of {width} x {height} pixels"
    account.used("layer", [name], reading, image=str(file))
    remedy = f"choose another as in {file.name}#NAME"
    account.left_out("layer", images, f"{name} is the image", remedy=remedy, image=str(file))
    centres = next((values for values in listed if len(values) == count), None)
    bands = make_bands(count, wavelength=centres)
    return Product(kind, (Image(source, Affine.identity(), None, bands),))


def _chosen(file: File, images: Mapping[str, _Matrix]) -> str:
    """The variable that the user names, or else the only one that can be the cube."""
    if not images:
        raise CmlptrError(
            f"{file} holds no array of numbers with two or three axes, outside structs and cells;"
            " save the image as a variable of its own"
        )
    if not file.part and any(re.search(r"(?i)(^|/)lat(itude)?$", name) for name in images):
        raise swath_error(file, "placed by arrays of latitude and longitude", "a gridded level")
    flattened = [name for name, matrix in images.items() if _is_flattened(matrix, images)]
    cubes = [name for name, matrix in images.items() if len(matrix.shape) == 3]
    if file.part:
        found = [name for name in images if name == file.part.strip("/")]
    else:
        found = [*cubes, *flattened] or list(images)
    if len(found) != 1:
        shapes = {name: " x ".join(map(str, matrix.shape)) for name, matrix in images.items()}
        held = ", ".join(f"{name} ({shape})" for name, shape in list(shapes.items())[:30])
        raise CmlptrError(f"{file} holds {held}; choose one, as in {file.name}#NAME")
    if found[0] in flattened:
        raise CmlptrError(
            f"{found[0]} of {file} looks like a cube with its pixels in one long row; reshape it to"
            " rows x columns x bands, and save it again"
        )
    return found[0]


def _is_flattened(matrix: _Matrix, images: Mapping[str, _Matrix]) -> bool:
    """Whether it is bands by pixels, for the pixels of a smaller image such as a map of classes."""
    smaller = (other.shape for other in images.values() if other.size < matrix.size)
    areas = {
        a * b for shape in smaller for a, b in combinations(shape, 2) if min(a, b) > _FEW_BANDS
    }
    return len(matrix.shape) == 2 and max(matrix.shape) in areas


def _axes(matrix: _Matrix, counts: list[int]) -> str:
    """Whether the bands come last or first: by the wavelengths' count, the shape, or the values."""
    if len(matrix.shape) == 2:
        return "yx"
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
    block = np.nan_to_num(_probe(matrix.source("yxb")).astype(float))
    # Neighbouring bands are far more alike than neighbouring rows. In doubt, bands come last.
    along_first, along_last = _roughness(block.swapaxes(0, 1)), _roughness(block)
    if not (along_first and along_last):  # nothing but fill
        return "byx" if first < min(middle, last) else "yxb"
    return "byx" if _SMOOTHER * along_first < along_last else "yxb"


def _probe(source: Source) -> np.ndarray:
    """A block from the middle of the array or, if that is compressed, of its start."""

    def middle(shape: tuple[int, ...]) -> list[slice]:
        starts = (max((size - _PROBE_SIDE) // 2, 0) for size in shape)
        return [slice(at, min(at + _PROBE_SIDE, n)) for at, n in zip(starts, shape, strict=True)]

    if isinstance(source, RawSource) and source.is_packed:
        start = source.start(MAX_PROBE_BYTES)
        return start[:, *middle(start.shape[1:])]
    bands, rows, cols = middle(source.shape)
    return source.read(rows, cols, range(bands.start, bands.stop))


def _roughness(block: np.ndarray) -> float:
    """How much slices along the first axis differ from the next, apart from their means."""
    if len(block) < 2 or not block.size:
        return 0.0
    return float(np.median(np.diff(block, axis=0).reshape(len(block) - 1, -1).std(axis=1)))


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
        return "MATLAB array", _in_matlab(file)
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
    source = partial(
        _raw, partial(RawSource, stored_dtype=dtype, offset=offset), file, shape, reverse
    )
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


def _in_matlab(file: File) -> dict[str, _Matrix]:
    variables = matlab.variables_of(file)

    def source(name: str, shape: tuple[int, ...], axes: str) -> Source:
        own = variables[name]
        if own.is_complex:
            raise CmlptrError(f"{file} holds complex numbers in {name}; give reflectance")
        make = partial(MatlabSource, stored_dtype=own.stored_dtype, offset=own.offset, variable=own)
        return _raw(make, file, shape, True, axes)

    matrices = {}
    for name, variable in variables.items():
        shape, values = (
            _without_batch_axis(variable.shape),
            partial(matlab.values_of, file, variable),
        )
        matrices[name] = _Matrix(shape, partial(source, name, shape), values)

    # Unmixing data come as bands by pixels, or the reverse, with the image's size beside them.
    size = [_number_called(pattern, matrices) for pattern in (_HEIGHT, _WIDTH)]
    name = max(matrices, key=lambda name: matrices[name].size, default="")
    if all(size) and len(flat := matrices[name].shape) == 2 and math.prod(size) in flat:
        bands_first = flat[1] == math.prod(size)
        shape, axes = ((flat[0], *size), "byx") if bands_first else ((*size, flat[1]), "yxb")
        whole = partial(source, name, shape)
        matrices[name] = replace(matrices[name], shape=shape, source=whole, axes=axes)
    return matrices


def _number_called(pattern: str, matrices: Mapping[str, _Matrix]) -> int:
    """The value of a variable that is one positive number, or 0."""
    named = (m for name, m in matrices.items() if re.fullmatch(pattern, name) and m.size == 1)
    value = next((matrix.values().item() for matrix in named), 0)
    return int(value) if 0 < value < math.inf else 0
