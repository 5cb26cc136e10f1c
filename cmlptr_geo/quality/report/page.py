"""Gathers what the report shows, and fills in its template."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from cmlptr_geo._version import __version__
from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.fusion import Fusion
from cmlptr_geo.method.calibration.wording import describe_defects, describe_detectors
from cmlptr_geo.quality.report import images, sensors
from cmlptr_geo.quality.report.charts import Chart, Line, arrows, line_chart
from cmlptr_geo.quality.report.excerpt import Excerpt, excerpt_of
from cmlptr_geo.quality.self_check import SelfCheck, check_fusion, percent

_CLEARLY_ABOVE = 1.5  # times the noise, whose estimate is rough


def write_report(fusion: Fusion, path: str | Path, warned: Sequence[str] = ()) -> None:
    """Only a sample and one crop are fused. `warned` are the warnings of the run so far.

    The self-check's warnings are raised as well as shown.
    """
    plan, calibration = fusion.plan, fusion.calibration
    sample = fusion.sample
    check, excerpt = check_fusion(fusion, sample), excerpt_of(fusion, sample)
    coverage = sensors.coverage(calibration)
    page = _template().render(
        version=__version__,
        plan=plan,
        settings=asdict(replace(plan.settings, tile=plan.tile, overlap=plan.overlap)),
        metres=sensors.pixel_metres(plan.grid),
        check=check,
        warnings=list(dict.fromkeys([*check.warnings, *fusion.warnings, *warned])),
        misfit_above_noise=check.fine_misfit > _CLEARLY_ABOVE * check.fine_noise,
        coverage=coverage,
        axis=_on_an_axis(plan.pair.cube_bands).wavelength,
        errors=_error_chart(check, _on_an_axis(plan.pair.cube_bands), coverage),
        crop=excerpt and _crop(fusion, excerpt, coverage),
        estimates=fusion.estimates,
        fine_bands=calibration.fine_bands,
        blur=sensors.blur_chart(calibration),
        by_wavelength=sensors.geometry_charts(calibration),
        findings=[*describe_detectors(fusion.estimates), *describe_defects(fusion.estimates)],
        places=sensors.map_of_places(calibration, plan.area),
        responses=sensors.response_charts(calibration),
    )
    # A file name that is not valid Unicode must not cost the report.
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, percent=percent, public=_public)
    return environment.get_template("page.html")


def _public(value: object) -> str:
    return without_credentials(str(value))


def _number(value: float, digits: int = 3) -> str:
    """Rounded to significant digits, with no exponent for large values; a dash if unknown."""
    if math.isnan(value):
        return "\N{EN DASH}"
    return f"{float(f'{value:.{digits}g}') + 0.0:.10g}"


def _on_an_axis(bands: Bands) -> Bands:
    """Bands without wavelengths are drawn by their numbers."""
    known = np.isfinite(bands.wavelength).any()
    return bands if known else replace(bands, wavelength=np.arange(1.0, len(bands) + 1))


def _error_chart(check: SelfCheck, bands: Bands, coverage: sensors.Coverage) -> Chart | None:
    if check.beats_upsampling is None:
        return None
    errors = check.by_band
    lines = [
        Line(bands.wavelength, errors[name].values, style)
        for name, style in (("upsampled_error", "cube"), ("fused_error", "fused"))
    ]
    return line_chart(lines, coverage.ranges)


def _crop(fusion: Fusion, excerpt: Excerpt, coverage: sensors.Coverage) -> dict[str, Any]:
    bands, grid = _on_an_axis(fusion.plan.pair.cube_bands), fusion.plan.grid.cut(excerpt.window)
    present = np.array([np.isfinite(band).any() for band in excerpt.fused])
    composites = images.composites(excerpt, replace(bands, good=present))
    places = []
    for kind, (row, col) in excerpt.places(composites[-1].bands).items():
        lines = [
            Line(bands.wavelength, excerpt.spectrum_before(row, col), "cube"),
            Line(bands.wavelength, excerpt.fused[:, row, col], "fused"),
        ]
        places.append(
            {
                "kind": kind,
                "row": row,
                "col": col,
                "position": grid.transform @ (col + 0.5, row + 0.5),
                "chart": line_chart(lines, coverage.ranges),
            }
        )
    return {
        "window": excerpt.window,
        "grid": grid,
        "composites": composites,
        "places": places,
        "uncertainty": images.uncertainty_map(excerpt),
        "detail": images.detail_map(excerpt),
        "field": arrows(excerpt.shifts, max(grid.shape), max(fusion.plan.pair.ratio)),
    }
