"""A calibration's estimates in users' units, for the output's tags, the log and the report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmlptr_geo.core.bands import FWHM_PER_SIGMA
from cmlptr_geo.method.calibration.scene import Calibration
from cmlptr_geo.method.guided.method import GuidedMethod
from cmlptr_geo.method.spatial.drift import Drift

# Keys may be added within a version; none is dropped or changed in meaning.
FORMAT_VERSION = 1


def summarise(calibration: Calibration, date_names: Sequence[str]) -> dict[str, Any]:
    """Plain values, fit for JSON. Pairs are (rows, columns), and lengths are in coarse pixels."""
    model, step = calibration.model, np.array(calibration.step)
    sensors, leader, measured = model.sensors, model.sensors.dates[0], calibration.measured
    response, gain, offset = leader.responses.in_cube_units(sensors.cube)
    fine, declared, bands = leader.bands.scaling, leader.responses.declared, []
    for index, name in enumerate(calibration.fine_bands.names):
        band = {
            "name": name,
            "noise": _short(calibration.fine_noise[index] * fine.spread[index]),
            "shift": _rounded(leader.bands.shifts[index] / step),
        }
        if leader.responses.measuring[index] and not declared.assumed:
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
        for index, date in zip(model.sharpeners, sensors.dates, strict=True)
    ]
    method, drift = model.method, sensors.geometry.drift
    return {
        "version": FORMAT_VERSION,
        "shift": _rounded(drift.middle / step),
        "measured_shift": measured and _rounded(measured.drift.middle / step),
        "drift": _short(np.ptp(_across_the_scene(drift), axis=(1, 2)) / step),
        "dense_field": sensors.field is not None,
        "psf_fwhm": _short([psf.fwhm for psf in sensors.geometry.psf] / step),
        "rank": model.basis.shape[1] - 1,
        "explained": _short(method.explained, 3) if isinstance(method, GuidedMethod) else None,
        "cube_noise": _short(sensors.noise.sigma * sensors.cube.spread, 3),
        "tone_exponent": leader.bands.tone.exponent,
        "fine_bands": bands,
        "dates": dates,
    }


def describe(summary: dict[str, Any]) -> list[str]:
    """The summary, as lines for the log."""

    def pair(key: str, of: dict[str, Any] = summary) -> str:
        return "{:.2f} down, {:.2f} across".format(*(round(v, 2) + 0.0 for v in of[key]))

    lines = [f"shift of the cube: {pair('shift')}, in coarse pixels"]
    if any(summary["drift"]):
        lines[0] += f", drifting by {pair('drift')}"
    if summary["dense_field"]:
        lines[0] += ", and a dense field"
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
        if max(map(abs, band["shift"])) >= 0.05:
            lines[-1] += f", moved by {pair('shift', band)}"
    if summary["tone_exponent"] != 1:
        lines.append(f"tone curve: light is the value to the power {summary['tone_exponent']}")
    if len(summary["dates"]) > 1:
        lines += [
            f"{date['name']}: explains {date['explained']:.0%}, moved by {pair('shift', date)}"
            for date in summary["dates"]
        ]
    if summary["explained"] is not None:
        lines.append(f"the guide explains {summary['explained']:.0%} of the cube's detail")
    return lines


def _across_the_scene(drift: Drift) -> np.ndarray:
    top, bottom, left, right = drift.extent
    return drift(np.linspace(top, bottom, 5)[:, None], np.linspace(left, right, 5))


def _rounded(shift: np.ndarray) -> list[float]:
    return _short(np.round(shift, 4))


def _short(values: Any, digits: int = 5) -> Any:
    if np.ndim(values):
        return [_short(value, digits) for value in values]
    return float(f"{values:.{digits}g}") + 0.0
