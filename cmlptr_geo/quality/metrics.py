"""PSNR, ERGAS, SAM and SSIM of a cube against a reference, as the CMlpTR paper defines them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from cmlptr_geo.core.grid import Window
from cmlptr_geo.errors import CmlptrError

Read = Callable[[slice, slice], np.ndarray]

_SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5
_VALUES_PER_BLOCK = 2**24


class Scores(NamedTuple):
    """Only values that both cubes have count, and only bands that are not zero in the reference."""

    psnr: float  # dB, the mean over bands; the peak is the reference's overall maximum
    ergas: float  # 100 / ratio times the RMS over bands of (RMS error / band mean)
    sam: float  # degrees, the mean over pixels
    ssim: float  # the mean over bands; NaN if no 11 x 11 window is whole


def score(reference: Any, fused: Any, ratio: float) -> Scores:
    """Score two (band, y, x) arrays of one shape, NumPy or lazy, with NaN for no data."""
    if reference.shape != fused.shape:
        raise CmlptrError(f"cannot score shape {fused.shape} against {reference.shape}")
    return score_windows(
        lambda rows, cols: np.asarray(reference[:, rows, cols]),
        lambda rows, cols: np.asarray(fused[:, rows, cols]),
        reference.shape,
        ratio,
    )


def score_windows(reference: Read, fused: Read, shape: tuple[int, ...], ratio: float) -> Scores:
    """Score two cubes that are read by window, a block at a time, so that any size fits."""
    peak = max(_largest(reference(*block)) for block, _ in _blocks(shape))
    if peak <= 0:
        raise CmlptrError("the reference has no positive values to score against")
    totals, angles = np.zeros((shape[0], 6)), np.zeros(2)
    for (rows, cols), grown in _blocks(shape):
        truth, result = reference(*grown), fused(*grown)
        own = np.s_[: rows.stop - rows.start, : cols.stop - cols.start]
        for total, expected, found in zip(totals, truth, result, strict=True):
            total[:4] += _band_sums(expected[own], found[own])
            total[4:] += _sum_and_count(_similarity(expected, found, peak))
        angles += _sum_and_count(spectral_angles(truth[:, *own], result[:, *own]))

    count, level, _, error, similarity, windows = totals[totals[:, 2] > 0].T
    if not count.size:
        raise CmlptrError("the result has no data where the reference has; nothing can be scored")
    with np.errstate(divide="ignore", invalid="ignore"):
        whole = windows > 0
        return Scores(
            psnr=float(np.mean(10 * np.log10(peak**2 * count / error))),
            ergas=float(100 / ratio * np.sqrt(np.mean(error * count / level**2))),
            sam=float(angles[0] / angles[1]),
            ssim=float(np.sum(similarity[whole] / windows[whole]) / whole.sum()),
        )


def spectral_angles(reference: np.ndarray, fused: np.ndarray) -> np.ndarray:
    """The angle in degrees at each pixel of two (band, ...) arrays, over the bands both have.

    It is NaN where the reference has no spectrum, and 90 where only the result is zero.
    """
    products = np.zeros((3, *reference.shape[1:]))
    for expected, found in zip(reference, fused, strict=True):
        valid = np.isfinite(expected) & np.isfinite(found)
        a, b = (np.where(valid, band, 0).astype(float) for band in (expected, found))
        products += a * a, b * b, a * b
    cosine = products[2] / np.maximum(np.sqrt(products[0] * products[1]), 1e-300)
    return np.where(products[0] > 0, np.degrees(np.arccos(cosine.clip(-1, 1))), np.nan)


def score_table(rows: dict[str, Scores]) -> str:
    """Named scores as aligned text."""
    width = max(map(len, rows))
    lines = [f"{'':{width}}  PSNR (dB)    ERGAS  SAM (deg)    SSIM"]
    lines += [
        f"{name:{width}}  {s.psnr:9.2f}  {s.ergas:7.3f}  {s.sam:9.3f}  {s.ssim:6.4f}"
        for name, s in rows.items()
    ]
    return "\n".join(lines)


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[Window, Window]]:
    """Each block, and the same grown to hold the SSIM windows whose corner lies in it."""
    count, height, width = shape
    side = max(16, int((_VALUES_PER_BLOCK / count) ** 0.5))

    def window(top: int, left: int, size: int) -> Window:
        return slice(top, min(top + size, height)), slice(left, min(left + size, width))

    for top in range(0, height, side):
        for left in range(0, width, side):
            yield window(top, left, side), window(top, left, side + 2 * _SSIM_RADIUS)


def _largest(values: np.ndarray) -> float:
    return float(values.max(initial=0, where=np.isfinite(values)))


def _band_sums(expected: np.ndarray, found: np.ndarray) -> tuple[float, ...]:
    valid = np.isfinite(expected) & np.isfinite(found)
    truth = expected[valid].astype(float)
    error = found[valid] - truth
    return truth.size, truth.sum(), truth @ truth, error @ error


def _sum_and_count(values: np.ndarray) -> tuple[float, int]:
    known = values[np.isfinite(values)]
    return known.sum(), known.size


def _similarity(expected: np.ndarray, found: np.ndarray, peak: float) -> np.ndarray:
    """SSIM (Wang et al., 2004) of each whole window; NaN where one holds a missing value."""
    a, b = (np.where(np.isfinite(x), x, np.nan).astype(float) / peak for x in (expected, found))
    inside = slice(_SSIM_RADIUS, -_SSIM_RADIUS)
    mean_a, mean_b, squares, product = (
        ndimage.gaussian_filter(image, _SSIM_SIGMA, radius=_SSIM_RADIUS)[inside, inside]
        for image in (a, b, a * a + b * b, a * b)
    )
    together, apart = mean_a * mean_b, mean_a**2 + mean_b**2
    brightness = (2 * together + 0.01**2) / (apart + 0.01**2)
    return brightness * (2 * (product - together) + 0.03**2) / (squares - apart + 0.03**2)
