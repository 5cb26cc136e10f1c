"""How much of the cube's finest detail each date predicts, and which dates together predict most.

With H a high-pass filter on the cube's grid, date d predicts H(cube) as P_d = W_d H(fine_d), after
a blur and a shift. W_d is a robust regression, so gains do not matter and clouds do not bend it,
and no pixel is predicted by a fit that saw it. A set of dates blends their own predictions and a
joint one, with weights that fall with the error around each pixel. Its worth is the local fall in
error in dB, averaged over the sample, plus a reward for the ground that it covers.

Arrays are (window, band, y, x), with NaN for no data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft, ndimage

MOST_SHIFT = 30  # coarse pixels around each window of the cube
FINE_MARGIN = 2  # coarse pixels around each window of a date, for its offset from the others
STEPS = 3  # a date's points to a coarse pixel
_COMPONENTS = 4
_PSF_SIGMA = 0.5  # coarse pixels
_SCALE = 1.5  # coarse pixels: the sigma under which all is detail
_AROUND = 7  # coarse pixels across the square in which errors are pooled
_COVER_DB = 5.0  # what a result in place of a hole is worth, in the sample and in the footprints
LEAST_GAIN_DB = 0.1


@dataclass(frozen=True)
class Score:
    """`clear` is the share of the sample that a date sees, and `agreement` the share of the cube's
    detail that it predicts there. `gain` is what it adds, in dB, to the dates taken before it."""

    clear: float
    agreement: float
    gain: float
    taken: bool


def rank(
    cube: np.ndarray, dates: Sequence[np.ndarray], footprints: Sequence[np.ndarray], most: int
) -> dict[int, Score]:
    """The dates' indices: those taken first, in the order taken, and then the rest by agreement.

    `footprints` say for each date which of some points all over the scene it covers.
    """
    target, details = _registered(_components(_detail(_live(cube)), _COMPONENTS), dates)
    valid = np.isfinite(target[:, 0])
    total = _pooled(_squares(target))
    floor = 1e-3 * np.nanmean(total) + 1e-12

    def predicted(*members: int) -> tuple[np.ndarray, np.ndarray]:
        """A fit to these dates at once, and its weight: 0 where any of them has no data."""
        prediction = _held_out(np.concatenate([details[d] for d in members], axis=1), target)
        weight = (_pooled(_squares(target - prediction)) + floor) ** -2
        return np.nan_to_num(prediction), np.nan_to_num(weight)[:, None]

    alone = [predicted(date) for date in range(len(dates))]
    sees = [weight[:, 0] > 0 for _, weight in alone]

    def gain_map(*members: int) -> np.ndarray:
        parts = [alone[d] for d in members] + ([predicted(*members)] if len(members) > 1 else [])
        blend = sum(p * w for p, w in parts) / sum((w for _, w in parts), 1e-30)
        # Where the dates mislead, the fusion falls back on the cube.
        error = np.minimum(_pooled(_squares(target - blend)), total)
        return 10 * np.log10((total + floor) / (error + floor))

    # A footprint that covers most of the scene, with nothing to show in the sample, is all cloud.
    footprints = [f & (s.any() or f.mean() < 0.5) for f, s in zip(footprints, sees, strict=True)]

    def worth(*members: int) -> np.ndarray:
        """The gain in detail, and that in cover."""
        seen = np.any([sees[d][valid] for d in members], axis=0).mean()
        covered = np.any([footprints[d] for d in members], axis=0).mean()
        return np.array([gain_map(*members)[valid].mean(), _COVER_DB * (seen + covered)])

    def score(date: int, gain: float, taken: bool) -> Score:
        own = gain_map(date)[sees[date]].mean() if sees[date].any() else 0
        return Score(sees[date][valid].mean().item(), 1 - 10 ** (-float(own) / 10), gain, taken)

    scores: dict[int, Score] = {}
    so_far = np.zeros(2)
    while True:
        gains = {d: worth(*scores, d) - so_far for d in range(len(dates)) if d not in scores}
        best = max(gains, key=lambda date: gains[date].sum(), default=None)
        if best is None or len(scores) == most or gains[best].sum() < LEAST_GAIN_DB:
            break
        scores[best] = score(best, max(gains[best].item(0), 0), True)
        so_far += gains[best]
    rest = {date: score(date, max(gain.item(0), 0), False) for date, gain in gains.items()}
    return scores | dict(sorted(rest.items(), key=lambda e: -e[1].agreement * e[1].clear))


def _registered(
    cube: np.ndarray, dates: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The cube's detail and each date's, on the same ground.

    The cube is moved by whole pixels to the date that matches best, and each date by the rest.
    """
    height, width = (size - 2 * MOST_SHIFT for size in cube.shape[2:])
    blurred = [_smoothed(_live(date), _PSF_SIGMA * STEPS) for date in dates]
    marks = _marks(cube)
    size = [fft.next_fast_len(side, real=True) for side in cube.shape[2:]]
    spectrum, lags = fft.rfft2(marks, size), 2 * MOST_SHIFT + 1
    matches = []
    for date in blurred:
        own = fft.rfft2(_marks(_detail(_moved(date, 0, 0))), size).conj()
        covariances = fft.irfft2(np.einsum("wkyx,wbyx->kbyx", spectrum, own), size)
        matches.append((covariances[..., :lags, :lags] ** 2).sum(axis=(0, 1)))
    _, top, left = np.unravel_index(np.argmax(matches), (len(dates), lags, lags))
    if not np.any(matches):
        top = left = np.intp(MOST_SHIFT)
    window = (..., slice(top, top + height), slice(left, left + width))
    return cube[window], [_detail(_moved(date, *_offset(marks[window], date))) for date in blurred]


