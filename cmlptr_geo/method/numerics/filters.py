"""Small local filters over the last two axes of float32 maps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cmlptr_geo.core.compiling import compiled


def smooth(maps: np.ndarray, level: int = 1) -> np.ndarray:
    """The à trous cascade of the binomial filter (1, 2, 1) / 4, with mirrored edges.

    It is nearly Gaussian, with a variance of (4**level - 1) / 6, and reaches 2**level - 1 pixels.
    """
    for stride in 2 ** np.arange(level):
        maps = three_taps(maps, 0.25, 0.5, int(stride))
    return maps


def three_taps(maps: np.ndarray, side: float, centre: float, stride: int = 1) -> np.ndarray:
    """The filter (side, centre, side) along both axes, its taps `stride` pixels apart."""
    flat = np.ascontiguousarray(maps, np.float32)
    flat = flat.reshape(math.prod(maps.shape[:-2]), *maps.shape[-2:])
    result = np.empty_like(flat)
    if flat.size:
        _three_taps(flat, np.float32(side), np.float32(centre), stride, result)
    return result.reshape(maps.shape)


@compiled
def _three_taps(
    maps: np.ndarray, side: float, centre: float, stride: int, result: np.ndarray
) -> None:
    count, height, width = maps.shape
    padded = np.empty(width + 2 * stride, np.float32)
    line, right = padded[stride:], padded[2 * stride :]
    for k in range(count):
        for y in range(height):
            above = maps[k, min(max(y - stride, stride - y - 1), height - 1)]
            below = maps[k, max(min(y + stride, 2 * height - 1 - y - stride), 0)]
            here, into = maps[k, y], result[k, y]
            for x in range(width):
                line[x] = side * (above[x] + below[x]) + centre * here[x]
            for x in range(stride):
                padded[stride - 1 - x] = line[min(x, width - 1)]
                line[width + x] = line[max(width - 1 - x, 0)]
            for x in range(width):
                into[x] = side * (padded[x] + right[x]) + centre * line[x]


def local_mean(maps: np.ndarray, weight: np.ndarray, level: int = 1) -> np.ndarray:
    """`smooth`, counting each pixel by its weight; zero out of reach of any."""
    weight = weight.astype(np.float32)
    return smooth(maps * weight, level) / np.maximum(smooth(weight, level), np.float32(1e-12))


def high_pass(maps: np.ndarray, valid: np.ndarray, level: int = 1) -> np.ndarray:
    """Maps less their local mean over the valid pixels, and zero elsewhere."""
    return (maps - local_mean(maps, valid, level)) * valid


def sum_of_squares(maps: np.ndarray) -> np.ndarray:
    """The sum of squares over the first axis."""
    return np.einsum("k...,k...->...", maps, maps)


def dilate(mask: np.ndarray) -> np.ndarray:
    """The mask, one pixel wider."""
    return smooth(mask) > 0


def local_max(image: np.ndarray) -> np.ndarray:
    """The largest of each 3 x 3 pixels."""
    padded = pad(image)
    rows = np.maximum(np.maximum(padded[..., :-2, :], padded[..., 2:, :]), padded[..., 1:-1, :])
    return np.maximum(np.maximum(rows[..., :-2], rows[..., 2:]), rows[..., 1:-1])


def fill_holes(maps: np.ndarray, valid: np.ndarray, levels: int = 3) -> np.ndarray:
    """Continue the maps smoothly 2**levels - 1 pixels into their holes; zero beyond that."""
    if valid.all():
        return maps
    filled = np.where(valid, maps, np.float32(0))
    for stride in 2 ** np.arange(levels):
        weight = three_taps(valid, 0.25, 0.5, int(stride))
        if not (reached := ~valid & (weight > 0)).any():
            break
        around = three_taps(filled, 0.25, 0.5, int(stride))
        filled[..., reached] = around[..., reached] / weight[reached]
        valid = valid | reached
    return filled


def derivatives(
    maps: np.ndarray, order: int, rows: slice | None = None, out: np.ndarray | None = None
) -> np.ndarray:
    """Slopes down and across, then at `order` 2 the curvatures, stacked along the first axis."""
    rows = rows or slice(0, maps.shape[1])
    if out is None:
        out = np.empty((2 * order * len(maps), rows.stop - rows.start, maps.shape[2]), np.float32)
    _derivatives(np.ascontiguousarray(maps, np.float32), rows.start, out)
    return out


@compiled
def _derivatives(maps: np.ndarray, top: int, out: np.ndarray) -> None:
    count, height, width = maps.shape
    padded, half, two = np.empty(width + 2, np.float32), np.float32(0.5), np.float32(2)
    for k in range(count):
        for i in range(out.shape[1]):
            y = top + i
            up, here, down = maps[k, max(y - 1, 0)], maps[k, y], maps[k, min(y + 1, height - 1)]
            for x in range(width):
                padded[x + 1] = here[x]
            padded[0], padded[-1] = here[0], here[-1]
            along_y, along_x = out[k, i], out[count + k, i]
            for x in range(width):
                along_y[x] = half * (down[x] - up[x])
                along_x[x] = half * (padded[x + 2] - padded[x])
            if len(out) > 2 * count:
                along_y, along_x = out[2 * count + k, i], out[3 * count + k, i]
                for x in range(width):
                    along_y[x] = down[x] + up[x] - two * here[x]
                    along_x[x] = padded[x + 2] + padded[x] - two * here[x]


def pad(maps: np.ndarray, width: int = 1) -> np.ndarray:
    return np.pad(maps, [(0, 0)] * (maps.ndim - 2) + [(width, width)] * 2, "symmetric")


def strips(shape: tuple[int, ...], pixels: int) -> list[slice]:
    """Runs of rows with about `pixels` each, so that work on one stays in the processor's cache."""
    height, width = shape[-2:]
    step = max(1, pixels // width)
    return [slice(top, min(top + step, height)) for top in range(0, height, step)]


def stack_windows(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """(..., y, x) arrays as one (..., window, y, x), padded with zeros."""
    height, width = (max(array.shape[axis] for array in arrays) for axis in (-2, -1))
    result = np.zeros((*arrays[0].shape[:-2], len(arrays), height, width), arrays[0].dtype)
    for window, array in enumerate(arrays):
        result[..., window, : array.shape[-2], : array.shape[-1]] = array
    return result
