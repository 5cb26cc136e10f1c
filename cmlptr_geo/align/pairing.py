"""Decide from metadata alone whether two images can be fused, and on which grid."""

from __future__ import annotations

import logging
import math
from pathlib import Path

import numpy as np
from affine import Affine
from pyproj.exceptions import ProjError

from cmlptr_geo import readers
from cmlptr_geo.align.pair import Pair
from cmlptr_geo.align.resolutions import native_grids
from cmlptr_geo.align.source import Image, Source
from cmlptr_geo.align.views import View, Warped, cube_view, fine_view
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.geometry.grid import Grid, Window, is_empty, relative
from cmlptr_geo.geometry.mapping import shared_window
from cmlptr_geo.settings import FuseSettings

logger = logging.getLogger(__name__)

# Pixel sizes within this factor of each other count as equal.
_SAME_SIZE = 1.02


def align(hsi: Image, msi: Image, settings: FuseSettings) -> Pair:
    """Place both images on the fine one's grid, cut to their overlap. No pixel is read."""
    cube = Source.of(hsi, "the cube", "hsi")
    fine = Source.of(msi, "the fine image", "msi")
    natives = [
        (grid.upright(), members)
        for grid, members in native_grids(fine.array, fine.grid, fine.bands.good)
    ]
    finest = natives[0][0]
    shared = _overlap(cube, fine.name, finest)
    window = shared if settings.bounds is None else _within(settings.bounds, finest, cube, shared)
    output = finest.cut(window)

    coarse = cube_view(
        cube.grid, len(cube.bands), finest, shared, output, settings.psf_fwhm is None
    )
    _check_sizes(cube, fine, coarse)
    _check_bands(cube, settings.rank)
    if isinstance(coarse, Warped):
        logger.info("%s is warped onto a grid parallel to that of %s", cube.name, fine.name)

    first, *coarser = (fine_view(grid, fine.grid, output, bands) for grid, bands in natives)
    views = (first, *(view for view in coarser if _adds_detail(view, coarse, fine)))
    bands, files = fine.bands, (*cube.files, *fine.files)
    if settings.srf is not None:
        bands = readers.load_responses(settings.srf, bands)
        if (table := Path(settings.srf)).is_file():
            files += (table.resolve(),)
    return Pair(
        output,
        relative(finest.window, window),
        tuple(bands.take(view.bands) for view in views),
        tuple(dict.fromkeys(files)),
        cube,
        fine,
        coarse,
        views,
    )


def _overlap(cube: Source, fine_name: str, fine: Grid) -> Window:
    try:
        shared = shared_window(fine, cube.grid)
    except ProjError:
        raise CmlptrError(
            f"no transformation leads from the coordinate system of {cube.name} to that of "
            f"{fine_name}; give the right ones with --hsi-crs and --msi-crs"
        ) from None
    if is_empty(shared):
        raise CmlptrError(
            f"the images do not overlap: {cube.name} covers {_place(cube.grid)} and {fine_name} "
            f"covers {_place(fine)}; check the files, or correct --hsi-crs or --msi-crs"
        )
    return shared


def _within(bounds: tuple[float, ...], fine: Grid, cube: Source, shared: Window) -> Window:
    left, bottom, right, top = bounds
    box = Grid(fine.crs, Affine(right - left, 0, left, 0, bottom - top, top), (1, 1))
    window = shared_window(fine, cube.grid, box)
    if is_empty(window):
        raise CmlptrError(
            f"--bounds {_numbers(bounds)} holds no pixel of the images' overlap, "
            f"{_place(fine.cut(shared))}; give left, bottom, right and top in those coordinates"
        )
    return window


def _check_sizes(cube: Source, fine: Source, coarse: View) -> None:
    if max(coarse.step) > _SAME_SIZE and min(coarse.step) > 1 / _SAME_SIZE:
        return
    size = " by ".join(dict.fromkeys(f"{step:.3g}" for step in coarse.step))
    if len(cube.bands) < len(fine.bands) and math.prod(coarse.step) < 1 / _SAME_SIZE:
        raise CmlptrError(
            f"the inputs look swapped: {cube.name} has {len(cube.bands)} bands to the "
            f"{len(fine.bands)} of {fine.name}, and pixels {size} times the size; "
            "give the hyperspectral cube first"
        )
    raise CmlptrError(
        f"{cube.name} is no coarser than {fine.name}: its pixels are {size} times the size; "
        "give the cube at its own resolution, and a finer second image"
    )


def _check_bands(cube: Source, rank: int | None) -> None:
    good = int(cube.bands.good.sum())
    if unknown := int(np.isnan(cube.bands.wavelength[cube.bands.good]).sum()):
        which = "" if unknown == good else f" for {unknown} of its {good} good bands"
        raise CmlptrError(
            f"{cube.name} has no wavelengths{which}; give them with --hsi-wavelengths, or in "
            "Python use open_raster, with wavelengths= if need be, or a 'wavelength' coordinate"
        )
    if rank is not None and rank > good:
        raise CmlptrError(f"--rank is {rank}, but {cube.name} has only {good} good bands; lower it")


def _adds_detail(view: View, coarse: View, fine: Source) -> bool:
    finer = math.prod(view.step) * _SAME_SIZE**2 < math.prod(coarse.step)
    if not finer:
        names = ", ".join(fine.bands.take(view.bands).names)
        logger.info("Leaving out %s of %s: no finer than the cube", names, fine.name)
    return finer


def _place(grid: Grid) -> str:
    system = ":".join(grid.crs.to_authority() or ["its own coordinates"])
    return f"{_numbers(grid.bounds)} in {system}"


def _numbers(bounds: tuple[float, ...]) -> str:
    return " ".join(f"{edge:.8g}" for edge in bounds)
