"""Calibrates a scene: from a sample of patches to the model that every tile shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.patch import Layer, Patch
from cmlptr_geo.method.calibration.coregistration import (
    Registration,
    aligned,
    coregister,
    with_free_psf,
)
from cmlptr_geo.method.calibration.radiometry import fit_dates
from cmlptr_geo.method.calibration.survey import LEAST_PIXELS, Inputs, NothingShared, Survey
from cmlptr_geo.method.guided.learning import Radiometry
from cmlptr_geo.method.guided.method import GuidedMethod
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.numerics.filters import high_pass
from cmlptr_geo.method.numerics.statistics import least_squares, thinned
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.observation import Sensors
from cmlptr_geo.method.paper import PaperMethod
from cmlptr_geo.method.solver.operators import mix
from cmlptr_geo.method.spatial.sampling import Geometry
from cmlptr_geo.method.spectral.noise import fine_noise
from cmlptr_geo.method.spectral.srf import Declared
from cmlptr_geo.method.tile import SceneModel, stacked
from cmlptr_geo.settings import FuseSettings

_SHARPENING_WINDOWS = 4
# Below this share of the cube's detail explained, the result is little sharper than the cube.
_WEAK = 0.25


@dataclass(frozen=True)
class Calibration:
    model: SceneModel
    fine_bands: Bands  # those of the leading date that the model uses, in its order
    fine_noise: np.ndarray  # theirs, standardised
    measured: Geometry | None  # applied or not; None if it could not be estimated
    step: tuple[float, float]  # the size of a coarse pixel, in fine ones
    spectra: np.ndarray  # (all the cube's bands, n): some of the sample's, the brightest too
    warnings: tuple[str, ...]

    @property
    def peak(self) -> float:
        return float(np.nanmax(np.abs(self.spectra)))


def calibrate(
    patches: Sequence[Patch], inputs: Inputs, settings: FuseSettings, tuning: Tuning, reach: int
) -> Calibration:
    """Sharpen each date's coarser layers first, each as if it were a small cube.

    `reach` is how far to search for the cube, in its own pixels.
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
    result = _fit([patch.coarse for patch in patches], dates, inputs, settings, tuning, reach)
    model = replace(result.model, sharpeners=sharpeners)
    return replace(result, model=model, warnings=(*warnings, *result.warnings))


def best_date(patches: Sequence[Patch], inputs: Inputs, among: Sequence[int], reach: int) -> int:
    """The date whose finest bands agree best with the cube; of equals, the first."""
    survey = Survey([patch.coarse for patch in patches], inputs, reach)
    return max(among, key=lambda date: survey.agreement([p.dates[date][0] for p in patches]))


