"""Plan a fusion from metadata, calibrate it on a sample, and build its Dask graph."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cmlptr_geo._version import __version__
from cmlptr_geo.align import Image, Pair, align
from cmlptr_geo.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.geometry.grid import Grid, Window
from cmlptr_geo.geometry.tiles import Tiling
from cmlptr_geo.labelled import label
from cmlptr_geo.patch import Patch
from cmlptr_geo.resources import memory_per_task, one_blas_thread
from cmlptr_geo.settings import FuseSettings
from cmlptr_geo.solver.operators import SeparableOperator, blur_matrix, mix
from cmlptr_geo.solver.subspace import choose_rank, spectral_basis
from cmlptr_geo.solver.tile import solve_tile

_LARGE_TILE, _SMALL_TILE = 512, 256
_MEMORY_SHARE = 1 / 3
_OVERLAP_IN_COARSE_PIXELS = 3
_WORKING_MAPS = 100
_SAMPLE_SIDE, _SAMPLE_COUNT = 128, 16


@dataclass(frozen=True)
class Plan:
    """What is known about a fusion before any pixel is read."""

    pair: Pair
    settings: FuseSettings
    tile: int
    overlap: int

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


@dataclass(frozen=True)
class Model:
    """What all tiles share. Called on a patch, it fuses one."""

    good: np.ndarray
    basis: np.ndarray
    response: np.ndarray
    peak: float
    psf_fwhm: float
    gamma: float

    def __call__(self, patch: Patch, keep: Window) -> np.ndarray:
        cube, fine = patch.coarse, patch.fine[0]
        axes = ((cube.rows, fine.rows, cube.step[0]), (cube.cols, fine.cols, cube.step[1]))
        blur = [blur_matrix(c - f[0], len(f), self.psf_fwhm * step) for c, f, step in axes]
        maps, _ = solve_tile(
            cube.values[self.good],
            fine.values,
            SeparableOperator(*blur),
            basis=self.basis[self.good],
            response=self.response,
            scale=self.peak,
            gamma=self.gamma,
        )
        nearest = np.ix_(*(np.abs(f[:, None] - c).argmin(1) for c, f, _ in axes))
        missing = np.isnan(fine.values).any(0) | np.isnan(cube.values[self.good]).any(0)[nearest]
        return mix(self.basis, np.where(missing, np.nan, maps)[:, *keep])


@dataclass(frozen=True)
class Fusion:
    """A calibrated plan, from which lazy results are made."""

    plan: Plan
    model: Model
    warnings: tuple[str, ...] = ()

    def cube(self) -> xr.DataArray:
        plan, pair = self.plan, self.plan.pair
        data = pair.map_tiles(
            self.model,
            tile=plan.tile,
            overlap=plan.overlap,
            margin=0,
            count=plan.band_count,
            name="cmlptr-fuse",
        )
        settings = replace(plan.settings, tile=plan.tile, overlap=plan.overlap)
        calibration = {"rank": self.model.basis.shape[1], "psf_fwhm": self.model.psf_fwhm}
        attrs = {
            "cmlptr_version": __version__,
            "cmlptr_settings": json.dumps(asdict(settings), default=str),
            "cmlptr_calibration": json.dumps(calibration),
        }
        fused = label(data, pair.cube_bands, plan.grid.transform, plan.grid.crs, attrs)
        fused.encoding.update(input_files=pair.input_files, peak=self.model.peak)
        return fused


def plan(hsi: Image, msi: Image, settings: FuseSettings, memory_limit: int | None = None) -> Plan:
    """`memory_limit` is the bytes that a worker has for each of its threads. By default the active
    client is asked, or else the machine."""
    pair = align(hsi, msi, settings)
    overlap = settings.overlap
    if overlap is None:
        overlap = math.ceil(_OVERLAP_IN_COARSE_PIXELS * max(pair.ratio))
    planned = Plan(pair, settings, settings.tile or _LARGE_TILE, overlap)
    if settings.tile or planned.tile_bytes <= _MEMORY_SHARE * (memory_limit or memory_per_task()):
        return planned
    return replace(planned, tile=_SMALL_TILE)


def prepare(plan: Plan) -> Fusion:
    """Fit what all tiles share, on a bounded sample that is the same for any tiling."""
    pair, settings, good = plan.pair, plan.settings, plan.pair.cube_bands.good
    tiling = Tiling(pair.grid.shape, _SAMPLE_SIDE)
    windows = [tiling.window(index) for index in tiling][:: math.ceil(len(tiling) / _SAMPLE_COUNT)]
    cubes = [patch.coarse.values[good] for patch in pair.patches(windows, 0)]
    spectra = np.hstack([cube[:, np.isfinite(cube).all(0)] for cube in cubes])
    if not spectra.size:
        raise CmlptrError(f"{pair.names[0]} has no data under {pair.names[1]}; check its masks")
    response = _declared_response(pair.fine_bands[0], pair.cube_bands.wavelength[good])
    with one_blas_thread():
        vectors, strengths = spectral_basis(spectra)
        vectors = vectors[:, : settings.rank or choose_rank(strengths, response @ vectors)]
    basis = np.full((len(good), vectors.shape[1]), np.nan)
    basis[good] = vectors
    peak = float(np.abs(spectra).max())
    return Fusion(plan, Model(good, basis, response, peak, settings.psf_fwhm or 1, settings.gamma))


def _declared_response(bands: Bands, wavelength: np.ndarray) -> np.ndarray:
    widths = np.nan_to_num(bands.fwhm, nan=60)[:, None]
    weights = np.nan_to_num(0.5 ** ((2 * (wavelength - bands.wavelength[:, None]) / widths) ** 2))
    return (weights + 1e-12) / (weights + 1e-12).sum(1, keepdims=True)


def fuse(hsi: Image, msi: Image, **settings: Any) -> xr.DataArray:
    """Give a hyperspectral cube the detail of a finer image of the same place.

    A bounded sample is read at once, to calibrate. The rest is computed tile by tile when it is
    asked for, on the active Dask client if there is one. The inputs are not changed.

    Parameters
    ----------
    hsi
        The coarse cube: a path, or any DataArray with a CRS and wavelengths.
    msi
        The fine image: a path, a DataArray, a Dataset with a variable for each band, or a list of
        paths or DataArrays of any resolutions. Its CRS and grid need not match the cube's.
    **settings
        The options of ``cmlptr fuse``: `method`, `rank`, `gamma`, `srf`, `psf_fwhm`, `register`,
        `tile`, `overlap` and `bounds`. What is not given is estimated from the pair.

    Returns
    -------
    xarray.DataArray
        Lazy float32 (band, y, x) values in the cube's units, with all of its bands, on the fine
        image's grid cut to the overlap. Bad bands, and pixels that either image lacks, are NaN.

    Raises
    ------
    CmlptrError
        If the two cannot be fused. The message names the cause and the remedy.
    """
    return prepare(plan(hsi, msi, FuseSettings.from_keywords(settings))).cube()
