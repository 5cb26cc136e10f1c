"""Everything that the tiles of a scene must agree on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmlptr_geo.model.agreement import Agreement
from cmlptr_geo.model.denoiser import Denoiser
from cmlptr_geo.model.guide import Guide
from cmlptr_geo.model.optics import Optics
from cmlptr_geo.model.scaling import Scaling


@dataclass(frozen=True)
class Sensors:
    """How the two images relate. Arrays cover the used bands, in standardised units."""

    cube: Scaling
    fine: Scaling
    optics: Optics
    agreement: Agreement
    cube_noise: np.ndarray  # (B,) standard deviations
    fine_noise: np.ndarray  # (M,)

    def in_cube_units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """P3, a gain and an offset: a standardised fine band is gain * (P3 @ cube) + offset.

        The cube is in its own units here, and the magnitudes in each row of P3 sum to 1.
        """
        response = self.agreement.response / self.cube.spread
        gain = np.abs(response).sum(1) + 1e-30
        return response / gain[:, None], gain, self.agreement.offset - response @ self.cube.mean


@dataclass(frozen=True)
class PaperMethod:
    """The paper's problem, in the cube's own units."""

    basis: np.ndarray  # (B, R)
    peak: float


@dataclass(frozen=True)
class GuidedMethod:
    """The guided problem. Its components are scaled so that the cube's noise is at most 1."""

    analysis: np.ndarray  # (R, B): from the standardised cube to coefficients
    synthesis: np.ndarray  # (B, R): and back
    noise: np.ndarray  # (R,): the cube's noise in each component
    denoiser: Denoiser | None
    guide: Guide
    gains: np.ndarray  # (3, R): the share of signal in the guide's residual, at each scale
    residual: np.ndarray  # (R,): the root mean square of that residual
    # (R, M): errors of the cube's geometry show in the fine bands' misfit. This gives the part of
    # the residual that follows from them, and is no feature of the ground.
    slip: np.ndarray | None
    prior_steps: int

    def denoised(self, fine: np.ndarray) -> np.ndarray:
        return self.denoiser(fine) if self.denoiser else fine


@dataclass(frozen=True)
class SceneModel:
    """`sharpeners` bring the fine image's coarser layers to the finest grid, one after another."""

    sensors: Sensors
    method: PaperMethod | GuidedMethod
    gamma: float
    sharpeners: tuple[SceneModel, ...] = ()
