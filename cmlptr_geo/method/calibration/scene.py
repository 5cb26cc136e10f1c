"""Calibrates a scene: from a sample of patches to the model that every tile shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.patch import Layer, Patch
from cmlptr_geo.method.calibration.coregistration import (
    aligned,
    coregister,
    with_free_psf,
)
from cmlptr_geo.method.calibration.cube_sample import (
    LEAST_PIXELS,
    CubeSample,
    NothingShared,
    PairMetadata,
)
from cmlptr_geo.method.calibration.model import Calibration, SampleWindow, fit_model
from cmlptr_geo.method.calibration.radiometry import fit_dates
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.numerics.filters import high_pass
from cmlptr_geo.method.numerics.statistics import evenly_spaced, least_squares
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.observation import ObservationModel
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spectral.noise import fine_noise
from cmlptr_geo.method.spectral.srf import DeclaredSrfs
from cmlptr_geo.method.tile import SceneModel, stacked
from cmlptr_geo.settings import FuseSettings

_SHARPENING_WINDOWS = 4


def calibrate(
    patches: Sequence[Patch],
    inputs: PairMetadata,
    settings: FuseSettings,
    tuning: Tuning,
    search_radius: int,
    novelty: Sequence[float] = (),
) -> Calibration:
    """Sharpen each date's coarser layers first, each as if it were a small cube.

    `search_radius` is how far to search for the cube, in its own pixels. `novelty` says how
    unusual each patch's spectra are, as `Scan` measures that.
    """
    if not patches:
        raise inputs.nothing_shared()
    sharpeners, dates, warnings = {}, [], []
    for date, name in enumerate(inputs.date_names):
        try:
            models, fines = _sharpened(
                [patch.dates[date] for patch in patches],
                name,
                inputs.date_bands[date],
                _for_one_sensor(tuning, date),
            )
            if date and sum(
                np.isfinite(fine.values).all(0).sum() for fine in fines
            ) < LEAST_PIXELS * np.prod(patches[0].coarse.step):
                raise inputs.nothing_shared()
        except NothingShared:
            if not date:
                raise
            warnings.append(f"{name} has too little data under {inputs.cube_name}, and is not used")
            continue
        sharpeners[date] = models
        dates.append(fines)
    inputs = replace(inputs, date_bands=tuple(inputs.date_bands[date] for date in sharpeners))
    result = _fit(
        [patch.coarse for patch in patches], dates, inputs, settings, tuning, search_radius, novelty
    )
    model = replace(result.model, sharpeners=sharpeners)
    # Sharpened bands echo the finest ones, which hides their noise. Their sharpeners saw it.
    noise = np.full(sum(map(len, inputs.date_bands[0])), np.nan)
    starts = np.cumsum([len(bands) for bands in inputs.date_bands[0]])
    for start, sharpener in zip(starts, sharpeners[0], strict=False):
        own = sharpener.observation
        noise[start + own.cube.used] = own.noise.sigma * own.cube.spread
    noise = noise[model.observation.dates[0].bands.scaling.used]
    noise = np.where(np.isnan(noise), result.native_noise, noise)
    return replace(result, model=model, native_noise=noise, warnings=(*warnings, *result.warnings))


def best_date(
    patches: Sequence[Patch], inputs: PairMetadata, among: Sequence[int], search_radius: int
) -> int:
    """The date whose finest bands agree best with the cube; of equals, the first."""
    cube_sample = CubeSample([patch.coarse for patch in patches], inputs, search_radius)
    return max(among, key=lambda date: cube_sample.agreement([p.dates[date][0] for p in patches]))


def _sharpened(
    sample: Sequence[tuple[Layer, ...]], name: str, bands: tuple[Bands, ...], tuning: Tuning
) -> tuple[tuple[SceneModel, ...], list[Layer]]:
    """One date's sharpeners, and its sample with all bands on the finest grid."""
    fines, models = [layers[0] for layers in sample], []
    for index in range(1, len(bands)):
        pairs = [(fine, layers[index]) for fine, layers in zip(fines, sample, strict=True)]
        label = f"{name} ({', '.join(bands[index].names)})"
        inputs = PairMetadata(label, bands[index], (name,), (bands[:index],))
        known = [pair for pair in pairs if all(np.isfinite(layer.values).any() for layer in pair)]
        if not known:
            raise inputs.nothing_shared()
        finer, coarser = zip(*known[evenly_spaced(len(known), _SHARPENING_WINDOWS)], strict=True)
        models.append(_fit(coarser, [finer], inputs, FuseSettings(), tuning, 0).model)
        fines = [stacked((models[-1],), pair) for pair in pairs]
    return tuple(models), fines


