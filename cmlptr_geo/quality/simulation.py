"""Degrade a cube to the pair that two sensors would record, so that fusion can be scored."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from cmlptr_geo.core.arrays.labelled import bands_of, label
from cmlptr_geo.core.bands import FWHM_PER_SIGMA, Bands
from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.method.solver.operators import SeparableOperator, blur_matrix, mode_product

_TILE = 256
_NEGLIGIBLE = 1e-4
_META = np.empty((0, 0, 0), np.float32)


def gaussian_bands(centres_and_widths: Sequence[Sequence[float]]) -> Bands:
    """Bands from rows of a centre and a full width at half maximum, in nm."""
    centres, widths = np.array(centres_and_widths, float).T
    names = tuple(f"{centre:g} nm" for centre in centres)
    return Bands(names, centres, widths, np.ones(len(names), bool), (None,) * len(names))


def coarse_image(
    cube: xr.DataArray, ratio: float, psf_fwhm: float, shift: tuple[float, float] = (0, 0)
) -> xr.DataArray:
    """The cube, blurred and sampled every `ratio` pixels; lazy.

    Each pixel sees the ground `shift` (rows, columns) from where its geotransform puts it. That
    and `psf_fwhm` are in coarse pixels. A pixel whose footprint has a gap has no data.
    """
    if min(cube.shape[1:]) < ratio:
        raise CmlptrError(
            f"the cube has {cube.shape[1]} x {cube.shape[2]} pixels, less than one coarse pixel; "
            f"give a --ratio below {ratio:g}"
        )
    down, across = (
        _blur_pieces(size, ratio, psf_fwhm, moved)
        for size, moved in zip(cube.shape[1:], shift, strict=True)
    )
    data = da.asarray(cube.data)

    def block(rows: slice, p1: np.ndarray, cols: slice, p2: np.ndarray) -> da.Array:
        piece, shape = data[:, rows, cols].rechunk(-1), (len(data), len(p1), len(p2))
        return piece.map_blocks(_degrade, p1, p2, chunks=shape, meta=_META)

    values = da.block([[block(*row, *column) for column in across] for row in down])
    return label(values, bands_of(cube), cube.rio.transform() @ Affine.scale(ratio), cube.rio.crs)


def fine_image(cube: xr.DataArray, bands: Bands) -> xr.DataArray:
    """The cube as seen in those of `bands` that it covers; lazy."""
    narrow = bands_of(cube)
    usable = narrow.good & np.isfinite(narrow.wavelength)
    if not usable.any():
        raise CmlptrError("the cube has no wavelengths; give them with --wavelengths")
    weights = np.zeros((len(bands), len(narrow)))
    weights[:, usable] = [_response(bands, i, narrow.wavelength[usable]) for i in range(len(bands))]
    covered = weights.max(1) >= 0.25
    if not covered.any():
        low, high = np.percentile(narrow.wavelength[usable], (0, 100))
        raise CmlptrError(
            f"the cube ({low:.0f} to {high:.0f} nm) covers none of the fine bands; "
            "choose others with --bands"
        )
    if not covered.all():
        missed = ", ".join(bands.take(np.flatnonzero(~covered)).names)
        warnings.warn(f"left out, as the cube does not cover them: {missed}", CmlptrWarning, 2)
    weights = np.where(weights > _NEGLIGIBLE, weights, 0)[covered]
    data = da.asarray(cube.data).rechunk({0: -1})
    values = data.map_blocks(
        _integrate,
        weights / weights.sum(1, keepdims=True),
        chunks=((len(weights),), *data.chunks[1:]),
        meta=_META,
    )
    return label(values, bands.take(np.flatnonzero(covered)), cube.rio.transform(), cube.rio.crs)


def with_noise(image: xr.DataArray, snr: float, seed: tuple[int, int]) -> xr.DataArray:
    """Add white noise, `snr` dB below each band's RMS value, which is computed now."""
    data = da.asarray(image.data).rechunk((-1, _TILE, _TILE))
    power, count = da.compute(
        da.nansum(data**2, (1, 2), dtype=float), da.isfinite(data).sum((1, 2))
    )
    sigma = np.sqrt(power / np.maximum(count, 1) / 10 ** (snr / 10)).astype(np.float32)
    return image.copy(data=data.map_blocks(_add_noise, sigma, seed, meta=_META))


def _blur_pieces(
    size: int, ratio: float, psf_fwhm: float, shift: float
) -> list[tuple[slice, np.ndarray]]:
    """For each run of coarse pixels along a side, the fine pixels it sees and their weights."""
    centres = (np.arange(int(size / ratio + 1e-9)) + 0.5 + shift) * ratio - 0.5
    pieces = []
    for run in np.array_split(centres, math.ceil(len(centres) / math.ceil(_TILE / ratio))):
        matrix = blur_matrix(run, size, psf_fwhm * ratio)
        span = slice(int(matrix.indices.min()), int(matrix.indices.max()) + 1)
        pieces.append((span, matrix[:, span].toarray()))
    return pieces


def _degrade(values: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    spatial, known = SeparableOperator(down, across), np.isfinite(values)
    coarse = spatial.degrade(np.where(known, values, 0))
    coarse[spatial.degrade(~known) > _NEGLIGIBLE] = np.nan
    return coarse


def _response(bands: Bands, index: int, wavelengths: np.ndarray) -> np.ndarray:
    """One band's response at the wavelengths, relative to its peak."""
    if (curve := bands.curves[index]) is not None:
        return np.interp(wavelengths, curve.wavelength, curve.response / curve.response.max(), 0, 0)
    if not bands.fwhm[index] > 0:
        raise CmlptrError(f"the fine band {bands.names[index]} has no width; add one to its table")
    distance = (wavelengths - bands.wavelength[index]) * FWHM_PER_SIGMA / bands.fwhm[index]
    return np.exp(-(distance**2) / 2)


def _integrate(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    fine = mode_product(weights, np.where(known, values, 0))
    fine[mode_product(weights, ~known) > 0] = np.nan
    return fine


def _add_noise(
    values: np.ndarray, sigma: np.ndarray, seed: tuple[int, int], block_id: tuple[int, ...] = ()
) -> np.ndarray:
    noise = np.random.default_rng([*seed, *block_id]).standard_normal(values.shape, np.float32)
    return values + sigma[:, None, None] * noise
