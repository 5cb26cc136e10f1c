"""Finds the bands that hold data, and their usual level and spread."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmlptr_geo.calibration.statistics import thinned
from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.scaling import Scaling

_PIXELS = 6000
# A band that has data in fewer of the pixels than this is empty.
_LEAST_PRESENCE = 0.25


def fit_scaling(layers: Sequence[Layer]) -> Scaling:
    """Standardise the bands that hold data, by statistics that clouds do not sway."""
    flat = [layer.values.reshape(len(layer.values), -1) for layer in layers]
    pixels = np.hstack(
        [thinned(part[:, np.isfinite(part).any(0)], 1 + _PIXELS // len(flat)) for part in flat]
    )
    present = np.isfinite(pixels)
    used = np.flatnonzero(present.sum(1) >= max(_LEAST_PRESENCE * pixels.shape[1], 1))
    ordered = np.sort(pixels[used], axis=1)
    last = np.isfinite(ordered).sum(1, keepdims=True) - 1
    marks = np.rint(last * np.array([0, 0.15, 0.5, 0.85, 1])).astype(int)
    least, low, middle, high, most = np.take_along_axis(ordered, marks, 1).astype(float).T
    # The middle 70% of a Gaussian spans 2.07 deviations. An island in a calm sea counts too.
    spread = np.maximum((high - low) / 2.07, 0.02 * (most - least))
    # A band with one value throughout is a blanked one, unless the whole image is flat.
    if spread.any():
        used, middle, spread = (values[spread > 0] for values in (used, middle, spread))
    floor = 1e-5 * np.abs(middle).max(initial=0) or 1e-12
    return Scaling(used, middle, np.maximum(spread, floor))