def _sharpened(
    sample: Sequence[tuple[Layer, ...]], name: str, bands: tuple[Bands, ...], tuning: Tuning
) -> tuple[tuple[SceneModel, ...], list[Layer]]:
    """One date's sharpeners, and its sample with all bands on the finest grid."""
    fines, models = [layers[0] for layers in sample], []
    for index in range(1, len(bands)):
        pairs = [(fine, layers[index]) for fine, layers in zip(fines, sample, strict=True)]
        label = f"{name} ({', '.join(bands[index].names)})"
        inputs = Inputs(label, bands[index], (name,), (bands[:index],))
        known = [pair for pair in pairs if all(np.isfinite(layer.values).any() for layer in pair)]
        if not known:
            raise inputs.nothing_shared()
        finer, coarser = zip(*known[:: -(-len(known) // _SHARPENING_WINDOWS)], strict=True)
        models.append(_fit(coarser, [finer], inputs, FuseSettings(), tuning, 0).model)
        fines = [stacked((models[-1],), pair) for pair in pairs]
    return tuple(models), fines


def _for_one_sensor(tuning: Tuning, date: int) -> Tuning:
    """Bands of one sensor share their moment and position, and the final guide does the rest.

    Those of further dates count for less, and are sharpened linearly.
    """
    plain = replace(
        tuning, field_gain=0, change_threshold=0, attenuation=0, blind_caution=0, positive=False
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
    inputs: Inputs,
    settings: FuseSettings,
    tuning: Tuning,
    reach: int,
) -> Calibration:
    """With no `reach`, the cube is a coarser layer of the fine image itself."""
    bands = [reduce(Bands.joined, layers) for layers in inputs.date_bands]
    survey = Survey(cubes, inputs, reach)
    found, pairs = coregister(survey, dates[0], settings, tuning)
    placed = [
        found.bands,
        *(aligned(survey, fines, found.geometry, settings.register) for fines in dates[1:]),
    ]
    declared = [
        Declared.of(names.take(own.scaling.used), survey.wavelength, settings.srf is not None)
        if reach
        else Declared.unrelated(len(own.shifts), len(survey.wavelength))
        for names, own in zip(bands, placed, strict=True)
    ]
    field = found.field and replace(found.field, of_cube=found.field.of_cube @ survey.axes)
    sensors = Sensors(survey.scaling, survey.noise, found.geometry, field, (), settings.fill_gaps)
    sensors = fit_dates(survey, sensors, list(zip(placed, declared, dates, strict=True)), tuning)
    if found.exact:
        geometry = with_free_psf(survey, pairs, found, sensors.dates[0].responses.matrix)
        sensors, found = replace(sensors, geometry=geometry), replace(found, measured=geometry)
    parts = (sensors.observe(cube, fines) for cube, *fines in zip(cubes, *dates, strict=True))
    if not (seen := [part for part in parts if part]):
        raise inputs.nothing_shared()
    noise = _fine_noise(sensors, seen, len(inputs.date_bands[0][0]))
    if not reach:
        # Among so few bands, real detail would pass for noise. The larger pixels of a sensor are
        # taken to be no noisier than its small ones.
        fine, cube = (
            np.hypot(each.mean / each.spread, 1) for each in (found.bands.scaling, sensors.cube)
        )
        sigma = np.minimum(sensors.noise.sigma, np.median(noise / fine) * cube)
        sensors = replace(sensors, noise=replace(sensors.noise, sigma=sigma))
    return _with_method(sensors, seen, noise, found, inputs, settings, tuning)


def _with_method(
    sensors: Sensors,
    seen: Sequence[Observed],
    noise: np.ndarray,
    found: Registration,
    inputs: Inputs,
    settings: FuseSettings,
    tuning: Tuning,
) -> Calibration:
    bands, warnings = reduce(Bands.joined, inputs.date_bands[0]), list(found.warnings)
    cube, leader = sensors.cube, sensors.dates[0]
    spectra = cube.restored(np.hstack([part.cube[:, part.cube_valid] for part in seen]))
    method: GuidedMethod | PaperMethod
    if settings.method == "paper":
        method = PaperMethod.fit(sensors, spectra, noise, settings.rank)
        own = np.column_stack([method.basis, np.zeros(len(spectra))])
    else:
        responses, zero = leader.responses, -cube.mean / cube.spread
        dark = responses.matrix @ zero + responses.offset
        measuring = responses.matrix[responses.measuring]
        radiometry = Radiometry(measuring, zero, dark, sensors.noise, noise, _relevance(sensors))
        method = GuidedMethod.fit(seen, radiometry, settings.rank, tuning)
        if found.measured and min(method.explained, 2.5 * method.kept) < _WEAK:
            warnings.append(
                f"the result is smooth: {inputs.date_names[0]} explains {method.explained:.0%} of "
                f"the detail between the pixels of {inputs.cube_name}, and about {method.kept:.0%} "
                "of its own finest detail is used; a fine image nearer in date may do better"
            )
        own = np.column_stack([cube.spread[:, None] * method.subspace.synthesis, cube.mean])

    def in_all_bands(values: np.ndarray) -> np.ndarray:
        result = np.full((len(inputs.cube_bands), values.shape[1]), np.nan, np.float32)
        result[cube.used] = values
        return result

    brightest = spectra[:, [np.abs(spectra).max(0).argmax()]]
    lost = _lost(inputs.cube_name, inputs.cube_bands, cube.used, "become flagged nodata")
    lost += _lost(inputs.date_names[0], bands, leader.bands.scaling.used, "not used")
    return Calibration(
        SceneModel(sensors, method, settings.gamma, in_all_bands(own), {0: ()}),
        bands.take(leader.bands.scaling.used),
        noise,
        found.measured,
        seen[0].sampling.step,
        in_all_bands(np.hstack([brightest, thinned(spectra, 2000)])),
        (*warnings, *lost),
    )


def _relevance(sensors: Sensors) -> np.ndarray:
    gains = np.sqrt(np.maximum([date.weight - 1 for date in sensors.dates], 1e-3))
    return np.repeat(gains / gains.max(), [len(date.bands.shifts) for date in sensors.dates])


def _fine_noise(sensors: Sensors, seen: Sequence[Observed], finest: int) -> np.ndarray:
    """Of the leading date. Its noise would show, blurred, as a misfit, and that bounds it."""
    used = sensors.dates[0].bands.scaling.used
    noise = fine_noise([(part.fine[: len(used)], part.plain) for part in seen])
    # Bands sharpened by the finest ones echo those, which would hide their noise.
    if 0 < (count := int((used < finest).sum())) < len(used):
        noise[:count] = fine_noise([(part.fine[:count], part.plain) for part in seen])
    pairs = [
        [
            high_pass(maps, part.clean)[:, part.clean]
            for maps in (
                mix(sensors.dates[0].responses.matrix, part.cube),
                part.sampling.degrade(part.fine[: len(used)]),
            )
        ]
        for part in seen
    ]
    expected, blurred = np.concatenate(pairs, axis=2)
    if blurred.shape[1] < 4 * len(used):
        return noise
    left = np.square(blurred - least_squares(expected, blurred) @ expected).mean(1) / 0.4
    passed = np.prod(
        [np.square(psf.kernel.taps(np.zeros(1))[1]).sum() for psf in sensors.geometry.psf]
    )
    return np.minimum(noise, np.sqrt(left / passed))


def _lost(name: str, bands: Bands, used: np.ndarray, fate: str) -> list[str]:
    if not len(lost := np.setdiff1d(np.flatnonzero(bands.good), used)):
        return []
    runs = np.split(lost, np.flatnonzero(np.diff(lost) > 1) + 1)
    spans = (dict.fromkeys([bands.names[run[0]], bands.names[run[-1]]]) for run in runs)
    return [
        f"these bands of {name} are empty or constant, and {fate}: "
        + ", ".join(map(" to ".join, spans))
    ]