def _offset(marks: np.ndarray, date: np.ndarray) -> tuple[float, float]:
    """Where a date matches best, in its own points, with a parabola through the peak."""
    reach = FINE_MARGIN * STEPS - 1
    own = _marks(date - _smoothed(date, _SCALE * STEPS))
    match = np.zeros((2 * reach + 1,) * 2)
    for down, across in product(range(-reach, reach + 1), repeat=2):
        covariances = np.einsum("wkyx,wbyx->kb", marks, _picked(own, down, across))
        match[down + reach, across + reach] = (covariances**2).sum()
    peak = np.add(np.unravel_index(match[1:-1, 1:-1].argmax(), (2 * reach - 1,) * 2), 1)
    offsets = []
    for at, line in zip(peak, (match[:, peak[1]], match[peak[0]]), strict=True):
        before, top, after = line[at - 1 : at + 2]
        rest = (after - before) / max(2 * (2 * top - before - after), 1e-12)
        offsets.append(float(at - reach + np.clip(rest, -0.5, 0.5)))
    return offsets[0], offsets[1]


def _picked(date: np.ndarray, down: int, across: int) -> np.ndarray:
    """The point at each coarse pixel's centre, or so many points from it."""
    first = FINE_MARGIN * STEPS + STEPS // 2
    height, width = (size // STEPS - 2 * FINE_MARGIN for size in date.shape[2:])
    return date[..., first + down :: STEPS, first + across :: STEPS][..., :height, :width]


def _moved(date: np.ndarray, down: float, across: float) -> np.ndarray:
    (row, below), (col, right) = divmod(down, 1), divmod(across, 1)
    shares = np.outer([1 - below, below], [1 - right, right]).astype(np.float32)
    parts = [s * _picked(date, int(row) + i, int(col) + j) for (i, j), s in np.ndenumerate(shares)]
    return np.sum(parts, axis=0)


def _held_out(detail: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each colour of a chequerboard is predicted from the other, by Cauchy-weighted ridge fits."""
    x, y = (np.moveaxis(values, 1, -1).astype(float) for values in (detail, target))
    both = np.isfinite(x[..., 0]) & np.isfinite(y[..., 0])
    rows, cols = np.indices(both.shape[1:]) // _AROUND
    white = (rows + cols) % 2 == 0
    prediction = np.where(both[..., None], 0.0, np.full_like(y, np.nan))
    for fitted, tested in ((both & white, both & ~white), (both & ~white, both & white)):
        known, wanted = x[fitted], y[fitted]
        if len(known) < 3 * x.shape[-1]:
            continue
        misfit = (known**2).sum(axis=1)  # at first, so that a cloud's edge has no leverage
        for _ in range(5):
            weighted = known.T / (1 + misfit / (4 * np.median(misfit) + 1e-12))
            gram = weighted @ known
            ridge = (1e-4 * np.trace(gram) + 1e-12) * np.eye(len(gram))
            gains = np.linalg.solve(gram + ridge, weighted @ wanted)
            misfit = ((wanted - known @ gains) ** 2).sum(axis=1)
        prediction[tested] = x[tested] @ gains
    return np.moveaxis(prediction, -1, 1)


def _live(values: np.ndarray) -> np.ndarray:
    """Without the bands that are mostly missing."""
    counts = np.isfinite(values).sum(axis=(0, 2, 3))
    return values[:, counts >= counts.max() / 2]


def _smoothed(values: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian mean of the pixels that have all bands."""
    valid = np.isfinite(values).all(axis=1, keepdims=True)
    total, weight = (
        ndimage.gaussian_filter(part, (0, 0, sigma, sigma), mode="constant", truncate=3)
        for part in (np.where(valid, values, 0), valid.astype(np.float32))
    )
    return np.where(valid, total / np.maximum(weight, 1e-6), np.nan)


def _detail(values: np.ndarray) -> np.ndarray:
    """High-passed, with each band in units of its own typical detail."""
    detail = values - _smoothed(values, _SCALE)
    typical = np.abs(np.nan_to_num(detail)).sum(axis=(0, 2, 3), keepdims=True)
    return detail * (np.isfinite(detail[:, 0]).sum() / np.maximum(typical, 1e-12)).astype("f4")


def _components(values: np.ndarray, count: int) -> np.ndarray:
    pixels = np.moveaxis(np.nan_to_num(values), 1, -1).reshape(-1, values.shape[1]).astype(float)
    axes = np.linalg.eigh(pixels.T @ pixels).eigenvectors[:, ::-1][:, :count]
    return np.einsum("bk,wbyx->wkyx", axes.astype(np.float32), values)


def _marks(detail: np.ndarray) -> np.ndarray:
    """The signs of the two leading components, which no gain changes and no cloud dominates."""
    return np.sign(np.nan_to_num(_components(detail, 2)))


def _squares(values: np.ndarray) -> np.ndarray:
    return (values**2).sum(axis=1)


def _pooled(errors: np.ndarray) -> np.ndarray:
    """The mean around each pixel, without the pixel itself, so that no weight sees its own test."""
    valid = np.isfinite(errors)
    total, count = (
        ndimage.uniform_filter(part, (1, _AROUND, _AROUND), mode="constant") * _AROUND**2 - part
        for part in (np.where(valid, errors, 0).astype(float), valid.astype(float))
    )
    return np.where(valid, np.maximum(total, 0) / np.maximum(count, 1), np.nan)
