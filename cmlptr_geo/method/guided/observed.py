"""A patch once both images are standardised, co-registered and free of holes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmlptr_geo.core.patch import Window
from cmlptr_geo.method.numerics.statistics import subsample
from cmlptr_geo.method.spatial.degradation import MOST_HIDDEN, Degradation

_PIXELS = 20_000


@dataclass(frozen=True)
class Observed:
    degradation: Degradation
    cube: np.ndarray  # (B, h, w)
    cube_valid: np.ndarray  # (h, w)
    trusted: np.ndarray  # (h, w): valid, and some date shows the ground in the footprint
    clean: np.ndarray  # (h, w): those to learn from, with no hole or change in the footprint
    fine: np.ndarray  # (M, H, W): the bands of all dates, the reference date's first
    valid: np.ndarray  # (H, W): pixels that get a result
    missing: np.ndarray  # (H, W): no date has data there
    changed: np.ndarray  # (H, W): every date that has data there shows other ground
    inexact: np.ndarray  # (H, W): the reference date is missing, changed or saturated there

    @cached_property
    def plain(self) -> np.ndarray:
        """The fine pixels to learn from: those that show the cube's ground, if there are any."""
        plain = self.valid & ~self.inexact
        return plain if plain.any() else self.valid

    def cropped(self, fine: Window) -> Observed | None:
        """A window of the fine pixels, with the coarse ones over it; None if none is trusted."""
        shape, whole = self.valid[fine].shape, self.degradation
        centres = whole.centres - np.reshape([span.start for span in fine], (2, 1, 1))
        rows, cols = (
            slice(*np.searchsorted(centres[axis].mean(1 - axis), [-step / 2, size + step / 2]))
            for axis, (size, step) in enumerate(zip(shape, whole.step, strict=True))
        )
        degradation = replace(whole, centres=centres[:, rows, cols], shape=shape)
        inside = degradation.hidden() <= MOST_HIDDEN
        if not (trusted := self.trusted[rows, cols] & inside).any():
            return None
        return Observed(
            degradation,
            self.cube[:, rows, cols],
            self.cube_valid[rows, cols],
            trusted,
            self.clean[rows, cols] & inside,
            np.ascontiguousarray(self.fine[:, *fine]),
            *(mask[fine] for mask in (self.valid, self.missing, self.changed, self.inexact)),
        )


def sampled(seen: Sequence[Observed], images: Sequence[np.ndarray]) -> np.ndarray:
    """(band, n) values at some of the plain pixels, from one fine image for each patch."""
    places = (subsample(np.flatnonzero(part.plain), _PIXELS // len(seen)) for part in seen)
    return np.hstack(
        [im.reshape(len(im), -1)[:, at] for im, at in zip(images, places, strict=True)]
    )
