"""A photograph's tone curve and white point. The PSF mixes light, not encoded values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.method.numerics.statistics import REDUNDANCY

_EXPONENTS = 1.0, 1.3, 1.7, 2.2, 2.8
_MOST_BANDS = 4  # red, green, blue and near infrared
# With this share of a band's pixels at its very top, they were clipped.
_PILED_UP = 2e-3


@dataclass(frozen=True)
class Tone:
    """Light is proportional to value ** exponent, up to each band's `ceiling`."""

    ceiling: np.ndarray  # (M,): infinite where a band does not saturate
    exponent: float = 1.0

    @classmethod
    def linear(cls, images: Sequence[np.ndarray]) -> Tone:
        pixels = np.hstack([image.reshape(len(image), -1) for image in images])
        top = np.fmax.reduce(pixels, axis=1)
        at_top = (pixels == top[:, None]).sum(1) / pixels.shape[1]
        piled = (at_top > max(_PILED_UP, 4 / pixels.shape[1])) & (at_top < 0.5)
        return cls(np.where(piled, top, np.inf))

    def fitted(
        self, images: Sequence[np.ndarray], misfit: Callable[[Tone], float], count: int
    ) -> Tone:
        """With the exponent that has the least log `misfit`, if `count` pixels bear that out."""
        if len(self.ceiling) > _MOST_BANDS or any((image < 0).any() for image in images):
            return self
        best, least = self, misfit(self) - 8 * REDUNDANCY / count
        for exponent in _EXPONENTS[1:]:
            if (found := misfit(trial := Tone(self.ceiling, exponent))) >= least:
                break
            best, least = trial, found
        return best

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values if self.exponent == 1 else np.maximum(values, 0) ** np.float32(self.exponent)

    def saturated(self, values: np.ndarray) -> np.ndarray:
        clipped = np.flatnonzero(np.isfinite(self.ceiling))
        return (values[clipped] >= self.ceiling[clipped, None, None]).sum(0) > 0