def _for_one_sensor(tuning: Tuning, date: int) -> Tuning:
    """Bands of one sensor share their moment and position, and the final guide does the rest.

    Those of further dates count for less, and are sharpened linearly.
    """
    plain = replace(
        tuning, field_gain=0, change_threshold=0, attenuation=0, blind_blend=0, positive=False
    )
    plain = replace(plain, context=2, edge_rounds=1, local_components=3, prior_steps=0)
    if date:
        return replace(plain, denoiser_classes=0, kernels=0, context=0, least_refined=np.inf)
    return replace(
        plain, denoiser_classes=tuning.denoiser_classes // 2, kernels=tuning.kernels // 4
    )


def _fit(
    cubes: Sequence[Layer],
    dates: Sequence[Sequence[Layer]],
    inputs: PairMetadata,
    settings: FuseSettings,
    tuning: Tuning,
    search_radius: int,
    novelty: Sequence[float] = (),
) -> Calibration:
    """With no `search_radius`, the cube is a coarser layer of the fine image itself."""
    bands = [reduce(Bands.joined, layers) for layers in inputs.date_bands]
    cube_sample = CubeSample(cubes, inputs, search_radius, settings.repair and search_radius > 0)
    found = coregister(cube_sample, dates[0], settings, tuning)
    placed = [
        found.bands,
        *(aligned(cube_sample, fines, found.geometry, settings.register) for fines in dates[1:]),
    ]
    declared = [
        DeclaredSrfs.of(
            names.take(own.scaling.used), cube_sample.wavelength, settings.srf is not None
        )
        if search_radius
        else DeclaredSrfs.unrelated(len(own.shifts), len(cube_sample.wavelength))
        for names, own in zip(bands, placed, strict=True)
    ]
    restoration = found.restoration
    if field := restoration.field:
        restoration = replace(
            restoration, field=replace(field, of_cube=field.of_cube @ cube_sample.axes)
        )
    observation = ObservationModel(
        cube_sample.scaling, cube_sample.noise, found.geometry, restoration, (), settings.fill_gaps
    )
    observation = fit_dates(
        cube_sample, observation, list(zip(placed, declared, dates, strict=True)), tuning
    )
    if found.exact:
        geometry = with_free_psf(
            cube_sample, dates[0], found, observation.dates[0].responses.matrix
        )
        observation, found = (
            replace(observation, geometry=geometry),
            replace(found, measured=geometry),
        )
    windows = [
        SampleWindow(cube, fines[0], seen, gain)
        for cube, gain, *fines in zip(cubes, novelty or [0.0] * len(cubes), *dates, strict=True)
        if (seen := observation.observe(cube, fines))
    ]
    if not windows:
        raise inputs.nothing_shared()
    noise = _fine_noise(observation, [w.seen for w in windows], len(inputs.date_bands[0][0]))
    if not search_radius:
        # Among so few bands, real detail would pass for noise. The larger pixels of a sensor are
        # taken to be no noisier than its small ones.
        fine, cube = (
            np.hypot(each.mean / each.spread, 1) for each in (found.bands.scaling, observation.cube)
        )
        sigma = np.minimum(observation.noise.sigma, np.median(noise / fine) * cube)
        observation = replace(observation, noise=replace(observation.noise, sigma=sigma))
    return fit_model(
        observation, windows, noise, cube_sample.faults, found, inputs, settings, tuning
    )


def _fine_noise(observation: ObservationModel, seen: Sequence[Observed], finest: int) -> np.ndarray:
    """The (M,) noise of the reference date, at most what its misfit to the cube allows."""
    used = observation.dates[0].bands.scaling.used
    noise = fine_noise([(part.fine[: len(used)], part.plain) for part in seen])
    # Bands sharpened by the finest ones echo those, which would hide their noise.
    if 0 < (count := int((used < finest).sum())) < len(used):
        noise[:count] = fine_noise([(part.fine[:count], part.plain) for part in seen])
    pairs = [
        [
            high_pass(maps, part.clean)[:, part.clean]
            for maps in (
                mode_product(observation.dates[0].responses.matrix, part.cube),
                part.degradation.degrade(part.fine[: len(used)]),
            )
        ]
        for part in seen
    ]
    expected, blurred = np.concatenate(pairs, axis=2)
    if blurred.shape[1] < 4 * len(used):
        return noise
    left = np.square(blurred - least_squares(expected, blurred) @ expected).mean(1) / 0.4
    passed = np.prod(
        [np.square(psf.kernel.taps(np.zeros(1))[1]).sum() for psf in observation.geometry.psf]
    )
    return np.minimum(noise, np.sqrt(left / passed))
