"""The sample of a scene: its cube, and each date placed beside it to the nearest pixel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.patch import Layer
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.method.numerics.filters import fill_holes, high_pass
from cmlptr_geo.method.numerics.statistics import evenly_spaced, least_squares, subsample
from cmlptr_geo.method.observation import FineBands
from cmlptr_geo.method.restoration.nearest import is_nearest_neighbour
from cmlptr_geo.method.restoration.outliers import OutlierRepair
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.degradation import Geometry
from cmlptr_geo.method.spatial.drift import Drift
from cmlptr_geo.method.spatial.registration import register, usual_geometry
from cmlptr_geo.method.spatial.search import Match, has_structure, search
from cmlptr_geo.method.spatial.windows import PairWindow
from cmlptr_geo.method.spectral.noise import CubeNoise
from cmlptr_geo.method.spectral.scaling import Scaling
from cmlptr_geo.method.spectral.subspace import leading_components
from cmlptr_geo.method.spectral.tone import Tone

# Coarse pixels. With fewer, nothing is estimated of the geometry.
LEAST_PIXELS = 24
_MOST_COMPONENTS = 24


class NothingShared(CmlptrError):
    """Two images have no valid pixel in common."""


@dataclass(frozen=True)
class PairMetadata:
    """What the metadata say of a pair."""

    cube_name: str
    cube_bands: Bands
    date_names: tuple[str, ...]
    date_bands: tuple[tuple[Bands, ...], ...]  # for each date, those of each layer

    def nothing_shared(self) -> NothingShared:
        return NothingShared(
            f"{self.cube_name} and {self.date_names[0]} have no valid pixel in common; check their "
            "nodata values and masks (--hsi-nodata, --msi-nodata, --hsi-mask, --msi-mask)"
        )


@dataclass(frozen=True)
class Pairs:
    """The sample of one date: leading components of the cube, and the fine bands as they came."""

    cubes: Sequence[tuple[Layer, np.ndarray]]
    fines: Sequence[Layer]

    def windows(self, bands: FineBands, geometry: Geometry | None = None) -> list[PairWindow]:
        """Those that have data; with a `geometry`, cropped to where it puts the cube."""
        windows = []
        for (cube, cube_valid), fine in zip(self.cubes, self.fines, strict=True):
            values, valid = bands(fine.values)
            window = PairWindow(
                cube, cube_valid, replace(fine, values=fill_holes(values, valid)), valid
            )
            window = window.cropped(geometry) if geometry else window
            if valid.any() and window.cube_valid.any():
                windows.append(window)
        return windows


class CubeSample:
    """The sample's cube, standardised, beside which each date's fine bands are then placed.

    With no `search_radius`, the cube is a coarser layer of the fine image itself.
    """

    def __init__(
        self, cubes: Sequence[Layer], inputs: PairMetadata, search_radius: int, repair: bool = False
    ) -> None:
        self.inputs, self.search_radius, self.step = inputs, search_radius, cubes[0].step
        self.scaling = Scaling.fit([cube.values for cube in cubes])
        if not len(self.scaling.used):
            raise inputs.nothing_shared()
        images = [self.scaling(cube.values, bridge=True) for cube in cubes]
        self.wavelength = inputs.cube_bands.wavelength[self.scaling.used]
        order, zero = np.argsort(self.wavelength, kind="stable"), self.scaling.zero
        self.outliers: OutlierRepair | None = None
        self.faults = np.zeros(len(order))
        if repair:
            self.outliers, self.faults = OutlierRepair.fit(images, order, zero)
        self.cubes = [(replace(c, values=v), m) for c, (v, m) in zip(cubes, images, strict=True)]
        self.noise = CubeNoise.fit(images, order)
        self.is_nearest_neighbour = bool(search_radius) and is_nearest_neighbour(images)
        some = images[evenly_spaced(len(images), 4)]
        detail = subsample(np.hstack([high_pass(v, valid)[:, valid] for v, valid in some]), 4000)
        count = int(np.clip(sum(valid.sum() for _, valid in images) // 8, 2, _MOST_COMPONENTS))
        self.axes = leading_components(detail, self.noise.sigma, count)

    def pairs(self, fines: Sequence[Layer]) -> Pairs:
        return Pairs(
            [(replace(c, values=mode_product(self.axes, c.values)), m) for c, m in self.cubes],
            fines,
        )

    def place(self, fines: Sequence[Layer]) -> tuple[Pairs, FineBands, Match | None]:
        """One date's sample, with its position to the nearest coarse pixel if it has any data."""
        images = [fine.values for fine in fines]
        scaling, pairs = Scaling.fit(images), self.pairs(fines)
        bands = FineBands(Tone.linear(images), scaling, np.zeros((len(scaling.used), 2)))
        if not len(scaling.used) or not (windows := pairs.windows(bands)):
            return pairs, bands, None
        if not self.search_radius:
            return pairs, bands, Match(Drift.constant(), np.inf, True, 0)
        match = search(windows, self.search_radius)
        if not match.is_clear and not has_structure(windows):
            match = replace(match, found=False)
        elif not match.found and (broad := search(windows, self.search_radius, 2)).found:
            match = broad
        return pairs, bands, match

    def agreement(self, fines: Sequence[Layer]) -> float:
        """What one date tells of the cube's detail: their mutual information, over all pixels."""
        pairs, bands, match = self.place(fines)
        if match is None or not match.found:
            return 0.0
        geometry = usual_geometry(self.step, match.drift)
        windows = pairs.windows(bands, geometry)
        if not windows or (found := register(windows, geometry, LEAST_PIXELS, steps=3)) is None:
            return 0.0
        seen = found[1]
        cube, fine = (high_pass(m, seen.usable)[:, seen.usable] for m in (seen.cube[:3], seen.fine))
        left = np.square(cube - least_squares(fine, cube) @ fine).sum() + 1e-30
        return float(np.log((np.square(cube).sum() + 1e-30) / left) * seen.count)
