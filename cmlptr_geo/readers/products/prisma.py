"""PRISMA Level 2D. `FILE.he5#pan` opens its panchromatic band."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo.core.arrays.times import time_in_tags
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.drivers.hdf5 import Hdf5Source, optional_values, source_of, values_of
from cmlptr_geo.readers.lazy import BandIndices
from cmlptr_geo.readers.product import Image, Mask, Product, check_length, make_bands, swath_error
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.settings import ReadSettings

_SWATHS = "HDFEOS/SWATHS"
_CUBES = f"{_SWATHS}/PRS_L2D_HCO/Data Fields"
_PAN = f"{_SWATHS}/PRS_L2D_PCO/Data Fields/Cube"
_PAN_RATIO = 6
_DETECTORS = ("Vnir", "Swir")
_NEGATIVE = 2  # the one error code that still marks a measurement


@dataclass(frozen=True)
class DetectorSource:
    """The bands of both spectrometers, put in `order`."""

    file: File
    shape: tuple[int, int, int]
    detectors: tuple[Hdf5Source, ...]
    order: tuple[int, ...]

    def read(self, rows: slice, cols: slice, bands: BandIndices = None) -> np.ndarray:
        wanted = np.array(self.order if bands is None else [self.order[band] for band in bands])
        distinct, places = np.unique(wanted, return_inverse=True)
        parts, first = [], 0
        for cube in self.detectors:
            own = distinct[(distinct >= first) & (distinct < first + cube.shape[0])] - first
            if own.size:
                parts.append(cube.read(rows, cols, own.tolist()))
            first += cube.shape[0]
        return np.concatenate(parts)[places]


def recognises(root: Any) -> bool:
    return _SWATHS in root and any(name.startswith("PRS_L") for name in root[_SWATHS])


def open_scene(file: File, root: Any, settings: ReadSettings) -> Product:
    if _CUBES not in root:
        level = next(name for name in root[_SWATHS] if name.startswith("PRS_L")).split("_")[1]
        raise swath_error(file, f"PRISMA {level}", "L2D")
    crs = CRS.from_epsg(int(values_of(file, root.attrs, "Epsg_Code")[0]))
    if file.part:
        if file.part.lower() != "pan":
            raise CmlptrError(f"{file} has no part {file.part!r}; give the file alone, or #pan")
        pan = source_of(file, root, _PAN, "yx")
        band = make_bands(1, names=["PAN"], wavelength=550, fwhm=300)
        transform = _pan_transform(file, root, pan.shape)
        image = Image(pan, transform, crs, band, *_scale(file, root, "Pan"))
        return Product("PRISMA L2D, panchromatic", (image,), time=time_in_tags(root.attrs))

    cubes, errors, names, facts = [], [], [], []
    for detector in _DETECTORS:
        name = detector.upper()
        stored = source_of(file, root, f"{_CUBES}/{name}_Cube", "ybx")
        centres = values_of(file, root.attrs, f"List_Cw_{detector}")
        widths = values_of(file, root.attrs, f"List_Fwhm_{detector}")
        flags = optional_values(file, root.attrs, f"List_Cw_{detector}_Flags")
        flags = np.ones(len(centres)) if flags is None else flags
        for what, listed in (("centres", centres), ("widths", widths), ("flags", flags)):
            check_length(file, f"{name} {what}", len(listed), stored.shape[0])
        used = np.flatnonzero(centres > 0)
        cubes.append(source_of(file, root, stored.dataset, "ybx", used))
        if (matrix := f"{_CUBES}/{name}_PIXEL_L2_ERR_MATRIX") in root:
            errors.append(source_of(file, root, matrix, "ybx", used))
        names += [f"{name} {slot + 1}" for slot in used]
        facts += [(centres[i], widths[i], flags[i], *_scale(file, root, detector)) for i in used]
    if not facts or len({cube.shape[1:] for cube in (*cubes, *errors)}) > 1:
        raise CmlptrError(f"{file} has no bands, or cubes of different sizes; download it again")
    order = np.argsort([fact[0] for fact in facts], kind="stable")
    centres, widths, flags, scale, offset = np.array(facts, float)[order].T
    shape = (len(order), *cubes[0].shape[1:])
    bands = make_bands(
        len(order), names=[names[i] for i in order], wavelength=centres, fwhm=widths, good=flags
    )
    transform = _transform(file, root, shape)
    source = DetectorSource(file, shape, tuple(cubes), tuple(order.tolist()))
    masks = [
        Mask(f"{e.dataset.split('/')[-1]}: most bands faulty", e, transform, crs, _mostly_faulty)
        for e in errors
    ]
    image = Image(source, transform, crs, bands, scale, offset)
    return Product("PRISMA L2D", (image,), tuple(masks), time=time_in_tags(root.attrs))


def _mostly_faulty(codes: np.ndarray) -> np.ndarray:
    """Absorption bands are flagged over whole scenes, so a few flags must not cost the pixel."""
    return 2 * ((codes != 0) & (codes != _NEGATIVE)).sum(axis=0) > len(codes)


def _scale(file: File, root: Any, detector: str) -> tuple[float, float]:
    low, high = (
        float(values_of(file, root.attrs, f"L2Scale{detector}{end}")[0]) for end in ("Min", "Max")
    )
    return (high - low) / 65535, low


def _pan_transform(file: File, root: Any, shape: tuple[int, ...]) -> Affine:
    """A band of exactly 6 x 6 pixels for each of the cube's covers the same ground as the cube."""
    cube = source_of(file, root, f"{_CUBES}/VNIR_Cube", "ybx").shape
    if shape[1:] == (_PAN_RATIO * cube[1], _PAN_RATIO * cube[2]):
        return _transform(file, root, cube) @ Affine.scale(1 / _PAN_RATIO)
    return _transform(file, root, shape)


def _transform(file: File, root: Any, shape: tuple[int, ...]) -> Affine:
    """The corner attributes are the centres of the corner pixels."""
    left, top, right, bottom = (
        float(values_of(file, root.attrs, f"Product_{corner}corner_{axis}")[0])
        for corner in ("UL", "LR")
        for axis in ("easting", "northing")
    )
    if min(shape[1:]) < 2 or not (right > left and top > bottom):
        raise CmlptrError(f"{file} has corners that span no grid; download it again")
    width, height = (right - left) / (shape[2] - 1), (top - bottom) / (shape[1] - 1)
    # The corners are float32, good to half a metre; pixels are whole metres.
    width, height = (round(s) if abs(s - round(s)) < 0.005 * s else s for s in (width, height))
    return Affine(width, 0, left - width / 2, 0, -height, top + height / 2)
