"""Plan a fusion from metadata, calibrate it on a sample, and build its Dask graph."""

from __future__ import annotations

import json
import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from cmlptr_geo._version import __version__
from cmlptr_geo.align import Image, Pair, align
from cmlptr_geo.arrays.labelled import label, without_credentials
from cmlptr_geo.calibration import sample
from cmlptr_geo.calibration.learning import Recipe
from cmlptr_geo.calibration.scene import Calibration, calibrate
from cmlptr_geo.calibration.sensors import Inputs
from cmlptr_geo.calibration.summary import describe, summarise
from cmlptr_geo.calibration.uncertainty import fit_errors
from cmlptr_geo.errors import CmlptrWarning
from cmlptr_geo.geometry.grid import Grid
from cmlptr_geo.geometry.tiles import Tiling
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.imagery.factors import Factored
from cmlptr_geo.imagery.patch import Patch, Window
from cmlptr_geo.model.scene import SceneModel
from cmlptr_geo.model.tile import basis_of, factor_patch, fuse_patch
from cmlptr_geo.model.uncertainty import ErrorModel, judge_patch
from cmlptr_geo.resources import memory_per_task, one_blas_thread
from cmlptr_geo.settings import FuseSettings
from cmlptr_geo.solver.tile import most_local_rank

logger = logging.getLogger(__name__)

_TILES = 512, 256, 128
_MEMORY_SHARE = 1 / 3
_OVERLAP_IN_COARSE_PIXELS = 5
_WORKING_MAPS = 130


@dataclass(frozen=True)
class Plan:
    """What is known about a fusion before any pixel is read."""

    pair: Pair
    settings: FuseSettings
    tile: int
    overlap: int
    area: Window  # all that the images have in common, whatever the bounds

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
        inputs = self.band_count / math.prod(self.pair.ratio) + sum(map(len, self.pair.fine_bands))
        return round(4 * (height * width * self.band_count + padded * (3 * inputs + _WORKING_MAPS)))

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.pair.names, self.pair.cube_bands, self.pair.fine_bands)

    def sample(self) -> list[Patch]:
        """Read the bounded sample, which is the same for any tiling and any bounds."""
        return sample.draw(self.pair.patches, self.area, max(self.pair.ratio))


@dataclass(frozen=True)
class _TileTask:
    """A function of the scene model and a patch, named for what the model was fitted from."""

    function: Callable[[Any, Patch, Window], np.ndarray]
    model: SceneModel | ErrorModel
    token: str

    def __call__(self, patch: Patch, keep: Window) -> np.ndarray:
        return self.function(self.model, patch, keep)

    def __dask_tokenize__(self) -> str:
        return self.token


