"""Native resolution: the grid that each band was measured on, even if it was upsampled since.

The lines of an upsampled band lie in the span of its resampling matrix U, and in that of no other
phase of the same kernel. The lines of a band that was measured on the stack's grid lie in none.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from affine import Affine
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from cmlptr_geo.align.upsampling import KERNELS, AxisUpsampling, NativePixels, Subsample, Upsampling
from cmlptr_geo.core import account
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.grid import TOLERANCE, Grid, Window, shape_of
from cmlptr_geo.readers import InputImage, Reader
from cmlptr_geo.readers.bands.sensors import SENTINEL2_BANDS, named_bands
from cmlptr_geo.readers.lazy import Derived
from cmlptr_geo.readers.sampling import probes, some_bands
from cmlptr_geo.readers.stacking.layers import MULTISPECTRAL_BANDS

_BAND_RATIOS = (1.5, 2, 3, 4, 5, 6)
_CUBE_RATIOS = (*_BAND_RATIOS, 2.5, 8, 10)
_SIDE, _SMALLEST_SIDE = 48, 16  # of a sample, in pixels
_ENOUGH_LINES = 96
# The right phase leaves this much less unexplained than the worst.
_CONTRAST = 0.3
_BETTER_THAN_SMOOTH = 0.05
_SIGNAL_COMPONENTS = 8
_EDGE = 20  # typical steps
_BLURRED = 0.7  # upsampled bands hold under 0.5 of their detail
_REPEATED = 0.7  # repeated pixels change less than this share as often as measured ones
_SAME_CENTRE = 0.012  # of the wavelength
_FINER_THAN_20M = 18
_METRES_PER_DEGREE = 111_320
_SHARPENED = 1.09  # cubic lines taken for bilinear ones come back with 1.19 times their detail
# Shares of a line's roughness: what rounding leaves unexplained, and what lossy compression may.
_ROUNDING, _COMPRESSION = 1e-10, 1e-4


def with_native_bands(image: InputImage, window: Window) -> InputImage:
    """A fine image as if its bands had come in files of their own pixel sizes.

    Samples are taken within `window`. The finest bands stay as they are even if they were
    upsampled, since the output lies on their grid.
    """
    bands, grid = image.bands, image.grid
    good = np.flatnonzero(bands.good).tolist()
    if not (1 < len(good) <= MULTISPECTRAL_BANDS and _may_be_upsampled(image, window)):
        return image
    samples = _samples(image, window, good[0])
    found = _upsamplings(samples, good, _BAND_RATIOS)
    finest = min((each.area if each else 1 for each in found.values()), default=1)
    groups: dict[Upsampling, list[int]] = {}
    for band, upsampling in found.items():
        if upsampling and upsampling.area > finest:
            groups.setdefault(upsampling, []).append(band)
    lost = [] if groups else _reprojected_bands(bands, grid, [values for _, values in samples])
    if lost:
        account.left_out(
            "layer",
            bands.take(lost).names,
            "upsampled and then reprojected",
            remedy="for a better result, export the image in its own UTM zone",
            image=image.name,
            warning=True,
        )
        usable = bands.good & ~np.isin(np.arange(len(bands)), lost)
        return replace(image, bands=replace(bands, good=usable))
    groups = _with_kernels_settled(groups, samples, [b for b, each in found.items() if not each])
    natives = list(image.natives)
    for upsampling, members in groups.items():
        reason = f"at their native resolution, as they were {upsampling}"
        account.used("layer", bands.take(members).names, reason, image=image.name)
        for band in members:
            natives[band] = grid.transform @ upsampling.to_stack
    return replace(image, reader=_inverted(image.reader, groups), natives=tuple(natives))


def at_native_resolution(cube: InputImage) -> InputImage:
    """A cube on the grid that it was measured on, if all of it was exported with finer pixels."""
    grid, bands = cube.grid, some_bands(cube.bands.good)
    if not _may_be_upsampled(cube, grid.window):
        return cube
    samples = _samples(cube, grid.window, bands[0])
    if None in _upsamplings(samples, bands[:1], _CUBE_RATIOS).values():
        return cube  # one band settles it for most cubes
    found = _upsamplings(samples, bands, _CUBE_RATIOS)
    first = next(iter(found.values()), None)
    if not first or any(not each or each.to_stack != first.to_stack for each in found.values()):
        return cube
    ((upsampling, _),) = Counter(filter(None, found.values())).most_common(1)
    if _is_merely_smooth(upsampling, samples, list(found)):
        return cube
    if _has_twin_kernel(upsampling):
        upsampling = _twin_with_white_noise(upsampling, samples, np.flatnonzero(cube.bands.good))
    axes = (upsampling.down, grid.shape[0]), (upsampling.across, grid.shape[1])
    (top, rows), (left, cols) = (_native_indices(axis, size) for axis, size in axes)
    transform = grid.transform @ upsampling.to_stack @ Affine.translation(left, top)
    native = Grid(grid.crs, transform, (len(rows), len(cols)))
    account.used(
        "file",
        [cube.name],
        f"at its native resolution, with pixels of {native.pixel_size[1]:.4g} in place of"
        f" {grid.pixel_size[1]:.4g}, as it was resampled: {upsampling}",
        remedy="to use it as it is, give --psf-fwhm",
        warning=True,
    )
    count = len(cube.bands)
    repeated = _inverted(cube.reader, {upsampling: list(range(count))})
    reader = Derived(Subsample(count, rows, cols), [repeated])
    return replace(cube, reader=reader, grid=native, natives=(transform,) * count)


def native_grids(image: InputImage) -> list[tuple[Grid, list[int]]]:
    """Each grid that good bands were measured on, finest first, with those bands' indices.

    The grids run the same way as the image's, and hold every pixel of theirs that it samples.
    """
    grid, bands = image.grid, np.flatnonzero(image.bands.good).tolist()
    if grid.is_rotated or _on_one_grid(image):
        return [(grid, bands)]
    declared = np.array([(own.a, own.c, own.e, own.f) for own in image.natives])
    t = grid.transform
    # Each band's pixel size and origin, counted in the array's own pixels.
    sizes = np.abs(declared[:, [0, 2]] / (t.a, t.e))
    origins = (declared[:, [1, 3]] - (t.c, t.f)) / (t.a, t.e)
    finest = sizes.prod(axis=1).argmin()
    if not all(map(_lines_up, sizes[finest], origins[finest])):
        reason = "with all bands on one grid, as it was resampled after they were stacked"
        account.used("file", [image.name], reason)
        return [(grid, bands)]

    groups: dict[tuple[tuple[float, float, int], ...], list[int]] = {}
    for band in bands:
        axes = tuple(map(_native_axis, sizes[band], origins[band], grid.shape[::-1]))
        groups.setdefault(axes, []).append(band)
    grids = [
        (Grid(grid.crs, t @ Affine(width, 0, left, 0, height, top), (rows, cols)), members)
        for ((width, left, cols), (height, top, rows)), members in groups.items()
    ]
    return sorted(grids, key=lambda entry: abs(entry[0].transform.determinant))


def _lines_up(size: float, origin: float) -> bool:
    """Whether the array's pixels share edges or centres with a grid, as those of a slice do."""
    offsets = np.array([origin, origin + size / 2 - 0.5]) / min(size, 1)
    return bool(np.abs(offsets - np.round(offsets)).min() < 1e-3)


