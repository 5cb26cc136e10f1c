"""Relates each date's values to the cube's: responses, gains, and the usual misfit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmlptr_geo.core.patch import Layer
from cmlptr_geo.method.calibration.cube_sample import LEAST_PIXELS, CubeSample
from cmlptr_geo.method.guided.change import ChangeModel
from cmlptr_geo.method.numerics.filters import (
    dilate,
    fill_holes,
    high_pass,
    smooth,
    stack_windows,
    sum_of_squares,
)
from cmlptr_geo.method.numerics.statistics import least_squares, subsample
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.observation import DateModel, FineBands, ObservationModel
from cmlptr_geo.method.solver.operators import mode_product
from cmlptr_geo.method.spatial.windows import PairWindow, well_seen
from cmlptr_geo.method.spectral.noise import CubeNoise
from cmlptr_geo.method.spectral.srf import DeclaredSrfs, Srfs, fit_responses, unconfirmed_share

# The share of white noise's variance that `high_pass` lets through at levels 1 and 2.
_PASSED = 0.5, 0.9


def fit_dates(
    cube_sample: CubeSample,
    observation: ObservationModel,
    dates: Sequence[tuple[FineBands, DeclaredSrfs, Sequence[Layer]]],
    tuning: Tuning,
) -> ObservationModel:
    """The `observation` model, which has its geometry, with these dates and a revised noise."""
    cube, valid, blurred, hidden = _on_the_coarse_grid(cube_sample, observation, dates)
    fitted: list[tuple[Srfs, ChangeModel, np.ndarray]] = []
    noise = observation.noise
    for (_, declared, _), fine, share in zip(dates, blurred, hidden, strict=True):
        choices = well_seen(valid, share), valid & (share < 0.99), valid & bool(fitted)
        if (usable := next((each for each in choices if each.any()), None)) is None:
            raise cube_sample.inputs.nothing_shared()
        clean = _unchanged(mode_product(cube_sample.axes[:6], cube), fine, usable)
        if not fitted:
            # What looks like noise in the cube is real, if the fine image records it too.
            spectra, bands = (high_pass(maps, clean)[:, clean] for maps in (cube, fine))
            left = unconfirmed_share(spectra, bands, declared, _PASSED[0] * noise.sigma**2)
            noise = replace(noise, sigma=noise.sigma * np.sqrt(left))
        for _ in range(2):
            responses = _responses(cube, fine, clean, declared, observation.cube.spread, noise)
            expected = responses(cube)
            change = ChangeModel.fit(expected, fine, usable, tuning.change_threshold)
            before, clean = (
                clean,
                _without(change.suspects(change.size(expected, fine, usable), usable), usable),
            )
            if (before ^ clean).sum() <= 0.01 * clean.sum():
                break
        fitted.append((responses, change, clean))

    expected, made = np.concatenate([responses(cube) for responses, _, _ in fitted]), []
    for (prepared, _, _), fine, (responses, change, clean) in zip(
        dates, blurred, fitted, strict=True
    ):
        own, wanted = (high_pass(maps, clean)[:, clean] for maps in (fine, expected))
        cross_regression = least_squares(own, wanted).astype(np.float32)
        left, whole = (
            float(np.square(part).sum()) + 1e-9
            for part in (wanted - cross_regression @ own, wanted)
        )
        made.append(DateModel(prepared, responses, change, cross_regression, whole / left))
    restoration, (srfs, _, clean) = observation.restoration, fitted[0]
    if restoration.field and srfs.measuring.all():
        field = restoration.field.through_srfs(srfs.matrix, srfs(cube), blurred[0], clean)
        restoration = replace(restoration, field=field)
    return replace(observation, noise=noise, restoration=restoration, dates=tuple(made))


def _on_the_coarse_grid(
    cube_sample: CubeSample,
    observation: ObservationModel,
    dates: Sequence[tuple[FineBands, DeclaredSrfs, Sequence[Layer]]],
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """The cube and its valid pixels; and each date degraded, with its share of hidden ground."""
    parts = []
    for index, (whole, whole_valid) in enumerate(cube_sample.cubes):
        images = [bands(fines[index].values) for bands, _, fines in dates]
        window = PairWindow(whole, whole_valid, dates[0][2][index], images[0][1]).cropped(
            observation.geometry
        )
        cube, valid = window.cube, window.cube_valid
        if valid.any():
            degradation = observation.geometry.degradation(cube, window.fine)
            if field := observation.restoration.field:
                degradation = degradation.moved(field(degradation, cube.values, valid, *images[0]))
            blurred = [degradation.degrade(fill_holes(*image)) for image in images]
            parts.append(
                [cube.values, valid, *blurred, *(degradation.hidden(mask) for _, mask in images)]
            )
    if not parts:
        raise cube_sample.inputs.nothing_shared()
    spectra, valid, *rest = map(stack_windows, zip(*parts, strict=True))
    return spectra, valid, rest[: len(dates)], rest[len(dates) :]


def _responses(
    cube: np.ndarray,
    fine: np.ndarray,
    clean: np.ndarray,
    declared: DeclaredSrfs,
    spread: np.ndarray,
    noise: CubeNoise,
) -> Srfs:
    """Errors in either image shrink a regression's gains but leave the contrast as it is. So the
    gains are set by the contrast, at a scale where resampling hardly matters."""
    spectra, bands = (subsample(high_pass(maps, clean, 2)[:, clean], 6000) for maps in (cube, fine))
    matrix = fit_responses(spectra, bands, declared, spread, _PASSED[1] * noise.sigma**2)
    if clean.sum() >= LEAST_PIXELS:
        real, predicted = (
            np.square(smooth(high_pass(maps, clean, 3)))[:, clean].sum(1) + 1e-30
            for maps in (fine, mode_product(matrix, cube))
        )
        gains = np.where(declared.beyond, 1, np.sqrt(np.clip(real / predicted, 0.5, 4)))
        matrix *= gains[:, None]
    return Srfs(matrix, np.median((fine - mode_product(matrix, cube))[:, clean], axis=1), declared)


def _unchanged(cube: np.ndarray, fine: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The usable pixels, less plain outliers from a trimmed linear fit with few terms."""
    known, wanted = np.vstack([cube[:, usable], np.ones(usable.sum())]), fine[:, usable]
    size = sum_of_squares(wanted - np.median(wanted, axis=1, keepdims=True))
    for share in (0.8, 0.7, 0.7, 0.7):
        kept = size <= np.quantile(size, share)
        size = sum_of_squares(wanted - least_squares(known[:, kept], wanted[:, kept]) @ known)
    outliers = np.zeros_like(usable)
    outliers[usable] = size > max(50 * np.median(size), 0.1 * len(fine))
    return _without(outliers, usable)


def _without(outliers: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The usable pixels away from the outliers, if enough are left."""
    clean = usable & ~dilate(outliers)
    return clean if clean.sum() >= max(LEAST_PIXELS, 0.3 * usable.sum()) else usable
