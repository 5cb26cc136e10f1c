"""A calibration's estimates in users' units, for the output's tags, the log and the report."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmlptr_geo.calibration.scene import Calibration
from cmlptr_geo.imagery.bands import FWHM_PER_SIGMA
from cmlptr_geo.model.optics import Shift
from cmlptr_geo.model.scene import GuidedMethod

FORMAT_VERSION = 1


def summarise(calibration: Calibration) -> dict[str, Any]:
    """Plain values, fit for JSON. Pairs are (rows, columns), and lengths are in coarse pixels."""
    sensors, method, step = calibration.model.sensors, calibration.model.method, calibration.step
    measured = calibration.placement.measured
    response, gain, offset = sensors.in_cube_units()
    fine, wavelength = sensors.fine, calibration.declared.wavelength
    bands = []
    for index, name in enumerate(calibration.fine_bands.names):
        band = {"name": name, "noise": _short(sensors.fine_noise[index] * fine.spread[index])}
        if not calibration.declared.beyond[index] and response[index].any():
            centre = response[index] @ wavelength
            band |= {
                "centre_nm": _short(centre),
                "fwhm_nm": _short(
                    FWHM_PER_SIGMA * (response[index] @ (wavelength - centre) ** 2) ** 0.5
                ),
                "gain": _short(gain[index] * fine.spread[index]),
                "offset": _short(offset[index] * fine.spread[index] + fine.mean[index]),
            }
        bands.append(band)
    return {
        "version": FORMAT_VERSION,
        "shift": _middle(sensors.optics.shift, step),
        "measured_shift": measured and _middle(measured.shift, step),
        "drift": _short(np.ptp(_across_the_scene(sensors.optics.shift), axis=(1, 2)) / step),
        "psf_fwhm": _short([blur.fwhm for blur in sensors.optics.blur] / np.array(step)),
        "rank": len(method.noise) if isinstance(method, GuidedMethod) else method.basis.shape[1],
        "cube_noise": _short(sensors.cube_noise * sensors.cube.spread, 3),
        "fine_bands": bands,
    }


def describe(summary: dict[str, Any]) -> list[str]:
    """The summary, as lines for the log."""

    def pair(key: str) -> str:
        return "{:.2f} down, {:.2f} across".format(*(round(v, 2) + 0.0 for v in summary[key]))

    lines = [f"shift of the cube: {pair('shift')}, in coarse pixels"]
    if any(summary["drift"]):
        lines[0] += f", drifting by {pair('drift')}"
    if summary["measured_shift"] not in (None, summary["shift"]):
        lines[0] += f" (measured but not applied: {pair('measured_shift')})"
    lines += [
        f"blur: {pair('psf_fwhm')}, in coarse pixels at half maximum",
        f"rank: {summary['rank']}; the cube's noise: {np.median(summary['cube_noise']):.2g}",
    ]
    for band in summary["fine_bands"]:
        response = "a guide only"
        if "gain" in band:
            response = (
                "{centre_nm:.0f} nm, {fwhm_nm:.0f} nm wide, gain {gain:.4g}, offset {offset:.2g}"
            )
            response = response.format(**band)
        lines.append(f"fine image, {band['name']}: {response}, noise {band['noise']:.2g}")
    return lines


def _across_the_scene(shift: Shift) -> np.ndarray:
    top, bottom, left, right = shift.extent
    return shift(np.linspace(top, bottom, 5)[:, None], np.linspace(left, right, 5))


def _middle(shift: Shift, step: tuple[float, float]) -> list[float]:
    return _short(np.round(shift.coefficients[:, 0] / step, 4))


def _short(values: Any, digits: int = 5) -> Any:
    if np.ndim(values):
        return [_short(value, digits) for value in values]
    return float(f"{values:.{digits}g}") + 0.0