@dataclass(frozen=True)
class Fusion:
    """A calibrated plan, from which lazy results are made."""

    plan: Plan
    calibration: Calibration
    recipe: Recipe

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.calibration.warnings

    def cube(self) -> xr.DataArray:
        bands = self.plan.pair.cube_bands
        good = np.isin(np.arange(len(bands)), self.calibration.model.sensors.cube.used)
        fused = self._by_tile(fuse_patch, self.calibration.model, replace(bands, good=good), "fuse")
        model = self.calibration.model
        tiles = self._tiles(factor_patch, model, None, "factors")
        fused.encoding["peak"] = self.calibration.peak
        fused.encoding["factored"] = Factored(fused.data.name, basis_of(model, len(bands)), tiles)
        return fused

    def uncertainty(self) -> xr.DataArray:
        unknown = np.full(2, np.nan)
        bands = Bands(
            ("rms_error", "disagreement"), unknown, unknown, np.ones(2, bool), (None,) * 2
        )
        array = self._by_tile(judge_patch, self._errors, bands, "uncertainty")
        return array.drop_vars(["wavelength", "fwhm"], errors="ignore")

    def patch_uncertainty(self, patch: Patch, keep: Window) -> np.ndarray:
        return judge_patch(self._errors, patch, keep)

    @cached_property
    def _errors(self) -> ErrorModel:
        plan, patches, model = self.plan, self.plan.sample(), self.calibration.model
        with one_blas_thread():
            if plan.settings.method == "guided":
                return fit_errors(patches, model, None)
            settings = replace(plan.settings, method="guided", rank=None)
            return fit_errors(patches, calibrate(patches, plan.inputs, settings).model, model)

    def _tiles(self, function: Callable[..., Any], model: Any, count: int | None, name: str) -> Any:
        plan, pair = self.plan, self.plan.pair
        settings = replace(plan.settings, tile=plan.tile, overlap=plan.overlap)
        token = tokenize(__version__, name, repr((settings, self.recipe)))
        shift = self.calibration.model.sensors.optics.shift
        return pair.map_tiles(
            _TileTask(function, model, token),
            tile=plan.tile,
            overlap=plan.overlap,
            margin=math.ceil(shift.bound + max(pair.ratio) / 4),
            count=count,
            name=f"cmlptr-{name}",
        )

    def _by_tile(
        self, function: Callable[..., np.ndarray], model: Any, bands: Bands, name: str
    ) -> xr.DataArray:
        plan, pair = self.plan, self.plan.pair
        settings = replace(plan.settings, tile=plan.tile, overlap=plan.overlap)
        data = self._tiles(function, model, len(bands), name)
        attrs = {
            "cmlptr_version": __version__,
            "cmlptr_ratio": f"{math.sqrt(math.prod(pair.ratio)):.6g}",
            "cmlptr_settings": without_credentials(json.dumps(asdict(settings), default=str)),
            "cmlptr_calibration": json.dumps(summarise(self.calibration)),
        }
        if pair.input_files:
            # The writers never replace an input, and arithmetic drops the encoding.
            attrs["input_files"] = "\n".join(map(str, pair.input_files))
        array = label(data, bands, plan.grid.transform, plan.grid.crs, attrs)
        array.encoding["input_files"] = pair.input_files
        return array


def plan(hsi: Image, msi: Image, settings: FuseSettings, memory_limit: int | None = None) -> Plan:
    """Check the pair, and lay out the tiles.

    `memory_limit` is the bytes that a worker has for each of its threads. By default the active
    client is asked, or else the machine.
    """
    pair = align(hsi, msi, settings)
    overlap = settings.overlap
    if overlap is None:
        coarse_pixels = _OVERLAP_IN_COARSE_PIXELS + 2 * (len(pair.fine_bands) > 1)
        overlap = math.ceil(coarse_pixels * max(pair.ratio))
    area = pair.grid.window
    if settings.bounds:
        whole = align(hsi, msi, replace(settings, bounds=None)).grid
        left, top = (round(at) for at in ~pair.grid.transform @ whole.transform @ (0, 0))
        area = slice(top, top + whole.shape[0]), slice(left, left + whole.shape[1])
    tiles = (settings.tile,) if settings.tile else _TILES
    plans = [Plan(pair, settings, tile, overlap, area) for tile in tiles]
    allowed = _MEMORY_SHARE * (memory_limit or memory_per_task())
    return next((fitting for fitting in plans if fitting.tile_bytes <= allowed), plans[-1])


def prepare(plan: Plan, recipe: Recipe | None = None) -> Fusion:
    """Fit what all tiles share. Estimates are logged, and doubts are raised as warnings."""
    recipe, patches = recipe or Recipe(), plan.sample()
    with one_blas_thread():
        calibration = calibrate(patches, plan.inputs, plan.settings, recipe)
    most = most_local_rank(len(calibration.fine_bands))
    rank = plan.settings.rank or 0
    if plan.settings.method == "paper" and rank > most and plan.tile_count > 1:
        seams = (
            f"at --rank {rank}, above {most}, the paper's prior decides whole components tile"
            " by tile, so seams may show; lower it, or give a --tile that holds the scene"
        )
        calibration = replace(calibration, warnings=(*calibration.warnings, seams))
    for line in describe(summarise(calibration)):
        logger.info(line)
    for message in calibration.warnings:
        warnings.warn(message, CmlptrWarning, stacklevel=3)
    return Fusion(plan, calibration, recipe)
