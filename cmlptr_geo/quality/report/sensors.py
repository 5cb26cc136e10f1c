"""What the report says of the two sensors: position, PSF and SRFs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmlptr_geo.core.grid import Grid, Window
from cmlptr_geo.method.calibration.model import Calibration
from cmlptr_geo.method.calibration.summary import band_geometry
from cmlptr_geo.method.spatial.psf import Psf
from cmlptr_geo.method.spectral.srf import Srfs
from cmlptr_geo.quality.report.charts import Chart, Line, Range, line_chart

# A fine band sees the wavelengths at which its response exceeds this share of its peak.
_SEEN = 0.1
_VISIBLE = 0.005


@dataclass(frozen=True)
class Coverage:
    """The wavelengths that the fine bands see, and the cube's good bands outside them."""

    ranges: list[Range]
    unseen: int
    total: int


def pixel_metres(grid: Grid) -> np.ndarray | None:
    """A pixel's height and width; None on a grid in degrees."""
    if not (grid.crs and grid.crs.is_projected):
        return None
    t = grid.transform
    return np.hypot((t.b, t.a), (t.e, t.d)) * grid.crs.linear_units_factor[1]


def coverage(calibration: Calibration) -> Coverage:
    wavelength = _leading(calibration).declared.wavelength
    if _leading(calibration).declared.assumed:
        return Coverage([], 0, 0)
    order = np.argsort(wavelength)
    seen = (_responses(calibration)[_leading(calibration).measuring] > _SEEN).any(0)[order]
    centres = wavelength[order]
    half = _spacing(wavelength) / 2
    ranges: list[Range] = []
    for index in np.flatnonzero(seen):
        start, stop = centres[index] - half, centres[index] + half
        if ranges and seen[index - 1] and start - ranges[-1][1] <= 4 * half:
            start = ranges.pop()[0]
        ranges.append((start, stop))
    return Coverage(ranges, int((~seen).sum()), len(seen))


def blur_chart(calibration: Calibration) -> Chart:
    """Each axis's profile, and a Gaussian one coarse pixel wide, at peaks of 1."""
    step = calibration.step
    blurs = [
        psf.kernel for psf in (*calibration.model.observation.geometry.psf, Psf.gaussian(step[0]))
    ]
    sizes = *step, step[0]
    radius = max(blur.radius / size for blur, size in zip(blurs, sizes, strict=True))
    offsets = np.linspace(-radius, radius, 161)
    lines = [
        Line(offsets, blur(offsets * size) / blur.weights.max(), style)
        for blur, size, style in zip(blurs, sizes, ("fused", "cube", "declared"), strict=True)
    ]
    return line_chart(lines[::-1])


def geometry_charts(calibration: Calibration) -> dict[str, Chart]:
    """Each band's shift and PSF along both axes; nothing if the bands are alike."""
    if not calibration.model.observation.restoration.alignment:
        return {}
    declared = _leading(calibration).declared
    axis = (
        calibration.model.observation.cube.used + 1.0 if declared.assumed else declared.wavelength
    )
    return {
        title: line_chart([Line(axis, values[:, 0], "fused"), Line(axis, values[:, 1], "cube")])
        for title, values in zip(("Shift", "FWHM"), band_geometry(calibration), strict=True)
    }


def map_of_places(calibration: Calibration, area: Window) -> dict[str, Any] | None:
    """The calibration windows in output pixels, for an SVG; None if the scene is its own sample."""
    if len(calibration.places) < 2:
        return None
    windows, middle = [], calibration.model.observation.geometry.drift.middle
    for place in calibration.places:
        (top, height), (left, width) = ((at.start, at.stop - at.start) for at in place.window)
        down, across = (place.shift - middle) / calibration.step * width
        windows.append(
            {
                "left": left,
                "top": top,
                "width": width,
                "height": height,
                "shift": f"M{left + width / 2} {top + height / 2}l{across:.1f} {down:.1f}",
                "label": "" if place.explained is None else f"{place.explained:.0%}",
                "unusual": place.unusual,
            }
        )
    (top, height), (left, width) = ((span.start, span.stop - span.start) for span in area)
    frame = left, top, width, height
    return {"windows": windows, "frame": frame, "text": max(width, height) / 40}


def response_charts(calibration: Calibration) -> dict[int, Chart]:
    """The estimated response beside the declared one, for each fine band in use that has one."""
    declared, estimated = _leading(calibration).declared, _responses(calibration)
    charts = {}
    for band in np.flatnonzero(_leading(calibration).measuring & (not declared.assumed)).tolist():
        curves = {"fused": estimated[band]}
        if np.isfinite(calibration.fine_bands.wavelength[band]):
            curves["declared"] = declared.shape[band] / declared.shape[band].max()
        on = declared.wavelength[np.max(list(curves.values()), axis=0) > _VISIBLE]
        radius = np.ptp(on) / 2 + 1.5 * _spacing(declared.wavelength)
        near = np.abs(declared.wavelength - (on.min() + on.max()) / 2) <= radius
        lines = [Line(declared.wavelength[near], y[near], style) for style, y in curves.items()]
        charts[band] = line_chart(lines, x_steps=3)
    return charts


def _spacing(wavelength: np.ndarray) -> float:
    return float(np.median(np.diff(np.sort(wavelength)))) if len(wavelength) > 1 else 0.0


def _leading(calibration: Calibration) -> Srfs:
    return calibration.model.observation.dates[0].responses


def _responses(calibration: Calibration) -> np.ndarray:
    response = _leading(calibration).in_cube_units(calibration.model.observation.cube)[0]
    return response / np.maximum(response.max(1, keepdims=True), 1e-30)
