"""Small local filters over the last two axes of float32 maps."""

from __future__ import annotations

import math

import numpy as np

_AROUND = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1)]


def smooth(maps: np.ndarray, stride: int = 1) -> np.ndarray:
    """The binomial filter (1, 2, 1) / 4 along both axes, its taps `stride` pixels apart."""
    result = _three_taps(_three_taps(maps, -2, stride, 2), -1, stride, 2)
    result *= np.float32(1 / 16)
    return result


def high_pass(maps: np.ndarray, valid: np.ndarray, broad: float = 0.0) -> np.ndarray:
    """Maps less their local mean over the valid pixels, and zero elsewhere.

    Haze, light and the seasons differ between two images mostly at broad scales. `broad` is the
    share of the local mean that is taken over a wider neighbourhood.
    """
    weight = valid.astype(np.float32)
    total, count = smooth(maps * weight), smooth(weight)
    mean = total / np.maximum(count, 1e-6)
    if broad:
        mean += broad * (smooth(total, 2) / np.maximum(smooth(count, 2), 1e-6) - mean)
    return (maps - mean) * weight


def box_sum(maps: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    """The sum of each value and its two neighbours, along each of `axes` in turn."""
    for axis in axes:
        maps = _three_taps(maps, axis, 1, 1)
    return maps


def grow(mask: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    """The mask, one pixel wider along each of `axes`."""
    return box_sum(mask.view(np.uint8), axes) > 0


def local_max(image: np.ndarray, reach: int) -> np.ndarray:
    """The largest value within `reach` pixels."""
    for _ in range(reach):
        padded = pad(image)
        image = np.maximum.reduce([neighbour(padded, *offset) for offset in _AROUND])
    return image


def fill_holes(
    maps: np.ndarray, valid: np.ndarray, far: np.ndarray | float = 0.0, reach: int = 2
) -> np.ndarray:
    """Continue the maps `reach` pixels into their holes, and put `far` beyond that."""
    if valid.all():
        return maps
    filled = np.where(valid, maps, np.float32(0))
    for _ in range(reach):
        weight = smooth(valid.astype(np.float32))
        reached = ~valid & (weight > 0)
        filled[..., reached] = smooth(filled)[..., reached] / weight[reached]
        valid = valid | reached
    return np.where(valid, filled, np.asarray(far, np.float32))


def pad(maps: np.ndarray) -> np.ndarray:
    return np.pad(maps, [(0, 0)] * (maps.ndim - 2) + [(1, 1)] * 2, "symmetric")


def neighbour(padded: np.ndarray, down: int, across: int) -> np.ndarray:
    """A view of each pixel's neighbour at this offset, in maps that `pad` made a pixel wider."""
    rows, cols = padded.shape[-2:]
    return padded[..., 1 + down : rows - 1 + down, 1 + across : cols - 1 + across]


def strips(shape: tuple[int, ...], pixels: int) -> list[slice]:
    """Runs of rows with about `pixels` each, so that work on one stays in the processor's cache."""
    height, width = shape[-2:]
    step = max(1, pixels // width)
    return [slice(top, min(top + step, height)) for top in range(0, height, step)]


def _three_taps(maps: np.ndarray, axis: int, stride: int, centre: int) -> np.ndarray:
    """`centre` times each value, plus its two neighbours; one beyond the edge repeats the value."""
    source = np.ascontiguousarray(maps)
    if source.shape[axis] < 2 * stride or not source.size:
        return source * (centre + 2)
    # Passes over the flat array are much quicker than many short rows; the ends are mended after.
    jump = stride * math.prod(source.shape[axis:][1:])
    result = np.empty_like(source)
    flat, inner = source.reshape(-1), result.reshape(-1)[jump:-jump]
    np.add(flat[: -2 * jump], flat[2 * jump :], out=inner)
    for _ in range(centre):
        inner += flat[jump:-jump]
    lines, ends = source.swapaxes(axis, 0), result.swapaxes(axis, 0)
    ends[:stride] = (centre + 1) * lines[:stride] + lines[stride : 2 * stride]
    ends[-stride:] = (centre + 1) * lines[-stride:] + lines[-2 * stride : -stride]
    return result
