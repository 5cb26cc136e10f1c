"""Place images that lack a coordinate system or a position, as research and bench pairs do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from affine import Affine

from cmlptr_geo.align.dates import SAME_SIZE
from cmlptr_geo.core.account import warn
from cmlptr_geo.core.grid import Grid, is_empty
from cmlptr_geo.core.mapping import shared_window
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import InputImage


def on_one_map(
    cube: InputImage, dates: Sequence[InputImage]
) -> tuple[InputImage, list[InputImage]]:
    """The images in coordinates that can be compared. What is assumed is a warning."""
    placed: list[InputImage] = []
    cube = _without_idle_crs(cube)
    for fine in map(_without_idle_crs, dates):
        systems = bool(cube.grid.crs) + bool(fine.grid.crs)
        positioned = _has_position(cube.grid) and _has_position(fine.grid)
        if positioned and systems == 1:
            raise _system_needed(cube, fine)
        if positioned and not systems and _fit_as_they_are(cube.grid, fine.grid):
            warn(
                f"neither {cube.name} nor {fine.name} has a coordinate system, so they are taken "
                "to share one, and the output has none; give it with --hsi-crs and --msi-crs"
            )
        elif not (positioned and systems):
            _check_shapes(cube, fine)
            if placed or cube.grid.crs:
                lacking = fine = _stretched(fine, cube.grid)
            else:
                lacking = cube = _stretched(cube, fine.grid)
            warn(
                f"{lacking.name} is not georeferenced, so it is taken to cover the same ground as "
                f"{(cube if lacking is fine else fine).name}"
                + ("" if cube.grid.crs else "; the output has no CRS")
            )
        placed.append(fine)
    return cube, placed


def _without_idle_crs(source: InputImage) -> InputImage:
    """A coordinate system means nothing without a position in it."""
    grid = source.grid
    return replace(source, grid=replace(grid, crs=None)) if grid.transform.is_identity else source


def _has_position(grid: Grid) -> bool:
    """Files without a geotransform count their pixels from 0, and so do slices of them."""
    t = grid.transform
    return bool(grid.crs) or (t.a, t.b, t.d, t.e) != (1, 0, 0, 1)


def _fit_as_they_are(cube: Grid, fine: Grid) -> bool:
    coarser = max(cube.pixel_size) > SAME_SIZE * max(fine.pixel_size)
    return coarser and not is_empty(shared_window(fine, cube))


def _stretched(source: InputImage, over: Grid) -> InputImage:
    shape = source.grid.shape
    down, across = np.divide(over.shape, shape).tolist()
    grid = Grid(over.crs, over.transform @ Affine.scale(across, down), shape)
    return replace(source, grid=grid, natives=(grid.transform,) * len(source.bands), tiles=())


def _check_shapes(cube: InputImage, fine: InputImage) -> None:
    """Over the same ground, the sides are in one ratio, to within a pixel of the smaller image."""
    (rows, cols), (height, width) = sorted([cube.grid.shape, fine.grid.shape])
    if abs(rows * width - cols * height) <= max(height, width):
        return
    sizes = [" x ".join(map(str, image.grid.shape[::-1])) for image in (cube, fine)]
    raise CmlptrError(
        f"{cube.name} has {sizes[0]} pixels and {fine.name} has {sizes[1]}, so they cannot cover "
        "the same ground, and they are not both georeferenced; crop or turn one to fit the other, "
        "or georeference them"
    )


def _system_needed(cube: InputImage, fine: InputImage) -> CmlptrError:
    lacking, other, prefix = (fine, cube, "msi") if cube.grid.crs else (cube, fine, "hsi")
    code = other.grid.crs and other.grid.crs.to_authority()
    hint = f" ({other.name} is in {':'.join(code)})" if code else ""
    if np.isnan(cube.bands.wavelength).all():
        hint += f"; {cube.name} also needs --hsi-wavelengths"
    return CmlptrError(
        f"{lacking.name} has no coordinate system; give it with --{prefix}-crs, or to an"
        f" array with .rio.write_crs(){hint}"
    )
