"""Calibrates a scene: from a sample of patches to the model that every tile shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.bands import Bands
from cmlptr_geo.calibration import noise
from cmlptr_geo.calibration.cells import cut
from cmlptr_geo.calibration.guided import fit_guided
from cmlptr_geo.calibration.learning import Recipe
from cmlptr_geo.calibration.optics import Placement, fit_optics, fit_own_optics
from cmlptr_geo.calibration.pixels import Pixels
from cmlptr_geo.calibration.radiometry import fit_radiometry
from cmlptr_geo.calibration.response import Declared
from cmlptr_geo.calibration.sample import fit_scaling
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.model.scene import GuidedMethod, PaperMethod, SceneModel, Sensors
from cmlptr_geo.model.tile import observe, stacked
from cmlptr_geo.patch import Layer, Patch
from cmlptr_geo.settings import FuseSettings
from cmlptr_geo.solver.subspace import choose_rank, spectral_basis

# A tolerance that no misfit reaches: bands of one sensor were recorded at the same moment.
_NEVER = 1e6


@dataclass(frozen=True)
class Inputs:
    """What the metadata say of a pair."""

    names: tuple[str, str]
    cube_bands: Bands
    fine_bands: tuple[Bands, ...]  # one for each layer


@dataclass(frozen=True)
class Calibration:
    model: SceneModel
    fine_bands: Bands  # those that the model uses, in its order
    declared: Declared
    placement: Placement
    step: tuple[float, float]  # the size of a coarse pixel, in fine ones
    peak: float  # the largest magnitude in the sample of the cube
    warnings: tuple[str, ...]


def calibrate(
    patches: Sequence[Patch], inputs: Inputs, settings: FuseSettings, recipe: Recipe | None = None
) -> Calibration:
    """Sharpen the fine image's coarser layers first, each as if it were a small cube."""
    recipe = recipe or Recipe()
    fines, bands = [patch.fine[0] for patch in patches], inputs.fine_bands[0]
    sharpeners: list[SceneModel] = []
    for index, layer_bands in enumerate(inputs.fine_bands[1:], 1):
        layers = [patch.fine[index] for patch in patches]
        names = f"{inputs.names[1]} ({', '.join(layer_bands.names)})", inputs.names[1]
        pairs = list(zip(layers, fines, strict=True))
        sharpener = _fit(pairs, Inputs(names, layer_bands, (bands,)), None, recipe).model
        fines = [stacked((sharpener,), (fine, layer)) for layer, fine in pairs]
        sharpeners.append(sharpener)
        bands = bands.joined(layer_bands)
    pairs = list(zip((patch.coarse for patch in patches), fines, strict=True))
    if sharpeners:
        recipe = replace(recipe, denoise=False)
    result = _fit(pairs, replace(inputs, fine_bands=(bands,)), settings, recipe)
    return replace(result, model=replace(result.model, sharpeners=tuple(sharpeners)))


def _fit(
    pairs: Sequence[tuple[Layer, Layer]],
    inputs: Inputs,
    settings: FuseSettings | None,
    recipe: Recipe,
) -> Calibration:
    """Without `settings`, the coarse layer belongs to the fine image's own sensor."""
    nothing = CmlptrError(
        f"{inputs.names[0]} and {inputs.names[1]} have no valid pixel in common; check their "
        "nodata values and masks (--hsi-nodata, --msi-nodata, --hsi-mask, --msi-mask)"
    )
    if not pairs:
        raise nothing
    cube = fit_scaling([coarse for coarse, _ in pairs])
    fine = fit_scaling([fine for _, fine in pairs], drop_constant=True)
    if not len(cube.used) or not len(fine.used):
        raise nothing
    same_sensor, settings = settings is None, settings or FuseSettings()
    fine_bands = inputs.fine_bands[0].take(fine.used)
    wavelength = inputs.cube_bands.wavelength[cube.used]
    cells, step = cut(pairs, cube, fine), pairs[0][0].step
    if same_sensor:
        declared = Declared.unrelated(len(fine.used), len(cube.used))
        placement = fit_own_optics(cells, step, declared)
    else:
        declared = Declared.of(fine_bands, wavelength, settings.srf is not None)
        placement = fit_optics(cells, step, declared, inputs.names, settings)
    if placement.imposed:
        # The context would take the error of the optics for a feature of the ground.
        recipe = replace(recipe, context=0)

    pixels = Pixels.gather(pairs, cube, fine, placement.optics)
    if pixels is None:
        raise nothing
    # Responses and noise show best where the images line up, whatever optics are then used.
    aligned = pixels
    if placement.measured and placement.measured is not placement.optics:
        aligned = Pixels.gather(pairs, cube, fine, placement.measured) or pixels
    radiometry = fit_radiometry(aligned, pixels, declared, cube.spread)
    agreement = radiometry.agreement
    if same_sensor:
        agreement = replace(agreement, tolerance=np.full_like(agreement.tolerance, _NEVER))
    images = [fine(layer.values) for _, layer in pairs]
    # Noise in the fine image would show, blurred, as a misfit to the cube.
    passed = np.prod([np.square(blur.taps(np.zeros(1))[1]).sum() for blur in placement.optics.blur])
    fine_noise = np.minimum(noise.fine_noise(images), np.sqrt(radiometry.misfit / passed))
    cube_noise = radiometry.cube_noise * recipe.shrink
    sensors = Sensors(cube, fine, placement.optics, agreement, cube_noise, fine_noise)

    seen = [part for pair in pairs if (part := observe(sensors, *pair))]
    if not seen:
        raise nothing
    spectra = np.hstack([part.cube[:, part.cube_valid] for part in seen])
    spectra = (
        spectra * cube.spread.astype(np.float32)[:, None] + cube.mean.astype(np.float32)[:, None]
    )
    peak = float(np.abs(spectra).max())
    method: GuidedMethod | PaperMethod
    if settings.method == "paper":
        method = _fit_paper(sensors, spectra, settings.rank, peak)
    else:
        method = fit_guided(sensors, seen, settings.rank, recipe, placement)
    model = SceneModel(sensors, method, settings.gamma)
    doubts = placement.warnings + _lost_bands(inputs, cube.used, fine.used)
    return Calibration(model, fine_bands, declared, placement, step, peak, doubts)


def _lost_bands(inputs: Inputs, cube: np.ndarray, fine: np.ndarray) -> tuple[str, ...]:
    messages = []
    for name, bands, used, fate in (
        (inputs.names[0], inputs.cube_bands, cube, "are empty, and stay flagged nodata"),
        (inputs.names[1], inputs.fine_bands[0], fine, "are empty or constant, and not used"),
    ):
        lost = [bands.names[i] for i in np.setdiff1d(np.flatnonzero(bands.good), used)]
        if lost:
            shown = ", ".join(lost[:8]) + (f" and {len(lost) - 8} more" if len(lost) > 8 else "")
            messages.append(f"these bands of {name} {fate}: {shown}")
    return tuple(messages)


def _fit_paper(sensors: Sensors, spectra: np.ndarray, rank: int | None, peak: float) -> PaperMethod:
    basis, strengths = spectral_basis(spectra)
    response, gain, _ = sensors.in_cube_units()
    rank = rank or choose_rank(strengths, response @ basis, sensors.fine_noise / gain)
    return PaperMethod(basis[:, :rank], peak or 1.0)
