"""Plan a fusion from metadata alone: the grid, the tiles and their memory."""

from __future__ import annotations

import math
from dataclasses import dataclass

from cmlptr_geo.align import ImageLike, Pair, align
from cmlptr_geo.core.grid import Grid
from cmlptr_geo.core.patch import Window
from cmlptr_geo.core.stamps import FileStamps
from cmlptr_geo.core.tiles import Tiling
from cmlptr_geo.method.calibration.cube_sample import PairMetadata
from cmlptr_geo.resources import memory_per_task
from cmlptr_geo.settings import FuseSettings

_TILES = 512, 256, 128
_MEMORY_SHARE = 1 / 3  # of a thread's memory, for one tile
_OVERLAP_IN_COARSE_PIXELS = 7
_WORKING_MAPS = 150  # float32 images of a patch's size that the method holds at once
_INPUT_COPIES = 3  # as stored, as decoded and as resampled


@dataclass(frozen=True)
class Plan:
    """What is known about a fusion before any pixel is read."""

    pair: Pair
    settings: FuseSettings
    tile: int
    overlap: int
    stamps: FileStamps

    @property
    def area(self) -> Window:
        """All that the images have in common, whatever the bounds."""
        return self.pair.area

    @property
    def grid(self) -> Grid:
        return self.pair.grid

    @property
    def band_count(self) -> int:
        return len(self.pair.cube_bands)

    @property
    def tile_count(self) -> int:
        return len(Tiling(self.grid.shape, self.tile))

    @property
    def tile_bytes(self) -> int:
        """An estimate of one task's peak memory: its result, its inputs and its working maps."""
        height, width = (min(self.tile, size) for size in self.grid.shape)
        padded = (height + 2 * self.overlap) * (width + 2 * self.overlap)
        inputs = self.band_count / math.prod(self.pair.ratio) + sum(
            len(bands) for date in self.pair.date_bands for bands in date
        )
        working = padded * (_INPUT_COPIES * inputs + _WORKING_MAPS)
        return round(4 * (height * width * self.band_count + working))

    @property
    def inputs(self) -> PairMetadata:
        pair = self.pair
        return PairMetadata(pair.names[0], pair.cube_bands, pair.date_names, pair.date_bands)


def plan(
    hsi: ImageLike, msi: ImageLike, settings: FuseSettings, memory_limit: int | None = None
) -> Plan:
    """Check the pair, and lay out the tiles.

    `memory_limit` is the bytes that a worker has for each of its threads. By default the active
    client is asked, or else the machine.
    """
    pair = align(hsi, msi, settings)
    overlap = settings.overlap
    if overlap is None:
        overlap = math.ceil(_OVERLAP_IN_COARSE_PIXELS * max(pair.ratio))
    tiles = (settings.tile,) if settings.tile else _TILES
    stamps = FileStamps.of(pair.input_files)
    plans = [Plan(pair, settings, tile, overlap, stamps) for tile in tiles]
    allowed = _MEMORY_SHARE * (memory_limit or memory_per_task())
    return next((fitting for fitting in plans if fitting.tile_bytes <= allowed), plans[-1])