def _native_axis(size: float, origin: float, count: int) -> tuple[float, float, int]:
    """Pixel size, first edge and number of the native pixels under `count` of the array's."""
    if size < 1 + 1e-3:
        return 1.0, 0.0, count
    first, last = (math.floor((at - origin) / size + TOLERANCE) for at in (0.5, count - 0.5))
    return round(float(size), 9), round(float(origin + first * size), 6), last - first + 1


def _on_one_grid(image: InputImage) -> bool:
    to_image = ~image.grid.transform
    return all(
        (to_image @ own).almost_equals(Affine.identity(), TOLERANCE) for own in set(image.natives)
    )


def _may_be_upsampled(image: InputImage, window: Window) -> bool:
    described = image.grid.is_rotated or any(image.bands.colours) or not _on_one_grid(image)
    return not described and min(shape_of(window)) >= _SMALLEST_SIDE


def _inverted(reader: Reader, groups: dict[Upsampling, list[int]]) -> Reader:
    inexact = tuple(group for group in groups.items() if not group[0].exact)
    return Derived(NativePixels(reader.shape, inexact), [reader]) if inexact else reader


def _native_indices(axis: AxisUpsampling, size: int) -> tuple[int, tuple[int, ...]]:
    """The first native pixel that is mostly there, and one of the stack's pixels under each."""
    native, starts, counts = np.unique(
        axis.under(slice(0, size)), return_index=True, return_counts=True
    )
    kept = 2 * counts > axis.ratio
    return int(native[kept][0]), tuple((starts + counts // 2)[kept].tolist())


def _upsamplings(
    samples: list[tuple[Window, np.ndarray]], bands: list[int], ratios: tuple[float, ...]
) -> dict[int, Upsampling | None]:
    """How each band was upsampled, or None if it was not. Those without detail are left out."""
    found = {}
    for band in bands:
        lines = [[_lines(values[band], axis) for _, values in samples] for axis in (0, 1)]
        if min(sum(map(len, along)) for along in lines) >= _SMALLEST_SIDE:
            found[band] = _upsampling(lines, [square for square, _ in samples], ratios)
    return found


def _is_merely_smooth(
    found: Upsampling, samples: list[tuple[Window, np.ndarray]], bands: list[int]
) -> bool:
    """Whether polynomials with as many terms explain the lines nearly as well as U does. A smooth
    image fits some phase by chance, and a cube has no sharper band to be compared with."""
    by_kernel = by_polynomials = 0.0
    for (square, values), (axis, along) in product(samples, enumerate((found.down, found.across))):
        lines = np.concatenate([_lines(values[band], axis) for band in bands]).T
        weights = along.basis(square[axis])[1]
        polynomials = legvander(np.linspace(-1, 1, len(weights)), weights.shape[1])
        by_kernel += _unexplained(lines, weights) + _ROUNDING * lines.size
        by_polynomials += _unexplained(lines, polynomials)
    return by_kernel > _BETTER_THAN_SMOOTH * by_polynomials


def _unexplained(lines: np.ndarray, basis: np.ndarray) -> float:
    span = np.linalg.qr(basis)[0]
    return float(np.square(lines - span @ (span.T @ lines)).sum())


def _twin_with_white_noise(
    found: Upsampling, samples: list[tuple[Window, np.ndarray]], bands: np.ndarray
) -> Upsampling:
    """Of twin kernels, the one that leaves a cube's noise uncorrelated between native pixels. The
    other sharpens or blurs it. Noise is what the leading principal components do not explain."""

    def correlation(twin: Upsampling) -> float:
        products = squares = 0.0
        for square, values in samples:
            native = twin.inverted(values[bands], square)[:, 4:-4:2, 4:-4:2]
            native = native[np.isfinite(native).any(axis=(1, 2))]
            if native.size and len(native) > _SIGNAL_COMPONENTS and np.isfinite(native).all():
                pixels = native.reshape(len(native), -1).astype(float)
                pixels -= pixels.mean(axis=1, keepdims=True)
                signal = np.linalg.svd(pixels, full_matrices=False)[0][:, :_SIGNAL_COMPONENTS]
                noise = (pixels - signal @ (signal.T @ pixels)).reshape(native.shape)
                products += (noise[:, 1:] * noise[:, :-1]).sum()
                products += (noise[:, :, 1:] * noise[:, :, :-1]).sum()
                squares += 2 * np.square(noise).sum()
        return abs(products) / squares if squares else 0.0

    return min((found.by("bilinear"), found.by("cubic")), key=correlation)


def _has_twin_kernel(found: Upsampling) -> bool:
    """At twice the size, the bilinear and the cubic kernel span the same lines."""
    whole = found.down.phase % 1 == found.across.phase % 1 == 0
    return found.down.kernel in ("bilinear", "cubic") and found.area == 4 and whole


def _with_kernels_settled(
    groups: dict[Upsampling, list[int]],
    samples: list[tuple[Window, np.ndarray]],
    sharp: list[int],
) -> dict[Upsampling, list[int]]:
    """Of twin kernels, the right one gives pixels with as much fine detail as the sharp bands
    predict from their coarse detail."""
    settled: dict[Upsampling, list[int]] = {}
    ambiguous = []
    for found, members in groups.items():
        if _has_twin_kernel(found):
            ambiguous.append(found := found.by("bilinear"))
        settled[found] = sorted(settled.get(found, []) + members)
    for found in dict.fromkeys(ambiguous if sharp else ()):
        guides, bands = (
            [way.inverted(values[chosen], square)[:, 4:-4:2, 4:-4:2] for square, values in samples]
            for way, chosen in ((found.by("repeated"), sharp), (found, settled[found]))
        )
        if _detail_share(guides, bands) > _SHARPENED:
            settled[found.by("cubic")] = settled.pop(found)
    return settled


def _reprojected_bands(bands: Bands, grid: Grid, samples: Sequence[np.ndarray]) -> list[int]:
    """Sentinel-2's coarser bands in a stack that was reprojected, where they have no one phase.

    Real bands differ so much in sharpness that the sensor has to say which ones to suspect.
    """
    sensor = named_bands("sentinel2", SENTINEL2_BANDS)
    twins = np.abs(bands.wavelength[:, None] / sensor.wavelength - 1) < _SAME_CENTRE
    is_10m = np.isin(SENTINEL2_BANDS, ("B02", "B03", "B04", "B08"))
    sharp, coarse = (
        np.flatnonzero(twins[:, k].any(axis=1) & bands.good) for k in (is_10m, ~is_10m)
    )
    if len(sharp) < 3 or not coarse.size or len(bands) > len(sensor) or not grid.crs:
        return []

    def repeats(chosen: np.ndarray, axis: int) -> float:
        return float(np.mean([(np.diff(s[chosen], axis=axis) == 0).all(axis=0) for s in samples]))

    repeated = all(
        1 - repeats(coarse, axis) < _REPEATED * (1 - repeats(sharp, axis)) for axis in (1, 2)
    )
    metres = grid.pixel_size[0] * (_METRES_PER_DEGREE if grid.crs.is_geographic else 1)
    moved = grid.crs.to_dict().get("proj") != "utm" and metres < _FINER_THAN_20M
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


def _samples(image: InputImage, window: Window, band: int) -> list[tuple[Window, np.ndarray]]:
    """Squares are read until a band of them holds enough lines with detail and no gap."""
    squares = probes(window, min(_SIDE, *shape_of(window)))
    samples, lines = [], 0
    for start in range(0, len(squares), 3):
        some = squares[start : start + 3]
        for square, values in zip(some, image.reader.read_many(some), strict=True):
            samples.append((square, values))
            lines += min(len(_lines(values[band], axis)) for axis in (0, 1))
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
def _projectors(side: int, kernel: str, ratio: float) -> np.ndarray | None:
    """For each phase in half pixels: the matrix P by which y'Py is the variance of what U cannot
    explain in a line y. None if the line is too short to tell."""
    axes = (AxisUpsampling(kernel, ratio, step / 2) for step in range(int(2 * ratio)))
    spans = [np.linalg.qr(axis.basis(slice(0, side))[1])[0] for axis in axes]
    if side - max(span.shape[1] for span in spans) < _SMALLEST_SIDE / 4:
        return None
    rests = [(np.eye(side) - q @ q.T) / (side - q.shape[1]) for q in spans]
    return np.reshape(rests, (len(rests), -1))


def _upsampling(
    lines: list[list[np.ndarray]], squares: list[Window], ratios: tuple[float, ...]
) -> Upsampling | None:
    """How a band was upsampled, if some kernel explains it at one phase and not at the others.

    `lines` has those of each square, for each axis.
    """
    counts = [sum(map(len, along)) for along in lines]
    moments = [[(part.T @ part).ravel() for part in along] for along in lines]
    fits = []
    for kernel, ratio in product(KERNELS, ratios):
        if (projectors := _projectors(shape_of(squares[0])[0], kernel, ratio)) is None:
            continue
        axes, rests = [], []
        for axis in (0, 1):
            rest = np.zeros(len(projectors))
            for window, moment in zip(squares, moments[axis], strict=True):
                rest += np.roll(projectors @ moment, 2 * window[axis].start).clip(0) / counts[axis]
            # Repeated pixels look the same half a pixel on, so the first of equals is taken.
            phase = np.argmax(rest <= 1.001 * rest.min() + _ROUNDING) / 2
            if rest.min() + _ROUNDING < _CONTRAST * rest.max():
                axes.append(AxisUpsampling(kernel, ratio, float(phase)))
                rests.append(rest.min() + _ROUNDING)
        if len(axes) == 2 and (kernel != "repeated" or max(rests) < _COMPRESSION):
            exact = kernel == "repeated" and max(rests) < 2 * _ROUNDING
            fits.append((max(rests), Upsampling(axes[0], axes[1], exact)))
    if not fits:
        return None
    # What was upsampled six times also passes for upsampled twice.
    best = min(rest for rest, _ in fits)
    return min((fit for fit in fits if fit[0] < 3 * best), key=lambda f: (-f[1].area, f[0]))[1]
