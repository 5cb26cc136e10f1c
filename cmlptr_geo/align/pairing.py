"""Decide which dates can be fused with the cube, and on which grid."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import TypeVar

from affine import Affine

from cmlptr_geo import readers
from cmlptr_geo.align import checks, coverage
from cmlptr_geo.align.aoi import aoi_file, read_aoi
from cmlptr_geo.align.dates import SAME_SIZE, BandGroup, FineDate
from cmlptr_geo.align.inputs import ImageLike, InputImage
from cmlptr_geo.align.pair import Pair
from cmlptr_geo.align.unreferenced import on_one_map
from cmlptr_geo.align.views import WarpedView, parallel_view
from cmlptr_geo.core.account import Entry
from cmlptr_geo.core.grid import (
    NOWHERE,
    Grid,
    Window,
    enclose,
    intersect,
    is_empty,
    relative,
    shape_of,
)
from cmlptr_geo.core.mapping import footprint
from cmlptr_geo.core.polygons import Polygons
from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.settings import FuseSettings

logger = logging.getLogger(__name__)

_Fine = TypeVar("_Fine", InputImage, FineDate)
_MOST_TESTED = 2**24  # pixels around an area, to see that it holds any


def align(hsi: ImageLike, msi: ImageLike, settings: FuseSettings) -> Pair:
    """Place the cube and all dates on the finest grid, cut to where the cube meets any date."""
    cube = InputImage.of(hsi, "the cube", "hsi")
    pair = pair_up(cube, InputImage.dates(msi, "the fine image", "msi"), settings)
    _log(pair)
    for message in pair.warnings:
        warnings.warn(message, CmlptrWarning, stacklevel=4)
    return pair


def pair_up(cube: InputImage, sources: Sequence[InputImage], settings: FuseSettings) -> Pair:
    """As `align`, but in silence."""
    files = [*cube.files, *(file for source in sources for file in source.files)]
    aoi = None if settings.aoi is None else read_aoi(settings.aoi)
    if settings.srf is not None:
        sources = [replace(s, bands=readers.load_responses(settings.srf, s.bands)) for s in sources]
    named = (aoi_file(settings.aoi), settings.srf and Path(settings.srf))
    files += [file.resolve() for file in named if file and file.is_file()]

    on_the_map = bool(cube.grid.crs) and not cube.grid.transform.is_identity
    cube, sources, notes = on_one_map(cube, sources)
    sources = list(_fusable(cube, sources, notes))
    notes += checks.cube_bands(cube, settings.rank, on_the_map)
    # Only now are pixels looked at. They may show that a date is coarser than it says.
    ratios = _fusable(cube, [FineDate.of(source, cube.grid) for source in sources], notes)
    cube = cube.examined()

    reference_dates = _reference_dates(cube, ratios, settings.res)
    crs = reference_dates[0].grid.crs
    box = None
    if settings.bounds is not None:
        left, bottom, right, top = settings.bounds
        box = Grid(crs, Affine(right - left, 0, left, 0, bottom - top, top), (1, 1))
    if aoi and not (aoi.crs and crs and (crs.is_projected or crs.is_geographic)):
        aoi = replace(aoi, crs=crs)
    if not settings.fill_gaps:
        notes += coverage.footprint_warnings(cube, list(ratios), box, aoi)
    inputs = _Inputs(
        cube,
        tuple(ratios),
        reference_dates,
        settings,
        box,
        aoi,
        tuple(dict.fromkeys(files)),
        tuple(notes),
    )
    return inputs.with_reference(inputs.dates.index(reference_dates[0]))


@dataclass(frozen=True)
class _Inputs:
    """All that a pair is made of, but for the choice of the date that sets its grid."""

    cube: InputImage
    dates: tuple[FineDate, ...]
    reference_dates: tuple[FineDate, ...]
    settings: FuseSettings
    box: Grid | None
    aoi: Polygons | None
    files: tuple[Path, ...]
    warnings: tuple[str, ...]

    def with_reference(self, index: int) -> Pair:
        cube, settings = self.cube, self.settings
        dates = (self.dates[index], *self.dates[:index], *self.dates[index + 1 :])
        grid = dates[0].grid
        if settings.res is not None:
            grid = grid.coarsened(*(settings.res / size for size in grid.pixel_size))
        # Each entry lists the grids that must all cover a pixel of the output.
        covers = [(cube.grid,)] if settings.fill_gaps else [(d.grid, cube.grid) for d in dates]
        shared = _around(grid, covers)
        window = self._chosen(grid, covers, shared)
        output = grid.cut(window)
        extent = enclose([shared, _around(grid, [(date.grid,) for date in dates])])
        may_blur = settings.psf_fwhm is None
        coarse = parallel_view(cube.grid, len(cube.bands), grid, shared, output, may_blur)
        area = relative(shared, window)
        return Pair(
            output,
            relative(extent, window),
            area,
            self.aoi and self.aoi.on(output),
            settings.fill_gaps,
            tuple(number for number, date in enumerate(dates) if date in self.reference_dates),
            self.files,
            self.warnings,
            tuple(Entry("note", (), True, text, warning=True) for text in self.warnings),
            BandGroup(cube, (coarse,)),
            tuple(date.band_groups(output, area, coarse) for date in dates),
            replace(self, dates=dates).with_reference,
        )

    def _chosen(self, grid: Grid, covers: Sequence[tuple[Grid, ...]], shared: Window) -> Window:
        """The part of the overlap that the bounds and the area of interest leave."""
        window = shared
        if is_empty(window):
            raise CmlptrError("the images share less than one pixel of the output; lower --res")
        if self.box:
            window = _around(grid, [(*cover, self.box) for cover in covers])
            if is_empty(window):
                raise CmlptrError(
                    f"--bounds {checks.numbers(self.box.bounds)} holds no pixel of the images' "
                    f"overlap, {checks.place(grid.cut(shared))}; give left, bottom, right and top "
                    "in those coordinates"
                )
        if self.aoi:
            polygons, overlap = self.aoi.on(grid), window
            parts = [intersect(Polygons((rings,)).window, overlap) for rings in polygons.parts]
            window = _enclosing(parts)
            small = math.prod(shape_of(window)) <= _MOST_TESTED
            if is_empty(window) or (small and not polygons.inside(window).any()):
                raise checks.aoi_elsewhere(self.aoi, grid.cut(overlap))
        return window


def _fusable(cube: InputImage, images: Sequence[_Fine], notes: list[str]) -> dict[_Fine, float]:
    """Those that can be fused, with their pixel ratios. The others are added to `notes`."""
    ratios, refusals = {}, []
    for image in images:
        try:
            ratios[image] = checks.pixel_ratio(cube, image)
        except CmlptrError as refusal:
            refusals.append(refusal)
    if not ratios:
        raise refusals[0]
    notes += [f"leaving out a date, as {refusal}" for refusal in refusals]
    return ratios


def _around(grid: Grid, covers: Sequence[tuple[Grid, ...]]) -> Window:
    return _enclosing([footprint(grid, *cover) for cover in covers])


def _enclosing(windows: list[Window]) -> Window:
    return enclose([window for window in windows if not is_empty(window)] or [NOWHERE])


def _reference_dates(
    cube: InputImage, ratios: dict[FineDate, float], res: float | None
) -> tuple[FineDate, ...]:
    """The dates that are as fine as the output will be. `ratios` has the cube's pixel in theirs."""
    finest = max(ratios, key=ratios.__getitem__)
    wanted = ratios[finest]
    if res is None:
        return tuple(date for date in ratios if ratios[date] * SAME_SIZE > wanted)
    wanted *= math.sqrt(math.prod(finest.grid.pixel_size)) / res
    checks.resolution(res, finest, cube, wanted)
    units = checks.units(finest.grid)
    return tuple(
        date
        for date in ratios
        if ratios[date] * SAME_SIZE > wanted and checks.units(date.grid) == units
    )


def _log(pair: Pair) -> None:
    if isinstance(pair.cube_view, WarpedView):
        logger.info("%s is warped onto a grid parallel to that of %s", *pair.names)
    for name, time in zip(pair.date_names, pair.date_times, strict=True):
        if time is not None and pair.cube_time is not None:
            logger.info("%s was taken %s", name, _gap_in_words(time - pair.cube_time))


def _gap_in_words(gap: timedelta) -> str:
    days = round(gap / timedelta(days=1))
    if not days:
        return "on the day of the cube"
    return f"{abs(days)} day{'s' * (abs(days) > 1)} {'after' if days > 0 else 'before'} the cube"
