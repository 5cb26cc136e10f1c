"""The corrections that a scene's cube needs, in the order in which they apply."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.numerics.filters import fill_holes
from cmlptr_geo.method.restoration.band_geometry import BandAlignment
from cmlptr_geo.method.restoration.nearest import NearestCorrection
from cmlptr_geo.method.restoration.outliers import OutlierRepair
from cmlptr_geo.method.restoration.stripes import Destriper
from cmlptr_geo.method.spatial.degradation import Degradation
from cmlptr_geo.method.spatial.field import FieldModel


@dataclass(frozen=True)
class Restoration:
    """A step is None if the cube does not need it, or the user has turned it off."""

    outliers: OutlierRepair | None = None
    alignment: BandAlignment | None = None
    field: FieldModel | None = None
    nearest: NearestCorrection | None = None
    stripes: Destriper | None = None

    def __call__(
        self,
        cube: Layer,
        valid: np.ndarray,
        fine: np.ndarray,
        fine_valid: np.ndarray,
        degradation: Degradation,
    ) -> tuple[np.ndarray, Degradation]:
        """The standardised (B, h, w) cube without its flaws, and the operator D that describes it.

        `fine` has the reference date's (M, H, W) bands. The cube's values may be changed in place.
        """
        if self.outliers:
            self.outliers(cube.values, valid)
        fine = fill_holes(fine, fine_valid)
        values = self.alignment(cube, valid, fine, degradation) if self.alignment else cube.values
        field = self.field(degradation, values, valid, fine, fine_valid) if self.field else None
        degradation = degradation.moved(field)
        if self.alignment and field is not None:
            values = self.alignment(cube, valid, fine, degradation)
        for step in self.nearest, self.stripes:
            values = step(values, valid, fine, degradation) if step else values
        return values, degradation
