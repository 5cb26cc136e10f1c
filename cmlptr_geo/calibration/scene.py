"""Calibrates a scene: from a sample of patches to the model that every tile shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.calibration.guided import fit_guided
from cmlptr_geo.calibration.learning import Recipe
from cmlptr_geo.calibration.optics import Placement
from cmlptr_geo.calibration.response import Declared
from cmlptr_geo.calibration.sensors import Inputs, fit_sensors
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.imagery.patch import Layer, Patch
from cmlptr_geo.model.scene import GuidedMethod, PaperMethod, SceneModel, Sensors
from cmlptr_geo.model.tile import stacked
from cmlptr_geo.settings import FuseSettings
from cmlptr_geo.solver.subspace import choose_rank, spectral_basis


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
        own = Inputs(names, layer_bands, (bands,))
        sharpener = _fit(pairs, own, FuseSettings(), recipe, one_sensor=True).model
        fines = [stacked((sharpener,), (fine, layer)) for layer, fine in pairs]
        sharpeners.append(sharpener)
        bands = bands.joined(layer_bands)
    pairs = list(zip((patch.coarse for patch in patches), fines, strict=True))
    inputs = replace(inputs, fine_bands=(bands,))
    result = _fit(
        pairs, inputs, settings, recipe, finest=sharpeners[0].sensors if sharpeners else None
    )
    return replace(result, model=replace(result.model, sharpeners=tuple(sharpeners)))


def _fit(
    pairs: Sequence[tuple[Layer, Layer]],
    inputs: Inputs,
    settings: FuseSettings,
    recipe: Recipe,
    one_sensor: bool = False,
    finest: Sensors | None = None,
) -> Calibration:
    survey = fit_sensors(pairs, inputs, settings, one_sensor)
    sensors, placement, seen = survey.sensors, survey.placement, survey.seen
    if finest:
        sensors = _with_noise_of(finest, sensors)
    if not recipe.shrink:
        sensors = replace(sensors, cube_noise=np.zeros_like(sensors.cube_noise))
    if placement.imposed:
        # The context would take the error of the optics for a feature of the ground.
        recipe = replace(recipe, context=0)
    spectra = sensors.cube.restored(np.hstack([part.cube[:, part.cube_valid] for part in seen]))
    peak = float(np.abs(spectra).max())
    method: GuidedMethod | PaperMethod
    if settings.method == "paper":
        method = _fit_paper(sensors, spectra, settings.rank, peak)
    else:
        method = fit_guided(replace(survey, sensors=sensors), settings.rank, recipe)
    return Calibration(
        SceneModel(sensors, method, settings.gamma),
        inputs.fine_bands[0].take(sensors.fine.used),
        survey.declared,
        placement,
        pairs[0][0].step,
        peak,
        placement.warnings + _lost_bands(inputs, sensors.cube.used, sensors.fine.used),
    )


def _with_noise_of(finest: Sensors, sensors: Sensors) -> Sensors:
    """Bands sharpened by the finest ones echo those, which hides their noise from the estimate."""
    noise = sensors.fine_noise * sensors.fine.spread
    known = dict(zip(finest.fine.used, finest.fine_noise * finest.fine.spread, strict=True))
    noise = [known.get(band, own) for band, own in zip(sensors.fine.used, noise, strict=True)]
    return replace(sensors, fine_noise=noise / sensors.fine.spread)


def _lost_bands(inputs: Inputs, cube: np.ndarray, fine: np.ndarray) -> tuple[str, ...]:
    messages = []
    for name, bands, used, fate in (
        (
            inputs.names[0],
            inputs.cube_bands,
            cube,
            "are empty or constant, and become flagged nodata",
        ),
        (inputs.names[1], inputs.fine_bands[0], fine, "are empty or constant, and not used"),
    ):
        lost = np.setdiff1d(np.flatnonzero(bands.good), used)
        if len(lost):
            runs = np.split(lost, np.flatnonzero(np.diff(lost) > 1) + 1)
            spans = (dict.fromkeys([bands.names[run[0]], bands.names[run[-1]]]) for run in runs)
            messages.append(f"these bands of {name} {fate}: " + ", ".join(map(" to ".join, spans)))
    return tuple(messages)


def _fit_paper(sensors: Sensors, spectra: np.ndarray, rank: int | None, peak: float) -> PaperMethod:
    basis, strengths = spectral_basis(spectra)
    response, gain, _ = sensors.in_cube_units()
    rank = rank or choose_rank(strengths, response @ basis, sensors.fine_noise / gain)
    return PaperMethod(basis[:, :rank], peak or 1.0)
