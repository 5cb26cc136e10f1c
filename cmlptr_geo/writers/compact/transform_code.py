"""The transform code of a compact output: a few whole-numbered maps, and sparse extras.

    band b = offset[b] + sum over k of weights[b, k] * map k + tolerance[b] * extra b

Each band is measured in units of its tolerance, the RMS error that it may be given. In those units
the maps are principal components, rounded to steps of sqrt(12), which is an error of 1. The bands
share the maps' errors; where each would bear over a fifth of one, the steps are finer. What the
maps miss by several units, such as a rare absorption feature or a gap in one band, is an extra.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cmlptr_geo.core.factored_array import factored_form
from cmlptr_geo.core.factors import FactoredTile, Tile, strips
from cmlptr_geo.writers.quantise import INT16_MOST
from cmlptr_geo.writers.raster import Raster

_TOLERANCE = 2.5e-3  # of a band's mean magnitude: a seventh of the noise at 35 dB
_LEAST_TOLERANCE = 1e-5  # of the cube's peak, which is about the error of int16
_MOST_ROUNDING = 3e-4  # of that peak: half of int16's coarsest step
_STEP = math.sqrt(12)  # rounding to it has an RMS error of 1
_MOST_SHARE = 0.2  # of a map's rounding variance, for each band
_LEAST_SINGULAR_VALUE = 1e-6
_HEADROOM = 4  # int16 holds this many times the sample's largest coefficient
_MOST_MISS = 4  # tolerances; a larger residual becomes an extra
_SAMPLE_PIXELS = 2**15


@dataclass(frozen=True)
class TransformCode:
    """`analysis` turns a spectrum less `offset` into maps. Bands without data have NaN weights."""

    offset: np.ndarray
    weights: np.ndarray
    analysis: np.ndarray
    tolerance: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return np.isfinite(self.weights[:, 0])

    def encode(self, tile: Tile) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """A tile's maps, with NaN for nodata, and the extras of the bands that may need any."""
        maps, extras = (
            self._from_factors(tile) if isinstance(tile, FactoredTile) else self._from_pixels(tile)
        )
        if (abs(maps) > INT16_MOST).any():  # far brighter than anything in the sample
            excess = np.nan_to_num(maps - maps.clip(-INT16_MOST, INT16_MOST))
            maps -= excess
            for band in np.flatnonzero(self.used).tolist():
                extras[band] = extras.get(band, 0) + np.tensordot(self.weights[band], excess, 1)
        # Adding 0 makes -0 into 0, which compresses better.
        return maps, {b: np.rint(extra / self.tolerance[b]) + 0 for b, extra in extras.items()}

    def _from_factors(self, tile: FactoredTile) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        basis = np.nan_to_num(tile.basis).astype(float)
        basis[:, -1] -= self.offset
        maps = np.tensordot((self.analysis @ basis).astype(np.float32), tile.factors.maps, 1)
        return maps, dict(tile.factors.extras)

    def _from_pixels(self, tile: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        bands = np.flatnonzero(self.used)
        analysis, weights = self.analysis[:, bands], self.weights[bands]
        maps = np.empty((len(analysis), *tile.shape[1:]), np.float32)
        extras: dict[int, np.ndarray] = {}
        for top, values in strips(tile):
            rows = slice(top, top + values.shape[1])
            centred = values[bands] - self.offset[bands, None, None]
            centred[np.isinf(centred)] = np.nan
            gaps = np.isnan(centred)
            valid = ~gaps.all(axis=0)
            exact = np.tensordot(analysis, np.where(gaps, 0, centred), 1)
            maps[:, rows] = np.where(valid, exact, np.nan)
            missed = centred - np.tensordot(weights, exact, 1)
            needed = valid & ~(abs(missed) <= _MOST_MISS * self.tolerance[bands, None, None])
            for i in np.flatnonzero(needed.any(axis=(1, 2))):
                extra = extras.setdefault(int(bands[i]), np.zeros(tile.shape[1:], np.float32))
                extra[rows] = np.where(needed[i], missed[i], 0)
        return maps, extras


def fit_code(raster: Raster) -> TransformCode:
    """From the cube's spectra if the raster is a fused one, and else from a pass over its tiles."""
    if factored := factored_form(raster.data):
        basis, sample = factored.basis, factored.spectra
        used = np.isfinite(basis).all(axis=1)
    else:
        basis, (sample, used) = None, _sample(raster)
    spectra: Any = np.ma.masked_invalid(sample[used].astype(float))
    tolerance = _tolerances(spectra)[:, None]
    mean = spectra.mean(axis=1, keepdims=True).filled(0) / tolerance
    centred = (spectra / tolerance - mean).filled(0)

    span = np.eye(len(mean))
    if basis is not None:
        span = _orthonormal(basis[used, :-1] / tolerance)
        constant = basis[used, -1:] / tolerance
        mean = constant + span @ (span.T @ (mean - constant))
    scores = span.T @ centred
    variances, rotation = np.linalg.eigh(scores @ scores.T / max(scores.shape[1], 1))
    # The cube's coarse pixels hide what a fused result's maps hold, so all of those are kept.
    count = len(variances) if basis is not None else int((variances > 1).sum())
    axes = span @ rotation[:, ::-1][:, :count] if count else np.zeros((len(mean), 1))
    step = _STEP * min(1, math.sqrt(_MOST_SHARE * len(axes) / axes.shape[1]))
    steps = np.maximum(step, _HEADROOM * abs(axes.T @ centred).max(axis=1, initial=0) / INT16_MOST)

    def by_band(values: np.ndarray, fill: float) -> np.ndarray:
        full = np.full((len(used), *values.shape[1:]), fill, np.float32)
        full[used] = values
        return full

    return TransformCode(
        by_band((mean * tolerance)[:, 0], 0),
        by_band(axes * steps * tolerance, np.nan),
        by_band(axes / steps / tolerance, 0).T,
        by_band(tolerance[:, 0], 1),
    )


def _tolerances(spectra: Any) -> np.ndarray:
    """Each band's, from a masked (band, pixel) array."""
    peak = float(abs(spectra).filled(0).max(initial=0)) or 1.0
    # Values that were int16 once have a rounding noise, which is not worth maps of its own.
    levels = np.unique(spectra.compressed())
    rounding = min(np.diff(levels).min(initial=peak) / 2, _MOST_ROUNDING * peak)
    least = max(_LEAST_TOLERANCE * peak, rounding)
    return np.maximum(_TOLERANCE * abs(spectra).mean(axis=1).filled(0), least)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    directions, sizes, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), False)
    return directions[:, sizes > _LEAST_SINGULAR_VALUE]


def _sample(raster: Raster) -> tuple[np.ndarray, np.ndarray]:
    """(band, pixel) spectra from all over a raster, and which bands have any data."""
    share = -(-_SAMPLE_PIXELS // raster.data.npartitions)
    found, count = raster.map_tiles("sample", partial(_spectra_of, share)), len(raster.bands)
    parts = [(np.empty((count, 0)), np.zeros(count, bool)), *filter(None, found)]
    return np.hstack([part[0] for part in parts]), np.any([part[1] for part in parts], axis=0)


def _spectra_of(count: int, tile: Tile | None) -> tuple[np.ndarray, np.ndarray] | None:
    if tile is None:
        return None
    values = np.asarray(tile)
    finite = np.isfinite(values)
    valid = np.flatnonzero(finite.any(axis=0))
    pixels = np.random.default_rng(0).choice(valid, min(count, len(valid)), replace=False)
    rows, columns = np.divmod(pixels, values.shape[2])
    return values[:, rows, columns], np.asarray(finite.any(axis=(1, 2)))
