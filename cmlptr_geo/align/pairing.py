"""Decide which dates can be fused with the cube, and on which grid."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from affine import Affine

from cmlptr_geo import readers
from cmlptr_geo.align import checks, coverage
from cmlptr_geo.align.aoi import aoi_file, read_aoi
from cmlptr_geo.align.dates import SAME_SIZE, BandGroup, FineDate
from cmlptr_geo.align.native import at_native_resolution
from cmlptr_geo.align.pair import Pair
from cmlptr_geo.align.unreferenced import on_one_map
from cmlptr_geo.align.views import WarpedView, parallel_view
from cmlptr_geo.core import account
from cmlptr_geo.core.account import Account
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
from cmlptr_geo.core.mapping import footprint, shared_window
from cmlptr_geo.core.polygons import Polygons
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers import ImageLike, InputImage
from cmlptr_geo.readers.sampling import probes, some_bands
from cmlptr_geo.readers.stacking.dates import named_apart
from cmlptr_geo.settings import FuseSettings

logger = logging.getLogger(__name__)

_Fine = TypeVar("_Fine", InputImage, FineDate)
_Result = TypeVar("_Result")
_WATER_VAPOUR_NM = ((1300, 1500), (1750, 1990))
_MOST_TESTED = 2**24  # pixels around an area, to see that it holds any


def align(hsi: ImageLike, msi: ImageLike, settings: FuseSettings) -> Pair:
    """Place the cube and all dates on the finest grid, cut to where the cube meets any date."""
    cube, images = readers.open_cube(hsi), readers.open_images(msi, role="the fine image")
    with account.collecting() as said:
        pair = pair_up(cube, named_apart(images), settings)
        if logger.isEnabledFor(logging.INFO):  # the shares of missing pixels take a sample
            shown = {*said, *(entry for image in (cube, *images) for entry in image.entries)}
            _log(pair, shown)
    return pair


def pair_up(cube: InputImage, images: Sequence[InputImage], settings: FuseSettings) -> Pair:
    for image in (cube, *images):
        if not image.bands.good.any():
            raise CmlptrError(
                f"{image.name} has no good band: all {len(image.bands)} are flagged bad or empty"
            )
    files = [*cube.files, *(file for image in images for file in image.files)]
    aoi = None if settings.aoi is None else read_aoi(settings.aoi)
    if settings.srf is not None:
        images = [replace(i, bands=readers.load_responses(settings.srf, i.bands)) for i in images]
    named = (aoi_file(settings.aoi), settings.srf and Path(settings.srf))
    files += [file.resolve() for file in named if file and file.is_file()]
    earlier = [entry for image in (cube, *images) for entry in image.entries]

    with account.collecting() as entries:
        on_the_map = bool(cube.grid.crs) and not cube.grid.transform.is_identity
        cube, images = on_one_map(cube, images)
        images = list(_fusable(images, partial(checks.pixel_steps, cube)))
        checks.cube_bands(cube, settings.rank, on_the_map)
        # Only now are pixels looked at. They may show that an image is coarser than it says.
        stored, cube = cube, _without_absorbed_bands(cube)
        if settings.psf_fwhm is None:  # the user's PSF is in the pixels as they are given
            cube = at_native_resolution(cube)
        opened = {FineDate.of(image, cube.grid): image for image in images}
        ratios = _fusable(list(opened), partial(checks.pixel_ratio, cube))

        references = _reference_dates(cube, ratios, settings.res)
        crs = references[0].grid.crs
        box = None
        if settings.bounds is not None:
            left, bottom, right, top = settings.bounds
            box = Grid(crs, Affine(right - left, 0, left, 0, bottom - top, top), (1, 1))
        if aoi and not (aoi.crs and crs and (crs.is_projected or crs.is_geographic)):
            aoi = replace(aoi, crs=crs)
        if not settings.fill_gaps:
            coverage.check_footprint(cube, list(ratios), box, aoi)
        for date in ratios:
            account.used("date", [date.name], _role(date.source, cube))
        used = stored, *(opened[date] for date in ratios)
        inputs = _PairParts(
            cube,
            tuple(ratios),
            references,
            settings,
            box,
            aoi,
            tuple(dict.fromkeys(files)),
            used,
            (*earlier, *entries),
        )
        return inputs.with_reference(inputs.dates.index(references[0]), silent=False)


@dataclass(frozen=True)
class _PairParts:
    """All that a pair is made of, but for the choice of the date that sets its grid.

    `opened` are the cube and the dates as they were opened, and `entries` the account so far.
    """

    cube: InputImage
    dates: tuple[FineDate, ...]
    reference_dates: tuple[FineDate, ...]
    settings: FuseSettings
    box: Grid | None
    aoi: Polygons | None
    files: tuple[Path, ...]
    opened: tuple[InputImage, ...]
    entries: Account

    def with_reference(self, index: int, silent: bool = True) -> Pair:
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
        with account.collecting(silent=silent) as unused:
            groups = tuple(date.band_groups(output, area, coarse) for date in dates)
        return Pair(
            output,
            relative(extent, window),
            area,
            self.aoi and self.aoi.on(output),
            settings.fill_gaps,
            tuple(number for number, date in enumerate(dates) if date in self.reference_dates),
            self.files,
            tuple(entry.as_warning() for entry in account.merged(self.entries) if entry.warning),
            partial(self._account, output, tuple(unused)),
            BandGroup(cube, (coarse,)),
            groups,
            replace(self, dates=dates).with_reference,
        )

    def _account(self, output: Grid, unused: Account) -> Account:
        entries: list[account.Entry] = []
        for number, image in enumerate(self.opened):
            found = readers.account_of(
                replace(image, entries=()), shared_window(image.grid, output)
            )
            entries += (entry.for_input("msi" if number else "hsi") for entry in found)
        return account.merged([*entries, *self.entries, *unused])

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


def _fusable(images: Sequence[_Fine], check: Callable[[_Fine], _Result]) -> dict[_Fine, _Result]:
    """What `check` finds of those that pass it. It is an error if none does."""
    passed, refusals = {}, {}
    for image in images:
        try:
            passed[image] = check(image)
        except CmlptrError as refusal:
            refusals[image] = refusal
    if not passed:
        raise next(iter(refusals.values()))
    for image, error in refusals.items():
        account.left_out("date", [image.name], error.args[0], warning=True)
    return passed


def _without_absorbed_bands(cube: InputImage) -> InputImage:
    """Producers leave bands empty where water vapour lets no light through. That is no fault."""
    bands = cube.bands
    absorbed = np.any(
        [(bands.wavelength > a) & (bands.wavelength < b) for a, b in _WATER_VAPOUR_NM], 0
    )
    suspects, others = np.flatnonzero(absorbed & bands.good), some_bands(bands.good & ~absorbed, 1)
    if not (suspects.size and others):
        return cube
    for window in probes(cube.grid.window):
        witness, *values = cube.reader.read(*window, [*others, *suspects.tolist()])
        if np.isfinite(witness).mean() > 0.5 and np.nanstd(witness) > 0:
            flat = [len(np.unique(band[np.isfinite(band)])) <= 1 for band in values]
            empty = np.isin(np.arange(len(bands)), suspects[flat])
            reason = "empty, as is usual where water vapour absorbs"
            account.left_out("layer", bands.take(suspects[flat]).names, reason, image=cube.name)
            return replace(cube, bands=replace(bands, good=bands.good & ~empty))
    return cube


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


def _log(pair: Pair, shown: set[account.Entry]) -> None:
    """Whatever in the account has not been said already."""
    if isinstance(pair.cube_view, WarpedView):
        logger.info("%s is warped onto a grid parallel to that of %s", *pair.names)
    said = {replace(entry, names=()) for entry in shown}
    account.record(entry for entry in pair.account if replace(entry, names=()) not in said)


def _role(image: InputImage, cube: InputImage) -> str:
    if image.time is None or cube.time is None:
        return "the fine image"
    days = round((image.time - cube.time) / timedelta(days=1))
    if not days:
        return "the fine image, taken on the day of the cube"
    gap = "1 day" if abs(days) == 1 else f"{abs(days)} days"
    return f"the fine image, taken {gap} {'after' if days > 0 else 'before'} the cube"
