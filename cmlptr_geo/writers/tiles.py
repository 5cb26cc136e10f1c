"""A tile as a step gets it: pixels, or factors that are multiplied out only where it is read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.factors import Factors

# The strip of all bands is then still in the processor's cache when it is converted.
_STRIP_VALUES = 2**19


@dataclass(frozen=True)
class FactoredTile:
    """Sliced like a (band, y, x) array, but not multiplied out until NumPy asks for its values."""

    basis: np.ndarray
    factors: Factors

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.basis), *self.factors.maps.shape[1:]

    def take(self, bands: range | list[int]) -> FactoredTile:
        extras = self.factors.extras
        taken = {new: extras[old] for new, old in enumerate(bands) if old in extras}
        return FactoredTile(self.basis[bands], Factors(self.factors.maps, taken))

    def __getitem__(self, key: tuple[slice, ...]) -> FactoredTile:
        bands, *window = key
        tile = self if bands == slice(None) else self.take(range(len(self.basis))[bands])
        extras = {band: extra[*window] for band, extra in tile.factors.extras.items()}
        return FactoredTile(tile.basis, Factors(tile.factors.maps[:, *window], extras))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self.factors.expanded(self.basis)


Tile = np.ndarray | FactoredTile


def strips(tile: Tile) -> Iterator[tuple[int, np.ndarray]]:
    """A few rows of all bands at a time, with the number of the first."""
    count, height, width = tile.shape
    rows = max(1, _STRIP_VALUES // (count * width))
    for top in range(0, height, rows):
        yield top, np.asarray(tile[:, top : top + rows, :])
