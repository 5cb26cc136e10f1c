"""A patch once both images are standardised, co-registered and free of holes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmlptr_geo.method.numerics.statistics import thinned
from cmlptr_geo.method.spatial.sampling import Sampling

_PIXELS = 20_000


@dataclass(frozen=True)
class Observed:
    sampling: Sampling
    cube: np.ndarray  # (B, h, w)
    cube_valid: np.ndarray  # (h, w)
    trusted: np.ndarray  # (h, w): valid, and some date shows the ground in the footprint
    clean: np.ndarray  # (h, w): those to learn from, with no hole or change in the footprint
    fine: np.ndarray  # (M, H, W): the bands of all dates, the leading date's first
    valid: np.ndarray  # (H, W): pixels that get a result
    missing: np.ndarray  # (H, W): no date has data there
    changed: np.ndarray  # (H, W): every date that has data there shows other ground
    inexact: np.ndarray  # (H, W): the leading date is missing, changed or saturated there

    @cached_property
    def plain(self) -> np.ndarray:
        """The fine pixels to learn from: those that show the cube's ground, if there are any."""
        plain = self.valid & ~self.inexact
        return plain if plain.any() else self.valid


def sampled(seen: Sequence[Observed], images: Sequence[np.ndarray]) -> np.ndarray:
    """(band, n) values at some of the plain pixels, from one fine image for each patch."""
    places = (thinned(np.flatnonzero(part.plain), _PIXELS // len(seen)) for part in seen)
    return np.hstack(
        [im.reshape(len(im), -1)[:, at] for im, at in zip(images, places, strict=True)]
    )
