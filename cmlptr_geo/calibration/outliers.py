"""Tells the coarse pixels where the two images agree from those where the ground changed."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.calibration.statistics import MAD_TO_SIGMA
from cmlptr_geo.model.agreement import leeway
from cmlptr_geo.model.filters import grow, high_pass, smooth

_OUTLIER, _BESIDE = 3.5, 1.0
_BROAD_BANDS = 6
_TRIMMED_FITS = 4
_KEPT = 0.6
_LEAST_PIXELS = 24


class Screen:
    """Judges misfits on the `usable` pixels of standardised (band, ..., y, x) images.

    A pixel counts by the contrast that both images have there. So neither calm water, with its
    tiny misfits, nor the edge of a cloud in one image decides what is usual.
    """

    def __init__(self, cube: np.ndarray, fine: np.ndarray, usable: np.ndarray) -> None:
        self._cube, self._usable = cube, usable
        parts = np.array_split(cube, min(_BROAD_BANDS, len(cube)))
        self._broad = np.array([part.mean(0) for part in parts])
        self._leeway = leeway(self._broad)
        contrasts = [
            np.sqrt(smooth(np.square(high_pass(image, usable)).mean(0)))[usable]
            for image in (self._broad, fine)
        ]
        self._weight = np.minimum(*contrasts).astype(float) + 1e-9

    def usual(self, misfit: np.ndarray) -> np.ndarray:
        """The standard deviation of each band of a misfit that is centred on zero."""
        return MAD_TO_SIGMA * self._quantile(np.abs(misfit / self._leeway)[:, self._usable], 0.5)

    def inliers(self, misfit: np.ndarray, floor: float) -> np.ndarray:
        """The usable pixels whose misfit is not far beyond the usual one, or beyond `floor`."""
        size = self._size(misfit, floor) * self._usable
        # The blur carries a trace of a great change into the pixels beside it.
        beside = grow(size > 4 * _OUTLIER)
        inliers = self._usable & (size < np.where(beside, _BESIDE, _OUTLIER))
        enough = inliers.sum() >= max(_LEAST_PIXELS, 0.3 * self._usable.sum())
        return inliers if enough else self._usable

    def rough_inliers(self, fine: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """The same by a trimmed fit, with so few terms that it cannot explain a change away.

        `shapes` (M, B) are the fine bands' declared responses.
        """
        own = np.tensordot(shapes.astype(np.float32), self._cube, 1)
        designs = [np.concatenate([[band, np.ones_like(band)], self._broad]) for band in own]
        misfit = fine - own
        for _ in range(_TRIMMED_FITS):
            size = self._size(misfit, 1e-4)
            kept = self._usable & (size <= self._quantile(size[self._usable], _KEPT))
            for band, design in enumerate(designs):
                rows = design[:, kept].astype(float)
                weights = np.linalg.lstsq(rows @ rows.T, rows @ fine[band, kept], 1e-10)[0]
                misfit[band] = fine[band] - np.tensordot(weights, design, 1)
        return self.inliers(misfit, 0.01)

    def _size(self, misfit: np.ndarray, floor: float) -> np.ndarray:
        scale = (self.usual(misfit) + floor) ** -2 / len(misfit)
        return np.sqrt(np.tensordot(scale, np.square(misfit), 1)) / self._leeway

    def _quantile(self, values: np.ndarray, share: float) -> np.ndarray:
        # Every few pixels are enough for this, and sorting them all would be slow.
        some = slice(None, None, 1 + len(self._weight) // 2000)
        weights = self._weight[some]
        return np.quantile(values[..., some], share, -1, method="inverted_cdf", weights=weights)
