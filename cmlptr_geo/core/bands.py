"""What is known about an image's bands, apart from their pixels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

FWHM_PER_SIGMA = 2.354820045
COLOURS = ("red", "green", "blue")


@dataclass(frozen=True)
class Curve:
    """A spectral response, sampled at rising wavelengths in nm."""

    wavelength: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class Bands:
    """One entry a band, in the image's order. Wavelengths and widths are nm, NaN where unknown.

    `colours` says which bands are a photograph's "red", "green" and "blue"; by default none.
    """

    names: tuple[str, ...]
    wavelength: np.ndarray
    fwhm: np.ndarray
    good: np.ndarray
    curves: tuple[Curve | None, ...]
    colours: tuple[str | None, ...] = ()

    def __post_init__(self) -> None:
        if len(self.colours) != len(self):
            object.__setattr__(self, "colours", (None,) * len(self))

    def __len__(self) -> int:
        return len(self.names)

    def take(self, indices: Sequence[int] | np.ndarray) -> Bands:
        index = np.asarray(indices, dtype=int)
        return Bands(
            tuple(self.names[i] for i in index),
            self.wavelength[index],
            self.fwhm[index],
            self.good[index],
            tuple(self.curves[i] for i in index),
            tuple(self.colours[i] for i in index),
        )

    def joined(self, other: Bands) -> Bands:
        return Bands(
            self.names + other.names,
            np.concatenate([self.wavelength, other.wavelength]),
            np.concatenate([self.fwhm, other.fwhm]),
            np.concatenate([self.good, other.good]),
            self.curves + other.curves,
            self.colours + other.colours,
        )
