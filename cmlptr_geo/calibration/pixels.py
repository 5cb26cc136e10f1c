"""Gathers the sample's coarse pixels, each beside the fine image blurred onto it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.agreement import MOST_HIDDEN
from cmlptr_geo.model.filters import fill_holes, high_pass
from cmlptr_geo.model.link import Link
from cmlptr_geo.model.optics import Optics
from cmlptr_geo.model.scaling import Scaling

_ENOUGH_PIXELS = 400


@dataclass(frozen=True)
class Pixels:
    """Standardised (band, patch, y, x) arrays on the coarse grid, and where both can be used."""

    cube: np.ndarray
    fine: np.ndarray
    usable: np.ndarray

    @classmethod
    def gather(
        cls, pairs: Sequence[tuple[Layer, Layer]], cube: Scaling, fine: Scaling, optics: Optics
    ) -> Pixels | None:
        """From (coarse, fine) layers. None if no coarse pixel has fine data under it."""
        parts = []
        for coarse_layer, fine_layer in pairs:
            link = Link(optics, coarse_layer, fine_layer)
            if link.coarse.size:
                spectra, valid = cube(link.coarse, bridge=True)
                bands, fine_valid = fine(fine_layer.values)
                blurred = link.degrade(fill_holes(bands, fine_valid))
                parts.append((spectra, blurred, valid, link.hidden(fine_valid)))
        if not parts:
            return None
        spectra, blurred, valid, hidden = map(mosaic, zip(*parts, strict=True))
        usable = well_seen(valid, hidden)
        if not usable.any():
            usable = valid & (hidden < 0.99)
        return cls(spectra, blurred, usable) if usable.any() else None

    def details(self, among: np.ndarray) -> np.ndarray:
        """The high-pass values of the cube's bands, then the fine ones, as (bands, pixels)."""
        return np.vstack([high_pass(maps, among, 0.5)[:, among] for maps in (self.cube, self.fine)])


def well_seen(valid: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Coarse pixels whose whole footprint has fine data; in a small scene, most of it will do."""
    whole = valid & (hidden < 0.02)
    return whole if whole.sum() >= _ENOUGH_PIXELS else valid & (hidden < MOST_HIDDEN)


def mosaic(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """(..., y, x) arrays as one (..., cell, y, x), padded with zeros."""
    height, width = (max(2, *(array.shape[axis] for array in arrays)) for axis in (-2, -1))
    result = np.zeros((*arrays[0].shape[:-2], len(arrays), height, width), arrays[0].dtype)
    for cell, array in enumerate(arrays):
        result[..., cell, : array.shape[-2], : array.shape[-1]] = array
    return result
