"""A calibration's summary as sentences, for the log and the report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

# Coarse pixels. A smaller shift is not worth a mention.
_NOTABLE = 0.05


def describe(summary: dict[str, Any]) -> list[str]:
    """The lines of the log."""
    lines = [f"Shift of the cube: {_pair(summary['shift'])}, in coarse pixels"]
    if any(summary["drift"]):
        lines[0] += f", drifting by {_pair(summary['drift'])}"
    if summary["measured_shift"] not in (None, summary["shift"]):
        lines[0] += f" (measured but not applied: {_pair(summary['measured_shift'])})"
    lines.append(f"PSF of the cube: FWHM {_pair(summary['psf_fwhm'])}, in coarse pixels")
    lines += [*describe_detectors(summary), *describe_defects(summary), *describe_places(summary)]
    noise = _number(float(np.median(summary["cube_noise"])))
    lines.append(f"Spectral components: {summary['rank']}; median noise of the cube: {noise}")
    lines += [_fine_band(band) for band in summary["fine_bands"]]
    if summary["tone_exponent"] != 1:
        lines.append(f"Gamma of the fine image: {summary['tone_exponent']}, which is undone")
    if len(summary["dates"]) > 1:
        lines += [
            f"{date['name']}: predicts {_percent(date['explained'])} of the detail in the fine "
            f"bands on the cube's date; moved by {_pair(date['shift'])}"
            for date in summary["dates"]
        ]
    if summary["explained"] is not None:
        lines.append(
            f"The fine image predicts {_percent(summary['explained'])} of the variation between "
            "neighbouring pixels of the cube"
        )
    return lines


def describe_detectors(summary: dict[str, Any]) -> list[str]:
    lines = []
    for detector in summary["detectors"]:
        name = "Bands {} to {}".format(*detector["bands"])
        if detector["wavelength_nm"]:
            name += " ({:.0f} to {:.0f} nm)".format(*detector["wavelength_nm"])
        shift, fwhm = (
            " to ".join(dict.fromkeys(map(_pair, detector[key]))) for key in ("shift", "psf_fwhm")
        )
        lines.append(f"{name}: shift {shift}; FWHM {fwhm}")
        if (keystone := np.max(detector["keystone"])) >= _NOTABLE:
            lines[-1] += f"; keystone of up to {keystone:.2f}"
    return lines


def describe_defects(summary: dict[str, Any]) -> list[str]:
    defects, lines = summary["defects"], []
    if bands := defects["repaired_bands"]:
        lines.append(
            f"Spikes or dead pixels in {len(bands)} of the cube's bands are repaired: "
            f"{_number(100 * defects['repaired_share'])}% of the values sampled"
        )
    if stripes := defects["stripes"]:
        lines.append(
            f"Stripes of {stripes['rms']:.1%} RMS are removed, {abs(stripes['angle']):.0f} degrees "
            "off the columns"
        )
    if defects["nearest_neighbour"]:
        lines.append("The cube was resampled by nearest neighbour; each pixel is put back in place")
    return lines


def describe_places(summary: dict[str, Any]) -> list[str]:
    places, lines = summary["places"], []
    if unusual := sum(place["unusual"] for place in places):
        lines.append(f"Calibrated on {len(places)} windows, {unusual} of them for unusual spectra")
    if moved := [place["field_rms"] for place in places if place["field_rms"] >= _NOTABLE]:
        lines.append(
            f"Local shifts of up to {max(moved):.2f} coarse pixels RMS are followed, in "
            f"{len(moved)} of {len(places)} calibration windows"
        )
    return lines


def _fine_band(band: dict[str, Any]) -> str:
    response = "outside the cube's range, used for detail only"
    if "gain" in band:
        response = (
            f"{band['centre_nm']:.0f} nm, FWHM {band['fwhm_nm']:.0f} nm, "
            f"gain {_number(band['gain'], 4)}, offset {_number(band['offset'])}"
        )
    line = f"Fine image, {band['name']}: {response}, noise {_number(band['noise'])}"
    if max(map(abs, band["shift"])) >= _NOTABLE:
        line += f", moved by {_pair(band['shift'])}"
    return line


def _pair(values: Sequence[float]) -> str:
    return "{:.2f} down, {:.2f} across".format(*(round(value, 2) + 0.0 for value in values))


def _number(value: float, digits: int = 2) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _percent(share: float) -> str:
    return "over 99%" if share > 0.99 else f"{share:.0%}"
