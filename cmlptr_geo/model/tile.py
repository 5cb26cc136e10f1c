"""Fuses one patch: both images in, every band on the fine grid out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.imagery.factors import Factors
from cmlptr_geo.imagery.patch import Layer, Patch, Window
from cmlptr_geo.model.agreement import Reconciled
from cmlptr_geo.model.guided import Estimate, estimate
from cmlptr_geo.model.link import Link
from cmlptr_geo.model.scene import GuidedMethod, PaperMethod, SceneModel, Sensors
from cmlptr_geo.solver.tile import solve_tile

WHOLE = slice(None), slice(None)
_LEAST_GAIN = 1.0


@dataclass(frozen=True)
class Observed:
    """A patch in standardised units, with its two images compared."""

    link: Link
    cube: np.ndarray
    cube_valid: np.ndarray
    valid: np.ndarray  # fine pixels for which both images have data
    images: Reconciled

    @property
    def unchanged(self) -> np.ndarray:
        """The valid pixels to learn from: those that show no change, if there are any."""
        plain = self.valid & ~self.images.changed
        return plain if plain.any() else self.valid


def observe(sensors: Sensors, coarse: Layer, fine: Layer) -> Observed | None:
    """None if the two images have no data in common."""
    link = Link(sensors.optics, coarse, fine)
    if not link.coarse.size:
        return None
    cube, cube_valid = sensors.cube(link.coarse, bridge=True)
    bands, fine_valid = sensors.fine(fine.values)
    valid = fine_valid & link.nearest(cube_valid)
    if not valid.any():
        return None
    images = sensors.agreement.reconcile(link, cube, cube_valid, bands, fine_valid)
    return Observed(link, cube, cube_valid, valid, images)


def stacked(sharpeners: tuple[SceneModel, ...], layers: tuple[Layer, ...]) -> Layer:
    """The finest layer, followed by the bands of as many others as there are sharpeners."""
    fine = layers[0]
    for sharpener, layer in zip(sharpeners, layers[1:], strict=False):
        sharp = fuse_patch(sharpener, Patch(layer, (fine,)), WHOLE)
        fine = replace(fine, values=np.concatenate([fine.values, sharp]))
    return fine


def basis_of(model: SceneModel, count: int) -> np.ndarray:
    sensors, method = model.sensors, model.method
    if isinstance(method, GuidedMethod):
        own = np.column_stack([sensors.cube.spread[:, None] * method.synthesis, sensors.cube.mean])
    else:
        own = np.column_stack([method.basis, np.zeros(len(method.basis))])
    basis = np.full((count, own.shape[1]), np.nan, np.float32)
    basis[sensors.cube.used] = own
    return basis


def factor_patch(model: SceneModel, patch: Patch, keep: Window) -> Factors | None:
    sensors, method = model.sensors, model.method
    seen = observe(sensors, patch.coarse, stacked(model.sharpeners, patch.fine))
    if seen is None:
        return None
    used, spread = sensors.cube.used, sensors.cube.spread
    if isinstance(method, GuidedMethod):
        result = estimate(sensors, method, model.gamma, seen.link, seen.cube, seen.images)
    else:
        result = _by_the_paper(sensors, method, model.gamma, seen)
    constant = np.where(seen.valid[keep], np.float32(1), np.float32(np.nan))
    extras = {}
    if result.remainder is not None:
        for index in np.flatnonzero(result.remainder.any((1, 2))):
            extra = seen.link.spread(result.remainder[index, None] * np.float32(spread[index]))
            extras[int(used[index])] = extra[0][keep]
    gaps = np.isnan(seen.link.coarse)
    gaps &= seen.cube_valid
    for band in used[gaps.any((1, 2))[used]]:
        extra = extras.setdefault(int(band), np.zeros_like(constant))
        extra[seen.link.nearest(gaps[band])[keep]] = np.nan
    return Factors(np.concatenate([result.maps[:, *keep], constant[None]]), extras)


def fuse_patch(model: SceneModel, patch: Patch, keep: Window) -> np.ndarray:
    """The `keep` part of the patch's finest grid, in all bands of its cube; NaN for no data."""
    count, factors = len(patch.coarse.values), factor_patch(model, patch, keep)
    if factors is None:
        return np.full((count, *patch.fine[0].values[0][keep].shape), np.nan, np.float32)
    return factors.expanded(basis_of(model, count))


def _by_the_paper(sensors: Sensors, method: PaperMethod, gamma: float, seen: Observed) -> Estimate:
    response, gain, offset = sensors.in_cube_units()
    # A band that says next to nothing of the cube would be all noise in the cube's units.
    telling = gain * method.peak > _LEAST_GAIN
    fine = (seen.images.fine - offset[:, None, None]) * (telling / gain)[:, None, None]
    trusted = seen.images.trusted if seen.images.trusted.any() else seen.cube_valid
    cube = sensors.cube.restored(seen.cube)
    maps, _ = solve_tile(
        np.where(trusted, cube, np.nan).astype(np.float32),
        fine.astype(np.float32),
        seen.link.spatial,
        basis=method.basis,
        response=response * telling[:, None],
        scale=method.peak,
        gamma=gamma,
    )
    return Estimate(maps, None)
