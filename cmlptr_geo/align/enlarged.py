"""Find the bands of a stack that were enlarged from coarser pixels.

The lines of an enlarged band lie in the span of its resampling matrix U, and in that of no other
phase of the same kernel. The lines of a band that was measured on the stack's grid lie in none.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import xarray as xr
from scipy import ndimage

from cmlptr_geo.align.recovery import KERNELS, Enlargement, Recovery, Resampling
from cmlptr_geo.core.arrays.decoding import Decoding
from cmlptr_geo.core.arrays.fill import probes
from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import Grid, Window, relative, shape_of
from cmlptr_geo.errors import CmlptrWarning
from cmlptr_geo.readers.bands.sensors import SENTINEL2_BANDS, named_bands
from cmlptr_geo.readers.lazy import derived
from cmlptr_geo.readers.stacking.layers import MULTISPECTRAL_BANDS
from cmlptr_geo.readers.stacking.placement import OWN_GRID, with_own_grids

logger = logging.getLogger(__name__)

_RATIOS = (1.5, 2, 3, 4, 5, 6)
_SIDE, _SMALLEST_SIDE = 48, 16  # of a sample, in pixels
_ENOUGH_LINES = 96
# The right phase leaves this much less unexplained than the worst.
_CONTRAST = 0.3
_EDGE = 20  # typical steps
_BLURRED = 0.7  # enlarged bands hold under 0.5 of their detail
_METRES_PER_DEGREE = 111_320
_SHARPENED = 1.09  # cubic lines taken for bilinear ones come back with 1.19 times their detail
# Shares of a line's roughness: what rounding leaves unexplained, and what lossy compression may.
_ROUNDING, _COMPRESSION = 1e-10, 1e-4


def with_native_pixels(
    array: xr.DataArray,
    decoding: Decoding,
    grid: Grid,
    window: Window,
    read: Callable[[Sequence[Window]], Sequence[np.ndarray]],
    name: str,
) -> tuple[xr.DataArray, Decoding]:
    """The stack as if its bands had come in files of their own pixel sizes.

    `read` gives decoded samples, which are taken within `window`. The finest bands stay as they
    are even if they were enlarged, since the output lies on their grid.
    """
    bands = bands_of(array)
    good = np.flatnonzero(bands.good).tolist()
    described = grid.is_rotated or OWN_GRID[0] in array.coords or any(bands.colours)
    if (
        described
        or not 1 < len(good) <= MULTISPECTRAL_BANDS
        or min(shape_of(window)) < _SMALLEST_SIDE
    ):
        return array, decoding
    samples = _samples(read, window, good)
    squares = [square for square, _ in samples]
    found = {}
    for band in good:
        lines = [[_lines(values[band], axis) for _, values in samples] for axis in (0, 1)]
        if min(sum(map(len, along)) for along in lines) >= _SMALLEST_SIDE:
            found[band] = _enlargement(lines, squares)
    finest = min((each.area if each else 1 for each in found.values()), default=1)
    groups: dict[Enlargement, list[int]] = {}
    for band, enlargement in found.items():
        if enlargement and enlargement.area > finest:
            groups.setdefault(enlargement, []).append(band)
    lost = [] if groups else _beyond_recovery(bands, grid, [values for _, values in samples])
    if lost:
        warnings.warn(
            f"leaving out {', '.join(bands.take(lost).names)} of {name}, which were enlarged and"
            " reprojected; for a better result, export the image in its own UTM zone",
            CmlptrWarning,
            stacklevel=1,
        )
        kept = tuple(good and band not in lost for band, good in enumerate(decoding.good))
        return array, replace(decoding, good=kept)
    sharp = [band for band, each in found.items() if not each]
    groups = _with_kernels_settled(groups, samples, sharp)
    grids = [grid.transform] * len(bands)
    for enlargement, members in groups.items():
        logger.info(
            "%s of %s: enlarged %g times (%s), so used at the size that was measured",
            *(", ".join(bands.take(members).names), name),
            *(enlargement.down.ratio, enlargement.down.kernel),
        )
        for band in members:
            grids[band] = grid.transform @ enlargement.to_stack
    if inexact := tuple(group for group in groups.items() if not group[0].exact):
        data, reader = derived(Recovery(array.shape, decoding, inexact), [array])
        array, decoding = array.copy(deep=False, data=data), Decoding.nothing(decoding.good)
        array.encoding["window_reader"] = reader
    return with_own_grids(array, grids, grid.transform), decoding


def _with_kernels_settled(
    groups: dict[Enlargement, list[int]],
    samples: list[tuple[Window, np.ndarray]],
    sharp: list[int],
) -> dict[Enlargement, list[int]]:
    """At twice the size, the bilinear and the cubic kernel span the same lines. The right one
    gives pixels with as much fine detail as the sharp bands predict from their coarse detail."""
    settled: dict[Enlargement, list[int]] = {}
    doubtful = []
    for found, members in groups.items():
        whole = found.down.phase % 1 == found.across.phase % 1 == 0
        if found.down.kernel in ("bilinear", "cubic") and found.area == 4 and whole:
            doubtful.append(found := found.by("bilinear"))
        settled[found] = sorted(settled.get(found, []) + members)
    for found in dict.fromkeys(doubtful if sharp else ()):
        guides, bands = (
            [way.recovered(values[chosen], square)[:, 4:-4:2, 4:-4:2] for square, values in samples]
            for way, chosen in ((found.by("repeated"), sharp), (found, settled[found]))
        )
        if _detail_share(guides, bands) > _SHARPENED:
            settled[found.by("cubic")] = settled.pop(found)
    return settled


def _beyond_recovery(bands: Bands, grid: Grid, samples: Sequence[np.ndarray]) -> list[int]:
    """Sentinel-2's coarser bands in a stack that was reprojected, where they have no one phase.

    Real bands differ so much in sharpness that the sensor has to say which ones to suspect.
    """
    sensor = named_bands("sentinel2", SENTINEL2_BANDS)
    twins = np.abs(bands.wavelength[:, None] / sensor.wavelength - 1) < 0.012
    is_10m = np.isin(SENTINEL2_BANDS, ("B02", "B03", "B04", "B08"))
    sharp, coarse = (
        np.flatnonzero(twins[:, k].any(axis=1) & bands.good) for k in (is_10m, ~is_10m)
    )
    if len(sharp) < 3 or not coarse.size or len(bands) > len(sensor) or not grid.crs:
        return []

    def repeats(chosen: np.ndarray, axis: int) -> float:
        return float(np.mean([(np.diff(s[chosen], axis=axis) == 0).all(axis=0) for s in samples]))

    repeated = all(1 - repeats(coarse, axis) < 0.7 * (1 - repeats(sharp, axis)) for axis in (1, 2))
    metres = grid.pixel_size[0] * (_METRES_PER_DEGREE if grid.crs.is_geographic else 1)
    moved = grid.crs.to_dict().get("proj") != "utm" and metres < 18
    guides, suspects = ([sample[chosen] for sample in samples] for chosen in (sharp, coarse))
    blurred = moved and _detail_share(guides, suspects) < _BLURRED
    return coarse.tolist() if (repeated and len(coarse) > 1) or blurred else []


def _detail_share(guides: Sequence[np.ndarray], bands: Sequence[np.ndarray]) -> float:
    """How much the bands hold of the finest detail that the guides predict for them, by a
    regression on coarser detail. Both are lists of (band, y, x) samples."""

    def details(values: np.ndarray) -> np.ndarray:
        blurred = ndimage.correlate(values, np.full((1, 3, 3), 1 / 9))
        smooth = ndimage.correlate(blurred, np.full((1, 5, 5), 1 / 25))
        return np.reshape([blurred - smooth, values - blurred], (2, len(values), -1))

    x, y = (np.dstack([details(sample) for sample in side]) for side in (guides, bands))
    known = np.isfinite(x).all(axis=(0, 1)) & np.isfinite(y).all(axis=(0, 1))
    (coarse, fine), (own_coarse, own_fine) = x[..., known], y[..., known]
    predicted = fine.T @ np.linalg.lstsq(coarse.T, own_coarse.T)[0]
    return float((predicted * own_fine.T).sum() / (predicted**2).sum()) if predicted.any() else 1.0


def _samples(
    read: Callable[[Sequence[Window]], Sequence[np.ndarray]], window: Window, good: list[int]
) -> list[tuple[Window, np.ndarray]]:
    """Squares are read until they hold enough lines with detail and no gap."""
    side = min(_SIDE, *shape_of(window))
    origin = slice(-window[0].start, 0), slice(-window[1].start, 0)
    squares = [relative(square, origin) for square in probes(shape_of(window), side)]
    samples, lines = [], 0
    for start in range(0, len(squares), 3):
        some = squares[start : start + 3]
        for square, values in zip(some, read(some), strict=True):
            samples.append((square, values))
            lines += min(len(_lines(values[good[0]], axis)) for axis in (0, 1))
        if lines >= _ENOUGH_LINES:
            break
    return samples


def _lines(image: np.ndarray, axis: int) -> np.ndarray:
    """The whole lines along an axis that no single edge rules, scaled to a roughness of 1."""
    lines = np.moveaxis(image, axis, 1).astype(float)
    lines = lines[np.ptp(lines, axis=1) > 0]
    steps = np.sort(np.abs(np.diff(lines)))
    typical = steps[np.arange(len(steps)), -1 - (steps > 0).sum(axis=1) // 2]
    lines = (lines - lines.mean(axis=1, keepdims=True)) / np.linalg.norm(steps, axis=1)[:, None]
    return lines[steps[:, -1] < _EDGE * typical]


@cache
def _projectors(side: int) -> dict[tuple[str, float], np.ndarray]:
    """For each kernel and ratio, and each phase in half pixels: the matrix P by which y'Py is the
    variance of what U cannot explain in a line y."""
    found = {}
    for kernel in KERNELS:
        for ratio in _RATIOS:
            axes = (Resampling(kernel, ratio, step / 2) for step in range(int(2 * ratio)))
            spans = [np.linalg.qr(axis.basis(slice(0, side))[1])[0] for axis in axes]
            if side - max(span.shape[1] for span in spans) >= _SMALLEST_SIDE / 4:
                rests = [(np.eye(side) - q @ q.T) / (side - q.shape[1]) for q in spans]
                found[kernel, ratio] = np.reshape(rests, (len(rests), -1))
    return found


def _enlargement(lines: list[list[np.ndarray]], squares: list[Window]) -> Enlargement | None:
    """How a band was enlarged, if some kernel explains it at one phase and not at the others.

    `lines` has those of each square, for each axis.
    """
    counts = [sum(map(len, along)) for along in lines]
    moments = [[(part.T @ part).ravel() for part in along] for along in lines]
    fits = []
    for (kernel, ratio), projectors in _projectors(shape_of(squares[0])[0]).items():
        axes, rests = [], []
        for axis in (0, 1):
            rest = np.zeros(len(projectors))
            for window, moment in zip(squares, moments[axis], strict=True):
                rest += np.roll(projectors @ moment, 2 * window[axis].start).clip(0) / counts[axis]
            # Repeated pixels look the same half a pixel on, so the first of equals is taken.
            phase = np.argmax(rest <= 1.001 * rest.min() + _ROUNDING) / 2
            if rest.min() + _ROUNDING < _CONTRAST * rest.max():
                axes.append(Resampling(kernel, ratio, float(phase)))
                rests.append(rest.min() + _ROUNDING)
        if len(axes) == 2 and (kernel != "repeated" or max(rests) < _COMPRESSION):
            exact = kernel == "repeated" and max(rests) < 2 * _ROUNDING
            fits.append((max(rests), Enlargement(axes[0], axes[1], exact)))
    if not fits:
        return None
    # What was enlarged six times also passes for enlarged twice.
    best = min(rest for rest, _ in fits)
    return min((fit for fit in fits if fit[0] < 3 * best), key=lambda f: (-f[1].area, f[0]))[1]
