"""A calibration's estimates in users' units, for the output's tags, the log and the report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cmlptr_geo.core.bands import FWHM_PER_SIGMA
from cmlptr_geo.method.calibration.model import Calibration
from cmlptr_geo.method.guided.method import GuidedMethod
from cmlptr_geo.method.restoration.band_geometry import BLUR, KEYSTONE, SHIFT, TERMS
from cmlptr_geo.method.spatial.drift import Drift

# Keys may be added within a version; none is dropped or changed in meaning.
FORMAT_VERSION = 1


def summarise(
    calibration: Calibration,
    date_names: Sequence[str],
    to_map: Callable[[float, float], tuple[float, float]],
) -> dict[str, Any]:
    """Plain values, fit for JSON. Pairs are (rows, columns), and lengths are in coarse pixels.

    `to_map` gives the x and y of a column and a row of the output.
    """
    model, step = calibration.model, np.array(calibration.step)
    observation, reference, measured = (
        model.observation,
        model.observation.dates[0],
        calibration.measured,
    )
    response, gain, offset = reference.responses.in_cube_units(observation.cube)
    fine, declared, bands = reference.bands.scaling, reference.responses.declared, []
    for index, name in enumerate(calibration.fine_bands.names):
        band = {
            "name": name,
            "noise": _short(calibration.native_noise[index]),
            "shift": _rounded(reference.bands.shifts[index] / step),
        }
        if reference.responses.measuring[index] and not declared.assumed:
            centre = response[index] @ declared.wavelength
            variance = response[index] @ (declared.wavelength - centre) ** 2
            band |= {
                "centre_nm": _short(centre),
                "fwhm_nm": _short(FWHM_PER_SIGMA * variance**0.5),
                "gain": _short(gain[index] * fine.spread[index]),
                "offset": _short(offset[index] * fine.spread[index] + fine.mean[index]),
            }
        bands.append(band)
    dates = [
        {
            "name": date_names[index],
            "shift": _rounded(np.median(date.bands.shifts, axis=0) / step),
            "explained": _short(max(1 - 1 / date.weight, 0), 3),
        }
        for index, date in zip(model.sharpeners, observation.dates, strict=True)
    ]
    method, drift = model.method, observation.geometry.drift
    return {
        "version": FORMAT_VERSION,
        "shift": _rounded(drift.middle / step),
        "measured_shift": measured and _rounded(measured.drift.middle / step),
        "drift": _short(np.ptp(_across_the_scene(drift), axis=(1, 2)) / step),
        "dense_field": any(place.field_rms for place in calibration.places),
        "psf_fwhm": _short([psf.fwhm for psf in observation.geometry.psf] / step),
        "rank": model.basis.shape[1] - 1,
        "explained": _short(method.explained, 3) if isinstance(method, GuidedMethod) else None,
        "cube_noise": _short(observation.noise.sigma * observation.cube.spread, 3),
        "tone_exponent": reference.bands.tone.exponent,
        "fine_bands": bands,
        "dates": dates,
        "detectors": _detectors(calibration),
        "defects": _defects(calibration),
        "places": [
            {
                "centre": _short(to_map(*((s.start + s.stop) / 2 for s in place.window[::-1])), 10),
                "unusual": place.unusual,
                "own_model": place.own_model,
                "shift": _rounded(place.shift / step),
                "field_rms": round(float(place.field_rms / step.mean()), 3),
                "explained": place.explained and _short(place.explained, 3),
            }
            for place in calibration.places
        ],
    }


def band_geometry(calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """The (B, 2) shift and FWHM of each band in use, at the scene's middle, in coarse pixels."""
    observation, step = calibration.model.observation, np.array(calibration.step)
    alignment = observation.restoration.alignment
    terms = alignment.geometry.terms if alignment else np.zeros((len(observation.cube.used), TERMS))
    common = [psf.fwhm for psf in observation.geometry.psf] / step
    variance = common**2 + FWHM_PER_SIGMA**2 * terms[:, BLUR][:, :2]
    return observation.geometry.drift.middle / step + terms[:, SHIFT], np.sqrt(variance.clip(0))


def _detectors(calibration: Calibration) -> list[dict[str, Any]]:
    """Each one's values at its shortest wavelength and at its longest; empty if bands are alike."""
    if not (alignment := calibration.model.observation.restoration.alignment):
        return []
    geometry, (shift, fwhm), found = alignment.geometry, band_geometry(calibration), []
    declared = calibration.model.observation.dates[0].responses.declared
    for number in np.unique(geometry.detector):
        bands = np.flatnonzero(geometry.detector == number)
        ends = bands[[geometry.wavelength[bands].argmin(), geometry.wavelength[bands].argmax()]]
        keystone = np.abs(geometry.terms[ends, KEYSTONE].reshape(2, 2, 2)).sum(2)
        found.append(
            {
                "bands": (calibration.model.observation.cube.used[ends] + 1).tolist(),
                "wavelength_nm": None if declared.assumed else _short(geometry.wavelength[ends]),
                "shift": _rounded(shift[ends]),
                "psf_fwhm": _short(fwhm[ends], 4),
                "keystone": _rounded(keystone),
            }
        )
    return found


def _defects(calibration: Calibration) -> dict[str, Any]:
    observation = calibration.model.observation
    stripes = observation.restoration.stripes
    return {
        "repaired_share": _short(calibration.faults.mean(), 2),
        "repaired_bands": (observation.cube.used[calibration.faults > 0] + 1).tolist(),
        "stripes": stripes
        and {"rms": _short(stripes.rms, 2), "angle": round(float(np.degrees(stripes.angle)), 1)},
        "nearest_neighbour": observation.restoration.nearest is not None,
    }


def _across_the_scene(drift: Drift) -> np.ndarray:
    top, bottom, left, right = drift.extent
    return drift(np.linspace(top, bottom, 5)[:, None], np.linspace(left, right, 5))


def _rounded(shift: np.ndarray) -> Any:
    return _short(np.round(shift, 4))


def _short(values: Any, digits: int = 5) -> Any:
    if np.ndim(values):
        return [_short(value, digits) for value in values]
    return float(f"{values:.{digits}g}") + 0.0
