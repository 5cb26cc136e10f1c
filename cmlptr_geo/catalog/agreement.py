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
from scipy import ndimage

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.spatial.search import search
from cmlptr_geo.method.spatial.windows import PairWindow

MOST_SHIFT = 30  # coarse pixels around each window of the cube
FINE_MARGIN = 2  # coarse pixels around each window of a date, for its offset from the others
STEPS = 3  # a date's points to a coarse pixel
LEAST_GAIN_DB = 0.1

_COMPONENTS = 4
_PSF_SIGMA = 0.5  # coarse pixels
_DETAIL_SIGMA = 1.5  # coarse pixels: the high-pass filter keeps what is finer
_POOL_SIDE = 7  # coarse pixels across the square in which errors are pooled
_COVER_DB = 5.0  # what a result in place of a hole is worth, in the sample and in the footprints
_ERROR_FLOOR = 1e-3  # of the detail's variance, so that no date gains more than 30 dB
_RIDGE = 1e-4
_REWEIGHTINGS = 5
_CAUCHY_SCALE = 4  # median squared misfits
_PIXELS_PER_GAIN = 3  # the fewest from which a regression is fitted
_TINY = 1e-12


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
    target, details = _registered(_full_bands(cube), dates)
    valid = np.isfinite(target[:, 0])
    total = _pooled(_sum_of_squares(target))
    floor = _ERROR_FLOOR * np.nanmean(total) + _TINY

    def predicted(*members: int) -> tuple[np.ndarray, np.ndarray]:
        """A fit to these dates at once, and its weight: 0 where any of them has no data."""
        prediction = _held_out(np.concatenate([details[d] for d in members], axis=1), target)
        weight = (_pooled(_sum_of_squares(target - prediction)) + floor) ** -2
        return np.nan_to_num(prediction), np.nan_to_num(weight)[:, None]

    alone = [predicted(date) for date in range(len(dates))]
    sees = [weight[:, 0] > 0 for _, weight in alone]

    def gain_map(*members: int) -> np.ndarray:
        parts = [alone[d] for d in members] + ([predicted(*members)] if len(members) > 1 else [])
        blend = sum(p * w for p, w in parts) / sum((w for _, w in parts), 1e-30)
        # Where the dates mislead, the fusion falls back on the cube.
        error = np.minimum(_pooled(_sum_of_squares(target - blend)), total)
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
    dates = [_full_bands(date) for date in dates]
    top, left = MOST_SHIFT - _cube_shift(cube, dates)
    detail = _components(_detail(cube), _COMPONENTS)[..., top : top + height, left : left + width]
    blurred, signs = (_smoothed(date, _PSF_SIGMA * STEPS) for date in dates), _signs(detail)
    return detail, [_detail(_shifted(date, *_offset(signs, date))) for date in blurred]


def _cube_shift(cube: np.ndarray, dates: Sequence[np.ndarray]) -> np.ndarray:
    """In whole coarse pixels, by the fusion's own search, from the first date that matches well."""
    centres = [
        (np.arange(n) - MOST_SHIFT + FINE_MARGIN) * STEPS + STEPS // 2 for n in cube.shape[2:]
    ]
    coarse = _search_layers(_components(_standardised(cube), _COMPONENTS), centres, STEPS)
    matches = []
    for date in (date for date in dates if np.isfinite(date).all(axis=1).any()):
        fine = _search_layers(_standardised(date), [np.arange(n) for n in date.shape[2:]], 1)
        windows = [PairWindow(*one, *other) for one, other in zip(coarse, fine, strict=True)]
        matches.append(search(windows, MOST_SHIFT))
        if matches[-1].is_clear:
            break
    best = max((m for m in matches if m.found), key=lambda m: m.significance, default=None)
    shift = best.drift.middle / STEPS if best else np.zeros(2)
    return np.rint(shift).astype(int).clip(-MOST_SHIFT, MOST_SHIFT)


def _search_layers(
    values: np.ndarray, centres: Sequence[np.ndarray], step: int
) -> list[tuple[Layer, np.ndarray]]:
    """Each window with zeros for no data, and where it has data."""
    rows, cols = (along.astype(float) for along in centres)
    return [
        (Layer(np.nan_to_num(own), rows, cols, (step, step)), np.isfinite(own).all(axis=0))
        for own in values
    ]


