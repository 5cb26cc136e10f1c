"""Why a cube and a date cannot be fused, in words that name the remedy."""

from __future__ import annotations

import math

import numpy as np
from pyproj.exceptions import ProjError
from rasterio.warp import transform_bounds

from cmlptr_geo.align.dates import SAME_SIZE, FineDate, steps
from cmlptr_geo.core.account import warn
from cmlptr_geo.core.grid import Grid, is_empty
from cmlptr_geo.core.mapping import shared_window
from cmlptr_geo.core.polygons import Polygons
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import InputImage


def pixel_steps(cube: InputImage, fine: InputImage | FineDate) -> tuple[float, float]:
    """The height and width of the cube's pixels in those of a date, which must overlap it."""
    grid = fine.grid
    try:
        shared = shared_window(grid, cube.grid)
    except ProjError:
        raise CmlptrError(
            f"no transformation leads from the coordinate system of {cube.name} to that of "
            f"{fine.name}; give the right ones with --hsi-crs and --msi-crs"
        ) from None
    if is_empty(shared):
        raise CmlptrError(
            f"the images do not overlap: {cube.name} covers {place(cube.grid)} and {fine.name} "
            f"covers {place(grid)}; check the files, or correct --hsi-crs or --msi-crs"
        )
    step = steps(cube.grid, grid, shared)
    if len(cube.bands) < len(fine.bands) and math.prod(step) < 1 / SAME_SIZE:
        raise CmlptrError(
            f"the inputs look swapped: {cube.name} has {len(cube.bands)} bands to the "
            f"{len(fine.bands)} of {fine.name}, and pixels {_times(step)} times the size; "
            "give the hyperspectral cube first"
        )
    return step


def pixel_ratio(cube: InputImage, fine: InputImage | FineDate) -> float:
    """The size of the cube's pixels in those of a date, which must overlap it and be finer."""
    step = pixel_steps(cube, fine)
    if max(step) > SAME_SIZE and min(step) > 1 / SAME_SIZE:
        return math.sqrt(math.prod(step))
    raise CmlptrError(
        f"{cube.name} is no coarser than {fine.name}: its pixels are {_times(step)} times the "
        "size; give the cube at its own resolution, and a finer second image"
    )


def cube_bands(cube: InputImage, rank: int | None, on_the_map: bool) -> None:
    """A cube from the bench may lack wavelengths; a product never does."""
    good = int(cube.bands.good.sum())
    if rank is not None and rank > good:
        raise CmlptrError(f"--rank is {rank}, but {cube.name} has only {good} good bands; lower it")
    unknown = int(np.isnan(cube.bands.wavelength[cube.bands.good]).sum())
    if not unknown:
        return
    which = "" if unknown == good else f" for {unknown} of its {good} good bands"
    remedy = "give them with --hsi-wavelengths, or give an array a 'wavelength' coordinate"
    if which or on_the_map:
        if which:
            remedy += "; or leave those bands out with --hsi-bands"
        raise CmlptrError(f"{cube.name} has no wavelengths{which}; {remedy}")
    warn(f"{cube.name} has no wavelengths, and nor will the output; {remedy}")


def resolution(res: float, finest: FineDate, cube: InputImage, ratio: float) -> None:
    """`ratio` is the size of the cube's pixels in those of size `res`."""
    least = max(finest.grid.pixel_size)
    if res * SAME_SIZE < least or ratio <= SAME_SIZE:
        raise CmlptrError(
            f"--res is {res:g}, but {finest.name} has pixels of {least:.4g} and {cube.name} "
            f"of {res * ratio:.4g} (unit: {units(finest.grid)}); give a size between the two"
        )


def aoi_elsewhere(aoi: Polygons, overlap: Grid) -> CmlptrError:
    bounds = overlap.bounds
    if aoi.crs != overlap.crs:
        bounds = transform_bounds(overlap.crs, aoi.crs, *bounds)
    return CmlptrError(
        f"--aoi spans {numbers(aoi.bounds)}, and holds no pixel of the images' overlap, "
        f"{numbers(bounds)}; check the area, and that x or longitude comes first"
    )


def units(grid: Grid) -> str:
    return str(grid.crs.units_factor[0]) if grid.crs else "that of the image's coordinates"


def place(grid: Grid) -> str:
    system = ":".join((grid.crs and grid.crs.to_authority()) or ["its own coordinates"])
    return f"{numbers(grid.bounds)} in {system}"


def numbers(bounds: tuple[float, ...]) -> str:
    return " ".join(f"{edge:.8g}" for edge in bounds)


def _times(step: tuple[float, float]) -> str:
    return " by ".join(dict.fromkeys(f"{along:.3g}" for along in step))