def _offset(signs: np.ndarray, date: np.ndarray) -> tuple[float, float]:
    """A date's remaining shift in its own points, to a fraction, which the search does not give."""
    reach = FINE_MARGIN * STEPS - 1
    own = _signs(date - _smoothed(date, _DETAIL_SIGMA * STEPS))
    match = np.zeros((2 * reach + 1,) * 2)
    for down, across in product(range(-reach, reach + 1), repeat=2):
        covariances = np.einsum("wkyx,wbyx->kb", signs, _subsampled(own, down, across))
        match[down + reach, across + reach] = (covariances**2).sum()
    peak = np.add(np.unravel_index(match[1:-1, 1:-1].argmax(), (2 * reach - 1,) * 2), 1)
    offsets = []
    for at, line in zip(peak, (match[:, peak[1]], match[peak[0]]), strict=True):
        before, top, after = line[at - 1 : at + 2]
        rest = (after - before) / max(2 * (2 * top - before - after), _TINY)
        offsets.append(float(at - reach + np.clip(rest, -0.5, 0.5)))
    return offsets[0], offsets[1]


def _subsampled(date: np.ndarray, down: int, across: int) -> np.ndarray:
    """The point at each coarse pixel's centre, or so many points from it."""
    first = FINE_MARGIN * STEPS + STEPS // 2
    height, width = (size // STEPS - 2 * FINE_MARGIN for size in date.shape[2:])
    return date[..., first + down :: STEPS, first + across :: STEPS][..., :height, :width]


def _shifted(date: np.ndarray, down: float, across: float) -> np.ndarray:
    (row, below), (col, right) = divmod(down, 1), divmod(across, 1)
    shares = np.outer([1 - below, below], [1 - right, right]).astype(np.float32)
    parts = [
        s * _subsampled(date, int(row) + i, int(col) + j) for (i, j), s in np.ndenumerate(shares)
    ]
    return np.sum(parts, axis=0)


def _held_out(detail: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each colour of a chequerboard is predicted from the other, by Cauchy-weighted ridge fits."""
    x, y = (np.moveaxis(values, 1, -1).astype(float) for values in (detail, target))
    both = np.isfinite(x[..., 0]) & np.isfinite(y[..., 0])
    rows, cols = np.indices(both.shape[1:]) // _POOL_SIDE
    white = (rows + cols) % 2 == 0
    prediction = np.where(both[..., None], 0.0, np.full_like(y, np.nan))
    for fitted, tested in ((both & white, both & ~white), (both & ~white, both & white)):
        known, wanted = x[fitted], y[fitted]
        if len(known) < _PIXELS_PER_GAIN * x.shape[-1]:
            continue
        misfit = (known**2).sum(axis=1)  # at first, so that a cloud's edge has no leverage
        for _ in range(_REWEIGHTINGS):
            weighted = known.T / (1 + misfit / (_CAUCHY_SCALE * np.median(misfit) + _TINY))
            gram = weighted @ known
            ridge = (_RIDGE * np.trace(gram) + _TINY) * np.eye(len(gram))
            gains = np.linalg.solve(gram + ridge, weighted @ wanted)
            misfit = ((wanted - known @ gains) ** 2).sum(axis=1)
        prediction[tested] = x[tested] @ gains
    return np.moveaxis(prediction, -1, 1)


def _full_bands(values: np.ndarray) -> np.ndarray:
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
    detail = values - _smoothed(values, _DETAIL_SIGMA)
    typical = np.abs(np.nan_to_num(detail)).sum(axis=(0, 2, 3), keepdims=True)
    return detail * (np.isfinite(detail[:, 0]).sum() / np.maximum(typical, _TINY)).astype("f4")


def _standardised(values: np.ndarray) -> np.ndarray:
    """Each band with a mean of 0 and a variance of 1, where all bands have data."""
    valid = np.isfinite(values).all(axis=1, keepdims=True)
    over = {"axis": (0, 2, 3), "keepdims": True, "where": valid}
    spread = np.std(values, **over) + _TINY
    return np.where(valid, (values - np.mean(values, **over)) / spread, np.nan).astype("f4")


def _components(values: np.ndarray, count: int) -> np.ndarray:
    pixels = np.moveaxis(np.nan_to_num(values), 1, -1).reshape(-1, values.shape[1]).astype(float)
    axes = np.linalg.eigh(pixels.T @ pixels).eigenvectors[:, ::-1][:, :count]
    return np.einsum("bk,wbyx->wkyx", axes.astype(np.float32), values)


def _signs(detail: np.ndarray) -> np.ndarray:
    """The signs of the two leading components, which no gain changes and no cloud dominates."""
    return np.sign(np.nan_to_num(_components(detail, 2)))


def _sum_of_squares(values: np.ndarray) -> np.ndarray:
    return (values**2).sum(axis=1)


def _pooled(errors: np.ndarray) -> np.ndarray:
    """The mean around each pixel, without the pixel itself, so that no weight sees its own test."""
    valid = np.isfinite(errors)
    total, count = (
        ndimage.uniform_filter(part, (1, _POOL_SIDE, _POOL_SIDE), mode="constant") * _POOL_SIDE**2
        - part
        for part in (np.where(valid, errors, 0).astype(float), valid.astype(float))
    )
    return np.where(valid, np.maximum(total, 0) / np.maximum(count, 1), np.nan)
